"""From the posterior under the Laplace approximation to the exact one."""

from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr
from pymc import Model

from pmkalman._support.aliases import Fit, Seed
from pmkalman._support.docstrings import fill_docstring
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


@fill_docstring
def correct(
    idata: Fit,
    *,
    particles: int | None = None,
    model: Model | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Fit:
    """Remove the error of the Laplace approximation from a fit with a family.

    Call it after `pm.sample`, and use its result in place of `idata`. A particle filter gives
    an unbiased estimate of the exact likelihood of each draw, and the draws are resampled by
    the ratio of that likelihood to the approximate one. A warning is given if the weights
    cannot be trusted. `families.LogNormal` and `families.BoxCox` are exact, and need no
    correction.

    Parameters
    ----------
    $idata
    particles : int, optional
        The number of particles for each series and draw, which is rounded up to a multiple of
        4. The default is between 48 and 2,000, and is larger when the densities of the
        observations are more skewed.
    $model
    $random_seed
    $progressbar

    Returns
    -------
    InferenceData or DataTree
        A new ``idata`` with these groups:

        $reweighted_groups
        - ``reweighting``: a report on the correction.

        The report has these variables:

        - ``log_weight`` (chain, draw): the log weights of the original draws.
        - ``k_hat``, ``is_reliable`` (scalars): the Pareto diagnostic, and whether the weights
          can be trusted.
        - ``effective_draws`` (scalar): the effective sample size, which allows for both the
          weights and the autocorrelation of the chains.
        - ``approximate_mean``, ``exact_mean`` (parameter): the posterior means before and after
          the correction.
        - ``shift`` (parameter): their difference, in posterior standard deviations.

    See Also
    --------
    families : The distributions for data that are not Gaussian.

    References
    ----------
    - Vihola, M., Helske, J. and Franks, J. (2020). Importance sampling type estimators based on
      approximate marginal Markov chain Monte Carlo. *Scandinavian Journal of Statistics* 47(4),
      1339-1376.
    $psis

    Examples
    --------
    >>> cases = [4, 7, 5, 3, 8, 12, 9, 15, 11, 14, 19, 16]
    >>> with pm.Model():
    ...     obs = pk.StateSpace("cases", pk.Level(), observed=cases, family=pk.families.Poisson())
    ...     idata = pk.correct(pm.sample())
    >>> idata.reweighting["is_reliable"].item()
    True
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
