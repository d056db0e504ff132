"""Methods on triangular factors: the information form, and least squares."""
