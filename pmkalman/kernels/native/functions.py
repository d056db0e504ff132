"""Functions in plain arithmetic, so that a loop over them runs in SIMD."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pmkalman.kernels.native.jit import inline

_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest whole number in the lowest bits
_TAYLOR = tuple(1.0 / math.factorial(k) for k in range(13, 0, -1))
_ARTANH = tuple(2.0 / k for k in range(21, 1, -2))
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
_INT = ir.IntType(64)


@intrinsic
def _bits_of(context: Any, x: Any) -> Any:
    return types.int64(types.float64), lambda _, builder, __, args: builder.bitcast(args[0], _INT)


@intrinsic
def _float_of(context: Any, bits: Any) -> Any:
    kind = ir.DoubleType()
    return types.float64(types.int64), lambda _, builder, __, args: builder.bitcast(args[0], kind)


@inline
def _split_exponential(x: float) -> tuple[float, float, float]:
    """A power of two, r and s, for which ``exp(x)`` is that power times ``1 + r s``."""
    rounded = x * (1.0 / math.log(2.0)) + _ROUNDER
    twos = rounded - _ROUNDER
    rest, series = (x - twos * _LOG_2_HIGH) - twos * _LOG_2_LOW, 0.0
    for k in range(len(_TAYLOR)):
        series = series * rest + _TAYLOR[k]
    return _float_of((_bits_of(rounded) + 1023) << 52), rest, series


@inline
def exp(x: float) -> float:
    """To about one unit in the last place. It is 0 below -708, and infinite above 709."""
    power, rest, series = _split_exponential(x)
    value = (series * rest + 1.0) * power
    return 0.0 if x < -708.0 else math.inf if x > 709.0 else value


@inline
def expm1(x: float) -> float:
    power, rest, series = _split_exponential(x)
    value = power * (series * rest) + (power - 1.0)
    return -1.0 if x < -708.0 else math.inf if x > 709.0 else value


@inline
def log(x: float) -> float:
    """To about one unit in the last place. A number below 1e-307 counts as 0."""
    twos = (_bits_of(x) - _BITS_OF_ROOT_HALF) >> 52
    excess = _float_of(_bits_of(x) - (twos << 52)) - 1.0
    ratio, series = excess / (2.0 + excess), 0.0
    for k in range(len(_ARTANH)):
        series = series * (ratio * ratio) + _ARTANH[k]
    near = excess - ratio * (excess - ratio * ratio * series)
    value = twos * _LOG_2_HIGH + (near + twos * _LOG_2_LOW)
    other = math.nan if x < 0.0 else -math.inf if x < 1.0 else x
    return value if (x >= 1e-307) & (x < math.inf) else other


@inline
def log1p(x: float) -> float:
    near = 1.0 + x
    value = log(near) + (x - (near - 1.0)) / near
    return value if (near > 0.0) & (near < math.inf) else log(near)


MOST_GAMMA_ORDER = 5


@inline
def gamma_density(order: float, z: float) -> float:
    """``z^(order - 1) exp(-z) / (order - 1)!`` for a whole order up to `MOST_GAMMA_ORDER`."""
    term = exp(-z)
    for k in range(1, MOST_GAMMA_ORDER):
        term *= z * (1.0 / k) if k < order else 1.0
    return term


@inline
def incomplete_gamma(order: float, z: float) -> float:
    """The integral of that density up to z. A series keeps the digits of a small z."""
    term = tail = exp(-z)
    for k in range(1, MOST_GAMMA_ORDER):
        term *= z * (1.0 / k) if k < order else 1.0
        tail += term if k < order else 0.0
    series = 1.0
    for k in range(14, 0, -1):
        series = 1.0 + series * (z * (1.0 / (order + k)))
    return term * z * (1.0 / order) * series if z < 0.75 else 1.0 - tail
