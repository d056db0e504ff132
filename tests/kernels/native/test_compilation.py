"""Each of these needs a process of its own."""

import os

import pytest

import pmkalman
from tests.processes import python

pytestmark = pytest.mark.slow


def test_import_compiles_nothing_and_the_disk_cache_serves_any_length():
    code = """
import gc, numpy as np, pmkalman as pk
from pmkalman.kernels.native.jit import Kernel
kernels = [k for k in gc.get_objects() if issubclass(type(k), Kernel)]
assert len(kernels) > 40 and all(k._dispatcher is None for k in kernels)
pk.smooth(pk.Level(1.0) + pk.Noise(1.0), np.arange(37.0))
loaded = [k._dispatcher.stats for k in kernels if k._dispatcher]
print(len(loaded), sum(len(stats.cache_misses) for stats in loaded))
"""
    import pmkalman as pk

    pk.smooth(pk.Trend(1.0, 1.0), [1.0, 2.0, 4.0])
    loaded, compiled = map(int, python(code).split())
    assert loaded > 20 and compiled == 0


def test_the_helper_loads_its_kernels_without_pymc():
    from pmkalman.kernels.native import background

    package = os.path.dirname(pmkalman.__file__)
    code = f"import sys; sys.argv.append({package!r})\n{background._PROGRAM}"
    assert python(code + "print('pymc' in sys.modules)").split() == ["False"]


def test_a_background_kernel_is_loaded_by_its_first_compiled_call():
    import numba

    from pmkalman.kernels.native.background import BackgroundKernel

    def triple(x: float) -> float:
        return 3 * x

    kernel = BackgroundKernel(triple)
    caller = numba.njit("float64(float64)", nogil=True)(lambda x: kernel(x) + 1)
    assert kernel._dispatcher is None
    assert caller(2.0) == 7.0


def test_kernels_run_where_no_cache_can_be_written(monkeypatch):
    """File modes do not stop root, so this takes away the places where Numba would write."""
    from numba.core import caching

    from pmkalman.kernels.native import jit

    def double(x: float) -> float:
        return 2 * x

    monkeypatch.setattr(caching.CacheImpl, "_locator_classes", [])
    kernel = jit.entry(double)
    assert kernel(2.0) == 4.0 and kernel.load().stats.cache_path is None


@pytest.mark.bounds
def test_no_kernel_reads_out_of_bounds():
    chosen = (
        "random_systems or gain_is or dense_likelihood or online_equals or each_window or "
        "equals_the_smoother or deleting or stationary_start or convergence_with"
    )
    code = f"import pytest, sys; sys.exit(pytest.main(['-qx', '-k', {chosen!r}]))"
    assert "passed" in python(code, NUMBA_BOUNDSCHECK="1")
