"""Carrying a system and its data on to later steps."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmkalman._support.aliases import FutureRegressors
from pmkalman.binding.alignment import (
    in_series_order,
    in_steps,
    require_support,
    series_labels,
    sources,
)
from pmkalman.binding.horizon import Horizon
from pmkalman.binding.placing import countable
from pmkalman.core import arguments
from pmkalman.core.arguments import TimeVarying
from pmkalman.core.arrays import broadcast_leading, library
from pmkalman.core.axes import NO_LABELS, Axis, listed
from pmkalman.core.field import Field
from pmkalman.core.part import OUTPUT_LETTERS, Part
from pmkalman.data.matching import joined
from pmkalman.data.observations import Observations
from pmkalman.system import System, parts_of, system_of


def _future_field(letter: str, past: Field, value: Any, name: str, outputs: Any) -> Field:
    rows = Axis(past.rows, "the outputs", outputs) if letter in OUTPUT_LETTERS else past.rows
    value = value if isinstance(value, TimeVarying) else TimeVarying(value)
    if letter in "cd":
        return arguments.vector(value, name, rows, gaps=True)
    if letter not in "QhH":
        return arguments.matrix(value, name, rows, past.cols, gaps=True)
    cov = arguments.covariance(value, name, rows, gaps=True)
    if letter == "h" and not cov.is_diagonal:
        raise ValueError(f"{name} must be diagonal, as it is for the data.")
    return cov.diagonal() if letter == "h" else cov


def _future_matrix(
    part: Part, letter: str, data: Observations, horizon: Horizon, used: set[str]
) -> Field:
    given, ahead = horizon.matrices or {}, horizon.data
    past, argument = getattr(part, letter), part.argument_of[letter]
    key = next((key for key in (f"{part.name}.{argument}", argument) if key in given), None)
    if key is None and horizon.is_within(data):
        return horizon.within(past)
    if key is None:
        core = (
            (past.rows,)
            if letter in "cd"
            else (past.rows, past.rows if letter == "h" else past.cols)
        )
        raise ValueError(
            f"{part.label(argument)} varies in time, so its future values are needed. Pass "
            f"matrices={{{argument!r}: values}}, with values shaped {(ahead.given_steps, *core)}."
            + " To forecast only the states, pass states_only=True."
            * (letter in OUTPUT_LETTERS and ahead.is_blank)
        )
    if key in used:
        raise ValueError(f"Several parts need {key!r}. Use keys like '{part.name}.{key}'.")
    used.add(key)
    name = f"matrices[{key!r}]"
    rows: Any = given[key]
    rows = [rows] * ahead.given_steps if np.isscalar(rows) else rows
    future = _future_field(letter, past, rows, name, ahead.columns)
    future = in_series_order(future, name, series_labels(system_of(part), ahead))
    future = replace(in_steps(future, name, ahead, letter in OUTPUT_LETTERS), labels=NO_LABELS)
    if not future.symbolic and (np.isnan(future.value).any((-1, -2)) & horizon.needed).any():
        raise ValueError(f"{name} has NaN; expected finite numbers.")
    return future


def _require_owners(system: System, data: Observations, exposure: FutureRegressors | None) -> None:
    """It must be clear which output each future exposure belongs to."""
    groups = [source.exposed_outputs for source in sources(system) if source.exposed_outputs]
    if not groups:
        raise ValueError(
            "exposure was given, but the model has no family with exposures or trials."
        )
    owners = [data.output_labels[at] for group in groups for at in group]
    if isinstance(exposure, Mapping):
        is_by_series = len(groups) == 1 and any(
            own.isin(list(exposure)).any() for own in data.series.values()
        )
        is_clear = is_by_series or set(exposure) <= set(owners)
    else:
        labels = exposure.index if isinstance(exposure, pd.Series) else ()
        is_clear = len(groups) == 1 or set(owners) <= set(getattr(exposure, "columns", labels))
    if not is_clear:
        raise ValueError(f"Give exposure as a dict, whose keys are among the outputs {owners}.")


def _with_parameters_apart(system: System, horizon: Horizon) -> Horizon:
    """Take the later values of a custom family's parameters out of the exposures."""
    names, given = (
        [name for own in sources(system) for name in own.parameter_names],
        horizon.exposure,
    )
    if not names or given is None:
        return horizon
    has_others = any(source.exposed_outputs for source in sources(system))
    if isinstance(given, pd.DataFrame) and given.columns.isin(names).any():
        given = {key: given[key] for key in given.columns if key in names or has_others}
    if not isinstance(given, Mapping) and len(set(names)) == 1 and not has_others:
        given = {names[0]: given}
    if not isinstance(given, Mapping) or not (has_others or set(given) <= set(names)):
        raise ValueError(f"Give exposure as a dict, whose keys are among the parameters {names}.")
    own, others = ({k: x for k, x in given.items() if (k in names) == is_own} for is_own in (1, 0))
    return replace(horizon, exposure=others or None, parameters=own)


def _require_regressions(system: System, regressors: FutureRegressors) -> None:
    """Each key of a dict must be used."""
    parts = [part.innermost for part in parts_of(system) if part.is_regression]
    parts = [part for part in parts if part.source and not part.source.follows_the_data]
    if not parts:
        raise ValueError("regressors were given, but the system has no Regression. See matrices=.")
    if isinstance(regressors, Mapping) and not isinstance(regressors, xr.Dataset):
        known = [key for part in parts if part.source for key in (part.name, *part.source.keys)]
        if unknown := [key for key in regressors if key not in known]:
            raise ValueError(
                f"regressors has the key {unknown[0]!r}. Use the names of the components or of "
                f"their columns: {known}."
            )


def _unknown(past: Field, horizon: Horizon) -> Field:
    """For what only the outputs need, as at steps whose data are missing."""
    return Field(
        np.where(past.pattern, np.full((horizon.data.steps, 1, 1), np.nan), 0), True, past.pattern
    )


def _padded(field: Field, ahead: Observations) -> Field:
    """The steps that only pad a series get ones for what is unknown, so nothing is missed there."""
    if ahead.own_times is None or field.symbolic:
        return field
    is_idle = np.isnan(field.value) & ~ahead.own_times.is_real[..., None, None]
    return field.holding(np.where(is_idle, 1.0, field.value))


def future_inputs(system: System, data: Observations, horizon: Horizon) -> dict[str, Field]:
    """All that an aligned system needs over a horizon, keyed by the part's place and the array."""
    horizon = _with_parameters_apart(system, horizon)
    if horizon.exposure is not None:
        _require_owners(system, data, horizon.exposure)
    if horizon.regressors is not None:
        _require_regressions(system, horizon.regressors)
    for part in (own.innermost for own in parts_of(system)) if horizon.revisited else ():
        if part.source is not None:
            part.source.require_same_past(part, data, horizon)
    if not horizon.data.steps:
        if horizon.matrices:
            raise ValueError("matrices are for later steps, and there are none. Leave them out.")
        return {}
    used: set[str] = set()
    inputs, is_plain = {}, [part.derivation is None for part in parts_of(system)]
    for place, part in enumerate(part.innermost for part in parts_of(system)):
        if part.source is not None:
            is_idle = horizon.states_only and part.source.serves_outputs_only and is_plain[place]
            future = part.source.future(part, data, horizon) if not is_idle else None
            inputs[f"part{place}_rows"] = future or _unknown(part.source.rows, horizon)
            continue
        for letter in part.argument_of:
            if (field := getattr(part, letter)) is not None and field.varying:
                is_idle = horizon.states_only and letter in OUTPUT_LETTERS and is_plain[place]
                future = None if is_idle else _future_matrix(part, letter, data, horizon, used)
                inputs[f"part{place}_{letter}"] = future or _unknown(field, horizon)
    if unused := set(horizon.matrices or ()) - used:
        raise ValueError(f"matrices has {sorted(unused)}, which the system does not vary in time.")
    return {key: _padded(field, horizon.data) for key, field in inputs.items()}


def join_steps(past: Field, keep: int, future: Field) -> Field:
    """The first `keep` steps of one field, and then those of another."""
    values = broadcast_leading([past.value[..., :keep, :, :], future.value], 3)
    return Field(library(*values).concatenate(values, axis=-3), True, past.pattern | future.pattern)


def extend(
    system: System, data: Observations, horizon: Horizon, inputs: Mapping[str, Field]
) -> tuple[System, Observations]:
    """An aligned system and its data, over the steps before the horizon and those in it."""

    def longer(place: int, part: Part) -> Part:
        def join(letter: str, past: Field) -> Field:
            return (
                join_steps(past, horizon.keep, inputs[f"part{place}_{letter}"])
                if past.varying
                else past
            )

        if part.source is None:
            return part.map(join)
        return part.source.part(join("rows", part.source.rows.repeated(horizon.keep)))

    data, ahead = countable(data), horizon.data
    past = data.values[..., : horizon.keep, :]
    if horizon.earlier is not None:
        past = np.where(np.isnan(horizon.earlier), past, horizon.earlier)
    values, index = np.concatenate([past, ahead.values], axis=-2), data.time[: horizon.keep]
    data = replace(data, values=values, index=joined([index, ahead.time]), rows=None)
    if data.own_times is not None and ahead.own_times is not None:
        data = replace(data, own_times=data.own_times.followed_by(ahead.own_times))
    system = system_of(
        *(
            part.with_inner(longer(at, part.innermost) if inputs else part.innermost, data)
            for at, part in enumerate(parts_of(system))
        )
    )
    require_inputs(system, data, ~np.isnan(values))
    return system, data


def _with_earlier_steps(needed: np.ndarray, firsts: dict[int, np.ndarray]) -> np.ndarray:
    """The cells that sums over several steps are made of."""
    needed, steps = needed.copy(), np.arange(needed.shape[-2])
    for output, first in firsts.items():
        earliest = np.where(needed[..., output], first, len(steps))[..., ::-1]
        needed[..., output] = np.minimum.accumulate(earliest, axis=-1)[..., ::-1] <= steps
    return needed


def _is_unknown(field: Field | None) -> np.ndarray:
    is_numbers = field is not None and not field.symbolic
    return np.isnan(field.value).any(-1) if field and is_numbers else np.zeros((1, 1), bool)


def require_inputs(system: System, data: Observations, cells: np.ndarray) -> None:
    """The regressors, exposures and varying arrays must be there for these cells of the data."""
    for part in parts_of(system):
        needed, inner = cells, part.innermost
        for derivation in part.derivations:
            needed = _with_earlier_steps(needed, derivation.firsts(data))
        rows = (
            inner.source.rows
            if inner.source and inner.source.serves_outputs_only and inner.is_regression
            else None
        )
        for field in (rows, *(getattr(inner, letter) for letter in OUTPUT_LETTERS)):
            if (is_lacking := _is_unknown(field) & needed).any():
                times = data.time[np.unique(np.nonzero(is_lacking)[-2])]
                raise ValueError(
                    f"{part.name!r} lacks its {'regressors' if rows else 'time-varying arrays'} "
                    f"for {listed(times.astype(str))}, which are needed. Give the later ones with "
                    "the others, and those within the data when you build the system."
                )
        if (is_lacking := _is_unknown(part.d) & cells).any():
            raise ValueError(
                f"The value at {data.time[np.nonzero(is_lacking)[-2][0]]} needs {part.name!r} at "
                "times before the data. Begin the data earlier, or take a later time."
            )
    require_support(system, data, cells)
