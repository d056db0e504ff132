"""Latent scales as numbers: their later steps, and the prediction of a point without its own."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from pmkalman.binding.scalings import Scaling, scalings_of
from pmkalman.core.arrays import broadcast_leading
from pmkalman.estimation.passes import Moments
from pmkalman.system import System, parts_of

_NODES = 64
_REACH = 7.0  # of the nodes beyond the peaks of the prior and of the product, in sds


def continued(scaling: Scaling, known: np.ndarray, steps: int, rng: np.random.Generator) -> Scaling:
    """The `known` multipliers, and then new ones from their prior, for `steps` in all."""
    values = {name: field.value for name, field in scaling.parameters.items()}
    shape = (*known.shape[:-3], steps - known.shape[-3], *known.shape[-2:])
    if scaling.is_heavy_tailed:
        later = np.sqrt(values["nu"] / rng.chisquare(values["nu"], shape))
    else:
        logs, last = (
            values["volatility"] * rng.standard_normal(shape),
            np.log(known[..., -1:, :, :]),
        )
        for step in range(shape[-3]):
            logs[..., step : step + 1, :, :] += values["persistence"] * last
            last = logs[..., step : step + 1, :, :]
        later = np.exp(logs)
    whole = np.concatenate(broadcast_leading([known, later], 3), axis=-3)
    return replace(scaling, multipliers=scaling.multipliers.holding(whole))


def _given_neighbours(scaling: Scaling) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd of each log-multiplier of a `Volatile` scale, given the others."""
    logs = np.log(scaling.multipliers.value[..., 0])
    phi, volatility = (
        scaling.parameters[name].value[..., 0] for name in ("persistence", "volatility")
    )
    before, after = np.zeros((2, *logs.shape))
    before[..., 1:, :], after[..., :-1, :] = logs[..., :-1, :], logs[..., 1:, :]
    step = np.arange(logs.shape[-2])[:, None]
    precision = np.where((step == 0) & (phi < 1), 1 - phi**2, 1.0) + phi**2 * (step < step[-1])
    return phi * (before + after) / precision, volatility / np.sqrt(precision)


def _nodes(scaling: Scaling, squared_error: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Log-multipliers on an even grid, each with its log-prior. Errors are in units of sigma."""
    if scaling.is_heavy_tailed:
        nu = scaling.parameters["nu"].value[..., 0]
        sd = np.sqrt(0.5 / nu)
        peak = 0.5 * np.log((nu + squared_error) / (nu + 1))
        low, high = (
            -0.5 * np.log1p(_REACH * 2 * sd + 20 / nu),
            np.maximum(peak, 0) + _REACH * sd + 12 / nu,
        )
    else:
        centre, sd = _given_neighbours(scaling)
        pull = np.minimum(
            0.5 * np.log1p(squared_error * np.exp(-2 * centre)),
            sd**2 * squared_error * np.exp(-2 * centre),
        )
        low, high = centre - _REACH * sd, centre + pull + _REACH * sd
    grid = (low + share * (high - low) for share in np.linspace(0, 1, _NODES))
    if scaling.is_heavy_tailed:
        return ((x, -nu * (x + 0.5 * np.expm1(-2 * x))) for x in grid)
    return ((x, -0.5 * ((x - centre) / sd) ** 2) for x in grid)


def noise_scaling(system: System) -> Scaling | None:
    """The first that acts on independent observation noise."""
    parts = parts_of(system)
    return next((s for s in scalings_of(parts) if s.is_noise and parts[s.place].H is None), None)


def without_own_scale(
    system: System, scaling: Scaling, scores: Moments
) -> tuple[np.ndarray, np.ndarray]:
    """Each value's normal score and log-density given the others, with its scale integrated out.

    Given the scale, its error is u / D with the variance 1 / D, of which the scaled noise is a
    part.
    """
    own = scaling.variances(parts_of(system)[scaling.place]).value[..., 0]
    base = own / scaling.multipliers.value[..., 0] ** 2
    with np.errstate(all="ignore"):
        error, rest = scores.mean / scores.var, np.maximum(1 / scores.var - own, 0.0)
        log_prior, log_joint, below = np.array(-np.inf), np.array(-np.inf), np.zeros(())
        for x, log_weight in _nodes(scaling, error**2 / base):
            var = rest + base * np.exp(2 * x)
            log_prior = np.logaddexp(log_prior, log_weight)
            log_joint = np.logaddexp(
                log_joint, log_weight - 0.5 * (np.log(2 * np.pi * var) + error**2 / var)
            )
            below = below + np.exp(log_weight) * ndtr(-abs(error) / np.sqrt(var))
        return -np.sign(error) * ndtri(below / np.exp(log_prior)), log_joint - log_prior
