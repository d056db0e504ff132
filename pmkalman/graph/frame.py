"""Finding the states that the kernels may view from a simpler frame.

`kernels.likelihood.frame` explains the frame. The arrays here have no axes of series or steps, and
NaN for an entry that is not one fixed number.
"""

from collections.abc import Hashable, Sequence
from functools import lru_cache

import numpy as np
from scipy.sparse.csgraph import connected_components

from pmkalman.kernels.native.simd import PACK

_SQUARINGS, _MOST_GROWTH = 12, 100.0


def steady(array: np.ndarray) -> np.ndarray:
    """From (batch..., steps, rows, cols), each entry's one value, or NaN if it has several."""
    each = array.reshape(-1 if array.size else 1, *array.shape[-2:])
    return np.where((each == each[0]).all(axis=0), each[0], np.nan)


def _is_periodic(T: np.ndarray) -> bool:
    """Whether its powers neither grow nor die away, so that its regressors keep their digits."""
    if np.isnan(T).any() or abs(np.linalg.slogdet(T)[1]) > 1e-9:
        return False
    for _ in range(_SQUARINGS):
        T = T @ T
        if abs(T).max() > _MOST_GROWTH:
            return False
    return True


def _is_rotation(T: np.ndarray) -> bool:
    if T.shape != (2, 2):
        return False
    return T[0, 0] == T[1, 1] and T[0, 1] == -T[1, 0] and abs(T[0] @ T[0] - 1) < 1e-15


def find_frame(
    arrays: dict[str, np.ndarray],
    diffuse: tuple[int, ...],
    is_pinned: np.ndarray,
    variances: Sequence[Hashable],
    is_c_varying: bool,
) -> tuple[int, ...]:
    """The frame as the kernels read it, or nothing if it would gain nothing.

    `arrays` has T, Q, P1 and c. A state `is_pinned` if a gradient is wanted in its design or its
    start. States have equal `variances` if their shocks are always equally large.
    """
    firsts: dict[Hashable, int] = {}
    kinds = tuple(firsts.setdefault(own, at) for at, own in enumerate(variances))
    T, others = arrays["T"].tobytes(), ((arrays[name] != 0).tobytes() for name in ("Q", "P1", "c"))
    return _frame(T, *others, diffuse, is_pinned.tobytes(), kinds, is_c_varying)


@lru_cache(maxsize=4)  # all chunks of a posterior's draws have one frame
def _frame(
    transition: bytes,
    has_shock: bytes,
    has_start: bytes,
    has_intercept: bytes,
    diffuse: tuple[int, ...],
    pinned: bytes,
    variances: tuple[int, ...],
    is_c_varying: bool,
) -> tuple[int, ...]:
    m = len(variances)
    T = np.frombuffer(transition).reshape(m, m)
    Q, P1 = (np.frombuffer(flags, bool).reshape(m, m) for flags in (has_shock, has_start))
    has_c, is_pinned = np.frombuffer(has_intercept, bool), np.frombuffer(pinned, bool)
    fixed: list[int] = []
    pairs: list[int] = []
    count, blocks = connected_components((T != 0) | Q | P1, directed=False)
    for block in range(count):
        own = np.flatnonzero(blocks == block)
        moves, shocks = T[np.ix_(own, own)], Q[np.ix_(own, own)]
        if is_pinned[own].any():
            continue
        if not shocks.any() and not has_c[own].any() and _is_periodic(moves):
            fixed += own.tolist()
        elif _is_rotation(moves) and not shocks[0, 1] and variances[own[0]] == variances[own[1]]:
            pairs += own.tolist() if is_c_varying or not has_c[own].any() else []
    if m - len(fixed) <= PACK:  # so few states move in registers anyway
        pairs = []
    if not fixed and not pairs:
        return ()
    is_walk = (np.eye(m) == T).all(axis=0) & (np.eye(m) == T).all(axis=1)
    others = sorted(set(range(m)) - {*fixed, *pairs}, key=lambda i: (is_walk[i], i))
    fixed.sort(key=lambda i: i not in diffuse)
    proper = len(set(fixed) - set(diffuse))
    return (len(others), len(others + pairs), proper, *others, *pairs, *fixed)
