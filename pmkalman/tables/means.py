"""Means that say nothing, since a few extreme draws rule them."""

import numpy as np
import pandas as pd

from pmkalman._support.notes import note

# For a lognormal, the mean leaves these quantiles just when so few draws would rule it.
BULK = (0.1, 0.9)
IS_RULED = "is_ruled"


def is_beyond(means: np.ndarray, bulk: np.ndarray) -> np.ndarray:
    """Whether exact means lie outside the `BULK` quantiles, by more than rounding."""
    return abs(means - means.clip(*bulk)) > 1e-9 * abs(means)


def is_implausible(means: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Whether means lie outside the central 95% of their draws, or are not finite."""
    low, high = np.quantile(values, [0.025, 0.975], axis=1, method="inverted_cdf")
    return ~((low <= means) & (means <= high) & np.isfinite(means))


def led_by_median(rows: pd.DataFrame) -> pd.DataFrame:
    """If some mean is ruled by a few draws, say so. This takes out the column that marks them."""
    is_ruled = rows.pop(IS_RULED).to_numpy()
    if not is_ruled.any():
        return rows
    first = ", ".join(map(str, rows.index.to_frame()[is_ruled].astype(object).iloc[0]))
    note(
        "Some means do not exist, or are ruled by a few extreme draws, so the median leads. The "
        f"first is at {first}. Those far in the tail are withheld, as NaN. This "
        "happens where a logarithm is very uncertain, as far ahead. Medians and intervals still "
        "hold."
    )
    return rows[["median", *rows.columns.drop("median")]]
