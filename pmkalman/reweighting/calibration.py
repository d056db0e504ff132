"""The leave-one-out probability integral transform."""

from functools import partial

import numpy as np
import xarray as xr
from pymc import Model
from scipy.special import ndtr

from pmkalman._support.aliases import Data, Fit, Seed
from pmkalman._support.docstrings import fill_docstring
from pmkalman._support.notes import note
from pmkalman.families.laplace import approximate
from pmkalman.families.part import Families
from pmkalman.families.predictive import given_others
from pmkalman.latent_scales.leave_one_out import noise_scaling, without_own_scale
from pmkalman.numeric.labels import OUTPUT, dataset
from pmkalman.numeric.passes import run_smoother
from pmkalman.numeric.problem import Problem, log_jacobian
from pmkalman.posterior.diagnostics import standardized
from pmkalman.posterior.draws import Results, as_generator, over_draws
from pmkalman.posterior.fitted import load, require_observed
from pmkalman.reweighting.weights import Weights
from pmkalman.system import System


def _deleted(
    shares: np.ndarray, system: System, problem: Problem, rng: np.random.Generator
) -> Results:
    """Given all other values, the error of one is u / D, and its variance is 1 / D."""
    others = None if not problem.family else given_others(approximate(problem))
    scores = run_smoother(problem if others is None else others.gaussian, scores=True).scores
    z = standardized(scores.mean, scores.var)
    log_density = 0.5 * (np.log(np.where(np.isnan(z), 1.0, scores.var)) - z**2)
    if others is not None:
        is_site = others.found.pseudo_var > 0
        z = np.where(is_site, others.quantile_residuals(shares), z)
        log_density = np.where(is_site, others.log_density, log_density)
    elif (scaling := noise_scaling(system)) is not None:
        z, log_density = (0.0 * z + x for x in without_own_scale(system, scaling, scores))
    return {"z": z, "log_density": log_density + log_jacobian(system, problem)}


@fill_docstring
def loo_pit(
    idata: Fit | System,
    *,
    y: Data | None = None,
    family: Families = None,
    model: Model | None = None,
    var_name: str | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Find where each observation falls in its leave-one-out predictive distribution.

    If the model is right, these probability integral transforms (PIT) are uniform between 0 and
    1. Use this function instead of `az.loo_pit`, which is not valid for observations that
    depend on each other.

    The states are integrated out exactly. The posterior draws are reweighted by Pareto-smoothed
    importance sampling, so that the observation is also left out of the posterior of the
    parameters. The value for a count is randomised within the probability of that count.

    Parameters
    ----------
    $idata_or_system
    $y
    $family_of_y
    $model
    $var_name
    $random_seed
    $progressbar

    Returns
    -------
    xarray.Dataset
        The results, pooled over the posterior draws:

        - ``pit`` (time, output): the probability of a value below the observed one, given all
          the other observations.
        - ``k_hat`` (time, output): the Pareto diagnostic of its weights.

        Both are NaN where the observation is missing, or where it alone identifies a diffuse
        state.

        $panel_dim

    See Also
    --------
    plot_loo_pit : Plot the result.
    log_likelihood : The leave-one-out densities.

    References
    ----------
    $loo
    $psis

    Examples
    --------
    $nile_system
    >>> pit = pk.loo_pit(system, y=flow)["pit"].squeeze()
    >>> int(pit.idxmin()), round(pit.min().item(), 3)
    (1913, 0.001)
    """
    fitted = load(idata, model, var_name, y, family)
    require_observed(fitted)
    numbers = 2 * fitted.data.steps * fitted.system.n_outputs
    task = partial(_deleted, as_generator(random_seed).random(fitted.data.values.shape))
    found = over_draws(fitted, task, numbers, "Leaving one out", progressbar=progressbar)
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
