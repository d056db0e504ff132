"""Tracing a PyTensor graph into an array of scalar expressions.

Most axes are unrolled. One that runs over the series or over time is not: it keeps a length of 1,
and its expressions stand for every series or step. An Op is traced only if its exact type has a
rule, and its properties are those that the rule knows. Any other result becomes an input, and so
does each argument that a user gave. The tape is therefore right for any graph.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pytensor import scalar
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.tensor.basic import Alloc, ExtractDiag, Join, MakeVector
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Any as AnyTrue
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import (
    AdvancedSubtensor,
    IncSubtensor,
    Subtensor,
    indices_from_subtensor,
)
from pytensor.tensor.type_other import MakeSlice

from pmkalman._support.compat import Cholesky, MatrixInverse, SolveTriangular
from pmkalman.core.arrays import Tensor, is_argument
from pmkalman.core.lengths import ExpectLength
from pmkalman.graph.repeat import Repeat
from pmkalman.graph.tape import expressions as ex
from pmkalman.kernels.evaluation.filling import EACH_SERIES, EACH_STEP
from pmkalman.kernels.native.descriptors import MOST_AXES

FIRST_STEP = -3
# Larger products are left to BLAS.
_MOST_TERMS = 20_000


class Want(NamedTuple):
    """What is wanted of an axis: a length to unroll, if known, or one of the negative kinds."""

    length: Any = None
    message: str | None = None  # if the length is wrong at run time

    @property
    def is_unrolled(self) -> bool:
        return self.length is None or self.length >= 0


Wants = tuple[Want, ...]
ALL, SERIES, STEPS = Want(), Want(EACH_SERIES), Want(EACH_STEP)

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    scalar.Add: lambda *terms: functools.reduce(operator.add, terms),
    scalar.Mul: lambda *factors: functools.reduce(operator.mul, factors),
    scalar.Sub: operator.sub,
    scalar.Neg: operator.neg,
    scalar.TrueDiv: ex.divide,
    scalar.Pow: ex.power,
    scalar.Switch: lambda c, a, b: ex.valid_where(c, a) if b != b else ex.where(c, a, b),
    scalar.Abs: ex.absolute,
    scalar.Sqrt: ex.sqrt,
    scalar.Exp: ex.exp,
    scalar.Expm1: ex.expm1,
    scalar.GammaInc: ex.gammainc,
    scalar.Sin: ex.sin,
    scalar.Cos: ex.cos,
}
_LOGIC: dict[type, Callable[..., Any]] = {
    scalar.LT: ex.less,
    scalar.LE: ex.at_most,
    scalar.GT: lambda a, b: ex.less(b, a),
    scalar.GE: lambda a, b: ex.at_most(b, a),
    scalar.AND: operator.mul,
    scalar.OR: lambda a, b: a + b - a * b,
    scalar.Invert: lambda a: 1.0 - a,
    scalar.IsNan: lambda a: 1.0 - ex.equal(a, a),
}
_SCALAR_RULES = {"float64": _ARITHMETIC, "bool": _LOGIC}  # by the type of the result


def _plain(wants: Wants) -> Wants:
    """For the input of an Op that changes lengths."""
    return tuple(ALL if want.is_unrolled else want for want in wants)


def require(condition: Any) -> None:
    if not condition:
        raise NotImplementedError


def _number(variable: Any) -> Any:
    require(variable is None or isinstance(variable, Constant))
    return variable if variable is None or variable.data is None else np.asarray(variable.data)[()]


def constant_index(node: Apply, first: int) -> list[Any]:
    """The constant index of a Subtensor or one of its kin, with an entry for each axis."""
    listed, given = getattr(node.op, "idx_list", None), node.inputs[first:]
    index = []
    for entry in given if listed is None else indices_from_subtensor(given, listed):
        if getattr(entry, "owner", None) and type(entry.owner.op) is MakeSlice:
            entry = slice(*entry.owner.inputs)
        if isinstance(entry, slice):
            ends = (_number(end) for end in (entry.start, entry.stop, entry.step))
            index.append(slice(*(None if isinstance(end, Constant) else end for end in ends)))
        else:
            index.append(
                entry.data if isinstance(getattr(entry, "data", 0), slice) else _number(entry)
            )
    require(not any(isinstance(entry, Constant) for entry in index))  # a new axis
    return index + [slice(None)] * (node.inputs[0].ndim - len(index))


def shuffle_axes(x: np.ndarray, order: Any) -> np.ndarray:
    """What a DimShuffle with that `new_order` does."""
    kept = [axis for axis in order if axis != "x"]
    moved = x.transpose(kept + [axis for axis in range(x.ndim) if axis not in kept])
    return moved.reshape([1 if axis == "x" else x.shape[axis] for axis in order])


class Tracer:
    def __init__(self, y: Tensor, sees_through_maps: bool = False) -> None:
        """With `sees_through_maps`, the result of `stationary_ar` or the like is no input."""
        self.inputs: list[Tensor] = [y]
        self.checks: dict[tuple[int, int, int], str | None] = {}  # by input, axis and length
        self._sees_through_maps = sees_through_maps
        self._traced: dict[tuple[Tensor, Wants], Any] = {}

    def add_input(self, variable: Tensor, wants: Wants) -> int:
        if variable not in self.inputs[1:]:
            self.inputs.append(variable)
        at = self.inputs.index(variable, 1)
        for axis, want in enumerate(wants):
            if want.length is not None and want.length != FIRST_STEP:
                self.checks[at, axis, want.length] = (
                    self.checks.get((at, axis, want.length)) or want.message
                )
        return at

    def trace(self, variable: Tensor, wants: Wants) -> np.ndarray:
        """Raises NotImplementedError if it can be neither traced nor an input."""
        wants = tuple(
            Want(1)
            if length == 1
            else want._replace(length=length)
            if want.length is None
            else want
            for want, length in zip(wants, variable.type.shape, strict=True)
        )
        if (key := (variable, wants)) not in self._traced:
            self._traced[key] = None
            try:
                require(variable.owner and not is_argument(variable, self._sees_through_maps))
                rule = _rule_for(variable.owner.op)
                with np.errstate(all="ignore"):
                    self._traced[key] = np.asarray(rule(self, variable, wants), object)
            except NotImplementedError:
                self._traced[key] = self._load(variable, wants)
        require((found := self._traced[key]) is not None)
        return found

    def _load(self, variable: Tensor, wants: Wants) -> np.ndarray:
        require(all(want.length is not None for want in wants))
        kinds = [want.length or 0 for want in wants]
        result = np.empty([1 if kind < 0 else kind for kind in kinds], object)
        unknown = np.ones(result.shape, bool)
        if isinstance(
            variable, Constant
        ):  # only entries that differ between series or steps are loaded
            data = np.asarray(variable.data, float)
            data = data[tuple(slice(1 if kind == FIRST_STEP else None) for kind in kinds)]
            first = data[tuple(slice(1 if kind < 0 else None) for kind in kinds)]
            require(first.shape == result.shape)
            varying = tuple(axis for axis, kind in enumerate(kinds) if kind < 0)
            result[...] = first
            unknown = ((data != first) & ~(np.isnan(data) & np.isnan(first))).any(
                varying, keepdims=True
            )
            if not any(kind in (EACH_SERIES, EACH_STEP) for kind in kinds):
                return result
        require(variable.dtype == "float64" and variable.ndim <= MOST_AXES)
        at = self.add_input(variable, wants)
        for position in map(tuple, np.argwhere(unknown).tolist()):
            index = (
                kind if kind in (EACH_SERIES, EACH_STEP) else i for i, kind in zip(position, kinds)
            )
            result[position] = ex.Expr(ex.LOAD, at, *index, *[0] * (MOST_AXES - len(kinds)))
        return result

    def _input(self, variable: Tensor, wants: Wants, at: int = 0) -> np.ndarray:
        """Axes are matched from the right."""
        source = variable.owner.inputs[at]
        return self.trace(source, wants[len(wants) - source.ndim :])

    def _elementwise(self, variable: Tensor, wants: Wants) -> np.ndarray:
        node = variable.owner
        rule: Any = _SCALAR_RULES.get(variable.dtype, {}).get(type(node.op.scalar_op))
        require(rule)
        operands = [self.trace(source, wants) for source in node.inputs]
        return np.frompyfunc(rule, len(operands), 1)(*operands)

    def _shuffled(self, variable: Tensor, wants: Wants) -> np.ndarray:
        order, [source] = variable.owner.op.new_order, variable.owner.inputs
        own = tuple(
            wants[order.index(axis)] if axis in order else Want(1) for axis in range(source.ndim)
        )
        return shuffle_axes(self.trace(source, own), order)

    def _checked(self, variable: Tensor, wants: Wants) -> np.ndarray:
        """The kernel makes the check, with the same words."""
        source, found, wanted = variable.owner.inputs
        axis = variable.owner.op.axis
        require(axis is not None and source.type.shape[axis] is None)
        own = list(wants)
        require(own[axis].length == EACH_STEP or isinstance(wanted, Constant))
        length = int(wanted.data) if own[axis].is_unrolled else own[axis].length
        own[axis] = Want(length, own[axis].message or variable.owner.op.message)
        return self.trace(source, tuple(own))

    def _broadcast(self, variable: Tensor, wants: Wants) -> np.ndarray:
        require(all(want.length is not None for want in wants))
        shape = [want.length if want.is_unrolled else 1 for want in wants]
        return np.broadcast_to(self._input(variable, wants), shape)

    def _indexed(self, variable: Tensor, wants: Wants) -> np.ndarray:
        index, left, own = constant_index(variable.owner, 1), list(wants), []
        require(
            sum(not isinstance(entry, slice) for entry in index) < 2
            or all(np.ndim(e) == 0 for e in index)
        )
        for axis, entry in enumerate(index):
            is_slice = isinstance(entry, slice)
            want = left.pop(0) if is_slice or np.ndim(entry) else ALL
            if is_slice and entry == slice(None):
                own.append(want)
            elif is_slice and entry == slice(1) and axis == len(index) - 3:
                own.append(Want(FIRST_STEP))
            else:
                require(want.is_unrolled and np.ndim(entry) < 2)
                own.append(ALL)
        source = variable.owner.inputs[0]
        long = (w == ALL and (n or 0) > _MOST_TERMS for w, n in zip(own, source.type.shape))
        require(not any(long))
        return self.trace(source, tuple(own))[*index, ...]

    def _incremented(self, variable: Tensor, wants: Wants) -> np.ndarray:
        index = constant_index(variable.owner, 2)
        require(
            all(
                isinstance(e, slice) and (w.is_unrolled or e == slice(None))
                for e, w in zip(index, wants)
            )
        )
        require(not variable.owner.op.set_instead_of_inc and variable.dtype == "float64")
        result = self._input(variable, wants).copy()
        result[*index] += self._input(variable, _plain(wants), 1)
        return result

    def _joined(self, variable: Tensor, wants: Wants) -> np.ndarray:
        op, inputs = variable.owner.op, variable.owner.inputs
        axis, pieces = (
            (op.axis, inputs) if hasattr(op, "axis") else (int(_number(inputs[0])), inputs[1:])
        )
        require(wants[axis].is_unrolled)
        return np.concatenate([self.trace(piece, _plain(wants)) for piece in pieces], axis)

    def _vector(self, variable: Tensor, wants: Wants) -> np.ndarray:
        require(wants[0].is_unrolled and variable.dtype == "float64")
        return np.stack([self.trace(item, ()) for item in variable.owner.inputs])

    def _reshaped(self, variable: Tensor, wants: Wants) -> np.ndarray:
        """Only as `kron` does it: the last four axes become two."""
        source = variable.owner.inputs[0]
        require(source.ndim == variable.ndim + 2 >= 5 and wants[-1].length and wants[-2].length)
        leading = zip(source.type.shape[:-4], variable.type.shape)
        require(all(old == new or None in (old, new) for old, new in leading))
        found = self.trace(source, (*wants[:-2], *[ALL] * 4))
        require(math.prod(found.shape[-4:]) == wants[-2].length * wants[-1].length)
        return found.reshape(*found.shape[:-4], wants[-2].length, wants[-1].length)

    def _diagonal(self, variable: Tensor, wants: Wants) -> np.ndarray:
        op, [source] = variable.owner.op, variable.owner.inputs
        require(
            (op.offset, op.axis1 % source.ndim, op.axis2 % source.ndim)
            == (0, source.ndim - 2, source.ndim - 1)
        )
        return self.trace(source, (*wants[:-1], ALL, ALL)).diagonal(axis1=-2, axis2=-1)

    def _reduced(self, variable: Tensor, wants: Wants) -> tuple[np.ndarray, tuple[int, ...]]:
        axes, [source], left = variable.owner.op.axis, variable.owner.inputs, list(wants)
        require(axes is not None)
        own = tuple(ALL if axis in axes else left.pop(0) for axis in range(source.ndim))
        return self.trace(source, own), axes

    def _sum(self, variable: Tensor, wants: Wants) -> np.ndarray:
        require(variable.dtype in ("float64", "bool"))
        return np.sum(*self._reduced(variable, wants))

    def _any(self, variable: Tensor, wants: Wants) -> np.ndarray:
        require(variable.owner.inputs[0].dtype == "bool")
        return np.frompyfunc(ex.less, 2, 1)(0.0, self._sum(variable, wants))

    def _product(self, variable: Tensor, wants: Wants) -> np.ndarray:
        require(
            all(x.ndim >= 2 for x in variable.owner.inputs)
            and all(w.is_unrolled for w in wants[-2:])
        )
        A, B = (self._input(variable, (*wants[:-2], ALL, ALL), at) for at in (0, 1))
        require(A.astype(bool).sum() * B.astype(bool).sum(-1).max(initial=0) <= _MOST_TERMS)
        return ex.matmul(A, B)

    def _each_matrix(self, variable: Tensor, wants: Wants, function: Any) -> Any:
        A = self._input(variable, (*wants[:-2], ALL, ALL))
        require(A.shape[-1] ** 3 <= _MOST_TERMS)
        found = [function(matrix) for matrix in A.reshape(math.prod(A.shape[:-2]), *A.shape[-2:])]
        return np.reshape(found, A.shape)

    def _cholesky(self, variable: Tensor, wants: Wants) -> np.ndarray:
        require(core_op(variable.owner.op).lower)
        return self._each_matrix(variable, wants, ex.cholesky)

    def _inverse(self, variable: Tensor, wants: Wants) -> np.ndarray:
        return self._each_matrix(variable, wants, ex.triangular_inverse)

    def _solved(self, variable: Tensor, wants: Wants) -> np.ndarray:
        op = core_op(variable.owner.op)
        require(op.lower and op.b_ndim == 2 and not op.unit_diagonal)
        inverse = self._each_matrix(variable, wants, lambda A: ex.triangular_inverse(np.tril(A)))
        return ex.matmul(inverse, self._input(variable, (*wants[:-2], ALL, ALL), 1))

    def _repeated(self, variable: Tensor, wants: Wants) -> np.ndarray:
        node, own = variable.owner, (*wants[:-2], ALL, ALL)
        if (key := (node, own)) not in self._traced:
            state = [self.trace(source, own) for source in node.inputs]
            require(state[0].shape[-1] ** 3 * node.op.count <= _MOST_TERMS)
            for _ in range(node.op.count):
                state = list(node.op.step(*state))
            self._traced[key] = np.array([*state, None], object)
        return self._traced[key][variable.index]


Rule = Callable[[Tracer, Tensor, Wants], np.ndarray]
# These also serve for a stack of matrices.
_MATRIX_RULES: dict[type, Rule] = {
    Dot: Tracer._product,
    Cholesky: Tracer._cholesky,
    MatrixInverse: Tracer._inverse,
    SolveTriangular: Tracer._solved,
}
_RULES: dict[type, Rule] = _MATRIX_RULES | {
    Elemwise: Tracer._elementwise,
    DimShuffle: Tracer._shuffled,
    SpecifyShape: Tracer._input,
    ExpectLength: Tracer._checked,
    Alloc: Tracer._broadcast,
    Subtensor: Tracer._indexed,
    AdvancedSubtensor: Tracer._indexed,
    IncSubtensor: Tracer._incremented,
    Join: Tracer._joined,
    MakeVector: Tracer._vector,
    Reshape: Tracer._reshaped,
    ExtractDiag: Tracer._diagonal,
    Sum: Tracer._sum,
    AnyTrue: Tracer._any,
    Repeat: Tracer._repeated,
}


def core_op(op: Op) -> Op:
    return op.core_op if type(op) is Blockwise else op


def _rule_for(op: Op) -> Rule:
    rules = _MATRIX_RULES if type(op) is Blockwise else _RULES
    require(type(core_op(op)) in rules)
    return rules[type(core_op(op))]
