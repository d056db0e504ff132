"""Which entries of a tensor are fixed numbers, and where each of the others comes from.

pymc-extras builds a matrix by setting entries and joining blocks. The filter would take the result
for dense, with a parameter in every entry. Such steps only move entries, so running them on serial
numbers shows what ends up where. Any other step is kept as it is, so this is right for any graph.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.graph.utils import Scratchpad
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import subtensor
from pytensor.tensor.basic import Alloc, AllocDiag, Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import Repeat
from pytensor.tensor.pad import Pad
from pytensor.tensor.shape import Reshape, Shape, SpecifyShape

from pmkalman.core.arrays import Tensor, lengths
from pmkalman.core.field import Field, place
from pmkalman.graph.tape.tracing import constant_index, core_op

# Some of these exist in only one of the supported versions of PyTensor.
_READS, _WRITES = (
    tuple(getattr(subtensor, name) for name in names if hasattr(subtensor, name))
    for names in (
        ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"),
        ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"),
    )
)
_KEEP_ORDER = (Alloc, CheckAndRaise, DimShuffle, SpecifyShape, ViewOp)


class Entries(NamedTuple):
    """An axis of unknown length, such as time, has one entry here, which stands for all."""

    tensor: Variable
    numbers: Any  # 0 where the entry is not fixed
    serials: np.ndarray  # 0 where it is fixed, and else its place among the entries of all sources

    @property
    def pattern(self) -> np.ndarray:
        """Over the last two axes, False where the entry is always zero."""
        return ((self.numbers != 0) | (self.serials > 0)).any(axis=0)


def _open_axes(variable: Variable) -> list[int]:
    return [at for at, n in enumerate(getattr(variable.type, "shape", ())) if n is None]


def _closed_shape(variable: Variable) -> tuple[int, ...]:
    return tuple(1 if n is None else n for n in getattr(variable.type, "shape", ()))


def _performed(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    results: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.prepare_node(node, None, None, "py")
    with np.errstate(all="ignore"):
        node.op.perform(node, list(inputs), results)
    return [result[0] for result in results]


def _moved_inputs(node: Apply) -> range:
    """The inputs whose entries the node only moves. The others are indices or lengths."""
    op, count = node.op, len(node.inputs)
    is_open = any(map(_open_axes, node.inputs))
    if isinstance(op, Join):
        return range(0 if hasattr(op, "axis") else 1, count)
    if isinstance(op, MakeVector):
        return range(count)
    if type(core_op(op)).__name__ == "BlockDiagonal":  # its module differs between versions
        return range(0 if any(None in x.type.shape[-2:] for x in node.inputs) else count)
    if isinstance(op, _READS + _WRITES):
        moved = 2 if isinstance(op, _WRITES) else 1
        is_plain = getattr(op, "set_instead_of_inc", True)
        return range(moved if is_plain and (not is_open or _keeps_every_step(node, moved)) else 0)
    return range(isinstance(op, _KEEP_ORDER) or isinstance(op, Reshape | Repeat) and not is_open)


def _around_open_axis(variable: Variable) -> list[tuple[int, int]]:
    """How many entries lie before and after it. A reshape that keeps these keeps the axis."""
    shape = _closed_shape(variable)
    return [(math.prod(shape[:at]), math.prod(shape[at:])) for at in _open_axes(variable)]


def _keeps_every_step(node: Apply, first_index: int) -> bool:
    try:
        leading = constant_index(node, first_index)[0]
    except NotImplementedError:
        return False
    return (
        _open_axes(node.inputs[0]) == [0] and isinstance(leading, slice) and leading == slice(None)
    )


def _is_plain_padding(inputs: list[Entries]) -> bool:
    _, widths, filling = inputs
    return not widths.serials.any() and not filling.serials.any() and not np.ptp(filling.numbers)


def _padded(x: Tensor, widths: np.ndarray, filling: float) -> Tensor:
    """`pt.pad` by joins, which leave an axis alone if it gets nothing."""
    for axis, sides in enumerate(np.broadcast_to(widths, (x.ndim, 2)).tolist()):
        shapes = ([n if at == axis else own for at, own in enumerate(lengths(x))] for n in sides)
        before, after = (pt.full(shape, filling, x.dtype) for shape in shapes)
        x = pt.concatenate([before, x, after], axis) if any(sides) else x
    return x


class _Untraced(Scratchpad):
    """The tag of a constant that all later compilations share.

    Where a slice has symbolic ends, each of them would multiply the length of its stack trace,
    until memory runs out. PyTensor 3.4 no longer does that.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "trace":
            super().__setattr__(name, value)


class Reader:
    """Rebuilds graphs on other inputs, and follows their entries."""

    def __init__(self) -> None:
        self._sources: list[Tensor] = []
        self._firsts = [1]  # the serial of each source's first entry

    def source(self, tensor: Variable, is_free: Any = True, numbers: Any = 0.0) -> Entries:
        """A tensor whose entries are its own, but for fixed `numbers` where it is not free."""
        if isinstance(tensor, Constant):
            if isinstance(tensor, pt.TensorVariable):
                tensor = pt.constant(tensor.data)
                tensor.tag = _Untraced()
            return Entries(tensor, tensor.data, np.zeros(_closed_shape(tensor), int))
        shape, first = _closed_shape(tensor), self._firsts[-1]
        self._sources.append(tensor)
        self._firsts.append(first + math.prod(shape))
        serials = np.arange(first, self._firsts[-1]).reshape(shape) * is_free
        return Entries(tensor, np.where(serials, 0.0, numbers), serials)

    def read(self, outputs: Sequence[Variable], given: Mapping[Variable, Entries]) -> list[Entries]:
        found = dict(given)

        def of(variable: Variable) -> Entries:
            return found.get(variable) or found.setdefault(variable, self.source(variable))

        for node in toposort(outputs, blockers=list(given)):
            found.update(zip(node.outputs, self._through(node, [of(x) for x in node.inputs])))
        return [of(x) for x in outputs]

    def _through(self, old: Apply, inputs: list[Entries]) -> list[Entries]:
        op, tensors = old.op, [x.tensor for x in inputs]
        if isinstance(op, Pad) and op.pad_mode == "constant" and _is_plain_padding(inputs):
            joined = _padded(tensors[0], inputs[1].numbers, float(np.ravel(inputs[2].numbers)[0]))
            return self.read([joined], {tensors[0]: inputs[0]})
        if isinstance(op, AllocDiag):
            return self.read(op.inner_outputs, dict(zip(op.inner_inputs, inputs)))
        if isinstance(op, HasInnerGraph):
            tensors = [x.type.filter_variable(new) for x, new in zip(old.inputs, tensors)]
        node = op.make_node(*tensors)  # with the lengths that are known by now, and with no names
        if all(isinstance(x, Constant) for x in tensors) and not isinstance(op, HasInnerGraph):
            values = _performed(node, [x.data for x in tensors])
            return [self._fixed(*pair) for pair in zip(node.outputs, values)]
        output, found = node.outputs[0], None
        opened = [len(_open_axes(x)) for x in tensors]
        if isinstance(op, Shape):
            is_free = np.array([n is None for n in tensors[0].type.shape], bool)
            found = self.source(output, is_free, _closed_shape(tensors[0]))
        elif len(node.outputs) == 1 and (
            not any(opened) or max(opened) == len(_open_axes(output)) == 1
        ):
            found = (self._combined if isinstance(op, Elemwise) else self._moved)(node, inputs)
        if found is None:
            return [self.source(x) for x in node.outputs]
        is_fixed = not found.serials.any() and not _open_axes(found.tensor)
        return [self._fixed(output, found.numbers) if is_fixed else found]

    def _fixed(self, variable: Variable, value: Any) -> Entries:
        if isinstance(variable, pt.TensorVariable):
            return self.source(pt.constant(np.asarray(value, variable.dtype)))
        return self.source(variable.type.make_constant(value))

    def _moved(self, node: Apply, inputs: list[Entries]) -> Entries | None:
        moved, output = _moved_inputs(node), node.outputs[0]
        around = isinstance(node.op, Reshape) and _around_open_axis(node.inputs[0])
        if around and around == _around_open_axis(output):
            return Entries(output, *(x.reshape(_closed_shape(output)) for x in inputs[0][1:]))
        if not moved or output.dtype not in ("float64", "int64"):  # others may not hold a serial
            return None
        unknown = [at for at, x in enumerate(inputs) if at not in moved and x.serials.any()]
        if unknown and not (isinstance(node.op, Alloc) and len(_open_axes(output)) == 1):
            return None
        others = [1 if at in unknown else x.numbers for at, x in enumerate(inputs)]

        def run(arrays: Iterator[Any]) -> np.ndarray:
            own = [
                np.array(x, output.dtype) if at in moved else others[at]
                for at, x in enumerate(arrays)
            ]
            return np.asarray(_performed(node, own)[0])

        numbers, serials = run(x.numbers for x in inputs), run(x.serials for x in inputs)
        if not unknown and not any(map(_open_axes, node.inputs)):
            output = pt.specify_shape(output, serials.shape) if _open_axes(output) else output
        is_uniform = serials.shape == _closed_shape(output)
        return Entries(output, numbers, serials.astype(int)) if is_uniform else None

    def _combined(self, node: Apply, inputs: list[Entries]) -> Entries:
        """Entry by entry. A zero factor fixes a product, and a zero term changes no sum."""
        output, op = node.outputs[0], node.op.scalar_op
        numbers = np.array(np.broadcast_arrays(*(x.numbers for x in inputs)))
        serials = np.array(np.broadcast_arrays(*(x.serials for x in inputs)))
        [values] = _performed(node, [np.asarray(x.numbers, x.tensor.dtype) for x in inputs])
        is_free, is_zero = serials.any(axis=0), (serials == 0) & (numbers == 0)
        if isinstance(op, scalar.Second):
            return self.source(output, serials[1] > 0, numbers[1])
        if isinstance(op, scalar.Mul):
            is_free &= ~is_zero.any(axis=0)
        found = self.source(output, is_free, values)
        if not isinstance(op, scalar.Add | scalar.Identity):
            return found
        is_passed_on = (~is_zero).sum(axis=0) == 1
        return found._replace(serials=np.where(is_passed_on, serials.max(axis=0), found.serials))

    def field(self, matrix: Entries, rows: Sequence[int], cols: Sequence[int], late: bool) -> Field:
        """A block of a matrix shaped (steps, rows, cols). If `late`, each step comes one later."""

        def in_time(value: Any) -> Any:
            return pt.concatenate([value[:1], value[:-1]]) if late else value

        numbers, serials = (x[:, rows][:, :, cols] for x in (matrix.numbers, matrix.serials))
        if (numbers != numbers[0]).any() or (serials != serials[0]).any():  # given step by step
            pattern = matrix.pattern[np.ix_(rows, cols)]
            if serials.any():
                return Field(in_time(matrix.tensor[:, rows][:, :, cols]), True, pattern)
            return Field(np.r_[numbers[:1], numbers[:-1]] if late else numbers, True, pattern)
        found, owners = Field.of(numbers[0]), np.searchsorted(self._firsts, serials[0], "right") - 1
        for owner in np.unique(owners[owners >= 0]):
            source, mask = self._sources[owner].astype("float64"), owners == owner
            own = serials[0][mask] - self._firsts[owner]
            if opened := _open_axes(source):
                source = in_time(pt.moveaxis(source, opened[0], 0))
            term = _scattered(source if opened else source[None], bool(opened), own, mask)
            found = found + term if found.pattern.any() else term
        return found


def _scattered(source: Tensor, varying: bool, places: np.ndarray, mask: np.ndarray) -> Field:
    """Entries of a source (steps, ...) where a mask is True, in steps that a program can hold."""
    core, (down, across) = source.type.shape[1:], np.nonzero(mask)
    index = np.unravel_index(places, core) if core else ()
    if len(set(places)) == 1:
        value = source[:, *(int(at[0]) for at in index), None, None]
        return Field(value, varying, np.ones((1, 1), bool)) * mask
    if len(core) == 2 and not np.ptp(index[0] - down) and not np.ptp(index[1] - across):
        whole = Field(source, varying, np.ones(core, bool))
        block = whole.take(*(range(at.min(), at.max() + 1) for at in index))
        return place(len(mask), mask.shape[1], [(down.min(), across.min(), block)]) * mask
    values = pt.specify_shape(source[:, *index], (None, len(places)))[:, None]
    row = Field(values, varying, np.ones((1, len(places)), bool))
    return (row * np.eye(len(mask))[:, down]) @ np.eye(mask.shape[1])[across]
