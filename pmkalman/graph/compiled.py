"""The compiled engine: Ops around the likelihood kernel."""

from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.replace import clone_replace

from pmkalman._compat import Op
from pmkalman.core.arrays import broadcast_batches
from pmkalman.graph.layout import Layout
from pmkalman.graph.scan import scan_loglik
from pmkalman.kernels.likelihood import likelihood

_UNWANTED = (1, 0, 0, 0)


def _loglik_variable(arrays: list[Any]) -> Any:
    series = broadcast_batches([("an array", array.type.shape[:1]) for array in arrays])
    return pt.tensor(dtype="float64", shape=series)


def _count_series(shapes: Any, node: Apply) -> Any:
    """The length of the first array that is not shared by all series."""
    known = node.outputs[0].type.shape[0]
    own = (shape[0] for shape, x in zip(shapes, node.inputs[:9]) if x.type.shape[0] != 1)
    return next(own) if known is None else pt.constant(known, dtype="int64")


class KalmanLoglik(Op):
    """Each series' log-likelihood, from T, Z, Q, h, P1, c, d, a1 and y.

    Each is shaped (series or 1, steps or 1, rows, cols).
    """

    __props__: tuple[str, ...] = ("layout",)
    wanted: tuple[bool, ...] = ()

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    def __str__(self) -> str:
        return type(self).__name__

    @cached_property
    def constants(self) -> tuple[np.ndarray, np.ndarray]:
        return self.layout.for_kernel(self.wanted)

    def make_node(self, *arrays: Any) -> Apply:
        inputs = [pt.as_tensor_variable(array) for array in arrays]
        return Apply(self, inputs, [_loglik_variable(inputs)])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        weights = inputs[9] if self.wanted else np.empty(0)
        loglik, gradients = likelihood(tuple(inputs[:9]), weights, *self.constants)
        for output, value in zip(outputs, (loglik, *gradients)):
            output[0] = value

    def output_shapes(self, shapes: Any, node: Apply) -> list[Any]:
        gradients = [shape if wanted else _UNWANTED for shape, wanted in zip(shapes, self.wanted)]
        return [(_count_series(shapes, node),), *gradients]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        op = KalmanGradient(self.layout, (True,) * 9)
        if outputs[0].type.shape == (1,):  # scaled afterwards, so one run serves any use of logp
            return [cotangents[0][0] * gradient for gradient in op(*inputs, np.ones(1))[1:]]
        return op(*inputs, cotangents[0])[1:]

    def as_scan(self, inputs: Any) -> list[Any]:
        return [scan_loglik(self.layout, *inputs)]


class KalmanGradient(KalmanLoglik):
    """The log-likelihoods, and the wanted gradients of their sum under a tenth input, weights."""

    __props__ = ("layout", "wanted")

    def __init__(self, layout: Layout, wanted: tuple[bool, ...]) -> None:
        self.layout, self.wanted = layout, wanted

    def make_node(self, *arrays: Any) -> Apply:
        inputs = [pt.as_tensor_variable(array).astype("float64") for array in arrays]
        gradients = [
            array.type() if wanted else pt.tensor(dtype="float64", shape=_UNWANTED)
            for array, wanted in zip(inputs, self.wanted)
        ]
        return Apply(self, inputs, [_loglik_variable(inputs[:9]), *gradients])

    def _scan_outputs(self, inputs: Any, needed: list[bool]) -> tuple[list[Any], list[Any]]:
        """Placeholders for the inputs, and the outputs in terms of them."""
        free = [value.type() for value in inputs]
        loglik = scan_loglik(self.layout, *free[:9])
        varied = [value for value, need in zip(free, needed) if need]
        found = iter(pytensor.grad((free[9] * loglik).sum(), varied, disconnected_inputs="ignore"))
        return free, [loglik, *(next(found) if need else pt.zeros(_UNWANTED) for need in needed)]

    def as_scan(self, inputs: Any) -> list[Any]:
        free, outputs = self._scan_outputs(inputs, list(self.wanted))
        return clone_replace(outputs, dict(zip(free, inputs)))

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        used = [not isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents]
        free, results = self._scan_outputs(inputs, used[1:])
        known = {result: bar for result, bar, use in zip(results, cotangents, used) if use}
        gradients = pytensor.grad(None, free, known_grads=known, disconnected_inputs="ignore")
        return clone_replace(gradients, dict(zip(free, inputs)))
