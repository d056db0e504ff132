"""The first half of a step, and its reverse: the state moves through the dynamics.

Forward, on ``W = [P | a]``::

    a = T a + c        P = T P Tᵀ + Q

Reverse, on ``B = [N | r]``. The gradients use the smoothed state x of the step before::

    r = Tᵀ r           N = Tᵀ N T
    ∂/∂c = r           ∂/∂Q = (r rᵀ - N) / 2        ∂/∂T = r xᵀ - N T P
"""

from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import IntMatrix, Matrix, shift, window
from pmkalman.kernels.native.products import LARGE, Sparse, compress, multiply, multiply_dense
from pmkalman.kernels.native.rows import copy_rows, dot, padded, symmetrise, transpose
from pmkalman.kernels.native.simd import PACK, load, store, transpose_tile
from pmkalman.kernels.tolerances import VANISHED
from pmkalman.kernels.workspace import (
    DIAGONAL_SHOCKS,
    HAS_INTERCEPT,
    LOADED,
    Arrays,
    ModelView,
    Step,
    Work,
    at_step,
    of_series,
    predicted_variances,
    squares,
    weighted_dot,
)

# The *form* of T is this plus the number of states that move. The others, which come last, only
# add their shocks, and cost far less.
IDENTITY = 1


@linked
def _load_transition(w: Work, T: Matrix, transposed: bool) -> int:
    """Put T, or its transpose, into ``w.sparse``, and return its form."""
    return IDENTITY + compress(w.sparse, T, transposed)


@inline
def load_dynamics(model: ModelView, w: Work, own: Arrays, t: int) -> int:
    """Load T, put [Q | c] into ``w.base``, and return the form of T. What is constant stays."""
    keep_loops_plain()
    m, fresh = model.m, w.plan[LOADED] <= 0
    if fresh or own.T.cols > m * m:
        w.plan[LOADED] = _load_transition(w, at_step(own.T, t, m, m), False)
    if fresh or own.Q.cols > m * m:
        Q, is_diagonal = at_step(own.Q, t, m, m), True
        for i in range(m):
            for j in range(m):
                w.base[i, j] = 0.5 * (Q[i, j] + Q[j, i])
                is_diagonal &= i == j or Q[i, j] == 0.0
        w.plan[DIAGONAL_SHOCKS] = is_diagonal
    if fresh or own.c.cols > m:
        has_intercept = own.c.cols > m
        for lane in range(w.lanes):
            c = at_step(of_series(model.arrays.c, model, w.first + lane), t, 1, m)
            for i in range(m):
                w.base[i, w.split + lane] = c[i]
                has_intercept |= c[i] != 0.0
        w.plan[HAS_INTERCEPT] = has_intercept
    return int(w.plan[LOADED])


@inline
def load_transpose(model: ModelView, w: Work, own: Arrays, t: int) -> int:
    """The same for the Tᵀ that leads from the next step back into step t."""
    m = model.m
    if w.plan[LOADED] >= 0 or own.T.cols > m * m:
        w.plan[LOADED] = -_load_transition(w, at_step(own.T, min(t + 1, model.n - 1), m, m), True)
    return -int(w.plan[LOADED])


@inline
def _propagate(w: Work, X: Matrix, base: Matrix, m: int, step: Step, moving: int) -> None:
    """[X | x] becomes base + [S X Sᵀ | S x] in the rows and columns of the states that move.

    S is sparse. Those rows of ``w.Y`` are left as [X Sᵀ | x].
    """
    keep_loops_plain()
    rows = min(moving, m)
    S = Sparse(window(w.sparse.ends, 0, 1, rows), w.sparse.columns, w.sparse.values)
    if not step.held:
        multiply(w.X, w.no_base, S, X, 0, moving)
        transpose(w.Y, w.X, moving)
    copy_rows(w.Y, X, rows, max(moving, step.lo), step.hi)
    multiply(X, base, S, w.Y, step.lo, step.hi)
    for i in range(0 if step.held else moving // PACK):
        for j in range(moving // PACK, w.split // PACK):
            transpose_tile(X, X, PACK * i, PACK * j)


@inline
def _add_shocks(w: Work, m: int, step: Step, moving: int) -> None:
    """The whole prediction of the states that do not move."""
    keep_loops_plain()
    col = w.split if step.held or w.plan[DIAGONAL_SHOCKS] else moving
    for i in range(moving, m if w.plan[DIAGONAL_SHOCKS] and not step.held else 0):
        store(w.W, i, i & -PACK, load(w.W, i, i & -PACK) + load(w.base, i, i & -PACK))
    while col < w.split + (w.lanes if w.plan[HAS_INTERCEPT] else 0):
        for i in range(moving, m):
            store(w.W, i, col, load(w.W, i, col) + load(w.base, i, col))
        col += PACK


@inline
def _zero_known_states(w: Work, m: int) -> None:
    """Make exact the zero variances that noiseless observations left as rounding error."""
    keep_loops_plain()
    entry = 0
    for i in range(m):
        scale = 0.0
        while entry < w.sparse.ends[i]:
            scale += w.sparse.values[entry] ** 2 * predicted_variances(w)[w.sparse.columns[entry]]
            entry += 1
        if w.base[i, i] == 0.0 and w.W[i, i] <= VANISHED * scale:
            for j in range(m):
                w.W[i, j] = w.W[j, i] = 0.0


@inline
def _phase(t: int, form: int) -> int:
    """Symmetry is restored once in a cycle of steps. Only T amplifies its loss."""
    return t & (31 if form == IDENTITY else 3)


@inline
def predict(w: Work, m: int, step: Step, form: int) -> None:
    """After `load_dynamics`, take W into this step."""
    keep_loops_plain()
    moving = padded(form - IDENTITY)
    if moving:
        _propagate(w, w.W, w.base, m, step, moving)
    if moving < m:
        _add_shocks(w, m, step, moving)
    if not step.held:
        after_noiseless_output = squares(w)[0]
        if after_noiseless_output:
            _zero_known_states(w, m)
        if _phase(step.t, form) == 0:
            symmetrise(w.W, w.X, w.split)


@inline
def pull_predict(w: Work, m: int, step: Step, form: int) -> None:
    """After `load_transpose`, take B from the next step back into this one.

    For the states that move, it leaves ``[N T | r]`` in ``w.Y``, for `add_transition_gradient`.
    """
    keep_loops_plain()
    if form != IDENTITY:
        _propagate(w, w.B, w.no_base, m, step, padded(form - IDENTITY))
    if not step.held and _phase(step.t, form) == 2:
        symmetrise(w.B, w.X, w.split)


@linked
def add_transition_gradient(w: Work, entries: IntMatrix, out: Matrix, lo: int, hi: int) -> None:
    """Add ``r xᵀ - N T P``, which is ``Y Xᵀ`` for Y = [N T | r] and X = [-P | x]."""
    keep_loops_plain()
    m, product = out.rows, w.base  # the reverse pass has no other use for the base
    dense = lo == 0 and m >= LARGE and 2 * entries.rows > m * m
    if dense:
        multiply_dense(product, w.no_base, w.Y, w.X, m, 0, w.split)
    for entry in range(entries.rows):
        i, j = entries[entry, 0], entries[entry, 1]
        rest = dot(shift(w.Y, i, 0), shift(w.X, j, 0), w.split if dense else lo, hi)
        out[i, j] += rest + product[i, j] if dense else rest


@inline
def add_shock_gradient(w: Work, entries: IntMatrix, out: Matrix, step: Step, share: float) -> None:
    """Add ``(r rᵀ - N) / 2``, where N counts `share` times."""
    keep_loops_plain()
    for entry in range(entries.rows):
        i, j = entries[entry, 0], entries[entry, 1]
        r = shift(w.B, i, 0)
        if i == j:  # the same row twice is read once
            outer = weighted_dot(w, r, r, step.hi)
        else:
            outer = weighted_dot(w, r, shift(w.B, j, 0), step.hi)
        out[i, j] += 0.5 * (outer if step.held else outer - share * w.B[i, j])


@inline
def add_intercept_gradient(model: ModelView, w: Work, dc: Matrix, t: int) -> None:
    """Add each series' r."""
    keep_loops_plain()
    for lane in range(w.lanes):
        out = at_step(of_series(dc, model, w.first + lane), t, 1, model.m)
        for i in range(model.m):
            out[i] += w.weights[w.split + lane] * w.B[i, w.split + lane]
