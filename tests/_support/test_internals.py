import pytest

from tests.processes import python

pytestmark = pytest.mark.slow

PROGRAM = """
import numba, numpy as np
from numba.core import caching, event

{before}
from pmkalman._support.internals import cache_slice_error
cache_slice_error()

@numba.njit
def assign(a, b):
    a[:] = b

with event.install_recorder("numba:compile") as compiled:
    assign(a := np.zeros(2), np.ones(2))
try:
    assign(a, np.ones(3))
except ValueError as error:
    assert "(2,)" in str(error) and "(3,)" in str(error) and a.sum() == 2
    print(any("shape_context" in str(e.data["dispatcher"]) for _, e in compiled.buffer))
"""


def test_the_slice_error_is_compiled_once_and_keeps_its_words(tmp_path):
    runs = [python(PROGRAM.format(before=""), NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2)]
    assert runs == ["True\n", "False\n"]


def test_slices_still_compile_where_no_cache_can_be_written():
    assert python(PROGRAM.format(before="caching.CacheImpl._locator_classes = []")) == "True\n"


def test_a_numba_without_those_names_or_a_damaged_file_does_no_harm(tmp_path):
    gone = "import numba.np.arrayobj as a; del a.ol_raise_with_shape_context_cpu"
    for before in (gone, "", ""):
        code = PROGRAM.format(before=before)
        assert python(code, NUMBA_CACHE_DIR=str(tmp_path)) == "True\n"
        for path in tmp_path.rglob("*.nbc"):
            path.write_bytes(path.read_bytes()[:100])
