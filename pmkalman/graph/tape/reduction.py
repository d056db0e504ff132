"""A system with one output and constant matrices, as a differenced ARMA series.

Let δ(B) be the characteristic polynomial of T among the diffuse states, and φ(B) that among the
stationary ones. Then ``φ(B) δ(B) y`` is a moving average of the shocks. This finds those
polynomials from the entries of the matrices, and from them the start of Schur's recursion.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pmkalman._support.internals import jax_kept_unloaded
from pmkalman.core.field import Field
from pmkalman.core.initial import DIFFUSE, STATIONARY
from pmkalman.core.part import Part
from pmkalman.graph.assembly import states_where
from pmkalman.graph.tape import expressions as ex

Polynomial = np.ndarray  # its coefficients from lag 0 on, as floats or expressions
Trace = Callable[[Field], np.ndarray]  # to the matrix of a field's entries

# Larger coefficients of δ belong to clustered roots, such as the low harmonics of a long period.
_LARGEST_COEFFICIENT = 100.0
# An AR filter that raises a variance by more than this is left to the Kalman filter.
_LARGEST_GAIN = 1e8
_ONE = ex.entries([1.0])


class Unsuited(Exception):
    """The system has no such form."""


class Reduction(NamedTuple):
    A: Polynomial
    B: Polynomial
    ar: Polynomial
    mean: Any
    differencing: np.ndarray
    log_volume: float
    regressions: list[Part]


def _as_numbers(values: np.ndarray) -> np.ndarray:
    if ex.expressions_in(values.flat):
        raise Unsuited
    return values.astype(float)


def _multiply(a: Polynomial, b: Polynomial) -> Polynomial:
    if not ex.expressions_in([*a, *b]):
        return ex.entries(np.convolve(a.astype(float), b.astype(float)))
    product = ex.entries(np.zeros(len(a) + len(b) - 1))
    lags = np.flatnonzero(b.astype(bool))
    for lag in np.flatnonzero(a.astype(bool)):
        product[lag + lags] += a[lag : lag + 1] * b[lags]
    return product


def _add(*terms: Polynomial) -> Polynomial:
    total = ex.entries(np.zeros(max(map(len, terms), default=1)))
    for term in terms:
        total[: len(term)] += term
    return total[: 1 + np.flatnonzero(total.astype(bool)).max(initial=0)]


def _scaled(polynomial: Polynomial, factor: Any) -> Polynomial:
    return polynomial * np.array([factor], object)


def _autocovariances(ma: Polynomial) -> Polynomial:
    return _multiply(ma, ma[::-1])[len(ma) - 1 :]


def _times_square(autocovariances: Polynomial, factor: Polynomial) -> Polynomial:
    """Those of the series after the filter `factor`."""
    own, other = (np.r_[c[:0:-1], c] for c in (autocovariances, _autocovariances(factor)))
    product = _multiply(own, other)
    return product[len(product) // 2 :]


def _without_rounding(values: np.ndarray) -> np.ndarray:
    whole = np.round(values)
    return np.where(abs(values - whole) < 1e-12 * abs(values).max(initial=0), whole, values)


def _powers(z: np.ndarray, T: np.ndarray) -> np.ndarray:
    """The rows z, z T, ..., z Tᵏ. The first k must be independent."""
    rows = [z]
    for _ in range(len(T)):
        rows.append(rows[-1] @ T)
    if len(T) and not np.linalg.cond(rows[:-1]) < 1e8:
        raise Unsuited
    return np.array(rows)


def _diffuse_response(z: np.ndarray, T: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """δ, and a column for each state with δ times the output's response to it."""
    powers, k = _powers(z, T), len(T)
    delta = _without_rounding(np.r_[1.0, -np.linalg.solve(powers[:k].T, powers[k])[::-1]])
    if abs(delta).max() > _LARGEST_COEFFICIENT or abs(abs(delta[-1]) - 1) > 1e-12:
        raise Unsuited
    responses = [np.convolve(delta, column)[:k] for column in powers.T]
    return delta, _without_rounding(np.reshape(responses, (k, k)).T)


def _stationary_response(
    T: np.ndarray, weights: list[Polynomial]
) -> tuple[Polynomial, list[Polynomial]]:
    """φ, and for each state φ times the response of ``Σ weights x`` to it."""
    m = len(T)
    is_companion = (
        not ex.expressions_in(T[:, 1:].flat) and (T[:, 1:] == np.eye(m, k=1)[:, 1:]).all()
    )
    if m and is_companion and not any(weight.astype(bool).any() for weight in weights[1:]):
        return _add(np.r_[_ONE, -T[:, 0]]), [
            np.r_[ex.entries(np.zeros(j)), weights[0]] for j in range(m)
        ]
    if m == 0:
        return _ONE, []
    if m != 2:
        raise Unsuited
    (a, b), (c, d) = T
    adjugate = np.array([[[1.0, -d], [0.0, b]], [[0.0, c], [1.0, -a]]], object)
    responses = [_add(*map(_multiply, weights, adjugate[:, j])) for j in range(2)]
    return np.array([1.0, -(a + d), a * d - b * c], object), responses


@dataclass(frozen=True)
class _Term:
    """One part's share of the output: times its δ and its φ, it is a moving average."""

    delta: Polynomial
    ar: Polynomial
    autocovariances: Polynomial
    mean: Any  # of δ times it
    z: np.ndarray  # of the diffuse states
    T: np.ndarray


def _term(part: Part, trace: Trace) -> _Term:
    diffuse, still = states_where(part, kind=DIFFUSE), states_where(part, kind=STATIONARY, time=0)
    fields = (part.T, part.Z, part.Q, part.R, part.c)
    if (
        len(diffuse) + len(still) < part.size
        or not part.Q.is_diagonal
        or any(f and f.varying for f in fields)
    ):
        raise Unsuited
    T, z, variances = trace(part.T), trace(part.Z)[0], trace(part.Q).diagonal()
    if T[np.ix_(still, diffuse)].astype(bool).any():
        raise Unsuited
    own_z, own_T = _as_numbers(z[diffuse]), _as_numbers(T[np.ix_(diffuse, diffuse)])
    delta, direct = map(ex.entries, _diffuse_response(own_z, own_T))
    fed = ex.matmul(direct, T[np.ix_(diffuse, still)])  # a step later
    weights = [
        _add(_scaled(delta, z[s]), np.r_[ex.entries([0.0]), fed[:, j]]) for j, s in enumerate(still)
    ]
    ar, indirect = _stationary_response(T[np.ix_(still, still)], weights)
    responses = dict(
        zip(diffuse + still, [*(_multiply(column, ar) for column in direct.T), *indirect])
    )

    def response_to(column: np.ndarray) -> Polynomial:
        return _add(
            *(_scaled(responses[int(i)], column[i]) for i in np.flatnonzero(column.astype(bool)))
        )

    R = ex.entries(np.eye(part.size)) if part.R is None else trace(part.R)
    by_variance: dict[Any, Polynomial] = {}  # harmonics share one variance
    for j in np.flatnonzero(variances.astype(bool)):
        own = _autocovariances(response_to(R[:, j]))
        by_variance[variances[j]] = _add(by_variance.get(variances[j], own[:0]), own)
    total = _add(*(_scaled(own, _not_negative(variance)) for variance, own in by_variance.items()))
    mean = 0.0 if part.c is None else ex.divide(sum(response_to(trace(part.c)[:, 0])), sum(ar))
    return _Term(delta, ar, total, mean, own_z, own_T)


def _not_negative(variance: Any) -> Any:
    return ex.valid_where(ex.at_most(0.0, variance), variance)


def _generator(autocovariances: Polynomial, ar: Polynomial) -> Polynomial:
    """The C with ``C(B) φ(1/B) + C(1/B) φ(B)`` equal to the two-sided autocovariances.

    High coefficients follow by substitution. For the rest, φ steps down one order, as in Durbin and
    Levinson's recursion run backwards (Tunnicliffe Wilson, 1979).
    """
    left = np.r_[autocovariances, ex.entries(np.zeros(max(len(ar) - len(autocovariances), 0)))]
    C, reflections, gain = ex.entries(np.zeros(len(left))), [], 1.0
    for order in range(len(ar) - 1, -1, -1):
        for lag in range(len(left) - 1, order, -1):
            C[lag] = left[lag]
            left[lag - order : lag] -= _scaled(ar[:0:-1], C[lag])
        left = left[: order + 1]
        if order:
            k = ar[order]
            scale = ex.divide(1.0, (1.0 - k) * (1.0 + k))
            gain = gain * scale
            scale = ex.valid_where(ex.less(0.0, scale) * ex.less(gain, _LARGEST_GAIN), scale)
            reflections.append((k, scale))
            ar = np.r_[_ONE, _scaled(ar[1:order] - _scaled(ar[order - 1 : 0 : -1], k), scale)]
    C[0] = 0.5 * left[0]
    for order, (k, scale) in enumerate(reflections[::-1], 1):
        C[: order + 1] = _scaled(C[: order + 1] - _scaled(C[order::-1], k), scale)
    return C


def _is_fixed_regression(part: Part) -> bool:
    still = not part.T.symbolic and not part.T.varying and (part.T.value == np.eye(part.size)).all()
    all_diffuse = len(states_where(part, kind=DIFFUSE)) == part.size
    return part.Z.varying and still and all_diffuse and not part.Q.pattern.any() and part.c is None


@jax_kept_unloaded()
def reduce_to_arma(parts: Sequence[Part], trace: Trace) -> Reduction:
    """Raises `Unsuited` if the system has no such form."""
    if parts[0].Z.rows > 1 or any(
        part.H is not None or (part.h and part.h.varying) for part in parts
    ):
        raise Unsuited
    regressions = [part for part in parts if part.size and _is_fixed_regression(part)]
    terms = [_term(part, trace) for part in parts if part.size and part not in regressions]
    noise = sum(_not_negative(trace(part.h)[0, 0]) for part in parts if part.h is not None)
    terms.append(_Term(_ONE, _ONE, np.array([noise], object), 0.0, np.zeros(0), np.zeros((0, 0))))

    def product(polynomials: Any) -> Polynomial:
        return functools.reduce(_multiply, polynomials, _ONE)

    shares, mean = [], 0.0
    for term in terms:
        others = [other for other in terms if other is not term]
        differencing = product(other.delta for other in others)
        share = _times_square(term.autocovariances, differencing)
        shares.append(_times_square(share, product(other.ar for other in others)))
        mean = mean + term.mean * sum(differencing)
    delta = product(term.delta for term in terms).astype(float)
    ar = product(term.ar for term in terms)
    if abs(delta).max() > _LARGEST_COEFFICIENT:
        raise Unsuited
    powers = _powers(
        np.concatenate([term.z for term in terms]), block_diag(*(term.T for term in terms))
    )
    C = _generator(_add(*shares), ar)
    weighted_ar = np.r_[_scaled(ar, C[0]), ex.entries(np.zeros(len(C) - len(ar)))]
    A, B = C + weighted_ar, np.r_[(C - weighted_ar)[1:], ex.entries([0.0])]
    return Reduction(A, B, ar, mean, delta, np.linalg.slogdet(powers[:-1])[1], regressions)
