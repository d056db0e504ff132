"""The log-likelihood of a batch of series, and its gradient."""

from typing import Annotated, Any

import numpy as np
from numba import types

from pmkalman.kernels.likelihood.routes import has_plan, pull_range
from pmkalman.kernels.likelihood.scalar import backward_scalar, is_scalar
from pmkalman.kernels.likelihood.segments import count_segments, first_pass, replay
from pmkalman.kernels.likelihood.waiting import add_volume_gradient, is_among, may_drive_others
from pmkalman.kernels.native.background import BackgroundKernel
from pmkalman.kernels.native.jit import Indices, Vector, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import Matrix, as_integers, shift, view, window
from pmkalman.kernels.native.pages import prefer_huge_pages
from pmkalman.kernels.native.rows import clear
from pmkalman.kernels.workspace import (
    NOTHING,
    REFINED,
    STATES,
    WAIT_UNTIL,
    Arrays,
    Gradients,
    Model,
    Work,
    at_step,
    carve,
    model_of,
    of_series,
    view_arrays,
    weighted_dot,
    words_needed,
)

# Arrays come in the order of `Arrays`, each shaped (series or 1, steps or 1, rows, cols).
_GIVEN = types.Array(types.float64, 4, "A", readonly=True)
_CONTIGUOUS = types.Array(types.float64, 4, "C", readonly=True)
Given = Annotated[Any, types.UniTuple(_GIVEN, 9)]
Contiguous = Annotated[Any, types.UniTuple(_CONTIGUOUS, 9)]
Result = Annotated[np.ndarray, types.Array(types.float64, 4, "C")]
Results = Annotated[Any, types.UniTuple(types.Array(types.float64, 4, "C"), 9)]
Weights = Annotated[np.ndarray, types.Array(types.float64, 1, "A", readonly=True)]

ARGUMENTS = (
    "transition",
    "design",
    "state_cov",
    "obs_cov",
    "the initial cov",
    "state_intercept",
    "obs_intercept",
    "the initial mean",
    "the data",
)


class ShapeError(ValueError):
    """A shape that was only known at run time does not fit."""

    def __init__(self, argument: int | str, axis: int = 0, found: int = 0, wanted: int = 0) -> None:
        if isinstance(argument, int):
            unit = ("series", "time steps", "rows", "columns")[axis]
            argument = (
                f"{ARGUMENTS[argument]} has {found} {unit}, expected {wanted or 'at least 1'}. "
                "Give the data and every array of the system matching shapes, "
                "also when changing them with pm.set_data."
            )
        super().__init__(argument)


@linked
def _add_end_gradients(model: Model, w: Work, g: Arrays) -> None:
    """The gradients in the start, the data and the output intercept, after the reverse pass."""
    keep_loops_plain()
    m, p, weight = model.m, model.p, 0.0
    for lane in range(w.lanes):
        series, share = w.first + lane, w.weights[w.split + lane]
        weight += share
        da1, dd = of_series(g.a1, model, series), of_series(g.d, model, series)
        dy = of_series(g.y, model, series)
        for i in range(da1.cols):
            da1[i] += share * w.B[i, w.split + lane]
        for t in range(model.n if dd.cols else 0):
            for i in range(p):
                at_step(dd, t, 1, p)[i] += share * w.V[t * p + i, lane]
        for i in range(dy.cols):
            dy[i] -= share * w.V[i, lane]
    dP1 = of_series(g.P1, model, w.first)
    for i in range(m if dP1.cols else 0):
        for j in range(m):
            passed_on = (
                w.plan[REFINED] and is_among(model.stationary, i) and is_among(model.stationary, j)
            )
            outer = weighted_dot(w, shift(w.B, i, 0), shift(w.B, j, 0), w.width)
            dP1[i * m + j] += 0.0 if passed_on else 0.5 * (outer - weight * w.B[i, j])
    if g.T.cols and w.plan[WAIT_UNTIL]:
        add_volume_gradient(model, w, of_series(g.T, model, w.first))


@linked
def _run(
    model: Model, g: Gradients, weights: Matrix, keep: int, lanes: Matrix, memory: Matrix
) -> None:
    """Fill the first row of `lanes` with the log-likelihoods; the second holds the runs."""
    keep_loops_plain()
    first, loglik = 0, window(lanes, 0, model.series, 1)
    may_wait = not may_drive_others(model, g)
    while first < model.series:
        w = carve(memory, model, first, as_integers(lanes)[1, first], keep, False)
        w, held, finite = first_pass(model, w, keep, may_wait, loglik, window(memory, 0, 0, 0))
        if finite and weights.cols:
            weight = 0.0
            for lane in range(w.lanes):
                w.weights[w.split + lane] = weights[first + lane]
                weight += weights[first + lane]
            for j in range(model.diffuse.cols):
                w.weights[w.split + w.lanes + j] = weight
            if keep == NOTHING and is_scalar(model, w) and not has_plan(w):
                backward_scalar(model, w, g.arrays)
            else:
                for segment in range(count_segments(model, w) - 1, -1, -1):
                    replay(model, w, segment)
                    end = min(model.n, (segment + 1) * w.span)
                    pull_range(model, w, g, segment * w.span, end, False)
            _add_end_gradients(model, w, g.arrays)
        first += w.lanes
        held[0] = 0.0  # keeps it alive until here


@linked
def _view_arrays(arrays: Contiguous) -> Arrays:
    return view_arrays(arrays)


@linked
def _check_shapes(arrays: Contiguous, varying: int, m: int, p: int) -> int:
    """Raise unless the arrays fit together. Return the number of series."""
    keep_loops_plain()
    n, series = arrays[8].shape[1], 1
    rows, cols = (m, p, m, p, m, m, p, m, p), (m, m, m, 1, m, 1, 1, 1, 1)
    for i in range(9):
        shape = arrays[i].shape
        series = shape[0] if series == 1 else series
        wanted = (1 if shape[0] == 1 else series, n if varying >> i & 1 else 1, rows[i], cols[i])
        for axis in range(4):
            if shape[axis] != wanted[axis] or (axis < 2 and shape[axis] == 0):
                raise ShapeError(i, axis, shape[axis], wanted[axis])
    return series


@linked
def _allocate(arrays: Contiguous, wanted: int, i: int, none: Result) -> Result:
    if not wanted >> i & 1:
        return none
    gradient = np.empty(arrays[i].shape)
    clear(view(gradient), gradient.size)
    return gradient


@linked
def _evaluate(
    arrays: Contiguous, weights: Weights, layout: Indices, entries: Indices, lanes: Vector
) -> Results:
    plan = view(layout)
    m, p, wanted, count_T = plan[0], plan[1], plan[3], plan[4]
    series, n = lanes.size // 3, arrays[8].shape[1]
    model = model_of(_view_arrays(arrays), window(plan, 5, 1, plan.cols - 5), series, n, m, p)
    a, none = arrays, np.empty((1, 0, 0, 0))
    results = (
        _allocate(a, wanted, 0, none),
        _allocate(a, wanted, 1, none),
        _allocate(a, wanted, 2, none),
        _allocate(a, wanted, 3, none),
        _allocate(a, wanted, 4, none),
        _allocate(a, wanted, 5, none),
        _allocate(a, wanted, 6, none),
        _allocate(a, wanted, 7, none),
        _allocate(a, wanted, 8, none),
    )
    pairs, table = view(entries), window(view(lanes), 0, 3, series)
    of_T, of_Q = window(pairs, 0, count_T, 2), window(pairs, 2 * count_T, pairs.rows - count_T, 2)
    for i in range(series if wanted else 0):
        table[2, i] = weights[i if weights.size == series else 0]
    keep = STATES if wanted & 3 else NOTHING
    memory = np.empty(words_needed(model, keep, False, shift(as_integers(table), 1, 0)) + 8)
    prefer_huge_pages(np.int64(memory.ctypes.data), 8 * memory.size)
    aligned = window(view(memory), -(memory.ctypes.data // 8) & 7, 1, memory.size - 8)
    shares = window(table, 2 * series, 1, series if wanted else 0)
    _run(model, Gradients(_view_arrays(results), of_T, of_Q), shares, keep, table, aligned)
    memory[0] = 0.0  # keeps the memory alive until here
    return results


@BackgroundKernel
def likelihood(
    a: Given, weights: Weights, layout: Indices, entries: Indices
) -> tuple[Vector, Results]:
    """Each series' log-likelihood, and the gradients of their weighted sum.

    `layout` is one row: m, p, a bit for each array that varies in time, a bit for each array whose
    gradient is wanted, the number of rows of `entries` that index T (the rest index Q), and then
    the starts, as `model_of` reads them. Impossible matrices give -inf.
    """
    whole = np.ascontiguousarray
    arrays = (
        whole(a[0]),
        whole(a[1]),
        whole(a[2]),
        whole(a[3]),
        whole(a[4]),
        whole(a[5]),
        whole(a[6]),
        whole(a[7]),
        whole(a[8]),
    )
    series = _check_shapes(arrays, layout[0, 2], layout[0, 0], layout[0, 1])
    lanes, loglik = np.empty(3 * series), np.empty(series)
    gradients = _evaluate(arrays, weights, layout, entries, lanes)
    for i in range(series):
        loglik[i] = lanes[i]
    return loglik, gradients
