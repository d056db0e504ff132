"""The stationary mean and covariance as an Op."""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from pmkalman._support.compat import Op
from pmkalman.core.arrays import Array, is_symbolic
from pmkalman.graph.stacks import product
from pmkalman.kernels.evaluation.lyapunov import stationary
from pmkalman.kernels.tolerances import NEGLIGIBLE, SQUARINGS


def _carry(T: Array, X: Array) -> Array:
    """``[P | a]`` becomes ``[T P Tᵀ | T a]``."""
    moved = product(T, X)
    return pt.concatenate([product(moved[..., :-1], T.mT), moved[..., -1:]], axis=-1)


class Stationary(Op):
    """From stacks of T and ``[Q | c]`` to ``[P | a]``, or NaN where T is not stable."""

    __props__ = ()

    def make_node(self, T: Any, driving: Any) -> Apply:
        T, driving = pt.as_tensor_variable(T), pt.as_tensor_variable(driving)
        return Apply(self, [T, driving], [driving.type()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = stationary(*inputs)

    def output_shapes(self, shapes: Any, node: Apply) -> list[Any]:
        return [shapes[1]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """The adjoint ``[S | s]`` solves the same equations with Tᵀ."""
        T, solved, adjoint = inputs[0], outputs[0], self(inputs[0].mT, cotangents[0])
        P, a, S, s = solved[..., :-1], solved[..., -1:], adjoint[..., :-1], adjoint[..., -1:]
        return [product(S, product(T, P.mT)) + product(S.mT, product(T, P)) + s * a.mT, adjoint]

    def as_scan(self, inputs: Any) -> list[Any]:
        powers, sums = pytensor.scan(
            lambda T, X: (product(T, T), X + _carry(T, X)),
            outputs_info=list(inputs),
            n_steps=SQUARINGS,
            return_updates=False,
        )
        stable = abs(powers[-1]).sum((1, 2), keepdims=True) <= NEGLIGIBLE
        return [pt.where(stable, sums[-1], np.nan)]


def solve_stationary(T: Array, driving: Array) -> Array:
    return Stationary()(T, driving) if is_symbolic(T, driving) else stationary(T, driving)
