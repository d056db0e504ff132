"""Observations that are not Gaussian: their densities, the Laplace approximation, and particles."""
