"""Fitting a system to data: a row of each time-varying array for each step."""

from dataclasses import replace
from typing import Any

import numpy as np

from pmkalman.binding.source import Source
from pmkalman.core.arrays import broadcast_batches, is_symbolic, static_shape
from pmkalman.core.field import Field
from pmkalman.core.lengths import expect_length
from pmkalman.core.part import ARGUMENT_OF, OUTPUT_LETTERS, Part
from pmkalman.data.observations import Observations, in_time_order, read_observations, take_steps
from pmkalman.system import System, parts_of, require_system, system_of


def sources(system: System) -> list[Source]:
    return [part.source for part in parts_of(system) if part.source is not None]


def _sets_its_own_steps(part: Part) -> bool:
    """True in continuous time, and for hand-written dynamics that vary."""
    varies = any(field and field.varying for field in (part.T, part.Q, part.R, part.c))
    return (part.source is not None and part.source.continuous) or (varies and not part.trusted)


def _stands_still(part: Part) -> bool:
    moves = part.Q.pattern.any() or part.c or part.T.symbolic
    return not moves and bool((part.T.value == np.eye(part.size)).all())


def has_equal_steps(system: System) -> bool:
    """Whether the data must be on a regular calendar."""
    others = [part for part in parts_of(system) if not _sets_its_own_steps(part)]
    return len(others) == len(parts_of(system)) or not all(map(_stands_still, others))


def read_data(system: System, y: Any, name: str = "y") -> Observations:
    regular = has_equal_steps(require_system(system))
    data = read_observations(y, system.n_outputs, name, regular)
    for source in () if is_symbolic(data.values) else sources(system):
        stamps = source.time_index()
        if data.index is None and stamps is not None and len(stamps) == data.steps:
            data = in_time_order(replace(data, index=stamps), name, regular)
    return data


def align(system: System, data: Observations) -> System:
    parts = [
        _by_position(part, data) if part.source is None else part.source.aligned(part, data)
        for part in parts_of(system)
    ]
    system = system_of(*parts)
    broadcast_batches(
        [("the system", system.batch_shape), ("the data", static_shape(data.values)[:-2])]
    )
    if not is_symbolic(data.values):
        for part in parts:
            _require_known_where_observed(part, data)
    return system


def bind(system: System, y: Any) -> tuple[System, Observations]:
    data = read_data(system, y)
    return align(system, data), data


def in_steps(field: Field, label: str, data: Observations, gaps: bool = True) -> Field:
    """Put the rows of a field in the order that the data's rows were put in.

    With `gaps` it may be NaN at a step that the data lack.
    """
    if not field.varying:
        return field
    comparable = data.rows is not None and not is_symbolic(field.steps)
    if comparable and field.steps == data.steps != data.given_steps:
        return field  # given for the whole calendar
    if not gaps and data.rows is not None and (data.rows < 0).any():
        raise ValueError(
            f"{label} is also needed at the times that are absent from the data, such as "
            f"{data.time[data.rows.argmin()]}. Give it for all {data.steps} steps of the calendar."
        )
    message = (
        f"{label} has {{found}} time steps; expected {{wanted}}, one for each row of the data."
    )
    value = expect_length(field.value, -3, data.given_steps, message)
    return field.holding(take_steps(value, data.rows, -3))


def _by_position(part: Part, data: Observations) -> Part:
    def ordered(letter: str, field: Field) -> Field:
        return in_steps(
            field, part.label(ARGUMENT_OF.get(letter, "")), data, letter in OUTPUT_LETTERS
        )

    return part.map(ordered)


def _require_known_where_observed(part: Part, data: Observations) -> None:
    seen = ~np.isnan(data.values)
    for letter in OUTPUT_LETTERS:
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
