"""The Gaussian approximation as a Markov chain, which particles can follow forward in time.

Given all the pseudo-observations, the states' deviations from their smoothed means form such a
chain. A reverse pass in square-root information form finds its steps. The coefficients of the
regressors count as further states, which get their one shock at the first step.
"""

import math
from typing import NamedTuple

import numpy as np

from pmkalman.kernels.families.search import Search
from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import IntMatrix, Matrix, keep_alive, shift, view, window
from pmkalman.kernels.native.rows import absorb, clear, copy_rows, padded
from pmkalman.kernels.native.simd import PACK, load, store, zeros
from pmkalman.kernels.tolerances import DEPENDENT, NOISELESS
from pmkalman.kernels.triangular.roots import root
from pmkalman.kernels.workspace import ModelView, at_step, take


class Chain(NamedTuple):
    """A step solves ``A ξ + B x = standard normals`` for its shocks, and makes ``T x + Gᵀ ξ``."""

    ranks: IntMatrix  # (n,) the number of shocks
    factors: Matrix  # [A | B] for each step, with A upper triangular
    loadings: Matrix  # G for each step
    most: int  # rows that a step after the first has room for


@inline
def first_row(model: ModelView, chain: Chain, t: int) -> int:
    """The first step has room for a shock to each state, and for each diffuse start."""
    return 0 if t == 0 else 2 * model.m + model.regressors.size + (t - 1) * chain.most


@linked
def count_shocks(model: ModelView) -> int:
    """A bound on the rank of Q."""
    keep_loops_plain()
    Q, m, most = model.arrays.Q, model.m, 0
    for t in range(Q.cols // max(m * m, 1)):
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
        for j in range(m, G.cols if size > 0.0 else 0):
            G[rank, j] = 0.0
        rank += size > 0.0
    return rank


@linked
def _absorb_sites(
    model: ModelView, s: Search, t: int, R: Matrix, row: Matrix, floors: Matrix
) -> None:
    keep_loops_plain()
    m, p = model.m, model.p
    Z, fixed = at_step(model.arrays.Z, t, p, m), model.regressors.size
    for i in range(p):
        if not math.isnan(s.pseudo_y[t * p + i]):
            clear(row, R.cols)
            scale = 1.0 / math.sqrt(s.noise[t * p + i] if s.noise[t * p + i] > 0.0 else floors[i])
            for j in range(m):
                row[j] = scale * Z[i, j]
            for j in range(fixed):
                row[m + j] = scale * model.regressors.X[(t * p + i) * fixed + j]
            absorb(R, row, 0, m + fixed, R.cols)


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
def _absorb_rest(R: Matrix, rest: Matrix, m: int, row: Matrix) -> None:
    """Take a row's entries for the coefficients into their rows of R."""
    keep_loops_plain()
    for j in range(R.cols):
        row[j] = rest[j] if m <= j < R.rows else 0.0
    absorb(shift(R, m, 0), row, m, R.rows - m, R.cols)


@linked
def _write_opening(model: ModelView, G: Matrix, rank: int) -> int:
    """Add a row for each diffuse state and each coefficient. Return the number of all rows."""
    keep_loops_plain()
    k = model.diffuse.cols
    for j in range(k + model.regressors.size):
        clear(shift(G, rank + j, 0), G.cols)
        G[rank + j, model.diffuse[j] if j < k else model.m + j - k] = 1.0
    return rank + k + model.regressors.size


@linked
def find_chain(model: ModelView, s: Search, chain: Chain) -> None:
    """``|R x|²`` is -2 times the log-density of the pseudo-observations from this step on."""
    keep_loops_plain()
    m, size, wide = model.m, chain.loadings.cols, chain.factors.cols
    held = np.zeros(size * padded(size) + (wide + 1) * wide + 2 * m * m + model.p + 4 * PACK)
    R, used = take(view(held), 0, size, padded(size))
    joint, used = take(view(held), used, wide + 1, wide)
    floors, used = take(view(held), used, 1, model.p)
    row, scratch, priors = shift(joint, wide, 0), shift(view(held), 0, used), model.regressors.means
    _noise_floors(model, s, floors)
    for i in range(priors.cols):
        clear(row, wide)
        for j in range(i + 1):
            row[size - priors.cols + j] = model.regressors.whiten[i * priors.cols + j]
        absorb(R, row, 0, size, R.cols)
    proper = 0
    for t in range(model.n - 1, -1, -1):
        _absorb_sites(model, s, t, R, row, floors)
        first, T = first_row(model, chain, t), at_step(model.arrays.T, t, m, m)
        G = shift(chain.loadings, first, 0)
        if 0 < t < model.n - 1 and model.arrays.Q.cols == m * m:
            for i in range(proper * size):
                G[i] = G[chain.most * size + i]
        else:
            proper = _write_loadings(model, t, G, scratch)
        rank = proper if t else _write_opening(model, G, proper)
        # After the first step, the rows of R that hold only coefficients stay as they are.
        pivots, columns, moved = (rank + m, rank + size, m) if t else (rank, rank, size)
        for i in range(pivots):
            for pack in range(wide // PACK):
                store(joint, i, PACK * pack, zeros(PACK))
            joint[i, i] = 1.0 * (i < proper)
        for i in range(moved - 1, -1, -1):
            for pack in range(wide // PACK):
                store(row, 0, PACK * pack, zeros(PACK))
            for inner in range(i, moved):
                for j in range(rank):
                    row[j] += R[i, inner] * G[j, inner]
                for j in range(m if t else 0):
                    row[rank + j] += R[i, inner] * T[inner, j]
            for j in range(m, size if t else 0):
                row[rank + j] = R[i, j]
            absorb(joint, row, 0, pivots, padded(columns))
            if t and size > m:  # what is left says something of the coefficients alone
                _absorb_rest(R, shift(row, 0, rank), m, shift(joint, wide - 1, 0))
        if t == 0:
            _drop_free_directions(joint, proper, rank, row)
        chain.ranks[t] = rank
        copy_rows(shift(chain.factors, first, 0), joint, rank, 0, wide)
        for i in range(m if t else 0):
            for j in range(size):
                R[i, j] = joint[rank + i, rank + j]
    keep_alive(held)


@inline
def _add_multiple(out: Matrix, factor: float, row: Matrix, count: int) -> None:
    """For padded rows."""
    keep_loops_plain()
    for pack in range(count // PACK if factor != 0.0 else 0):
        store(out, 0, PACK * pack, load(out, 0, PACK * pack) + factor * load(row, 0, PACK * pack))


@linked
def advance(
    model: ModelView, chain: Chain, t: int, cloud: Matrix, scratch: Matrix, shocks: Matrix
) -> None:
    """Rows are states, or shocks, and columns are particles. `shocks` come as standard normals."""
    keep_loops_plain()
    m, count, rank, first = model.m, cloud.cols, chain.ranks[t], first_row(model, chain, t)
    AB, G = shift(chain.factors, first, 0), shift(chain.loadings, first, 0)
    T, moved = at_step(model.arrays.T, t, m, m), m if t else cloud.rows
    for i in range(rank - 1, -1, -1):
        own, scale = shift(shocks, i, 0), 1.0 / AB[i, i] if AB[i, i] > 0.0 else 0.0
        for pack in range(count // PACK):
            pull = load(own, 0, PACK * pack)
            for j in range(i + 1, rank):
                pull -= AB[i, j] * load(shocks, j, PACK * pack)
            for j in range(cloud.rows if t else 0):
                pull -= AB[i, rank + j] * load(cloud, j, PACK * pack)
            store(own, 0, PACK * pack, scale * pull)
    for i in range(moved):
        own = shift(scratch, i, 0)
        for pack in range(count // PACK):
            store(own, 0, PACK * pack, zeros(PACK))
        for j in range(m if t else 0):
            _add_multiple(own, T[i, j], shift(cloud, j, 0), count)
        for j in range(rank):
            _add_multiple(own, G[j, i], shift(shocks, j, 0), count)
    for pack in range(moved * count // PACK):
        store(cloud, 0, PACK * pack, load(scratch, 0, PACK * pack))


@linked
def write_signal(
    model: ModelView, s: Search, t: int, output: int, cloud: Matrix, out: Matrix
) -> None:
    """What the states add to the deviation of a site's θ. It is 0 if the site says nothing."""
    keep_loops_plain()
    m, at, fixed = model.m, t * model.p + output, model.regressors.size
    for pack in range(cloud.cols // PACK):
        store(out, 0, PACK * pack, zeros(PACK))
    if s.pseudo_var[at] > 0.0:
        kept, Z = s.pseudo_var[at] / s.noise[at], at_step(model.arrays.Z, t, model.p, m)
        for j in range(m + fixed):
            z = Z[output, j] if j < m else model.regressors.X[at * fixed + j - m]
            _add_multiple(out, kept * z, shift(cloud, j, 0), cloud.cols)
