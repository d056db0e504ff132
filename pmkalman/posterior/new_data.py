"""The group in which an updated `idata` keeps the observations that came after the fit.

``observed`` is shaped (batch..., step, output), and ``stamp`` holds each step's time (periods by
their start, zoned times in UTC). Format 2 adds ``filled``, shaped (batch..., fitted_step, output),
with the values that came for gaps of the fitted data; a group without those has the format 1. Every
other variable is an input of the system over the new steps, named as `future_inputs` names it and
shaped (batch..., step, rows, cols). The attribute ``order``, if it is there, has the labels of
those axes as JSON. If each series has its own times, ``stamp`` counts the steps, and ``own_time``,
shaped (series, step), has the times, with NaN or NaT where a series has no more rows.
"""

import json
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from pmkalman.binding.alignment import sources
from pmkalman.binding.continuation import extend, join_steps
from pmkalman.binding.horizon import Horizon
from pmkalman.core.axes import listed
from pmkalman.core.field import Field
from pmkalman.core.patterns import nonzero_pattern
from pmkalman.data.observations import Observations
from pmkalman.data.stamps import like, storable
from pmkalman.system import System, parts_of

GROUP, _FORMAT = "new_data", 2


def _inputs(stored: xr.Dataset) -> dict[str, Field]:
    values = {
        str(name): array.to_numpy()
        for name, array in stored.items()
        if name not in ("observed", "stamp", "filled", "own_time")
    }
    return {name: Field(v, True, nonzero_pattern(v, *v.shape[-2:])) for name, v in values.items()}


def order_of(system: System, data: Observations) -> str:
    """All that the arrays of the group follow the order of."""
    parts = parts_of(system)
    labels = {
        "series": [label for own in data.series.values() for label in own],
        "outputs": () if data.columns is None else data.columns,
        "components": [part.name for part in parts],
        "regressors": [key for own in sources(system) if own.takes_regressors for key in own.keys],
    }
    return json.dumps({what: list(map(str, own)) for what, own in labels.items()})


def _require_same_order(stored: xr.Dataset, system: System, data: Observations) -> None:
    """Other names for the same positions do no harm."""
    now = json.loads(order_of(system, data))
    for what, then in json.loads(stored.attrs.get("order", "{}")).items():
        is_moved = any(x != y and x in then for x, y in zip(now[what], then))
        if is_moved or (then and now[what] and len(then) != len(now[what])):
            raise ValueError(
                f"This idata was updated with the {what} {listed(then)}, and the model has "
                f"{listed(now[what])}. Build it in that order, or update the original fit again."
            )


def append(
    stored: xr.Dataset | None, name: str, order: str, horizon: Horizon, inputs: Mapping[str, Field]
) -> xr.Dataset:
    """The group after one more update."""
    if any(field.symbolic for field in inputs.values()):
        raise TypeError(
            "pk.update stores matrices= and regressors=, so they must be plain numbers."
        )
    stamps, fitted_steps = storable(horizon.data.time).to_numpy(), horizon.keep
    values = horizon.given_values
    if stored is not None:
        if stored.attrs["var_name"] != name:
            raise ValueError(
                f"This idata holds new data of {stored.attrs['var_name']!r}. To update {name!r} "
                "too, refit."
            )
        inputs = dict(inputs) | {
            key: join_steps(past, past.steps, inputs[key]) if inputs else past
            for key, past in _inputs(stored).items()
        }
        stamps, fitted_steps = (
            np.concatenate([stored["stamp"], stamps]),
            stored.attrs["fitted_steps"],
        )
        for key, steps in (
            ("filled", slice(fitted_steps)),
            ("observed", slice(fitted_steps, horizon.keep)),
        ):
            if key in stored:
                values[..., steps, :] = np.fmax(values[..., steps, :], stored[key].to_numpy())
    filled, observed = np.split(values, [fitted_steps], axis=-2)

    def variable(key: str, values: np.ndarray, core: int) -> tuple[list[str], np.ndarray]:
        return [
            "step" if i == values.ndim - core else f"{key}_dim_{i}" for i in range(values.ndim)
        ], values

    variables = {key: variable(key, field.value, 3) for key, field in inputs.items()}
    variables |= {"observed": variable("observed", observed, 2), "stamp": (["step"], stamps)}
    if (own := horizon.data.own_times) is not None:
        earlier = [] if stored is None else [stored["own_time"].to_numpy()]
        variables["own_time"] = variable("own_time", np.hstack([*earlier, own.as_array()]), 1)
    if has_filled := not np.isnan(filled).all():
        variables["filled"] = [f"fitted_{dim}" for dim in variables["observed"][0]], filled
    attrs = {"format": _FORMAT if has_filled else 1, "var_name": name, "fitted_steps": fitted_steps}
    return xr.Dataset(variables, attrs=attrs | {"order": order})


def _stamps(values: np.ndarray, fitted: pd.Index) -> pd.Index:
    stamps = pd.Index(values)
    if getattr(fitted, "tz", None) is not None:
        stamps = pd.DatetimeIndex(stamps).tz_localize("UTC")
    return like(stamps, fitted, GROUP).rename(fitted.name) if len(stamps) else fitted[:0]


def restore(
    stored: xr.Dataset | None, name: str, system: System, data: Observations
) -> tuple[System, Observations]:
    """The system and data, carried on over the stored steps if there are any."""
    if stored is None or stored.attrs["var_name"] != name:
        return system, data
    if stored.attrs["format"] > _FORMAT:
        raise ValueError("This idata was updated by a newer pmkalman. Upgrade to read it.")
    if stored.attrs["fitted_steps"] != data.steps:
        raise ValueError(
            f"This idata was updated from a fit to {stored.attrs['fitted_steps']} steps, but the "
            f"model holds {data.steps}. Pass the model with the data that were fitted."
        )
    _require_same_order(stored, system, data)
    index = _stamps(stored["stamp"].to_numpy(), data.time)
    ahead = replace(data, values=stored["observed"].to_numpy(), index=index, rows=None)
    if data.own_times is not None:
        is_real = pd.notna(times := stored["own_time"].to_numpy())
        later = _stamps(times[is_real], data.own_times.stamps)
        ahead = replace(ahead, own_times=data.own_times.later(later, is_real))
    filled = stored["filled"].to_numpy() if "filled" in stored else None
    horizon = Horizon(data.steps, ahead, np.ones(len(index), bool), earlier=filled)
    return extend(system, data, horizon, _inputs(stored))
