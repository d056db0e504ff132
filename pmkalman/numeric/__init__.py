"""A system of plain numbers with its data, and the kernels' passes over it."""
