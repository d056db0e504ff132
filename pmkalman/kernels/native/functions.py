"""Functions in plain arithmetic, so that a loop over them runs in SIMD."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pmkalman.kernels.native.jit import inline

_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest whole number in the lowest bits
_TAYLOR = tuple(1.0 / math.factorial(k) for k in range(13, -1, -1))


@intrinsic
def _power_of_two(context: Any, rounded: Any) -> Any:
    """From a whole number plus `_ROUNDER`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        integer = ir.IntType(64)
        exponent = builder.add(builder.bitcast(args[0], integer), integer(1023))
        return builder.bitcast(builder.shl(exponent, integer(52)), ir.DoubleType())

    return types.float64(types.float64), generate


@inline
def exp(x: float) -> float:
    """To about one unit in the last place. It is 0 below -708, and infinite above 709."""
    rounded = x * (1.0 / math.log(2.0)) + _ROUNDER
    twos = rounded - _ROUNDER
    rest, series = (x - twos * _LOG_2_HIGH) - twos * _LOG_2_LOW, 0.0
    for k in range(len(_TAYLOR)):
        series = series * rest + _TAYLOR[k]
    value = series * _power_of_two(rounded)
    return 0.0 if x < -708.0 else math.inf if x > 709.0 else value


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
