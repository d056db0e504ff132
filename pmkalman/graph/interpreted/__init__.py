"""Running the small nodes of a model's graph in one kernel, so that Numba need not compile them."""
