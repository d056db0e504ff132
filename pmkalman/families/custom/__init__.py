"""Any PyMC distribution as a family.

Its logp is traced into scalar terms, differentiated, and compiled to machine code, which the
kernels call for each observation.
"""
