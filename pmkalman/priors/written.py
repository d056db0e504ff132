"""A prior that a user writes as a function of the data's units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import rvs_in_graph
from pytensor.tensor import TensorVariable

from pmkalman._support.aliases import Length, Parameter
from pmkalman.core.arrays import INTERPRETED, Array, as_array, is_symbolic, static_shape
from pmkalman.priors.context import PriorContext
from pmkalman.priors.kinds import PublicPrior


class Units(NamedTuple):
    """The sizes of the data, which a prior of your own gets as its argument.

    With a family they are on the scale of the link. In a panel, or with ``outputs=``, the first
    three have an entry for each series or output. They are tensors if the data are in `pm.Data`.
    """

    step: float | np.ndarray | TensorVariable
    """The root mean square change from one observation to the next."""
    mean: float | np.ndarray | TensorVariable
    """The mean of the data."""
    sd: float | np.ndarray | TensorVariable
    """Their standard deviation."""
    n: Length
    """The number of time steps."""


class _Prefixed(pm.Model):
    """A part of the model in context, in which each name begins with that of one component."""

    beginning = ""

    def name_for(self, name: str) -> str:
        model, colons, own = super().name_for(name).rpartition("::")
        return f"{model}{colons}{self.beginning}{own.removeprefix(self.beginning)}"


@dataclass(frozen=True)
class Written(PublicPrior):
    function: Callable[[Units], Parameter]
    label: str  # as errors name it

    def _value(self, units: Units) -> Array:
        try:
            value = self.function(units)
        except Exception as error:
            error.add_note(
                f"The prior of {self.label} gets one argument, a pk.priors.Units, and returns a "
                "PyMC variable. In a panel each unit has an entry for each series, so multiply by "
                "np.ones(k) for a vector, in place of shape=k."
            )
            raise
        return (
            value
            if isinstance(value, TensorVariable)
            else as_array(value, f"The prior of {self.label}")
        )

    @cached_property
    def example(self) -> np.ndarray:
        with pm.Model(model=None):
            value = self._value(Units(np.float64(1), np.float64(0), np.float64(1), 100))
        try:
            return np.asarray(pm.draw(pt.as_tensor(value), random_seed=0, mode=INTERPRETED), float)
        except NotImplementedError:
            raise ValueError(
                f"The prior of {self.label} cannot be drawn from. Use a proper one."
            ) from None

    def add(self, context: PriorContext, name: str) -> Array:
        sizes, core = context.sizes, self.example.ndim
        units = (
            context.own(x) if not core else x.mean(-1) for x in (sizes.step, sizes.mean, sizes.sd)
        )
        padding = (None,) * (core if context.series_dims else 0)
        step, mean, sd = (x[(..., *padding)] if padding else x for x in units)
        with _Prefixed() as model:
            model.beginning = context.name("")
            value = self._value(Units(step, mean, sd, context.steps))
            if not is_symbolic(value):
                return value
            unnamed = rvs_in_graph([value]).difference(model.root.basic_RVs)
            if unnamed - {value}:
                raise ValueError(
                    f"The prior of {self.label} computes with a .dist(). Give that variable a "
                    'name, as in pm.Normal("offset"), or return the .dist() itself.'
                )
            is_by_series = value.ndim and not core and static_shape(value) == static_shape(step)
            dims = context.axes(step).get("dims") if is_by_series else None
            if unnamed:
                return model.register_rv(value, name, dims=dims)
            is_named = model.name_for(name) in model.root.named_vars
            return value if is_named else pm.Deterministic(name, value, dims=dims)
