"""Results for outputs that a family has transformed, back on the scale of the data."""

import numpy as np
import xarray as xr

from pmkalman._support.aliases import Transform
from pmkalman._support.notes import note
from pmkalman.core.power import Power
from pmkalman.posterior.draws import Results

# With these, `table` has the exact distribution of ``observed`` at each draw.
TRANSFORMED = ("transformed_mean", "transformed_sd", *Power._fields)


def on_data_scale(result: Results, power: Power, data: np.ndarray) -> Results:
    """`data` are those of the result's steps. Where they are known, they stay to the last digit."""
    if power.is_identity:
        return result
    normal, is_gap = (result["observed_mean"], result["observed_sd"]), np.isnan(data)
    mean, sd = power.moments(*normal)
    changed = {
        "observed": np.where(is_gap, power.inverse(result["observed"]), data),
        "observed_mean": np.where(is_gap, mean, data),
        "observed_sd": sd,
    }
    if "signal" in result:
        changed["fitted"] = power.inverse(result.get("fitted", result["signal"]))
    return result | changed | dict(zip(TRANSFORMED, np.broadcast_arrays(*normal, *power)))


def warn_of_second_exp(result: xr.Dataset, transform: Transform | None) -> None:
    """The states of a family need `np.exp`, so it is easily passed for the observations too."""
    if transform is np.exp and result.attrs.get("linked"):
        note(
            "A family gives its forecasts and fitted values in the units of the data, and np.exp "
            "is now applied on top of that. Leave out transform=."
        )
