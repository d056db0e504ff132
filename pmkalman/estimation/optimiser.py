"""Minimising with an exact gradient, bounds, and a check that the minimum was reached."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

# Converged means that a Newton step would gain less than this.
_GAIN = 1e-7
_ROUNDS = 8
_PROBES = np.array([0.3, 0.03, 0.003, 0.0003])  # steps away from zero, in units of the start
# On the scale of correlations, a direction is flat or clearly curved from these curvatures on.
_FLAT, _CURVED = 1e-7, 1e-3


@dataclass(frozen=True)
class Minimum:
    x: np.ndarray
    value: float
    cov: np.ndarray  # the inverse Hessian; NaN at a bound, or where it is not positive definite
    at_bound: np.ndarray
    converged: bool
    message: str
    iterations: int


def _hessian(
    objective: Objective, x: np.ndarray, scale: np.ndarray, bounds: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """Differences of the gradient. They are one-sided if the other side is impossible."""
    rows = []
    for i in np.flatnonzero(free):
        for steps in ((1e-5, -1e-5), (1e-8, -1e-8), (1e-8, 0.0), (0.0, -1e-8)):
            ends = [np.clip(x + step * scale * (np.arange(len(x)) == i), *bounds) for step in steps]
            (above, up), (below, down) = map(objective, ends)
            if np.isfinite(above + below):
                break
        rows.append((up - down)[free] / (ends[0] - ends[1])[i] + 0.0 * (above + below))
    hessian = np.reshape(rows, (free.sum(),) * 2)
    return (hessian + hessian.T) / 2


def _directions(hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Curvatures on the scale of correlations, and their directions. None without that scale."""
    if not np.isfinite(hessian).all() or (hessian.diagonal() <= 0).any():
        return None
    units = np.sqrt(hessian.diagonal())
    curvatures, directions = np.linalg.eigh(hessian / np.outer(units, units))
    return curvatures, directions / units[:, None]


def _inverse(hessian: np.ndarray) -> np.ndarray | None:
    if (found := _directions(hessian)) is None or (found[0] <= _FLAT).any():
        return None
    return found[1] / found[0] @ found[1].T


def _polish(
    objective: Objective, x: np.ndarray, hessian: np.ndarray, bounds: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """Newton steps in the clearly curved directions. Just beside a bent ridge it looks curved."""
    if (found := _directions(hessian)) is None:
        return x
    curvatures, directions = found[0][found[0] > _CURVED], found[1][:, found[0] > _CURVED]
    for _ in range(3):
        value, gradient = objective(x)
        moved = x.copy()
        moved[free] -= directions / curvatures @ (gradient[free] @ directions)
        moved = np.clip(moved, *bounds)
        x = moved if objective(moved)[0] <= value + _GAIN / 1000 else x
    return x


def _descend(
    objective: Objective, x: np.ndarray, scale: np.ndarray, bounds: np.ndarray, budget: int
) -> tuple[np.ndarray, int]:
    from scipy import optimize  # slow to import

    opening = objective(x)[0]

    def scaled(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(z * scale)
        # The line search backs off from a worse value, but gives up at an infinite one.
        return (
            (value - opening, gradient * scale) if np.isfinite(value) else (1.0, np.zeros(len(z)))
        )

    options = {"maxiter": budget, "ftol": 1e-14, "gtol": 1e-9, "maxcor": 30}
    found = optimize.minimize(
        scaled, x / scale, jac=True, method="L-BFGS-B", bounds=(bounds / scale).T, options=options
    )
    return (np.clip(found.x * scale, *bounds) if found.fun <= 0 else x), max(found.nit, 1)


def _off_zero(
    objective: Objective, x: np.ndarray, scale: np.ndarray, bounds: np.ndarray
) -> np.ndarray | None:
    """A better point, if one lies beside a zero. There a sigma has no slope, even at its worst."""
    for i in np.flatnonzero(abs(x) < _PROBES[-1] * scale):
        value, own = objective(x)[0], scale * (np.arange(len(x)) == i)
        for size in (*_PROBES, *-_PROBES):
            if objective(moved := np.clip(x + size * own, *bounds))[0] < value - _GAIN:
                return moved
    return None


def minimise(
    objective: Objective, x: np.ndarray, bounds: np.ndarray, max_iterations: int
) -> Minimum:
    """Rounds of L-BFGS-B, each in units fitted to where the last one ended."""
    scale, iterations = np.where(x == 0, 1.0, abs(x)), 0
    opening_scale = scale
    for _ in range(_ROUNDS):
        x, used = _descend(objective, x, scale, bounds, max_iterations - iterations)
        iterations += used
        while iterations < max_iterations:
            if (better := _off_zero(objective, x, opening_scale, bounds)) is None:
                break
            x, used = _descend(objective, better, scale, bounds, max_iterations - iterations)
            iterations += used
        value, gradient = objective(x)
        free = ~(((x <= bounds[0]) & (gradient >= 0)) | ((x >= bounds[1]) & (gradient <= 0)))
        steps = np.maximum(abs(x), 1e-3 * scale)
        with np.errstate(all="ignore"):
            hessian = _hessian(objective, x, steps, bounds, free)
            if (found := _directions(hessian)) is not None and (found[0] < _CURVED).any():
                x = _polish(objective, x, hessian, bounds, free)
                (value, gradient) = objective(x)
                hessian = _hessian(objective, x, steps, bounds, free)
        inverse, cov = _inverse(hessian), np.full((len(x),) * 2, np.nan)
        gain = np.inf
        if inverse is not None:
            cov[np.ix_(free, free)], gain = inverse, gradient[free] @ inverse @ gradient[free] / 2
        if gain < _GAIN or iterations >= max_iterations:
            break
        curved = np.flatnonzero(free)[hessian.diagonal() > 0]
        scale = np.where(x == 0, scale, abs(x))
        scale[curved] = hessian.diagonal()[hessian.diagonal() > 0] ** -0.5
    if gain < _GAIN:
        message = "Converged."
    elif iterations >= max_iterations:
        message = (
            f"Not converged in {max_iterations} iterations. Raise max_iterations, or improve the "
            "start."
        )
    elif inverse is None:
        message = (
            "Not converged: the likelihood is flat, not concave or impossible around the last "
            "point. Either the parameters are not identified by these data, or they need bounds. "
            "Fix an unidentified one at a number."
        )
    else:
        message = (
            f"Not converged: a Newton step promises {gain:.2g} more. Try bounds, or another start."
        )
    return Minimum(x, value, cov, ~free, bool(gain < _GAIN), message, iterations)
