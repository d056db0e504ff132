"""Pointwise log-likelihoods, for `az.loo` and `az.compare`."""

import numpy as np
import xarray as xr
from pymc import Model

from pmkalman._support import compat
from pmkalman._support.aliases import Fit
from pmkalman._support.docstrings import fill_docstring
from pmkalman._support.notes import note
from pmkalman.core.arrays import choose
from pmkalman.data.stamps import storable
from pmkalman.families.laplace import approximate
from pmkalman.families.predictive import given_others, given_past
from pmkalman.latent_scales.leave_one_out import noise_scaling, without_own_scale
from pmkalman.numeric.passes import run_deletion, run_filter, run_smoother
from pmkalman.numeric.problem import Problem, log_jacobian
from pmkalman.posterior.draws import Results, labelled, over_draws
from pmkalman.posterior.fitted import Fitted, load
from pmkalman.system import System


def _one_step(problem: Problem) -> np.ndarray:
    if not problem.family:
        return run_filter(problem).terms
    past = given_past(approximate(problem))
    return run_filter(past.gaussian).terms + past.excess.sum(axis=-1)


def _deleted(system: System, problem: Problem) -> np.ndarray:
    if problem.family:
        others = given_others(approximate(problem))
        return run_deletion(others.gaussian) + others.excess.sum(axis=-1)
    terms, scaling = run_deletion(problem), noise_scaling(system)
    if scaling is None or system.n_outputs > 1:
        return terms
    scores = run_smoother(problem, scores=True).scores
    integrated = without_own_scale(system, scaling, scores)[1][..., 0]
    return np.where(np.isnan(problem.y[..., 0, 0] + terms), terms, integrated)


def pointwise_terms(fitted: Fitted, kind: str, progressbar: bool) -> np.ndarray:
    """Shaped (chain, draw, batch..., time), with zero where all outputs are missing."""

    def task(system: System, problem: Problem, rng: np.random.Generator) -> Results:
        terms = _deleted(system, problem) if kind == "loo" else _one_step(problem)
        return {"terms": terms + log_jacobian(system, problem).sum(-1)}

    title = "Leaving one out" if kind == "loo" else "Filtering"
    return over_draws(fitted, task, 2 * fitted.data.steps, title, progressbar=progressbar)["terms"]


def _only(terms: xr.DataArray, kept: np.ndarray) -> xr.DataArray:
    """Keep a rectangle of series and times if there is one, else list the points."""
    times = kept.any(axis=tuple(range(kept.ndim - 1)))
    if kept[..., times].all():
        return terms.isel(time=times)
    points = {
        dim: xr.Variable("observation", at)
        for dim, at in zip(terms.dims[-kept.ndim :], np.nonzero(kept))
    }
    return terms.isel(points).assign_coords(observation=np.arange(kept.sum()))


def _store(idata: Fit, terms: xr.DataArray, name: str) -> None:
    """Under dims of the variable's own, in types that can be saved."""
    own = [str(coord) for coord in terms.coords if coord not in ("chain", "draw")]
    flat = (terms[coord] for coord in own if terms[coord].ndim == 1)
    plain = {x.name: (x.dims, storable(x.to_index())) for x in flat}
    terms = terms.assign_coords(plain).rename({coord: f"{name}_{coord}" for coord in own})
    others = compat.group(idata, "log_likelihood")
    kept = {} if others is None else {key: others[key] for key in others.data_vars if key != name}
    compat.set_group(idata, "log_likelihood", xr.Dataset(kept | {name: terms}))


@fill_docstring
def log_likelihood(
    idata: Fit,
    kind: str = "loo",
    *,
    model: Model | None = None,
    var_name: str | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Compute the pointwise log-likelihood that `az.loo` and `az.compare` need.

    There is one term for each time step and posterior draw. The terms are returned, and are
    also stored in ``idata.log_likelihood``. All the outputs of one step count as one point, and
    steps without data are left out. So is a step that alone identifies a diffuse state, with a
    warning.

    Parameters
    ----------
    $idata
    kind : {"loo", "one_step"}, default "loo"
        With ``"loo"``, each term is the density of a step given all the other steps, which is
        what `az.loo` and `az.compare` need. With ``"one_step"``, it is the density of a step
        given the past. Those terms sum to the log-likelihood, but are not valid for `az.loo`.
    $model
    $var_name
    $progressbar

    Returns
    -------
    xarray.Dataset
        One variable with the dims (chain, draw, time), named after the `StateSpace` variable. A
        panel also has a ``series`` dim. If its series differ in their gaps, a single
        ``observation`` dim takes the place of ``series`` and ``time``.

    See Also
    --------
    loo_pit : Check the calibration of the leave-one-out predictions.
    backtest : Compare models by their forecasts.

    References
    ----------
    $loo

    Examples
    --------
    $nile_fit
    >>> pk.log_likelihood(idata, model=model)["flow"].dims
    ('chain', 'draw', 'time')
    >>> loo = az.loo(idata)
    """
    choose(kind, "kind", ("loo", "one_step"))
    fitted = load(idata, model, var_name)
    values, name = pointwise_terms(fitted, kind, progressbar), fitted.rv.name
    seen, improper = ~np.isnan(fitted.data.values).all(-1), np.isnan(values).any(axis=(0, 1))
    if improper.any():
        note(
            f"{improper.sum()} points are left out, the first at "
            f"{fitted.data.time[np.argwhere(improper)[0, -1]]}: each alone identifies a diffuse "
            "state, so the others cannot predict it."
        )
    terms = _only(labelled(fitted, {name: values}, {name: ("time",)})[name], seen & ~improper)
    if compat.has_groups(idata):
        _store(idata, terms, name)
    return terms.to_dataset().assign_attrs(kind=kind)
