"""A function applied many times over, as one node that a tape can unroll."""

from collections.abc import Callable, Sequence

import pytensor
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph

from pmkalman.core.arrays import Array, is_symbolic


class Repeat(OpFromGraph):
    step: Callable[..., Sequence[Array]]
    count: int


def repeat(step: Callable[..., Sequence[Array]], state: Sequence[Array], count: int) -> list[Array]:
    """`step` takes the arrays of the state, and returns their next values."""
    if not is_symbolic(*state):
        for _ in range(count):
            state = step(*state)
        return list(state)
    state = [pt.as_tensor_variable(value) for value in state]
    free = [value.type() for value in state]
    steps = pytensor.scan(step, outputs_info=free, n_steps=count, return_updates=False)
    last = [pt.specify_shape(values[-1], first.type.shape) for values, first in zip(steps, free)]
    op = Repeat(free, last, inline=True)
    op.step, op.count = step, count
    return op(*state)
