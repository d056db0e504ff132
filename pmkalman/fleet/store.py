"""Finished fits on disk, one NetCDF file each."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from pmkalman._support import compat
from pmkalman.posterior.saving import load, write_whole

# In format 1, a file has no attribute `format`, and `observed_data` holds the series as it was
# given.
FORMAT = 2


def is_finished(path: Path) -> bool:
    if not path.exists():
        return False
    try:
        with xr.open_dataset(path, group="posterior", engine="h5netcdf") as posterior:
            return "series" in posterior.attrs
    except (OSError, ValueError, KeyError):
        return False


def write(path: Path, groups: dict[str, xr.Dataset]) -> None:
    write_whole(xr.DataTree.from_dict(groups), path)


class Fits(Mapping[Any, Any]):
    """Fits by label. Those on disk are read when they are asked for."""

    def __init__(self, found: dict[Any, Path | dict[str, xr.Dataset]]) -> None:
        self._found = found

    def __getitem__(self, label: Any) -> Any:
        fit = self._found[label]
        return load(fit) if isinstance(fit, Path) else compat.from_groups(fit)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._found)

    def __len__(self) -> int:
        return len(self._found)
