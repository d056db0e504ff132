"""The functions without branches, against NumPy's."""

import numpy as np
import pytest
from scipy import stats

from pmkalman.kernels.families.random import fill_normals
from pmkalman.kernels.native import functions
from pmkalman.kernels.native.jit import Output, Vector, entry
from pmkalman.kernels.native.matrix import view, window

NAMES = ("exp", "expm1", "log", "log1p")
exp, expm1, log, log1p = (getattr(functions, name) for name in NAMES)


@entry
def apply_all(x: Vector, out: Output) -> None:
    for i in range(x.size):
        out[0, i], out[1, i], out[2, i], out[3, i] = exp(x[i]), expm1(x[i]), log(x[i]), log1p(x[i])


@entry
def fill(out: Vector, counter: int) -> None:
    fill_normals(window(view(out), 0, 1, out.size), counter)


@pytest.mark.parametrize("name", NAMES)
def test_to_the_last_digits(name, rng):
    sizes = np.r_[np.logspace(-300, 300, 3000), rng.uniform(0, 3, 3000), 0, 1, np.inf, np.nan]
    x = np.r_[sizes, -sizes]
    apply_all(x, found := np.empty((4, len(x))))
    with np.errstate(all="ignore"):
        wanted = getattr(np, name)(x)
    np.testing.assert_allclose(found[NAMES.index(name)], wanted, rtol=7e-16, atol=1e-307)


def test_normals_are_normal_and_independent():
    fill(x := np.empty(400_000), 2**61)
    assert stats.kstest(x, "norm").pvalue > 1e-3
    assert 6 < (abs(x) > 4).sum() < 50  # 25 are expected
    for lag in (1, 2, len(x) // 2):
        for power in (1, 2):
            assert abs(np.corrcoef(x[lag:] ** power, x[:-lag] ** power)[0, 1]) < 0.01
