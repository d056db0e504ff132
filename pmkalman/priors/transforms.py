"""Coordinates in which the sampler does not see the units of the data."""

import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pmkalman.core.arrays import Array


class RelativeLog(Transform):
    """The logarithm of a gamma variable over its scale.

    With it the sampler's path does not depend on the units of the data, and one compiled model
    starts well for every series of a fleet.
    """

    name = "relative"
    ndim_supp = 0

    def forward(self, value: Array, *inputs: Array) -> Array:
        return pt.log(value / inputs[-1]).astype(value.dtype)

    def backward(self, value: Array, *inputs: Array) -> Array:
        return (pt.exp(value) * inputs[-1]).astype(value.dtype)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return value + pt.log(inputs[-1])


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
