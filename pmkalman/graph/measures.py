"""An Op for the typical sizes of data that may change."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from pmkalman._support.compat import Op
from pmkalman.core.arrays import Array, is_symbolic, lengths, library
from pmkalman.kernels.measures import MEASURES, measure_columns


def _measured(columns: np.ndarray) -> np.ndarray:
    out = np.empty((len(MEASURES), columns.shape[1]))
    measure_columns(np.ascontiguousarray(columns, float), out)
    return out


class Measure(Op):
    """From a row for each step, to a row for each of the `MEASURES`."""

    __props__ = ()

    def make_node(self, columns: Array) -> Apply:
        columns = pt.as_tensor_variable(columns).astype("float64")
        shape = (len(MEASURES), columns.type.shape[1])
        return Apply(self, [columns], [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = _measured(inputs[0])

    def output_shapes(self, shapes: Any, node: Apply) -> list[Any]:
        return [(len(MEASURES), shapes[0][1])]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [inputs[0].zeros_like()]


def measure_in_jax(op: Measure, **_: Any) -> Any:
    import jax

    def measure(columns: Any) -> Any:
        result = jax.ShapeDtypeStruct((len(MEASURES), columns.shape[1]), columns.dtype)
        return jax.pure_callback(_measured, result, columns, vmap_method="sequential")

    return measure


def measures_of(y: Array) -> dict[str, Array]:
    """From (batch..., steps, outputs), each is shaped (batch..., outputs)."""
    *batch, steps, outputs = lengths(y)
    columns = library(y).moveaxis(y, -2, 0).reshape((steps, -1)) if batch else y
    found = Measure()(columns) if is_symbolic(y) else _measured(columns)
    found = found.reshape((len(MEASURES), *batch, outputs)) if batch else found
    return {name: found[at] for at, name in enumerate(MEASURES)}
