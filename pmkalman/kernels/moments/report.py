"""Writing moments out, and marking those that the data leave diffuse."""

import math
from typing import NamedTuple

from pmkalman.kernels.likelihood.routes import pull_range
from pmkalman.kernels.native.jit import Input, Output, inline, keep_loops_plain, linked
from pmkalman.kernels.native.lazy import lazy
from pmkalman.kernels.native.matrix import Matrix, as_integers, shift, view, window
from pmkalman.kernels.native.rows import clear, combine, copy_rows
from pmkalman.kernels.tolerances import CANCELLED
from pmkalman.kernels.workspace import (
    RANK,
    WAIT_UNTIL,
    Gradients,
    ModelView,
    Work,
    at_step,
    is_loose,
    no_arrays,
    of_series,
)

Request = tuple[Input, Output, Output, Output]


class Report(NamedTuple):
    """Where the moments of ``design @ x`` go. An empty design is the identity.

    Rows are series, as in `Arrays`. Arrays that are not wanted are empty.
    """

    design: Matrix  # (size, m) a step
    mean: Matrix  # (size,) a step
    var: Matrix
    cov: Matrix  # (size, size) a step
    size: int
    first: int  # the first step reported


class Smoothed(NamedTuple):
    states: Report
    signal: Report
    shocks: Report  # its design is Q Rᵀ, and its variance the part that the data explain
    first_shocks: Matrix  # that design at the first step
    u: Matrix  # (p,) a step: the gradient of the log-likelihood in d
    D: Matrix  # (p,) a step: the variance of u


@linked
def record(model: ModelView, w: Work, begin: int, end: int) -> None:
    """Run the reverse pass for its record alone."""
    none = window(w.W, 0, 1, 0)
    nothing = no_arrays(none)
    pull_range(model, w, Gradients(nothing, as_integers(none), as_integers(none)), begin, end, True)


@linked
def report_scores(model: ModelView, w: Work, out: Smoothed, t: int) -> None:
    keep_loops_plain()
    p, at = model.p, t % w.span
    for i in range(p if out.u.cols else 0):
        u, D = shift(w.scores, at * p + i, w.split), w.D[at, i]
        for j in range(w.basis.rows):
            D -= u[w.lanes + j] ** 2
        seen, series = w.precision[t, i] != 0.0, w.first
        for lane in range(w.lanes):
            out.u[w.first + lane, t * p + i] = u[lane] if seen else 0.0
        while series < w.first + w.lanes:
            of_series(out.D, model, series)[t * p + i] = max(D, 0.0) if seen else 0.0
            series = _next_row(out.D, model, series)


@linked
def view_report(request: Request, n: int, first: int) -> Report:
    design, mean, var, cov = request
    size = mean.shape[1] // (n - first)
    return Report(view(design), view(mean), view(var), view(cov), size, first)


@inline
def slot_of(
    array: Matrix, model: ModelView, series: int, step: int, rows: int, cols: int
) -> Matrix:
    return window(of_series(array, model, series), step * rows * cols, rows, cols)


@inline
def _next_row(array: Matrix, model: ModelView, series: int) -> int:
    """The first later series that has another row of the array."""
    sharing = model.series // array.rows
    return (series // sharing + 1) * sharing


@linked
def report(model: ModelView, w: Work, X: Matrix, sign: float, out: Report, t: int) -> None:
    """Report a rebased [X | x]. Its diffuse lanes A add ``sign * A Aᵀ`` to the covariance."""
    keep_loops_plain()
    m, size, step, row, plain = model.m, out.size, t - out.first, w.row, out.design.cols == 0
    lo = w.split + w.lanes
    hi = lo + model.diffuse.cols
    Z = at_step(of_series(out.design, model, w.first), t, size, m)
    for i in range(size):
        if plain:
            copy_rows(row, shift(X, i, 0), 1, 0, w.width)
        else:
            combine(row, shift(Z, i, 0), X, m, 0, w.width)
        variance = row[i] if plain else 0.0
        for j in range(0 if plain else m):
            variance += row[j] * Z[i, j]
        for col in range(lo, hi):
            variance += sign * row[col] * row[col]
            for j in range(m if out.cov.cols else 0):
                row[j] += sign * row[col] * X[j, col]
        variance = 0.0 if variance < 0.0 else variance
        for lane in range(w.lanes):
            out.mean[w.first + lane, step * size + i] = row[w.split + lane]
        series, variances = w.first, out.var if out.var.cols else out.cov
        while series < w.first + w.lanes and variances.cols:
            if out.var.cols:
                slot_of(out.var, model, series, step, 1, size)[i] = variance
            cov = slot_of(out.cov, model, series, step, size, size)
            for other in range(i + 1 if out.cov.cols else 0):
                value = row[other] if plain else 0.0
                for j in range(0 if plain else m):
                    value += row[j] * Z[other, j]
                if other == i or variance == 0.0:
                    value = variance
                elif cov[other, other] == 0.0:
                    value = 0.0
                cov[i, other] = cov[other, i] = value
            series = _next_row(variances, model, series)


@linked
def clean_dot(x: Matrix, y: Matrix, stride: int, count: int) -> float:
    """The sum of ``x[i] * y[i * stride]``, or zero if only rounding is left of it."""
    keep_loops_plain()
    value = size = 0.0
    for i in range(count):
        value, size = value + x[i] * y[i * stride], size + abs(x[i] * y[i * stride])
    return 0.0 if abs(value) <= CANCELLED * size else value


@lazy
def move_reach(model: ModelView, w: Work, t: int) -> None:
    """Carry the effect of the diffuse start into step t."""
    m, k = model.m, model.diffuse.cols
    T = at_step(of_series(model.arrays.T, model, w.first), t, m, m)
    waiting = 0 < t <= w.plan[WAIT_UNTIL]
    if waiting or not is_loose(model, w):
        return
    for i in range(m):
        moved, sizes = shift(w.X, i, 0), w.row
        clear(moved, k)
        clear(sizes, k)
        for inner in range(m):
            for j in range(k if T[i, inner] != 0.0 else 0):
                term = T[i, inner] * w.reach[inner, j]
                moved[j], sizes[j] = moved[j] + term, sizes[j] + abs(term)
        for j in range(k):
            moved[j] = 0.0 if abs(moved[j]) <= CANCELLED * sizes[j] else moved[j]
    for i in range(m):
        for j in range(k):
            w.reach[i, j] = w.X[i, j]


@linked
def _freedom(w: Work, out: Report, Z: Matrix, i: int, target: Matrix, free: int) -> bool:
    """Write how each free direction moves reported value i, and say whether any does."""
    loose, effects = False, shift(w.Y, 0, w.split)
    for j in range(free):
        if out.design.cols:
            target[j] = clean_dot(shift(Z, i, 0), shift(effects, 0, j), w.width, Z.cols)
        else:
            target[j] = effects[i, j]
        loose |= target[j] != 0.0
    return loose


@lazy
def mark_diffuse(model: ModelView, w: Work, out: Report, t: int) -> None:
    """Give a value that the data leave free a mean of NaN and an infinite variance."""
    keep_loops_plain()
    m, k, size, step = model.m, model.diffuse.cols, out.size, t - out.first
    waiting, mine, theirs = t < w.plan[WAIT_UNTIL], w.row, shift(w.row, 1, 0)
    free = k if waiting else k - int(w.totals[RANK])
    Z = at_step(of_series(out.design, model, w.first), t, size, m)
    for j in range(free):
        for i in range(m):
            effect = clean_dot(shift(w.reach, i, 0), shift(w.null, j, 0), 1, k)
            w.Y[i, w.split + j] = w.reach[i, j] if waiting else effect
    for i in range(size if free else 0):
        for lane in range(w.lanes if _freedom(w, out, Z, i, mine, free) else 0):
            slot_of(out.mean, model, w.first + lane, step, 1, size)[i] = math.nan
            if out.var.cols:
                slot_of(out.var, model, w.first + lane, step, 1, size)[i] = math.inf
            cov = slot_of(out.cov, model, w.first + lane, step, size, size)
            for other in range(size if out.cov.cols else 0):
                _freedom(w, out, Z, other, theirs, free)
                shared = clean_dot(mine, theirs, 1, free)
                cov[i, other] = cov[other, i] = shared * math.inf if shared else 0.0
