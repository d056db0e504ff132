"""The filter's means and variances while the diffuse start is being learned, in O(k²) a step.

`stepwise` solves the whole diffuse regression after each step, which takes O(k³). Without
covariances, less is needed. Each observation is rotated into the triangular factor R of that
regression. A column that the data have not yet identified has a row of zeros there.
"""

import math

from pmkalman.kernels.likelihood.segments import LOG_2PI
from pmkalman.kernels.moments.report import Report, clean_dot, slot_of
from pmkalman.kernels.moments.stepwise import is_tame
from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import Matrix, shift
from pmkalman.kernels.native.rows import absorb, add_multiple, add_rows, clear, copy_rows, long_dot
from pmkalman.kernels.tolerances import CANCELLED, DEPENDENT
from pmkalman.kernels.workspace import (
    FIRST_SEEN,
    LOG_PRECISION,
    LOG_VOLUME,
    OBSERVED,
    RANK,
    RETIRED,
    WAIT_UNTIL,
    ModelView,
    Work,
    at_step,
    is_loose,
    of_series,
)


@inline
def _pivot(w: Work, j: int) -> float:
    return w.factor[j, 1 + j]


@inline
def _norms(w: Work) -> Matrix:
    """The squared length of each column of the regression. The basis has no other use here."""
    return w.basis


@linked
def begin_identification(w: Work) -> None:
    keep_loops_plain()
    clear(_norms(w), w.null.rows)
    for j in range(w.null.rows):
        w.null[j, j] = 1.0


@linked
def _complete_null_vector(w: Work, x: Matrix, stop: int) -> None:
    """Given its entries at the free columns, solve ``R x = 0`` for the others before `stop`."""
    keep_loops_plain()
    for j in range(stop - 1, -1, -1):
        if _pivot(w, j) != 0.0:
            rest = clean_dot(shift(w.factor, j, 2 + j), shift(x, 0, j + 1), 1, stop - j - 1)
            x[j] = -rest / _pivot(w, j)


@linked
def _is_rounding(w: Work, j: int, value: float) -> bool:
    """Whether this much of column j is rounding, beside the columns that make up the rest."""
    keep_loops_plain()
    norms, x = _norms(w), shift(w.row, 2, 0)
    if abs(value) <= DEPENDENT * math.sqrt(norms[j]):
        return True
    clear(x, j)
    x[j], size = 1.0, 0.0
    _complete_null_vector(w, x, j + 1)
    for i in range(j + 1):
        size += abs(x[i]) * math.sqrt(norms[i])
    return abs(value) <= DEPENDENT * size


@linked
def _shrink_null_space(w: Work, row: Matrix) -> float:
    """Reflect the free directions so that the row sees only the last, and drop that one.

    Returns the logarithm of the factor by which the pseudo-determinant grows.
    """
    keep_loops_plain()
    k, free = w.null.rows, w.null.rows - int(w.totals[RANK])
    seen, mirror = shift(w.row, 2, 0), shift(w.row, 3, 0)
    for i in range(free):
        seen[i] = long_dot(shift(w.null, i, 0), row, k)
    squared = long_dot(seen, seen, free)
    w.totals[RANK] += 1.0
    if squared == 0.0:
        return 0.0
    seen[free - 1] += math.copysign(math.sqrt(squared), seen[free - 1])
    clear(mirror, k)
    for i in range(free):
        add_multiple(mirror, seen[i], shift(w.null, i, 0), k)
    scale = -2.0 / long_dot(seen, seen, free)
    for i in range(free - 1):
        add_multiple(shift(w.null, i, 0), scale * seen[i], mirror, k)
    return math.log(squared)


@linked
def _take_row(w: Work, x: Matrix) -> tuple[float, float]:
    """Return how much the log pseudo-determinant grows, and the squared residual."""
    keep_loops_plain()
    k, tail, given, growth = w.factor.rows, w.factor.cols, shift(w.row, 1, 0), 0.0
    for j in range(k):
        given[j] = x[1 + j]
        _norms(w)[j] += given[j] ** 2
    for j in range(k):
        value, before = x[1 + j], _pivot(w, j)
        if value == 0.0 or (before == 0.0 and _is_rounding(w, j, value)):
            x[1 + j] = 0.0
            continue
        absorb(shift(w.factor, j, 0), x, 1 + j, 1, tail)
        if before == 0.0:
            return _shrink_null_space(w, given), 0.0
        growth += value * value / (before * before) * (1.0 + growth)
    return math.log1p(growth), x[0] ** 2


@linked
def account_quickly(
    model: ModelView, w: Work, t: int, active: bool, so_far: float
) -> tuple[float, float]:
    """As `account`. `so_far` and the second result are the log pseudo-determinant."""
    keep_loops_plain()
    total = w.totals[OBSERVED] * LOG_2PI - w.totals[LOG_PRECISION]
    total += 2 * w.plan[LOG_VOLUME] if t == w.plan[FIRST_SEEN] else 0.0
    w.totals[OBSERVED] = w.totals[LOG_PRECISION] = 0.0
    was_loose, updated = is_loose(model, w), so_far
    for i in range(model.p):
        scale = math.sqrt(w.precision[t, i])
        for col in range(w.factor.cols if active else 1):
            w.row[col] = scale * w.V[t * model.p + i, col]
        growth, squared = _take_row(w, w.row) if active else (0.0, w.row[0] ** 2)
        updated, total = updated + growth, total + squared
    if was_loose and not is_loose(model, w):  # the determinant itself has no rounding from the sum
        updated = 0.0
        for j in range(w.factor.rows):
            updated += 2.0 * math.log(_pivot(w, j))
    for i in range(model.m):
        total += 0.0 * (w.W[i, w.split] + w.W[i, i])
    return -0.5 * (total + updated - so_far), updated


@linked
def solve_lanes(w: Work, lanes: Matrix) -> float:
    """Put the start at its estimate in one row of lanes. Return the variance that it adds."""
    keep_loops_plain()
    variance = 0.0
    for j in range(w.factor.rows):
        share = lanes[1 + j] / _pivot(w, j) if _pivot(w, j) != 0.0 else 0.0
        add_multiple(
            shift(lanes, 0, 2 + j), -share, shift(w.factor, j, 2 + j), w.factor.rows - j - 1
        )
        lanes[0] -= share * w.factor[j, 0]
        lanes[1 + j], variance = share, variance + share * share
    return variance


@linked
def _find_freedom(model: ModelView, w: Work, t: int, moves: Matrix) -> None:
    """How each state moves along one free direction, in which all the free columns take part."""
    keep_loops_plain()
    k, x, norms = w.factor.rows, shift(w.row, 2, 0), _norms(w)
    for j in range(k):
        arbitrary = 1.0 + (j * math.sqrt(2.0) + j * j * math.pi) % 1.0
        x[j] = arbitrary / math.sqrt(norms[j]) if norms[j] > 0.0 else arbitrary
    if t >= w.plan[WAIT_UNTIL]:
        _complete_null_vector(w, x, k)
        size = 0.0
        for j in range(k):
            size += abs(x[j]) * math.sqrt(norms[j])
        for j in range(k):
            if _pivot(w, j) != 0.0 and abs(x[j]) * math.sqrt(norms[j]) < CANCELLED * size:
                x[j] = 0.0
    for i in range(model.m):
        moves[i] = clean_dot(shift(w.reach, i, 0), x, 1, k)


@linked
def report_quickly(model: ModelView, w: Work, states: Report, signal: Report, t: int) -> None:
    """As `report_state`, for means and variances."""
    keep_loops_plain()
    m, row, moves = model.m, w.row, shift(w.row, 1, 0)
    active, loose = t < w.totals[RETIRED], is_loose(model, w) and states.size + signal.size > 0
    if loose:
        _find_freedom(model, w, t, moves)
    for out in (states, signal):
        Z = at_step(of_series(out.design, model, w.first), t, out.size, m)
        means = slot_of(out.mean, model, w.first, t, 1, out.size)
        variances = slot_of(out.var, model, w.first, t, 1, out.size)
        for i in range(out.size):
            if out.design.cols:
                is_free = loose and clean_dot(shift(Z, i, 0), moves, 1, m) != 0.0
                add_rows(row, shift(Z, i, 0), w.W, m)
                mean, variance = row[w.split], long_dot(row, shift(Z, i, 0), m)
            else:
                is_free, mean, variance = loose and moves[i] != 0.0, w.W[i, w.split], w.W[i, i]
                if active and not is_free:
                    copy_rows(row, shift(w.W, i, 0), 1, w.split, w.width)
            if is_free:
                mean, variance = math.nan, math.inf
            elif active:
                variance += solve_lanes(w, shift(row, 0, w.split))
                mean = row[w.split]
            means[i] = mean
            if out.var.cols:
                variances[i] = 0.0 if variance < 0.0 else variance


@linked
def rebase_if_tame(model: ModelView, w: Work) -> bool:
    """Put the rebased state into ``w.X``, unless the start still adds too much to some variance."""
    keep_loops_plain()
    for i in range(model.m if not is_loose(model, w) else 0):
        copy_rows(shift(w.X, i, 0), shift(w.W, i, 0), 1, w.split, w.width)
        if not is_tame(w, i, solve_lanes(w, shift(w.X, i, w.split))):
            return False
    return not is_loose(model, w)
