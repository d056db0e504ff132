"""The typical sizes of a series, which gaps and a few outliers do not move."""

import math

import numpy as np

from pmkalman.kernels.native.jit import Input, Output, Vector, entry, inline

# The rows of the result.
MEASURES = ("mean", "sd", "step", "spacing", "count", "span")
_FEWEST = 8  # values, among which an outlier can be told
_MOST_OUTLIERS = 20
# An outlier is this many times as far out as the ordinary extremes.
_FAR_VALUE, _FAR_CHANGE = 4.0, 2.5
_ROUNDING = 1e-14


@inline
def _ordinary_extreme(values: Vector, count: int, sign: float) -> float:
    """The largest of ``sign * values``, once two and one in twenty are set aside."""
    top = np.full(min(2 + count // 20, _MOST_OUTLIERS) + 1, -math.inf)
    for i in range(count):
        value, at = sign * values[i], 0
        if value > top[0]:
            while at + 1 < len(top) and top[at + 1] < value:
                top[at], at = top[at + 1], at + 1
            top[at] = value
    return sign * top[0]


@inline
def _weight(distance: float, limit: float) -> float:
    """It falls smoothly beyond the limit, so that rounding cannot tip a value in or out."""
    return (limit / distance) ** 4 if distance > limit > 0.0 else 1.0


@inline
def _mean_and_sd(values: Vector, count: int) -> tuple[float, float]:
    centre = limit = total = mean = squares = 0.0
    if count >= _FEWEST:
        low, high = _ordinary_extreme(values, count, -1.0), _ordinary_extreme(values, count, 1.0)
        centre, limit = (low + high) / 2, _FAR_VALUE * (high - low) / 2
        limit = limit if limit > _ROUNDING * abs(centre) else 0.0
    for i in range(count):
        weight = _weight(abs(values[i] - centre), limit)
        total, mean = total + weight, mean + weight * values[i]
    mean /= total
    for i in range(count):
        squares += _weight(abs(values[i] - centre), limit) * (values[i] - mean) ** 2
    sd = math.sqrt(squares / total)
    return mean, sd if sd > _ROUNDING * abs(mean) else 0.0


@inline
def _root_mean_square_change(values: Vector, count: int) -> float:
    """The values are overwritten. Changes of zero count, but make no other change an outlier."""
    moves = 0
    for i in range(1, count):
        change = abs(values[i] - values[i - 1])
        if change > _ROUNDING * abs(values[i]):
            values[moves], moves = change, moves + 1
    limit = _FAR_CHANGE * _ordinary_extreme(values, moves, 1.0) if moves >= _FEWEST else 0.0
    total, squares = float(count - 1 - moves), 0.0
    for i in range(moves):
        weight = _weight(values[i], limit)
        total, squares = total + weight, squares + weight * values[i] ** 2
    return math.sqrt(squares / total) if moves else 0.0


@entry
def measure_columns(y: Input, out: Output) -> None:
    """`y` has a row for each step. Without values, a column's sizes are 0 and its counts 1."""
    values = np.empty(y.shape[0])
    for column in range(y.shape[1]):
        count = first = last = 0
        log_gaps = 0.0
        for t in range(y.shape[0]):
            if math.isfinite(y[t, column]):
                if count and t - last > 1:
                    log_gaps += math.log(t - last)
                first, last = first if count else t, t
                values[count], count = y[t, column], count + 1
        out[0, column], out[1, column] = _mean_and_sd(values, count) if count else (0.0, 0.0)
        out[2, column] = _root_mean_square_change(values, count)
        out[3, column] = math.exp(log_gaps / max(count - 1, 1))
        out[4, column], out[5, column] = max(count, 1), last - first + 1
