"""Each of these needs a process of its own."""

import os

import pytest

import pmkalman
from tests.processes import python

pytestmark = pytest.mark.slow


def test_import_compiles_nothing_and_the_disk_cache_serves_any_length():
    code = """
import gc, numpy as np, pmkalman as pk
from pmkalman import *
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


def test_a_truncated_cache_is_compiled_again():
    from pmkalman._support.numba_files import cache_files
    from pmkalman.kernels.native import jit

    def kernel():
        def halve(x: float) -> float:
            return x / 2

        return jit.entry(halve)

    for suffix in (".nbi", ".nbc"):
        assert (first := kernel())(3.0) == 1.5
        for path in cache_files(first._function):
            if path.suffix == suffix:
                path.write_bytes(path.read_bytes()[:40])
        assert kernel()(3.0) == 1.5
        assert kernel().load().stats.cache_hits


def test_a_kernel_that_cannot_be_compiled_is_tried_once(capfd):
    import numba

    from pmkalman.kernels.native.lazy import lazy

    def broken(x: float) -> float:
        return x.no_such_attribute

    kernel = lazy(broken)
    caller = numba.njit("float64(float64)")(lambda x: kernel(x))
    for _ in range(5):
        with pytest.raises(RuntimeError, match="could not be compiled"):
            caller(1.0)
    assert capfd.readouterr().err.count("could not be compiled") == 1


def test_without_jit_there_is_one_clear_error():
    code = """
import pymc as pm, pmkalman as pk
for call in (lambda: pk.filter(pk.Level(1.0), [1.0]), lambda: pk.StateSpace.dist(pk.Level(1.0), 3)):
    try:
        call()
    except RuntimeError as error:
        print(error)
"""
    assert python(code, NUMBA_DISABLE_JIT="1").count("NUMBA_DISABLE_JIT is set") == 2
