"""Taking in new observations without a refit, by Pareto-smoothed importance sampling."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from pmkalman._support import compat
from pmkalman._support.aliases import Data, Fit, FutureRegressors, Model, Parameter, Seed
from pmkalman._support.notes import note
from pmkalman.binding.continuation import extend, future_inputs
from pmkalman.binding.placing import observed_horizon
from pmkalman.posterior import new_data as stored
from pmkalman.posterior.draws import as_generator
from pmkalman.posterior.fitted import Fitted, load
from pmkalman.posterior.pointwise import pointwise_terms
from pmkalman.posterior.samples import pick_draws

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


def require_observed(fitted: Fitted) -> None:
    if fitted.is_latent:
        raise ValueError(
            f"{fitted.rv.name!r} is not observed, so there are no data to weigh draws by."
        )


def running_loglik(terms: np.ndarray) -> np.ndarray:
    """The log-likelihood of the first 0, 1, ..., n steps of all series, shaped (draws, n + 1).

    `terms` are shaped (chain, draw, batch..., n).
    """
    terms = terms.reshape(math.prod(terms.shape[:2]), -1, terms.shape[-1]).sum(axis=1)
    return np.pad(terms.cumsum(axis=1), ((0, 0), (1, 0)))


def _resampled(posterior: xr.Dataset, weights: Weights, rng: np.random.Generator) -> xr.Dataset:
    """Systematic resampling, which keeps the order of the draws."""
    count, shape = len(weights.log), (posterior.sizes["chain"], posterior.sizes["draw"])
    picks = np.searchsorted(
        np.cumsum(np.exp(weights.log)), (np.arange(count) + rng.random()) / count
    )
    result = pick_draws(posterior, np.minimum(picks, count - 1).reshape(shape))
    return result.assign_coords(chain=posterior["chain"], draw=posterior["draw"])


def update(
    idata: Fit,
    new_data: Data,
    regressors: FutureRegressors | None = None,
    *,
    matrices: Mapping[str, Parameter] | None = None,
    model: Model | None = None,
    var_name: str | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Fit:
    """The posterior after more observations, by reweighting the draws. It warns if a refit is due.

    The result works wherever `idata` does, with the model unchanged: `forecast` starts from the
    end of the new data, and a further `update` reweights the original draws for all new data.
    `regressors` and `matrices` are as for `forecast`, and the rest as for `sample_states`.

    Parameters
    ----------
    idata : InferenceData or DataTree
    new_data : array, pandas or xarray object
        The observations that follow the fitted ones, given as those were.

    Returns
    -------
    InferenceData or DataTree
        ``posterior`` holds the resampled draws, and ``fitted_posterior`` the original ones.
        ``reweighting`` holds their ``log_weight``, the Pareto ``k_hat``, the ``effective_draws``,
        ``refit_due``, and the ``log_score`` of all new data. ``new_data`` holds those data.
    """
    fitted = load(idata, model, var_name)
    require_observed(fitted)
    horizon = observed_horizon(fitted.system, fitted.data, new_data)
    horizon = replace(horizon, regressors=regressors, matrices=matrices)
    inputs = future_inputs(fitted.system, fitted.data, horizon)
    record = stored.append(idata, fitted.rv.name, fitted.data.steps, horizon, inputs)
    original = compat.group(idata, "fitted_posterior") or fitted.posterior
    system, data = extend(fitted.system, fitted.data, horizon, inputs)
    longer = replace(fitted, system=system, data=data, posterior=original)
    cumulative = running_loglik(pointwise_terms(longer, "one_step", progressbar))
    log_ratios = cumulative[:, -1] - cumulative[:, record.attrs["fitted_steps"]]
    weights = Weights.smoothed(log_ratios)
    if due := weights.k_hat > weights.threshold:
        note(
            f"A refit is due: k-hat is {weights.k_hat:.2f}, above {weights.threshold:.2f}, so the "
            "fitted draws do not cover the new posterior. Run pm.sample on all the data."
        )
    report = {
        "log_weight": (("chain", "draw"), weights.log.reshape(original.sizes["chain"], -1)),
        "k_hat": weights.k_hat,
        "effective_draws": 1 / np.exp(2 * weights.log).sum(),
        "refit_due": due,
        "log_score": logsumexp(log_ratios) - math.log(len(log_ratios)),
    }
    groups = {
        "posterior": _resampled(original, weights, as_generator(random_seed)),
        "fitted_posterior": original,
        "reweighting": xr.Dataset(report, {dim: original[dim] for dim in ("chain", "draw")}),
        stored.GROUP: record,
    }
    for name in ("observed_data", "constant_data"):
        if (kept := compat.group(idata, name)) is not None:
            groups[name] = kept
    return compat.from_groups(groups)
