"""The sizes of the data, which default priors are scaled by."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pmkalman.core.arrays import Array, first_positive, known_mean, library, static_shape


class DataSizes:
    """Each is shaped (batch..., outputs), and is a tensor if the data are.

    The link of a family has a natural unit. There a step is at most 1, and the sd at least 1.
    """

    def __init__(self, y: Array, has_link: Sequence[bool] = ()) -> None:
        self.y, self.has_link = y, has_link

    def _bounded(self, unit: Array, low: float, high: float) -> Array:
        if not any(self.has_link):
            return unit
        return library(unit).where(np.array(self.has_link), unit.clip(low, high), unit)

    @cached_property
    def mean(self) -> Array:
        return known_mean(self.y)

    @cached_property
    def sd(self) -> Array:
        """The standard deviation, or for constant data their size."""
        variance = known_mean((self.y - self.mean[..., None, :]) ** 2)
        is_rounding = variance < (1e-14 * self.mean) ** 2
        return self._bounded(
            first_positive(variance**0.5 * ~is_rounding, abs(self.mean)), 1.0, np.inf
        )

    @cached_property
    def step(self) -> Array:
        """The root mean square change, or the sd where no two neighbours differ."""
        changes = self.y[..., 1:, :] - self.y[..., :-1, :]
        return self._bounded(first_positive(known_mean(changes**2) ** 0.5, self.sd), 0.0, 1.0)

    def _products(self, unit: Array) -> Array:
        """The covariance matrix of the outputs, in some unit. A gap counts as the mean."""
        xp = library(self.y)
        deviations = (self.y - self.mean[..., None, :]) / unit[..., None, :]
        deviations = xp.where(xp.isnan(deviations), 0.0, deviations)
        return deviations.mT @ deviations / deviations.shape[-2]

    @cached_property
    def correlation(self) -> Array:
        return self._products(self.sd)

    @cached_property
    def whitening(self) -> Array:
        """A matrix that makes the outputs uncorrelated, with unit sd."""
        xp, size = library(self.y), static_shape(self.y)[-1] or 1
        root = xp.linalg.cholesky(
            self._products(self.step) + 0.1 * np.eye(size)
        )  # may be collinear
        return xp.linalg.inv(root) / self.step[..., None, :]
