"""Pareto-smoothed importance weights, and the `idata` that follows from them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from pmkalman._support import compat
from pmkalman._support.aliases import Fit
from pmkalman._support.internals import jax_kept_unloaded
from pmkalman.posterior.fitted import Fitted
from pmkalman.posterior.history import marked, reweighted_by
from pmkalman.posterior.new_data import GROUP
from pmkalman.posterior.samples import SAMPLE_DIMS, diagnostic, pick_draws, read_posterior

_FEWEST_DRAWS = 50
_FEWEST_EFFECTIVE = 0.1  # as a share of the draws


@dataclass(frozen=True)
class Weights:
    log: np.ndarray  # normalised, one for each draw
    k_hat: float

    @classmethod
    @jax_kept_unloaded()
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
    def effective_draws(self) -> float:
        """If the draws were independent."""
        return float(1 / np.exp(2 * self.log).sum())

    @property
    def are_uneven(self) -> bool:
        return self.effective_draws < _FEWEST_EFFECTIVE * len(self.log)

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
    if (original := compat.group(idata, "fitted_posterior")) is not None:
        return read_posterior(original, fitted.model)
    if maker := reweighted_by(fitted.posterior):
        raise ValueError(
            f"These draws were reweighted by pk.{maker} already, "
            "and weights must not apply twice. Pass its whole result, which has the sampler's own "
            "draws too. To thin that, use .sel(draw=slice(None, None, 10))."
        )
    return fitted.posterior


def _efficiency(fitted: Fitted) -> float:
    """The chains' smallest effective sample size, as a share of their draws."""
    draws = [fitted.posterior[name] for name in fitted.parameter_names if name in fitted.posterior]
    sizes = np.concatenate([np.empty(0), *(diagnostic(own, "ess") for own in draws)])
    return float(np.fmin.reduce(sizes / fitted.draws, initial=1.0))


def report_of(weights: Weights, sampled: Fitted) -> xr.Dataset:
    original = sampled.posterior
    report = {
        "log_weight": (SAMPLE_DIMS, weights.log.reshape(original.sizes["chain"], -1)),
        "k_hat": weights.k_hat,
        "effective_draws": weights.effective_draws * _efficiency(sampled),
    }
    return xr.Dataset(report, {dim: original[dim] for dim in SAMPLE_DIMS})


def reweighted(idata: Fit, **groups: xr.Dataset) -> Any:
    """A new `idata` with these groups, and with the data of the old one."""
    groups["posterior"] = marked(groups["posterior"], groups.get(GROUP))
    for name in ("observed_data", "constant_data"):
        if (kept := compat.group(idata, name)) is not None:
            groups[name] = kept
    return compat.from_groups(groups)
