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
_BLOCK = 16  # of particles, which fills the SIMD loops
_MOST_HISTORY_WORDS = 1 << 25
# How many paths stand for the distribution of the states: at a posterior draw, and for a `System`.
PATHS_OF_A_DRAW, PATHS_OF_A_SYSTEM = 8, 1000


def enough_particles(found: Approximation, jointly: int) -> np.ndarray:
    """In proportion to the variance of the log-weights, which comes from the sites' skewness.

    The last `jointly` batch axes are series whose estimates multiply, so their variances add.
    """
    curvature = 1 / np.where(found.pseudo_var > 0, found.pseudo_var, np.inf)
    rate = found.steepness
    variance = (
        5 / 12 * ((curvature / rate**2) ** 2 * np.minimum(found.variance * rate**2, 1e3) ** 3)
    )
    total = variance.sum(axis=tuple(range(-2 - jointly, 0)), keepdims=True)[..., 0, 0]
    counts = np.clip(_PER_UNIT_OF_VARIANCE * total, _FEWEST, _MOST) // _BLOCK * _BLOCK
    return np.broadcast_to(counts, found.problem.batch)


def _run(
    found: Approximation, counts: np.ndarray, paths: int, rng: np.random.Generator, first: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    problem = found.problem
    (n, m, p), series = problem.sizes, math.prod(problem.batch)
    a_particle = (m + p + 1) * (n if paths else 1) + 5 * m + 2
    words = a_particle * int(counts.max()) + (m + p) * paths * (n + series * (n - first))
    require_memory(words, "The particles", "Ask for fewer particles or paths.")
    estimates, deviations = np.empty((series, 1)), np.empty((series, paths * (n - first) * (m + p)))
    head, family = kernel_arguments(problem)
    rows = np.ascontiguousarray(counts.reshape(-1, 1), np.int64)
    run(run_particles, head, (family, found.searches, rows, estimates, first, deviations, rng))
    shape = (*problem.batch, paths, n - first, m + p)
    return estimates.reshape(problem.batch), deviations.reshape(shape)


def exact_loglik(
    found: Approximation, rng: np.random.Generator, particles: int | None = None
) -> np.ndarray:
    """The logarithm of an unbiased estimate, for each series. The first batch axis counts draws."""
    batch = found.problem.batch
    counts = np.full(batch, particles) if particles else enough_particles(found, len(batch[1:]))
    return found.loglik - found.taken_back + _run(found, counts, 0, rng)[0]


class Paths(NamedTuple):
    """Given the data. Each array is shaped (paths, batch..., n, size)."""

    problem: Problem
    states: np.ndarray  # NaN where the data leave them free
    signal: np.ndarray
    theta: np.ndarray  # the signal with the system's own noise
    anchored: np.ndarray  # the states, with what is free put at zero

    def fitted(self, count: int | None = None) -> np.ndarray:
        """For the first `count` paths."""
        signal = self.signal[:count]
        return each_output(self.problem, lambda own, values: own.fitted(values), signal)

    def observed(self, rng: np.random.Generator, count: int | None = None) -> np.ndarray:
        """The data, with their gaps filled in by the first `count` paths."""
        y = self.problem.y[..., 0]
        return np.where(np.isnan(y), draw_observations(self.problem, self.theta[:count], rng), y)

    def observed_moments(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Their mean and sd, without an axis of paths."""
        y = self.problem.y[..., 0]
        in_gaps = np.where(np.isnan(y), self.theta, np.nan)
        means, within = each_output(
            self.problem, lambda own, theta: np.stack(own.moments(theta, rng)), in_gaps
        )
        with np.errstate(all="ignore"):
            sd = np.sqrt(means.var(axis=0) + within.mean(axis=0))
        return np.where(np.isnan(y), means.mean(axis=0), y), np.where(np.isnan(y), sd, 0.0)


def mean_and_sd(paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As the smoother has it, what is free has a mean of NaN and an infinite sd."""
    mean = paths.mean(axis=0)
    return mean, np.where(np.isnan(mean), np.inf, paths.std(axis=0))


def exact_paths(problem: Problem, rng: np.random.Generator, count: int, first: int = 0) -> Paths:
    """Over the steps from `first` on."""
    found, (n, m, p) = approximate(problem), problem.sizes
    most = max(_MOST_HISTORY_WORDS // (n * (m + p + 1)), _FEWEST)
    counts = np.minimum(np.maximum(enough_particles(found, 0), 4 * count), most)
    drawn, series = _run(found, counts, count, rng, first)[1], math.prod(problem.batch)
    order = rng.random((count, series)).argsort(axis=0)
    deviations = drawn.reshape(series, count, -1)[np.arange(series), order]
    deviations = deviations.reshape(count, *problem.batch, n - first, m + p)
    moves, later = deviations[..., :m], problem.steps(first, n)
    centre = run_smoother(found.gaussian, MEAN, first=first).states.mean
    states = anchored = centre + moves
    signal_at_mode = np.einsum("...pm,...m->...p", later.Z, centre)
    if np.isnan(centre).any():  # the data may yet identify a sum of free states
        anchored = run_smoother(found.gaussian, MEAN, first=first, mark=False).states.mean + moves
        signal_at_mode = run_smoother(found.gaussian, signal=MEAN, first=first).signal.mean
    signal = signal_at_mode + later.d[..., 0] + np.einsum("...pm,...m->...p", later.Z, moves)
    theta, is_site = signal, found.pseudo_var[..., first:, :] > 0
    if later.h.any():
        theta = signal + normal_columns(later.h, (count, *problem.batch), n - first, rng)[..., 0]
    theta = np.where(is_site, found.theta[..., first:, :] + deviations[..., m:], theta)
    return Paths(later, states, signal, theta, anchored)
