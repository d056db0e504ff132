"""The totals of `impact`, as a table."""

import pandas as pd
import xarray as xr

from pmkalman.questions.impact import in_window
from pmkalman.tables.intervals import intervals
from pmkalman.tables.means import led_by_median


def effect_summary(result: xr.Dataset, levels: list[float]) -> pd.DataFrame:
    """Only steps with an actual value count."""
    result = in_window(result).drop_vars("output_period", errors="ignore")
    seen = result["actual"].notnull()
    totals = {
        name: result[name].where(seen, 0.0).sum("time", skipna=False)
        for name in ("actual", "counterfactual", "effect")
    }
    rows = {f"average {name}": total / seen.sum("time") for name, total in totals.items()}
    rows |= {f"total {name}": total for name, total in totals.items()}
    rows["relative effect"] = result["relative_effect"].isel(time=-1, drop=True)
    quantity = pd.Index(list(rows), name="quantity")
    draws = xr.concat(xr.broadcast(*rows.values()), quantity).transpose(..., "quantity")
    is_effect = xr.DataArray(quantity.str.endswith("effect"), [quantity])
    tails = result["tail_probability"].where(is_effect)
    order = [dim for dim in draws.dims if dim in tails.dims]
    return led_by_median(intervals(draws, None, levels)).assign(
        tail_probability=tails.transpose(*order).to_numpy().ravel()
    )
