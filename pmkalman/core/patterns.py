"""Which entries of an expression can be nonzero, read from its graph."""

import numpy as np
from pytensor import scalar
from pytensor.graph.basic import Constant
from pytensor.graph.op import Op
from pytensor.tensor.basic import Alloc, AllocDiag, Eye, Join, MakeVector
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.subtensor import IncSubtensor

from pmkalman.core.arrays import Array, Tensor, is_symbolic

_DEEPEST = 40


def nonzero_pattern(value: Array, rows: int, cols: int) -> np.ndarray:
    """A mask for the last two axes. It errs on the side of True."""
    mask = _support(value, rows if rows == cols else 0, {}, 0) if is_symbolic(value) else value != 0
    mask = mask.any(axis=tuple(range(mask.ndim - 2)))
    return np.broadcast_to(mask, (rows, cols))


def _support(value: Tensor, size: int, seen: dict[Tensor, np.ndarray], depth: int) -> np.ndarray:
    """A mask that broadcasts to `value`. `size` is the length of its last two axes, if known."""
    if isinstance(value, Constant):
        return np.asarray(value.data) != 0
    unknown = np.ones((1,) * value.ndim, bool)
    if value.owner is None or depth > _DEEPEST:
        return unknown
    if value not in seen:
        mask = _through_op(value, size, seen, depth + 1)
        seen[value] = unknown if mask is None else mask
    return seen[value]


def _holds_entries(op: Op, at: int) -> bool:
    """Whether this input of the Op has values, and not a length, an axis or an index."""
    if isinstance(op, Join):
        return at > 0 or hasattr(op, "axis")
    return at < 2 if isinstance(op, IncSubtensor) else not isinstance(op, Eye)


def _through_op(
    value: Tensor, size: int, seen: dict[Tensor, np.ndarray], depth: int
) -> np.ndarray | None:
    op, inputs = value.owner.op, value.owner.inputs

    def support(variable: Array, size: int = size) -> np.ndarray:
        return _support(variable, size, seen, depth)

    if isinstance(op, Blockwise) and isinstance(op.core_op, AllocDiag):
        op = op.core_op
    if isinstance(op, Elemwise):
        if isinstance(op.scalar_op, scalar.Mul):
            return np.all(np.broadcast_arrays(*map(support, inputs)), axis=0)
        if isinstance(
            op.scalar_op, scalar.Add | scalar.Sub | scalar.Neg | scalar.Sqr | scalar.Cast
        ):
            return np.any(np.broadcast_arrays(*map(support, inputs)), axis=0)
        if isinstance(op.scalar_op, scalar.Second):
            return support(inputs[1])
        if isinstance(op.scalar_op, scalar.Pow):
            power = inputs[1]
            if power.owner and isinstance(power.owner.op, DimShuffle):
                power = power.owner.inputs[0]
            if isinstance(power, Constant) and np.all(power.data > 0):
                return support(inputs[0])
    elif (
        isinstance(op, SpecifyShape | Alloc)
        or isinstance(op, DimShuffle)
        and op.is_left_expand_dims
    ):
        mask = support(inputs[0])
        return mask.reshape((1,) * (value.ndim - mask.ndim) + mask.shape)
    elif isinstance(op, Eye) and size > 1 and None in value.type.shape:
        return np.eye(size, dtype=bool) if not support(inputs[2]) else None
    elif isinstance(op, AllocDiag) and size > 1 and 1 not in value.type.shape[-2:]:
        plain = op.offset == 0 and min(op.axis1, op.axis2) == op.inner_inputs[0].ndim - 1
        return support(inputs[0], 0)[..., None] & np.eye(size, dtype=bool) if plain else None
    elif isinstance(op, Eye | Join | MakeVector | IncSubtensor | DimShuffle):
        masks = []  # these only move or add entries, so they can do that to masks of ones
        for at, variable in enumerate(inputs):
            if not _holds_entries(op, at):
                if not isinstance(variable, Constant):
                    return None
                masks.append(variable.data)
            elif None in variable.type.shape:
                return None
            else:
                mask = np.broadcast_to(support(variable, 0), variable.type.shape)
                masks.append(np.array(mask, value.dtype))
        result: list[list[Array]] = [[None]]
        op.perform(value.owner, masks, result)
        return np.asarray(result[0][0]) != 0
    return None
