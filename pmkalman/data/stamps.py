"""Time stamps: reading an index, and turning it into numbers."""

import re
from typing import Any

import numpy as np
import pandas as pd

_ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(?P<zone>Z|[+-]\d\d:?\d\d)?)?)?")
_QUARTER = re.compile(r"\d{4}-?Q[1-4]")
_WHOLE = re.compile(r"-?\d+")


def is_dated(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)


def is_ordered(index: pd.Index) -> bool:
    """Whether the labels say what comes first, as dates and numbers do."""
    return is_dated(index) or index.dtype.kind in "iuf"


def _diagnosis(label: str) -> str:
    if separator := next((mark for mark in ";\t" if mark in label), None):
        return f"which looks like a whole row. Read the file with sep={separator!r}."
    if not any(map(str.isdigit, label)):
        return "which is no time. Drop title, unit and total rows, as with skiprows or skipfooter."
    return (
        "which is ambiguous as a date: only ISO dates such as '2024-03-01' are read. Convert it "
        "with pd.to_datetime(index, format=...), or pass .to_numpy() to take the rows in order."
    )


def _from_text(index: pd.Index, name: str) -> pd.Index:
    text = [label.strip() for label in index]
    kinds = (_ISO, _QUARTER, _WHOLE)
    kind = next((pattern for pattern in kinds if pattern.fullmatch(text[0])), None)
    if kind is None and not any(
        label[:1].isdigit() or re.search(r"[ -]\d\d", label) for label in text
    ):
        return index  # plain labels, taken in the order given
    odd = next((label for label in text if kind is None or not kind.fullmatch(label)), None)
    if odd is not None:
        raise ValueError(f"The index of {name} has the text {odd!r}, {_diagnosis(odd)}")
    if kind is _WHOLE:
        return pd.Index([int(label) for label in text])
    if kind is _QUARTER:
        return pd.PeriodIndex([label.replace("-", "") for label in text], freq="Q")
    zones = {match["zone"] for match in map(_ISO.fullmatch, text) if match}
    stamps = pd.to_datetime(text, format="ISO8601", utc=len(zones) > 1, errors="coerce")
    if stamps.hasnans:
        raise ValueError(
            f"The index of {name} has {text[stamps.isna().argmax()]!r}, which is no date. "
            "Correct it, or convert the index with pd.to_datetime(index, format=...)."
        )
    return stamps


def read_stamps(labels: Any, name: str) -> pd.Index:
    """Dates and numbers in their native index types. Other labels stay as they are."""
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    if index.hasnans:
        raise ValueError(
            f"The index of {name} has no time stamp at row {index.isna().argmax()}. "
            "Fill it in, or drop such rows with data[data.index.notna()]."
        )
    if is_dated(index) or index.dtype in (np.int64, np.float64) or not len(index):
        return index
    plain = pd.Index(index.tolist(), tupleize_cols=False)
    if plain.inferred_type == "string":
        plain = _from_text(plain, name)
    elif plain.inferred_type in ("date", "datetime"):
        plain = pd.DatetimeIndex(
            pd.to_datetime(
                plain, utc=plain.dtype == object and getattr(plain[0], "tzinfo", None) is not None
            )
        )
    return plain.rename(index.name)


def require_unique(index: pd.Index, name: str) -> None:
    if not index.is_unique:
        raise ValueError(
            f"{name} has the duplicate time stamp {index[index.duplicated()][0]}. Keep one row for "
            "each time, for instance with .groupby(level=0).mean(). For several series, use a "
            "(series, time) MultiIndex."
        )


def elapsed(index: pd.Index, origin: Any, unit: str) -> np.ndarray:
    """The time since `origin`: in `unit` for dates, as it is for numbers."""
    if isinstance(index, pd.PeriodIndex):
        index, origin = index.to_timestamp(), origin.to_timestamp()
    if is_dated(index):
        return np.asarray((index - origin) / pd.Timedelta(1, unit), float)
    return np.asarray(index - origin, float)


def like(labels: Any, index: pd.Index, name: str) -> pd.Index:
    """Read time stamps that are to be compared with those of `index`."""
    stamps = read_stamps(labels, name)
    if isinstance(index, pd.PeriodIndex) and isinstance(stamps, pd.DatetimeIndex):
        stamps = stamps.to_period(index.freq)
    if isinstance(index, pd.DatetimeIndex) and isinstance(stamps, pd.DatetimeIndex):
        if index.tz is not None:
            return stamps.tz_convert(index.tz) if stamps.tz else stamps.tz_localize(index.tz)
        if stamps.tz is not None:
            raise ValueError(
                f"{name} has a time zone and the data have none. Use .tz_localize(None)."
            )
    if (is_dated(index) or is_dated(stamps)) and type(index) is not type(stamps):
        raise ValueError(
            f"{name} has times like {stamps[0]!r}, and the data have times like "
            f"{index[0]!r}. Give both the same kind of index."
        )
    return stamps


def rows_at(
    index: pd.Index | None, times: pd.Index, name: str, whole: bool = False
) -> np.ndarray | None:
    """The row of `index` for each time, or -1. None if the index only counts rows.

    Row numbers count as labels if they cover one of the times, or with `whole` all of them.
    """
    if index is None:
        return None
    if index.equals(pd.RangeIndex(len(index))):
        covered = times.isin(index) if times.dtype.kind in "iu" else np.zeros(1, bool)
        if not (covered.all() if whole else covered.any()):
            return None
    index = like(index, times, name)
    require_unique(index, name)
    return index.get_indexer(times)


def storable(index: pd.Index) -> pd.Index:
    """The labels in a type that NetCDF files hold: periods by their start, zoned times in UTC."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_convert(None) if index.tz else index
    return index if is_ordered(index) else pd.Index([str(label) for label in index], dtype=object)
