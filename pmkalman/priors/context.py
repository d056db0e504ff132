"""`PriorContext`: what the priors of one component know, and how they add variables."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pmkalman._support.aliases import Label, Length
from pmkalman.core.arrays import Array, lengths
from pmkalman.core.part import Part
from pmkalman.priors.guided import (
    WEIBULL_MEAN,
    Law,
    LogOverGuide,
    gamma_law,
    guided_scale,
    pooled_offsets,
    rival_gamma,
    weibull_law,
)
from pmkalman.priors.sizes import DataSizes
from pmkalman.priors.transforms import RelativeLog, Standardised

Arguments = dict[str, Any]
Dim = str | None

# A gamma of this shape keeps a scale clear of zero, where a sampler would stall.
_SHAPE = 2.0
# How far the logarithm of a scale typically differs between the series of a panel.
_SPREAD, _SPREAD_OF_RARE_COUNTS = 0.5, 0.1
# That logarithm is known to about this, over the root of the number of values.
_ERROR_OF_ONE_VALUE = 4.0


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
    helpers: list[str] = field(default_factory=list)  # of all components of the variable
    rivals: list[Array] | None = None  # the `Lasting` sigmas so far, if the sum has several
    shared: dict[str, Any] = field(default_factory=dict)  # what several of its priors need

    def name(self, argument: str) -> str:
        return f"{self.prefix}_{argument}"

    def helper(self, word: str) -> str:
        """The name of a variable that only serves to make another, so that `summary` omits it."""
        self.helpers.append(pm.modelcontext(None).name_for(name := self.name(word)))
        return name

    def own(self, unit: Array) -> Array:
        """A unit of the data, without its axis of outputs unless the component has one."""
        return unit if self.by_output else unit.mean(-1)

    @property
    def step(self) -> Array:
        return self.own(self.sizes.step)

    def walk(self, power: float = 0.5, is_slope: bool = False) -> Array:
        """The unit of a shock that adds up over the steps between two values.

        Its effect grows with this power of their number: 0.5 for a level, and 1.5 for a slope.
        """
        return self.own(self.sizes.lasting_step(is_slope) / self.sizes.spacing**power)

    @property
    def rows(self) -> Array:
        """The regressors or the times of the component."""
        assert self.draft.source is not None
        return self.draft.source.rows.value

    def axes(self, like: Array, last_dim: Dim = None) -> dict[str, Any]:
        """The shape of a variable, and its dims if all are known.

        With dims alone, predictive sampling would ignore stored draws that lack those labels.
        """
        dims = (*self.series_dims, *[self.output_dim] * self.by_output, *filter(None, [last_dim]))
        known = dims and None not in dims and len(dims) == like.ndim
        return {"shape": lengths(like), "dims": dims if known else None}

    def scale(self, argument: str, mean: Array, last_dim: Dim = None) -> Array:
        """A positive variable with this prior mean. A panel pools its ratios to that mean.

        `last_dim` is that of a further axis, after any of the outputs.
        """
        if self.series_dims:
            return self._pooled(argument, mean, partial(gamma_law, _SHAPE), _SPREAD, last_dim)
        options = {"default_transform": RelativeLog(), **self.axes(mean, last_dim)}
        return pm.Gamma(self.name(argument), _SHAPE, _SHAPE / mean, **options)

    def lasting_scale(
        self, argument: str, mean: Array, rivals: list[Array] | None = None, shape: float = _SHAPE
    ) -> Array:
        """The `scale` of the shocks that carry over to later steps.

        With a list of `rivals`, the data may let it fall to zero, as others can take its place. It
        is then a gamma of this `shape`, and joins the list.
        """
        if any(self.sizes.is_count):
            return self._scale_of_counts(argument, mean)
        if rivals is None or self.series_dims:
            return self.scale(argument, mean)
        earlier = [sigma for sigma in rivals if sigma.ndim == mean.ndim]
        rivals.append(rival_gamma(self.name(argument), shape, mean, earlier, **self.axes(mean)))
        return rivals[-1]

    def _scale_of_counts(self, argument: str, mean: Array) -> Array:
        """Small counts hardly bound a shock that lasts, so a long tail would rule the forecasts."""
        rarity = self.own(self.sizes.root_count**-2)
        if self.series_dims:
            rarity = float(np.mean(rarity))  # among many series, some draw reaches any tail
            spread = _SPREAD - (_SPREAD - _SPREAD_OF_RARE_COUNTS) * rarity
            return self._pooled(argument, mean, partial(weibull_law, 1.5 + 1.5 * rarity), spread)
        options = {"default_transform": RelativeLog(), **self.axes(mean)}
        return pm.Weibull(self.name(argument), 1.5 + rarity / 2, mean / WEIBULL_MEAN, **options)

    def _pooled(
        self, argument: str, mean: Array, law: Law, usual_spread: float, last_dim: Dim = None
    ) -> Array:
        """`law` is that of the typical ratio to the prior mean, and of the ratios' spread."""
        name, axes, count = self.name(argument), self.axes(mean, last_dim), len(self.series_dims)
        errors = _ERROR_OF_ONE_VALUE / self.sizes.telling_count.mean(-1) ** 0.5
        errors = errors.reshape(errors.shape + (1,) * len(shared := mean.shape[count:]))
        spread = pm.modelcontext(None).register_rv(law(usual_spread, None), f"{name}_spread")
        offsets, common = pooled_offsets(
            self.helper(f"{argument}_offset"), spread, errors, count, **axes
        )
        typical = guided_scale(
            self.helper(f"{argument}_typical"),
            law,
            np.ones(shared),
            np.exp(-common),
            LogOverGuide(),
            shape=shared,
        )
        own = spread * offsets
        # A series with few events keeps to the prior, whose tail must then be no exponential.
        factor = own + (1 + own**2) ** 0.5 if any(self.sizes.is_count) else np.exp(own)
        return pm.Deterministic(name, typical * factor * mean, dims=axes["dims"])

    def location(self, argument: str, mean: Array, sd: Array, heavy_tails: bool = False) -> Array:
        """A normal variable for each series, or Student's t with 3 degrees of freedom."""
        options = {
            "mu": mean,
            "sigma": sd,
            "default_transform": Standardised(),
            **self.axes(sd),
        }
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

    def lags(self, argument: str, count: int) -> str:
        """A coordinate that counts lags from 1."""
        return self.dim(f"{argument}_lag", range(1, count + 1))

    def output_dims(self) -> tuple[Dim, ...]:
        """For the rows and the columns of a matrix over the outputs."""
        labels = pm.modelcontext(None).coords.get(self.output_dim)
        return (
            (None, None) if labels is None else (self.output_dim, self.dim("other_output", labels))
        )

    def record(self, argument: str, value: Array, core: tuple[Dim, ...] = ()) -> Array:
        """`core` has the dims of the last axes."""
        dims = (*self.series_dims[: value.ndim - len(core)], *core)
        known = dims and None not in dims and len(dims) == value.ndim
        return pm.Deterministic(self.name(argument), value, dims=dims if known else None)
