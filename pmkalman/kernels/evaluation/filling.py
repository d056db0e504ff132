"""Running a tape: from a model's inputs to some target arrays, and back to the inputs' gradients.

A tape has two halves. The *numbers* run once for each series. The *rows* depend on time, and run on
a chunk of steps at once. Each half has these slots, in order: those given to it, one for each load
from an input, and one for each instruction. The numbers are given the constants, and the rows are
given some of the numbers.

`table` describes the inputs, and then their gradients, with the address 0 for an unwanted one.
"""

from typing import NamedTuple

from pmkalman.kernels.evaluation.instructions import pull_numbers, pull_rows, run_numbers, run_rows
from pmkalman.kernels.native.descriptors import (
    ADDRESS,
    LENGTHS,
    MOST_AXES,
    STRIDES,
    contiguous,
    numbers_at,
)
from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import IntMatrix, Matrix, shift, window
from pmkalman.kernels.native.rows import clear

# In place of an index or a length: the axis runs over the series, or over time.
EACH_SERIES, EACH_STEP = -1, -2
# Columns of `Tape.targets`. A target that is a constant input is that input itself.
SIZE, VARYING, BY_SERIES, WANTED, INPUT = range(5)
TAPE_SECTIONS = 9
_CHUNK = 128

# The wording of each check on a length, by its number. `graph.tape` fills it.
MESSAGES: dict[int, str] = {}


class ShapeError(ValueError):
    """A length that was only known at run time does not fit."""

    def __init__(self, message: int | str, found: int = 0, wanted: int = 0) -> None:
        text = MESSAGES.get(message, "") if isinstance(message, int) else message
        super().__init__(text.replace("{found}", str(found)).replace("{wanted}", str(wanted)))


class Half(NamedTuple):
    given: int
    loads: IntMatrix  # the input, and an index for each of its axes
    code: IntMatrix
    outputs: IntMatrix  # the target, the place within one of its steps, and the slot


class Tape(NamedTuple):
    targets: IntMatrix
    constants: Matrix
    passed: IntMatrix  # the slots of the numbers that the rows are given, and if they need adjoints
    numbers: Half
    rows: Half


class Call(NamedTuple):
    table: IntMatrix
    inputs: int
    series: int
    n: int


@inline
def section(program: IntMatrix, i: int) -> IntMatrix:
    """A program starts with the offset, rows and columns of each of its matrices."""
    return window(program, program[3 * i], program[3 * i + 1], program[3 * i + 2])


@linked
def read_tape(program: IntMatrix, first: int, constants: Matrix) -> Tape:
    span, passed = section(program, first + 1), section(program, first + 2)
    numbers = Half(
        span[1],
        section(program, first + 3),
        section(program, first + 4),
        section(program, first + 5),
    )
    rows = Half(
        passed.rows,
        section(program, first + 6),
        section(program, first + 7),
        section(program, first + 8),
    )
    return Tape(
        section(program, first), window(constants, span[0], 1, span[1]), passed, numbers, rows
    )


@inline
def _require_length(found: int, wanted: int, message: int) -> None:
    """Apart from its caller, since Numba 0.65 raises a reassigned variable with its first value."""
    if found != wanted:
        raise ShapeError(message, found, wanted)


@linked
def count_series(table: IntMatrix, checks: IntMatrix, n: int) -> int:
    """Raise unless the inputs fit. A check is an input, an axis, a length and a message."""
    keep_loops_plain()
    series = 1
    for i in range(checks.rows):
        found, wanted = table[checks[i, 0], LENGTHS + checks[i, 1]], checks[i, 2]
        if wanted == EACH_SERIES:
            series = found if series == 1 else series
            wanted = 1 if found == 1 else max(series, 1)
        elif wanted == EACH_STEP:
            wanted = max(n, 1)
        _require_length(found, wanted, checks[i, 3])
    return series


@inline
def _count_slots(half: Half) -> int:
    return half.given + half.loads.rows + half.code.rows


@linked
def words_before(tape: Tape, call: Call, stop: int) -> int:
    """The memory of the slots, and of the targets before `stop` with their gradients."""
    keep_loops_plain()
    words = 2 * _count_slots(tape.numbers) + _CHUNK * (2 * _count_slots(tape.rows) + 1)
    for i in range(stop):
        about = shift(tape.targets, i, 0)
        size = (
            about[SIZE]
            * (call.n if about[VARYING] else 1)
            * (call.series if about[BY_SERIES] else 1)
        )
        words += size * (1 + about[WANTED]) if about[INPUT] < 0 else 0
    return words


@linked
def target_of(tape: Tape, call: Call, memory: Matrix, i: int, gradient: bool) -> Matrix:
    """A row for each series, or one for all. A gradient that is not wanted is empty."""
    about = shift(tape.targets, i, 0)
    if gradient and not about[WANTED]:
        return window(memory, 0, 1, 0)
    if about[INPUT] >= 0:
        return contiguous(call.table, about[INPUT])
    rows = call.series if about[BY_SERIES] else 1
    cols = about[SIZE] * (call.n if about[VARYING] else 1)
    return window(memory, words_before(tape, call, i) + gradient * rows * cols, rows, cols)


@inline
def _locate(table: IntMatrix, row: int, load: IntMatrix, series: int) -> tuple[int, int]:
    """The address of a load at step 0, and its stride in time."""
    keep_loops_plain()
    address, stride = table[row, ADDRESS], 0
    for axis in range(MOST_AXES):
        index, step = load[1 + axis], table[row, STRIDES + axis]
        if index == EACH_STEP:
            stride = step
        elif index == EACH_SERIES:
            address += step * series * (table[row, LENGTHS + axis] > 1)
        else:
            address += step * index
    return address, stride


@linked
def _run_numbers(tape: Tape, call: Call, x: Matrix, series: int) -> None:
    keep_loops_plain()
    half = tape.numbers
    for i in range(half.given):
        x[i] = tape.constants[i]
    for i in range(half.loads.rows):
        address, _ = _locate(call.table, half.loads[i, 0], shift(half.loads, i, 0), series)
        x[half.given + i] = numbers_at(address, 1)[0]
    run_numbers(half.code, x, half.given + half.loads.rows)


@inline
def _slots_of_rows(tape: Tape, memory: Matrix) -> Matrix:
    """Their values, and below those their adjoints."""
    return window(memory, 2 * _count_slots(tape.numbers), 2 * _count_slots(tape.rows) + 1, _CHUNK)


@linked
def _run_rows(tape: Tape, call: Call, memory: Matrix, series: int, begin: int, count: int) -> None:
    half, x = tape.rows, _slots_of_rows(tape, memory)
    for i in range(half.given if begin == 0 else 0):
        for t in range(_CHUNK):
            x[i, t] = memory[tape.passed[i, 0]]
    for i in range(half.loads.rows):
        address, stride = _locate(call.table, half.loads[i, 0], shift(half.loads, i, 0), series)
        for t in range(count):
            x[half.given + i, t] = numbers_at(address + (begin + t) * stride, 1)[0]
    run_rows(half.code, x, half.given + half.loads.rows, count)


@inline
def _rounds(tape: Tape, call: Call, timed: bool) -> int:
    """For how many series a half must run."""
    keep_loops_plain()
    by_series = False
    for i in range(tape.targets.rows):
        about = shift(tape.targets, i, 0)
        by_series |= about[BY_SERIES] > 0 and about[INPUT] < 0 and about[VARYING] >= timed
    return 0 if timed and tape.rows.outputs.rows == 0 else call.series if by_series else 1


@inline
def _end_of_target(outputs: IntMatrix, first: int) -> int:
    """Outputs are sorted by their target."""
    keep_loops_plain()
    last = first
    while last < outputs.rows and outputs[last, 0] == outputs[first, 0]:
        last += 1
    return last


@linked
def _write_rows(
    tape: Tape, call: Call, memory: Matrix, series: int, begin: int, count: int
) -> None:
    keep_loops_plain()
    outputs, x = tape.rows.outputs, _slots_of_rows(tape, memory)
    first = 0
    while first < outputs.rows:
        target, last = outputs[first, 0], _end_of_target(outputs, first)
        out, size = target_of(tape, call, memory, target, False), tape.targets[target, SIZE]
        for i in range(first, last if series < out.rows else first):
            place = shift(out, series, begin * size + outputs[i, 1])
            values = shift(x, outputs[i, 2], 0)
            for t in range(count):
                place[t * size] = values[t]
        first = last


@linked
def _read_rows(tape: Tape, call: Call, memory: Matrix, series: int, begin: int, count: int) -> None:
    """The reverse of `_write_rows`."""
    keep_loops_plain()
    outputs, first = tape.rows.outputs, 0
    adjoint = shift(_slots_of_rows(tape, memory), _count_slots(tape.rows), 0)
    while first < outputs.rows:
        target, last = outputs[first, 0], _end_of_target(outputs, first)
        out, size = target_of(tape, call, memory, target, True), tape.targets[target, SIZE]
        for i in range(first, last if out.cols and series < out.rows else first):
            place = shift(out, series, begin * size + outputs[i, 1])
            bar = shift(adjoint, outputs[i, 2], 0)
            for t in range(count):
                bar[t] += place[t * size]
        first = last


@linked
def fill(tape: Tape, call: Call, memory: Matrix) -> None:
    """Write the targets, and zero their gradients."""
    keep_loops_plain()
    start, outputs = words_before(tape, call, 0), tape.numbers.outputs
    clear(shift(memory, 0, start), words_before(tape, call, tape.targets.rows) - start)
    for series in range(_rounds(tape, call, False)):
        _run_numbers(tape, call, memory, series)
        first = 0
        while first < outputs.rows:
            out = target_of(tape, call, memory, outputs[first, 0], False)
            last = _end_of_target(outputs, first)
            size, at = tape.targets[outputs[first, 0], SIZE], 0
            while at < out.cols and series < out.rows:
                for i in range(first, last):
                    out[series, at + outputs[i, 1]] = memory[outputs[i, 2]]
                at += size
            first = last
        for begin in range(0, call.n if series < _rounds(tape, call, True) else 0, _CHUNK):
            count = min(_CHUNK, call.n - begin)
            _run_rows(tape, call, memory, series, begin, count)
            _write_rows(tape, call, memory, series, begin, count)


@linked
def _add_to_input(
    call: Call, load: IntMatrix, series: int, begin: int, count: int, bar: Matrix
) -> None:
    keep_loops_plain()
    if call.table[call.inputs + load[0], ADDRESS]:
        address, stride = _locate(call.table, call.inputs + load[0], load, series)
        for t in range(count):
            numbers_at(address + (begin + t) * stride, 1)[0] += bar[t]


@linked
def _pull_rows(
    tape: Tape, call: Call, memory: Matrix, series: int, adjoint_of_numbers: Matrix
) -> None:
    """The values of a chunk are found again, which is cheaper than keeping them all."""
    half, x = tape.rows, _slots_of_rows(tape, memory)
    adjoint = shift(x, _count_slots(half), 0)
    clear(adjoint, half.given * _CHUNK)
    for begin in range(0, call.n, _CHUNK):
        count = min(_CHUNK, call.n - begin)
        _run_rows(tape, call, memory, series, begin, count)
        clear(shift(adjoint, half.given, 0), (_count_slots(half) - half.given) * _CHUNK)
        _read_rows(tape, call, memory, series, begin, count)
        pull_rows(half.code, x, adjoint, half.given + half.loads.rows, count)
        for i in range(half.loads.rows):
            _add_to_input(
                call,
                shift(half.loads, i, 0),
                series,
                begin,
                count,
                shift(adjoint, half.given + i, 0),
            )
    for i in range(half.given):
        for t in range(_CHUNK if tape.passed[i, 1] else 0):
            adjoint_of_numbers[tape.passed[i, 0]] += adjoint[i, t]


@linked
def pull(tape: Tape, call: Call, memory: Matrix) -> None:
    """After `fill`, pass the targets' gradients on to the inputs."""
    keep_loops_plain()
    half, outputs, rounds = tape.numbers, tape.numbers.outputs, _rounds(tape, call, False)
    adjoint = shift(memory, 0, _count_slots(half))
    for series in range(rounds):
        if rounds > 1:
            _run_numbers(tape, call, memory, series)
        clear(adjoint, _count_slots(half))
        first = 0
        while first < outputs.rows:
            out = target_of(tape, call, memory, outputs[first, 0], True)
            last = _end_of_target(outputs, first)
            size = tape.targets[outputs[first, 0], SIZE]
            for i in range(first, last if series < out.rows else first):
                at, total = outputs[i, 1], 0.0
                while at < out.cols and outputs[i, 2] >= half.given:
                    total, at = total + out[series, at], at + size
                adjoint[outputs[i, 2]] += total
            first = last
        if series < _rounds(tape, call, True):
            _pull_rows(tape, call, memory, series, adjoint)
        pull_numbers(half.code, memory, adjoint, half.given + half.loads.rows)
        for i in range(half.loads.rows):
            _add_to_input(
                call, shift(half.loads, i, 0), series, 0, 1, shift(adjoint, 0, half.given + i)
            )
