"""A stationary start near a unit root, and its gradient, in wide numbers."""

from pmkalman.kernels.extended.algebra import product, solve_lyapunov
from pmkalman.kernels.extended.lanes import over_lanes, wide_dot
from pmkalman.kernels.extended.stretch import Extended
from pmkalman.kernels.native.jit import keep_loops_plain, linked
from pmkalman.kernels.native.matrix import IntMatrix, Matrix, shift, window
from pmkalman.kernels.native.wide import WideMatrix, rounded, widen
from pmkalman.kernels.tolerances import PERSISTENT
from pmkalman.kernels.workspace import (
    REFINED,
    Gradients,
    ModelView,
    Work,
    at_step,
    own_arrays,
    total_weight,
)


@linked
def _gather(out: WideMatrix, A: Matrix, states: IntMatrix, transposed: bool) -> None:
    keep_loops_plain()
    for i in range(states.cols):
        for j in range(states.cols):
            out[i, j] = widen(A[states[j], states[i]] if transposed else A[states[i], states[j]])


@linked
def refine_stationary_start(model: ModelView, w: Work, e: Extended) -> None:
    """Near a unit root, the rounding of P1 exceeds the variances that the first updates leave."""
    keep_loops_plain()
    m, still, own = model.m, model.stationary, own_arrays(model.arrays, model, w)
    count, Q, largest, driving = still.cols, at_step(own.Q, 0, m, m), 0.0, 0.0
    for i in range(count):
        largest = max(largest, w.W[still[i], still[i]])
        driving = max(driving, Q[still[i], still[i]])
    if largest > PERSISTENT * driving:
        P, T = window(e.X, 0, count, count), window(e.T, 0, count, count)
        _gather(P, Q, still, False)
        _gather(T, at_step(own.T, 0, m, m), still, False)
        w.plan[REFINED] = solve_lyapunov(P, T, e.spare)
        for i in range(count if w.plan[REFINED] else 0):
            for j in range(count):
                e.W[still[i], still[j]] = widen(0.5) * (P[i, j] + P[j, i])


@linked
def pull_stationary_start(model: ModelView, w: Work, g: Gradients, e: Extended) -> None:
    """With ``S = Tᵀ S T + ∂/∂P1``, the start adds S to the gradient in Q, and 2 S T P in T."""
    keep_loops_plain()
    m, still, weight = model.m, model.stationary, widen(total_weight(w))
    own, out, count = own_arrays(model.arrays, model, w), own_arrays(g.arrays, model, w), still.cols
    S, P = window(e.X, 0, count, count), window(e.Y, 0, count, count)
    T, TP = window(e.T, 0, count, count), window(e.spare, 0, count, count)
    for i in range(count):
        for j in range(count):
            outer = over_lanes(w, shift(e.B, still[i], 0), shift(e.B, still[j], 0), m)
            S[i, j] = widen(0.5) * (outer - weight * e.B[still[i], still[j]])
    for X, transposed in ((S, True), (P, False)):
        _gather(P, at_step(own.Q, 0, m, m), still, False)
        _gather(T, at_step(own.T, 0, m, m), still, transposed)
        solve_lyapunov(X, T, e.spare)
    _gather(T, at_step(own.T, 0, m, m), still, False)
    product(TP, T, P, count, False)
    for i in range(count):
        for j in range(count):
            at = still[i] * m + still[j]
            if out.Q.cols:
                out.Q[at] += rounded(S[i, j])
            if out.T.cols:
                out.T[at] += 2.0 * rounded(wide_dot(shift(S, i, 0), shift(TP, 0, j), count, count))
