"""Fitting a system to data: a row of each time-varying array for each step."""

from dataclasses import replace
from typing import Any

import numpy as np

from pmkalman.core.arrays import broadcast_batches, is_symbolic, static_shape
from pmkalman.core.field import Field
from pmkalman.core.lengths import expect_length
from pmkalman.core.part import ARGUMENT_OF, Part
from pmkalman.data.observations import Observations, in_time_order, read_observations, take_steps
from pmkalman.system import System, require_system


def has_equal_steps(system: System) -> bool:
    """False if the dynamics vary in time, and so define what a step is."""
    dynamics = (field for part in system._parts for field in (part.T, part.Q, part.R, part.c))
    return not any(field is not None and field.varying for field in dynamics)


def read_data(system: System, y: Any, name: str = "y") -> Observations:
    regular = has_equal_steps(require_system(system))
    data = read_observations(y, system.n_outputs, name, regular)
    for part in system._parts:
        stamps = getattr(part.source, "stamps", None)
        if data.index is None and stamps is not None and not is_symbolic(data.values):
            if len(stamps) == data.steps and stamps.is_unique:
                data = in_time_order(replace(data, index=stamps), name, regular)
    return data


def align(system: System, data: Observations) -> System:
    parts = [
        _by_position(part, data) if part.source is None else part.source.aligned(part, data)
        for part in system._parts
    ]
    system = System._of(*parts)
    broadcast_batches(
        [("the system", system.batch_shape), ("the data", static_shape(data.values)[:-2])]
    )
    if not is_symbolic(data.values):
        for part in parts:
            require_known_where_observed(part, data)
    return system


def bind(system: System, y: Any) -> tuple[System, Observations]:
    data = read_data(system, y)
    return align(system, data), data


def in_steps(field: Field, label: str, data: Observations) -> Field:
    """Put the rows of a field in the order that the data's rows were put in."""
    if not field.varying:
        return field
    if data.rows is not None and not is_symbolic(field.steps):
        if field.steps == data.steps != data.given_steps:  # given for the whole calendar
            return field
    message = (
        f"{label} has {{found}} time steps; expected {{wanted}}, one for each row of the data."
    )
    value = expect_length(field.value, -3, data.given_steps, message)
    return field.holding(take_steps(value, data.rows, -3))


def _by_position(part: Part, data: Observations) -> Part:
    return part.map(lambda letter, f: in_steps(f, part.label(ARGUMENT_OF.get(letter, "")), data))


def require_known_where_observed(part: Part, data: Observations) -> None:
    seen = ~np.isnan(data.values)
    for letter in "ZdhH":
        field = getattr(part, letter)
        if field is None or field.symbolic or not field.varying:
            continue
        bad = np.isnan(field.value) & seen[..., None]
        if (bad := bad & seen[..., None, :] if letter == "H" else bad).any():
            *_, step, row, col = np.argwhere(bad)[0]
            raise ValueError(
                f"{part.label(ARGUMENT_OF[letter])} is NaN in row {row}, column {col} at step "
                f"{step} ({data.time[step]}), where the data are observed. Fill it in, or set "
                "that observation to NaN too."
            )
