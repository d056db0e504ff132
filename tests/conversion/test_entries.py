"""Following the entries of a graph must not change its value. This needs no pymc-extras."""

import numpy as np
import pytensor.tensor as pt
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.graph.rewriting.basic import copy_stack_trace
from pytensor.graph.traversal import ancestors

from pmkalman.conversion.entries import Reader
from tests.reference import close, interpret

THETA, ROWS = pt.vector("theta", shape=(3,)), pt.matrix("rows", shape=(None, 3))
EACH = ROWS[:, None, :]
MOVES = [
    lambda x: x[:, 0, 1].set(THETA[2]),
    lambda x: x[:, [0, 2], [2, 0]].set(THETA[:2] ** 2),
    lambda x: x[:, [1, 1], [0, 0]].inc(THETA[:2]),
    lambda x: x[:, [2, 0, 1]].mT,
    lambda x: x[::-1],
    lambda x: x[0].set(7.0),
    lambda x: pt.concatenate([x[1:], x[:1]]),
    lambda x: x * np.tri(3),
    lambda x: x + pt.diag(THETA),
    lambda x: x - EACH * np.eye(3),
    lambda x: pt.switch(THETA[0] > 0, x, 2.0),
    lambda x: pt.exp(0.1 * x),
    lambda x: x @ np.eye(3, k=1),
    lambda x: pt.concatenate([x[:, :, 1:], EACH.mT], axis=2),
    lambda x: pt.linalg.block_diag(x[:, :2, :2], EACH[:, :, :1]),
    lambda x: pt.pad(x[:, :2], [(0, 0), (1, 0), (0, 0)]),
    lambda x: x.reshape((-1, 9))[:, ::-1].reshape((-1, 3, 3)),
    lambda x: x.transpose(1, 0, 2).reshape((-1, 3, 3)),
    lambda x: x * (pt.arange(ROWS.shape[0]) > 2)[:, None, None],
]


def field_of(matrix, late=False):
    reader = Reader()
    [entries] = reader.read([pt.specify_shape(matrix, (None, 3, 3))], {})
    return reader.field(entries, [0, 1, 2], [0, 1, 2], late)


@settings(max_examples=60)
@given(st.lists(st.sampled_from(MOVES), min_size=1, max_size=4), st.booleans(), st.integers(0, 99))
def test_any_graph_keeps_its_value(moves, late, seed):
    matrix, rng = (
        pt.broadcast_to(np.eye(3, k=-1), (ROWS.shape[0], 3, 3)),
        np.random.default_rng(seed),
    )
    for move in moves:
        matrix = move(matrix)
    field = field_of(matrix, late)
    function = interpret([THETA, ROWS], [matrix, pt.as_tensor(field.value)])
    wanted, found = function(rng.normal(size=3), rng.normal(size=(5, 3)))
    close(np.broadcast_to(found, wanted.shape), wanted[[0, 0, 1, 2, 3]] if late else wanted, 1e-14)
    assert not wanted[:, ~field.pattern].any()


def test_zeros_and_constant_blocks_are_found():
    top = pt.zeros((2, 2))[[0, 1], [1, 0]].set(THETA[:2])
    field = field_of(pt.linalg.block_diag(top, pt.ones((1, 1)))[None])
    assert field.pattern.tolist() == [[0, 1, 0], [1, 0, 0], [0, 0, 1]] and not field.varying
    assert not field_of(pt.zeros((ROWS.shape[0], 3, 3))[:, 0, 0].set(2.0)).symbolic


def test_rewrites_cannot_grow_the_stack_trace_of_a_shared_constant():
    [entries] = Reader().read([ROWS[ROWS.shape[0] - 2 :]], {})
    [constant] = [x for x in ancestors([entries.tensor]) if isinstance(x, pt.TensorConstant)]
    copy_stack_trace(pt.exp(THETA), constant)
    for _ in range(3):
        copy_stack_trace([constant, constant], constant)  # as a rewrite of a switch does
    assert len(getattr(constant.tag, "trace", ())) <= 1
