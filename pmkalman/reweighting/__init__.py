"""Draws that are weighted anew: for the exact likelihood, for more data, or for fewer."""
