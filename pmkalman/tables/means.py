"""Means that draws estimate badly: a few extreme ones rule them, or nearly all are zero."""

import numpy as np
import pandas as pd

from pmkalman._support.notes import note

# For a lognormal, the mean leaves these quantiles just when so few draws would rule it.
BULK = (0.1, 0.9)
IS_RULED = "is_ruled"
_MOST_ERRORS = 5.0  # standard errors between two estimates of one mean


def is_beyond(means: np.ndarray, bulk: np.ndarray) -> np.ndarray:
    """Whether exact means lie outside the `BULK` quantiles, by more than rounding."""
    return abs(means - means.clip(*bulk)) > 1e-9 * abs(means)


def is_implausible(means: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Whether means lie outside the central 95% of their draws, or are not finite."""
    low, high = np.quantile(values, [0.025, 0.975], axis=1, method="inverted_cdf")
    return ~((low <= means) & (means <= high) & np.isfinite(means))


def steadied(means: np.ndarray, values: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """For rare counts, the average of their `expected` values, which has far less noise.

    It must agree with the mean of the draws, which it does not after arithmetic on a result.
    """
    steady = expected.mean(axis=1)
    error = np.sqrt(np.maximum(abs(steady), values.var(axis=1)) / values.shape[1])
    is_rare = (values % 1 == 0).all(axis=1) & (np.maximum(means, steady) <= 1)
    return np.where(is_rare & (abs(steady - means) <= _MOST_ERRORS * error), steady, means)


def led_by_median(rows: pd.DataFrame, names_the_row: bool = True) -> pd.DataFrame:
    """If some mean is ruled by a few draws, say so. This takes out the column that marks them."""
    is_ruled = rows.pop(IS_RULED).to_numpy()
    if not is_ruled.any():
        return rows
    details = ""
    if names_the_row:
        first = ", ".join(map(str, rows.index.to_frame()[is_ruled].astype(object).iloc[0]))
        details = f"The first is at {first}. " if len(rows) > 1 else ""
        if rows["mean"][is_ruled].isna().any():
            details += "Those far in the tail are withheld, as NaN. "
    note(
        "Some means do not exist, or are ruled by a few extreme draws, so the median leads. "
        f"{details}This happens where a logarithm is very uncertain, as far ahead. Medians and "
        "intervals still hold."
    )
    return rows[["median", *rows.columns.drop("median")]]
