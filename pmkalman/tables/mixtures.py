"""Means and quantiles of mixtures of normals. Each row is a mixture, and each column a draw."""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr, ndtri

from pmkalman._support.aliases import Transform
from pmkalman._support.internals import jax_kept_unloaded
from pmkalman.core.power import Power

_NODES = 32
_HUGE = 1e150
_BLOCK_NUMBERS = 1 << 20


def _share_below(x: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """A draw with an sd of zero is a point mass."""
    distance = x - mean
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(sd > 0, ndtr(distance / sd), distance >= 0).mean(axis=1)


def _rows_of(power: Power, rows: np.ndarray | slice) -> Power:
    return Power(*(array[rows] for array in power.arrays))


def _quantile_of_block(mean: np.ndarray, sd: np.ndarray, power: Power, prob: float) -> np.ndarray:
    """It lies between the smallest and the largest of the draws' own quantiles."""
    from scipy.optimize.elementwise import find_root  # slow to import

    def excess(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        rows, own = rows.astype(int), _rows_of(power, rows.astype(int))
        if not power.is_identity:  # zero is the limit of what is positive
            x = np.where((x == 0) & (own.reference[:, 0] > 0), 1 / _HUGE, x)
        return _share_below(own.forward(x[:, None]), mean[rows], sd[rows]) - prob

    with np.errstate(invalid="ignore"):
        own = np.minimum(
            power.inverse(mean + ndtri(prob) * sd), np.inf if power.is_identity else _HUGE
        )
    low, high, rows = own.min(axis=1), own.max(axis=1), np.arange(len(mean))
    below, above = excess(low, rows) < 0, excess(high, rows) > 0
    found = np.where(below, high, low)
    if len(between := rows[below & above]):
        bracket, tolerances = (low[between], high[between]), {"fatol": 1e-13, "xrtol": 1e-14}
        found[between] = find_root(excess, bracket, args=(between,), tolerances=tolerances).x
    return found


@jax_kept_unloaded()
def quantile(mean: np.ndarray, sd: np.ndarray, power: Power, prob: float) -> np.ndarray:
    """Of the inverse `power` of the normals. NaN where some draw has a NaN."""
    size = max(_BLOCK_NUMBERS // mean.shape[1], 1)
    blocks = (slice(first, first + size) for first in range(0, len(mean), size))
    return np.concatenate(
        [_quantile_of_block(mean[rows], sd[rows], _rows_of(power, rows), prob) for rows in blocks]
    )


def transformed_means(mean: np.ndarray, sd: np.ndarray, transform: Transform) -> np.ndarray:
    """By Gauss-Hermite quadrature within each draw."""
    nodes, weights = hermegauss(_NODES)
    with np.errstate(invalid="ignore", over="ignore"):
        terms = (w * transform(mean + x * sd) for x, w in zip(nodes, weights))
        return np.asarray(sum(terms) / weights.sum())
