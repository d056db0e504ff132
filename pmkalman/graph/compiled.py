"""The compiled engine: Ops around the likelihood kernel."""

from functools import cached_property, lru_cache
from itertools import compress
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.replace import clone_replace

from pmkalman._support.compat import Op
from pmkalman.core.arrays import INTERPRETED, broadcast_batches
from pmkalman.graph.layout import Layout
from pmkalman.graph.scan import scan_loglik
from pmkalman.kernels.likelihood.batch import likelihood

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

    def as_scan(self, inputs: Any) -> list[Any]:
        free = [value.type() for value in inputs]
        return clone_replace(_scan_outputs(self.layout, free, self.wanted), dict(zip(free, inputs)))

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        used = tuple(not isinstance(bar.type, DisconnectedType) for bar in cotangents)
        varied = tuple(not isinstance(value, Constant) for value in inputs)
        op = KalmanCurvature(self.layout, used, varied)
        found = iter(op(*inputs, *compress(cotangents, used), return_list=True))
        return [
            next(found) if varies else value.zeros_like() for value, varies in zip(inputs, varied)
        ]


def _scan_outputs(layout: Layout, free: list[Any], wanted: Any) -> list[Any]:
    """The outputs of `KalmanGradient`, from the scan engine."""
    loglik = scan_loglik(layout, *free[:9])
    varied = list(compress(free, wanted))
    found = iter(pytensor.grad((free[9] * loglik).sum(), varied, disconnected_inputs="ignore"))
    return [loglik, *(next(found) if want else pt.zeros(_UNWANTED) for want in wanted)]


class KalmanCurvature(Op):
    """The pullback of `KalmanGradient`: its inputs, and then the cotangents that are `used`.

    It runs the twice-differentiated scan in PyTensor's interpreter. A Hessian takes few calls, and
    compiling that graph would take many minutes.
    """

    __props__ = ("layout", "used", "varied")

    def __init__(self, layout: Layout, used: tuple[bool, ...], varied: tuple[bool, ...]) -> None:
        self.layout, self.used, self.varied = layout, used, varied

    def __str__(self) -> str:
        return type(self).__name__

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value) for value in inputs]
        return Apply(self, tensors, [value.type() for value in compress(tensors, self.varied)])

    def output_shapes(self, shapes: Any, node: Apply) -> list[Any]:
        return list(compress(shapes, self.varied))

    def graph(self, types: Any) -> tuple[list[Any], list[Any]]:
        free = [kind() for kind in types]
        results = compress(_scan_outputs(self.layout, free[:10], self.used[1:]), self.used)
        product = sum((result * bar).sum() for result, bar in zip(results, free[10:]))
        varied = list(compress(free, self.varied))
        return free, pytensor.grad(product, varied, disconnected_inputs="ignore")

    def as_scan(self, inputs: Any) -> list[Any]:
        free, outputs = self.graph([value.type for value in inputs])
        return clone_replace(outputs, dict(zip(free, inputs)))

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        function = _interpreted(self, tuple(value.type for value in node.inputs))
        with np.errstate(all="ignore"):
            for output, value in zip(outputs, function(*inputs)):
                output[0] = np.array(value, order="C")


@lru_cache(maxsize=16)
def _interpreted(op: KalmanCurvature, types: tuple[Any, ...]) -> Any:
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        free, outputs = op.graph(types)
        return pytensor.function(free, outputs, mode=INTERPRETED, on_unused_input="ignore")
