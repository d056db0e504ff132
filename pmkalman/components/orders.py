"""Orders of lags, as statsmodels writes them, turned into automatic coefficients."""

from typing import Any

import numpy as np

from pmkalman._support.aliases import Automatic
from pmkalman.components.automatic import AUTO, Arguments
from pmkalman.components.common import Outputs
from pmkalman.core.arguments import required_length
from pmkalman.core.arrays import as_array, as_count, static_shape


def _counts(order: Any, name: str, letters: str) -> list[int]:
    if not isinstance(order, tuple | list | np.ndarray) or len(order) != len(letters):
        raise ValueError(f"{name} must be ({', '.join(letters)}); got {order!r}.")
    return [as_count(count, f"{letter} of {name}") for count, letter in zip(order, letters)]


def _coefficients(given: Any, name: str, count: int) -> Any:
    """Those that were given must have the order's number of lags."""
    found = (0,) if isinstance(given, Automatic) else static_shape(as_array(given, name))
    if 0 in found:
        return Automatic((count,)) if count else ()
    lags = found[-1] if found else 1
    if lags not in (None, count):
        raise ValueError(f"{name} has {lags} lags, but the order has {count}.")
    return given


def _agreed(given: Any, unset: Any, count: int, name: str) -> int:
    if given not in (unset, count):
        raise ValueError(f"{name} is {given}, but the order has {count}. Give only one of them.")
    return count


def _require_lags(arguments: Arguments, *names: str) -> None:
    for name in names:
        if isinstance(arguments[name], Automatic) and not arguments[name].shape:
            raise TypeError(f"With {name}=pk.AUTO the number of lags is unknown. Give the order.")


def read_arima_orders(given: Arguments) -> Arguments:
    found = given | {"order": None, "seasonal_order": None}
    if given["order"] is not None:
        p, d, q = _counts(given["order"], "order", "pdq")
        found["ar"] = _coefficients(given["ar"], "ar", p)
        found["ma"] = _coefficients(given["ma"], "ma", q)
        found["d"] = _agreed(given["d"], 0, d, "d")
    if given["seasonal_order"] is not None:
        p, d, q, period = _counts(given["seasonal_order"], "seasonal_order", "PDQs")
        found["seasonal_ar"] = _coefficients(given["seasonal_ar"], "seasonal_ar", p)
        found["seasonal_ma"] = _coefficients(given["seasonal_ma"], "seasonal_ma", q)
        found["seasonal_d"] = _agreed(given["seasonal_d"], 0, d, "seasonal_d")
        if p or d or q:
            found["period"] = _agreed(given["period"], None, period, "period")
    _require_lags(found, "ar", "ma", "seasonal_ar", "seasonal_ma")
    is_differenced = found["d"] or found["seasonal_d"]
    if given["order"] is not None and given["constant"] is None and not is_differenced:
        found["constant"] = AUTO
    return found | {"sigma": AUTO if given["sigma"] is None else given["sigma"]}


def _lag_matrices(given: Any, name: str, count: int, size: int) -> Any:
    found = (0,) if isinstance(given, Automatic) else static_shape(as_array(given, name))
    if 0 in found:
        return Automatic((count, size, size)) if count else ()
    if (lags := found[-3] if len(found) > 2 else 1) not in (None, count):
        raise ValueError(f"{name} has {lags} lags, but the order has {count}.")
    return given


def _count_outputs(given: Arguments, component: str) -> int:
    if given["outputs"] is None:
        raise TypeError(
            f"With default priors, {component} needs outputs=: their labels, or their number."
        )
    return Outputs.read(given["outputs"]).count


def read_varma_order(given: Arguments) -> Arguments:
    found = given | {"order": None}
    if (order := given["order"]) is not None:
        p, q = _counts((order, 0) if np.ndim(order) == 0 else order, "order", "pq")
        size = _count_outputs(given, "VARMA")
        found["ar"] = _lag_matrices(given["ar"], "ar", p, size)
        found["ma"] = _lag_matrices(given["ma"], "ma", q, size)
        found["constant"] = AUTO if given["constant"] is None else given["constant"]
    _require_lags(found, "ar", "ma")
    if given["sigma"] is None and given["shock_cov"] is None:
        found["sigma"] = AUTO
    if order is not None and isinstance(found["sigma"], Automatic) and given["corr"] is None:
        found["corr"] = AUTO if size > 1 else None
    if isinstance(found["ar"], Automatic) and given["initial"] is None:
        found["initial"] = AUTO
    if any(isinstance(value, Automatic) for value in found.values()):
        _count_outputs(given, "VARMA")
    return found


def read_factor_order(given: Arguments) -> Arguments:
    found, order = given | {"order": None}, given["order"]
    if isinstance(given["loadings"], Automatic) and not given["loadings"].shape:
        count = as_count(1 if given["factors"] is None else given["factors"], "factors", 1)
        if count > (size := _count_outputs(given, "Factors")):
            raise ValueError(f"factors is {count}; expected at most the {size} outputs.")
        found["loadings"] = Automatic((size, count))
        found |= {name: AUTO for name in ("sigma", "mean") if given[name] is None}
        has_lags = not isinstance(given["ar"], Automatic) and np.size(given["ar"]) != 0
        order = 1 if order is None and not has_lags else order
    if order is not None:
        loadings: Any = found["loadings"]
        is_automatic = isinstance(loadings, Automatic)
        count = loadings.shape[-1] if is_automatic else required_length("loadings", (loadings, -1))
        found["ar"] = _lag_matrices(given["ar"], "ar", as_count(order, "order"), count)
    _require_lags(found, "ar")
    return found
