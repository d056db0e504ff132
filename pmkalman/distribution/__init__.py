"""`StateSpace`: the PyMC distribution, its coordinates and its draws."""
