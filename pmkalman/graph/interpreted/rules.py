"""PyTensor's tensor Ops as instructions.

An Op has a rule only by its exact type. A rule raises `NotImplementedError` for any use that it
does not know, and the node then stays in the graph.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.scalar import Composite, ScalarOp
from pytensor.tensor import basic, subtensor
from pytensor.tensor import math as reductions
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import Reshape, SpecifyShape

from pmkalman._support.compat import Cholesky, SolveTriangular
from pmkalman.core.lengths import ExpectLength
from pmkalman.graph.interpreted.elementwise import scalar_rule
from pmkalman.graph.interpreted.writer import Writer, is_constant
from pmkalman.graph.recursion import Recursion
from pmkalman.graph.tape.tracing import constant_index, core_op, require, shuffle_axes
from pmkalman.kernels.evaluation import interpreter as codes
from pmkalman.kernels.evaluation.instructions import ADD, EQUAL, LESS, MULTIPLY, WHERE
from pmkalman.kernels.native.descriptors import MOST_AXES

# Larger arrays and products are faster when compiled, or in BLAS.
MOST_ENTRIES, _MOST_TERMS, _MOST_FACTORS = 5_000, 20_000, 32
_LARGEST_EXACT = 2**53  # of the integers that a float holds
Rule = Callable[..., Any]  # from a writer, a node and its inputs' values, to its outputs' values


def _integers(*values: np.ndarray) -> list[int]:
    require(all(map(is_constant, values)))
    return [int(entry) for value in values for entry in value.ravel()]


def _inner_graph(w: Writer, op: Any, given: Sequence[np.ndarray]) -> list[np.ndarray]:
    values = dict(zip(op.fgraph.inputs, given, strict=True))
    for node in op.fgraph.toposort():
        write_node(w, node, values)
    require(all(x in values for x in op.fgraph.outputs))
    return [values[x] for x in op.fgraph.outputs]


def _scalar(w: Writer, node: Apply, *values: np.ndarray) -> np.ndarray:
    op = getattr(node.op, "scalar_op", node.op)
    require(len(node.outputs) == 1)
    if type(op) is Composite:
        return _inner_graph(w, op, values)[0]
    rule: Any = scalar_rule(op, node.outputs[0].dtype)
    require(rule)
    return rule(w, *values)


def _elementwise(w: Writer, node: Apply, *values: np.ndarray) -> np.ndarray:
    shape = np.broadcast_shapes(*(value.shape for value in values))
    require(math.prod(shape) <= MOST_ENTRIES)
    for value, given in zip(values, node.inputs):  # PyTensor stretches only a static length of 1
        require(all(a == b or n == 1 for a, b, n in zip(value.shape, shape, given.type.shape)))
    return np.broadcast_to(_scalar(w, node, *values), shape)


def _shuffled(w: Writer, node: Apply, x: np.ndarray) -> np.ndarray:
    return shuffle_axes(x, node.op.new_order)


def _specified(w: Writer, node: Apply, x: np.ndarray, *lengths: Any) -> np.ndarray:
    require(all(n is None or _integers(n) == [own] for n, own in zip(lengths, x.shape)))
    return x


def _expected(w: Writer, node: Apply, x: np.ndarray, found: Any, wanted: Any) -> np.ndarray:
    require(_integers(found) == _integers(wanted))
    return x


def _axis_and_rest(node: Apply, values: Any, at: int) -> tuple[int, list[np.ndarray]]:
    """PyTensor 2 has the axis among the inputs."""
    if hasattr(node.op, "axis"):
        return node.op.axis, list(values)
    return _integers(values[at])[0], [*values[:at], *values[at + 1 :]]


def _joined(w: Writer, node: Apply, *values: np.ndarray) -> np.ndarray:
    axis, pieces = _axis_and_rest(node, values, 0)
    return np.concatenate([w.in_slots(piece) for piece in pieces], axis)


def _split(w: Writer, node: Apply, *values: np.ndarray) -> list[np.ndarray]:
    axis, (x, sizes) = _axis_and_rest(node, values, 1)
    require(sum(_integers(sizes)) == x.shape[axis])
    return np.split(x, np.cumsum(_integers(sizes))[:-1], axis)


def _indexed(w: Writer, node: Apply, x: np.ndarray, *_: Any) -> np.ndarray:
    return np.asarray(x[*constant_index(node, 1)])


def _changed(w: Writer, node: Apply, x: np.ndarray, new: np.ndarray, *_: Any) -> np.ndarray:
    places = np.asarray(np.arange(x.size).reshape(x.shape)[*constant_index(node, 2)])
    require(node.outputs[0].dtype == "float64" and np.unique(places).size == places.size)
    new, result = np.broadcast_to(new, places.shape), w.in_slots(x).flatten()
    if not node.op.set_instead_of_inc and not (is_constant(x) and not x.any()):
        new = w.each(ADD, x.ravel()[places], new)
    result[places] = w.in_slots(new)
    return result.reshape(x.shape)


def _diagonal(w: Writer, node: Apply, x: np.ndarray) -> np.ndarray:
    return x.diagonal(node.op.offset, node.op.axis1, node.op.axis2)


def _on_diagonal(w: Writer, op: Any, x: np.ndarray) -> np.ndarray:
    require(x.ndim == 1 and op.offset == 0)
    return np.where(np.eye(len(x), dtype=bool), w.in_slots(x), w.in_slots(np.zeros(())))


def _rows_to_reduce(node: Apply, x: np.ndarray) -> np.ndarray:
    axes = tuple(range(x.ndim) if node.op.axis is None else node.op.axis)
    moved = np.moveaxis(x, axes, range(x.ndim - len(axes), x.ndim))
    require(x.size and node.outputs[0].dtype in ("float64", "bool"))
    return moved.reshape(*moved.shape[: x.ndim - len(axes)], -1)


def _sum(w: Writer, node: Apply, x: np.ndarray) -> np.ndarray:
    require(node.outputs[0].dtype == "float64")
    return w.sums(_rows_to_reduce(node, x))


def _all(w: Writer, node: Apply, x: np.ndarray) -> np.ndarray:
    return w.each(EQUAL, w.sums(w.each(EQUAL, _rows_to_reduce(node, x), 0.0)), 0.0)


def _any(w: Writer, node: Apply, x: np.ndarray) -> np.ndarray:
    zeros = w.each(EQUAL, rows := _rows_to_reduce(node, x), 0.0)
    return w.each(LESS, w.sums(zeros), float(rows.shape[-1]))


def _product(w: Writer, node: Apply, x: np.ndarray) -> np.ndarray:
    factors = np.moveaxis(_rows_to_reduce(node, x), -1, 0)
    require(len(factors) <= _MOST_FACTORS and node.outputs[0].dtype == "float64")
    return np.asarray(reduce(lambda a, b: w.each(MULTIPLY, a, b), factors))


def _product_of_nonzeros(w: Writer, node: Apply, x: np.ndarray) -> np.ndarray:
    """It is zero if all factors are."""
    product = _product(w, node, w.each(WHERE, x, x, 1.0))
    return w.each(WHERE, _any(w, node, x), product, 0.0)


def _dot(w: Writer, op: Any, A: np.ndarray, B: np.ndarray) -> np.ndarray:
    require(A.ndim == B.ndim == 2 and A.shape[1] == len(B) and A.size * B.shape[1] <= _MOST_TERMS)
    return w.emit(codes.PRODUCT, (len(A), B.shape[1]), len(A), w.row(A), w.row(B), *B.shape)


def _cholesky(w: Writer, op: Any, A: np.ndarray) -> np.ndarray:
    require(op.lower and len(A) == A.shape[1] and len(A) ** 3 <= _MOST_TERMS)
    return w.emit(codes.CHOLESKY, A.shape, len(A), w.row(A))


def _solve(w: Writer, op: Any, A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """An upper triangle is a lower one, read backwards."""
    require(not op.unit_diagonal and A.shape == (len(B),) * 2 and len(A) * B.size <= _MOST_TERMS)
    order = slice(None, None, 1 if op.lower else -1)
    rows = w.row(A[order, order]), w.row(B[order])
    return w.emit(codes.SOLVE, B.shape, len(A), *rows, B.size // len(A))[order]


_MATRIX_RULES: dict[type, Rule] = {
    reductions.Dot: _dot,
    basic.AllocDiag: _on_diagonal,
    Cholesky: _cholesky,
    SolveTriangular: _solve,
}


def _each_matrix(w: Writer, node: Apply, *values: np.ndarray) -> np.ndarray:
    op = core_op(node.op)
    require(type(op) in _MATRIX_RULES and node.outputs[0].dtype == "float64")
    axes = node.op.batch_ndim(node) if op is not node.op else 0
    batch = np.broadcast_shapes(*(value.shape[:axes] for value in values))
    require(math.prod(batch) <= _MOST_FACTORS and all(value.size for value in values))
    stacks = [np.broadcast_to(value, (*batch, *value.shape[axes:])) for value in values]
    each = [_MATRIX_RULES[type(op)](w, op, *(x[at] for x in stacks)) for at in np.ndindex(batch)]
    return np.reshape(each, (*batch, *each[0].shape))


def _recursion(w: Writer, node: Apply, factors: np.ndarray, x: np.ndarray) -> np.ndarray:
    require(len(factors) == len(x))
    return w.emit(codes.RECURSION, x.shape, len(x), w.row(factors), w.row(x), x.shape[1])


_RULES: dict[type, Rule] = {
    Elemwise: _elementwise,
    DimShuffle: _shuffled,
    Reshape: lambda w, node, x, shape: x.reshape(_integers(shape)),
    SpecifyShape: _specified,
    ExpectLength: _expected,
    basic.Alloc: lambda w, node, x, *shape: np.broadcast_to(x, _integers(*shape)),
    basic.MakeVector: lambda w, node, *items: np.array([w.in_slots(x) for x in items], int),
    basic.Join: _joined,
    basic.Split: _split,
    basic.ExtractDiag: _diagonal,
    OpFromGraph: lambda w, node, *values: _inner_graph(w, node.op, values),
    reductions.Sum: _sum,
    reductions.All: _all,
    reductions.Any: _any,
    reductions.Prod: _product,
    reductions.ProdWithoutZeros: _product_of_nonzeros,
    Recursion: _recursion,
    **dict.fromkeys([Blockwise, *_MATRIX_RULES], _each_matrix),
}
# PyTensor 3 has dropped the kinds that end in 1.
for _kind in ("{}Subtensor", "Advanced{}Subtensor", "Advanced{}Subtensor1"):
    for _word, _rule in (("", _indexed), ("Inc", _changed)):
        if _op := vars(subtensor).get(_kind.format(_word)):
            _RULES[_op] = _rule


def _value_of(constant: Constant) -> np.ndarray | None:
    """None for what is no array, such as a slice."""
    if not isinstance(constant.data, np.ndarray | np.generic):
        return None
    value: Any = np.asarray(constant.data)
    require(value.dtype.kind in "fb" or (abs(value * 1.0) < _LARGEST_EXACT).all())
    require(value.dtype.kind != "c" and value.size <= MOST_ENTRIES)
    return np.asarray(value, float)


def write_node(w: Writer, node: Apply, values: dict[Variable, np.ndarray]) -> None:
    """Add the values of its outputs to those that are known."""
    rule: Any = _scalar if isinstance(node.op, ScalarOp) else _RULES.get(type(node.op))
    require(rule)
    given = [_value_of(x) if isinstance(x, Constant) else values[x] for x in node.inputs]
    found = rule(w, node, *given)
    results = found if isinstance(found, list) else [np.asarray(found)]
    require(all(x.size <= MOST_ENTRIES and x.ndim <= MOST_AXES for x in results))
    values.update(zip(node.outputs, results, strict=True))
