"""Expressions of a `pm.Minibatch`, which stand for a few series in a fit and for all after it."""

from typing import Any

from pymc.data import MinibatchOp
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable


class AnyNumberOfRows(TypeCastingOp):
    """The same tensor, in a type that does not fix its first length."""

    def make_node(self, value: Any) -> Apply:
        return Apply(self, [value], [value.type.clone(shape=(None, *value.type.shape[1:]))()])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return list(cotangents)

    L_op = pullback


def is_minibatch(variable: TensorVariable) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, MinibatchOp)


def with_open_length(value: TensorVariable) -> TensorVariable:
    """Keep the size of a minibatch out of the shapes that are built on this tensor."""
    sizes = {x.type.shape[0] for x in ancestors([value]) if is_minibatch(x) and hasattr(x, "ndim")}
    return AnyNumberOfRows()(value) if set(value.type.shape[:1]) & (sizes - {None}) else value


def without_minibatches(values: list[TensorVariable]) -> list[TensorVariable]:
    """The expressions on the whole data."""
    whole = {x: x.owner.inputs[x.index] for x in ancestors(values) if is_minibatch(x)}
    return clone_replace(values, whole, rebuild_strict=False) if whole else values
