"""The first half of a step, and its reverse: the state moves through the dynamics.

Forward, on ``W = [P | a]``::

    a = T a + c        P = T P Tᵀ + Q

Reverse, on ``B = [N | r]``. The gradients use the smoothed state x of the step before::

    r = Tᵀ r           N = Tᵀ N T
    ∂/∂c = r           ∂/∂Q = (r rᵀ - N) / 2        ∂/∂T = r xᵀ - N T P
"""

from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import IntMatrix, Matrix, shift
from pmkalman.kernels.native.products import LARGE, compress, multiply, multiply_dense
from pmkalman.kernels.native.rows import copy_rows, dot, symmetrise, transpose
from pmkalman.kernels.native.simd import PACK, load, store
from pmkalman.kernels.tolerances import VANISHED
from pmkalman.kernels.workspace import (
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

# The forms of T. Each has its own way to predict.
GENERAL, IDENTITY = 1, 2


@linked
def _load_transition(w: Work, T: Matrix, transposed: bool) -> int:
    """Put T, or its transpose, into ``w.sparse``, and return its form."""
    return IDENTITY if compress(w.sparse, T, transposed) else GENERAL


@inline
def load_dynamics(model: ModelView, w: Work, own: Arrays, t: int) -> int:
    """Load T, put [Q | c] into ``w.base``, and return the form of T. What is constant stays."""
    keep_loops_plain()
    m, fresh = model.m, w.plan[LOADED] <= 0
    if fresh or own.T.cols > m * m:
        w.plan[LOADED] = _load_transition(w, at_step(own.T, t, m, m), False)
    if fresh or own.Q.cols > m * m:
        Q = at_step(own.Q, t, m, m)
        for i in range(m):
            for j in range(m):
                w.base[i, j] = 0.5 * (Q[i, j] + Q[j, i])
    if fresh or own.c.cols > m:
        for lane in range(w.lanes):
            c = at_step(of_series(model.arrays.c, model, w.first + lane), t, 1, m)
            for i in range(m):
                w.base[i, w.split + lane] = c[i]
    return int(w.plan[LOADED])


@inline
def load_transpose(model: ModelView, w: Work, own: Arrays, t: int) -> int:
    """The same for the Tᵀ that leads from the next step back into step t."""
    m = model.m
    if w.plan[LOADED] >= 0 or own.T.cols > m * m:
        w.plan[LOADED] = -_load_transition(w, at_step(own.T, min(t + 1, model.n - 1), m, m), True)
    return -int(w.plan[LOADED])


@inline
def _propagate(w: Work, X: Matrix, base: Matrix, m: int, step: Step) -> None:
    """[X | x] becomes base + [S X Sᵀ | S x], for the sparse S. ``w.Y`` is left as [X Sᵀ | x]."""
    keep_loops_plain()
    if not step.held:
        multiply(w.X, w.no_base, w.sparse, X, 0, w.split)
        transpose(w.Y, w.X, w.split)
    copy_rows(w.Y, X, m, w.split, step.hi)
    multiply(X, base, w.sparse, w.Y, step.lo, step.hi)


@inline
def _add_shocks(w: Work, m: int, step: Step) -> None:
    """The whole prediction, where T is the identity."""
    keep_loops_plain()
    col = step.lo
    while col < step.hi:
        for i in range(m):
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
    return t & (3 if form == GENERAL else 31)


@inline
def predict(w: Work, m: int, step: Step, form: int) -> None:
    """After `load_dynamics`, take W into this step."""
    keep_loops_plain()
    if form == IDENTITY:
        _add_shocks(w, m, step)
    else:
        _propagate(w, w.W, w.base, m, step)
    if not step.held:
        after_noiseless_output = squares(w)[0]
        if after_noiseless_output:
            _zero_known_states(w, m)
        if _phase(step.t, form) == 0:
            symmetrise(w.W, w.X, w.split)


@inline
def pull_predict(w: Work, m: int, step: Step, form: int, for_gradient: bool) -> None:
    """After `load_transpose`, take B from the next step back into this one.

    `for_gradient` asks for ``[N T | r]`` in ``w.Y``, which `add_transition_gradient` reads.
    """
    keep_loops_plain()
    if form != IDENTITY:
        _propagate(w, w.B, w.no_base, m, step)
    elif for_gradient:
        copy_rows(w.Y, w.B, m, step.lo, step.hi)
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
        outer = weighted_dot(w, shift(w.B, i, 0), shift(w.B, j, 0), step.hi)
        out[i, j] += 0.5 * (outer if step.held else outer - share * w.B[i, j])


@inline
def add_intercept_gradient(model: ModelView, w: Work, dc: Matrix, t: int) -> None:
    """Add each series' r."""
    keep_loops_plain()
    for lane in range(w.lanes):
        out = at_step(of_series(dc, model, w.first + lane), t, 1, model.m)
        for i in range(model.m):
            out[i] += w.weights[w.split + lane] * w.B[i, w.split + lane]
