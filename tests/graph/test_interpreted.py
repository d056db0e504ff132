"""Interpreted nodes give what PyTensor's own Python code gives, and leave Numba little to do."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph

import pmkalman as pk
from pmkalman.graph.interpreted.merging import Interpreted
from pmkalman.graph.recursion import Recursion
from tests.reference import model_of

RNG = np.random.default_rng(0)
Y = RNG.normal(size=(40, 3)).cumsum(0)
PLAIN = Mode("py", "fast_compile")
# The rewrites that Numba gets, without its compile time.
INTERPRETED = Mode("py", get_mode("NUMBA").provided_optimizer.excluding("inplace", "BlasOpt"))
HOST = model_of(pk.Level(1.0), Y[:, 0])
LOWER = np.tri(3) + 2 * np.eye(3)

ELEMENTWISE = [
    *(pt.exp, pt.expm1, pt.log, pt.log1p, pt.sqrt, pt.sin, pt.cos, pt.tanh, pt.sign, pt.abs),
    *(pt.sigmoid, pt.softplus, pt.log1mexp, pt.neg, pt.sqr, pt.reciprocal, pt.isnan, pt.isinf),
    lambda x: pt.gammaln(abs(x)),
    lambda x: x**1.7,
    lambda x: x**-3,
    lambda x: x.clip(-1, 0.5),
    *(lambda x, f=f: f(x, x[::-1]) for f in (pt.maximum, pt.minimum, pt.eq, pt.neq, pt.le, pt.gt)),
    lambda x: pt.switch((x > 0) & (x < 2) | ~(x >= -1), x, -np.inf),
]
# Each keeps the shape (3, 3).
STEPS = [
    *(pt.tanh, pt.sin, pt.softplus, pt.transpose),
    lambda A: A @ A.T / 3,
    lambda A: A / (1 + (A**2).sum(0)),
    lambda A: A - A.mean(1, keepdims=True) / 2,
    lambda A: A * pt.cos(A).prod(1),
    lambda A: A[::-1, [2, 0, 1]],
    lambda A: A[[0, 0, 2]],
    lambda A: pt.set_subtensor(A[1:, 0], A[0, :2]),
    lambda A: pt.inc_subtensor(A[[0, 2], [1, 1]], A[1, 1]),
    lambda A: pt.concatenate([A[:, 1:], pt.ones((3, 1))], axis=1),
    lambda A: A.T.reshape((9,))[::-1].reshape((3, 3)),
    lambda A: pt.diag(pt.diagonal(A)) + A,
    lambda A: pt.linalg.cholesky(A @ A.T + np.eye(3)),
    lambda A: pt.linalg.solve_triangular(LOWER + pt.tanh(A) * np.tri(3), A, lower=True),
    lambda A: A * pt.linalg.solve_triangular(LOWER.T + pt.tanh(A) * np.tri(3).T, A[0]),
    lambda A: (pt.stack([A, A.T]) @ A).mean(0),
    lambda A: Recursion()(pt.tanh(A[0]), A),
    lambda A: pt.switch((A > 0).all() | (A[0] > 1).any(), A, -A),
    lambda A: pt.erf(A),  # it has no rule, and divides the graph into stages
]


def both(inputs, outputs, *values, model=HOST):
    """Assert that the two modes agree, and return the Ops of the interpreted graph."""
    with model, np.errstate(all="ignore"):
        functions = [pytensor.function(inputs, outputs, mode=m) for m in (INTERPRETED, PLAIN)]
        for found, wanted in zip(*(function(*values) for function in functions), strict=True):
            assert found.dtype == wanted.dtype and found.shape == wanted.shape
            np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-11)
    return [type(node.op) for node in functions[0].maker.fgraph.toposort()]


def test_each_function_at_its_edges():
    values = np.array([np.nan, -np.inf, -800, -30, -1, -1e-9, 0, 1e-9, 0.3, 2, 40, 800, np.inf])
    x = pt.vector(shape=values.shape)
    outputs = [f(x).astype("float64") for f in ELEMENTWISE]
    assert both([x], outputs, values) == [Interpreted]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(STEPS), min_size=2, max_size=4), st.integers(0, 99))
def test_any_chain_of_steps_and_its_gradient(steps, seed):
    A = value = pt.matrix(shape=(3, 3))
    for step in steps:
        value = pt.specify_shape(step(value), (3, 3))
    start = np.random.default_rng(seed).normal(size=(3, 6))[:, ::2]
    both([A], [value, value > 0, pt.grad((value * LOWER).sum(), A)], start)


@pytest.mark.parametrize(
    ("build", "y"),
    [
        (lambda: pk.VARMA(order=(2, 0), outputs=3), Y),
        (lambda: pk.Factors(factors=2, outputs=3), Y),
        (lambda: pk.Level(pk.Volatile()) + pk.Noise(), Y[:, 0]),
        (lambda: pk.Level() + pk.Noise(), Y.T[..., None]),
    ],
)
def test_default_priors_leave_three_nodes(build, y):
    model = model_of(build(), y)
    point = [x + RNG.normal(0, 0.2, x.shape) for x in model.initial_point().values()]
    inputs = [pt.tensor(shape=x.shape) for x in point]
    as_pymc_does = ("canonicalize", "stabilize", "local_check_parameter_to_ninf_switch")
    logp = rewrite_graph(model.logp(), include=as_pymc_does)
    outputs = clone_replace(
        [logp, *pt.grad(logp, model.value_vars)], dict(zip(model.value_vars, inputs))
    )
    outputs = [pt.concatenate([x.ravel() for x in outputs])]
    ops = both(inputs, outputs, *point, model=model)
    assert [op.__name__ for op in ops] == ["Interpreted", "KalmanGradient", "Interpreted"]


def test_other_models_and_unknown_shapes_are_left_alone():
    def long_enough(x):
        return [pt.exp(x).sum() * x[::-1] + pt.sin(x[0])]

    known, unknown = pt.vector(shape=(3,)), pt.vector()
    assert both([known], long_enough(known), Y[0]) == [Interpreted]
    assert Interpreted not in both([known], long_enough(known), Y[0], model=pm.Model())
    assert Interpreted not in both([unknown], long_enough(unknown), Y[0])
