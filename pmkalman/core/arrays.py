"""Arrays that are either NumPy numbers or PyTensor expressions."""

import operator
from types import ModuleType
from typing import Any, TypeAlias, TypeGuard

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.graph.utils import MissingInputError
from pytensor.link.vm import VMLinker
from pytensor.tensor import TensorVariable

from pmkalman._support.aliases import Length
from pmkalman.core.minibatches import with_open_length

Tensor: TypeAlias = TensorVariable
Array: TypeAlias = np.ndarray | Tensor
Shape = tuple[int | None, ...]

# Evaluates a small graph at once, with no compiler.
INTERPRETED = Mode(linker=VMLinker(use_cloop=False, c_thunks=False), optimizer="fast_compile")


def is_symbolic(first: object, /, *others: object) -> TypeGuard[Tensor]:
    return any(isinstance(value, Variable) for value in (first, *others))


def library(*values: object) -> ModuleType:
    """`pytensor.tensor` if any value is symbolic, else NumPy."""
    return pt if is_symbolic(None, *values) else np


def static_shape(value: Array) -> Shape:
    """The shape, with None for a length that is only known at run time."""
    return value.type.shape if is_symbolic(value) else value.shape


def holds_symbols(value: object) -> bool:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple):
        return any(holds_symbols(item) for item in value)
    return is_symbolic(value)


def mark_argument(value: Tensor) -> Tensor:
    """Note that a user gave this tensor. It stays in the graph, so it can be replaced or varied."""
    value.tag.is_pmkalman_argument = True
    return value


def mark_map(value: Array) -> Array:
    """Note that this tensor is the result of one of our own maps, such as `stationary_ar`."""
    if is_symbolic(value):
        value.tag.is_pmkalman_map = True
    return value


def is_argument(value: Tensor, sees_through_maps: bool = False) -> bool:
    tag = vars(value.tag)
    is_own = sees_through_maps and tag.get("is_pmkalman_map") and not value.name
    return bool(tag.get("is_pmkalman_argument")) and not is_own


def as_array(value: object, name: str) -> Array:
    """A read-only float copy of numbers, or one tensor from expressions in nested lists."""
    if isinstance(value, Constant):
        value = value.data
    try:
        if holds_symbols(value):
            tensor = _stack(value)
            if not all(isinstance(leaf, Constant) for leaf in graph_inputs([tensor])):
                return with_open_length(tensor)
            value = tensor.eval(mode=INTERPRETED)  # an expression of constants is a number
        if value is None or np.asarray(value).dtype.kind in "cmMSU":
            raise TypeError
        array = np.array(np.ma.filled(np.ma.asarray(value, dtype=float), np.nan), order="C")
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be real numbers or a PyTensor expression, in rows of equal length; "
            f"got {value!r:.80}."
        ) from None
    array.flags.writeable = False
    return array


def _stack(value: Any) -> Tensor:
    if not is_symbolic(value) and holds_symbols(value):
        items = value.tolist() if isinstance(value, np.ndarray) else value
        return _stack(items) if is_symbolic(items) else pt.stack([_stack(item) for item in items])
    if is_symbolic(value) and hasattr(value.type, "dims"):
        value = value.values
    if not is_symbolic(value):
        return pt.as_tensor_variable(np.asarray(value, float))
    return mark_argument(pt.as_tensor_variable(value).astype("float64"))


def current_length(value: Array, axis: int) -> int | None:
    """The length of an axis, looked up in the model's data if need be. None for a free input."""
    if (length := static_shape(value)[axis]) is not None:
        return length
    try:
        mode = INTERPRETED.including("ShapeOpt", "canonicalize")
        return int(pytensor.function([], value.shape[axis], mode=mode)())
    except MissingInputError:
        return None


def broadcast_batches(named: list[tuple[str, Shape]]) -> Shape:
    """Broadcast static batch shapes, or say which do not fit."""
    result = []
    for axis in range(-max(len(shape) for _, shape in named), 0):
        lengths = {shape[axis] for _, shape in named if len(shape) >= -axis} - {1}
        if len(lengths - {None}) > 1:
            listed = ", ".join(f"{name} {shape}" for name, shape in named if shape)
            raise ValueError(
                f"Batch shapes do not broadcast: {listed}. Leading axes count series; wrap an "
                "array in pk.TimeVarying if its leading axis is time."
            )
        result.append(next(iter(lengths - {None}), None) if lengths else 1)
    return tuple(result)


def broadcast_leading(values: list[Array], core: int) -> list[Array]:
    """Broadcast all but the last `core` axes."""
    xp = library(*values)
    if len({static_shape(value)[: value.ndim - core] for value in values}) == 1:
        return values
    shape = leading_shape(values, core)
    return [
        xp.broadcast_to(value, (*shape, *lengths(value)[value.ndim - core :])) for value in values
    ]


def lengths(value: Array) -> tuple[Length, ...]:
    """The shape, as integers where they are known and as expressions elsewhere."""
    return tuple(value.shape[i] if n is None else n for i, n in enumerate(static_shape(value)))


def leading_shape(values: list[Array], core: int) -> tuple[Length, ...]:
    """The shape that all but the last `core` axes broadcast to."""
    shapes = [lengths(value)[: value.ndim - core] for value in values]
    result = []
    for axis in range(-max(map(len, shapes)), 0):
        found = [shape[axis] for shape in shapes if len(shape) >= -axis]
        fixed = [length for length in found if not is_symbolic(length) and length != 1]
        result.append(next(iter(fixed + [length for length in found if is_symbolic(length)]), 1))
    return tuple(result)


def known_mean(values: Array) -> Array:
    """Over time, of the values that are not NaN, and 0 if there are none."""
    xp = library(values)
    seen = ~xp.isnan(values)
    return xp.where(seen, values, 0.0).sum(-2) / xp.maximum(seen.sum(-2), 1)


def first_positive(*candidates: Array) -> Array:
    """Entry by entry, and 1 where none is."""
    xp, found = library(*candidates), 1.0
    for candidate in reversed(candidates):
        found = xp.where(candidate > 0, candidate, found)
    return found


def as_count(value: object, name: str, least: int = 0) -> int:
    whole: Any = int(value) if isinstance(value, float) and value.is_integer() else value
    try:
        count = operator.index(whole)
    except TypeError:
        count = None
    if count is None or isinstance(value, bool) or count < least:
        raise ValueError(f"{name} must be a whole number, {least} or more; got {value!r:.80}.")
    return count


def choose(value: object, name: str, options: tuple[object, ...]) -> None:
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def by_step(values: Array, steps: int, name: str) -> Array:
    if not hasattr(values, "__len__") or len(values) != steps:
        found = len(values) if hasattr(values, "__len__") else 1
        raise ValueError(f"{name} has {found} entries; expected {steps}, one for each step.")
    return values.to_numpy() if hasattr(values, "to_numpy") else values
