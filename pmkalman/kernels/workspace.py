"""What the kernels pass around: the model's arrays, and the memory of one filter run."""

import math
from typing import Any, NamedTuple

from pmkalman.kernels.native.jit import Indices, Input, inline, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import IntMatrix, Matrix, as_integers, shift, view, window
from pmkalman.kernels.native.products import Sparse
from pmkalman.kernels.native.rows import padded, weighted_products
from pmkalman.kernels.native.simd import LINE, PACK

# What a run keeps of each step.
NOTHING, STATES, EVERYTHING, LAST_STEP = range(4)
# Entries of `Work.totals`.
LOG_PRECISION, OBSERVED, RETIRED, RANK = 0, 1, 2, 3
# Entries of `Work.plan`. The diffuse states wait until a step, which changes the log-likelihood by
# a log-volume at the first observed step. A stretch of steps is made in wide numbers.
WAIT_UNTIL, LOG_VOLUME, FIRST_SEEN, WIDE_BEGIN, WIDE_END, LOSS, REFINED = range(7)
# And the form of the constant T that is loaded: negative for its transpose, or 0 for none.
LOADED = 7
# Whether the loaded Q is diagonal, the lanes of W have been rebased, and the loaded c is not zero.
DIAGONAL_SHOCKS, REBASED, HAS_INTERCEPT = 8, 9, 10
# The number of lanes that share a filter is capped, to keep them in cache.
MOST_LANES, MOST_LANE_WORDS = 256, 1 << 21
# Longer tapes are cut into segments, and recomputed from checkpoints.
MOST_TAPE_WORDS = 1 << 20
_LONG_ROW = 28  # the words of a row that gains from being aligned

Inputs = tuple[Input, Input, Input, Input, Input, Input, Input, Input, Input]


class Arrays(NamedTuple):
    """The kernels take their arrays in this order. All other code finds it here, by name.

    Each has one row a series, with its steps side by side; a constant has one step.
    An array with fewer rows than there are series repeats each row for consecutive series.
    """

    T: Matrix  # (m, m) a step
    Z: Matrix  # (p, m)
    Q: Matrix  # (m, m)
    h: Matrix  # (p,)
    P1: Matrix  # (m, m)
    c: Matrix  # (m,)
    d: Matrix  # (p,)
    a1: Matrix  # (m,)
    y: Matrix  # (p,)


SYSTEM_ARRAYS = Arrays._fields[:-1]  # all but the data


class Regressors(NamedTuple):
    """The fixed states that have left the filter. The last of them may have a normal prior.

    Rows are series, as in `Arrays`.
    """

    size: int
    X: Matrix  # (p, size) a step
    whiten: Matrix  # the inverse of the lower root of the prior's covariance
    means: Matrix  # of that prior


class ModelView(NamedTuple):
    """A batch of series, with the matrices of their state-space model."""

    arrays: Arrays
    diffuse: IntMatrix  # (k,) the diffuse states
    stationary: IntMatrix  # the states whose P1 solves P = T P Tᵀ + Q at the first step
    frame: IntMatrix  # see `likelihood.frame`; empty if there is none
    regressors: Regressors
    series: int
    n: int
    m: int
    p: int


class Gradients(NamedTuple):
    arrays: Arrays  # shaped like the model's, or empty where not wanted
    of_T: IntMatrix  # (entries, 2) the entries of T that are wanted
    of_Q: IntMatrix


class Step(NamedTuple):
    """One time step of a pass, and the columns of [X | x] that it acts on."""

    t: int
    slot: int  # the step whose covariance and gains stand for this one
    held: bool  # the square part X stays as it is, and only the lanes move
    lo: int  # the first column that moves
    hi: int  # the column after the last
    seen: int  # no state from this one on is observed


class Work(NamedTuple):
    """A filter run over `lanes` series from `first` on.

    A matrix written ``[X | x]`` has a padded m-by-m matrix in its first `split` columns, and then
    a column for each lane: the series, then the diffuse states, and then the regressors.
    """

    first: int
    lanes: int
    split: int
    width: int
    span: int  # steps in a segment of the tape
    size: int  # words in all
    carried: Matrix  # the words from W on that hold the state of a sequential filter
    small: Matrix  # the words from W on that must start at zero
    W: Matrix  # [P | a], and two rows: see `predicted_variances` and `squares`
    totals: Matrix
    factor: Matrix  # (k, lanes) triangular factor of the diffuse regression
    reach: Matrix  # (m, k) effect of each diffuse start on the state
    basis: Matrix  # (k, lanes) estimate of the diffuse start, and a factor of its covariance
    null: Matrix  # (k, k) rows: directions of the diffuse start that the data leave free
    B: Matrix  # [N | r]
    base: Matrix  # [Q | c]
    no_base: Matrix  # empty, for a product that adds nothing
    X: Matrix  # scratch, shaped like B
    Y: Matrix
    before: Matrix
    row: Matrix  # (4, width) scratch
    weights: Matrix  # (width,) of each lane in a gradient
    padding: Matrix  # (split,) the proper variance that each diffuse state was given
    design: Matrix  # (p, split)
    sparse: Sparse
    slot: IntMatrix  # (n,) the step whose covariances and gains stand for this one
    precision: Matrix  # (n, p) 1 / F, or 0 where nothing is learned
    K: Matrix  # (n * p, split)
    V: Matrix  # (n * p, lanes) innovations
    column: Matrix  # (2, rows) scratch of the diffuse regression
    checkpoints: Matrix  # W at the start of each segment
    tape: Matrix  # [P | a] after each step
    ahead: Matrix  # [N | r] of the data after each step
    behind: Matrix  # [N | r] of the data from each step on
    scores: Matrix  # (span * p, width) [D z - N K | u] of each observation
    D: Matrix  # (span, p) variance of u
    plan: Matrix  # which steps leave the plain route
    extra: Matrix  # the memory after all of these


@inline
def predicted_variances(w: Work) -> Matrix:
    """The predicted variances of the last step that needed them."""
    return shift(w.W, w.split, 0)


@inline
def squares(w: Work) -> Matrix:
    """Each lane's sum of v² / F. The first column flags a step with a noiseless output."""
    return shift(w.W, w.split + 1, 0)


@inline
def multiplied(w: Work, product: float, precision: float) -> float:
    """Keep a running product of precisions, and take one logarithm for many."""
    product *= precision
    if 1e-50 < product < 1e50:
        return product
    w.totals[LOG_PRECISION] += math.log(product)
    return 1.0


@inline
def of_series(array: Matrix, model: ModelView, series: int) -> Matrix:
    if array.rows == model.series:
        return window(array, series * array.cols, 1, array.cols)
    row = series * array.rows // model.series if array.rows > 1 else 0
    return window(array, row * array.cols, 1, array.cols)


@inline
def arrays_of_series(a: Arrays, model: ModelView, series: int) -> Arrays:
    return Arrays(
        T=of_series(a.T, model, series),
        Z=of_series(a.Z, model, series),
        Q=of_series(a.Q, model, series),
        h=of_series(a.h, model, series),
        P1=of_series(a.P1, model, series),
        c=of_series(a.c, model, series),
        d=of_series(a.d, model, series),
        a1=of_series(a.a1, model, series),
        y=of_series(a.y, model, series),
    )


@inline
def with_outputs(a: Arrays, h: Matrix, y: Matrix) -> Arrays:
    return Arrays(T=a.T, Z=a.Z, Q=a.Q, h=h, P1=a.P1, c=a.c, d=a.d, a1=a.a1, y=y)


@inline
def with_arrays(
    model: ModelView, arrays: Arrays, regressors: Regressors, series: int, n: int
) -> ModelView:
    starts = model.diffuse, model.stationary, model.frame
    return ModelView(arrays, *starts, regressors, series, n, model.m, model.p)


@inline
def no_regressors(any_matrix: Matrix) -> Regressors:
    none = window(any_matrix, 0, 1, 0)
    return Regressors(0, none, none, none)


@inline
def with_data(model: ModelView, h: Matrix, y: Matrix) -> ModelView:
    """The same model for other data, with other noise variances."""
    return with_arrays(model, with_outputs(model.arrays, h, y), model.regressors, y.rows, model.n)


@inline
def no_arrays(none: Matrix) -> Arrays:
    """From an empty matrix."""
    return Arrays(none, none, none, none, none, none, none, none, none)


@inline
def own_arrays(a: Arrays, model: ModelView, w: Work) -> Arrays:
    """The arrays of a run's first series. Its lanes share all but c, d, a1 and y."""
    return arrays_of_series(a, model, w.first)


@inline
def total_weight(w: Work) -> float:
    keep_loops_plain()
    weight = 0.0
    for lane in range(w.lanes):
        weight += w.weights[w.split + lane]
    return weight


@inline
def weighted_dot(w: Work, x: Matrix, y: Matrix, hi: int) -> float:
    """The weighted sum of x y over the lanes."""
    if w.lanes + w.factor.rows == 1:
        return w.weights[w.split] * x[w.split] * y[w.split]
    return weighted_products(w.weights, x, y, w.split, hi)


@inline
def at_step(steps: Matrix, t: int, rows: int, cols: int) -> Matrix:
    return window(steps, t * rows * cols if steps.cols > rows * cols else 0, rows, cols)


@inline
def view_arrays(a: Any) -> Arrays:
    return Arrays(
        view(a[0]),
        view(a[1]),
        view(a[2]),
        view(a[3]),
        view(a[4]),
        view(a[5]),
        view(a[6]),
        view(a[7]),
        view(a[8]),
    )


@inline
def model_of(arrays: Arrays, starts: IntMatrix, series: int, n: int, m: int, p: int) -> ModelView:
    """`starts` holds the number of diffuse states, those states, and then the stationary ones.

    Any frame follows, and after it its length, negated.
    """
    k, length = starts[0], max(-starts[starts.cols - 1], 0)
    end = starts.cols - length - (length > 0)
    diffuse, stationary = window(starts, 1, 1, k), window(starts, 1 + k, 1, end - 1 - k)
    frame = window(starts, end, 1, length)
    return ModelView(arrays, diffuse, stationary, frame, no_regressors(arrays.y), series, n, m, p)


@linked
def view_model(inputs: Inputs, starts: Indices, series: int, n: int) -> ModelView:
    arrays = view_arrays(inputs)
    return model_of(arrays, view(starts), series, n, arrays.a1.cols, arrays.y.cols // n)


@inline
def clear_plan(w: Work) -> None:
    for i in range(w.plan.cols):
        w.plan[i] = 0.0


@inline
def take(memory: Matrix, used: int, rows: int, cols: int) -> tuple[Matrix, int]:
    return window(memory, used, rows, cols), used + padded(rows * cols)


@linked
def carve(memory: Matrix, model: ModelView, first: int, lanes: int, keep: int, whole: bool) -> Work:
    """Lay a run out in `memory`, without touching it. `whole` asks for a tape in one segment."""
    n, m, p, k = model.n, model.m, model.p, model.diffuse.cols + model.regressors.size
    priors = model.regressors.means.cols  # each is one more row of the regression
    split, tail = max(padded(m), PACK), padded(lanes + k)
    if split + tail >= _LONG_ROW and not whole:  # rows of whole cache lines
        tail += (split + tail) % LINE
    width = split + tail
    span = n
    if keep == LAST_STEP:
        span = 1
    elif keep != NOTHING and not whole:
        rows = m if keep == STATES else 3 * m + p
        span = min(n, max(int(math.sqrt(n)), MOST_TAPE_WORDS // (rows * width)))
    taped, recorded = span * (keep != NOTHING), span * (keep >= EVERYTHING)

    W, used = take(memory, 0, split + 2, width)
    totals, used = take(memory, used, 1, 4)
    factor, used = take(memory, used, k, tail)
    reach, carried = take(memory, used, m, k)
    basis, used = take(memory, carried, k, tail)
    null, used = take(memory, used, k, k)
    B, used = take(memory, -(-used // LINE) * LINE, split, width)
    base, used = take(memory, used, split, width)
    X, used = take(memory, used, split, width)
    Y, used = take(memory, used, split, width)
    before, used = take(memory, used, split, width)
    row, used = take(memory, used, 4, width)
    weights, used = take(memory, used, 1, width)
    padding, used = take(memory, used, 1, split)
    design, small = take(memory, used, p, split)
    plan, used = take(memory, small, 1, 12)
    ends, used = take(memory, used, 1, m)
    columns, used = take(memory, used, 1, m * m)
    values, used = take(memory, used, 1, m * m)
    slot, used = take(memory, used, 1, n)
    precision, used = take(memory, used, n + priors, p)
    V, used = take(memory, -(-used // LINE) * LINE, n * p + priors, tail)
    K, used = take(memory, used, n * p, split)
    column, used = take(memory, used, 2, max(n * p + priors, k) * (k > 0))
    segments = 0 if keep == LAST_STEP else (n + span - 1) // span
    checkpoints, used = take(memory, used, segments * (split + 2), width)
    tape, used = take(memory, used, taped * m, width)
    ahead, used = take(memory, used, recorded * m, width)
    behind, used = take(memory, used, recorded * m, width)
    scores, used = take(memory, used, recorded * p, width)
    D, size = take(memory, used, recorded, p)
    sparse = Sparse(as_integers(ends), as_integers(columns), values)
    return Work(
        first,
        lanes,
        split,
        width,
        span,
        size,
        window(memory, 0, 1, carried),
        window(memory, 0, 1, small),
        W,
        totals,
        factor,
        reach,
        basis,
        null,
        B,
        base,
        window(memory, 0, 0, 0),
        X,
        Y,
        before,
        row,
        weights,
        padding,
        design,
        sparse,
        as_integers(slot),
        precision,
        K,
        V,
        column,
        checkpoints,
        tape,
        ahead,
        behind,
        scores,
        D,
        plan,
        shift(memory, 0, size),
    )


@linked
def count_lanes(model: ModelView, first: int) -> int:
    """How many series from `first` on share their covariances and their gaps."""
    a = model.arrays
    distinct = max(a.T.rows, a.Z.rows, a.Q.rows, a.h.rows, a.P1.rows)
    run = model.series // distinct
    most = min(run - first % run, MOST_LANES, max(PACK, MOST_LANE_WORDS // a.y.cols))
    leader = of_series(a.y, model, first)
    for lane in range(1, most):
        y, differences = of_series(a.y, model, first + lane), 0
        for i in range(y.cols):
            differences += math.isnan(y[i]) != math.isnan(leader[i])
        if differences:
            return lane
    return most


@linked
def words_needed(model: ModelView, keep: int, whole: bool, lanes: IntMatrix) -> int:
    """Write the lanes of each run at its first series, and return the largest run's memory."""
    keep_loops_plain()
    first, words, previous = 0, 0, 0
    while first < model.series:
        count = lanes[first] = count_lanes(model, first)
        if count != previous:
            words = max(words, carve(model.arrays.y, model, first, count, keep, whole).size)
        first, previous = first + count, count
    return words


@inline
def is_loose(model: ModelView, w: Work) -> bool:
    """Whether the data so far leave part of the diffuse start free."""
    return w.totals[RANK] < w.basis.rows
