"""Pareto-smoothed importance weights, and the `idata` that follows from them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from pmkalman._support import compat
from pmkalman._support.aliases import Fit
from pmkalman.posterior.fitted import Fitted
from pmkalman.posterior.samples import SAMPLE_DIMS, pick_draws

_FEWEST_DRAWS = 50


@dataclass(frozen=True)
class Weights:
    log: np.ndarray  # normalised, one for each draw
    k_hat: float

    @classmethod
    def smoothed(cls, log_ratios: np.ndarray) -> "Weights":
        if len(log_ratios) < _FEWEST_DRAWS:
            raise ValueError(
                f"Reweighting needs at least {_FEWEST_DRAWS} draws; got {len(log_ratios)}."
            )
        raw = log_ratios - logsumexp(log_ratios)
        if np.ptp(log_ratios) < 1e-9:  # nothing to smooth
            return cls(raw, 0.0)
        try:
            with np.errstate(all="ignore"):
                weights, k_hat = compat.pareto_smooth(raw)
        except ValueError:  # the largest ratios are tied
            return cls(raw, math.inf)
        return (
            cls(weights, k_hat)
            if np.isfinite(k_hat) and np.isfinite(weights).all()
            else cls(raw, math.inf)
        )

    @property
    def threshold(self) -> float:
        """The largest k-hat that this many draws can bear (Vehtari and others, 2024)."""
        return min(1 - 1 / math.log10(len(self.log)), 0.7)


def resampled(posterior: xr.Dataset, weights: Weights, rng: np.random.Generator) -> xr.Dataset:
    """Systematic resampling, which keeps the order of the draws."""
    count, shape = len(weights.log), (posterior.sizes["chain"], posterior.sizes["draw"])
    picks = np.searchsorted(
        np.cumsum(np.exp(weights.log)), (np.arange(count) + rng.random()) / count
    )
    result = pick_draws(posterior, np.minimum(picks, count - 1).reshape(shape))
    return result.assign_coords(chain=posterior["chain"], draw=posterior["draw"])


def as_sampled(idata: Fit, fitted: Fitted) -> xr.Dataset:
    """The sampler's own draws, which an earlier reweighting has set aside."""
    return compat.group(idata, "fitted_posterior") or fitted.posterior


def report_of(weights: Weights, original: xr.Dataset) -> xr.Dataset:
    report = {
        "log_weight": (SAMPLE_DIMS, weights.log.reshape(original.sizes["chain"], -1)),
        "k_hat": weights.k_hat,
        "effective_draws": 1 / np.exp(2 * weights.log).sum(),
    }
    return xr.Dataset(report, {dim: original[dim] for dim in SAMPLE_DIMS})


def reweighted(idata: Fit, **groups: xr.Dataset) -> Any:
    """A new `idata` with these groups, and with the data of the old one."""
    for name in ("observed_data", "constant_data"):
        if (kept := compat.group(idata, name)) is not None:
            groups[name] = kept
    return compat.from_groups(groups)
