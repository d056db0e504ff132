"""Small helpers for graphs over stacks of matrices."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor
from pytensor.gradient import disconnected_grad

from pmkalman.core.arrays import Tensor, static_shape

_SMALL = 8


def product(A: Tensor, B: Tensor) -> Tensor:
    """A matrix product. For small ones a broadcast sum compiles and runs faster than BLAS."""
    is_large = A.ndim == B.ndim == 2 and all((n or 0) > _SMALL for n in static_shape(B))
    return A @ B if is_large else (A[..., :, :, None] * B[..., None, :, :]).sum(-2)


def diagonal(A: Tensor) -> Tensor:
    """As a column, and without a derivative."""
    return (disconnected_grad(A) * np.eye(A.type.shape[-1])).sum(-1, keepdims=True)


def flush(value: Tensor, rounding: Tensor) -> Tensor:
    """Make rounding error an exact zero, and keep the derivative."""
    return value - disconnected_grad(value * rounding)


def scan(
    step: Callable[..., Any], rows: list[Tensor], state: list[Tensor], fixed: list[Tensor]
) -> Any:
    """Strict, or PyTensor would copy the whole graph behind each fixed input into the step."""
    return pytensor.scan(step, rows, state, fixed, strict=True, return_updates=False)
