"""The log-likelihood of the first steps at each draw, summed over the series."""

import math
from typing import Any

import numpy as np

from pmkalman.distribution.variable import definition_of, is_state_space
from pmkalman.estimation.laplace import approximate
from pmkalman.estimation.passes import run_filter
from pmkalman.estimation.problem import Problem
from pmkalman.nongaussian.particles import exact_loglik
from pmkalman.posterior.draws import Arrays, over_draws
from pmkalman.posterior.fitted import Fitted
from pmkalman.system import System


def running_loglik(terms: np.ndarray) -> np.ndarray:
    """The log-likelihood of the first 0, 1, ..., n steps of all series, shaped (draws, n + 1).

    `terms` are shaped (chain, draw, batch..., n).
    """
    terms = terms.reshape(math.prod(terms.shape[:2]), -1, terms.shape[-1]).sum(axis=1)
    return np.pad(terms.cumsum(axis=1), ((0, 0), (1, 0)))


def _by_draw(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values), -1).sum(axis=1)


def sampled_loglik(problem: Problem, steps: int) -> np.ndarray:
    """What the sampler sees: with a family, the Laplace approximation."""
    known = problem.steps(0, steps)
    return _by_draw(run_filter(known).terms if known.family is None else approximate(known).loglik)


def true_loglik(
    problem: Problem, steps: int, rng: np.random.Generator, particles: int | None = None
) -> np.ndarray:
    """With a family, the logarithm of an unbiased estimate."""
    if problem.family is None:
        return sampled_loglik(problem, steps)
    return _by_draw(exact_loglik(approximate(problem.steps(0, steps)), rng, particles))


def log_ratios(
    fitted: Fitted,
    seen: int,
    known: int,
    rng: np.random.Generator,
    particles: int | None = None,
    progressbar: bool = False,
) -> np.ndarray:
    """From a fit to the first `seen` steps, to the exact posterior given the first `known`."""

    def task(system: System, problem: Problem, rng: np.random.Generator) -> Arrays:
        return {
            "ratio": true_loglik(problem, known, rng, particles) - sampled_loglik(problem, seen)
        }

    return over_draws(fitted, task, 1, "Weighing draws", rng, progressbar)["ratio"].ravel()


def with_families(model: Any) -> list[str]:
    """The names of the observed variables whose likelihood is approximate."""
    found = (rv for rv in dict.fromkeys(model.observed_RVs) if is_state_space(rv))
    return [rv.name for rv in found if definition_of(rv).blueprint.layout.family]
