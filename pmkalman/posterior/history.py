"""What reweighted draws remember when they are taken out of their `idata`.

They have the coordinate ``reweighted_by`` along their chains, which ArviZ and xarray carry along.
It tells one reweighting from another. After an update, its attribute ``new_data`` holds that group
as JSON. A mean over the draws has no chains, so the Dataset has both as attributes too.
"""

import json
import zlib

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
    record = {} if new_data is None else {GROUP: _to_text(new_data)}
    name = f"update {zlib.crc32(record[GROUP].encode()):08x}" if record else "correct"
    mark = "chain", np.full(posterior.sizes["chain"], name, object), record
    return posterior.assign_coords({MARK: mark}).assign_attrs({MARK: name} | record)


def reweighted_by(posterior: xr.Dataset) -> str | None:
    """The function that these draws come from: "update" or "correct"."""
    if MARK not in posterior.coords:
        return posterior.attrs[MARK].split()[0] if MARK in posterior.attrs else None
    if len(names := set(posterior[MARK].to_numpy().ravel())) > 1:
        raise ValueError(
            "These draws come from several reweightings, for different data. Use one at a time."
        )
    return str(names.pop()).split()[0] if names else None


def new_data_of(idata: Fit, posterior: xr.Dataset) -> xr.Dataset | None:
    """The observations that the draws have been updated by, if any."""
    if reweighted_by(posterior) != "update":
        return compat.group(idata, GROUP)
    if (text := posterior.coords.get(MARK, posterior).attrs.get(GROUP)) is not None:
        return _from_text(text)
    if (group := compat.group(idata, GROUP)) is None:
        raise ValueError(
            "These draws come from pk.update, and have lost its new data. Pass its whole result, "
            "thinned if need be by .sel(draw=slice(None, None, 10))."
        )
    return group
