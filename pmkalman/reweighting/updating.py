"""Taking in new observations without a refit, by Pareto-smoothed importance sampling."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from pymc import Model
from scipy.special import logsumexp

from pmkalman._support.aliases import Data, Fit, FutureRegressors, Parameter, Seed
from pmkalman._support.docstrings import fill_docstring
from pmkalman._support.notes import note
from pmkalman.binding.continuation import extend, future_inputs
from pmkalman.binding.later_rows import observed_horizon
from pmkalman.latent_scales.scaling import scalings_of
from pmkalman.numeric.passes import run_filter
from pmkalman.numeric.problem import Problem, log_jacobian
from pmkalman.posterior import new_data as stored
from pmkalman.posterior.draws import Results, as_generator, later_name, over_draws
from pmkalman.posterior.fitted import Fitted, load, require_observed
from pmkalman.posterior.samples import SAMPLE_DIMS
from pmkalman.reweighting.likelihoods import (
    correction,
    running_loglik,
    sampled_and_exact,
    with_families,
)
from pmkalman.reweighting.weights import Weights, as_sampled, report_of, resampled, reweighted
from pmkalman.system import System


def _weigh(
    longer: Fitted, record: xr.Dataset, rng: np.random.Generator, progressbar: bool
) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """The log-weights without and with the new data, and the latent scales drawn for new steps."""
    seen = record.attrs["fitted_steps"]

    def task(system: System, problem: Problem, rng: np.random.Generator) -> Results:
        if problem.family or "filled" in record:
            old = problem.steps(0, seen)
            if "filled" in record:
                is_old = np.isnan(record["filled"].to_numpy())[..., None]
                old = replace(old, y=np.where(is_old, old.y, np.nan))
            sampled, before = sampled_and_exact(system, old, seen, rng)
            after = sampled_and_exact(system, problem, problem.sizes[0], rng)[1]
        else:
            so_far = running_loglik(
                (run_filter(problem).terms + log_jacobian(system, problem).sum(-1))[None]
            )
            sampled, before, after = so_far.T[[seen, seen, -1]]
        later = {later_name(s): s.multipliers.value[..., seen:, :, 0] for s in scalings_of(system)}
        later = {name: values for name, values in later.items() if values.size}
        return later | {"before": before - sampled, "after": after - sampled}

    numbers = 2 + (longer.data.steps - seen) * sum(scaling.paths for scaling in longer.scalings)
    found = over_draws(longer, task, numbers, "Weighing draws", rng, progressbar)
    before, after = found.pop("before").ravel(), found.pop("after").ravel()
    later = {
        name: xr.Variable((*SAMPLE_DIMS, *(f"{name}_dim_{i}" for i in range(x.ndim - 2))), x)
        for name, x in found.items()
    }
    return before, after, later


@fill_docstring
def update(
    idata: Fit,
    new_data: Data,
    regressors: FutureRegressors | None = None,
    *,
    exposure: FutureRegressors | None = None,
    matrices: Mapping[str, Parameter] | None = None,
    model: Model | None = None,
    var_name: str | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Fit:
    """Update the posterior with new observations, without sampling again.

    The draws are reweighted by the density of the new data, with Pareto-smoothed importance
    sampling. A warning is given when the weights become unreliable and the model should be
    refitted. With a family, the update includes the correction that `correct` makes.

    Use the result in place of `idata`, with the model unchanged. `forecast` then starts from
    the end of the new data. A further `update` reweights the original draws for all the new
    data so far.

    Parameters
    ----------
    $idata
    new_data : array_like, pandas object, xarray object or dict
        The observations that follow the fitted ones, or that were still missing among them. A
        dict gives them by output.
    $regressors
    $exposure
    $matrices
    $model
    $var_name
    $random_seed
    $progressbar

    Returns
    -------
    InferenceData or DataTree
        A new ``idata`` with these groups:

        $reweighted_groups
        - ``new_data``: all the data that were added since the fit.
        - ``reweighting``: a report on the update.

        The report has these variables:

        - ``log_weight`` (chain, draw): the log weights of the original draws.
        - ``k_hat``, ``refit_due`` (scalars): the Pareto diagnostic, and whether it is so high
          that you should refit.
        - ``effective_draws`` (scalar): the effective sample size, which allows for both the
          weights and the autocorrelation of the chains.
        - ``log_score`` (scalar): the log predictive density of all the new data.

    See Also
    --------
    news : Explain how the new data changed a nowcast.
    OnlineFilter : Filter new data with known parameters.

    References
    ----------
    $psis

    Examples
    --------
    $nile_fit
    >>> updated = pk.update(idata, pd.Series([780.0, 820.0], [1971, 1972]), model=model)
    >>> pk.forecast(updated, 1, model=model)["time"].item()
    1973
    """
    fitted = load(idata, model, var_name)
    require_observed(fitted)
    horizon = observed_horizon(fitted.system, fitted.data, new_data, "new_data", may_fill=True)
    horizon = replace(horizon, regressors=regressors, matrices=matrices, exposure=exposure)
    inputs = future_inputs(fitted.system, fitted.data, horizon)
    order = stored.order_of(fitted.system, fitted.data)
    record = stored.append(fitted.new_data, fitted.rv.name, order, horizon, inputs)
    original, rng = as_sampled(idata, fitted), as_generator(random_seed)
    system, data = extend(fitted.system, fitted.data, horizon, inputs)
    longer = replace(fitted, system=system, data=data, posterior=original)
    before, after, later = _weigh(longer, record, rng, progressbar)
    for name in sorted(set(with_families(fitted.model)) - {fitted.rv.name}):
        other = replace(load(idata, model, name), posterior=original)
        ratios = correction(other, rng)
        before, after = before + ratios, after + ratios
    weights = Weights.smoothed(after)
    if due := weights.k_hat > weights.threshold:
        note(
            f"A refit is due: k-hat is {weights.k_hat:.2f}, above {weights.threshold:.2f}, so the "
            "fitted draws do not cover the new posterior. Run pm.sample on all the data."
        )
    log_score = logsumexp(after) - logsumexp(before)
    return reweighted(
        idata,
        posterior=resampled(original.assign(later), weights, rng),
        fitted_posterior=original,
        reweighting=report_of(weights, longer).assign(refit_due=due, log_score=log_score),
        **{stored.GROUP: record},
    )
