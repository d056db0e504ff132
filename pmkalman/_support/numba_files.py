"""The files in which Numba keeps a compiled function."""

import contextlib
import pickle
import pickletools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba


def cache_files(function: Callable[..., Any]) -> list[Path] | None:
    """None if no folder for them can be written."""
    try:
        folder = numba.njit(cache=True)(function).stats.cache_path
    except (RuntimeError, OSError, AttributeError):
        return None
    name = function.__qualname__.replace("<", "").replace(">", "")
    return list(Path(folder).glob(f"*{name}-*.nb[ic]"))


def _is_whole(path: Path) -> bool:
    """A file holds one pickle, or two. They are only scanned, which runs none of their code."""
    with path.open("rb") as file:
        try:
            for _ in range(2 if path.suffix == ".nbi" else 1):
                list(pickletools.genops(file))
        except (ValueError, pickle.UnpicklingError):
            return False
    return True


def drop_damaged(files: list[Path]) -> bool:
    """Remove the files if one is damaged, as by a full disk. Return whether one was."""
    with contextlib.suppress(OSError):
        if all(map(_is_whole, files)):
            return False
        for path in files:
            path.unlink(missing_ok=True)
    return True
