"""Filtered and smoothed moments, leave-one-out terms and paths, read off the two passes."""
