"""Results in NetCDF files, with labels of every kind.

Format 1: an ordinary NetCDF file, with a group for each of an idata's. A coordinate that NetCDF
cannot hold is stored in a plain form, and its attribute ``pmkalman_labels`` says how to restore it.
A variable of Python objects has each as JSON, and the attribute ``pmkalman_cells``.
"""

import datetime
import json
import os
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmkalman._support import compat
from pmkalman._support.aliases import Fit
from pmkalman._support.docstrings import fill_docstring
from pmkalman.data.stamps import storable

_FORMAT = 1
_FILE, _LABELS, _ATTRS = "pmkalman_file", "pmkalman_labels", "pmkalman_attrs"
_CELLS = "pmkalman_cells"


def _to_json(label: Any) -> Any:
    if isinstance(label, tuple):
        return {"tuple": [_to_json(item) for item in label]}
    if isinstance(label, list):
        return {"list": [_to_json(item) for item in label]}
    if isinstance(label, pd.Timestamp):
        return {"time": label.isoformat()}
    if type(label) is datetime.date:
        return {"date": label.isoformat()}
    if isinstance(label, pd.Period):
        return {"period": [label.ordinal, label.freqstr]}
    label = label.tolist() if isinstance(label, np.generic | np.ndarray) else label
    try:
        json.dumps(label)
    except TypeError:
        raise ValueError(
            f"The label or attribute {label!r} cannot be saved. Make it text."
        ) from None
    return {"value": label}


def _from_json(stored: dict[str, Any]) -> Any:
    [(kind, value)] = stored.items()
    if kind in ("tuple", "list"):
        return (tuple if kind == "tuple" else list)(map(_from_json, value))
    if kind == "date":
        return datetime.date.fromisoformat(value)
    if kind == "period":
        return pd.Period(ordinal=value[0], freq=value[1])
    return pd.Timestamp(value) if kind == "time" else value


def _zone_name(stored: str) -> str:
    """The name by which pandas knows a zone, from its text. That of dateutil's zones is none."""
    if found := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", stored):
        return f"dateutil/{found[1]}"
    if found := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)", stored):
        return str(datetime.timezone(datetime.timedelta(seconds=int(found[1]))))
    return "UTC" if stored == "tzutc()" else stored


def _zone_of(index: pd.DatetimeIndex) -> str | None:
    if index.tz is None:
        return None
    try:
        index.tz_convert(name := _zone_name(str(index.tz)))
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f"The time zone {index.tz} cannot be saved. Give the data one with a name, as by "
            ".tz_convert('Europe/Berlin')."
        ) from None
    return name


def _describe(index: pd.Index) -> dict[str, Any] | None:
    """None for labels that NetCDF holds as they are."""
    if isinstance(index, pd.PeriodIndex):
        return {"periods": pd.PeriodDtype(index.freq).name}
    if isinstance(index, pd.DatetimeIndex):
        return {"zone": _zone_of(index), "unit": index.unit}
    if isinstance(index, pd.TimedeltaIndex):
        return {"durations": index.unit}
    if index.dtype.kind in "iufb" or index.inferred_type == "string":
        return None
    return {"objects": [_to_json(label) for label in index]}


def _restore(values: np.ndarray, how: dict[str, Any]) -> pd.Index:
    if "objects" in how:
        return pd.Index([_from_json(x) for x in how["objects"]], dtype=object, tupleize_cols=False)
    if "durations" in how:
        return pd.Index(values.astype(f"m8[{how['durations']}]"))
    dates = pd.DatetimeIndex(values)
    if "periods" in how:
        return dates.to_period(pd.PeriodDtype(how["periods"]).freq)
    dates = dates.as_unit(how["unit"])
    return dates.tz_localize("UTC").tz_convert(_zone_name(how["zone"])) if how["zone"] else dates


def _is_plain(value: Any) -> bool:
    return isinstance(value, str | int | float | np.number) and not isinstance(value, bool)


def _encode(dataset: xr.Dataset) -> xr.Dataset:
    stacked = {
        str(dim): list(index.names)
        for dim in dataset.dims
        if isinstance(index := dataset.indexes.get(dim), pd.MultiIndex)
    }
    dataset = dataset.reset_index(list(stacked)).drop_encoding()
    for name, coord in list(dataset.coords.items()):
        if coord.ndim > 1:
            continue
        index = (coord.variable.set_dims("one") if coord.ndim == 0 else coord.variable).to_index()
        if (how := _describe(index)) is not None:
            values = index.asi8 if "durations" in how else storable(index).to_numpy()
            attrs = coord.attrs | {_LABELS: json.dumps(how)}
            dataset = dataset.assign_coords(
                {name: (coord.dims, values.reshape(coord.shape), attrs)}
            )
    for name, values in list(dataset.data_vars.items()):
        cells = values.to_numpy().ravel() if values.dtype == object else ()
        if not all(isinstance(cell, str) for cell in cells):  # as the ragged statistics of SMC
            text = np.array([json.dumps(_to_json(cell)) for cell in cells], object)
            dataset[name] = values.dims, text.reshape(values.shape), values.attrs | {_CELLS: 1}
    plain = {key: value for key, value in dataset.attrs.items() if _is_plain(value)}
    others = {key: _to_json(value) for key, value in dataset.attrs.items() if key not in plain}
    dataset.attrs = plain | {_ATTRS: json.dumps({"attrs": others, "stacked": stacked})}
    return dataset


def _decode(dataset: xr.Dataset) -> xr.Dataset:
    for name, coord in list(dataset.coords.items()):
        if (how := coord.attrs.pop(_LABELS, None)) is not None:
            index = _restore(coord.to_numpy().ravel(), json.loads(how))
            restored = xr.Variable(coord.dims or "one", index, coord.attrs)
            dataset = dataset.assign_coords({name: restored if coord.ndim else restored[0]})
    for name, values in list(dataset.data_vars.items()):
        if values.attrs.pop(_CELLS, None):
            cells = (_from_json(json.loads(cell)) for cell in values.to_numpy().flat)
            dataset[name] = values.copy(data=np.fromiter(cells, object).reshape(values.shape))
    extra = json.loads(dataset.attrs.pop(_ATTRS, '{"attrs": {}, "stacked": {}}'))
    dataset.attrs |= {key: _from_json(value) for key, value in extra["attrs"].items()}
    return dataset.set_index(extra["stacked"])


def write_whole(tree: xr.DataTree, path: Path) -> None:
    """The file appears whole or not at all."""
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".partial-") as folder:
        partial = Path(folder, "file")
        tree.to_netcdf(partial, engine="h5netcdf")
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)


@fill_docstring
def save(result: xr.Dataset | xr.DataArray | Fit, path: str | Path) -> None:
    """Write a result or an ``idata`` to a NetCDF file.

    Unlike ``to_netcdf``, this function can store periods, time zones and labels such as tuples,
    and `load` restores them. An existing file is replaced only once the new one is complete.

    Parameters
    ----------
    result : xarray.Dataset, xarray.DataArray, InferenceData or DataTree
        The result of `pm.sample`, or any xarray result of this package. Save a table with the
        methods of pandas.
    path : str or pathlib.Path
        The file to write. Its folder must exist.

    See Also
    --------
    load : Read the file.

    Examples
    --------
    $nile_system
    >>> future = pk.forecast(system, 10, y=flow)
    >>> pk.save(future, "future.nc")
    >>> pk.load("future.nc").identical(future)
    True
    """
    held: Any = result
    if not Path(path).parent.is_dir():
        raise ValueError(f"The folder {Path(path).parent} does not exist. Create it first.")
    if compat.has_groups(held):
        kind, groups = "idata", compat.all_groups(held)
        groups["/"] = xr.Dataset(attrs=held.attrs)
    elif isinstance(held, xr.DataArray):
        kind, groups = "array", {"/": held.to_dataset(name="values").assign_attrs(name=held.name)}
    elif isinstance(held, xr.Dataset | xr.DataTree):
        kind, groups = "dataset", {"/": held if isinstance(held, xr.Dataset) else held.to_dataset()}
    else:
        raise TypeError(
            f"Expected a Dataset, a DataArray or an idata; got {type(result).__name__}."
        )
    tree = xr.DataTree.from_dict({name: _encode(group) for name, group in groups.items()})
    tree.attrs[_FILE] = json.dumps({"format": _FORMAT, "kind": kind})
    write_whole(tree, Path(path))


@fill_docstring
def load(path: str | Path) -> xr.Dataset | xr.DataArray | Fit:
    """Read a result or an ``idata`` from a NetCDF file.

    The whole content is read into memory, and the file is closed.

    Parameters
    ----------
    path : str or pathlib.Path
        A file that `save` or `fit_many` wrote, or any NetCDF file of an ``idata``.

    Returns
    -------
    xarray.Dataset, xarray.DataArray, InferenceData or DataTree
        The object that was saved, with the same variables, dims and labels.

    See Also
    --------
    save : Write such a file.

    Examples
    --------
    $nile_system
    >>> pk.save(pk.smooth(system, flow), "smoothed.nc")
    >>> pk.load("smoothed.nc").smoothed_mean.dims
    ('time', 'state')
    """
    times = xr.coders.CFDatetimeCoder(time_unit="us")  # nanoseconds span only 1678 to 2262
    with xr.open_datatree(path, engine="h5netcdf", decode_times=times) as tree:
        root = _decode(tree.to_dataset().load())
        groups = {name: _decode(node.to_dataset().load()) for name, node in tree.children.items()}
    about = json.loads(root.attrs.pop(_FILE, "{}"))
    if about.get("format", _FORMAT) > _FORMAT:
        raise ValueError(f"{path} was saved by a newer pmkalman. Upgrade to read it.")
    if about.get("kind") == "array":
        return root["values"].rename(root.attrs["name"])
    if not groups:
        return root
    idata = compat.from_groups(groups)
    idata.attrs.update(root.attrs)
    return idata
