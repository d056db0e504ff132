"""The kernel that runs the rest of a model's graph: its priors, transforms and their gradients.

An instruction is a row (code, out, count, a, b, c, d). It writes `count` numbers from the slot
`out` on. Unless its code says otherwise, it reads as many from each of the slots a, b and c on.
"""

import math

from pmkalman.kernels.evaluation.instructions import GAMMA, run_row
from pmkalman.kernels.native.descriptors import ADDRESS, LENGTHS, STRIDES, numbers_at
from pmkalman.kernels.native.jit import Indices, Input, Vector, entry, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import IntMatrix, Matrix, shift, view, window
from pmkalman.kernels.native.rows import add_multiple, clear, long_dot

FIELDS = 7
LOG, LOG1P, TANH, LOG_GAMMA, POWER = range(GAMMA + 1, GAMMA + 6)
(
    READ,  # from the array in row a of the table
    WRITE,  # to that array, from `out` on
    RESUME,  # from that array, which is the memory of an earlier program
    CONSTANTS,  # from the constant a on
    FILL,  # with the one number in slot a
    GATHER,  # from the slots that the places list, from place a on
    SUMS,  # each of b adjacent numbers
    PRODUCT,  # of a (count, c) and a (c, d) matrix
    CHOLESKY,  # of a (count, count) matrix
    SOLVE,  # a lower triangular (count, count) matrix, for a (count, c) one
    RECURSION,  # as the Op of that name, for `count` rows of c steps
) = range(POWER + 1, POWER + 12)


@linked
def _function(code: int, out: Matrix, a: Matrix, b: Matrix, count: int) -> None:
    keep_loops_plain()
    for i in range(count):
        if code == LOG:
            out[i] = math.log(a[i])
        elif code == LOG1P:
            out[i] = math.log1p(a[i])
        elif code == TANH:
            out[i] = math.tanh(a[i])
        else:
            out[i] = math.lgamma(a[i]) if code == LOG_GAMMA else a[i] ** b[i]


@linked
def _read(out: Matrix, array: IntMatrix, count: int) -> None:
    """`array` is its row of the table. Its strides may be any."""
    keep_loops_plain()
    at = 0
    for i in range(array[LENGTHS] if count else 0):
        for j in range(array[LENGTHS + 1]):
            for k in range(array[LENGTHS + 2]):
                row = i * array[STRIDES] + j * array[STRIDES + 1] + k * array[STRIDES + 2]
                for last in range(array[LENGTHS + 3]):
                    out[at] = numbers_at(array[ADDRESS] + row + last * array[STRIDES + 3], 1)[0]
                    at += 1


@linked
def _product(out: Matrix, A: Matrix, B: Matrix) -> None:
    keep_loops_plain()
    for i in range(A.rows):
        if B.cols == 1:
            out[i] = long_dot(shift(A, i, 0), B, A.cols)
            continue
        for j in range(B.cols):
            total = 0.0
            for inner in range(A.cols):
                total += A[i, inner] * B[inner, j]
            out[i, j] = total


@linked
def _cholesky(L: Matrix, A: Matrix) -> None:
    """All of it is NaN unless A is positive definite."""
    keep_loops_plain()
    clear(L, L.rows * L.rows)
    is_definite = True
    for i in range(L.rows):
        for j in range(i + 1):
            left = A[i, j] - long_dot(shift(L, i, 0), shift(L, j, 0), j)
            L[i, j] = math.sqrt(left) if i == j else left / L[j, j]
        is_definite &= L[i, i] > 0.0
    for i in range(0 if is_definite else L.rows * L.rows):
        L[i] = math.nan


@linked
def _solve(X: Matrix, L: Matrix, B: Matrix) -> None:
    keep_loops_plain()
    for i in range(L.rows):
        for j in range(X.cols):
            X[i, j] = B[i, j]
        for inner in range(i):
            add_multiple(shift(X, i, 0), -L[i, inner], shift(X, inner, 0), X.cols)
        for j in range(X.cols):
            X[i, j] /= L[i, i]


@linked
def _matrix_step(step: IntMatrix, x: Matrix) -> None:
    keep_loops_plain()
    code, out, rows, a, b, c, d = step[0], step[1], step[2], step[3], step[4], step[5], step[6]
    if code == PRODUCT:
        _product(window(x, out, rows, d), window(x, a, rows, c), window(x, b, c, d))
    elif code == CHOLESKY:
        _cholesky(window(x, out, rows, rows), window(x, a, rows, rows))
    elif code == SOLVE:
        _solve(window(x, out, rows, c), window(x, a, rows, rows), window(x, b, rows, c))
    elif code == SUMS:
        for i in range(rows):
            total = 0.0
            for at in range(a + i * b, a + (i + 1) * b):
                total += x[at]
            x[out + i] = total
    else:
        for i in range(rows):
            last = 0.0
            for t in range(c):
                value = x[b + i * c + t]
                last = x[out + i * c + t] = x[a + i] * last + value if t else value


@linked
def _copy(target: Matrix, source: Matrix, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@entry
def interpret(
    described: Indices, program: Indices, listed: Indices, numbers: Input, memory: Vector
) -> None:
    """The table describes the inputs, and then the outputs, which must be contiguous."""
    keep_loops_plain()
    table, steps, places, constants = view(described), view(program), view(listed), view(numbers)
    x = view(memory)
    for at in range(steps.rows):
        code, out, count, a = steps[at, 0], shift(x, steps[at, 1], 0), steps[at, 2], steps[at, 3]
        if code <= POWER:
            first, second = shift(x, a, 0), shift(x, steps[at, 4], 0)
            if code <= GAMMA:
                run_row(code, out, first, second, shift(x, steps[at, 5], 0), count)
            else:
                _function(code, out, first, second, count)
        elif code == GATHER:
            for i in range(count):
                out[i] = x[places[a + i]]
        elif code == FILL:
            value = x[a]
            for i in range(count):
                out[i] = value
        elif code == CONSTANTS:
            _copy(out, shift(constants, 0, a), count)
        elif code == READ:
            _read(out, shift(table, a, 0), count)
        elif code == RESUME:
            _copy(out, numbers_at(table[a, ADDRESS], count), count)
        elif code == WRITE:
            _copy(numbers_at(table[a, ADDRESS], count), out, count)
        else:
            _matrix_step(shift(steps, at, 0), x)
