"""Fitting a system to data: a row of each time-varying array for each step."""

import operator
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pmkalman._support.aliases import Data
from pmkalman._support.notes import note
from pmkalman.binding.rows import rows_of_cells, rows_of_steps
from pmkalman.binding.source import Source
from pmkalman.core.arrays import Array, broadcast_batches, current_length, is_symbolic, static_shape
from pmkalman.core.axes import NO_LABELS, TIME, order_for, refuse_mixed, take_along
from pmkalman.core.field import Field
from pmkalman.core.lengths import expect_length
from pmkalman.core.minibatches import is_minibatch
from pmkalman.core.origins import origins
from pmkalman.core.part import ARGUMENT_OF, OUTPUT_LETTERS, Part, all_fields, allows_repeats
from pmkalman.data.observations import Observations, in_time_order, read_observations, take_steps
from pmkalman.system import System, parts_of, require_system, system_of


def sources(system: System) -> list[Source]:
    found = (part.innermost.source for part in parts_of(system))
    return [source for source in found if source is not None]


def _sets_its_own_steps(part: Part) -> bool:
    """True in continuous time, and for hand-written dynamics that vary."""
    if part.derivation is not None:
        return False
    if part.source is not None:
        return part.source.continuous
    varies = any(field and field.varying for field in (part.T, part.Q, part.R, part.c))
    return varies and not part.trusted


def _stands_still(part: Part) -> bool:
    moves = part.Q.pattern.any() or part.c or part.T.symbolic
    return not moves and bool((part.T.value == np.eye(part.size)).all())


def has_equal_steps(system: System) -> bool:
    """Whether the data must be on a regular calendar."""
    others = [part for part in parts_of(system) if not _sets_its_own_steps(part)]
    return len(others) == len(parts_of(system)) or not all(map(_stands_still, others))


def _refuse_minibatch_of_steps(values: Array, name: str) -> None:
    for variable, axis in origins(values, -2) if is_symbolic(values) else ():
        if axis == 0 and is_minibatch(variable):
            raise ValueError(
                f"{name} is a pm.Minibatch of time steps, but the likelihood needs each series "
                "whole and in order. Pass all the steps. In a panel shaped (series, n, p), a "
                "minibatch of series works."
            )


def output_order(system: System, columns: pd.Index | None, name: str) -> np.ndarray | None:
    """The columns to take, so that they follow the labels of the system's outputs."""
    for part in parts_of(system):
        what = f"the outputs of {part.name!r}"
        if (order := order_for(columns, part.outputs, name, what, renamed=True)) is not None:
            return order
    return None


def in_output_order(system: System, data: Observations, name: str) -> Observations:
    if data.columns is None or (order := output_order(system, data.columns, name)) is None:
        return data
    return replace(data, values=data.values[..., order], columns=data.columns[order])


def read_data(system: System, y: Data, name: str = "y") -> Observations:
    """Data in any container, checked, in time order, and with the outputs in the system's order."""
    regular = has_equal_steps(require_system(system))
    own_times = any(source.has_own_times for source in sources(system))
    if own_times and regular:
        stepped = (part for part in parts_of(system) if not _sets_its_own_steps(part))
        moving = next(part.name for part in stepped if not _stands_still(part))
        raise ValueError(
            f"Each series has its own times, but {moving!r} moves in equal steps. Use "
            "continuous-time components, such as pk.Brownian for a level."
        )
    repeats = allows_repeats(parts_of(system))
    data = read_observations(y, system.n_outputs, name, regular, repeats, own_times)
    _refuse_minibatch_of_steps(data.values, name)
    for source in () if is_symbolic(data.values) else sources(system):
        stamps = source.time_index()
        if data.index is None and stamps is not None and len(stamps) == data.steps:
            data = in_time_order(replace(data, index=stamps), name, regular)
    return in_output_order(system, data, name)


def series_labels(system: System, data: Observations) -> dict[int, pd.Index]:
    """By axis of a field: the labels of the data, or else of the first parameter that has any."""
    fields = [field for _, field in all_fields(parts_of(system))]
    found = dict(pair for field in fields[::-1] for pair in field.labels.by_axis)
    found.pop(TIME, None)
    return found | {TIME - 1 - i: index for i, index in enumerate(reversed(data.series.values()))}


def in_series_order(field: Field, label: str, wanted: Mapping[int, pd.Index]) -> Field:
    for axis, labels in wanted.items():
        order = order_for(field.labels.at(axis), labels, label, "the series")
        if order is not None and axis in field.labels.mixed:
            raise refuse_mixed(label)
        field = field.holding(take_along(field.value, order, axis))
    return field


def align(system: System, data: Observations) -> System:
    """The system with a row for each step of the data, and its series in their order."""
    wanted = series_labels(system, data)

    def aligned(part: Part) -> Part:
        def ordered(letter: str, field: Field) -> Field:
            label = part.label(part.argument_of.get(letter, "the start"))
            field = in_series_order(field, label, wanted)
            return replace(in_steps(field, label, data, letter in OUTPUT_LETTERS), labels=NO_LABELS)

        if (own := part.derivation) is not None:
            parameters = tuple(ordered("Z", field) for field in own.parameters)
            return part.derived_by(
                replace(own, inner=aligned(own.inner), parameters=parameters), data
            )
        if part.source is None:
            changes = any(field.varying or field.labels.by_axis for _, field in part.fields())
            return (part.map(ordered) if changes else part).for_data(data)
        return part.source.with_parameters(ordered).aligned(part, data)

    _warn_of_forgotten_time_axis(system, data)
    parts = tuple(map(aligned, parts_of(system)))
    system = system if all(map(operator.is_, parts, parts_of(system))) else system_of(*parts)
    broadcast_batches(
        [("the system", system.batch_shape), ("the data", static_shape(data.values)[:-2])]
    )
    if not is_symbolic(data.values):
        require_known_where_observed(system, data)
    return system


def _warn_of_forgotten_time_axis(system: System, data: Observations) -> None:
    if data.values.ndim > 2 or is_symbolic(data.steps) or data.steps == 1:
        return
    for label, field in all_fields(parts_of(system)):
        if field.batch == (data.given_steps,) and not data.is_blank:
            note(
                f"{label} has {data.given_steps} values, as many as the data have rows, but they "
                "count as that many separate systems. If they are one for each time, wrap them in "
                "pk.TimeVarying."
            )
            return


def _rows_by_label(field: Field, label: str, data: Observations) -> np.ndarray | None:
    """None if the field or the data have no time labels."""
    if (times := field.labels.at(TIME)) is None or data.index is None:
        return None
    found = rows_of_steps(times, data, label)
    as_given = np.arange(len(times)) if data.rows is None else data.rows
    if found is None or (np.array_equal(found, as_given) and len(times) == (found >= 0).sum()):
        return None
    if TIME in field.labels.mixed:
        raise refuse_mixed(label)
    return found


def _by_cells(field: Field, times: pd.Index, label: str, data: Observations, gaps: bool) -> Field:
    if field.batch or not gaps:
        raise ValueError(
            f"{label} cannot be matched by series and time. That is for the regressors and the "
            "noise of the observations. Give it an array shaped (series, steps)."
        )
    rows = rows_of_cells(times, data, label)
    return field.holding(field.value[rows] + np.where(rows < 0, np.nan, 0.0)[..., None, None])


def in_steps(field: Field, label: str, data: Observations, gaps: bool = True) -> Field:
    """Give a field a row for each step: by label, or else by following the data's rows.

    With `gaps` it may be NaN at a step that the data lack.
    """
    if not field.varying:
        return field
    times, own = field.labels.at(TIME), data.own_times
    if times is not None and (own is not None or (times.nlevels > 1 and data.index is not None)):
        return _by_cells(field, times, label, data, gaps)
    if own is not None and not is_symbolic(field.steps) and field.steps != data.steps:
        raise ValueError(
            f"{label} has {field.steps} rows and no labels, but each series has its own times. "
            "Give it the (series, time) index, as pd.Series(values, y.index) does."
        )
    if (found := _rows_by_label(field, label, data)) is not None:
        if (lacking := (found < 0) & (data.needed_steps | (not gaps))).any():
            raise ValueError(
                f"{label} has no row for {data.time[lacking.argmax()]}. Rows are matched by their "
                "time labels: give it those of the data, or pass .to_numpy() to match by position."
            )
        return field.holding(take_steps(field.value, found, -3))
    if data.rows is not None and current_length(field.value, -3) == data.steps != data.given_steps:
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


def require_support(
    system: System, data: Observations, forecast: np.ndarray | bool = False
) -> None:
    for part in parts_of(system):
        part.require_support(data, forecast)


def require_known_where_observed(system: System, data: Observations) -> None:
    """Arrays of another length than the data are left to the check of their lengths."""
    for part in parts_of(system):
        _require_known_where_observed(part, data)
    require_support(system, data)


def _require_known_where_observed(part: Part, data: Observations) -> None:
    for letter in OUTPUT_LETTERS:
        field = getattr(part, letter)
        if field is None or field.symbolic or not field.varying or field.steps != data.steps:
            continue
        seen = ~np.isnan(data.values)
        bad = np.isnan(field.value) & seen[..., None]
        if (bad := bad & seen[..., None, :] if letter == "H" else bad).any():
            *_, step, row, col = np.argwhere(bad)[0]
            raise ValueError(
                f"{part.label(ARGUMENT_OF[letter])} is NaN in row {row}, column {col} at step "
                f"{step} ({data.time[step]}), where the data are observed. Fill it in, or set "
                "that observation to NaN too."
            )
