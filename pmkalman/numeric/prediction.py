"""The moments of the outputs, given the data some steps before them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmkalman.numeric.passes import VAR, Moments, run_filter
from pmkalman.numeric.problem import Problem


class Predictions(NamedTuple):
    mean: np.ndarray  # (batch..., n, p)
    sd: np.ndarray
    terms: np.ndarray  # (batch..., n) of the log-likelihood


def output_moments(problem: Problem, signal: Moments) -> Moments:
    """The mean and variance of the outputs, from those of Z x over the same steps."""
    return Moments(signal.mean + problem.d[..., 0], signal.var + problem.h[..., 0])


def _later(array: np.ndarray, lead: int) -> np.ndarray:
    """At step t, the array of step t + lead. Beyond the end the last one serves."""
    steps = array.shape[-3]
    return array[..., np.minimum(np.arange(steps) + lead, steps - 1), :, :]


def _seen_from(problem: Problem, lead: int) -> Problem:
    """Z, d and h that give the outputs at t + lead in terms of the state at t."""
    Z, d, h = (_later(array, lead) for array in (problem.Z, problem.d, problem.h))
    for step in range(lead, 0, -1):
        T, c, Q = (_later(array, step) for array in (problem.T, problem.c, problem.Q))
        d = d + Z @ c
        h = h + ((Z @ Q) * Z).sum(axis=-1, keepdims=True)
        Z = Z @ T
    return replace(problem, Z=Z, d=d, h=h)


def predictions(problem: Problem, steps: int = 1) -> Predictions:
    """Row t is for the outputs at ``t + steps - 1``, given the data before t. It takes one pass."""
    target = _seen_from(problem, steps - 1)
    filtered = run_filter(problem, expected=VAR, design=target.Z)
    outputs = output_moments(target, filtered.expected)
    return Predictions(outputs.mean, np.sqrt(outputs.var), filtered.terms)
