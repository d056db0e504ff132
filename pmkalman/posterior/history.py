"""What reweighted draws remember when they are taken out of their `idata`.

They have the scalar coordinate ``reweighted_by``, which ArviZ and xarray carry along. After an
update its attribute ``new_data`` holds that group as JSON.
"""

import json

import numpy as np
import xarray as xr

from pmkalman._support import compat
from pmkalman._support.aliases import Fit
from pmkalman.posterior.new_data import GROUP

MARK = "reweighted_by"


def _to_text(group: xr.Dataset) -> str:
    def plain(x: xr.DataArray) -> list[object]:
        values = x.to_numpy()
        numbers = values.astype(np.int64) if values.dtype.kind in "mM" else values
        return [x.dims, x.shape, str(x.dtype), numbers.ravel().tolist()]

    attrs = {key: np.asarray(value).item() for key, value in group.attrs.items()}
    return json.dumps([{name: plain(x) for name, x in group.items()}, attrs])


def _from_text(text: str) -> xr.Dataset:
    variables, attrs = json.loads(text)
    arrays = {
        name: (dims, np.array(numbers, dtype).reshape(shape))
        for name, (dims, shape, dtype, numbers) in variables.items()
    }
    return xr.Dataset(arrays, attrs=attrs)


def marked(posterior: xr.Dataset, new_data: xr.Dataset | None) -> xr.Dataset:
    if new_data is None:
        return posterior.assign_coords({MARK: "correct"})
    return posterior.assign_coords({MARK: ((), "update", {GROUP: _to_text(new_data)})})


def new_data_of(idata: Fit, posterior: xr.Dataset) -> xr.Dataset | None:
    """The observations that the draws have been updated by, if any."""
    if MARK not in posterior.coords or (posterior[MARK] != "update").all():
        return compat.group(idata, GROUP)
    if (text := posterior[MARK].attrs.get(GROUP)) is not None:
        return _from_text(text)
    if (group := compat.group(idata, GROUP)) is None:
        raise ValueError(
            "These draws come from pk.update, and have lost its new data. Pass its whole result, "
            "thinned if need be by .sel(draw=slice(None, None, 10))."
        )
    return group
