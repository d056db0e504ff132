"""The sizes of the data, and a way to sample variables in those units."""

from functools import cached_property
from typing import Any

import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pmkalman.core.arrays import Array, known_mean, library


def first_positive(*candidates: Array) -> Array:
    """Entry by entry, and 1 where none is."""
    xp, found = library(*candidates), 1.0
    for candidate in reversed(candidates):
        found = xp.where(candidate > 0, candidate, found)
    return found


class Units:
    """Each is shaped (batch..., outputs), and is a tensor if the data are."""

    def __init__(self, y: Array) -> None:
        self._y = y

    @cached_property
    def mean(self) -> Array:
        return known_mean(self._y)

    @cached_property
    def spread(self) -> Array:
        """The standard deviation, or for constant data their size."""
        variance = known_mean((self._y - self.mean[..., None, :]) ** 2)
        is_rounding = variance < (1e-14 * self.mean) ** 2
        return first_positive(variance**0.5 * ~is_rounding, abs(self.mean))

    @cached_property
    def changes(self) -> Array:
        """With an axis of time."""
        return self._y[..., 1:, :] - self._y[..., :-1, :]

    @cached_property
    def step(self) -> Array:
        """The root mean square change, or the spread where no two neighbours differ."""
        return first_positive(known_mean(self.changes**2) ** 0.5, self.spread)


class RelativeLog(Transform):
    """The logarithm of a gamma variable over its scale.

    With it the sampler's path does not depend on the units of the data, and one compiled model
    starts well for every series of a fleet.
    """

    name = "relative"
    ndim_supp = 0

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.log(value / inputs[-1])

    def backward(self, value: Any, *inputs: Any) -> Any:
        return pt.exp(value) * inputs[-1]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return value + pt.log(inputs[-1])


class Standardised(Transform):
    """The same for a normal variable."""

    name = "standardised"
    ndim_supp = 0

    def forward(self, value: Any, *inputs: Any) -> Any:
        return (value - inputs[-2]) / inputs[-1]

    def backward(self, value: Any, *inputs: Any) -> Any:
        return inputs[-2] + value * inputs[-1]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.zeros_like(value) + pt.log(inputs[-1])
