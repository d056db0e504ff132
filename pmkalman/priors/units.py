"""The sizes of the data, and a way to sample variables in those units."""

from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pymc.pytensorf import rvs_in_graph

from pmkalman.core.arrays import Array, is_symbolic, known_mean, library, static_shape
from pmkalman.core.part import family_kinds
from pmkalman.core.sums import total
from pmkalman.data.observations import Observations
from pmkalman.kernels.families.densities import BINOMIAL, COUNTS, GAUSSIAN, VOLATILITY
from pmkalman.system import System, parts_of


def first_positive(*candidates: Array) -> Array:
    """Entry by entry, and 1 where none is."""
    xp, found = library(*candidates), 1.0
    for candidate in reversed(candidates):
        found = xp.where(candidate > 0, candidate, found)
    return found


def link_values(system: System, data: Observations) -> Array:
    """A rough value of the linear predictor behind each observation. Zeros are moved off zero."""
    y, kinds = data.values, family_kinds(parts_of(system))
    if not kinds:
        return y
    exposure = total(parts_of(system), "exposure").value[..., 0]
    if is_symbolic(exposure) and rvs_in_graph([exposure]):
        raise ValueError("Default priors and latent scales need exposures that are data.")
    xp, columns = library(y, exposure), []

    def nudged(counts: Array) -> Array:
        return counts + xp.minimum(first_positive(known_mean(counts))[..., None, :] / 2, 0.5)

    for i, kind in enumerate(kinds):
        own, size = y[..., i : i + 1], exposure[..., i : i + 1]
        if kind in COUNTS:
            own = xp.where(size > 0, own, np.nan)
            own = nudged(own) / (nudged(size - own) if kind == BINOMIAL else size)
        elif kind == VOLATILITY:
            own = own**2 + first_positive(known_mean(own**2))[..., None, :] / 4
        columns.append(own if kind == GAUSSIAN else xp.log(own))
    return xp.concatenate(columns, axis=-1)


class Units:
    """Each is shaped (batch..., outputs), and is a tensor if the data are.

    The link of a family has a natural unit. There a step is at most 1, and the spread at least 1.
    """

    def __init__(self, y: Array, kinds: tuple[int, ...] = ()) -> None:
        self._y, self._has_link = y, np.array(kinds) != GAUSSIAN

    def _bounded(self, unit: Array, low: float, high: float) -> Array:
        if not self._has_link.any():
            return unit
        return library(unit).where(self._has_link, unit.clip(low, high), unit)

    @cached_property
    def mean(self) -> Array:
        return known_mean(self._y)

    @cached_property
    def spread(self) -> Array:
        """The standard deviation, or for constant data their size."""
        variance = known_mean((self._y - self.mean[..., None, :]) ** 2)
        is_rounding = variance < (1e-14 * self.mean) ** 2
        return self._bounded(
            first_positive(variance**0.5 * ~is_rounding, abs(self.mean)), 1.0, np.inf
        )

    @cached_property
    def step(self) -> Array:
        """The root mean square change, or the spread where no two neighbours differ."""
        changes = self._y[..., 1:, :] - self._y[..., :-1, :]
        return self._bounded(first_positive(known_mean(changes**2) ** 0.5, self.spread), 0.0, 1.0)

    def _products(self, unit: Array) -> Array:
        """The covariance matrix of the outputs, in some unit. A gap counts as the mean."""
        xp = library(self._y)
        deviations = (self._y - self.mean[..., None, :]) / unit[..., None, :]
        deviations = xp.where(xp.isnan(deviations), 0.0, deviations)
        return deviations.mT @ deviations / deviations.shape[-2]

    @cached_property
    def correlation(self) -> Array:
        return self._products(self.spread)

    @cached_property
    def whitening(self) -> Array:
        """A matrix that makes the outputs uncorrelated, with unit sd."""
        xp, size = library(self._y), static_shape(self._y)[-1] or 1
        root = xp.linalg.cholesky(
            self._products(self.step) + 0.1 * np.eye(size)
        )  # may be collinear
        return xp.linalg.inv(root) / self.step[..., None, :]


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
