"""The log-likelihood of the first steps at each draw, summed over the series."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pymc import Model

from pmkalman.distribution.variable import definition_of, is_state_space
from pmkalman.families.laplace import approximate
from pmkalman.families.particles import exact_loglik
from pmkalman.numeric.passes import run_filter
from pmkalman.numeric.problem import Problem, log_jacobian
from pmkalman.posterior.draws import Results, over_draws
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


def _sampled_loglik(system: System, problem: Problem, steps: int) -> np.ndarray:
    """What the sampler sees: with a family, the Laplace approximation."""
    known = problem.steps(0, steps)
    loglik = _by_draw(approximate(known).loglik if known.family else run_filter(known).terms)
    return loglik + _by_draw(log_jacobian(system, known))


def sampled_and_exact(
    system: System,
    problem: Problem,
    steps: int,
    rng: np.random.Generator,
    particles: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """With a family, the exact one is the logarithm of an unbiased estimate."""
    if not problem.family:
        return (loglik := _sampled_loglik(system, problem, steps)), loglik
    found = approximate(problem.steps(0, steps))
    jacobian = _by_draw(log_jacobian(system, found.problem))
    exact = exact_loglik(found, rng, particles)
    return _by_draw(found.loglik) + jacobian, _by_draw(exact) + jacobian


@dataclass(eq=False)
class Reweighting:
    """From a fit to the first `seen` steps, to the exact posterior given some first steps.

    The particles get the same random numbers each time. So if they are also as many, the errors of
    two estimates mostly cancel in their ratio.
    """

    fitted: Fitted
    seen: int
    rng: np.random.Generator
    particles: int | None = None
    progressbar: bool = False

    def __post_init__(self) -> None:
        self._ratios: dict[int, np.ndarray] = {}
        self._seed = int(self.rng.integers(2**63))

    @cached_property
    def _sampled(self) -> np.ndarray:
        def task(system: System, problem: Problem, rng: np.random.Generator) -> Results:
            return {"sampled": _sampled_loglik(system, problem, self.seen)}

        return over_draws(self.fitted, task, 1, "", progressbar=False)["sampled"]

    def log_ratios(self, known: int) -> np.ndarray:
        def task(system: System, problem: Problem, rng: np.random.Generator) -> Results:
            return dict(
                zip(
                    ("sampled", "exact"),
                    sampled_and_exact(system, problem, known, rng, self.particles),
                )
            )

        if known not in self._ratios:
            found = over_draws(self.fitted, task, 2, "Weighing draws", self._seed, self.progressbar)
            sampled = found["sampled"] if known == self.seen else self._sampled
            self._ratios[known] = (found["exact"] - sampled).ravel()
        return self._ratios[known]


def correction(
    fitted: Fitted,
    rng: np.random.Generator,
    particles: int | None = None,
    progressbar: bool = False,
) -> np.ndarray:
    """The log-ratio of the exact likelihood to the sampled one, for each draw."""
    steps = fitted.data.steps
    return Reweighting(fitted, steps, rng, particles, progressbar).log_ratios(steps)


def with_families(model: Model) -> list[str]:
    """The names of the observed variables whose likelihood is approximate."""
    found = (rv for rv in dict.fromkeys(model.observed_RVs) if is_state_space(rv))
    return [rv.name for rv in found if definition_of(rv).blueprint.layout.family]
