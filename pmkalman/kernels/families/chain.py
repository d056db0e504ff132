"""The Gaussian approximation as a Markov chain, which particles can follow forward in time.

Given all the pseudo-observations, the states' deviations from their smoothed means form such a
chain. A reverse pass in square-root information form finds its steps.
"""

import math
from typing import NamedTuple

import numpy as np

from pmkalman.kernels.families.mode import Search
from pmkalman.kernels.families.sites import Curve, gain
from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import IntMatrix, Matrix, keep_alive, shift, view, window
from pmkalman.kernels.native.rows import absorb, clear, copy_rows, padded
from pmkalman.kernels.tolerances import DEPENDENT, NOISELESS
from pmkalman.kernels.triangular.roots import root
from pmkalman.kernels.workspace import ModelView, at_step


class Chain(NamedTuple):
    """A step solves ``A ξ + B x = standard normals`` for its shocks, and makes ``T x + Gᵀ ξ``."""

    ranks: IntMatrix  # (n,) the number of shocks
    factors: Matrix  # [A | B] for each step, with A upper triangular
    loadings: Matrix  # G for each step
    most: int  # rows that a step after the first has room for


@inline
def first_row(chain: Chain, m: int, t: int) -> int:
    """The first step has room for a shock to each state, and for each diffuse start."""
    return 0 if t == 0 else 2 * m + (t - 1) * chain.most


@linked
def count_shocks(model: ModelView) -> int:
    """A bound on the rank of Q."""
    keep_loops_plain()
    Q, m, most = model.arrays.Q, model.m, 0
    for t in range(Q.cols // (m * m)):
        count = 0
        for i in range(m):
            count += Q[(t * m + i) * m + i] > 0.0
        most = max(most, count)
    return most


@linked
def _write_loadings(model: ModelView, t: int, G: Matrix, scratch: Matrix) -> int:
    """The rows of a root of the step's covariance. Return their number."""
    keep_loops_plain()
    m, rank = model.m, 0
    found = window(scratch, 0, m, m)
    cov = at_step(model.arrays.Q if t else model.arrays.P1, t, m, m)
    root(found, cov, window(scratch, m * m, m, m), m)
    for row in range(m):
        size = 0.0
        for j in range(m):
            size += abs(found[row, j])
        for j in range(m if size > 0.0 else 0):
            G[rank, j] = found[row, j]
        rank += size > 0.0
    return rank


@linked
def _absorb_sites(
    model: ModelView, s: Search, t: int, R: Matrix, row: Matrix, floors: Matrix
) -> None:
    keep_loops_plain()
    m, p = model.m, model.p
    Z = at_step(model.arrays.Z, t, p, m)
    for i in range(p):
        if not math.isnan(s.pseudo_y[t * p + i]):
            clear(row, R.cols)
            scale = 1.0 / math.sqrt(s.noise[t * p + i] if s.noise[t * p + i] > 0.0 else floors[i])
            for j in range(m):
                row[j] = scale * Z[i, j]
            absorb(R, row, 0, m, R.cols)


@linked
def _noise_floors(model: ModelView, s: Search, floors: Matrix) -> None:
    """The information form needs some noise. A noiseless output gets a trace, in its own units."""
    keep_loops_plain()
    for i in range(model.p):
        low, high = math.inf, -math.inf
        for at in range(i, s.pseudo_y.cols, model.p):
            if not math.isnan(s.pseudo_y[at]):
                low, high = min(low, s.pseudo_y[at]), max(high, s.pseudo_y[at])
        floors[i] = (NOISELESS * (high - low if high > low else max(abs(high), 1.0))) ** 2


@linked
def _drop_free_directions(A: Matrix, first: int, count: int, row: Matrix) -> None:
    """A diffuse direction that the data leave free gets no deviation, marked by a zero pivot."""
    keep_loops_plain()
    for j in range(first, count):
        size = 0.0
        for i in range(j + 1):
            size += abs(A[i, j])
        if A[j, j] <= DEPENDENT * size:
            copy_rows(row, shift(A, j, 0), 1, 0, A.cols)
            clear(shift(A, j, 0), A.cols)
            row[j] = 0.0
            absorb(A, row, 0, count, A.cols)


@linked
def find_chain(model: ModelView, s: Search, chain: Chain) -> None:
    """``|R x|²`` is -2 times the log-density of the pseudo-observations from this step on."""
    keep_loops_plain()
    m, wide = model.m, chain.factors.cols
    held = np.zeros((1, m * padded(m) + (3 * m + 1) * wide + 2 * m * m + model.p))
    R = window(view(held), 0, m, padded(m))
    joint = window(view(held), m * padded(m), 3 * m + 1, wide)
    row, scratch = shift(joint, 3 * m, 0), shift(view(held), 0, m * padded(m) + (3 * m + 1) * wide)
    floors = shift(scratch, 0, 2 * m * m)
    _noise_floors(model, s, floors)
    for t in range(model.n - 1, -1, -1):
        _absorb_sites(model, s, t, R, row, floors)
        G, T = shift(chain.loadings, first_row(chain, m, t), 0), at_step(model.arrays.T, t, m, m)
        proper = rank = _write_loadings(model, t, G, scratch)
        for j in range(0 if t else model.diffuse.cols):
            clear(shift(G, rank, 0), m)
            G[rank, model.diffuse[j]], rank = 1.0, rank + 1
        columns = rank + m * (t > 0)
        clear(joint, columns * wide)
        for i in range(proper):
            joint[i, i] = 1.0
        for i in range(m - 1, -1, -1):
            clear(row, wide)
            for inner in range(i, m):
                for j in range(rank):
                    row[j] += R[i, inner] * G[j, inner]
                for j in range(columns - rank):
                    row[rank + j] += R[i, inner] * T[inner, j]
            absorb(joint, row, 0, columns, padded(columns))
        _drop_free_directions(joint, proper, rank, row)
        chain.ranks[t] = rank
        copy_rows(shift(chain.factors, first_row(chain, m, t), 0), joint, rank, 0, wide)
        for i in range(columns - rank):
            for j in range(m):
                R[i, j] = joint[rank + i, rank + j]
    keep_alive(held)


@inline
def _add_multiple(out: Matrix, factor: float, row: Matrix, count: int) -> None:
    for i in range(count if factor != 0.0 else 0):
        out[i] += factor * row[i]


@linked
def advance(
    model: ModelView, chain: Chain, t: int, before: Matrix, after: Matrix, shocks: Matrix
) -> None:
    """Rows are states, or shocks, and columns are particles. `shocks` come as standard normals."""
    m, count, rank, first = model.m, after.cols, chain.ranks[t], first_row(chain, model.m, t)
    AB = shift(chain.factors, first, 0)
    G = shift(chain.loadings, first, 0)
    T = at_step(model.arrays.T, t, m, m)
    for i in range(rank - 1, -1, -1):
        own, scale = shift(shocks, i, 0), 1.0 / AB[i, i] if AB[i, i] > 0.0 else 0.0
        for particle in range(count):
            own[particle] *= scale
        for j in range(i + 1, rank):
            _add_multiple(own, -scale * AB[i, j], shift(shocks, j, 0), count)
        for j in range(m if t else 0):
            _add_multiple(own, -scale * AB[i, rank + j], shift(before, j, 0), count)
    clear(after, m * count)
    for i in range(m):
        for j in range(m if t else 0):
            _add_multiple(shift(after, i, 0), T[i, j], shift(before, j, 0), count)
        for j in range(rank):
            _add_multiple(shift(after, i, 0), G[j, i], shift(shocks, j, 0), count)


@inline
def add_signal(out: Matrix, factor: float, z: Matrix, states: Matrix, m: int) -> None:
    for j in range(m):
        _add_multiple(out, factor * z[j], shift(states, j, 0), states.cols)


@inline
def log_weight(curve: Curve, miss: float, precision: float, step: float) -> float:
    """A site's density over that of its pseudo-observation, which lies `miss` from the mode."""
    return gain(curve, step) - precision * step * (miss - 0.5 * step)
