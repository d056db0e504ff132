"""The two engines as PyTensor graphs."""

from pmkalman.graph import numba_lowering, rewrites

__all__ = ["numba_lowering", "rewrites"]  # imported to register them with PyTensor
