"""A model's system at posterior draws, as a system of numbers with a batch axis of draws."""

import threading
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc import Model
from pymc.pytensorf import rvs_in_graph
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors

from pmkalman.core.arrays import INTERPRETED
from pmkalman.core.field import Field
from pmkalman.core.minibatches import without_minibatches
from pmkalman.core.origins import present_value
from pmkalman.core.part import all_fields
from pmkalman.distribution.variable import definition_of, is_state_space
from pmkalman.latent_scales.scaling import Scaling
from pmkalman.posterior.samples import flat_draws
from pmkalman.system import System, parts_of, system_of


def _like(new: Any, variable: Any) -> Any:
    """The replacement for a variable, in its type."""
    if hasattr(variable.type, "dims"):
        from pytensor.xtensor import as_xtensor  # PyTensor 2 warns on this import

        return new if hasattr(new.type, "dims") else as_xtensor(new, variable.type.dims)
    return (
        new
        if new.type == variable.type
        else variable.type.filter_variable(new.astype(variable.dtype))
    )


class InModel:
    """Puts expressions in terms of one model's data and draws.

    Variables are matched by name, so that copies of the model, and interventions on it, work too.
    """

    def __init__(self, model: Model, posterior: xr.Dataset) -> None:
        self._model, self._posterior = model, posterior
        series = filter(is_state_space, model.basic_RVs)
        self._defaults = {name for rv in series for name in definition_of(rv).added}
        self.inputs: dict[str, Any] = {}  # a tensor for one draw of each variable that is needed

    def __call__(self, values: list[Any]) -> list[Any]:
        return without_minibatches(self._translate(values, foreign=True))

    def _translate(self, values: list[Any], foreign: bool = False) -> list[Any]:
        known = self._model.named_vars  # within the model, a copy may share its original's name
        named = [
            v for v in ancestors(values) if v.name in known and (foreign or known[v.name] is v)
        ]
        nearest = set(named).intersection(ancestors(values, blockers=named))
        return clone_replace(values, {v: _like(self._replacement(v, foreign), v) for v in nearest})

    def _replacement(self, variable: Any, foreign: bool) -> Any:
        model, name = self._model, variable.name
        if foreign and f"do_{name}" in model.named_vars:  # an intervention that uses the variable
            name = f"do_{name}"
        current = model.named_vars[name]
        if current in model.observed_RVs:
            return model.rvs_to_values[current]
        if current in model.free_RVs or self._is_only_record(variable, current):
            return self.inputs.setdefault(
                name, pt.tensor(dtype=variable.dtype, shape=variable.type.shape)
            )
        if current.owner is None:
            return current
        inputs = self._translate(current.owner.inputs)
        return current.owner.clone_with_new_inputs(inputs).outputs[current.index]

    def _is_only_record(self, original: Any, current: Any) -> bool:
        """Whether a Deterministic's own draws must serve.

        They must if its parents were not saved. Those of a default prior must too, since the way
        from its parents depends on the release, and on data that may have changed.
        """
        is_default = current.name in self._defaults
        if is_default and current.name in self._posterior and not _was_set(original, current):
            return True
        parents = set(ancestors([current])).intersection(self._model.free_RVs)
        lost = sorted(rv.name for rv in parents if rv.name not in self._posterior)
        if not lost or current.name not in self._posterior:
            return False
        if _was_set(original, current):
            raise ValueError(
                f"A parent of {current.name!r} was changed, as by pm.do, so its saved draws do not "
                f"hold. To compute it anew, the posterior needs {lost}. Sample with those saved."
            )
        return True


def _was_set(original: Any, current: Any) -> bool:
    """Whether two versions of an expression differ in their named variables or shared data."""

    def contents(variable: Any) -> dict[str, Any]:
        named = (x for x in ancestors([variable]) if x.name and x is not variable)
        return {
            x.name: str(x.owner.op) if x.owner else np.asarray(present_value(x)).tobytes()
            for x in named
        }

    return contents(original) != contents(current)


class SystemAtDraws:
    def __init__(
        self,
        system: System,
        model: Model,
        posterior: xr.Dataset,
        scalings: tuple[Scaling, ...] = (),
    ) -> None:
        self._system, self._scalings = system, scalings
        fields = [field for _, field in all_fields(parts_of(system))]
        fields += [field for s in scalings for field in (s.multipliers, *s.parameters.values())]
        self._fields = [field for field in fields if field.symbolic]
        self._lock = threading.Lock()  # a PyTensor function serves one caller at a time
        in_model = InModel(model, posterior)
        values = in_model([field.value for field in self._fields])
        if loose := rvs_in_graph(values):
            raise ValueError(
                f"The system depends on the random variable {next(iter(loose))}, which is not a "
                "variable of this model. Pass the model that it was built in."
            )
        if any(hasattr(variable.type, "dims") for variable in ancestors(values)):
            values = rewrite_graph(values, include=("lower_xtensor",))
        inputs = in_model.inputs
        self._draws = [
            flat_draws(posterior, name, model, x.type.shape).astype(x.dtype)
            for name, x in inputs.items()
        ]
        batched = [pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape)) for x in inputs.values()]
        outputs = vectorize_graph(values, dict(zip(inputs.values(), batched)))
        self._function = pytensor.function(
            batched, outputs, mode=INTERPRETED, on_unused_input="ignore"
        )

    def __call__(self, chosen: slice, batch_ndim: int) -> tuple[System, list[Scaling]]:
        """The axis of draws comes before `batch_ndim` others."""
        with self._lock, np.errstate(all="ignore"):
            results = self._function(*(draws[chosen] for draws in self._draws))
        numbers = dict(zip(self._fields, results))

        def number(_: str, field: Field) -> Field:
            if (value := numbers.get(field)) is None:
                return field
            if value.ndim > field.value.ndim:
                value = np.expand_dims(value, tuple(range(1, batch_ndim + 5 - value.ndim)))
            return field.holding(value)

        def drawn(scaling: Scaling) -> Scaling:
            parameters = {name: number(name, field) for name, field in scaling.parameters.items()}
            return replace(
                scaling, multipliers=number("", scaling.multipliers), parameters=parameters
            )

        parts = (
            replace(part.map(number), source=None, derivation=None)
            for part in parts_of(self._system)
        )
        return system_of(*parts), [drawn(scaling) for scaling in self._scalings]
