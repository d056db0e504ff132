"""After the fit: what follows from each posterior draw."""
