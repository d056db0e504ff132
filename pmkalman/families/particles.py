"""The exact likelihood of a problem with a family, and exact paths, by particles."""

import math
from typing import NamedTuple

import numpy as np

from pmkalman._support.machine import require_memory
from pmkalman.families.laplace import Approximation, approximate, kernel_arguments
from pmkalman.families.observations import draw_observations, each_output
from pmkalman.kernels.families.particles import run_particles
from pmkalman.numeric.passes import MEAN, run_smoother
from pmkalman.numeric.problem import Problem
from pmkalman.numeric.simulation import normal_columns
from pmkalman.numeric.threads import run

_FEWEST, _MOST, _PER_UNIT_OF_VARIANCE = 48, 2000, 12
_MOST_HISTORY_WORDS = 1 << 25
# How many paths stand for the distribution of the states: at a posterior draw, and for a `System`.
PATHS_OF_A_DRAW, PATHS_OF_A_SYSTEM = 8, 1000


def _enough_particles(found: Approximation, jointly: int) -> np.ndarray:
    """In proportion to the variance of the log-weights, which comes from the sites' skewness.

    The last `jointly` batch axes are series whose estimates multiply, so their variances add.
    """
    curvature = 1 / np.where(found.pseudo_var > 0, found.pseudo_var, np.inf)
    variance = 5 / 12 * (curvature**2 * np.minimum(found.variance, 1e3) ** 3)
    total = variance.sum(axis=tuple(range(-2 - jointly, 0)), keepdims=True)[..., 0, 0]
    counts = np.clip(_PER_UNIT_OF_VARIANCE * total, _FEWEST, _MOST)
    return np.broadcast_to(counts, found.problem.batch)


def _run(
    found: Approximation, counts: np.ndarray, paths: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    problem = found.problem
    (n, m, p), series = problem.sizes, math.prod(problem.batch)
    a_particle = (m + p + 1) * (n if paths else 1) + 5 * m + 2
    words = a_particle * int(counts.max()) + (m + p) * series * paths * n
    require_memory(words, "The particles", "Ask for fewer particles or paths.")
    estimates, deviations = np.empty((series, 1)), np.empty((series, paths * n * (m + p)))
    head, family = kernel_arguments(problem)
    rows = np.ascontiguousarray(counts.reshape(-1, 1), np.int64)
    run(run_particles, head, (family, found.searches, rows, estimates, deviations, rng))
    return estimates.reshape(problem.batch), deviations.reshape(*problem.batch, paths, n, m + p)


def exact_loglik(
    found: Approximation, rng: np.random.Generator, particles: int | None = None
) -> np.ndarray:
    """The logarithm of an unbiased estimate, for each series. The first batch axis counts draws."""
    batch = found.problem.batch
    counts = np.full(batch, particles) if particles else _enough_particles(found, len(batch[1:]))
    return found.loglik + _run(found, counts, 0, rng)[0]


class Paths(NamedTuple):
    """Given the data. Each array is shaped (paths, batch..., n, size)."""

    problem: Problem
    states: np.ndarray  # NaN where the data leave them free
    signal: np.ndarray
    theta: np.ndarray  # the signal with the system's own noise
    anchored: np.ndarray  # the states, with what is free put at zero

    def fitted(self) -> np.ndarray:
        return each_output(self.problem, lambda own, signal: own.fitted(signal), self.signal)

    def observed(self, rng: np.random.Generator) -> np.ndarray:
        """The data, with their gaps filled in."""
        y = self.problem.y[..., 0]
        return np.where(np.isnan(y), draw_observations(self.problem, self.theta, rng), y)

    def observed_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Their mean and sd, without an axis of paths."""
        means = each_output(self.problem, lambda own, theta: own.mean(theta), self.theta)
        within = each_output(self.problem, lambda own, theta: own.variance(theta), self.theta)
        y = self.problem.y[..., 0]
        with np.errstate(all="ignore"):
            sd = np.sqrt(means.var(axis=0) + within.mean(axis=0))
        return np.where(np.isnan(y), means.mean(axis=0), y), np.where(np.isnan(y), sd, 0.0)

    def from_step(self, first: int) -> "Paths":
        later = self.problem.steps(first, self.problem.sizes[0])
        return Paths(later, *(array[..., first:, :] for array in self[1:]))


def mean_and_sd(paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As the smoother has it, what is free has a mean of NaN and an infinite sd."""
    mean = paths.mean(axis=0)
    return mean, np.where(np.isnan(mean), np.inf, paths.std(axis=0))


def exact_paths(problem: Problem, rng: np.random.Generator, count: int) -> Paths:
    found, (n, m, p) = approximate(problem), problem.sizes
    most = max(_MOST_HISTORY_WORDS // (n * (m + p + 1)), _FEWEST)
    counts = np.minimum(np.maximum(_enough_particles(found, 0), 4 * count), most)
    order = rng.random((*problem.batch, count, 1, 1)).argsort(axis=-3)
    deviations = np.moveaxis(
        np.take_along_axis(_run(found, counts, count, rng)[1], order, -3), -3, 0
    )
    centre = run_smoother(found.gaussian, MEAN, MEAN)
    states = anchored = centre.states.mean + deviations[..., :m]
    if np.isnan(centre.states.mean).any():
        anchored = run_smoother(found.gaussian, MEAN, mark=False).states.mean + deviations[..., :m]
    moved = (problem.Z @ deviations[..., :m, None])[..., 0]
    signal = centre.signal.mean + problem.d[..., 0] + moved
    noise = normal_columns(problem.h, (count, *problem.batch), n, rng)[..., 0]
    theta = np.where(found.pseudo_var > 0, found.theta + deviations[..., m:], signal + noise)
    return Paths(problem, states, signal, theta, anchored)
