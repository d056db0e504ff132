"""The likelihood kernel: a program turns the inputs into a system, and the best method takes it.

A program is a list of integer matrices, which `graph.tape.program` writes in the order below.
"""

import numpy as np

from pmkalman.kernels.evaluation.autoregression import add_later_steps, is_autoregression
from pmkalman.kernels.evaluation.differenced import Differencing, Reduced, differenced_likelihood
from pmkalman.kernels.evaluation.filling import (
    TAPE_SECTIONS,
    Call,
    Tape,
    count_series,
    fill,
    pull,
    read_tape,
    section,
    target_of,
    words_before,
)
from pmkalman.kernels.evaluation.starts import over_blocks
from pmkalman.kernels.families.laplace import laplace_batch
from pmkalman.kernels.families.sites import SiteArrays, site_arrays
from pmkalman.kernels.likelihood.batch import filter_batch
from pmkalman.kernels.likelihood.reframing import (
    add_from_frame,
    gradients_in_frame,
    reframe,
    suits_frame,
)
from pmkalman.kernels.native.background import BackgroundKernel
from pmkalman.kernels.native.descriptors import ADDRESS, LENGTHS, STRIDES, contiguous, numbers_at
from pmkalman.kernels.native.jit import Indices, Input, Vector, keep_loops_plain, linked
from pmkalman.kernels.native.lazy import lazy
from pmkalman.kernels.native.matrix import IntMatrix, Matrix, keep_alive, view, window
from pmkalman.kernels.native.rows import are_finite, clear
from pmkalman.kernels.shortcuts import AUTOREGRESSION, DIFFERENCING, may_take
from pmkalman.kernels.workspace import (
    SYSTEM_ARRAYS,
    Arrays,
    Gradients,
    ModelView,
    model_of,
    with_arrays,
    with_outputs,
)

# The sizes are m, p, whether there is a differenced form, and the length of its polynomial. If
# any output has a family, the code of each follows.
SIZES, CHECKS, STARTS, BLOCKS, FREE_T, FREE_Q, MATRICES = range(7)
DIFFERENCED = MATRICES + TAPE_SECTIONS
_CODES = 4
_EXPOSURE, _ALPHA = range(len(SYSTEM_ARRAYS), len(SYSTEM_ARRAYS) + 2)


@linked
def _arrays(tape: Tape, call: Call, memory: Matrix, y: Matrix, gradient: bool) -> Arrays:
    return Arrays(
        target_of(tape, call, memory, 0, gradient),
        target_of(tape, call, memory, 1, gradient),
        target_of(tape, call, memory, 2, gradient),
        target_of(tape, call, memory, 3, gradient),
        target_of(tape, call, memory, 4, gradient),
        target_of(tape, call, memory, 5, gradient),
        target_of(tape, call, memory, 6, gradient),
        target_of(tape, call, memory, 7, gradient),
        y,
    )


@linked
def _family(tape: Tape, call: Call, memory: Matrix, codes: IntMatrix, gradient: bool) -> SiteArrays:
    if not codes.cols:
        return site_arrays(codes, window(memory, 0, 1, 0), window(memory, 0, 1, 0))
    exposure = target_of(tape, call, memory, _EXPOSURE, gradient)
    return site_arrays(codes, exposure, target_of(tape, call, memory, _ALPHA, gradient))


@linked
def _reduced(tape: Tape, call: Call, memory: Matrix, y: Matrix, gradient: bool) -> Reduced:
    return Reduced(
        target_of(tape, call, memory, 0, gradient),
        target_of(tape, call, memory, 1, gradient),
        target_of(tape, call, memory, 2, gradient),
        target_of(tape, call, memory, 3, gradient),
        target_of(tape, call, memory, 4, gradient),
        target_of(tape, call, memory, 5, gradient),
        y,
    )


@lazy
def _by_differences(
    program: IntMatrix,
    constants: Matrix,
    call: Call,
    y: Matrix,
    dy: Matrix,
    weights: Matrix,
    loglik: Matrix,
    wanted: bool,
) -> bool:
    """The constants start with the log-volume and the differencing polynomial."""
    sizes, tape = section(program, SIZES), read_tape(program, DIFFERENCED, constants)
    held = np.empty(words_before(tape, call, tape.targets.rows))
    memory = window(view(held), 0, 1, held.size)
    how = Differencing(window(constants, 1, 1, sizes[3]), constants[0], sizes[0])
    fill(tape, call, memory)
    given, g = _reduced(tape, call, memory, y, False), _reduced(tape, call, memory, dy, True)
    done = differenced_likelihood(given, g, how, weights, loglik)
    if done and wanted:
        pull(tape, call, memory)
    keep_alive(held)
    return done


@lazy
def _by_autoregression(model: ModelView, g: Gradients, weights: Matrix, loglik: Matrix) -> None:
    keep_loops_plain()
    y, m = model.arrays.y, model.m
    first = np.empty((y.rows, m))
    for series in range(y.rows):
        for i in range(m):
            first[series, i] = y[series, i]
    arrays = with_outputs(model.arrays, model.arrays.h, view(first))
    head = with_arrays(model, arrays, model.regressors, model.series, m // model.p)
    filter_batch(head, g, weights, loglik)
    add_later_steps(model, g, weights, loglik)
    keep_alive(first)


@linked
def _batch(
    model: ModelView,
    family: SiteArrays,
    g: Gradients,
    of_family: SiteArrays,
    weights: Matrix,
    loglik: Matrix,
) -> None:
    if family.codes.cols:
        laplace_batch(model, family, g, of_family, weights, loglik)
    else:
        filter_batch(model, g, weights, loglik)


@lazy
def _in_frame(
    model: ModelView,
    family: SiteArrays,
    g: Gradients,
    of_family: SiteArrays,
    weights: Matrix,
    loglik: Matrix,
) -> bool:
    """False, with no gradient added, unless all values are finite. The frame may be to blame."""
    framed, frame, held, is_done = reframe(model, g.arrays.Z.cols > 0)
    own, held_gradients = gradients_in_frame(framed, frame, g)
    if is_done:
        _batch(framed, family, own, of_family, weights, loglik)
    if is_done and are_finite(loglik):
        add_from_frame(own.arrays, frame, g.arrays)
    else:
        is_done = False
        for added in (g.arrays.h, g.arrays.d, g.arrays.y, of_family.exposure, of_family.alpha):
            clear(added, added.rows * added.cols)
    keep_alive(held, held_gradients)
    return is_done


@linked
def _by_filter(
    program: IntMatrix,
    constants: Matrix,
    call: Call,
    y: Matrix,
    dy: Matrix,
    weights: Matrix,
    loglik: Matrix,
) -> None:
    """`weights` is empty if no gradient is wanted."""
    sizes, tape = section(program, SIZES), read_tape(program, MATRICES, constants)
    held = np.empty(words_before(tape, call, tape.targets.rows))
    memory, blocks = window(view(held), 0, 1, held.size), section(program, BLOCKS)
    fill(tape, call, memory)
    arrays = _arrays(tape, call, memory, y, False)
    model = model_of(arrays, section(program, STARTS), call.series, call.n, sizes[0], sizes[1])
    g = Gradients(
        _arrays(tape, call, memory, dy, True), section(program, FREE_T), section(program, FREE_Q)
    )
    over_blocks(model, g.arrays, blocks, False)
    codes = window(sizes, _CODES, 1, sizes.cols - _CODES)
    family, of_family = (
        _family(tape, call, memory, codes, False),
        _family(tape, call, memory, codes, True),
    )
    if not codes.cols and may_take(AUTOREGRESSION) and is_autoregression(model, g):
        _by_autoregression(model, g, weights, loglik)
    elif not (suits_frame(model) and _in_frame(model, family, g, of_family, weights, loglik)):
        _batch(model, family, g, of_family, weights, loglik)
    if weights.cols:
        over_blocks(model, g.arrays, blocks, True)
        pull(tape, call, memory)
    keep_alive(held)


@lazy
def _copy_data(out: Matrix, table: IntMatrix) -> None:
    keep_loops_plain()
    n, p = table[0, LENGTHS + 1], table[0, LENGTHS + 2]
    for series in range(out.rows):
        for t in range(n):
            row = table[0, ADDRESS] + series * table[0, STRIDES] + t * table[0, STRIDES + 1]
            for i in range(p):
                out[series, t * p + i] = numbers_at(row + i * table[0, STRIDES + 2], 1)[0]


@linked
def _is_contiguous(table: IntMatrix, row: int) -> bool:
    keep_loops_plain()
    stride, packed = 8, True
    for axis in range(2, -1, -1):
        packed &= table[row, LENGTHS + axis] == 1 or table[row, STRIDES + axis] == stride
        stride *= table[row, LENGTHS + axis]
    return packed


@BackgroundKernel
def likelihood(described: Indices, instructions: Indices, numbers: Input) -> Vector:
    """Each series' log-likelihood. It writes the wanted gradients of their weighted sum.

    The table describes the inputs, their gradients, and last the weights, which are absent if no
    gradient is wanted. The first input is y, shaped (series or 1, n, p). Impossible matrices give
    -inf.
    """
    table, program, constants = view(described), view(instructions), view(numbers)
    inputs, n = table.rows // 2, table[0, LENGTHS + 1]
    call = Call(table, inputs, count_series(table, section(program, CHECKS), n), n)
    for i in range(inputs):
        if table[inputs + i, ADDRESS]:
            gradient = contiguous(table, inputs + i)
            clear(gradient, gradient.rows * gradient.cols)
    y, copied = contiguous(table, 0), not _is_contiguous(table, 0)
    result, spare = np.empty(call.series), np.empty(call.series + copied * y.rows * y.cols)
    if copied:
        y = window(view(spare), call.series, y.rows, y.cols)
        _copy_data(y, table)
    dy = contiguous(table, inputs) if table[inputs, ADDRESS] else window(y, 0, 1, 0)
    last, weights = table.rows - 1, window(view(spare), 0, 1, call.series)
    wanted = table[last, ADDRESS] != 0
    stride = table[last, STRIDES] * (table[last, LENGTHS] == call.series)
    for i in range(call.series):
        weights[i] = numbers_at(table[last, ADDRESS] + i * stride, 1)[0] if wanted else 1.0
    loglik = window(view(result), 0, 1, call.series)
    if not (
        section(program, SIZES)[2]
        and may_take(DIFFERENCING)
        and _by_differences(program, constants, call, y, dy, weights, loglik, wanted)
    ):
        clear(dy, dy.rows * dy.cols)
        _by_filter(
            program, constants, call, y, dy, window(weights, 0, 1, call.series * wanted), loglik
        )
    keep_alive(spare)
    return result
