"""The states at each posterior draw."""

from typing import Any

import numpy as np
import xarray as xr

from pmkalman._support.aliases import Data, Fit, Model, Seed
from pmkalman.core.arrays import choose
from pmkalman.estimation.labels import STATE, STATE_COV, warn_of_unidentified
from pmkalman.estimation.passes import COV, VAR, run_filter, run_smoother
from pmkalman.estimation.problem import Problem
from pmkalman.estimation.simulation import mean_and_draw, with_error_lane
from pmkalman.posterior.draws import Arrays, labelled, over_draws
from pmkalman.posterior.fitted import load
from pmkalman.system import System


def sample_states(
    idata: Fit | System,
    kind: str = "smoothed",
    *,
    covariances: bool = False,
    y: Data | None = None,
    model: Model | None = None,
    var_name: str | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Draw the states, and give their exact moments, for each posterior draw.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample`. A `System` of plain numbers may stand in its place, with `y`.
    kind : {"smoothed", "filtered", "predicted"}
        Given all the data, the data up to each step, or the data before it. A smoothed draw is
        one joint path; the others are draws from each step's marginal.
    covariances : bool
        Also return ``state_cov``, which takes m times the memory.
    y : array, pandas or xarray object, optional
        The data, only when `idata` is a `System`.
    model : pm.Model, optional
        By default the model in context.
    var_name : str, optional
        Needed only if the model has several `StateSpace` variables.
    random_seed : int or Generator, optional
    progressbar : bool

    Returns
    -------
    xarray.Dataset
        ``states``, ``state_mean`` and ``state_sd``, with dims (chain, draw, time, state), and
        series before time for a panel. A state that is still diffuse is NaN, with an infinite sd.
    """
    choose(kind, "kind", ("smoothed", "filtered", "predicted"))
    fitted, level = load(idata, model, var_name, y), COV if covariances else VAR
    m = len(fitted.system.states)

    def task(system: System, problem: Problem, rng: np.random.Generator) -> Arrays:
        paired = with_error_lane(problem, rng)
        if kind == "smoothed":
            moments = run_smoother(paired, level, paired=True).states
        else:
            wanted: dict[str, Any] = {kind: level}
            moments = getattr(run_filter(paired, paired=True, **wanted), kind)
        mean, draw = mean_and_draw(moments.mean[..., :m])
        result = {"states": draw, "state_mean": mean, "state_sd": np.sqrt(moments.var[..., :m])}
        return result | ({"state_cov": moments.cov[..., :m, :m]} if covariances else {})

    numbers = fitted.data.steps * m * (3 + m * covariances)
    arrays = over_draws(fitted, task, numbers, f"Sampling {kind} states", random_seed, progressbar)
    if kind != "predicted" or fitted.data.steps > m:
        warn_of_unidentified(
            fitted.system, arrays["state_mean"][..., 0 if kind == "smoothed" else -1 :, :]
        )
    dims = {"states": STATE, "state_mean": STATE, "state_sd": STATE, "state_cov": STATE_COV}
    return labelled(fitted, arrays, dims)
