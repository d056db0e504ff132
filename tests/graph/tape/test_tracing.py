"""The tape takes only the Ops that it fully knows, and leaves any other in the graph."""

import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor.scalar import basic as scalar
from pytensor.tensor.elemwise import Elemwise

from pmkalman._support.compat import PYTENSOR_3
from pmkalman.graph.tape.tracing import ALL, Tracer

A = pt.tensor(shape=(2, 2))


class Sqrt(scalar.Sqrt):
    """The name and the parent of a known Op, and another meaning."""

    def __init__(self):
        if not PYTENSOR_3:
            super().__init__(scalar.upgrade_to_float)

    def impl(self, x):
        return x + 1


def inputs_of(expression):
    tracer = Tracer(pt.tensor3())
    tracer.trace(expression, (ALL, ALL))
    return tracer.inputs[1:]


@pytest.mark.parametrize("expression", [pt.sqrt(A), pt.linalg.cholesky(A), A @ A.T])
def test_known_ops_are_traced_through(expression):
    assert inputs_of(expression) == [A]


@pytest.mark.parametrize(
    "expression",
    [
        Elemwise(Sqrt())(A),
        type(pt.linalg.cholesky(A).owner.op.core_op)(lower=False)(A),
        pt.set_subtensor(A[:1], np.ones((1, 2))),
        pt.linalg.inv(A),
    ],
)
def test_any_other_stays_in_the_graph(expression):
    assert expression in inputs_of(expression)
