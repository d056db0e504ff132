"""What the user is told: warnings that point at their own line, and progress bars."""

import inspect
import warnings
from collections.abc import Iterable
from typing import TypeVar

from rich.console import Console
from rich.progress import track

_Item = TypeVar("_Item")


def note(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "pmkalman":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def progress(items: Iterable[_Item], total: int, title: str, shown: bool) -> Iterable[_Item]:
    return track(items, title, total, console=Console(stderr=True)) if shown else items
