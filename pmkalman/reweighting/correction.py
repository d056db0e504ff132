"""From the posterior under the Laplace approximation to the exact one."""

from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr
from pymc import Model

from pmkalman._support.aliases import Fit, Seed
from pmkalman._support.notes import note
from pmkalman.core.arrays import as_count
from pmkalman.distribution.variable import is_state_space
from pmkalman.posterior.draws import as_generator
from pmkalman.posterior.fitted import Fitted, load
from pmkalman.posterior.samples import entry_names, flat_columns
from pmkalman.reweighting.likelihoods import correction, with_families
from pmkalman.reweighting.weights import Weights, as_sampled, report_of, resampled, reweighted


def _shifts(fitted: Fitted, weights: Weights) -> xr.Dataset:
    names = [name for name in fitted.parameter_names if name in fitted.posterior]
    labels = [label for name in names for label in entry_names(fitted.posterior[name])]
    draws = np.vstack(
        [np.empty((0, len(weights.log))), *(flat_columns(fitted.posterior[name]) for name in names)]
    )
    before, after, sd = draws.mean(axis=1), draws @ np.exp(weights.log), draws.std(axis=1)
    shift = (after - before) / np.where(sd > 1e-12 * abs(before), sd, np.inf)
    columns = {"approximate_mean": before, "exact_mean": after, "shift": shift}
    return xr.Dataset(
        {name: ("parameter", x) for name, x in columns.items()},
        {"parameter": np.array(labels, object)},
    )


def correct(
    idata: Fit,
    *,
    particles: int | None = None,
    model: Model | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Fit:
    """Remove the error of the Laplace approximation from a fit with a family.

    A particle filter estimates the exact likelihood of each draw without bias, and the draws are
    reweighted by it. It warns if the weights cannot be trusted. The other arguments are as for
    `sample_states`.

    Parameters
    ----------
    idata : InferenceData or DataTree
    particles : int, optional
        For each series and draw. It is rounded up to a multiple of 4. By default from 48 to 2,000,
        by how skewed the data's densities are.

    Returns
    -------
    InferenceData or DataTree
        ``posterior`` holds the resampled draws, and ``fitted_posterior`` the original ones.
        ``reweighting`` holds their ``log_weight``, the Pareto ``k_hat``, ``is_reliable``, and the
        ``effective_draws``, which allow for the weights and for the chains' autocorrelation. For
        each ``parameter`` it has the ``approximate_mean``, the ``exact_mean``, and the ``shift``
        between them in posterior standard deviations.
    """
    particles = None if particles is None else as_count(particles, "particles", 1)
    model, rng = model or pm.Model.get_context(error_if_none=False), as_generator(random_seed)
    names = (
        []
        if model is None
        else with_families(model.root)
        or [rv.name for rv in model.root.basic_RVs if is_state_space(rv)][:1]
    )
    fits = [load(idata, model, name) for name in names or [None]]
    if fits[0].new_data is not None:
        raise ValueError("This idata comes from pk.update, which has corrected it already.")
    fits = [replace(fitted, posterior=as_sampled(idata, fitted)) for fitted in fits]
    each = [correction(x, rng, particles, progressbar) for x in fits]
    weights = Weights.smoothed(np.sum(each, axis=0))
    original = fits[0].posterior
    report = report_of(weights, fits[0]).merge(_shifts(fits[0], weights))
    effective = weights.effective_draws
    is_reliable = weights.k_hat <= weights.threshold and not weights.are_uneven
    if not is_reliable:
        cause = (
            f"only {effective:.0f} of {len(weights.log)} draws count"
            if weights.k_hat <= weights.threshold
            else f"k-hat is {weights.k_hat:.2f}, where up to {weights.threshold:.2f} is good"
        )
        note(
            f"The correction cannot be trusted: {cause}. Try more particles=. If that does not "
            "help, the approximation is too far from the exact posterior: sum the data over "
            "longer periods, or sample the states themselves."
        )
    return reweighted(
        idata,
        posterior=resampled(original, weights, rng),
        fitted_posterior=original,
        reweighting=report.assign(is_reliable=is_reliable),
    )
