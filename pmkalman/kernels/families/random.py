"""Standard normals in bulk, from a loop without branches that runs in SIMD.

Each pair comes from a counter, by the SplitMix64 hash (Steele, Lea and Flood, 2014) and the method
of Box and Muller.
"""

import math
from typing import NamedTuple

import numpy as np

from pmkalman.kernels.native.functions import log
from pmkalman.kernels.native.jit import inline, linked
from pmkalman.kernels.native.matrix import IntMatrix, Matrix, window

_STRIDE, _FIRST, _SECOND = map(
    np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)
# Taylor's series, which is exact to rounding within a quarter turn of zero.
_SINE = tuple((-1.0) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1))
_COSINE = tuple((-1.0) ** k / math.factorial(2 * k) for k in range(10, -1, -1))
_COUNTER, _USED = range(2)


class Normals(NamedTuple):
    store: Matrix  # of an even length
    progress: IntMatrix  # the counter, and how much of the store is used


@inline
def _hashed(counter: int) -> int:
    """53 random bits."""
    x = np.uint64(counter) * _STRIDE
    x = (x ^ (x >> np.uint64(30))) * _FIRST
    x = (x ^ (x >> np.uint64(27))) * _SECOND
    return np.int64((x ^ (x >> np.uint64(31))) >> np.uint64(11))  # type: ignore[return-value]


@linked
def fill_normals(out: Matrix, counter: int) -> None:
    """It uses up a counter for each number."""
    half = out.cols // 2
    for i in range(half):
        bits = _hashed(counter + half + i)
        radius = math.sqrt(-2.0 * log((_hashed(counter + i) + 1) * 2.0**-53))
        angle = ((bits >> 1) * 2.0**-52 - 0.5) * math.pi
        sine = cosine = 0.0
        for k in range(len(_SINE)):
            sine = sine * (angle * angle) + _SINE[k]
            cosine = cosine * (angle * angle) + _COSINE[k]
        out[i], out[half + i] = radius * sine * angle, (-radius if bits & 1 else radius) * cosine


@inline
def start_normals(normals: Normals, seed: int) -> None:
    normals.progress[_COUNTER], normals.progress[_USED] = seed, normals.store.cols


@inline
def uniform_at(seed: int, step: int) -> float:
    """From the counters below the seed. The normals use those above."""
    return _hashed(seed - 1 - step) * 2.0**-53


@inline
def next_normals(normals: Normals, rows: int, cols: int) -> Matrix:
    """At most as many as the store holds. They last until the next call."""
    progress, count = normals.progress, rows * cols
    if progress[_USED] + count > normals.store.cols:
        fill_normals(normals.store, progress[_COUNTER])
        progress[_COUNTER], progress[_USED] = progress[_COUNTER] + normals.store.cols, 0
    progress[_USED] += count
    return window(normals.store, progress[_USED] - count, rows, cols)
