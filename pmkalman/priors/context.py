"""`PriorContext`: what the priors of one component know, and how they add variables."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm

from pmkalman._support.aliases import Label, Length
from pmkalman.core.arrays import Array, lengths
from pmkalman.core.part import Part
from pmkalman.priors.sizes import DataSizes
from pmkalman.priors.transforms import RelativeLog, Standardised

Arguments = dict[str, Any]
Dim = str | None

# A gamma of this shape keeps a scale clear of zero, where a sampler would stall.
_SHAPE = 2.0
# How far the logarithm of a scale typically differs between the series of a panel.
_SPREAD = 0.5


@dataclass(frozen=True, eq=False)
class PriorContext:
    prefix: str  # of the names of its variables
    draft: Part  # the component, with a placeholder for each parameter that has no value yet
    sizes: DataSizes
    steps: Length
    series_dims: tuple[Dim, ...] = ()  # one for each batch axis of the data
    output_dim: Dim = None
    by_output: bool = False  # the component has a value for each output
    is_alone: bool = False  # no other component can take up the mean of the data
    given: Arguments = field(default_factory=dict)  # with the priors that were made so far

    def name(self, argument: str) -> str:
        return f"{self.prefix}_{argument}"

    def own(self, unit: Array) -> Array:
        """A unit of the data, without its axis of outputs unless the component has one."""
        return unit if self.by_output else unit.mean(-1)

    @property
    def step(self) -> Array:
        return self.own(self.sizes.step)

    @property
    def rows(self) -> Array:
        """The regressors or the times of the component."""
        assert self.draft.source is not None
        return self.draft.source.rows.value

    def axes(self, like: Array, outputs: bool = True) -> dict[str, Any]:
        """The dims of a variable if all are known, and otherwise its shape."""
        dims = (*self.series_dims, *[self.output_dim] * (self.by_output and outputs))
        known = dims and None not in dims and len(dims) == like.ndim
        return {"dims": dims} if known else {"shape": lengths(like)}

    def scale(self, argument: str, mean: Array, outputs: bool = True) -> Array:
        """A positive variable with this prior mean. A panel pools its ratios to that mean.

        Without `outputs`, a last axis counts something else.
        """
        name, axes = self.name(argument), self.axes(mean, outputs)
        if not self.series_dims:
            rate, transform = _SHAPE / mean, RelativeLog()
            return pm.Gamma(name, _SHAPE, rate, default_transform=transform, **axes)
        shared = mean.shape[len(self.series_dims) :]
        typical = pm.Gamma(f"{name}_typical", _SHAPE, _SHAPE, shape=shared)
        spread = pm.Gamma(f"{name}_spread", _SHAPE, _SHAPE / _SPREAD)
        ratio = typical * np.exp(spread * pm.Normal(f"{name}_offset", **axes))
        return pm.Deterministic(name, ratio * mean, dims=axes.get("dims"))

    def location(self, argument: str, mean: Array, sd: Array, heavy_tails: bool = False) -> Array:
        """A normal variable for each series, or Student's t with 3 degrees of freedom."""
        options = {"mu": mean, "sigma": sd, "default_transform": Standardised(), **self.axes(sd)}
        name = self.name(argument)
        return pm.StudentT(name, nu=3, **options) if heavy_tails else pm.Normal(name, **options)

    def mean(self) -> Array | None:
        """The mean of a stationary process. Beside a component that takes it up, there is none."""
        if not self.is_alone:
            return None
        return self.location("mean", self.own(self.sizes.mean), 2 * self.own(self.sizes.sd))

    def share(self, argument: str, a: float, b: float) -> Array:
        """A beta variable, which all series have in common."""
        return pm.Beta(self.name(argument), a, b)

    def dim(self, word: str, labels: Iterable[Label]) -> str:
        """A new coordinate of the model."""
        model = pm.modelcontext(None)
        model.add_coord(name := model.name_for(self.name(word)), list(labels))
        return name

    def output_dims(self) -> tuple[Dim, ...]:
        """For the rows and the columns of a matrix over the outputs."""
        labels = pm.modelcontext(None).coords.get(self.output_dim)
        return (
            (None, None) if labels is None else (self.output_dim, self.dim("other_output", labels))
        )

    def record(self, argument: str, value: Array, core: tuple[Dim, ...] = ()) -> Array:
        """`core` has the dims of the last axes."""
        dims = (*self.series_dims[: value.ndim - len(core)], *core)
        known = core and None not in dims and len(dims) == value.ndim
        return pm.Deterministic(self.name(argument), value, dims=dims if known else None)
