"""The Gaussian approximation of a problem with a family, at the mode of its linear predictor θ."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pmkalman._support.machine import require_memory
from pmkalman.families.custom.checks import require_suitable_at
from pmkalman.graph.layout import family_codes, load_families
from pmkalman.kernels.families import mode, search
from pmkalman.kernels.families.laplace import find_modes
from pmkalman.kernels.families.sites import FAMILY_ARRAYS
from pmkalman.numeric.passes import ImpossibleData, run_filter
from pmkalman.numeric.problem import Problem, as_rows
from pmkalman.numeric.threads import run


@dataclass(frozen=True, eq=False)
class Approximation:
    """Arrays are shaped (batch..., n, p). `kernels.families.mode` explains the method."""

    problem: Problem
    searches: np.ndarray  # the kernel's `Search` for each series
    outcome: np.ndarray  # (batch...,)
    loglik: np.ndarray  # (batch...,)

    def _array(self, name: str) -> np.ndarray:
        (n, _, p), at = self.problem.sizes, search.Search._fields.index(name)
        return self.searches[:, at * n * p : (at + 1) * n * p].reshape(*self.problem.batch, n, p)

    @property
    def theta(self) -> np.ndarray:
        return self._array("theta")

    @property
    def variance(self) -> np.ndarray:
        """Of θ."""
        return np.maximum(self._array("variance"), 0.0)

    @property
    def pseudo_y(self) -> np.ndarray:
        return self._array("pseudo_y")

    @property
    def pseudo_var(self) -> np.ndarray:
        """The variance of a pseudo-observation. It is 0 for a gap and for a Gaussian output."""
        return self._array("pseudo_var")

    @property
    def unit(self) -> np.ndarray:
        return self._array("unit")

    @property
    def steepness(self) -> np.ndarray:
        return self._array("steepness")

    @property
    def taken_back(self) -> np.ndarray:
        """The part of `loglik` that is not that of the pseudo-observations' model."""
        at = search.TAKEN_BACK - search.SEARCH_SCALARS
        return self.searches[:, at].reshape(self.problem.batch)

    @cached_property
    def gaussian(self) -> Problem:
        """A series without a mode keeps no data."""
        is_found = (self.outcome == mode.FOUND)[..., None, None]
        values = np.where(is_found, self.pseudo_y, np.nan)
        variances = np.where(is_found, self.pseudo_var, 0.0)
        return with_pseudo_observations(self.problem, values, variances)


def with_pseudo_observations(
    problem: Problem, values: np.ndarray, pseudo_var: np.ndarray
) -> Problem:
    return replace(problem, y=values[..., None], h=problem.h + pseudo_var[..., None], family=())


def loaded_codes(problem: Problem) -> np.ndarray:
    """Those of its families, with their kernels ready."""
    load_families(problem.family)
    return np.array(family_codes(problem.family), np.int64)


def kernel_arguments(problem: Problem) -> tuple[tuple[object, ...], tuple[np.ndarray, ...]]:
    """Those of the system, and those of the family."""
    own = (as_rows(getattr(problem, name), problem.batch) for name in FAMILY_ARRAYS)
    return problem.head(with_family=True, framed=True), (loaded_codes(problem)[None], *own)


def explain(found: Approximation, labels: Sequence[Any] = ()) -> ImpossibleData:
    """`labels` has those of the series, for each batch axis."""
    where = tuple(np.argwhere(found.outcome != mode.FOUND)[0].tolist())
    named = ", ".join(repr(str(index[at])) for index, at in zip(labels, where))
    series = f" for series {named or list(where)}" if where else ""
    if found.outcome[where] == mode.IMPOSSIBLE_DATA:
        return ImpossibleData(
            f"The data are impossible under the family{series}. Check that counts are whole and "
            "within their trials, and that its parameters and exposures are in their range."
        )
    if found.outcome[where] == mode.IMPOSSIBLE_SYSTEM:
        problem = found.problem
        run_filter(
            with_pseudo_observations(problem, 0 * problem.y[..., 0], np.ones((1, problem.sizes[2])))
        )
        return ImpossibleData(f"The system is impossible at these parameters{series}.")
    return ImpossibleData(
        f"The states have no mode{series}: the data push a diffuse state towards infinity. That "
        "happens when a level, a season or a dummy sees only zeros, successes or censored values. "
        "Give those states a proper start, as with initial=pk.Initial.known(0, 10), or leave them "
        "out."
    )


def approximate(problem: Problem, strict: bool = True) -> Approximation:
    """Unless `strict`, a series without a mode only has that outcome, and a `loglik` of -inf."""
    (n, _, p), series = problem.sizes, math.prod(problem.batch)
    words = search.SEARCH_ARRAYS * n * p + search.SEARCH_SCALARS
    require_memory(series * words, "The search for the mode", "Take fewer series at a time.")
    outcomes, searches = np.empty((series, 2)), np.zeros((series, words))
    head, family = kernel_arguments(problem)
    if strict:
        require_suitable_at(problem)
    run(find_modes, head, (family, outcomes, searches), problem.is_brief)
    outcome, loglik = (column.reshape(problem.batch) for column in outcomes.T)
    found = Approximation(problem, searches, outcome, loglik)
    if strict and (outcome != mode.FOUND).any():
        raise explain(found)
    return found


def as_gaussian(problem: Problem, strict: bool = True) -> Problem:
    """The problem itself, or with a family its approximation."""
    return approximate(problem, strict).gaussian if problem.family else problem
