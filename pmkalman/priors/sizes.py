"""The sizes of the data, which default priors are scaled by."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce

import numpy as np
from pytensor.graph.traversal import ancestors
from scipy import special

from pmkalman.core.arrays import (
    Array,
    first_positive,
    is_symbolic,
    known_mean,
    library,
    static_shape,
)
from pmkalman.core.minibatches import is_minibatch
from pmkalman.core.origins import present_value
from pmkalman.graph.measures import measures_of

_FARTHEST = 5.0  # standard deviations, beyond which a value is left out of a covariance
# On the link, the step of a level or a slope is at most this times the mean root of the counts.
_LEVEL_PER_ROOT_COUNT, _SLOPE_PER_ROOT_COUNT = 0.25, 0.05


@dataclass(frozen=True, eq=False)
class DataSizes:
    """Each is shaped (batch..., outputs), and is a tensor if the data are.

    Gaps are skipped, and outliers are left out. The link of a family has a natural unit. There a
    step is at most 1, and the sd at least 1.
    """

    y: Array
    has_link: Sequence[bool] = ()
    is_count: Sequence[bool] = ()
    # Shaped like y: the counts, and those of the failures. Infinite for what is not counted.
    counts: tuple[Array, ...] = ()
    has_power: bool = False  # y is a logarithm or a power of the data
    is_censored: np.ndarray | None = None  # shaped like y, if any value only bounds its θ

    def _bounded(self, unit: Array, low: float, high: float) -> Array:
        if not any(self.has_link):
            return unit
        return library(unit).where(np.array(self.has_link), unit.clip(low, high), unit)

    @cached_property
    def _measures(self) -> dict[str, Array]:
        return measures_of(self.y)

    @property
    def mean(self) -> Array:
        return self._measures["mean"]

    @cached_property
    def sd(self) -> Array:
        """The standard deviation, or for constant data their size."""
        return self._bounded(first_positive(self._measures["sd"], abs(self.mean)), 1.0, np.inf)

    @cached_property
    def step(self) -> Array:
        """The root mean square change from one value to the next, or the sd if there is none."""
        return self._bounded(first_positive(self._measures["step"], self.sd), 0.0, 1.0)

    @property
    def spacing(self) -> Array:
        """The typical number of steps from one value to the next: their geometric mean."""
        return self._measures["spacing"]

    @property
    def count(self) -> Array:
        """Of the values."""
        return self._measures["count"]

    @property
    def span(self) -> Array:
        """The steps from the first value to the last, both included."""
        return self._measures["span"]

    @cached_property
    def mean_count(self) -> Array:
        """Of the rarer outcome."""
        return reduce(library(*self.counts).minimum, map(known_mean, self.counts))

    @cached_property
    def telling_count(self) -> Array:
        """Of the values that say something of a change, which a count of zero hardly does."""
        if not self.counts:
            return self.count
        return 1 + (self.count - 1) * known_mean(self.counts[0].clip(0, 1))

    @cached_property
    def root_count(self) -> Array:
        """How much one value tells: the mean root of the counts, and at least 1.

        Unlike the root of their mean, it is small if most are, whatever a few peaks reach.
        """
        xp, roots = library(*self.counts), (known_mean(counts**0.5) for counts in self.counts)
        return xp.maximum(reduce(xp.minimum, roots), 1)

    def lasting_step(self, is_slope: bool = False) -> Array:
        """How much of a `step` may last. Among small counts most of a change is chance."""
        if not self.counts:
            return self.step
        most = self.root_count * (_SLOPE_PER_ROOT_COUNT if is_slope else _LEVEL_PER_ROOT_COUNT)
        return library(self.step, most).minimum(self.step, most)

    @cached_property
    def in_steps(self) -> Array:
        """The data around their mean, in units of their step, with gaps in place of outliers."""
        deviations = self.y - self.mean[..., None, :]
        is_far = abs(deviations) > _FARTHEST * self.sd[..., None, :]
        return library(self.y).where(is_far, np.nan, deviations / self.step[..., None, :])

    @cached_property
    def _covariance(self) -> Array:
        """Of the outputs, in their steps. A gap counts as the mean."""
        xp = library(self.y)
        deviations = xp.where(xp.isnan(self.in_steps), 0.0, self.in_steps)
        deviations = deviations / self.count[..., None, :] ** 0.5
        return deviations.mT @ deviations

    @cached_property
    def principal_directions(self) -> Array:
        """The eigenvectors of that covariance as columns, the leading one first."""
        return library(self.y).linalg.eigh(self._covariance)[1][..., ::-1]

    @cached_property
    def whitening(self) -> Array:
        """A matrix that makes the outputs uncorrelated, with unit sd."""
        xp, size = library(self.y), static_shape(self.y)[-1] or 1
        products = self._covariance + 0.1 * np.eye(size)  # they may be collinear
        return xp.linalg.inv(xp.linalg.cholesky(products)) / self.step[..., None, :]

    @cached_property
    def at_present(self) -> "DataSizes | None":
        """Those of the numbers that a tensor holds now. None if it only stands for any series."""
        if not is_symbolic(self.y):
            return self
        leaves = list(ancestors([self.y]))
        if any(is_minibatch(x) or getattr(x.tag, "is_placeholder", False) for x in leaves):
            return None
        y, *counts = (present_value(x) if is_symbolic(x) else x for x in (self.y, *self.counts))
        return None if y is None else replace(self, y=y, counts=tuple(counts))

    def divided_by(self, gains: np.ndarray) -> "DataSizes":
        return replace(self, y=self.y / gains)

    @property
    def pooled(self) -> "DataSizes":
        """For a panel of numbers whose series may be too short to show their own sizes."""
        return _PooledSizes(**{own.name: getattr(self, own.name) for own in fields(self)})

    @cached_property
    def plain(self) -> "DataSizes":
        """With outliers, and with the changes between adjacent steps only.

        Stored fits have no record of a VAR's start or of a horseshoe's units, and the names of a
        fleet's files depend on the coordinates of `Volatile`. So those keep to these sizes.
        """
        return _PlainSizes(self.y, self.has_link)


def _towards_the_others(sizes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Shrink the logarithm of each series' size by as much as chance explains their differences.

    Each is taken for a root mean square of normal values, one fewer than the series has.
    """
    if not (is_known := (sizes > 0) & (counts > 1)).any():
        return sizes
    half = (counts[is_known] - 1) / 2
    logs = np.log(sizes[is_known]) - (special.digamma(half) - np.log(half)) / 2
    errors = special.polygamma(1, half) / 4
    typical = np.average(logs, weights=1 / (errors + logs.var()))
    between = max(logs.var() - errors.mean(), 0.0)
    result = np.full(sizes.shape, typical)
    result[is_known] += (logs - typical) * between / (between + errors)
    return np.exp(result)


class _PooledSizes(DataSizes):
    @cached_property
    def _measures(self) -> dict[str, Array]:
        own = measures_of(self.y)
        return own | {
            name: np.column_stack(list(map(_towards_the_others, own[name].T, own["count"].T)))
            for name in ("sd", "step")
        }


class _PlainSizes(DataSizes):
    @cached_property
    def _measures(self) -> dict[str, Array]:
        mean = known_mean(self.y)
        variance = known_mean((self.y - mean[..., None, :]) ** 2)
        is_rounding = variance < (1e-14 * mean) ** 2
        changes = self.y[..., 1:, :] - self.y[..., :-1, :]
        step = known_mean(changes**2) ** 0.5
        return {"mean": mean, "sd": variance**0.5 * ~is_rounding, "step": step}
