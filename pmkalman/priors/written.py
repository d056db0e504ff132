"""A prior that a user writes as a function of the data's units."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.pytensorf import rvs_in_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pmkalman._support.aliases import Length, Parameter
from pmkalman.core.arrays import INTERPRETED, Array, as_array, is_symbolic, static_shape
from pmkalman.priors.context import PriorContext
from pmkalman.priors.kinds import PublicPrior


class Units(NamedTuple):
    """The scale of the data, which is passed to a prior that you write as a function.

    `pmkalman.StateSpace` measures these values, so you do not create this object yourself. With
    a family they are on the scale of the linear predictor. In a panel, or with ``outputs=``,
    the first three have an entry for each series or output. They are tensors if the data are in
    `pm.Data`.

    Parameters
    ----------
    step : float, numpy.ndarray or tensor
        The root mean square change from one observation to the next, leaving out outliers.
    mean : float, numpy.ndarray or tensor
        The mean of the data.
    sd : float, numpy.ndarray or tensor
        The standard deviation of the data.
    n : int or tensor
        The number of time steps.

    See Also
    --------
    pmkalman.component : The decorator that takes such a function.

    Examples
    --------
    >>> @pk.component(sigma=lambda units: pm.Exponential.dist(1 / units.step))
    ... def Walk(sigma):
    ...     return pk.Level(sigma)
    >>> with pm.Model() as model:
    ...     obs = pk.StateSpace("flow", Walk() + pk.Noise(120), observed=pk.datasets.nile())
    >>> model.free_RVs
    [walk_sigma]
    """

    step: float | np.ndarray | TensorVariable
    mean: float | np.ndarray | TensorVariable
    sd: float | np.ndarray | TensorVariable
    n: Length


class _Prefixed(pm.Model):
    """A part of the model in context, in which each name begins with that of one component."""

    beginning = ""

    def name_for(self, name: str) -> str:
        model, colons, own = super().name_for(name).rpartition("::")
        return f"{model}{colons}{self.beginning}{own.removeprefix(self.beginning)}"


def _name_leading_axes(context: PriorContext, variable: TensorVariable, count: int) -> None:
    """Its first `count` axes come from the units, so they count series and outputs."""
    model = pm.modelcontext(None)
    dims = (*context.series_dims, *[context.output_dim] * context.by_output)
    sizes = static_shape(variable)[count:]
    if count and count == len(dims) and None not in (*dims, *sizes):
        own = variable.name.rpartition("::")[2].removeprefix(context.name(""))
        others = (context.dim(f"{own}_dim_{at}", range(n or 0)) for at, n in enumerate(sizes))
        model.named_vars_to_dims.setdefault(variable.name, (*dims, *others))


@dataclass(frozen=True)
class Written(PublicPrior):
    function: Callable[[Units], Parameter]
    label: str  # as errors name it

    def _value(self, units: Units) -> Array:
        try:
            value = self.function(units)
        except Exception as error:
            raise ValueError(
                f"The prior of {self.label} failed: {error}\nIt gets one argument, a "
                "pk.priors.Units, and returns a PyMC variable. In a panel each unit has an entry "
                "for each series. So use no math functions on it, and for a vector multiply it by "
                "np.ones(k), in place of shape=k."
            ) from error
        if isinstance(value, TensorVariable):
            return value
        return as_array(value, f"The prior of {self.label}")

    def _on_unit_data(self, shape: tuple[int, ...]) -> tuple[Array, dict[str, TensorVariable]]:
        """Its value, and the variables that it names."""
        step, mean = np.ones(shape)[()], np.zeros(shape)[()]
        with pm.Model(model=None) as model:
            return self._value(Units(step, mean, step, 100)), dict(model.named_vars)

    @functools.cache  # noqa: B019 (a prior lives as long as its component)
    def example(self, outputs: tuple[int, ...] = ()) -> np.ndarray:
        core = self.example().ndim if outputs else 0
        value = pt.as_tensor(self._on_unit_data((*outputs, *[1] * core))[0])
        try:
            return np.asarray(pm.draw(value, random_seed=0, mode=INTERPRETED), float)
        except NotImplementedError:
            raise ValueError(
                f"The prior of {self.label} cannot be drawn from. Use a proper one."
            ) from None

    def add(self, context: PriorContext, name: str) -> Array:
        sizes, (single, named) = context.sizes, self._on_unit_data(())
        padding = (None,) * (single.ndim if context.series_dims or context.by_output else 0)
        units = (context.own(x) for x in (sizes.step, sizes.mean, sizes.sd))
        step, mean, sd = (x[(..., *padding)] if padding else x for x in units)
        with _Prefixed() as model:
            model.beginning = context.name("")
            value = self._value(Units(step, mean, sd, context.steps))
            if not is_symbolic(value):
                return value
            value = self._recorded(model, value, name)
        root = pm.modelcontext(None).root
        for own, alone in (named | {name: named.get(name, single)}).items():
            variable = root[model.name_for(own)]
            _name_leading_axes(context, variable, variable.ndim - alone.ndim)
        return value

    def _recorded(self, model: pm.Model, value: TensorVariable, name: str) -> TensorVariable:
        known = model.root.basic_RVs
        is_dist = value not in known and value in rvs_in_graph([value])
        # A mixture or a censored distribution has other distributions as its inputs.
        has_inner = is_dist and isinstance(value.owner.op, SymbolicRandomVariable)
        reached = ancestors([value], blockers=[*known, *[value] * has_inner])
        if rvs_in_graph([value]).intersection(reached).difference([*known, value]):
            raise ValueError(
                f"The prior of {self.label} computes with a .dist(). Give that variable a "
                'name, as in pm.Normal("offset"), or return the .dist() itself.'
            )
        if is_dist:
            return model.register_rv(value, name)
        is_named = model.name_for(name) in model.root.named_vars
        return value if is_named else pm.Deterministic(name, value)
