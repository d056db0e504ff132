"""Latent scales at the steps of values that the fit has not seen.

They come from their prior, which would take an outlier at face value. So Metropolis steps move them
to their distribution given those values, for each draw of everything else.
"""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from pmkalman.core.field import Field
from pmkalman.families.laplace import approximate
from pmkalman.latent_scales.scaling import Scaling, scaled, scalings_of
from pmkalman.numeric.passes import COV, run_filter
from pmkalman.numeric.problem import Problem
from pmkalman.system import System, parts_of, system_of

_SWEEPS = 30
# The first sweeps only try to raise a scale, so that even that of a gross outlier gets there.
_RAISES = (6.0, 3.0, 1.5, 1.0)
_MOST_EARLIER = 12  # steps within the data, such as those of revised values


def _rescaled(system: System, scalings: list[Scaling], logs: list[np.ndarray]) -> System:
    """With each scale times the exponential of its entry of `logs`."""
    changes = [
        replace(own, multipliers=own.multipliers.holding(np.exp(x)))
        for own, x in zip(scalings, logs)
    ]
    return scaled(system, changes)


def _after_zeros(logs: np.ndarray, steps: int) -> np.ndarray:
    return np.pad(logs, [*[(0, 0)] * (logs.ndim - 3), (steps, 0), (0, 0), (0, 0)])


def _window(problem: Problem, first: int) -> tuple[int, dict[str, Any]]:
    """A step before `first`, and the start that stands for all the data before that."""
    if first < 2 or problem.family:
        return 0, {}
    moments = run_filter(problem.steps(0, first), predicted=COV).predicted
    mean, cov = moments.mean[..., -1:, :, None], moments.cov[..., -1:, :, :]
    if np.isnan(mean).any():
        return 0, {}
    return first - 1, {"a1": mean, "P1": cov, "diffuse": (), "stationary": ()}


def with_scales_given(
    system: System, problem: Problem, sizes: np.ndarray, keep: int, rng: np.random.Generator
) -> Problem:
    """`sizes` is shaped like the data, and is positive at each new value: more so if it may matter.

    The posterior has the scales of the first `keep` steps.
    """
    by_step = sizes.reshape(-1, *sizes.shape[-2:]).max(axis=(0, 2)) * 1.0
    if not (scalings := scalings_of(system)) or not by_step.any():
        return problem
    largest = np.argsort(-by_step[:keep], kind="stable")[:_MOST_EARLIER]
    steps = [*largest[by_step[largest] > 0], *range(keep, np.flatnonzero(by_step)[-1] + 1)]
    begin, start = _window(problem, min(steps))
    y, (n, _, _) = problem.y[..., 0], problem.sizes

    def cut(_: str, field: Field) -> Field:
        return field.holding(field.value[..., begin:, :, :]) if field.varying else field

    late = system_of(*(part.map(cut) for part in parts_of(system)))
    values = [{name: x.value for name, x in own.parameters.items()} for own in scalings]
    drawn = [np.log(own.multipliers.value[..., max(begin - 1, 0) :, :, :]) for own in scalings]

    def log_density(logs: list[np.ndarray]) -> np.ndarray:
        own = replace(
            Problem.of_transformed(_rescaled(late, scalings, logs), y[..., begin:, :]), **start
        )
        if own.family:
            total = approximate(own, strict=False).loglik
        else:
            total = run_filter(own, strict=False).terms.sum(-1)
        for scaling, given, base, change in zip(scalings, values, drawn, logs):
            path = base + _after_zeros(change, min(begin, 1))
            total = total + scaling.scale.log_prior(given, path).sum((-1, -2, -3))
        return total

    logs = [np.zeros((*problem.batch, n - begin, own.paths, 1)) for own in scalings]
    current = log_density(logs)
    moves = [
        (at, t, path) for at, own in enumerate(scalings) for t in steps for path in range(own.paths)
    ]
    for raised, (at, step, path) in itertools.product((*_RAISES, *[0.0] * _SWEEPS), moves):
        lags = (np.arange(begin, n) - step)[:, None, None]
        shape = scalings[at].scale.response(values[at], lags) if step >= keep else lags == 0
        size = rng.standard_normal(problem.batch) * np.exp(rng.uniform(-2.5, 1.5, problem.batch))
        change = (
            (raised or size[..., None, None, None]) * shape * np.eye(scalings[at].paths)[:, [path]]
        )
        proposed = [x + change if i == at else x for i, x in enumerate(logs)]
        with np.errstate(all="ignore"):
            found = log_density(proposed)
            is_taken = found - current > np.log(rng.random(problem.batch))
        logs[at] = np.where(is_taken[..., None, None, None], proposed[at], logs[at])
        current = np.where(is_taken, found, current)
    whole = [_after_zeros(x, begin) for x in logs]
    return Problem.of_transformed(_rescaled(system, scalings, whole), y)
