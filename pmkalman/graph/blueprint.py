"""`Blueprint`: a system's matrices as a function of the few tensors that it was built from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.traversal import ancestors

from pmkalman._support.aliases import Length
from pmkalman.core.arrays import Array, Tensor, is_argument, leading_shape, lengths, static_shape
from pmkalman.core.part import Part
from pmkalman.graph.assembly import Assembled, assemble
from pmkalman.graph.layout import Layout
from pmkalman.graph.tape.program import Program, write_program

_ANY_DATA = pt.tensor3("y", dtype="float64")


@dataclass(frozen=True, eq=False, repr=False)
class Blueprint:
    """It says the same twice: as a program for the kernel, and as a graph for JAX and for draws."""

    layout: Layout
    program: Program | None  # None if the arrays have several batch axes
    free: tuple[Array, ...]  # stand for the inputs
    arrays: tuple[Array, ...]  # those of the layout, in terms of `free`
    read: int  # how many of the inputs the program reads

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Blueprint) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"Blueprint({self.program.digest if self.program else self.layout})"

    @property
    def _key(self) -> Any:
        return (self.program.digest, len(self.free)) if self.program else id(self)

    def fits(self, inputs: Sequence[Array]) -> bool:
        """False for inputs that have gained batch axes."""
        return all(given.ndim == own.ndim for given, own in zip(inputs, self.free))

    def arrays_from(self, inputs: Sequence[Array]) -> dict[str, Array]:
        changes = dict(zip(self.free, inputs))
        if self.fits(inputs):
            arrays = clone_replace(list(self.arrays), changes, rebuild_strict=False)
        else:
            arrays = vectorize_graph(list(self.arrays), changes)
        return dict(zip(self.layout.arrays, arrays))


def _drawn_up(
    assembled: Assembled, parts: Sequence[Part], sees_through_maps: bool
) -> tuple[Blueprint, list[Array]]:
    arrays = [pt.as_tensor_variable(array) for array in assembled.arrays.values()]
    program, inputs = None, list[Tensor]()
    if all(array.ndim <= 4 for array in arrays):
        program, inputs = write_program(assembled, _ANY_DATA, parts, sees_through_maps)
    read, everything = len(inputs), list(ancestors(arrays, blockers=inputs))
    edge = [x for x in everything if x.owner is None or is_argument(x, sees_through_maps)]
    reached = set(ancestors(arrays, blockers=[*inputs, *edge]))
    inputs += [x for x in edge if x in reached and x not in inputs and not isinstance(x, Constant)]
    free = [x.type() for x in inputs]
    changes = {x: own for x, own in zip(inputs, free) if not isinstance(x, Constant)}
    return Blueprint(
        assembled.layout, program, tuple(free), tuple(clone_replace(arrays, changes)), read
    ), inputs


def draw_up(
    parts: Sequence[Part], sees_through_maps: bool = False
) -> tuple[Blueprint, list[Array], Assembled]:
    """The blueprint of a sum of parts, its inputs, and its arrays in terms of those."""
    assembled = assemble(parts)
    return *_drawn_up(assembled, parts, sees_through_maps), assembled


def one_batch_axis(array: Array, batch: tuple[Length, ...], core: int = 3) -> Array:
    own = static_shape(array)[:-core]
    if len(own) < 2 and all(length == 1 for length in own):
        return array if own else array[None]
    if all(length == 1 for length in own):
        return array[(0,) * len(own)][None]
    if len(batch) == 1:
        return array
    shape = lengths(array)[-core:]
    return pt.broadcast_to(array, (*batch, *shape)).reshape((math.prod(batch), *shape))


def flattened(
    blueprint: Blueprint, inputs: Sequence[Array], y: Array
) -> tuple[Blueprint, list[Array], tuple[Length, ...]]:
    """For any batch axes, a blueprint that takes the arrays themselves, and the batch shape."""
    arrays = blueprint.arrays_from(inputs)
    batch = leading_shape([*arrays.values(), y[..., None]], 3)
    flat = {name: one_batch_axis(array, batch).copy() for name, array in arrays.items()}
    return *_drawn_up(Assembled(flat, blueprint.layout), (), False), batch


def for_scan(
    blueprint: Blueprint, inputs: Sequence[Array], y: Array
) -> tuple[dict[str, Array], tuple[Length, ...]]:
    """The arrays and the data, each with one batch axis, and the batch shape."""
    arrays = blueprint.arrays_from(inputs) | {"y": y[..., None]}
    batch = leading_shape(list(arrays.values()), 3)
    return {name: one_batch_axis(array, batch) for name, array in arrays.items()}, batch
