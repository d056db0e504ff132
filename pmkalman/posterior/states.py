"""The states at each posterior draw."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pymc import Model

from pmkalman._support.aliases import Data, Fit, Labels, Seed
from pmkalman._support.docstrings import fill_docstring
from pmkalman.core.arrays import choose
from pmkalman.families.laplace import approximate
from pmkalman.families.part import Families
from pmkalman.families.particles import exact_paths, mean_and_sd
from pmkalman.families.predictive import given_past
from pmkalman.numeric.labels import STATE, STATE_COV, as_labels, warn_of_unidentified
from pmkalman.numeric.passes import COV, VAR, run_filter, run_smoother
from pmkalman.numeric.problem import Problem
from pmkalman.numeric.simulation import mean_and_draw, with_error_lane
from pmkalman.posterior.draws import Results, labelled, over_draws
from pmkalman.posterior.fitted import load
from pmkalman.system import System


def _positions(system: System, states: Labels) -> np.ndarray:
    if states is None:
        return np.arange(len(system.states))
    names = list(states) if isinstance(states, list | tuple | np.ndarray | pd.Index) else [states]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"states must name some states, each once; got {names}.")
    if unknown := [name for name in names if name not in system.states]:
        raise ValueError(f"There is no state {unknown[0]!r}; choose from {system.states[:20]}.")
    return np.array([system.states.index(name) for name in names])


def _from_paths(paths: np.ndarray, covariances: bool) -> Results:
    mean, sd = mean_and_sd(paths)
    result = {"states": paths[0], "state_mean": mean, "state_sd": sd}
    if covariances:
        result["state_cov"] = np.einsum("k...i,k...j->...ij", paths - mean, paths - mean) / len(
            paths
        )
    return result


@fill_docstring
def sample_states(
    idata: Fit | System,
    kind: str = "smoothed",
    *,
    states: Labels = None,
    covariances: bool = False,
    y: Data | None = None,
    family: Families = None,
    model: Model | None = None,
    var_name: str | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Draw the hidden states, with their exact means and standard deviations.

    The states are integrated out during sampling, so they are not in the posterior. This
    function draws them once for each posterior draw of the parameters.

    Parameters
    ----------
    $idata_or_system
    kind : {"smoothed", "filtered", "predicted"}, default "smoothed"
        Whether the state at each step is conditioned on all the data, on the data up to and
        including that step, or on the data before it. A smoothed draw is one joint path.
        Filtered and predicted draws come from the marginal distribution of each step.
    states : label or list of labels, optional
        The names of the states to keep, to save memory. By default all are kept.
    covariances : bool, default False
        If True, also return ``state_cov``. With m states it takes m times the memory of the
        means.
    $y
    $family_of_y
    $model
    $var_name
    $random_seed
    $progressbar

    Returns
    -------
    xarray.Dataset
        The states for each posterior draw:

        - ``states`` (chain, draw, time, state): a random draw of the states.
        - ``state_mean``, ``state_sd`` (chain, draw, time, state): their exact mean and standard
          deviation given that draw's parameters.
        - ``state_cov`` (chain, draw, time, state, other_state): their covariance, if
          `covariances` is True.

        $draw_dims

    See Also
    --------
    decompose : The contribution of each component to the data.
    plot_states : Plot the result.
    table : Turn the result into means and intervals.

    Notes
    -----
    A diffuse state that the data have not yet identified is NaN, with an infinite standard
    deviation.

    With a family that needs the Laplace approximation, the smoothed draws come from a particle
    filter, and the moments are estimated from its paths. Filtered and predicted states are then
    a normal approximation.

    References
    ----------
    $simulation_smoother

    Examples
    --------
    $nile_fit
    >>> states = pk.sample_states(idata, model=model)
    >>> states["states"].dims
    ('chain', 'draw', 'time', 'state')
    >>> level = pk.table(states.sel(state="level"))
    """
    choose(kind, "kind", ("smoothed", "filtered", "predicted"))
    fitted, level = load(idata, model, var_name, y, family), COV if covariances else VAR
    kept = _positions(fitted.system, states)
    m = len(kept)
    columns = slice(m) if states is None else kept  # a slice makes no copy

    def task(system: System, problem: Problem, rng: np.random.Generator) -> Results:
        if problem.family and kind == "smoothed":
            return _from_paths(
                exact_paths(problem, rng, fitted.paths_per_draw).states[..., columns], covariances
            )
        paired = with_error_lane(
            problem if not problem.family else given_past(approximate(problem)).gaussian, rng
        )
        if kind == "smoothed":
            moments = run_smoother(paired, level, paired=True).states
        else:
            wanted: dict[str, Any] = {kind: level}
            moments = getattr(run_filter(paired, paired=True, **wanted), kind)
        mean, draw = mean_and_draw(moments.mean[..., columns])
        result = {
            "states": draw,
            "state_mean": mean,
            "state_sd": np.sqrt(moments.var[..., columns]),
        }
        return result | (
            {"state_cov": moments.cov[..., columns, :][..., columns]} if covariances else {}
        )

    numbers = fitted.data.steps * m * (3 + m * covariances)
    arrays = over_draws(fitted, task, numbers, f"Sampling {kind} states", random_seed, progressbar)
    if kind != "predicted" or fitted.data.steps > len(fitted.system.states):
        means = arrays["state_mean"][..., 0 if kind == "smoothed" else -1 :, :]
        loose = np.zeros((*means.shape[:-2], len(fitted.system.states)))
        loose[..., kept] = means.sum(axis=-2)
        warn_of_unidentified(fitted.system, fitted.data, loose)
    dims = {"states": STATE, "state_mean": STATE, "state_sd": STATE, "state_cov": STATE_COV}
    names = as_labels(fitted.system.states)[kept]
    result = labelled(fitted, arrays, dims, state=names, other_state=names)
    if not fitted.data.repeats:
        return result
    is_repeat = fitted.data.time.duplicated(keep="first" if kind == "predicted" else "last")
    return result.isel(time=~is_repeat)
