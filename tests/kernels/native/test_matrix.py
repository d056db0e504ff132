import numba
import numpy as np

from pmkalman.kernels.native.matrix import keep_alive, view


@numba.njit
def read_after_other_allocations(size):
    held = np.full((1, size), 7.0)
    bare = view(held)
    others = [np.full((1, size), -1.0) for _ in range(8)]
    found = bare[size - 1] + bare[0] + others[0][0, 0]
    keep_alive(held)
    return found


def test_a_view_stays_valid_until_keep_alive():
    assert read_after_other_allocations(16) == 7 + 7 - 1
