"""Checks on lengths, made at once where they are known and at run time elsewhere."""

from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply

from pmkalman._support.aliases import Length
from pmkalman._support.compat import Op
from pmkalman.core.arrays import Array, is_symbolic, lengths


class LengthError(ValueError):
    def __init__(self, message: str, *found_and_wanted: int) -> None:
        if found_and_wanted:
            found, wanted = found_and_wanted
            message = message.replace("{found}", str(found)).replace("{wanted}", str(wanted))
        super().__init__(message)


class ExpectLength(Op):
    """Pass a tensor through, if two lengths agree."""

    __props__ = ("message",)
    view_map = {0: [0]}

    axis: int | None = None  # whose length is found

    def __init__(self, message: str, axis: int) -> None:
        self.message, self.axis = message, axis

    def make_node(self, value: Array, found: Length, wanted: Length) -> Apply:
        tensor, *both = map(pt.as_tensor_variable, (value, found, wanted))
        return Apply(self, [tensor, *(length.astype("int64") for length in both)], [tensor.type()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        value, found, wanted = inputs
        if found != wanted:
            raise LengthError(self.message, int(found), int(wanted))
        outputs[0][0] = value

    def output_shapes(self, shapes: Any, node: Apply) -> list[Any]:
        return [shapes[0]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [False], [False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0], DisconnectedType()(), DisconnectedType()()]


def expect_length(value: Array, axis: int, wanted: Length, message: str) -> Array:
    """`message` has the places ``{found}`` and ``{wanted}``."""
    found = lengths(value)[axis]
    if not is_symbolic(found, wanted):
        if found != wanted:
            raise LengthError(message, found, wanted)
        return value
    value = ExpectLength(message, axis)(value, found, wanted)
    if is_symbolic(wanted):
        return value
    return pt.specify_shape(
        value, [wanted if i == axis % value.ndim else None for i in range(value.ndim)]
    )
