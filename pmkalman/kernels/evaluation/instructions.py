"""The instructions of a tape, each with its derivative, for one number or for a row of steps.

An instruction is a row (code, a, b, c) of an integer matrix. It reads the slots a, b and c, and
writes the next free slot. In reverse it adds to the adjoints of those slots.
"""

import math

from pmkalman.kernels.native.functions import exp, gamma_density, incomplete_gamma
from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.lazy import lazy
from pmkalman.kernels.native.matrix import IntMatrix, Matrix, shift

ADD, SUBTRACT, MULTIPLY, DIVIDE, WHERE, LESS, AT_MOST, EQUAL = range(8)
ABS, SQRT, EXP, EXPM1, SIN, COS = range(8, 14)
GAMMA = 14  # the regularised incomplete gamma function of a, with the order b


@inline
def _function(code: int, a: float) -> float:
    if code == ABS:
        return abs(a)
    if code == SQRT:
        return math.sqrt(a)
    if code == EXP:
        return exp(a)
    if code == EXPM1:
        return math.expm1(a)
    return math.sin(a) if code == SIN else math.cos(a)


@inline
def _slope(code: int, a: float, result: float) -> float:
    if code == ABS:
        return 1.0 * (a > 0.0) - (a < 0.0)
    if code == SQRT:
        return 0.5 / result
    if code == EXP:
        return result
    if code == EXPM1:
        return result + 1.0
    return math.cos(a) if code == SIN else -math.sin(a)


@inline
def _compare(code: int, a: float, b: float) -> float:
    return 1.0 * (a < b if code == LESS else a <= b if code == AT_MOST else a == b)


@linked
def run_numbers(tape: IntMatrix, x: Matrix, first: int) -> None:
    """The results go to the slots of x from `first` on."""
    keep_loops_plain()
    for i in range(tape.rows):
        code, a, b = tape[i, 0], x[tape[i, 1]], x[tape[i, 2]]
        if code == MULTIPLY:
            result = a * b
        elif code == ADD:
            result = a + b
        elif code == SUBTRACT:
            result = a - b
        elif code == DIVIDE:
            result = a / b
        elif code == WHERE:
            result = b if a != 0.0 else x[tape[i, 3]]
        elif code == GAMMA:
            result = incomplete_gamma(b, a)
        else:
            result = _compare(code, a, b) if code < ABS else _function(code, a)
        x[first + i] = result


@linked
def pull_numbers(tape: IntMatrix, x: Matrix, adjoint: Matrix, first: int) -> None:
    """A result with no adjoint passes nothing on, not even its NaN."""
    keep_loops_plain()
    for i in range(tape.rows - 1, -1, -1):
        bar, code, a, b = adjoint[first + i], tape[i, 0], tape[i, 1], tape[i, 2]
        if bar == 0.0:
            continue
        if code == MULTIPLY:
            adjoint[a] += bar * x[b]
            adjoint[b] += bar * x[a]
        elif code <= SUBTRACT:
            adjoint[a] += bar
            adjoint[b] += bar if code == ADD else -bar
        elif code == DIVIDE:
            adjoint[a] += bar / x[b]
            adjoint[b] -= bar / x[b] * x[first + i]
        elif code == WHERE:
            adjoint[b if x[a] != 0.0 else tape[i, 3]] += bar
        elif code == GAMMA:
            adjoint[a] += bar * gamma_density(x[b], x[a])
        elif code >= ABS:
            adjoint[a] += bar * _slope(code, x[a], x[first + i])


@linked
def run_row(code: int, out: Matrix, a: Matrix, b: Matrix, c: Matrix, count: int) -> None:
    if code == MULTIPLY:
        for t in range(count):
            out[t] = a[t] * b[t]
    elif code <= SUBTRACT:
        sign = 1.0 if code == ADD else -1.0
        for t in range(count):
            out[t] = a[t] + sign * b[t]
    elif code == DIVIDE:
        for t in range(count):
            out[t] = a[t] / b[t]
    elif code == WHERE:
        for t in range(count):
            chosen, other = b[t], c[t]
            out[t] = chosen if a[t] != 0.0 else other
    elif code == EXP:
        for t in range(count):
            out[t] = exp(a[t])
    elif code == GAMMA:
        order = b[0]
        for t in range(count):
            out[t] = incomplete_gamma(order, a[t])
    elif code < ABS:
        for t in range(count):
            out[t] = _compare(code, a[t], b[t])
    else:
        for t in range(count):
            out[t] = _function(code, a[t])


@lazy
def run_rows(tape: IntMatrix, x: Matrix, first: int, count: int) -> None:
    """As `run_numbers`, where a slot is a row of x with `count` steps."""
    for i in range(tape.rows):
        code, out = tape[i, 0], shift(x, first + i, 0)
        a, b, c = shift(x, tape[i, 1], 0), shift(x, tape[i, 2], 0), shift(x, tape[i, 3], 0)
        run_row(code, out, a, b, c, count)


@linked
def _add_products(target: Matrix, bar: Matrix, factor: Matrix, count: int) -> None:
    for t in range(count):
        term = bar[t] * factor[t]
        target[t] += term if bar[t] != 0.0 else 0.0


@lazy
def pull_rows(tape: IntMatrix, x: Matrix, adjoint: Matrix, first: int, count: int) -> None:
    """As `pull_numbers`. An instruction's fifth entry has a bit for each slot that needs it."""
    spare = shift(adjoint, first + tape.rows, 0)
    for i in range(tape.rows - 1, -1, -1):
        code = tape[i, 0]
        needed = tape[i, 4]
        bar = shift(adjoint, first + i, 0)
        result = shift(x, first + i, 0)
        for operand in range(3):
            if not needed >> operand & 1:
                continue
            target = shift(adjoint, tape[i, 1 + operand], 0)
            a, b = shift(x, tape[i, 1], 0), shift(x, tape[i, 2], 0)
            if code == MULTIPLY:
                _add_products(target, bar, a if operand else b, count)
            elif code <= SUBTRACT:
                sign = -1.0 if code == SUBTRACT and operand else 1.0
                for t in range(count):
                    target[t] += sign * bar[t]
            elif code == WHERE:
                for t in range(count):
                    term = bar[t]
                    target[t] += term if (a[t] != 0.0) == (operand == 1) else 0.0
            elif code == DIVIDE:
                for t in range(count):
                    spare[t] = (-result[t] if operand else 1.0) / b[t]
                _add_products(target, bar, spare, count)
            elif code == EXP:
                _add_products(target, bar, result, count)
            elif code == GAMMA:
                order = b[0]
                for t in range(count):
                    spare[t] = gamma_density(order, a[t])
                _add_products(target, bar, spare, count)
            else:
                for t in range(count):
                    spare[t] = _slope(code, a[t], result[t])
                _add_products(target, bar, spare, count)
