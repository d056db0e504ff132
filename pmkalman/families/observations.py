"""The families of a `Problem`, applied output by output."""

from collections.abc import Callable

import numpy as np

from pmkalman.families.base import Family, classes_of
from pmkalman.numeric.problem import Problem


def each_output(
    problem: Problem, function: Callable[..., np.ndarray], *arrays: np.ndarray
) -> np.ndarray:
    """``function(family, *columns)``, for arrays that broadcast to (..., batch..., n, p)."""
    results = []
    with np.errstate(all="ignore"):
        for i, kind in enumerate(classes_of(problem.family)):
            family = kind.holding(problem.exposure[..., i, 0], problem.alpha[..., i, :])
            results.append(function(family, *(array[..., i] for array in arrays)))
    return np.stack(np.broadcast_arrays(*results), axis=-1)


def draw_observations(problem: Problem, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return each_output(problem, lambda own, values: own.draw(values, rng), theta)


def randomised(
    cdf: Callable[[np.ndarray], np.ndarray], own: Family, y: np.ndarray, share: np.ndarray
) -> np.ndarray:
    """A count takes the given share of its own probability, which makes the result uniform."""
    return cdf(y) if (below := own.below(y)) is None else share * cdf(y) + (1 - share) * cdf(below)
