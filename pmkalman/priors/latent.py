"""Coordinates in which the latent scales sample well. They do not change the model."""

from dataclasses import dataclass
from typing import Any

import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pmkalman.core.arrays import Array
from pmkalman.graph.recursion import autoregression

# Roughly what one observation says about its log-scale, as a precision.
_INFORMATION = 0.5


class StandardisedLog(Transform):
    """The logarithm of a gamma variable with mean 1, roughly standardised.

    Its prior then hardly depends on the shape, so the sampler meets no funnel between the two.
    """

    name = "standardlog"
    ndim_supp = 0

    @staticmethod
    def _moments(shape: Any) -> tuple[Any, Any]:
        return -0.5 / shape, pt.sqrt(1 / shape + 0.5 / shape**2)

    def forward(self, value: Any, *inputs: Any) -> Any:
        mean, sd = self._moments(inputs[-2])
        return (pt.log(value) - mean) / sd

    def backward(self, value: Any, *inputs: Any) -> Any:
        mean, sd = self._moments(inputs[-2])
        return pt.exp(mean + sd * value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        mean, sd = self._moments(inputs[-2])
        return mean + sd * value + pt.log(sd)


@dataclass(frozen=True)
class Preconditioned(Transform):
    """The normal shocks of a log-volatility, whitened by a guess at their posterior.

    The data fix the slow movements of the path, and leave the quick ones to the prior. So no choice
    between a centred and a non-centred form suits both. Here the path's precision is taken to be
    that of its prior plus a constant, whose Cholesky factor is another first-order recursion.
    """

    persistence: float  # a typical one
    axis: int  # of time

    name = "preconditioned"
    ndim_supp = 0

    def _factor(self, volatility: Array) -> tuple[Array, Array]:
        """The recursion's scale and its memory."""
        middle = 1 + self.persistence**2 + _INFORMATION * volatility**2
        gain = (middle + pt.sqrt(middle**2 - 4 * self.persistence**2)) / 2
        return volatility / pt.sqrt(gain), self.persistence / gain

    def _filtered(self, x: Array, added: Array, removed: Array) -> Array:
        """x times ``(1 - removed B) / (1 - added B)``, for the lag operator B."""
        path = autoregression(added, x, self.axis)
        return x + (added - removed) * (path - x) / added

    def forward(self, value: Any, *inputs: Any) -> Any:
        scale, memory = self._factor(inputs[-1])
        return self._filtered(value, pt.as_tensor(self.persistence), memory) / scale

    def backward(self, value: Any, *inputs: Any) -> Any:
        scale, memory = self._factor(inputs[-1])
        return scale * self._filtered(value, memory, self.persistence)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.zeros_like(value) + pt.log(self._factor(inputs[-1])[0])
