"""A fitted variable: its system, its data and the posterior draws."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pymc as pm
import xarray as xr
from pymc import Model
from pytensor.tensor import TensorVariable

from pmkalman._support.aliases import Data, Fit
from pmkalman.binding.continuation import extend, future_inputs
from pmkalman.binding.horizon import Horizon
from pmkalman.core.part import densities_of
from pmkalman.core.power import PowerPart
from pmkalman.core.validity import warn_of_huge_prior
from pmkalman.data.observations import Observations
from pmkalman.distribution.variable import definition_of, is_state_space
from pmkalman.families.part import Families, with_family
from pmkalman.families.particles import PATHS_OF_A_DRAW, PATHS_OF_A_SYSTEM
from pmkalman.latent_scales.scaling import Scaling
from pmkalman.numeric.problem import prepare
from pmkalman.posterior.held_data import as_held_by, compare_with_fitted, require_own_priors
from pmkalman.posterior.history import new_data_of
from pmkalman.posterior.new_data import restore
from pmkalman.posterior.parameters import SystemAtDraws
from pmkalman.posterior.samples import read_posterior
from pmkalman.system import System, parts_of


@dataclass(frozen=True, eq=False)
class Fitted:
    system: System  # aligned with the data
    data: Observations
    posterior: Any = None  # a Dataset, or None for a system of plain numbers
    model: Model = None
    rv: TensorVariable = None
    own_steps: int | None = None  # before a forecast starts
    new_data: xr.Dataset | None = None  # what `update` has added

    @cached_property
    def at_draws(self) -> SystemAtDraws:
        return SystemAtDraws(self.system, self.model, self.posterior, self.scalings)

    @property
    def scalings(self) -> tuple[Scaling, ...]:
        return () if self.rv is None else definition_of(self.rv).scalings

    @property
    def parameter_names(self) -> list[str]:
        """The model's variables, but for the series and for the latent scales at each step."""
        series = [rv for rv in self.model.basic_RVs if is_state_space(rv)]
        latent = {name for rv in series for s in definition_of(rv).scalings for name in s.variables}
        variables = [*self.model.free_RVs, *self.model.deterministics]
        return [x.name for x in variables if x is not self.rv and x.name not in latent]

    @property
    def draws(self) -> int:
        return self.posterior.sizes["chain"] * self.posterior.sizes["draw"]

    @property
    def updated_steps(self) -> int:
        is_own = self.new_data is not None and self.new_data.attrs["var_name"] == self.rv.name
        return self.new_data.sizes["step"] if self.new_data and is_own else 0

    @property
    def has_family(self) -> bool:
        return bool(densities_of(parts_of(self.system)))

    @property
    def has_power(self) -> bool:
        return any(isinstance(part, PowerPart) for part in parts_of(self.system))

    @property
    def paths_per_draw(self) -> int:
        """With a family, how many paths stand for the distribution of the states."""
        return PATHS_OF_A_SYSTEM if self.posterior is None else PATHS_OF_A_DRAW

    @property
    def is_latent(self) -> bool:
        """Whether each draw brings its own series."""
        return self.model is not None and self.rv in self.model.free_RVs


def carried_on(fitted: Fitted, horizon: Horizon) -> Fitted:
    """With the steps of a horizon after those that it keeps."""
    inputs = future_inputs(fitted.system, fitted.data, horizon)
    system, data = extend(fitted.system, fitted.data, horizon, inputs)
    return replace(fitted, system=system, data=data)


def require_observed(fitted: Fitted) -> None:
    if fitted.is_latent:
        raise ValueError(
            f"{fitted.rv.name!r} is not observed, so there are no data to weigh draws by."
        )


def _find_variable(model: Model, var_name: str | None) -> Any:
    found = {rv.name: rv for rv in model.basic_RVs if is_state_space(rv)}
    if var_name is None and len(found) == 1:
        return next(iter(found.values()))
    for name in () if var_name is None else (var_name, model.name_for(var_name)):
        if name in found:
            return found[name]
    if not found:
        raise ValueError("The model has no pk.StateSpace variable. Pass the model that was fitted.")
    raise ValueError(f"var_name must be one of {list(found)}; got {var_name!r}.")


def load(
    idata: Fit | System,
    model: Model | None,
    var_name: str | None,
    y: Data | None = None,
    family: Families = None,
) -> Fitted:
    """From an `idata`, or from a system of numbers with its data y."""
    if isinstance(idata, System):
        if y is None:
            raise TypeError("With a System in place of idata, pass its data as y=.")
        system, data = prepare(with_family(idata, family, y), y)
        warn_of_huge_prior(parts_of(system))
        return Fitted(system, data)
    if y is not None:
        raise TypeError(
            "y= goes with a System of numbers. For new data after a fit, use pk.update."
        )
    if family is not None:
        raise TypeError("family= goes with a System of numbers. A fitted model has its own.")
    if (model := model or pm.Model.get_context(error_if_none=False)) is None:
        raise TypeError(
            "There is no model in context. Call this inside `with model:`, or pass model=."
        )
    rv, model = _find_variable(model, var_name), model.root
    posterior = read_posterior(idata, model)
    system, data = as_held_by(model, rv, posterior)
    compare_with_fitted(idata, model, rv)
    require_own_priors(idata, posterior, model, rv)
    stored = new_data_of(idata, posterior)
    system, data = restore(stored, rv.name, system, data)
    return Fitted(system, data, posterior, model, rv, new_data=stored)
