"""The compiled engine: Ops around the likelihood kernel."""

from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.replace import clone_replace

from pmkalman._support.compat import Op
from pmkalman.core.arrays import broadcast_batches
from pmkalman.graph.blueprint import Blueprint, for_scan
from pmkalman.graph.differences import directional_derivatives
from pmkalman.graph.layout import load_families
from pmkalman.graph.scan.filtering import scan_loglik
from pmkalman.kernels.evaluation.evaluate import likelihood
from pmkalman.kernels.evaluation.filling import EACH_SERIES
from pmkalman.kernels.native.descriptors import COLUMNS, description

_ABSENT = [0] * COLUMNS


class KalmanLoglik(Op):
    """Each series' log-likelihood, from y, shaped (series or 1, n, p), and a blueprint's inputs."""

    __props__: tuple[str, ...] = ("blueprint",)
    wanted: tuple[bool, ...] = ()
    # Not really a view. It stops PyTensor from adding the priors to the result in place, which
    # takes an array loop that compiles for longer than all the rest of a small model.
    view_map = {0: [0]}

    def __init__(self, blueprint: Blueprint) -> None:
        self.blueprint = blueprint

    def __str__(self) -> str:
        return type(self).__name__

    @property
    def count(self) -> int:
        """Of the inputs that the kernel reads."""
        return 1 + self.blueprint.read

    @cached_property
    def constants(self) -> tuple[np.ndarray, np.ndarray]:
        assert self.blueprint.program is not None
        return self.blueprint.program.for_kernel(self.wanted)

    def _series_axes(self) -> list[tuple[int, int]]:
        assert self.blueprint.program is not None
        return [
            (at, axis) for at, axis, kind, _ in self.blueprint.program.checks if kind == EACH_SERIES
        ]

    def _loglik_variable(self, inputs: list[Any]) -> Any:
        lengths: Any = [
            ("an array", (inputs[at].type.shape[axis],)) for at, axis in self._series_axes()
        ]
        return pt.tensor(dtype="float64", shape=broadcast_batches(lengths))

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value) for value in inputs]
        return Apply(self, tensors, [self._loglik_variable(tensors)])

    def run(self, inputs: Any) -> list[np.ndarray]:
        """The log-likelihoods, and then the wanted gradients."""
        load_families(self.blueprint.layout.family)
        read = [np.asarray(value) for value in inputs[: self.count]]
        gradients = {
            at: np.empty(read[at].shape) for at in compress(range(self.count), self.wanted)
        }
        table = [description(value) for value in read]
        table += [
            description(gradients[at]) if at in gradients else _ABSENT for at in range(self.count)
        ]
        table.append(description(inputs[-1]) if gradients else _ABSENT)
        return [likelihood(np.array(table, np.int64), *self.constants), *gradients.values()]

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        for output, value in zip(outputs, self.run(inputs)):
            output[0] = value

    def output_shapes(self, shapes: Any, node: Apply) -> list[Any]:
        own = (
            shapes[at][axis]
            for at, axis in self._series_axes()
            if node.inputs[at].type.shape[axis] != 1
        )
        known = node.outputs[0].type.shape[0]
        series = next(own) if known is None else pt.constant(known, dtype="int64")
        return [(series,), *compress(shapes, self.wanted)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        last = len(node.inputs) - 1 if self.wanted else None
        return [
            [at < self.count or at == last] * len(node.outputs) for at in range(len(node.inputs))
        ]

    def _varied(self, inputs: Any) -> tuple[bool, ...]:
        return tuple(not isinstance(value, Constant) for value in inputs[: self.count])

    def _in_place(self, inputs: Any, varied: tuple[bool, ...], gradients: Any) -> list[Any]:
        """A gradient for each input that the kernel reads, and none for the others."""
        found = iter(gradients)
        read = [next(found) if varies else x.zeros_like() for x, varies in zip(inputs, varied)]
        return read + [DisconnectedType()() for _ in inputs[self.count :]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        op = KalmanGradient(self.blueprint, varied := self._varied(inputs))
        if outputs[0].type.shape == (1,):  # scaled afterwards, so one run serves any use of logp
            unit = op(*inputs, np.ones(1), return_list=True)[1:]
            return self._in_place(
                inputs, varied, (cotangents[0][0] * gradient for gradient in unit)
            )
        return self._in_place(inputs, varied, op(*inputs, cotangents[0], return_list=True)[1:])

    def as_scan(self, inputs: Any) -> list[Any]:
        return [
            scan_loglik(self.blueprint.layout, for_scan(self.blueprint, inputs[1:], inputs[0])[0])
        ]


class KalmanGradient(KalmanLoglik):
    """The log-likelihoods, and the wanted gradients of their sum, weighted by a last input."""

    __props__ = ("blueprint", "wanted")

    def __init__(self, blueprint: Blueprint, wanted: tuple[bool, ...]) -> None:
        self.blueprint, self.wanted = blueprint, wanted

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value) for value in inputs]
        tensors[-1] = tensors[-1].astype("float64")
        gradients = [value.type() for value in compress(tensors, self.wanted)]
        return Apply(self, tensors, [self._loglik_variable(tensors), *gradients])

    def as_scan(self, inputs: Any) -> list[Any]:
        free = [value.type() for value in inputs]
        [loglik] = super().as_scan(free[:-1])
        wanted = list(compress(free, self.wanted))
        gradients = pytensor.grad((free[-1] * loglik).sum(), wanted, disconnected_inputs="ignore")
        return clone_replace([loglik, *gradients], dict(zip(free, inputs)))

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """The Hessian is symmetric, so a cotangent of the gradient is a direction to move in."""
        *arguments, weights = inputs
        value_bar, *bars = (
            output.zeros_like() if isinstance(bar.type, DisconnectedType) else bar
            for output, bar in zip(outputs, cotangents)
        )
        varied = self._varied(arguments)
        along, *gradients = KalmanCurvature(self.blueprint, varied, self.wanted)(
            *inputs, *bars, return_list=True
        )
        if not isinstance(cotangents[0].type, DisconnectedType):
            first = KalmanGradient(self.blueprint, varied)(*arguments, value_bar, return_list=True)
            gradients = [second + own for second, own in zip(gradients, first[1:])]
        along = along.sum(keepdims=True) if weights.type.shape == (1,) else along
        return [*self._in_place(arguments, varied, gradients), along]


class KalmanCurvature(Op):
    """The derivative of `KalmanGradient`'s outputs, as the `moved` inputs go in some directions.

    The directions are its last inputs. It takes extrapolated differences of the compiled gradient.
    """

    __props__ = ("blueprint", "wanted", "moved")

    def __init__(
        self, blueprint: Blueprint, wanted: tuple[bool, ...], moved: tuple[bool, ...]
    ) -> None:
        self.blueprint, self.wanted, self.moved = blueprint, wanted, moved
        self._gradient = KalmanGradient(blueprint, wanted)

    def __str__(self) -> str:
        return type(self).__name__

    def _split(self, inputs: Any) -> tuple[list[Any], dict[int, Any]]:
        count, moved = len(inputs) - sum(self.moved), np.flatnonzero(self.moved).tolist()
        return list(inputs[:count]), dict(zip(moved, inputs[count:]))

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value) for value in inputs]
        outputs = self._gradient.make_node(*self._split(tensors)[0]).outputs
        return Apply(self, tensors, [output.type() for output in outputs])

    def output_shapes(self, shapes: Any, node: Apply) -> list[Any]:
        return self._gradient.output_shapes(shapes, node)

    def as_scan(self, inputs: Any) -> list[Any]:
        point, directions = self._split(inputs)
        free = [value.type() for value in point]
        _, *gradients = KalmanGradient(self.blueprint, self.moved).as_scan(free)
        slope = sum((gradient * v).sum() for gradient, v in zip(gradients, directions.values()))
        varied = [free[-1], *compress(free, self.wanted)]
        found = pytensor.grad(slope, varied, disconnected_inputs="ignore")
        return clone_replace(found, dict(zip(free, point)))

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        for output, value in zip(
            outputs, directional_derivatives(self._gradient.run, *self._split(inputs))
        ):
            output[0] = value
