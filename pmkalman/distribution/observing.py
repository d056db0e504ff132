"""Data that reach a variable after it was made, through `pm.observe` or `pm.do`.

PyMC asks the variable's type to convert such data. `SeriesType` answers with the reading, checks
and alignment that `observed=` has.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorType

from pmkalman._support.internals import Pairing, follow_observe
from pmkalman.binding.alignment import (
    has_equal_steps,
    in_output_order,
    require_known_where_observed,
)
from pmkalman.core.axes import only_count, order_for, take_along
from pmkalman.core.part import varying_steps
from pmkalman.data.observations import Observations, read_observations, take_steps
from pmkalman.data.stamps import rows_at
from pmkalman.data.tables import series_in_order
from pmkalman.distribution.definition import Definition
from pmkalman.system import parts_of

_NAME = "The new value"
_REBUILD = "Build the model again with these data as observed="


def _on_own_steps(data: Observations, definition: Definition) -> Observations:
    own = definition.data
    if data.index is None:
        return data
    if own.index is None or only_count(own.index):
        if data.rows is not None and varying_steps(parts_of(definition.system)) is not None:
            raise ValueError(
                f"{_NAME} is not sorted and complete in time, and the system's regressors or "
                f"time-varying arrays have no times to match it by. {_REBUILD}."
            )
        return data
    if (rows := rows_at(data.index, own.index, _NAME, own.calendar)) is None:
        return replace(data, index=None)
    unused = data.needed_steps & ~np.isin(np.arange(data.steps), rows)
    if unused.any():
        raise ValueError(
            f"{_NAME} has a row for {data.index[unused.argmax()]}, but the variable runs from "
            f"{own.index[0]} to {own.index[-1]}. {_REBUILD}, or pass .to_numpy() to match by "
            "position."
        )
    return replace(data, values=take_steps(data.values, rows, -2), index=own.index, rows=None)


def _read(given: Any, definition: Definition) -> Observations:
    system, own = definition.system, definition.data
    regular, by_series = has_equal_steps(system), own.own_times is not None
    data = read_observations(given, system.n_outputs, _NAME, regular, own.repeats, by_series)
    if own.own_times and data.own_times and not own.own_times.stamps.equals(data.own_times.stamps):
        raise ValueError(f"{_NAME} has other times than the variable. {_REBUILD}.")
    if own.repeats and data.index is not None:
        if not data.time.equals(own.time):
            raise ValueError(f"{_NAME} has other rows than the variable. {_REBUILD}.")
        data = replace(data, index=None)
    data = _on_own_steps(in_output_order(system, data, _NAME), definition)
    order = order_for(data.columns, own.columns, _NAME, "the outputs", renamed=True)
    return replace(data, values=take_along(series_in_order(data, own, _NAME), order, -1))


class SeriesType(TensorType):
    """The type of a `StateSpace` variable. In all else it is the plain tensor type."""

    def __init__(self, plain: TensorType, definition: Definition, paired: Pairing) -> None:
        super().__init__(plain.dtype, plain.shape)
        self.plain, self.definition, self._paired = plain, definition, paired

    def filter_variable(self, other: Any, allow_convert: bool = True) -> Any:
        follow_observe(self._paired)
        if not isinstance(other, Variable):
            data = _read(other, self.definition)
            values = data.values[..., 0] if self.definition.data.flat else data.values
            if not self.plain.is_super(pt.as_tensor(values).type):
                raise ValueError(
                    f"{_NAME} has shape {values.shape}, but the variable has {self.shape}. "
                    f"{_REBUILD}."
                )
            require_known_where_observed(self.definition.system, data)
            other = pt.constant(values)
            other.tag.observations = data  # for the labels, where the variable has none
        return self.plain.filter_variable(other, allow_convert)

    def make_variable(self, name: str | None = None) -> Any:
        return self.plain.make_variable(name)

    def clone(self, *args: Any, **kwargs: Any) -> TensorType:
        return self.plain.clone(*args, **kwargs)

    def is_super(self, other: Any) -> bool:
        return self.plain.is_super(other)

    def __eq__(self, other: Any) -> bool:
        return self.plain == getattr(other, "plain", other)

    def __hash__(self) -> int:
        return hash(self.plain)

    def __reduce__(self) -> tuple[Any, ...]:
        return SeriesType, (self.plain, self.definition, self._paired)
