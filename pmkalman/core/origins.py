"""Where an axis of a PyTensor expression comes from, and so which labels it has in a model."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from pymc import Model
from pymc.pytensorf import rvs_in_graph
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import explicit_graph_inputs
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, AllocDiag, Join
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.subtensor import IncSubtensor, Subtensor

from pmkalman.core.arrays import INTERPRETED, Tensor
from pmkalman.core.lengths import ExpectLength
from pmkalman.core.minibatches import without_minibatches

Origin = tuple[Tensor, int]  # a variable, and one of its axes

# Ops whose result has the axes of their first input, counted from the right.
_KEEP_AXES = (Alloc, CheckAndRaise, CumOp, ExpectLength, SpecifyShape, TypeCastingOp)


def _from_right(inputs: Any, from_end: int, cores: Any = None) -> list[Origin]:
    """The axis of each input that lies so far before its `cores` last axes."""
    pairs = zip(inputs, cores or [0] * len(inputs))
    return [(x, x.ndim - core - from_end) for x, core in pairs if x.ndim - core >= from_end]


def _through_slices(op: Any, source: Tensor, axis: int) -> list[Origin]:
    entries = [*op.idx_list, *[slice(None)] * (source.ndim - len(op.idx_list))]
    kept = [at for at, entry in enumerate(entries) if isinstance(entry, slice)]
    return [(source, kept[axis])] if entries[kept[axis]] == slice(None) else []


def _sources(variable: Tensor, axis: int) -> list[Origin]:
    """The axes of the inputs whose entries reach this axis in the same order."""
    node, from_end = variable.owner, variable.type.ndim - axis
    op, inputs = node.op, node.inputs
    if hasattr(variable.type, "dims") and not isinstance(op, _KEEP_AXES):
        return []
    if isinstance(op, Elemwise):
        return _from_right(inputs, from_end)
    if isinstance(op, DimShuffle):
        return [] if op.new_order[axis] == "x" else [(inputs[0], op.new_order[axis])]
    if isinstance(op, (*_KEEP_AXES, IncSubtensor)):
        return _from_right(inputs[:1], from_end)
    if isinstance(op, Subtensor):
        return _through_slices(op, inputs[0], axis)
    if isinstance(op, Join):
        along = op.axis if hasattr(op, "axis") else int(inputs[0].data)
        return [] if along % variable.ndim == axis else _from_right(inputs, from_end)
    if isinstance(op, CAReduce) and op.axis is not None:
        return [(inputs[0], [at for at in range(inputs[0].ndim) if at not in op.axis][axis])]
    if isinstance(op, Dot):
        return [(inputs[axis], axis)] if variable.ndim == 2 else []
    if isinstance(getattr(op, "core_op", op), AllocDiag):
        return _from_right(inputs, max(from_end - 1, 1))
    if isinstance(op, Blockwise):
        core = op.outputs_sig[variable.index]
        if from_end > len(core):
            return _from_right(inputs, from_end - len(core), list(map(len, op.inputs_sig)))
        found = ((x, own) for x, own in zip(inputs, op.inputs_sig) if core[-from_end] in own)
        return [(x, x.ndim - len(own) + own.index(core[-from_end])) for x, own in found]
    if getattr(op, "ndims_params", None) and from_end > op.ndim_supp:  # a random variable
        return _from_right(op.dist_params(node), from_end - op.ndim_supp, op.ndims_params)
    return []


def origins(variable: Tensor, axis: int) -> Iterator[Origin]:
    """This axis, and then those that it comes from, nearest first."""
    waiting, seen = [(variable, axis % variable.type.ndim)], set()
    while waiting:
        if (origin := waiting.pop(0)) not in seen and origin[0].type.shape[origin[1]] != 1:
            seen.add(origin)
            yield origin
            waiting += _sources(*origin) if origin[0].owner else []


def coordinate(model: Model, dim: Hashable) -> pd.Index | None:
    labels = model.coords.get(dim)
    return None if labels is None else pd.Index(list(labels), name=dim, tupleize_cols=False)


def model_dim(variable: Tensor, axis: int, model: Model) -> str | None:
    """The dim of the model that an axis runs along."""
    for source, at in origins(variable, axis):
        dims = getattr(source.type, "dims", None)
        if dims is None and model.named_vars.get(source.name) is source:
            dims = model.named_vars_to_dims.get(source.name)
        if dims and dims[at] is not None:
            return dims[at]
    return None


def model_labels(variable: Tensor, axis: int) -> pd.Index | None:
    """The coordinate that an axis has in the model in context."""
    if (model := pm.Model.get_context(error_if_none=False)) is None:
        return None
    return coordinate(model.root, model_dim(variable, axis, model.root))


def present_value(value: Tensor) -> np.ndarray | None:
    """What an expression of data is now. None if it has a free input or a random variable."""
    [value] = without_minibatches([value])
    if rvs_in_graph([value]) or any(True for _ in explicit_graph_inputs([value])):
        return None
    if value.owner is None:
        return np.array(value.data if isinstance(value, Constant) else value.get_value())
    return pytensor.function([], value, mode=INTERPRETED)()
