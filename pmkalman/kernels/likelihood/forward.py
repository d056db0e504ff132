"""The filter: predict, then update, at each step and for all lanes at once.

The modules `predict` and `update` hold the equations. This loop loads their matrices, and
chooses the shortcuts.
"""

import math

from pmkalman.kernels.likelihood.hold import (
    can_converge,
    covariance_repeats,
    has_same_gaps,
    remember,
    retire_diffuse_lanes,
    step_at,
)
from pmkalman.kernels.likelihood.narrow import is_narrow, update_narrow
from pmkalman.kernels.likelihood.predict import load_dynamics, predict
from pmkalman.kernels.likelihood.settled import forward_settled, suits_registers
from pmkalman.kernels.likelihood.update import (
    has_noiseless_output,
    keep_variances,
    load_data,
    load_design,
    update,
)
from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.lazy import lazy
from pmkalman.kernels.native.matrix import Matrix, shift
from pmkalman.kernels.native.rows import copy_rows
from pmkalman.kernels.shortcuts import RETIRE, may_take
from pmkalman.kernels.workspace import (
    LOG_PRECISION,
    RETIRED,
    ModelView,
    Step,
    Work,
    at_step,
    own_arrays,
    squares,
)


@inline
def _take_in(
    model: ModelView, w: Work, y: Matrix, h: Matrix, step: Step, noiseless: bool, product: float
) -> float:
    """`update`, in registers where the system is small enough."""
    keep_loops_plain()
    if not step.held:
        squares(w)[0] = noiseless
        if noiseless:
            keep_variances(w, model.m)
        elif is_narrow(w):
            return update_narrow(w, y, h, step.t, product)
    return update(model, w, y, h, step, product)


@lazy
def predict_step(model: ModelView, w: Work, t: int) -> None:
    """Take W into step t."""
    keep_loops_plain()
    form = load_dynamics(model, w, own_arrays(model.arrays, model, w), t)
    predict(w, model.m, step_at(w, t, t, False, model.m), form)


@linked
def forward(model: ModelView, w: Work, begin: int, end: int, taped: bool, predicted: bool) -> None:
    """Filter the steps from `begin` up to `end`. If `taped`, keep W after each of them.

    W is that of the step before `begin`, or if `predicted` is already the prediction for `begin`.
    """
    keep_loops_plain()
    m, p, own = model.m, model.p, own_arrays(model.arrays, model, w)
    load_data(model, w, begin, end)
    held = noiseless = False
    product, slot, seen, form, t = 1.0, 0, m, 0, begin
    varying = max(own.T.cols, own.Q.cols) > m * m or own.c.cols > m
    while t < end:
        fresh, h = t == begin, at_step(own.h, t, 1, p)
        if fresh or varying:
            form = load_dynamics(model, w, own, t)
        if fresh or own.Z.cols > p * m:
            seen = load_design(w, at_step(own.Z, t, p, m), own.Z.cols == p * m)
        if fresh or own.h.cols > p:
            noiseless = has_noiseless_output(h)

        held = held and has_same_gaps(own.y, t, p)
        if held and not taped and suits_registers(model, w, t, slot):
            t, held = forward_settled(model, w, t, end, slot), False
            continue
        slot = w.slot[t] = slot if held else t
        step = step_at(w, t, slot, held, seen)
        watched = t & 7 == 7 and not held and not fresh and can_converge(own, m, p)
        if watched:
            remember(w, w.W, m)

        if not (fresh and predicted):
            predict(w, m, step, form)
        if watched:
            keep_variances(w, m)
        product = _take_in(model, w, shift(own.y, 0, t * p), h, step, noiseless, product)

        is_due = t & (127 if model.regressors.size else 15) == 15 or t == model.n - 1
        if t < w.totals[RETIRED] and is_due and may_take(RETIRE):
            retire_diffuse_lanes(model, w, t)
        if taped:
            copy_rows(shift(w.tape, t % w.span * m, 0), w.W, m, step.lo, w.width)
        if watched:
            held = covariance_repeats(w, m)
        t += 1
    w.totals[LOG_PRECISION] += math.log(product)
