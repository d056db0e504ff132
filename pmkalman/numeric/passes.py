"""The kernels' passes over a `Problem`, with arrays in and out."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pmkalman._support.machine import require_memory
from pmkalman._support.notes import note
from pmkalman.kernels.moments.deletion import leave_one_out
from pmkalman.kernels.moments.filtered import filter_steps, smooth_lagged
from pmkalman.kernels.moments.smoothed import smooth
from pmkalman.kernels.tolerances import MOST_FILTER_LOSS, MOST_SMOOTHER_LOSS
from pmkalman.numeric.problem import Problem, as_rows
from pmkalman.numeric.threads import run

# How much is wanted of some moments. Each level includes those before it.
NONE, MEAN, VAR, COV = range(4)
_EMPTY = np.empty((1, 0))


class ImpossibleData(ValueError):
    """The likelihood is zero, or not a number."""


class Moments(NamedTuple):
    """Shaped (batch..., steps, size) and (batch..., steps, size, size); None if not wanted."""

    mean: Any = None
    var: Any = None
    cov: Any = None


@dataclass
class _Outputs:
    batch: tuple[int, ...]
    steps: int
    paired: bool  # the last batch axis shares its covariances, and they come without it
    numbers: int = 0  # handed out so far; untouched memory still counts as free

    def moments(self, level: int, size: int) -> Moments:
        shared = self.batch[:-1] if self.paired else self.batch
        shapes = [
            (*self.batch, self.steps, size),
            (*shared, self.steps, size),
            (*shared, self.steps, size, size),
        ]
        self.numbers += sum(map(math.prod, shapes[:level]))
        require_memory(
            self.numbers,
            f"The moments of {self.steps:,} steps",
            "Pass covariances=False to keep only variances, or take fewer series at a time.",
        )
        return Moments(*map(np.empty, shapes[:level]))

    def request(self, moments: Moments, design: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        rows = [
            _EMPTY if a is None or not a.size else a.reshape(-1, math.prod(a.shape[-core:]))
            for a, core in zip(moments, (2, 2, 3))
        ]
        return (
            _EMPTY if design is None or not rows[0].size else as_rows(design, self.batch),
            *rows,
        )


def _flat(array: np.ndarray | None, series: int) -> np.ndarray:
    return _EMPTY if array is None else array.reshape(series, -1)


def _loglik(outcome: np.ndarray, bearable: float) -> np.ndarray:
    """A kernel gives each series' log-likelihood, and the factor by which it lost accuracy."""
    if (outcome[:, 1] > bearable).any():
        note(
            f"Some results have lost their digits: a variance falls by more than {bearable:.0e} in "
            "a few steps, as it does after a long gap under an explosive transition, or the gap is "
            "too long to be redone in more digits. Split the series at the gap."
        )
    return outcome[:, 0]


class Filtered(NamedTuple):
    predicted: Moments
    expected: Moments  # of Z x, before the step's data
    filtered: Moments
    fitted: Moments  # of Z x, after them
    gain: Any
    terms: np.ndarray


def run_filter(
    problem: Problem,
    predicted: int = NONE,
    expected: int = NONE,
    filtered: int = NONE,
    fitted: int = NONE,
    *,
    gain: bool = False,
    information: bool = False,
    paired: bool = False,
    design: np.ndarray | None = None,
    strict: bool = True,
) -> Filtered:
    """`design` replaces Z in the moments that are reported."""
    (n, m, p), batch = problem.sizes, problem.batch
    series, out = math.prod(batch), _Outputs(batch, n, paired)
    Z = problem.Z if design is None else design
    moments = [
        out.moments(*pair) for pair in zip((predicted, expected, filtered, fitted), (m, p, m, p))
    ]
    requests = tuple(map(out.request, moments, (None, Z, None, Z)))
    gains, terms = np.empty((*batch, n, m, p)) if gain else None, np.empty((*batch, n))
    outcome = np.empty((series, 2))
    after = (outcome, _flat(terms, series), requests, _flat(gains, series), information)
    run(filter_steps, problem.head(), after, problem.is_brief)
    loglik = _loglik(outcome, MOST_FILTER_LOSS)
    if strict and not np.isfinite(loglik).all():
        raise _explain(terms)
    return Filtered._make([*moments, gains, terms])


def _explain(terms: np.ndarray) -> ImpossibleData:
    if np.isfinite(terms).all():
        return ImpossibleData(
            "The system is impossible at these parameters: check that state_cov, obs_cov and the "
            "initial cov are finite and positive semidefinite."
        )
    *series, step = np.argwhere(~np.isfinite(terms))[0].tolist()
    return ImpossibleData(
        f"The filter fails at step {step}{f' of series {series}' if series else ''}. Either the "
        "system allows no variance there and the data miss its prediction (add pk.Noise, or a "
        "positive obs_cov or state_cov), or an explosive transition has overflowed."
    )


def _require_finite(problem: Problem, loglik: np.ndarray) -> None:
    if not np.isfinite(loglik).all():
        raise _explain(run_filter(problem, strict=False).terms)


class Smoothed(NamedTuple):
    states: Moments
    signal: Moments  # of Z x
    shocks: Moments  # the variance is the part that the data explain
    scores: Moments  # u and D
    loglik: np.ndarray


def run_smoother(
    problem: Problem,
    states: int = NONE,
    signal: int = NONE,
    *,
    loadings: tuple[np.ndarray, np.ndarray] | None = None,
    scores: bool = False,
    first: int = 0,
    mark: bool = True,
    lag: int | None = None,
    paired: bool = False,
    design: np.ndarray | None = None,
    strict: bool = True,
) -> Smoothed:
    """`loadings` asks for the disturbances: it is Q Rᵀ, and the same for the first step.

    The scores come with those, or with `scores`.
    """
    (n, m, p), batch = problem.sizes, problem.batch
    series, out = math.prod(batch), _Outputs(batch, n - first, paired)
    design = problem.Z if design is None else design
    of_states, of_signal = out.moments(states, m), out.moments(signal, design.shape[-2])
    shocks = out.moments(NONE, 0) if loadings is None else out.moments(VAR, loadings[0].shape[-2])
    of_scores = out.moments(VAR if scores or loadings is not None else NONE, p)
    general, opening = loadings or (None, None)
    requests = (
        out.request(of_states),
        out.request(of_signal, design),
        out.request(shocks, general),
        out.request(shocks, opening)[0],
        _flat(of_scores.mean, series),
        _flat(of_scores.var, math.prod(batch[: len(batch) - paired])),
    )
    outcome = np.empty((series, 2))
    if lag is None or lag >= n - 1:
        head = problem.head(framed=max(states, signal) < COV or first == n - 1)
        run(smooth, head, (outcome, requests, first, mark), problem.is_brief)
    else:
        tape = n * (3 * m + p) * (m + len(problem.diffuse) + 8)
        require_memory(tape, "The fixed-lag smoother", "Smooth without a lag, or a shorter series.")
        run(smooth_lagged, problem.head(), (outcome, requests, lag))
    loglik = _loglik(outcome, MOST_SMOOTHER_LOSS)
    if strict:
        _require_finite(problem, loglik)
    return Smoothed(of_states, of_signal, shocks, of_scores, loglik.reshape(batch))


def run_deletion(problem: Problem) -> np.ndarray:
    """Each step's log-density given all others, shaped (batch..., n)."""
    series, terms = math.prod(problem.batch), np.zeros((*problem.batch, problem.sizes[0]))
    outcome = np.empty((series, 2))
    run(leave_one_out, problem.head(), (outcome, _flat(terms, series)))
    _require_finite(problem, _loglik(outcome, MOST_FILTER_LOSS))
    return terms


def whitened(problem: Problem, H: np.ndarray) -> tuple[Problem, np.ndarray]:
    """A problem without observation noise, given the noise H, as one with unit noise.

    Also returns the matrices that whiten each step's observed outputs.
    """
    missing = np.isnan(problem.y)
    ignored = missing | missing.swapaxes(-1, -2)
    whiten = np.linalg.inv(np.linalg.cholesky(np.where(ignored, np.eye(H.shape[-1]), H)))
    y = np.where(missing, np.nan, whiten @ np.where(missing, 0.0, problem.y - problem.d))
    Z, ones = whiten @ np.where(missing, 0.0, problem.Z), np.ones((1, H.shape[-1], 1))
    return replace(problem, y=y, Z=Z, h=ones, d=0 * ones), whiten
