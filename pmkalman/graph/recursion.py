"""An Op for a first-order recursion, which compiles and runs far faster than a scan."""

from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from pmkalman._support.compat import Op
from pmkalman.core.arrays import Array, lengths
from pmkalman.graph.stacks import scan


class Recursion(Op):
    """``out[i, t] = factors[i] * out[i, t - 1] + x[i, t]``, from zero."""

    __props__ = ()

    def make_node(self, factors: Array, x: Array) -> Apply:
        factors, x = (pt.as_tensor_variable(value).astype("float64") for value in (factors, x))
        return Apply(self, [factors, x], [x.type()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        from scipy.signal import lfilter  # takes a second to import

        factors, x = inputs
        outputs[0][0] = out = x.copy()
        for i, factor in enumerate(factors):
            out[i] = lfilter([1.0], [1.0, -factor], x[i])

    def output_shapes(self, shapes: Any, node: Apply) -> list[Any]:
        return [shapes[1]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        # An index, since PyTensor 2 can rewrite [:, ::-1] of one row into a column.
        backwards = pt.arange(outputs[0].shape[1] - 1, -1, -1)
        of_x = self(inputs[0], cotangents[0][:, backwards])[:, ::-1]
        return [(of_x[:, 1:] * outputs[0][:, :-1]).sum(1), of_x]

    def as_scan(self, inputs: Any) -> list[Any]:
        factors, x = inputs
        steps = scan(lambda new, last, own: own * last + new, [x.T], [0 * x[:, 0]], [factors])
        return [steps.T]


def autoregression(factors: Array, x: Array, axis: int) -> Array:
    """`Recursion` along one axis. The factors broadcast to x, and are the same at all steps."""
    rows = x.swapaxes(axis, -1)
    first = pt.broadcast_to(factors, lengths(x)).swapaxes(axis, -1)[..., 0]
    summed = Recursion()(first.ravel(), rows.reshape((-1, lengths(rows)[-1])))
    return summed.reshape(lengths(rows)).swapaxes(axis, -1)
