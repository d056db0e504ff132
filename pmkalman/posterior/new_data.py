"""The group in which an updated `idata` keeps the observations that came after the fit.

Format 1: ``observed`` is shaped (batch..., step, output), and ``stamp`` holds each step's time
(periods by their start, zoned times in UTC). Every other variable is an input of the system over
those steps, named as `future_inputs` names it and shaped (batch..., step, rows, cols).
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from pmkalman._support import compat
from pmkalman._support.aliases import Fit
from pmkalman.binding.continuation import extend, join_steps
from pmkalman.binding.horizon import Horizon
from pmkalman.core.field import Field
from pmkalman.core.patterns import nonzero_pattern
from pmkalman.data.observations import Observations
from pmkalman.data.stamps import like, storable
from pmkalman.system import System

GROUP, _FORMAT = "new_data", 1


def _inputs(stored: xr.Dataset) -> dict[str, Field]:
    values = {
        str(name): array.to_numpy()
        for name, array in stored.items()
        if name not in ("observed", "stamp")
    }
    return {name: Field(v, True, nonzero_pattern(v, *v.shape[-2:])) for name, v in values.items()}


def append(
    idata: Fit, name: str, fitted_steps: int, horizon: Horizon, inputs: Mapping[str, Field]
) -> xr.Dataset:
    """The group after one more update."""
    if any(field.symbolic for field in inputs.values()):
        raise TypeError(
            "pk.update stores matrices= and regressors=, so they must be plain numbers."
        )
    observed, stamps = horizon.data.values, storable(horizon.data.time).to_numpy()
    if (stored := compat.group(idata, GROUP)) is not None:
        if stored.attrs["var_name"] != name:
            raise ValueError(
                f"This idata holds new data of {stored.attrs['var_name']!r}. To update {name!r} "
                "too, refit."
            )
        inputs = {
            key: join_steps(past, past.steps, inputs[key]) for key, past in _inputs(stored).items()
        }
        observed = np.concatenate([stored["observed"], observed], axis=-2)
        stamps = np.concatenate([stored["stamp"], stamps])
        fitted_steps = stored.attrs["fitted_steps"]

    def variable(key: str, values: np.ndarray, core: int) -> tuple[list[str], np.ndarray]:
        return [
            "step" if i == values.ndim - core else f"{key}_dim_{i}" for i in range(values.ndim)
        ], values

    variables = {key: variable(key, field.value, 3) for key, field in inputs.items()}
    variables |= {"observed": variable("observed", observed, 2), "stamp": (["step"], stamps)}
    return xr.Dataset(
        variables, attrs={"format": _FORMAT, "var_name": name, "fitted_steps": fitted_steps}
    )


def restore(
    idata: Fit, name: str, system: System, data: Observations
) -> tuple[System, Observations]:
    """The system and data, carried on over the stored steps if there are any."""
    stored = compat.group(idata, GROUP)
    if stored is None or stored.attrs["var_name"] != name:
        return system, data
    if stored.attrs["format"] != _FORMAT:
        raise ValueError("This idata was updated by a newer pmkalman. Upgrade to read it.")
    if stored.attrs["fitted_steps"] != data.steps:
        raise ValueError(
            f"This idata was updated from a fit to {stored.attrs['fitted_steps']} steps, but the "
            f"model holds {data.steps}. Pass the model with the data that were fitted."
        )
    stamps = pd.Index(stored["stamp"].to_numpy())
    if getattr(data.index, "tz", None) is not None:
        stamps = pd.DatetimeIndex(stamps).tz_localize("UTC")
    index = like(stamps, data.time, GROUP).rename(data.time.name)
    ahead = replace(data, values=stored["observed"].to_numpy(), index=index, rows=None)
    return extend(
        system, data, Horizon(data.steps, ahead, np.ones(len(index), bool)), _inputs(stored)
    )
