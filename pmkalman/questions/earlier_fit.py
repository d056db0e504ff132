"""How well the model foresaw each step before an event."""

from dataclasses import replace

import numpy as np
import xarray as xr

from pmkalman._support.aliases import Seed
from pmkalman.families.laplace import approximate
from pmkalman.families.observations import draw_observations
from pmkalman.families.predictive import given_past
from pmkalman.numeric.labels import dataset
from pmkalman.numeric.prediction import predictions
from pmkalman.numeric.problem import Problem, power_of
from pmkalman.posterior.draws import Results, over_draws
from pmkalman.posterior.fitted import Fitted
from pmkalman.posterior.samples import SAMPLE_DIMS, evenly_drawn
from pmkalman.system import System

_VAGUE = 3.0  # the sd of a link, beyond which a prediction says nothing


def _one_step_draws(
    problem: Problem, first: int, copies: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    """NaN while a prediction is diffuse."""
    if problem.family:
        past = given_past(approximate(problem))
        (mean, sd, _), is_site = predictions(past.gaussian), past.found.pseudo_var > 0
        sd = np.where(is_site, past.var**0.5, sd)
        mean = np.where(is_site & (sd > _VAGUE), np.nan, mean)
    else:
        mean, sd, _ = predictions(problem)
    mean, sd = mean[..., first:, :], sd[..., first:, :]
    with np.errstate(invalid="ignore"):
        theta = mean + sd * rng.standard_normal((*copies, *mean.shape))
    return (
        draw_observations(problem.steps(first, problem.sizes[0]), theta, rng)
        if problem.family
        else theta
    )


def earlier_fit(fitted: Fitted, like: xr.DataArray, steps: int, random_seed: Seed) -> xr.Dataset:
    """For the last so many steps, with the chains and draws that `like` has."""
    data, first = fitted.data, max(fitted.data.steps - steps, 0)
    sample = {dim: like[dim].to_numpy() for dim in SAMPLE_DIMS if dim in like.dims}
    shape = tuple(map(len, sample.values()))
    if fitted.posterior is not None and shape != tuple(fitted.posterior.sizes[x] for x in sample):
        fitted = replace(fitted, posterior=evenly_drawn(fitted.posterior, shape[-1]))

    def task(system: System, problem: Problem, rng: np.random.Generator) -> Results:
        copies = shape if fitted.posterior is None else ()
        return {"draws": power_of(system).inverse(_one_step_draws(problem, first, copies, rng))}

    numbers = (data.steps - first) * fitted.system.n_outputs
    draws = over_draws(fitted, task, numbers, "", random_seed, progressbar=False)["draws"]
    dims, times = ("fitted_time", "output"), data.time[first:]
    predicted = dataset(
        {"earlier_prediction": (dims, draws)}, fitted.system, data, sample, fitted_time=times
    )
    actual = np.broadcast_to(data.values[..., first:, :], draws.shape[len(shape) :])
    return predicted.assign(
        earlier_actual=(predicted["earlier_prediction"].dims[len(shape) :], actual)
    )
