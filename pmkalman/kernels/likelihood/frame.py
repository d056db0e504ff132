"""A frame that moves with the states, in which the filter has less to do.

Seen from it, two kinds of state stand still:

- A *pair* that rotates, with equal shocks on both its states, becomes two random walks. Its design
  turns instead. The harmonics of a season are such pairs.
- A *fixed* state has no shock. It is known from its start, so it leaves the filter, and its
  design becomes a regressor.

`graph.frame` finds them. The frame lists the states in a new order: those that still move, then
the random walks with the pairs last, and then the fixed ones, with the diffuse first.
"""

from typing import NamedTuple

from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import IntMatrix, Matrix, as_integers, shift, window
from pmkalman.kernels.native.products import Sparse, compress, multiply
from pmkalman.kernels.native.rows import add_multiple, clear, copy_rows
from pmkalman.kernels.workspace import ModelView, take

# The entries of `ModelView.frame`. The order of the states follows them.
FIRST_PAIR, KEPT, PROPER, ORDER = range(4)


class Frame(NamedTuple):
    order: IntMatrix  # the state of the model at each place; empty if there is no frame
    first_pair: int
    kept: int  # the states that stay in the filter
    phases: Matrix  # (n, states of pairs) the cosine and the sine of each pair's angle
    turn: Sparse  # T among the fixed states
    is_turning: bool  # that T is not the identity


@inline
def no_frame(model: ModelView) -> Frame:
    none = window(model.arrays.y, 0, 0, 0)
    nothing = as_integers(none)
    return Frame(nothing, model.m, model.m, none, Sparse(nothing, nothing, none), False)


@inline
def state_at(frame: Frame, place: int) -> int:
    return frame.order[place] if frame.order.cols else place


@inline
def count_fixed(frame: Frame) -> int:
    return frame.turn.ends.cols


@inline
def words_of_frame(model: ModelView) -> int:
    kept = model.frame[KEPT]
    return model.n * (kept - model.frame[FIRST_PAIR]) + 3 * (model.m - kept + 2) ** 2 + 16


@linked
def make_frame(model: ModelView, memory: Matrix) -> Frame:
    keep_loops_plain()
    m, T, order = model.m, model.arrays.T, window(model.frame, ORDER, 1, model.m)
    first_pair, kept = model.frame[FIRST_PAIR], model.frame[KEPT]
    fixed = m - kept
    phases, used = take(memory, 0, model.n, kept - first_pair)
    block, used = take(memory, used, fixed, fixed)
    ends, used = take(memory, used, 1, fixed)
    columns, used = take(memory, used, 1, fixed * fixed)
    turn = Sparse(as_integers(ends), as_integers(columns), take(memory, used, 1, fixed * fixed)[0])
    for t in range(model.n):
        for at in range(0, phases.cols, 2):
            row = order[first_pair + at]
            cos, sin = T[row * m + row], T[row * m + order[first_pair + at + 1]]
            phases[t, at] = phases[t - 1, at] * cos - phases[t - 1, at + 1] * sin if t else 1.0
            phases[t, at + 1] = phases[t - 1, at] * sin + phases[t - 1, at + 1] * cos if t else 0.0
    for i in range(fixed):
        for j in range(fixed):
            block[i, j] = T[order[kept + i] * m + order[kept + j]]
    return Frame(order, first_pair, kept, phases, turn, compress(turn, block, False) > 0)


@linked
def into_frame(frame: Frame, t: int, row: Matrix, out: Matrix) -> None:
    """The kept entries of a row of a design, or of an intercept, at step t."""
    keep_loops_plain()
    for j in range(frame.first_pair):
        out[j] = row[frame.order[j]]
    for j in range(frame.first_pair, frame.kept, 2):
        phase = shift(frame.phases, t, j - frame.first_pair)
        first, second = row[frame.order[j]], row[frame.order[j + 1]]
        out[j] = first * phase[0] - second * phase[1]
        out[j + 1] = first * phase[1] + second * phase[0]


@linked
def out_of_frame(frame: Frame, t: int, x: Matrix, out: Matrix) -> None:
    """The model's states at step t. x has the kept ones, and then the fixed ones at that step."""
    keep_loops_plain()
    for j in range(frame.kept + count_fixed(frame)):
        out[state_at(frame, j)] = x[j]
    for j in range(frame.first_pair, frame.kept, 2):
        phase = shift(frame.phases, t, j - frame.first_pair)
        out[frame.order[j]] = x[j] * phase[0] + x[j + 1] * phase[1]
        out[frame.order[j + 1]] = x[j + 1] * phase[0] - x[j] * phase[1]


@linked
def advance_fixed(frame: Frame, F: Matrix) -> None:
    """Move columns of fixed states on by a step. F is padded, and has as many rows to spare."""
    fixed = count_fixed(frame)
    if frame.is_turning:
        multiply(shift(F, fixed, 0), window(F, 0, 0, 0), frame.turn, F, 0, F.cols)
        copy_rows(F, shift(F, fixed, 0), fixed, 0, F.cols)


@inline
def start_effects(frame: Frame, effects: Matrix) -> None:
    """The effects of the fixed states' starts on themselves, for `advance_fixed` to carry on."""
    clear(effects, count_fixed(frame) * effects.cols)
    for j in range(count_fixed(frame)):
        effects[j, j] = 1.0


@linked
def write_regressors(frame: Frame, row: Matrix, effects: Matrix, out: Matrix) -> None:
    """The effect of each fixed state's start on what a row of a design reads."""
    keep_loops_plain()
    fixed = count_fixed(frame)
    for j in range(fixed):
        out[j] = 0.0 if frame.is_turning else row[frame.order[frame.kept + j]]
    for j in range(fixed if frame.is_turning else 0):
        weight = row[frame.order[frame.kept + j]]
        if weight != 0.0:
            add_multiple(out, weight, shift(effects, j, 0), fixed)
