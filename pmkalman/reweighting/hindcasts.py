"""What each draw of one fit predicts from an earlier time."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pmkalman.families.base import Family
from pmkalman.families.laplace import approximate
from pmkalman.families.observations import each_output, randomised
from pmkalman.families.particles import PATHS_OF_A_DRAW, enough_particles, exact_paths
from pmkalman.numeric.prediction import predictions
from pmkalman.numeric.problem import Problem, log_jacobian, power_of
from pmkalman.posterior.draws import Results, over_draws
from pmkalman.posterior.fitted import Fitted
from pmkalman.reweighting.likelihoods import Reweighting, running_loglik
from pmkalman.system import System


class Hindcast(NamedTuple):
    """Of the last step of a forecast, shaped (draws, batch..., p). NaN while it is diffuse."""

    mean: np.ndarray
    pit: np.ndarray


class GaussianHindcasts:
    """One pass of the filter serves every origin."""

    def __init__(self, fitted: Fitted, seen: int, rng: np.random.Generator, steps: int) -> None:
        def task(system: System, problem: Problem, rng: np.random.Generator) -> Results:
            mean, sd, terms = predictions(problem, steps)
            mean, sd = (x[..., : x.shape[-2] - steps + 1, :] for x in (mean, sd))
            with np.errstate(all="ignore"):
                pit = ndtr((problem.y[..., steps - 1 :, :, 0] - mean) / sd)
            terms = terms + log_jacobian(system, problem).sum(-1)
            return {"mean": power_of(system).moments(mean, sd)[0], "pit": pit, "terms": terms}

        numbers = (2 * fitted.system.n_outputs + 1) * fitted.data.steps
        found = over_draws(fitted, task, numbers, "", progressbar=False)
        self._each = [found[name].reshape(-1, *found[name].shape[2:]) for name in Hindcast._fields]
        self._loglik, self._seen = running_loglik(found["terms"]), seen

    def log_ratios(self, known: int) -> np.ndarray:
        """From the fit to the posterior given the first `known` steps."""
        return self._loglik[:, known] - self._loglik[:, self._seen]

    def after(self, known: int) -> Hindcast:
        return Hindcast(*(values[..., known, :] for values in self._each))


class ParticleHindcasts(Reweighting):
    """With a family the mode depends on later data, so each origin needs its own particles."""

    def __init__(self, fitted: Fitted, seen: int, rng: np.random.Generator, steps: int) -> None:
        def task(system: System, problem: Problem, rng: np.random.Generator) -> Results:
            found = approximate(problem.steps(0, seen))
            return {"particles": enough_particles(found, len(problem.batch) - 1)}

        counts = over_draws(fitted, task, 1, "", progressbar=False)["particles"]
        super().__init__(fitted, seen, rng, int(counts.mean()))  # the same at every origin
        self._steps = steps

    def after(self, known: int) -> Hindcast:
        stop = known + self._steps
        target = self.fitted.data.values[..., stop - 1 : stop, :]
        shares, is_past = self.rng.random(target.shape), np.arange(stop)[:, None, None] < known

        def pit(own: Family, theta: np.ndarray, y: np.ndarray, share: np.ndarray) -> np.ndarray:
            return randomised(lambda values: own.cdf(values, theta), own, y, share)

        def task(system: System, problem: Problem, rng: np.random.Generator) -> Results:
            until = problem.steps(0, stop)
            blind = replace(until, y=np.where(is_past, until.y, np.nan))
            last = exact_paths(blind, rng, PATHS_OF_A_DRAW, stop - 1)
            power = power_of(system)
            found = each_output(last.problem, pit, last.theta, power.forward(target), shares)
            mean = power.moments(*last.observed_moments(rng))[0]
            return {"mean": mean, "pit": found.mean(axis=0)}

        found = over_draws(self.fitted, task, 2 * target.shape[-1], "", self.rng, False)
        return Hindcast(*(x.reshape(-1, *x.shape[2:])[..., 0, :] for x in found.values()))
