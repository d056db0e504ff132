"""Finished fits on disk, one NetCDF file each."""

import os
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from pmkalman._support import compat


def is_finished(path: Path) -> bool:
    if not path.exists():
        return False
    try:
        with xr.open_dataset(path, group="posterior", engine="h5netcdf") as posterior:
            return "series" in posterior.attrs
    except (OSError, ValueError, KeyError):
        return False


def write(path: Path, groups: dict[str, xr.Dataset]) -> None:
    """The file appears whole or not at all."""
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".partial-") as folder:
        partial = Path(folder, "fit")
        xr.DataTree.from_dict(groups).to_netcdf(partial, engine="h5netcdf")
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)


class Fits(Mapping[Any, Any]):
    """Fits by label. Those on disk are read when they are asked for."""

    def __init__(self, found: dict[Any, Path | dict[str, xr.Dataset]]) -> None:
        self._found = found

    def __getitem__(self, label: Any) -> Any:
        fit = self._found[label]
        return compat.read_netcdf(fit) if isinstance(fit, Path) else compat.from_groups(fit)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._found)

    def __len__(self) -> int:
        return len(self._found)
