"""Filtering, smoothing and fitting for systems of plain numbers. Nothing here knows PyMC."""
