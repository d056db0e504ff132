"""The typical sizes of a series, which gaps and a few outliers do not move."""

import math

import numpy as np

from pmkalman.kernels.native.jit import Input, Output, Vector, entry, inline

# The rows of the result.
MEASURES = ("mean", "sd", "step", "spacing", "count", "span")
_FEWEST = 5  # values, among which an outlier can be told
_MOST_OUTLIERS = 20
# An outlier is this many times as far out as the ordinary extremes.
_FAR_VALUE, _FAR_CHANGE = 4.0, 2.5
_DOUBT = 20.0  # over the count, it adds to both: a few values say little of what is ordinary
_ROUNDING = 1e-14


@inline
def _ordinary_extreme(values: Vector, count: int, sign: float, most: int) -> float:
    """The largest of ``sign * values``, once two and one in twenty are set aside, or `most`."""
    top = np.full(min(2 + count // 20, most, _MOST_OUTLIERS) + 1, -math.inf)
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
        low = _ordinary_extreme(values, count, -1.0, count // 4)
        high = _ordinary_extreme(values, count, 1.0, count // 4)
        centre, limit = (low + high) / 2, (_FAR_VALUE + _DOUBT / count) * (high - low) / 2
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
def _lasting_change(values: Vector, count: int, at: int) -> float:
    """What remains of the change into this value, if one or two on either side are passed over."""
    if at == 1 or at == count - 1:  # no other value confirms the one at the end
        return 0.0
    least = math.inf
    for reach in range(3):
        least = min(least, abs(values[min(at + reach, count - 1)] - values[at - 1]))
        least = min(least, abs(values[at] - values[max(at - 1 - reach, 0)]))
    return least


@inline
def _root_mean_square_change(values: Vector, gaps: Vector, count: int, spacing: float) -> float:
    """A far change counts as much as lasts of it. So a break counts, and an outlier does not."""
    moves, changes = 0, np.empty(count)
    for i in range(1, count):
        change = abs(values[i] - values[i - 1])
        if change > _ROUNDING * abs(values[i]):
            changes[moves], moves = change, moves + 1
    if moves == 0:
        return 0.0
    ordinary = _ordinary_extreme(changes, moves, 1.0, moves) if moves >= _FEWEST else 0.0
    limit, squares = (_FAR_CHANGE + _DOUBT / moves) * ordinary, 0.0
    for i in range(1, count):
        step = abs(values[i] - values[i - 1])
        weight = _weight(step, limit)
        lasting = _lasting_change(values, count, i) if weight < 1.0 else 0.0
        share = min(spacing / gaps[i], 1.0)  # what builds up over a long gap is no break
        squares += weight * step**2 + (1.0 - weight) * (share * lasting) ** 2
    return math.sqrt(squares / (count - 1))


@entry
def measure_columns(y: Input, out: Output) -> None:
    """`y` has a row for each step. Without values, a column's sizes are 0 and its counts 1."""
    values, gaps = np.empty(y.shape[0]), np.empty(y.shape[0])
    for column in range(y.shape[1]):
        count = first = last = 0
        log_gaps = 0.0
        for t in range(y.shape[0]):
            if math.isfinite(y[t, column]):
                if count and t - last > 1:
                    log_gaps += math.log(t - last)
                values[count], gaps[count] = y[t, column], t - last
                first, last, count = first if count else t, t, count + 1
        out[0, column], out[1, column] = _mean_and_sd(values, count) if count else (0.0, 0.0)
        out[3, column] = spacing = math.exp(log_gaps / max(count - 1, 1))
        out[2, column] = _root_mean_square_change(values, gaps, count, spacing)
        out[4, column], out[5, column] = max(count, 1), last - first + 1
