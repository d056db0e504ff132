"""Orders of lags, as statsmodels writes them, turned into automatic coefficients."""

from typing import Any

import numpy as np

from pmkalman._support.aliases import Automatic
from pmkalman._support.machine import require_states
from pmkalman.components.common import Outputs
from pmkalman.core.arrays import as_array, as_count, static_shape
from pmkalman.priors.context import Arguments

FEWER_LAGS = "Take fewer lags, and model a long season with pk.Seasonal(period, harmonics=10)."


def read_order(order: Any, name: str, letters: str) -> list[int]:
    if not isinstance(order, tuple | list | np.ndarray) or len(order) != len(letters):
        raise ValueError(f"{name} must be ({', '.join(letters)}); got {order!r}.")
    return [as_count(count, f"{letter} of {name}") for count, letter in zip(order, letters)]


def lags_or_auto(given: Any, name: str, count: int, *each: int) -> Any:
    """Those that were given must have the order's number of lags. `each` is the shape of one."""
    found = (0,) if isinstance(given, Automatic) else static_shape(as_array(given, name))
    if 0 in found:
        require_states(count * (each[0] if each else 1), f"An order of {count:,}", FEWER_LAGS)
        return Automatic((count, *each)) if count else ()
    if (lags := found[-1 - len(each)] if len(found) > len(each) else 1) not in (None, count):
        raise ValueError(f"{name} has {lags} lags, but the order has {count}.")
    return given


def require_lags(arguments: Arguments, *names: str) -> None:
    for name in names:
        if isinstance(arguments[name], Automatic) and not arguments[name].shape:
            raise TypeError(f"With {name}=pk.AUTO the number of lags is unknown. Give the order.")


def count_outputs(given: Arguments, component: str) -> int:
    if given["outputs"] is None:
        raise TypeError(
            f"With default priors, {component} needs outputs=: their labels, or their number."
        )
    return Outputs.read(given["outputs"]).count
