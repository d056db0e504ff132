"""Random paths: from the model itself, and given the data."""

import math
from dataclasses import replace

import numpy as np

from pmkalman.kernels.moments.accumulation import accumulate
from pmkalman.kernels.triangular.roots import roots
from pmkalman.numeric.passes import MEAN, run_smoother
from pmkalman.numeric.problem import COVARIANCE_ARRAYS, Problem, as_rows

Rng = np.random.Generator | None  # None stands for no noise at all


def normal_columns(cov: np.ndarray, batch: tuple[int, ...], steps: int, rng: Rng) -> np.ndarray:
    """Columns (batch..., steps, size, 1), from covariances or from a column of variances."""
    size = cov.shape[-2]
    if rng is None:
        return np.zeros((*batch, steps, size, 1))
    if cov.shape[-1] == 1:
        return np.sqrt(cov) * rng.standard_normal((*batch, steps, size, 1))
    factors = np.empty(cov.shape)
    rows = np.ascontiguousarray(cov).reshape(-1, size * size)
    roots(rows, factors.reshape(rows.shape), np.empty((size, size)))
    rank = int(factors.any(axis=(*range(cov.ndim - 2), -1)).sum())
    noise, factors = rng.standard_normal((*batch, steps, rank)), factors[..., :rank, :]
    if cov.shape[-3] == 1:
        return (noise @ factors[..., 0, :, :])[..., None]
    return np.einsum("...r,...rm->...m", noise, factors)[..., None]


def observation_noise(problem: Problem, steps: slice, rng: Rng) -> np.ndarray:
    n = len(range(problem.sizes[0])[steps])
    h = problem.h[..., steps, :, :] if problem.h.shape[-3] > 1 else problem.h
    return normal_columns(h, problem.batch, n, rng)[..., 0]


def simulate(problem: Problem, rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    """States and outputs, ignoring the data. A diffuse state starts at its entry of `a1`."""
    (n, m, _), batch = problem.sizes, problem.batch
    x = np.ascontiguousarray(problem.c + normal_columns(problem.Q, batch, n, rng))
    x[..., :1, :, :] = problem.a1 + normal_columns(problem.P1, batch, 1, rng)
    accumulate(as_rows(problem.T, batch), x.reshape(math.prod(batch), -1), m)
    signal = np.einsum("...pm,...m->...p", problem.Z, x[..., 0]) + problem.d[..., 0]
    return x[..., 0], signal + observation_noise(problem, slice(None), rng)


def with_error_lane(problem: Problem, rng: np.random.Generator) -> Problem:
    """Add a batch axis of two: the problem itself, and one whose estimate is a random error.

    Simulate a path and its data, estimate the path from them, and subtract the path: that error is
    distributed as the true one. By linearity it is the estimate in a model that has the negated
    shocks as intercepts and the noise as data, where no path is formed that could explode.
    """
    n, batch = problem.sizes[0], problem.batch

    def pair(own: np.ndarray, error: np.ndarray) -> np.ndarray:
        return np.stack(np.broadcast_arrays(own, error), axis=-4)

    shared = {name: getattr(problem, name)[..., None, :, :, :] for name in COVARIANCE_ARRAYS}
    return replace(
        problem,
        **shared,
        c=pair(problem.c, normal_columns(problem.Q, batch, n, rng)),
        d=pair(problem.d, np.zeros(())),
        a1=pair(problem.a1, normal_columns(problem.P1, batch, 1, rng)),
        y=pair(problem.y, normal_columns(problem.h, batch, n, rng) + 0.0 * problem.y),
    )


def mean_and_draw(paired: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the estimates of `with_error_lane`, shaped (batch..., 2, steps, size)."""
    return paired[..., 0, :, :], paired[..., 0, :, :] + paired[..., 1, :, :]


def anchored_paths(
    problem: Problem, rng: np.random.Generator, strict: bool = True
) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """The mean and a draw of the states, with zero for what the data leave free.

    Also the mean of Z x, which is NaN where it is free, or where the data are impossible.
    """
    paired = with_error_lane(problem, rng)
    result = run_smoother(paired, MEAN, MEAN, strict=strict)
    is_possible = np.isfinite(result.loglik[..., :1, None])
    signal = np.where(is_possible, result.signal.mean[..., 0, :, :], np.nan)
    if np.isnan(result.states.mean).any():
        result = run_smoother(paired, MEAN, mark=False, strict=False)
    return mean_and_draw(result.states.mean), signal
