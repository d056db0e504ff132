"""A fitted variable: its system, its data and the posterior draws."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pymc as pm
import xarray as xr

from pmkalman._support import compat
from pmkalman.core.arrays import INTERPRETED
from pmkalman.core.validity import warn_of_huge_prior
from pmkalman.data.observations import Observations, read_observations
from pmkalman.distribution.coordinates import label_from_model
from pmkalman.distribution.state_space import StateSpaceRV
from pmkalman.estimation.problem import prepare
from pmkalman.posterior import new_data
from pmkalman.posterior.parameters import SystemAtDraws
from pmkalman.system import System, parts_of


@dataclass(frozen=True, eq=False)
class Fitted:
    system: System  # aligned with the data
    data: Observations
    posterior: Any = None  # a Dataset, or None for a system of plain numbers
    model: Any = None
    rv: Any = None
    own_steps: int | None = None  # before a forecast starts

    @cached_property
    def at_draws(self) -> SystemAtDraws:
        return SystemAtDraws(self.system, self.model, self.posterior)

    @property
    def is_latent(self) -> bool:
        """Whether each draw brings its own series."""
        return self.model is not None and self.rv in self.model.free_RVs


def _find_variable(model: Any, var_name: str | None) -> Any:
    found = {rv.name: rv for rv in model.basic_RVs if isinstance(rv.owner.op, StateSpaceRV)}
    if var_name is None and len(found) == 1:
        return next(iter(found.values()))
    if (
        var_name is not None
        and (rv := found.get(var_name, found.get(model.name_for(var_name)))) is not None
    ):
        return rv
    if not found:
        raise ValueError("The model has no pk.StateSpace variable. Pass the model that was fitted.")
    raise ValueError(f"var_name must be one of {list(found)}; got {var_name!r}.")


def _present_data(model: Any, rv: Any, posterior: xr.Dataset) -> Observations:
    """The data as the model holds them now, after any `pm.set_data` or `pm.observe`."""
    definition = rv.owner.op.definition
    if rv in model.observed_RVs:
        values = model.rvs_to_values[rv].eval(mode=INTERPRETED)
    elif rv.name in posterior:
        values = posterior[rv.name].isel(chain=0, draw=0).to_numpy()
    else:
        raise ValueError(
            f"The posterior has no draws of {rv.name!r}. Pass the idata of this model."
        )
    data = read_observations(values, definition.system.n_outputs, rv.name, regular=False)
    if definition.labelled:
        return replace(definition.data, values=data.values)
    return label_from_model(data, definition.system, model, model.named_vars_to_dims.get(rv.name))


def load(idata: Any, model: Any, var_name: str | None, y: Any = None) -> Fitted:
    """From an `idata`, or from a system of numbers with its data y."""
    if isinstance(idata, System):
        if y is None:
            raise TypeError("With a System in place of idata, pass its data as y=.")
        system, data = prepare(idata, y)
        warn_of_huge_prior(parts_of(system))
        return Fitted(system, data)
    if y is not None:
        raise TypeError(
            "y= goes with a System of numbers. For new data after a fit, use pk.update."
        )
    posterior = idata if isinstance(idata, xr.Dataset) else compat.group(idata, "posterior")
    if posterior is None:
        raise TypeError(
            f"Expected the result of pm.sample, with a posterior group; got {type(idata).__name__}."
        )
    posterior = posterior.expand_dims(
        [dim for dim in ("chain", "draw") if dim not in posterior.dims]
    )
    if (model := model or pm.Model.get_context(error_if_none=False)) is None:
        raise TypeError(
            "There is no model in context. Call this inside `with model:`, or pass model=."
        )
    rv = _find_variable(model, var_name)
    system, data = rv.owner.op.definition.system, _present_data(model, rv, posterior)
    system, data = new_data.restore(idata, rv.name, system, data)
    return Fitted(system, data, posterior, model, rv)
