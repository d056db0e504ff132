"""Rotations of orthogonal shocks that meet long-run or sign restrictions."""

import numpy as np

MOST_TRIES, _POOL = 100_000, 1000  # rotations for one draw, in all and at a time
_MOST_RESPONSES = 2_000_000  # that are tested at a time
_NEGLIGIBLE = 1e-10


def _orthogonal_factor(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the QR decomposition whose R has a positive diagonal, and that diagonal."""
    Q, R = np.linalg.qr(matrices)
    diagonal = R.diagonal(0, -2, -1)
    return np.where(diagonal[..., None, :] < 0, -Q, Q), abs(diagonal)


def long_run_rotation(
    T: np.ndarray, Z: np.ndarray, impulses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """U such that Z (I - T)⁻¹ impulses U is lower triangular, and whether that determines it."""
    is_stable = abs(np.linalg.eigvals(T)).max(axis=-1) < 1 - _NEGLIGIBLE
    sums = np.linalg.inv(np.eye(T.shape[-1]) - T * is_stable[..., None, None])
    Z = Z[..., : impulses.shape[-1], :]
    rotation, diagonal = _orthogonal_factor((Z @ sums @ impulses).mT)
    rounding = _NEGLIGIBLE * (abs(Z) @ abs(sums) @ abs(impulses)).sum(axis=-1)
    return rotation, is_stable & (diagonal > rounding).all(axis=-1)


def _uniform_rotations(count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    return _orthogonal_factor(rng.standard_normal((count, size, size)))[0]


def _directions(rows: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """For each draw and candidate: 1 if no response is negative, -1 if none is positive, or 0."""
    responses = rows @ candidates
    return (responses.min(axis=1) >= 0).astype(np.int8) - (responses.max(axis=1) <= 0)


def sign_rotations(
    restricted: list[np.ndarray], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """For each draw a uniform rotation U among those with ``restricted[j] @ U[:, j] >= 0``.

    Each array is shaped (draws, responses, shocks). The second result is the share of the tried
    rotations that were accepted. A column with every sign wrong is accepted, and turned round.
    """
    count, _, size = restricted[0].shape
    rotations, (accepted, tried) = np.zeros((count, size, size)), np.zeros((2, count))
    # Each draw turns one pool of rotations by its own. That gives it new ones, with no more QR.
    pool = _uniform_rotations(_POOL, size, rng)
    columns = np.ascontiguousarray(pool.T)
    at_once = max(_MOST_RESPONSES // (_POOL * max(rows.shape[1] for rows in restricted)), 1)
    while len(own := np.flatnonzero((accepted == 0) & (tried < MOST_TRIES))[:at_once]):
        turns = _uniform_rotations(len(own), size, rng)
        signs = np.stack(
            [_directions(rows[own] @ turns, column) for rows, column in zip(restricted, columns)]
        )
        is_accepted = signs.all(axis=0)
        # The first accepted one would lean on the first few of the pool, in all draws alike.
        picks = (is_accepted * rng.random(is_accepted.shape)).argmax(axis=1)
        chosen = turns @ pool[picks]
        chosen[..., : len(signs)] *= signs[:, np.arange(len(own)), picks].T[:, None, :]
        rotations[own], accepted[own] = chosen, is_accepted.sum(axis=1)
        tried[own] += _POOL
    return rotations, accepted / tried
