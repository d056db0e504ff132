"""`Variables`: adds the default priors of one component to the model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from pmkalman.core.arrays import Array, lengths
from pmkalman.core.part import Part
from pmkalman.priors.units import RelativeLog, Standardised, Units

# A gamma of this shape keeps a scale clear of zero, where a sampler would stall.
_SHAPE = 2.0
# How far the logarithm of a scale typically differs between the series of a panel.
_SPREAD = 0.5


@dataclass(frozen=True, eq=False)
class Variables:
    prefix: str
    draft: Part
    units: Units
    steps: Any
    series_dims: tuple[Any, ...]  # a name, or None, for each batch axis of the data
    output_dim: Any
    by_output: bool  # the component has a value for each output
    is_alone: bool  # no other component can take up the mean of the data

    def name(self, argument: str) -> str:
        return f"{self.prefix}_{argument}"

    def own(self, unit: Array) -> Array:
        """A unit of the data, without its axis of outputs unless the component has one."""
        return unit if self.by_output else unit.mean(-1)

    @property
    def step(self) -> Array:
        return self.own(self.units.step)

    def _axes(self, like: Array, outputs: bool = True) -> dict[str, Any]:
        """The dims of a variable if all are known, and otherwise its shape."""
        dims = (*self.series_dims, *[self.output_dim] * (self.by_output and outputs))
        known = dims and None not in dims and len(dims) == like.ndim
        return {"dims": dims} if known else {"shape": lengths(like)}

    def scale(self, argument: str, mean: Array, outputs: bool = True) -> Array:
        """A positive variable with this prior mean. A panel pools its ratios to that mean.

        Without `outputs`, a last axis counts something else.
        """
        name, axes = self.name(argument), self._axes(mean, outputs)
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
        options = {"mu": mean, "sigma": sd, "default_transform": Standardised(), **self._axes(sd)}
        name = self.name(argument)
        return pm.StudentT(name, nu=3, **options) if heavy_tails else pm.Normal(name, **options)

    def share(self, argument: str, a: float, b: float) -> Array:
        """A beta variable, which all series have in common."""
        return pm.Beta(self.name(argument), a, b)

    def dim(self, word: str, labels: Any) -> str:
        """A new coordinate of the model."""
        model = pm.modelcontext(None)
        model.add_coord(name := model.name_for(self.name(word)), list(labels))
        return name

    def output_dims(self) -> tuple[Any, ...]:
        """For the rows and the columns of a matrix over the outputs."""
        labels = pm.modelcontext(None).coords.get(self.output_dim)
        return (
            (None, None) if labels is None else (self.output_dim, self.dim("other_output", labels))
        )

    def record(self, argument: str, value: Array, core: tuple[Any, ...] = ()) -> Array:
        """`core` has the dims of the last axes."""
        dims = (*self.series_dims[: value.ndim - len(core)], *core)
        known = core and None not in dims and len(dims) == value.ndim
        return pm.Deterministic(self.name(argument), value, dims=dims if known else None)
