"""Derivatives by differences, with a step that is found and not guessed."""

from collections.abc import Callable
from typing import Any

import numpy as np

_SHRINK, _MOST_STEPS, _ORDERS = 3.0, 40, 5
_GOOD_ENOUGH, _SETTLED = 1e-10, 1e-5


def _extrapolated(
    quotient: Callable[[float], np.ndarray], step: float, power: int
) -> tuple[np.ndarray, float]:
    """Richardson's extrapolation of a quotient whose error goes with this power of its step.

    The step shrinks until rounding takes over. Each entry keeps its best estimate. Also returns the
    error, relative to the largest entry.
    """
    previous: list[np.ndarray] = []
    best = error = None
    for _ in range(_MOST_STEPS):
        row, step = [quotient(step)], step / _SHRINK
        if best is None or error is None:
            best, error = np.full(row[0].shape, np.nan), np.full(row[0].shape, np.inf)
        if not np.isfinite(row[0]).all():  # the step has left the valid region
            previous = []
            continue
        improved = False
        for order, earlier in enumerate(previous[:_ORDERS], 1):
            row.append(row[-1] + (row[-1] - earlier) / (_SHRINK ** (power * order) - 1))
            change = np.maximum(abs(row[-1] - row[-2]), abs(row[-1] - earlier))
            relative = change / np.maximum(abs(row[-1]), np.finfo(float).tiny)
            better = relative < error
            improved |= bool((better & (relative < error / 2) & (error > _GOOD_ENOUGH)).any())
            best, error = np.where(better, row[-1], best), np.where(better, relative, error)
        worst = np.max(error * abs(best)) / max(abs(best).max(), np.finfo(float).tiny)
        if previous and (error.max() < _GOOD_ENOUGH or (worst < _SETTLED and not improved)):
            break
        previous = row
    assert best is not None
    return best, worst if np.isfinite(best).all() else np.inf


def directional_derivatives(
    function: Callable[[list[Any]], list[np.ndarray]], point: list[Any], directions: dict[int, Any]
) -> list[np.ndarray]:
    """Of each output, as some inputs move in the given directions."""
    centre = function(point)

    def at(step: float) -> np.ndarray:
        moved = [x + step * directions[i] if i in directions else x for i, x in enumerate(point)]
        return np.concatenate([output.ravel() for output in function(moved)])

    x, v = (
        np.concatenate([np.ravel(d[i]) for i in directions] or [np.empty(0)])
        for d in (point, directions)
    )
    used = (v != 0) & ~np.isnan(x)
    if not used.any():
        return [np.zeros_like(output) for output in centre]
    step = 0.03 * np.max(np.where(x == 0, 1.0, abs(x))[used]) / abs(v[used]).max()
    flat = np.concatenate([output.ravel() for output in centre])
    with np.errstate(all="ignore"):
        best, error = _extrapolated(lambda h: (at(h) - at(-h)) / (2 * h), step, 2)
        for sign in (1, -1) if not error < _SETTLED else ():  # at the edge of the valid region
            one_sided = _extrapolated(lambda h: (at(h) - flat) / h, sign * step, 1)
            best, error = one_sided if one_sided[1] < error or np.isnan(error) else (best, error)
    pieces = np.split(best, np.cumsum([output.size for output in centre]))
    return [piece.reshape(output.shape) for piece, output in zip(pieces, centre)]
