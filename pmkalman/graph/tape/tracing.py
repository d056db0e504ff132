"""Tracing a PyTensor graph into an array of scalar expressions.

Most axes are unrolled. One that runs over the series or over time is not: it keeps a length of 1,
and its expressions stand for every series or step. Whatever cannot be traced becomes an input, and
so does each argument that a user gave. The result is therefore right for any graph.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.tensor.subtensor import indices_from_subtensor

from pmkalman.core.arrays import Array, is_argument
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

_SCALAR_RULES: dict[str, Callable[..., Any]] = {
    "Add": lambda *terms: functools.reduce(operator.add, terms),
    "Mul": lambda *factors: functools.reduce(operator.mul, factors),
    "Sub": operator.sub,
    "Neg": operator.neg,
    "TrueDiv": ex.divide,
    "Pow": ex.power,
    "Switch": lambda c, a, b: ex.valid_where(c, a) if b != b else ex.where(c, a, b),
    "LT": ex.less,
    "LE": ex.at_most,
    "GT": lambda a, b: ex.less(b, a),
    "GE": lambda a, b: ex.at_most(b, a),
    "AND": operator.mul,
    "OR": lambda a, b: a + b - a * b,
    "Invert": lambda a: 1.0 - a,
    "IsNan": lambda a: 1.0 - ex.equal(a, a),
    "Minimum": lambda a, b: ex.where(ex.less(b, a), b, a),
    "Abs": ex.absolute,
    "Sqrt": ex.sqrt,
    "Exp": ex.exp,
    "Expm1": ex.expm1,
    "GammaInc": ex.gammainc,
    "Sin": ex.sin,
    "Cos": ex.cos,
}


def _plain(wants: Wants) -> Wants:
    """For the input of an Op that changes lengths."""
    return tuple(ALL if want.is_unrolled else want for want in wants)


def _require(condition: Any) -> None:
    if not condition:
        raise NotImplementedError


def _number(variable: Any) -> Any:
    _require(variable is None or isinstance(variable, Constant))
    return variable if variable is None or variable.data is None else np.asarray(variable.data)[()]


def _index_of(node: Any, first: int) -> list[Any]:
    """The constant index of a Subtensor or one of its kin, with an entry for each axis."""
    listed, given = getattr(node.op, "idx_list", None), node.inputs[first:]
    index = []
    for entry in given if listed is None else indices_from_subtensor(given, listed):
        if getattr(entry, "owner", None) and type(entry.owner.op).__name__ == "MakeSlice":
            entry = slice(*entry.owner.inputs)
        if isinstance(entry, slice):
            ends = (_number(end) for end in (entry.start, entry.stop, entry.step))
            index.append(slice(*(None if isinstance(end, Constant) else end for end in ends)))
        else:
            index.append(
                entry.data if isinstance(getattr(entry, "data", 0), slice) else _number(entry)
            )
    return index + [slice(None)] * (node.inputs[0].ndim - len(index))


class Tracer:
    def __init__(self, y: Array, sees_through_maps: bool = False) -> None:
        """With `sees_through_maps`, the result of `stationary_ar` or the like is no input."""
        self.inputs: list[Array] = [y]
        self.checks: dict[tuple[int, int, int], str | None] = {}  # by input, axis and length
        self._sees_through_maps = sees_through_maps
        self._traced: dict[tuple[Array, Wants], Any] = {}

    def add_input(self, variable: Array, wants: Wants) -> int:
        if variable not in self.inputs[1:]:
            self.inputs.append(variable)
        at = self.inputs.index(variable, 1)
        for axis, want in enumerate(wants):
            if want.length is not None and want.length != FIRST_STEP:
                self.checks[at, axis, want.length] = (
                    self.checks.get((at, axis, want.length)) or want.message
                )
        return at

    def trace(self, variable: Array, wants: Wants) -> np.ndarray:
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
                _require(variable.owner and not is_argument(variable, self._sees_through_maps))
                name = type(getattr(variable.owner.op, "core_op", variable.owner.op)).__name__
                rule: Any = getattr(self, f"_{name.rstrip('1')}", None)
                _require(rule)
                with np.errstate(all="ignore"):
                    self._traced[key] = np.asarray(rule(variable, wants), object)
            except NotImplementedError:
                self._traced[key] = self._load(variable, wants)
        _require((found := self._traced[key]) is not None)
        return found

    def _load(self, variable: Array, wants: Wants) -> np.ndarray:
        _require(all(want.length is not None for want in wants))
        kinds = [want.length or 0 for want in wants]
        result = np.empty([1 if kind < 0 else kind for kind in kinds], object)
        unknown = np.ones(result.shape, bool)
        if isinstance(
            variable, Constant
        ):  # only entries that differ between series or steps are loaded
            data = np.asarray(variable.data, float)
            data = data[tuple(slice(1 if kind == FIRST_STEP else None) for kind in kinds)]
            first = data[tuple(slice(1 if kind < 0 else None) for kind in kinds)]
            _require(first.shape == result.shape)
            varying = tuple(axis for axis, kind in enumerate(kinds) if kind < 0)
            result[...] = first
            unknown = ((data != first) & ~(np.isnan(data) & np.isnan(first))).any(
                varying, keepdims=True
            )
            if not any(kind in (EACH_SERIES, EACH_STEP) for kind in kinds):
                return result
        _require(variable.dtype == "float64" and variable.ndim <= MOST_AXES)
        at = self.add_input(variable, wants)
        for position in map(tuple, np.argwhere(unknown).tolist()):
            index = (
                kind if kind in (EACH_SERIES, EACH_STEP) else i for i, kind in zip(position, kinds)
            )
            result[position] = ex.Expr(ex.LOAD, at, *index, *[0] * (MOST_AXES - len(kinds)))
        return result

    def _input(self, variable: Array, wants: Wants, at: int = 0) -> np.ndarray:
        """Axes are matched from the right."""
        source = variable.owner.inputs[at]
        return self.trace(source, wants[len(wants) - source.ndim :])

    def _Elemwise(self, variable: Array, wants: Wants) -> Any:
        node = variable.owner
        rule: Any = _SCALAR_RULES.get(type(node.op.scalar_op).__name__)
        _require(rule)
        _require(variable.dtype in ("float64", "bool"))
        operands = [self.trace(source, wants) for source in node.inputs]
        return np.frompyfunc(rule, len(operands), 1)(*operands)

    def _DimShuffle(self, variable: Array, wants: Wants) -> Any:
        order, [source] = variable.owner.op.new_order, variable.owner.inputs
        own = tuple(
            wants[order.index(axis)] if axis in order else Want(1) for axis in range(source.ndim)
        )
        kept, found = [axis for axis in order if axis != "x"], self.trace(source, own)
        moved = found.transpose(kept + [axis for axis in range(source.ndim) if axis not in kept])
        return moved.reshape([1 if axis == "x" else found.shape[axis] for axis in order])

    _SpecifyShape = _input

    def _ExpectLength(self, variable: Array, wants: Wants) -> Any:
        """The kernel makes the check, with the same words."""
        source, found, wanted = variable.owner.inputs
        axis = variable.owner.op.axis
        _require(axis is not None and source.type.shape[axis] is None)
        own = list(wants)
        _require(own[axis].length == EACH_STEP or isinstance(wanted, Constant))
        length = int(wanted.data) if own[axis].is_unrolled else own[axis].length
        own[axis] = Want(length, own[axis].message or variable.owner.op.message)
        return self.trace(source, tuple(own))

    def _Alloc(self, variable: Array, wants: Wants) -> Any:
        _require(all(want.length is not None for want in wants))
        shape = [want.length if want.is_unrolled else 1 for want in wants]
        return np.broadcast_to(self._input(variable, wants), shape)

    def _Subtensor(self, variable: Array, wants: Wants) -> Any:
        index, left, own = _index_of(variable.owner, 1), list(wants), []
        _require(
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
                _require(want.is_unrolled and np.ndim(entry) < 2)
                own.append(ALL)
        source = variable.owner.inputs[0]
        long = (w == ALL and (n or 0) > _MOST_TERMS for w, n in zip(own, source.type.shape))
        _require(not any(long))
        return self.trace(source, tuple(own))[*index, ...]

    _AdvancedSubtensor = _Subtensor

    def _IncSubtensor(self, variable: Array, wants: Wants) -> Any:
        index = _index_of(variable.owner, 2)
        _require(
            all(
                isinstance(e, slice) and (w.is_unrolled or e == slice(None))
                for e, w in zip(index, wants)
            )
        )
        _require(not variable.owner.op.set_instead_of_inc)
        result = self._input(variable, wants).copy()
        result[*index] += self._input(variable, _plain(wants), 1)
        return result

    def _Join(self, variable: Array, wants: Wants) -> Any:
        op, inputs = variable.owner.op, variable.owner.inputs
        axis, pieces = (
            (op.axis, inputs) if hasattr(op, "axis") else (int(_number(inputs[0])), inputs[1:])
        )
        _require(wants[axis].is_unrolled)
        return np.concatenate([self.trace(piece, _plain(wants)) for piece in pieces], axis)

    def _MakeVector(self, variable: Array, wants: Wants) -> Any:
        _require(wants[0].is_unrolled)
        return np.stack([self.trace(item, ()) for item in variable.owner.inputs])

    def _Reshape(self, variable: Array, wants: Wants) -> Any:
        """Only as `kron` does it: the last four axes become two."""
        source = variable.owner.inputs[0]
        _require(source.ndim == variable.ndim + 2 >= 5 and wants[-1].length and wants[-2].length)
        found = self.trace(source, (*wants[:-2], *[ALL] * 4))
        return found.reshape(*found.shape[:-4], wants[-2].length, wants[-1].length)

    def _ExtractDiag(self, variable: Array, wants: Wants) -> Any:
        op, [source] = variable.owner.op, variable.owner.inputs
        _require(
            (op.offset, op.axis1 % source.ndim, op.axis2 % source.ndim)
            == (0, source.ndim - 2, source.ndim - 1)
        )
        return self.trace(source, (*wants[:-1], ALL, ALL)).diagonal(axis1=-2, axis2=-1)

    def _reduced(self, variable: Array, wants: Wants) -> tuple[np.ndarray, tuple[int, ...]]:
        axes, [source], left = variable.owner.op.axis, variable.owner.inputs, list(wants)
        _require(axes is not None)
        own = tuple(ALL if axis in axes else left.pop(0) for axis in range(source.ndim))
        return self.trace(source, own), axes

    def _Sum(self, variable: Array, wants: Wants) -> Any:
        return np.sum(*self._reduced(variable, wants))

    def _Any(self, variable: Array, wants: Wants) -> Any:
        return np.frompyfunc(ex.less, 2, 1)(0.0, self._Sum(variable, wants))

    def _Dot(self, variable: Array, wants: Wants) -> Any:
        _require(
            all(x.ndim >= 2 for x in variable.owner.inputs)
            and all(w.is_unrolled for w in wants[-2:])
        )
        A, B = (self._input(variable, (*wants[:-2], ALL, ALL), at) for at in (0, 1))
        _require(A.astype(bool).sum() * B.astype(bool).sum(-1).max(initial=0) <= _MOST_TERMS)
        return ex.matmul(A, B)

    def _each_matrix(self, variable: Array, wants: Wants, function: Any) -> Any:
        A = self._input(variable, (*wants[:-2], ALL, ALL))
        _require(A.shape[-1] ** 3 <= _MOST_TERMS)
        found = [function(matrix) for matrix in A.reshape(math.prod(A.shape[:-2]), *A.shape[-2:])]
        return np.reshape(found, A.shape)

    def _Cholesky(self, variable: Array, wants: Wants) -> Any:
        return self._each_matrix(variable, wants, ex.cholesky)

    def _MatrixInverse(self, variable: Array, wants: Wants) -> Any:
        return self._each_matrix(variable, wants, ex.triangular_inverse)

    def _Repeat(self, variable: Array, wants: Wants) -> Any:
        node, own = variable.owner, (*wants[:-2], ALL, ALL)
        if (key := (node, own)) not in self._traced:
            state = [self.trace(source, own) for source in node.inputs]
            _require(state[0].shape[-1] ** 3 * node.op.count <= _MOST_TERMS)
            for _ in range(node.op.count):
                state = list(node.op.step(*state))
            self._traced[key] = np.array([*state, None], object)
        return self._traced[key][variable.index]
