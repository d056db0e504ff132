"""Weighted linear equations, grouped into steps."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pmkalman.core import arguments
from pmkalman.core.arrays import by_step
from pmkalman.core.validity import indefinite
from pmkalman.data.cells import array_cells
from pmkalman.kernels.native.simd import PACK
from pmkalman.kernels.triangular.roots import roots


@dataclass(frozen=True)
class Equations:
    rows: np.ndarray  # (rows, width + 1), already weighted, with the target last
    used: np.ndarray  # (rows,), False for a row that is missing or has no weight
    bounds: np.ndarray  # (1, steps + 1), where each step's rows start

    @property
    def steps(self) -> int:
        return self.bounds.size - 1

    @property
    def width(self) -> int:
        return self.rows.shape[1] - 1

    def scale(self) -> np.ndarray:
        """A power of two for each column, so that its squares neither overflow nor underflow."""
        largest = np.maximum(self.rows.max(axis=0, initial=0), -self.rows.min(axis=0, initial=0))
        return np.ldexp(1.0, np.frexp(largest)[1])

    @staticmethod
    def padded(rows: np.ndarray) -> np.ndarray:
        result = np.zeros((len(rows), -(-rows.shape[1] // PACK) * PACK))
        result[:, : rows.shape[1]] = rows
        return result


def weight_root(value: Any, name: str, size: int, definite: bool = False) -> np.ndarray:
    """G with ``Gᵀ G = W``, for a weight given as a number, a vector or a matrix."""
    value = np.diag(np.broadcast_to(value, size)) if np.shape(value) in ((), (size,)) else value
    W = arguments.covariance(value, name, size)
    if W.batch or indefinite(W).any():
        raise ValueError(f"{name} must be one positive semidefinite {size}-by-{size} matrix.")
    try:
        # Lower triangular, so that a row is only mixed with those before it.
        return (
            np.linalg.cholesky(W.value[0]).T
            if definite
            else np.linalg.cholesky(W.value[0, ::-1, ::-1]).T[::-1, ::-1]
        )
    except np.linalg.LinAlgError:
        if definite:
            raise ValueError(f"{name} is singular; expected a positive definite matrix.") from None
    root = np.empty((size, size))
    roots(np.ascontiguousarray(W.value).reshape(1, -1), root.reshape(1, -1), np.empty((size, size)))
    return root


def from_rows(A: np.ndarray, b: np.ndarray, weights: np.ndarray, name: str) -> Equations:
    used = ~np.isnan(b)
    if (bad := used & ~(weights >= 0)).any():
        raise ValueError(f"{name} is {weights[bad][0]} at row {bad.argmax()}; expected 0 or more.")
    used &= weights > 0
    rows = np.column_stack([A, b])
    rows *= np.sqrt(np.where(used, weights, 0.0))[:, None]
    rows[~used] = 0.0
    return Equations(rows, used, np.arange(len(b) + 1)[None])


def is_blocked(A: Any) -> bool:
    if isinstance(A, list | tuple):
        return len(A) > 0 and np.ndim(A[0]) == 2
    return isinstance(A, np.ndarray) and A.ndim == 3


def _block(
    A: Any, b: Any, weight: Any, width: int, names: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    A, b = np.atleast_2d(array_cells(A, names[0])), np.atleast_1d(array_cells(b, names[1]))
    if A.size == b.size == 0:
        return np.zeros((0, width + 1)), np.zeros(0, bool)
    if b.ndim != 1 or A.shape != (len(b), width):
        raise ValueError(
            f"{names[0]} has shape {A.shape} and {names[1]} {b.shape}; expected (rows, {width}) "
            "and (rows,)."
        )
    rows, seen = np.column_stack([A, b]), ~np.isnan(b)
    if not np.isfinite(rows[seen]).all():
        raise ValueError(
            f"{names[0]} or {names[1]} is not finite. Set the target to NaN to skip a row."
        )
    rows[~seen] = 0.0
    if weight is not None:
        root = weight_root(weight, names[2], len(b))
        if not seen.all():  # a missing target is free, so project it out
            free = root[:, ~seen]
            root = root[:, seen] - free @ np.linalg.pinv(free) @ root[:, seen]
            root = np.linalg.qr(root[:, ::-1], mode="r")[::-1, ::-1]
            root = root * np.where(root.diagonal() < 0, -1.0, 1.0)[:, None]
        rows[seen] = root @ rows[seen]
        seen[seen] = root.any(axis=1)
    return rows, seen


def from_blocks(A: Any, b: Any, weights: Any, names: tuple[str, str, str]) -> Equations:
    steps = len(A)
    width = next((np.shape(block)[-1] for block in A if np.size(block)), 0)
    if not width:
        raise ValueError(f"{names[0]} is empty; expected a matrix for each step.")
    weights = [weights] * steps if weights is None or np.isscalar(weights) else weights
    given = zip(*(by_step(values, steps, name) for values, name in zip((A, b, weights), names)))
    blocks = [
        _block(rows, targets, weight, width, [f"{name}[{t}]" for name in names])
        for t, (rows, targets, weight) in enumerate(given)
    ]
    rows, used = map(np.concatenate, zip(*blocks))
    return Equations(rows, used, np.cumsum([0, *(len(block) for block, _ in blocks)])[None])
