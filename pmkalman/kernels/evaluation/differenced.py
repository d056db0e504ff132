"""The likelihood of a system with one output, as that of its differenced series.

Differencing by δ(B) removes the diffuse start, and leaves a stationary ARMA series. Fixed diffuse
coefficients are integrated out by regression, and so is each missing value, by a dummy.
`graph.tape.reduction` finds the polynomials.
"""

import math
from typing import NamedTuple

import numpy as np

from pmkalman.kernels.evaluation.toeplitz import Schur, carve_schur, pull_whiten, whiten
from pmkalman.kernels.likelihood.segments import LOG_2PI
from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import Matrix, keep_alive, shift, view, window
from pmkalman.kernels.native.rows import add_multiple, clear, long_dot, padded
from pmkalman.kernels.native.simd import PACK, load, total, zeros
from pmkalman.kernels.tolerances import MOST_SCHUR_SENSITIVITY, SEPARABLE

_MOST_SERIES, _MOST_WORDS = 16, 1 << 24


class Reduced(NamedTuple):
    """A row for each series, or one for all. The same type holds the gradients."""

    A: Matrix
    B: Matrix
    ar: Matrix  # the AR polynomial, from its 1 on
    mean: Matrix  # of the differenced series
    d: Matrix  # one number, or one for each step
    X: Matrix  # the regressors of each step, side by side
    y: Matrix


class Differencing(NamedTuple):
    polynomial: Matrix
    log_volume: float  # of the map from the diffuse start to the first observations
    states: int  # of the system, by which the general filter's cost is judged


class _Span(NamedTuple):
    """The steps from a series' first observation to its last."""

    begin: int
    end: int
    gaps: int


@inline
def _row(array: Matrix, series: int) -> Matrix:
    return window(array, series * array.cols * (array.rows > 1), 1, array.cols)


@inline
def _weighted_dot(x: Matrix, y: Matrix, weights: Matrix, count: int) -> float:
    """The three have zeros up to a whole pack."""
    sums = zeros(PACK)
    for pack in range(padded(count) // PACK):
        at = PACK * pack
        sums += load(weights, 0, at) * load(x, 0, at) * load(y, 0, at)
    return total(sums)


@linked
def _find_span(y: Matrix) -> _Span:
    begin, end, gaps = 0, y.cols, 0
    while begin < end and math.isnan(y[begin]):
        begin += 1
    while begin < end and math.isnan(y[end - 1]):
        end -= 1
    for t in range(begin, end):
        gaps += math.isnan(y[t])
    return _Span(begin, end, gaps)


@linked
def _count_alike(given: Reduced, first: int, series: int) -> int:
    """How many series from `first` on share their covariance, regressors and gaps."""
    count, leader = 1, _row(given.y, first)
    shared = max(given.A.rows, given.B.rows, given.ar.rows, given.X.rows) == 1
    while shared and count < min(series - first, _MOST_SERIES):
        y, differences = _row(given.y, first + count), 0
        for t in range(y.cols):
            differences += math.isnan(y[t]) != math.isnan(leader[t])
        if differences:
            break
        count += 1
    return count


@linked
def _load_lane(s: Schur, lane: int, raw: Matrix, delta: Matrix, ar: Matrix, mean: float) -> None:
    """Put the differences of `raw` into the lane's scratch, and those times `ar` into its u."""
    keep_loops_plain()
    u, w, k = shift(s.e, lane, 0), shift(s.e, lane, padded(s.steps)), delta.cols - 1
    clear(u, s.e.cols)
    for lag in range(k + 1):
        if delta[lag] != 0.0:
            add_multiple(w, delta[lag], shift(raw, 0, k - lag), s.steps)
    for t in range(s.steps if mean != 0.0 else 0):
        w[t] -= mean
    for lag in range(min(ar.cols, s.steps)):
        if ar[lag] != 0.0:
            add_multiple(shift(u, 0, lag), ar[lag], w, s.steps - lag)


@linked
def _load_lanes(
    s: Schur, given: Reduced, delta: Matrix, first: int, count: int, span: _Span, raw: Matrix
) -> bool:
    """The series, then the regressors, then a dummy for each gap. False if a regressor vanishes."""
    length = span.end - span.begin
    ar = _row(given.ar, first)
    regressors = given.X.cols // given.y.cols
    for lane in range(count):
        y, d = shift(_row(given.y, first + lane), 0, span.begin), _row(given.d, first + lane)
        stride, last = 1 * (d.cols > 1), 0.0
        for t in range(length):  # any value serves in a gap, but a near one keeps the digits
            last = raw[t] = last if math.isnan(y[t]) else y[t] - d[stride * (span.begin + t)]
        _load_lane(s, lane, raw, delta, ar, _row(given.mean, first + lane)[0])
    y, X = shift(_row(given.y, first), 0, span.begin), _row(given.X, first)
    for j in range(regressors):
        last = size = left = 0.0
        for t in range(length):
            last = raw[t] = last if math.isnan(y[t]) else X[(span.begin + t) * regressors + j]
            size = max(size, abs(last))
        _load_lane(s, count + j, raw, delta, ar, 0.0)
        for t in range(s.steps):
            left = max(left, abs(s.e[count + j, t]))
        if not left > SEPARABLE * size:
            return False
    lane = count + regressors
    for t in range(length if span.gaps else 0):
        if math.isnan(y[t]):
            clear(raw, length)
            raw[t] = 1.0
            _load_lane(s, lane, raw, delta, ar, 0.0)
            lane += 1
    return True


@linked
def _regress(s: Schur, count: int) -> float:
    """Make the lanes after the series orthonormal, and the series residuals, by Gram-Schmidt.

    Returns the log-determinant of their information, or NaN if they are nearly dependent.
    """
    keep_loops_plain()
    log_determinant = 0.0
    for lane in range(count, s.lanes):
        s.weights[lane] = _weighted_dot(
            shift(s.e, lane, 0), shift(s.e, lane, 0), s.precision, s.steps
        )
    for lane in range(count, s.lanes):
        own = shift(s.e, lane, 0)
        length = _weighted_dot(own, own, s.precision, s.steps)
        if not length > SEPARABLE**2 * s.weights[lane]:
            return math.nan
        log_determinant += math.log(length)
        for other in range(s.lanes):
            if other < count or other > lane:
                slope = _weighted_dot(shift(s.e, other, 0), own, s.precision, s.steps) / length
                add_multiple(shift(s.e, other, 0), -slope, own, s.e.cols)
        s.weights[lane] = 1.0 / length
    return log_determinant


@linked
def _pull_data(
    s: Schur,
    given: Reduced,
    g: Reduced,
    delta: Matrix,
    series: int,
    lane: int,
    span: _Span,
    raw: Matrix,
) -> None:
    """From a series' gradient in u to those in its mean, in d and in y."""
    ar = _row(given.ar, series)
    of_w = shift(s.e, lane, padded(s.steps))
    k = delta.cols - 1
    length = span.end - span.begin
    clear(of_w, s.steps)
    clear(raw, length)
    for lag in range(min(ar.cols, s.steps)):
        add_multiple(of_w, ar[lag], shift(s.e, lane, lag), s.steps - lag)
    for t in range(s.steps if g.mean.cols else 0):
        _row(g.mean, series)[0] -= of_w[t]
    for lag in range(k + 1):
        add_multiple(shift(raw, 0, k - lag), delta[lag], of_w, s.steps)
    for t in range(span.begin, span.end):
        if not math.isnan(_row(given.y, series)[t]):
            if g.d.cols:
                _row(g.d, series)[t * (g.d.cols > 1)] -= raw[t - span.begin]
            if g.y.cols:
                _row(g.y, series)[t] += raw[t - span.begin]


@linked
def _ar_gain(ar: Matrix) -> float:
    """The factor by which the AR filter raises a variance, from its partial autocorrelations."""
    keep_loops_plain()
    left, gain = np.empty(ar.cols), 1.0
    for lag in range(ar.cols):
        left[lag] = ar[lag]
    for order in range(ar.cols - 1, 0, -1):
        k = left[order]
        scale = 1.0 / ((1.0 - k) * (1.0 + k))
        gain *= scale
        for lag in range(1, order // 2 + 1 if k != 0.0 else 0):
            low, high = left[lag], left[order - lag]
            left[lag], left[order - lag] = scale * (low - k * high), scale * (high - k * low)
    return gain


@linked
def _run(
    given: Reduced,
    g: Reduced,
    how: Differencing,
    first: int,
    count: int,
    span: _Span,
    weights: Matrix,
    loglik: Matrix,
    s: Schur,
    raw: Matrix,
) -> bool:
    keep_loops_plain()
    order, weight = given.A.cols, 0.0
    for j in range(s.A.cols):
        s.A[j] = _row(given.A, first)[j] if j < order else 0.0
        s.B[j] = _row(given.B, first)[j] if j < order else 0.0
    if not _load_lanes(s, given, how.polynomial, first, count, span, raw):
        return False
    for t in range(s.steps, padded(s.steps)):
        s.precision[t] = 0.0
    log_determinant, held = whiten(s)
    constant = log_determinant + _regress(s, count) + (span.end - span.begin - span.gaps) * LOG_2PI
    for lane in range(count):
        squares = _weighted_dot(shift(s.e, lane, 0), shift(s.e, lane, 0), s.precision, s.steps)
        loglik[first + lane] = -0.5 * (constant + squares) - how.log_volume
        if not math.isfinite(loglik[first + lane]):
            return False
        s.weights[lane] = weights[first + lane]
        weight += s.weights[lane]
    for lane in range(count, s.lanes):
        s.weights[lane] *= weight
    pull_whiten(s, held, weight)

    # An error in A and B moves the result by its size times the gradient. That size is their
    # rounding, times the gain of the AR filter, which finding them has divided by.
    sensitivity = scale = 0.0
    for j in range(order):
        sensitivity += abs(s.adjoint[0, j] * s.A[j]) + abs(s.adjoint[1, j] * s.B[j])
        if g.A.cols:
            _row(g.A, first)[j] += s.adjoint[0, j]
        if g.B.cols:
            _row(g.B, first)[j] += s.adjoint[1, j]
    for lane in range(count):
        scale += abs(weights[first + lane]) * max(
            1.0, abs(loglik[first + lane] + 0.5 * constant + how.log_volume) / s.steps
        )
    if not sensitivity * _ar_gain(_row(given.ar, first)) <= MOST_SCHUR_SENSITIVITY * scale:
        return False
    for lane in range(s.lanes):
        for lag in range(1, min(g.ar.cols, s.steps)):
            w = shift(s.e, lane, padded(s.steps))
            _row(g.ar, first)[lag] += long_dot(shift(s.e, lane, lag), w, s.steps - lag)
        if lane < count and g.mean.cols + g.d.cols + g.y.cols:
            _pull_data(s, given, g, how.polynomial, first + lane, lane, span, raw)
    return True


@linked
def differenced_likelihood(
    given: Reduced, g: Reduced, how: Differencing, weights: Matrix, loglik: Matrix
) -> bool:
    """False if the general filter would be faster or more accurate. Then nothing is valid."""
    keep_loops_plain()
    first, series, regressors = 0, loglik.cols, given.X.cols // given.y.cols
    while first < series:
        span, count = _find_span(_row(given.y, first)), _count_alike(given, first, series)
        steps = span.end - span.begin - (how.polynomial.cols - 1)
        lanes = count + regressors + span.gaps
        in_simd_lanes = count > PACK and how.states < 2 * PACK
        if steps <= regressors + span.gaps or span.gaps > how.states + 2 or in_simd_lanes:
            return False
        size = carve_schur(loglik, steps, given.A.cols, lanes).size
        if size > _MOST_WORDS:
            return False
        memory = np.empty(size + given.y.cols)
        s = carve_schur(view(memory), steps, given.A.cols, lanes)
        raw = window(view(memory), size, 1, given.y.cols)
        if not _run(given, g, how, first, count, span, weights, loglik, s, raw):
            return False
        first += count
        keep_alive(memory)
    return True
