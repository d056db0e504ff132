"""Compiling, caching, memory, SIMD and matrix views. There are no statistics here."""
