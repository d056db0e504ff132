"""The row operations take their columns in blocks of several widths. All must agree with NumPy."""

from typing import NamedTuple

import numpy as np
import pytest

from pmkalman.kernels.native.jit import Output, entry, linked
from pmkalman.kernels.native.matrix import Matrix, shift, view
from pmkalman.kernels.native.rows import combine, subtract_outer, weighted_products
from tests.reference import close


class Operands(NamedTuple):
    """Large enough to be passed by reference."""

    X: Matrix
    x: Matrix
    y: Matrix
    out: Matrix
    lo: int
    hi: int


@linked
def operate(given: Operands) -> Operands:
    combine(given.out, given.x, given.X, given.X.rows, given.lo, given.hi)
    subtract_outer(given.X, given.x, given.y, given.X.rows, given.lo, given.hi)
    return given


@entry
def run(X: Output, rows: Output, lo: int, hi: int) -> float:
    x = view(rows)
    back = operate(Operands(view(X), x, shift(x, 1, 0), shift(x, 2, 0), lo, hi))
    return weighted_products(back.x, back.y, back.out, back.lo, back.hi)


@pytest.mark.parametrize("lo", [0, 12])
def test_every_width_of_row(lo, rng):
    for hi in range(lo, 104, 4):
        X, rows = rng.normal(size=(7, 104)), rng.normal(size=(3, 104))
        rows[0, 2] = 0.0
        (x, y, out), wanted = rows.copy(), X.copy()
        out[lo:hi] = x[:7] @ X[:, lo:hi]
        wanted[:, lo:hi] -= np.outer(x[:7], y[lo:hi])
        close(run(X, rows, lo, hi), (x * y * out)[lo:hi].sum(), 1e-13)
        close(rows[2], out, 1e-14)
        close(X, wanted, 1e-14)
