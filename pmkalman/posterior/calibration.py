"""The leave-one-out probability integral transform."""

import numpy as np
import xarray as xr
from scipy.special import ndtr

from pmkalman._support.aliases import Data, Fit, Model
from pmkalman._support.notes import note
from pmkalman.estimation.labels import OUTPUT, dataset
from pmkalman.estimation.passes import run_smoother
from pmkalman.estimation.problem import Problem
from pmkalman.estimation.smoothing import shock_loadings
from pmkalman.posterior.diagnostics import standardized
from pmkalman.posterior.draws import Arrays, over_draws
from pmkalman.posterior.fitted import load
from pmkalman.posterior.reweighting import Weights, require_observed
from pmkalman.system import System


def _deleted(system: System, problem: Problem, rng: np.random.Generator) -> Arrays:
    """Given all other values, the error of one is u / D, and its variance is 1 / D."""
    scores = run_smoother(problem, loadings=shock_loadings(system)).scores
    z = standardized(scores.mean, scores.var)
    return {"z": z, "log_density": 0.5 * (np.log(np.where(np.isnan(z), 1.0, scores.var)) - z**2)}


def loo_pit(
    idata: Fit | System,
    *,
    y: Data | None = None,
    model: Model | None = None,
    var_name: str | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Where each observation falls in its predictive distribution given all the others.

    Under a true model each value is uniform between 0 and 1. The states are integrated out exactly.
    The draws are reweighted, by Pareto-smoothed importance sampling, to leave the observation out
    of the parameters' posterior too. The arguments are as for `sample_states`.

    Returns
    -------
    xarray.Dataset
        ``pit`` and the ``k_hat`` of its weights, for each time and output. Both are NaN where the
        value is missing, or alone identifies a diffuse state.
    """
    fitted = load(idata, model, var_name, y)
    require_observed(fitted)
    numbers = 2 * fitted.data.steps * fitted.system.n_outputs
    found = over_draws(fitted, _deleted, numbers, "Leaving one out", progressbar=progressbar)
    shape = found["z"].shape[0 if fitted.posterior is None else 2 :]
    z, log_density = (found[name].reshape(-1, *shape) for name in ("z", "log_density"))
    pit, k_hat, doubtful = ndtr(z).mean(axis=0), 0.0 * z.sum(axis=0), 0
    for point in map(tuple, np.argwhere(~np.isnan(pit)) if len(z) > 1 else ()):
        weights = Weights.smoothed(-log_density[:, *point])
        pit[point], k_hat[point] = np.exp(weights.log) @ ndtr(z[:, *point]), weights.k_hat
        doubtful += weights.k_hat > weights.threshold
    if doubtful:
        note(
            f"k-hat is high for {doubtful} observations. Each moves the posterior so much that its "
            "pit is unreliable. To check one, set it to NaN and refit."
        )
    return dataset({"pit": (OUTPUT, pit), "k_hat": (OUTPUT, k_hat)}, fitted.system, fitted.data)
