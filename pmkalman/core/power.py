"""The power transform of Box and Cox (1964), between the data and their Gaussian scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from pmkalman.core.arrays import Array, known_mean, library
from pmkalman.core.field import Field
from pmkalman.core.part import ARGUMENT_OF, Part
from pmkalman.core.sums import total

_NODES, _WEIGHTS = hermegauss(32)
_TINY = 1e-5  # below it a series replaces a ratio that would cancel


@dataclass(frozen=True, eq=False, kw_only=True)
class PowerPart(Part):
    """A part without states, which says that some outputs are Gaussian once transformed."""

    power: Field
    reference: Field  # what the data are divided by; 0 at the outputs that it does not serve
    lacks_reference: bool = (
        False  # it is 1 until the part meets data, and then their geometric mean
    )

    argument_of = ARGUMENT_OF | {"power": "power", "reference": "the geometric mean"}


def geometric_mean(y: Array) -> Array:
    """Over time, which stays as an axis. It is 1 where there are no positive values."""
    xp = library(y)
    return xp.exp(known_mean(xp.log(xp.where(y > 0, y, np.nan))))[..., None, :]


class Power(NamedTuple):
    """``z = ((y / reference) ** power - 1) / power``, and ``z = y`` where the reference is 0.

    Both broadcast to the data. They are None if no output is transformed.
    """

    power: Array = None
    reference: Array = None

    @classmethod
    def of(cls, parts: Sequence[Part]) -> "Power":
        if not (own := [part for part in parts if isinstance(part, PowerPart)]):
            return cls()
        return cls(*(total(own, name).value[..., 0] for name in cls._fields))

    @property
    def is_identity(self) -> bool:
        return self.power is None

    @property
    def arrays(self) -> tuple[Array, ...]:
        return () if self.is_identity else tuple(self)

    def _log_ratio(self, y: Array) -> tuple[Array, Array]:
        """``log(y / reference)``, and where it applies. Elsewhere NaN would spoil a gradient."""
        xp = library(y, *self)
        applies = (self.reference > 0) & (y > 0)
        ratio = xp.where(applies, y, 1.0) / xp.where(applies, self.reference, 1.0)
        return xp.log(ratio), applies

    def forward(self, y: Array) -> Array:
        """A value that is not positive stays as it is, and has the `log_jacobian` -inf."""
        if self.is_identity:
            return y
        xp, (u, applies) = library(y, *self), self._log_ratio(y)
        is_tiny = abs(x := self.power * u) < _TINY
        growth = xp.where(is_tiny, 1 + x / 2 + x**2 / 6, xp.expm1(x) / xp.where(is_tiny, 1.0, x))
        return xp.where(applies, u * growth, y)

    def log_jacobian(self, y: Array) -> Array:
        """What turns the log-density of each z into that of its y. It is 0 in a gap."""
        xp = library(y, *self)
        if self.is_identity:
            return xp.zeros_like(y)
        u, applies = self._log_ratio(y)
        term = (self.power - 1) * u - xp.log(xp.where(applies, self.reference, 1.0))
        return xp.where((self.reference > 0) & (y <= 0), -np.inf, term)

    def inverse(self, z: Array) -> Array:
        """Beyond the range of the transform it is 0, or for a negative power infinite."""
        if self.is_identity:
            return z
        xp = library(z, *self)
        is_tiny = abs(x := self.power * z) < _TINY
        with np.errstate(all="ignore"):
            u = xp.log1p(xp.maximum(x, -1.0)) / xp.where(is_tiny, 1.0, self.power)
            y = self.reference * xp.exp(xp.where(is_tiny, z * (1 - x / 2 + x**2 / 3), u))
        return xp.where(self.reference > 0, y, z)

    def log_jacobian_at(self, z: np.ndarray) -> np.ndarray:
        return self.log_jacobian(self.inverse(z))

    def moments(self, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the sd of y, from those of a normal z."""
        if self.is_identity:
            return mean, sd
        mean, sd, power, reference = np.broadcast_arrays(mean, sd, *self)
        centre, width = np.array(self.inverse(mean)), sd.copy()
        at = (reference > 0) & (sd > 0) & ~np.isnan(mean)
        own, middle, first, second = Power(power[at], reference[at]), centre[at], 0.0, 0.0
        with np.errstate(all="ignore"):
            for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum()):
                change = own.inverse(mean[at] + node * sd[at]) - middle
                first, second = first + weight * change, second + weight * change**2
            found = middle + first, np.sqrt(second - np.square(first))
            lognormal = middle * np.exp(sd[at] ** 2 / 2)
            exact = lognormal, lognormal * np.sqrt(np.expm1(sd[at] ** 2))
        centre[at], width[at] = np.select([own.power < 0, own.power == 0], [np.inf, exact], found)
        return centre, width
