"""A quick fit of a factor model, which says where its default priors and its chains should begin.

The likelihood has a local maximum for each group of outputs that the factors could follow. A chain
stays at the one that it finds first.
"""

from typing import NamedTuple

import numpy as np

from pmkalman.numeric.passes import COV, run_smoother
from pmkalman.numeric.problem import Problem

_MOST_STEPS, _MANY_OUTPUTS = 600, 30
_STARTS, _FIRST_ITERATIONS, _FINALISTS, _LATER_ITERATIONS = 16, 20, 4, 60
_LEAST_NOISE, _RIDGE = 0.01, 1e-6  # variances, in the units of the data that it gets


class Pilot(NamedTuple):
    """The factors follow a VAR(1) with unit shocks. Several fits have a leading axis."""

    loadings: np.ndarray
    ar: np.ndarray
    noise: np.ndarray  # a variance for each output
    factor_cov: np.ndarray


def _maximised(y: np.ndarray, mean: np.ndarray, cov: np.ndarray) -> Pilot:
    """The M step of Shumway and Stoffer (1982). The moments are of the factors and their lags."""
    k, seen, known = mean.shape[-1] // 2, ~np.isnan(y), np.nan_to_num(y)
    second = cov + mean[..., :, None] * mean[..., None, :] + _RIDGE * np.eye(2 * k)
    by_output = np.tensordot(second[..., :k, :k], seen, (1, 0)).transpose(
        0, 3, 1, 2
    ) + _RIDGE * np.eye(k)
    products = known.T @ mean[..., :k]
    loadings = np.linalg.solve(by_output, products[..., None])[..., 0]
    noise = ((known**2).sum(0) - (loadings * products).sum(-1)) / np.maximum(seen.sum(0), 1)
    moments = second.mean(1)
    now, across, before = moments[:, :k, :k], moments[:, :k, k:], moments[:, k:, k:]
    ar = np.linalg.solve(before, across.mT).mT
    root = np.linalg.cholesky(now - ar @ across.mT)
    inverse = np.linalg.inv(root)
    noise = np.maximum(noise, _LEAST_NOISE)
    return Pilot(loadings @ root, inverse @ ar @ root, noise, inverse @ now @ inverse.mT)


def _iterated(y: np.ndarray, fits: Pilot, iterations: int) -> Pilot:
    """After so many steps of the EM algorithm, the best fit first."""
    k, zeros = fits.ar.shape[-1], np.zeros((1, 2 * fits.ar.shape[-1], 1))
    for _ in range(iterations):
        now = np.eye(k, 2 * k)
        T = now.T @ fits.ar @ now + np.eye(2 * k, k=-k)
        arrays = {
            "T": T,
            "Z": fits.loadings @ now,
            "Q": (now.T @ now)[None],
            "h": fits.noise[..., None],
            "P1": np.kron(np.eye(2), fits.factor_cov),
        }
        problem = Problem(
            **{name: array[:, None] for name, array in arrays.items()},
            c=zeros,
            a1=zeros,
            d=np.zeros((1, y.shape[1], 1)),
            y=y[..., None],
            diffuse=(),
        )
        smoothed = run_smoother(problem, COV)
        fits = _maximised(y, smoothed.states.mean, smoothed.states.cov)
    order = np.argsort(-smoothed.loglik.round(6), kind="stable")
    return Pilot(*(array[order] for array in fits))


def _first_factors(y: np.ndarray, k: int) -> np.ndarray:
    """Principal components in two units, and then some of the outputs themselves."""
    known, p, rng = np.nan_to_num(y), y.shape[1], np.random.default_rng(0)
    standardised = known / np.sqrt((known**2).mean(0) + _RIDGE)
    weights = [(x, np.linalg.eigh(x.T @ x)[1][:, -k:]) for x in (known, standardised)]
    chosen = {tuple(sorted(rng.choice(p, k, replace=False))) for _ in range(4 * _STARTS)}
    own = [standardised[:, outputs] for outputs in sorted(chosen, key=lambda _: rng.random())]
    return np.array([x @ w for x, w in weights] + own[: (_STARTS - 2) * (p <= _MANY_OUTPUTS)])


def pilot_fit(y: np.ndarray, k: int) -> Pilot:
    """`y` is centred, in units of each output's step, and shaped (steps, outputs)."""
    rows = np.flatnonzero(~np.isnan(y).all(1))
    y = y[rows[0] : rows[-1] + 1][-_MOST_STEPS:] if len(rows) else y[:1]
    factors = _first_factors(y, k)
    lagged = np.concatenate([factors, np.roll(factors, 1, axis=1)], axis=-1)
    fits = _iterated(y, _maximised(y, lagged, 0.01 * np.eye(2 * k)), _FIRST_ITERATIONS)
    fits = _iterated(y, Pilot(*(array[:_FINALISTS] for array in fits)), _LATER_ITERATIONS)
    return Pilot(*(array[0] for array in fits))
