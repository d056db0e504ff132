"""Sending each step of a pass its way: through floats, through wide numbers, or to wait.

`Work.plan` says which steps go where. In nearly all runs it is empty, and all go through floats.
"""

import math

import numpy as np

from pmkalman.kernels.extended.stretch import carve_extended
from pmkalman.kernels.extended.wide_backward import backward_wide
from pmkalman.kernels.extended.wide_forward import forward_wide
from pmkalman.kernels.likelihood.backward import backward
from pmkalman.kernels.likelihood.forward import forward, predict_step
from pmkalman.kernels.likelihood.update import load_data, load_design
from pmkalman.kernels.likelihood.waiting import wait_step
from pmkalman.kernels.native.jit import Vector, inline, keep_loops_plain, linked
from pmkalman.kernels.native.lazy import lazy
from pmkalman.kernels.native.matrix import Matrix, view, window
from pmkalman.kernels.tolerances import MOST_WIDE_WORDS
from pmkalman.kernels.workspace import (
    LOSS,
    WAIT_UNTIL,
    WIDE_BEGIN,
    WIDE_END,
    Gradients,
    ModelView,
    Work,
    at_step,
    carve,
    of_series,
)


@inline
def _stretch(w: Work) -> tuple[int, int]:
    return int(w.plan[WIDE_BEGIN]), int(w.plan[WIDE_END])


@inline
def is_wide(w: Work, t: int) -> bool:
    return w.plan[WIDE_BEGIN] <= t < w.plan[WIDE_END]


@inline
def has_plan(w: Work) -> bool:
    return w.plan[WAIT_UNTIL] + w.plan[WIDE_END] > 0.0


@lazy
def with_wide_memory(model: ModelView, w: Work, keep: int, held: Vector) -> tuple[Work, Vector]:
    """The same run in one segment, with room for its wide steps. The caller must hold the array.

    `held` is the one that the run may be in now. If that would take too much memory, the plan loses
    its wide steps and its loss becomes infinite.
    """
    plain = carve(w.W, model, w.first, w.lanes, keep, True).size
    words = plain + carve_extended(model, w).words
    if words > MOST_WIDE_WORDS:
        w.plan[WIDE_BEGIN], w.plan[WIDE_END], w.plan[LOSS] = 0.0, 0.0, math.inf
        return w, held
    memory = np.empty(words)
    roomy = carve(window(view(memory), 0, 1, words), model, w.first, w.lanes, keep, True)
    for i in range(w.plan.cols):
        roomy.plan[i] = w.plan[i]
    return roomy, memory


@linked
def predict_into(model: ModelView, w: Work, t: int) -> None:
    if t <= w.plan[WAIT_UNTIL]:
        wait_step(model, w, t)
    elif is_wide(w, t):
        forward_wide(model, w, t, True, False)
    else:
        predict_step(model, w, t)


@lazy
def filter_range(
    model: ModelView, w: Work, begin: int, end: int, taped: bool, predicted: bool
) -> None:
    """As `forward`, by the plan."""
    keep_loops_plain()
    t, (wide_begin, _) = begin, _stretch(w)
    while t < end:
        stop, done = t + 1, predicted and t == begin
        if is_wide(w, t):
            Z = at_step(of_series(model.arrays.Z, model, w.first), t, model.p, model.m)
            load_design(w, Z, False)
            load_data(model, w, t, stop)
            forward_wide(model, w, t, not done, True)
        elif t <= w.plan[WAIT_UNTIL] and w.plan[WAIT_UNTIL] > 0:
            if not done:
                wait_step(model, w, t)
            forward(model, w, t, stop, taped, True)
        else:
            stop = min(end, wide_begin) if t < wide_begin else end
            forward(model, w, t, stop, taped, done)
        t = stop


@lazy
def pull_range(
    model: ModelView, w: Work, g: Gradients, begin: int, end: int, recorded: bool
) -> None:
    """As `backward`, by the plan."""
    keep_loops_plain()
    wide_begin, wide_end = _stretch(w)
    while end > begin:
        if is_wide(w, end - 1):
            stop = max(begin, wide_begin)
            backward_wide(model, w, g, stop, end, recorded)
        else:
            stop = max(begin, wide_end) if end > wide_end else begin
            backward(model, w, g, stop, end, recorded)
        end = stop


@inline
def report_loss(model: ModelView, w: Work, loglik: Matrix) -> None:
    """Write the run's loss beside each log-likelihood."""
    for lane in range(w.lanes):
        of_series(loglik, model, w.first + lane)[1] = w.plan[LOSS]
