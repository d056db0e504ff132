"""Coordinates in which the sampler does not see the units of the data."""

import math
from dataclasses import dataclass

import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pmkalman.core.arrays import Array


@dataclass(frozen=True)
class RelativeLog(Transform):
    """The logarithm of a gamma or Weibull variable over its scale.

    With it the sampler's path does not depend on the units of the data, and one compiled model
    starts well for every series of a fleet. A chain starts within `reach` of the mean's logarithm.
    """

    reach: float = 1.0

    name = "relative"
    ndim_supp = 0

    def forward(self, value: Array, *inputs: Array) -> Array:
        return (pt.log(value / inputs[-1]) / self.reach).astype(value.dtype)

    def backward(self, value: Array, *inputs: Array) -> Array:
        return (pt.exp(value * self.reach) * inputs[-1]).astype(value.dtype)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return value * self.reach + pt.log(inputs[-1] * self.reach)


class Standardised(Transform):
    """The same for a normal variable."""

    name = "standardised"
    ndim_supp = 0

    def forward(self, value: Array, *inputs: Array) -> Array:
        return ((value - inputs[-2]) / inputs[-1]).astype(value.dtype)

    def backward(self, value: Array, *inputs: Array) -> Array:
        return (inputs[-2] + value * inputs[-1]).astype(value.dtype)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return pt.zeros_like(value) + pt.log(inputs[-1])


@dataclass(frozen=True)
class Stretched(Transform):
    """A variable without bounds, whose chains start within `reach` of their centre."""

    reach: float

    name = "stretched"
    ndim_supp = 0

    def forward(self, value: Array, *inputs: Array) -> Array:
        return (value / self.reach).astype(value.dtype)

    def backward(self, value: Array, *inputs: Array) -> Array:
        return (value * self.reach).astype(value.dtype)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return pt.zeros_like(value) + math.log(self.reach)
