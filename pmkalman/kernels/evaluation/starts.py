"""The stationary start of each block of states, solved within a call, and its gradient."""

import math

import numpy as np

from pmkalman.kernels.evaluation.lyapunov import solve_block, words_to_solve
from pmkalman.kernels.native.jit import keep_loops_plain, linked
from pmkalman.kernels.native.lazy import lazy
from pmkalman.kernels.native.matrix import IntMatrix, Matrix, keep_alive, shift, view, window
from pmkalman.kernels.native.rows import add_multiple, clear, long_dot
from pmkalman.kernels.workspace import Arrays, ModelView, of_series


@linked
def _gather(
    out: Matrix, square: Matrix, column: Matrix, states: IntMatrix, m: int, transposed: bool
) -> None:
    """Some states' block of a matrix. If `out` has a further column, it gets their part of one."""
    keep_loops_plain()
    for i in range(states.cols):
        for j in range(states.cols):
            row, col = (states[j], states[i]) if transposed else (states[i], states[j])
            out[i, j] = square[row * m + col] if square.cols else 0.0
        if out.cols > states.cols:
            out[i, states.cols] = column[states[i]] if column.cols else 0.0


@lazy
def _solve(model: ModelView, series: int, states: IntMatrix, memory: Matrix) -> None:
    keep_loops_plain()
    a, m, k = model.arrays, model.m, states.cols
    X, T = window(memory, 0, k, k + 1), window(memory, k * k + k, k, k)
    _gather(X, of_series(a.Q, model, series), of_series(a.c, model, series), states, m, False)
    _gather(T, of_series(a.T, model, series), X, states, m, False)
    solve_block(X, T, window(memory, 2 * k * k + k, 1, words_to_solve(k)))
    for i in range(k):
        of_series(a.a1, model, series)[states[i]] = X[i, k]
        for j in range(k):
            of_series(a.P1, model, series)[states[i] * m + states[j]] = X[i, j]


@lazy
def _pull(model: ModelView, g: Arrays, series: int, states: IntMatrix, memory: Matrix) -> None:
    """The adjoint [S | s] solves the same equations with Tᵀ. It adds ``2 S T P + s aᵀ`` to T."""
    keep_loops_plain()
    a, m, k = model.arrays, model.m, states.cols
    S, T = window(memory, 0, k, k + 1), window(memory, k * k + k, k, k)
    rest = window(memory, 2 * k * k + k, 1, words_to_solve(k))
    dP1, da1 = of_series(g.P1, model, series), of_series(g.a1, model, series)
    _gather(
        S,
        window(dP1, 0, 1, dP1.cols * (series < g.P1.rows)),
        window(da1, 0, 1, da1.cols * (series < g.a1.rows)),
        states,
        m,
        False,
    )
    _gather(T, of_series(a.T, model, series), S, states, m, True)
    solve_block(S, T, rest)
    dT = of_series(g.T, model, series)
    dQ = of_series(g.Q, model, series)
    dc = of_series(g.c, model, series)
    P, PT = window(rest, 0, k, k), window(rest, k * k, k, k)
    _gather(P, of_series(a.P1, model, series), S, states, m, False)
    clear(PT, k * k)
    for i in range(k if dT.cols else 0):
        for j in range(k):
            add_multiple(shift(PT, i, 0), P[i, j], shift(T, j, 0), k)
    for i in range(k):
        if dc.cols:
            dc[states[i]] += S[i, k]
        for j in range(k):
            at = states[i] * m + states[j]
            if dQ.cols:
                dQ[at] += S[i, j]
            if dT.cols:
                mean = of_series(a.a1, model, series)[states[j]]
                dT[at] += 2.0 * long_dot(shift(S, i, 0), shift(PT, j, 0), k) + S[i, k] * mean


@linked
def over_blocks(model: ModelView, g: Arrays, blocks: IntMatrix, reverse: bool) -> None:
    """Write P1 and a1, or pass on their gradients. A block is its size, then its states."""
    keep_loops_plain()
    at = 0
    while at < blocks.cols:
        k, states = blocks[at], window(blocks, at + 1, 1, blocks[at])
        memory = np.empty(2 * k * k + k + words_to_solve(k))
        for series in range(max(model.arrays.P1.rows, model.arrays.a1.rows)):
            if not reverse:
                _solve(model, series, states, view(memory))
            elif g.P1.cols + g.a1.cols and math.isfinite(
                of_series(model.arrays.P1, model, series)[states[0] * (model.m + 1)]
            ):
                _pull(model, g, series, states, view(memory))
        at += k + 1
        keep_alive(memory)
