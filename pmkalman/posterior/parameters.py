"""A model's system at posterior draws, as a system of numbers with a batch axis of draws."""

import threading
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.pytensorf import rvs_in_graph
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.traversal import ancestors

from pmkalman.core.arrays import INTERPRETED
from pmkalman.core.field import Field
from pmkalman.core.part import all_fields
from pmkalman.system import System, parts_of, system_of


def flat_draws(posterior: xr.Dataset, name: str) -> np.ndarray:
    values = posterior[name].transpose("chain", "draw", ...).to_numpy()
    return values.reshape(-1, *values.shape[2:])


class SystemAtDraws:
    def __init__(self, system: System, model: Any, posterior: xr.Dataset) -> None:
        self._system, self._model, self._posterior = system, model, posterior
        self._fields = [field for _, field in all_fields(parts_of(system)) if field.symbolic]
        self._inputs: dict[str, Any] = {}
        self._lock = threading.Lock()  # a PyTensor function serves one caller at a time
        values = self._in_terms_of_draws([field.value for field in self._fields])
        if loose := rvs_in_graph(values):
            raise ValueError(
                f"The system depends on the random variable {next(iter(loose))}, which is not a "
                "variable of this model. Pass the model that it was built in."
            )
        self._draws = [self._read(name, value) for name, value in self._inputs.items()]
        batched = [
            pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in self._inputs.values()
        ]
        outputs = vectorize_graph(values, dict(zip(self._inputs.values(), batched)))
        self._function = pytensor.function(
            batched, outputs, mode=INTERPRETED, on_unused_input="ignore"
        )

    def _in_terms_of_draws(self, values: list[Any]) -> list[Any]:
        """Variables are matched by name, so that copies of the model work too."""
        model = self._model
        named = [v for v in ancestors(values) if v.name in model.named_vars]
        changes = {}
        for variable in set(named).intersection(ancestors(values, blockers=named)):
            name, current = variable.name, model.named_vars[variable.name]
            lost = any(
                rv.name not in self._posterior
                for rv in set(ancestors([current])).intersection(model.free_RVs)
            )
            if current in model.free_RVs or (lost and name in self._posterior):
                new = self._inputs.setdefault(name, variable.type())
            elif current in model.observed_RVs:
                new = model.rvs_to_values[current]
            elif current.owner:
                new = current.owner.clone_with_new_inputs(
                    self._in_terms_of_draws(current.owner.inputs)
                ).outputs[current.index]
            else:
                new = current
            changes[variable] = (
                new
                if new.type == variable.type
                else variable.type.filter_variable(new.astype(variable.dtype))
            )
        return clone_replace(values, changes)

    def _read(self, name: str, variable: Any) -> np.ndarray:
        if name not in self._posterior:
            raise ValueError(
                f"The posterior has no draws of {name!r}. Pass the idata of this model, with all "
                "its variables."
            )
        draws = flat_draws(self._posterior, name).astype(variable.dtype)
        shape = variable.type.shape
        if draws.ndim != len(shape) + 1 or any(
            n not in (None, own) for n, own in zip(shape, draws.shape[1:])
        ):
            raise ValueError(
                f"The draws of {name!r} have shape {draws.shape[1:]}, but the model's variable has "
                f"{shape}."
            )
        return draws

    def __call__(self, chosen: slice, batch_ndim: int) -> System:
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

        return system_of(
            *(replace(part.map(number), source=None) for part in parts_of(self._system))
        )
