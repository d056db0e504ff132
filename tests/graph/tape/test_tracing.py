"""The tape takes only the Ops that it fully knows, and leaves any other in the graph."""

import os
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.scalar import basic as scalar
from pytensor.tensor.elemwise import Elemwise

import pmkalman as pk
from pmkalman._support.compat import PYTENSOR_3
from pmkalman.graph.tape.tracing import ALL, Tracer
from pmkalman.system import parts_of, system_of
from tests.reference import close, interpret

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


# Ways to make one 2 by 2 matrix from two. Some cancel, and some the tape does not know.
STEPS = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: a @ b,
    lambda a, b: a.T,
    lambda a, b: -a,
    lambda a, b: a**2,
    lambda a, b: a[::-1],
    lambda a, b: a[:, [1, 1]],
    lambda a, b: a * np.eye(2)[::-1],
    lambda a, b: a / (2 + pt.cos(b)),
    lambda a, b: pt.expm1(pt.sin(a)),
    lambda a, b: pt.sqrt(1 + abs(a + 0.1234)),
    lambda a, b: pt.tanh(a),
    lambda a, b: pt.where(b > 0.1234, a, b),
    lambda a, b: pt.where((a < 0.1234) | ~(b <= 0.1234), a, 0),
    lambda a, b: a[0, 0].inc(-1),
    lambda a, b: a[1, 0].inc(np.int8(-1)),
    lambda a, b: a[0].inc(-b[1]),
    lambda a, b: a[:1].inc(b[1:]),
    lambda a, b: a[::-1].inc(b),
    lambda a, b: a[0, 1].set(0),
    lambda a, b: a[:, 1].set(b[0]),
    lambda a, b: a[[0, 0]].inc(b),
    lambda a, b: pt.diag(a[0]),
    lambda a, b: pt.diag(pt.diagonal(a)) + pt.eye(2, k=1),
    lambda a, b: pt.tril(a),
    lambda a, b: pt.stack([a[1], b[:, 0]]),
    lambda a, b: pt.stack([pt.stack([a[0, 0], 0]), pt.stack([-1, b[1, 1]])]),
    lambda a, b: pt.concatenate([a[:, :1], np.array([[0], [-1]])], axis=1),
    lambda a, b: pt.broadcast_to(a.sum(0), (2, 2)),
    lambda a, b: a.reshape((4,))[::-1].reshape((2, 2)),
    lambda a, b: pt.linalg.cholesky(a @ a.T + np.eye(2)),
    lambda a, b: pt.linalg.cholesky(a @ a.T + np.eye(2), lower=False),
    lambda a, b: pt.linalg.inv(a @ a.T + np.eye(2)),
    lambda a, b: pt.linalg.inv(pt.linalg.cholesky(b.T @ b + np.eye(2))),
]


@settings(max_examples=int(os.environ.get("PMKALMAN_EXAMPLES", 60)))
@given(
    st.lists(st.integers(0, len(STEPS) - 1), min_size=1, max_size=4),
    st.booleans(),
    st.integers(0, 2**30),
)
def test_random_expressions_against_pytensor(steps, is_traced, seed):
    """The oracle gets the matrix from PyTensor, as an input about which nothing is known."""
    rng, x = np.random.default_rng(seed), pt.tensor(shape=(2, 2))
    y, made = rng.normal(size=(6, 2)), [x * (rng.random((2, 2)) < 0.7), x]
    for step in steps:
        made.append(pt.specify_shape(STEPS[step](made[-1], made[rng.integers(len(made))]), (2, 2)))

    def system(T):
        start, same = pk.Initial.known(1, 1), np.eye(2)
        return pk.System(transition=T, design=same, state_cov=same, obs_cov=same, initial=start)

    own = system(made[-1])
    if is_traced:  # as the arithmetic inside a component is
        [part] = parts_of(own)
        own = system_of(replace(part, T=part.T.holding(made[-1][None] + 0.0)))
        made[-1].tag.is_pmkalman_argument = False
    found, wanted = pk.loglik(own, y), pk.loglik(system(A), y)
    slope = pt.grad(None, x, known_grads={made[-1]: pt.grad(wanted, A)})
    point = rng.normal(size=(2, 2)) * 0.6
    matrix = interpret([x], made[-1])(point)
    outputs = [found, wanted, pt.grad(found, x, disconnected_inputs="ignore"), slope]
    results = interpret([x, A], outputs)(point, matrix)
    close(results[0], results[1], 1e-11)
    np.testing.assert_allclose(results[2], results[3], rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize(
    "build",
    [
        lambda x: pk.ARIMA(pt.stack([x])[0].inc(-1), sigma=1),
        lambda x: pk.System(
            transition=pt.stack([pt.stack([x])])[0, 0].inc(-1),
            design=1,
            state_cov=1,
            initial=pk.Initial.stationary(),
        ),
    ],
)
def test_an_entry_less_one_is_not_taken_for_zero(build, rng):
    x, y = pt.dscalar(), rng.normal(size=20)
    found, wanted = pk.loglik(build(x), y), pk.loglik(pk.ARIMA([x - 1], sigma=1), y)
    results = interpret([x], [found, wanted, pt.grad(found, x), pt.grad(wanted, x)])(1.6)
    close(results[::2], results[1::2], 1e-12)
