"""Times as people write them: as text, as codes such as 202001, or as levels of a MultiIndex."""

import re
from typing import Any

import numpy as np
import pandas as pd

_ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(?P<zone>Z|[+-]\d\d:?\d\d)?)?)?")
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_DAY_NAMES = "monday tuesday wednesday thursday friday saturday sunday"
_YEAR, _GAP, _WORD = r"(?P<year>\d{4})", r"[-/ ._,:]*", r"(?P<month>[a-z]{3,9})"
_DAY, _QUARTER = r"(?P<day>\d\d?)", r"q(?P<quarter>[1-4])"
# Every spelling has a year of four digits, and leaves no doubt about its other numbers.
_SPELLINGS = [
    re.compile(_GAP.join(pieces), re.IGNORECASE)
    for pieces in [
        (_YEAR, _QUARTER),
        (_QUARTER, _YEAR),
        (_YEAR, _WORD),
        (_WORD, _YEAR),
        (_DAY, _WORD, _YEAR),
        (_WORD, _DAY + r"\b", _YEAR),
        (_YEAR, r"m(?P<month>\d\d?)"),
        (_YEAR, r"w(?P<week>\d\d?)"),
        (_YEAR + r"/(?P<month>\d\d?)/" + _DAY,),
        (r"(?P<month>\d\d?)[-/.]" + _YEAR,),
    ]
]
# Numbers in this range may be years. Others are no part of a date.
FIRST_YEAR, LAST_YEAR = 1600, 2200
_SERIAL_ORIGIN = np.datetime64("1899-12-30", "s")


def _rank(word: Any, names: str) -> int | None:
    """The place of a name or its abbreviation in a list, from 1."""
    word = str(word).lower().rstrip(".")
    found = [i for i, name in enumerate(names.split(), 1) if name.startswith(word)]
    return found[0] if len(word) > 2 and found else None


def _dates(year: Any, **finer: Any) -> pd.Index | None:
    """From a year and a month, quarter or ISO week, and perhaps more. None if one is impossible."""
    if "month" in finer:
        finer["month"] = [_rank(month, _MONTH_NAMES) or month for month in finer["month"]]
    if "quarter" in finer:
        finer["quarter"] = [str(quarter).upper().lstrip("Q") for quarter in finer["quarter"]]
    try:
        table = pd.DataFrame(
            {k: np.array(list(v), float) for k, v in {"year": year, **finer}.items()}
        )
        if (table % 1).any(axis=None):
            return None
        table = table.astype(int)
        if "quarter" in table:
            return pd.PeriodIndex(
                [f"{y}Q{q}" for y, q in zip(table["year"], table["quarter"])], freq="Q"
            )
        if "week" in table:
            weeks = zip(table["year"], table["week"])
            return pd.DatetimeIndex([pd.Timestamp.fromisocalendar(*week, 1) for week in weeks])
        if "dayofyear" in table:
            days = [f"{y} {day}" for y, day in zip(table["year"], table["dayofyear"])]
            return pd.to_datetime(days, format="%Y %j")
        if "hour" in table and table["hour"].max() > 24:
            return None
        return pd.DatetimeIndex(pd.to_datetime(table if "day" in table else table.assign(day=1)))
    except (ValueError, OverflowError):
        return None


def are_years(numbers: Any) -> bool:
    return bool(np.min(numbers) >= FIRST_YEAR and np.max(numbers) < LAST_YEAR)


def _from_serial_numbers(values: np.ndarray, fewest: int) -> pd.Index | None:
    """A spreadsheet's numbers of days, if they fall on the same day of different months."""
    if len(values) < fewest or (values % 1).any() or not 365 < values.min() <= values.max() < 1e5:
        return None
    dates = pd.DatetimeIndex(_SERIAL_ORIGIN + values.astype("m8[D]"))
    is_alike = dates.is_month_end.all() or (dates.day == dates[0].day).all()
    is_uneven = len(set(np.diff(np.unique(values)))) > 1  # plain numbers would be even
    return dates if is_alike and (is_uneven or fewest == 1) else None


def from_codes(index: pd.Index, name: str, surely: bool = False) -> pd.Index:
    """Numbers such as 202001, 20200131, 20201, 2020.01 or a spreadsheet's months, as dates.

    Others stay as they are. Unless they `surely` are dates, they stay too if they make sense as
    plain numbers.
    """
    values = index.to_numpy()
    is_serial = surely and values.min() > 10 * LAST_YEAR  # and so no year, or year and quarter
    if (dates := _from_serial_numbers(values, 1 if is_serial else 4)) is not None:
        return dates
    if values.min() < FIRST_YEAR or not values.max() < 1e12:
        return index
    decimal = bool((values % 1).any())
    if decimal:
        places = next((n for n in (1, 2, 4) if np.allclose(values, values.round(n), 0, 1e-9)), 0)
        if not are_years(values) or not places:
            return index
        if places == 1 and surely:  # 2020.1 may be October
            places = 2
        values = np.round(values * 10**places)
    digits = len(str(int(values.min()))) - 4
    year, rest = np.divmod(values.astype(np.int64), 10**digits)
    if not digits or not are_years(year):
        return index
    turns = np.ptp(year) > 0
    gaps = np.diff(np.unique(values))
    # Plain numbers would not jump at the turn of each year.
    plain = len(gaps) < 1 or (np.ptp(gaps) == 0 and (turns or decimal or gaps[0] > 1))
    if (plain or (decimal and not turns)) and not surely:
        return index
    readings: dict[int, dict[str, Any]] = {
        1: {"quarter": rest},
        2: {"month": rest},
        3: {"dayofyear": rest},
        4: {"month": rest // 100, "day": rest % 100},
        6: {"month": rest // 10**4, "day": rest // 100 % 100, "hour": rest % 100},
    }
    if digits in readings and (dates := _dates(year, **readings[digits])) is not None:
        return dates
    if digits == 2 and turns and rest.min() <= 1 and 52 <= rest.max() <= 53 and gaps.min() == 1:
        raise ValueError(
            f"The index of {name} has numbers like {index[0]}, which seem to be a year and a week. "
            "Convert them, as with pd.to_datetime(index.astype(str) + '1', format='%G%V%u'), or "
            "pass .to_numpy() to take the rows in order."
        )
    return index


def _diagnosis(label: str) -> str:
    if separator := next((mark for mark in ";\t" if mark in label), None):
        return f"which looks like a whole row. Read the file with sep={separator!r}."
    if not any(map(str.isdigit, label)):
        return "which is no time. Drop title, unit and total rows, as with skiprows or skipfooter."
    return (
        "which is ambiguous as a date, unlike '2024-03-01' or 'Mar 2024'. Convert it with "
        "pd.to_datetime(index, format=...), or pass .to_numpy() to take the rows in order."
    )


def _from_iso(text: list[str], name: str) -> pd.Index:
    zones = {match["zone"] for match in map(_ISO.fullmatch, text) if match}
    stamps = pd.to_datetime(text, format="ISO8601", utc=len(zones) > 1, errors="coerce")
    if stamps.hasnans:
        raise ValueError(
            f"The index of {name} has {text[stamps.isna().argmax()]!r}, which is no date. "
            "Correct it, or convert the index with pd.to_datetime(index, format=...)."
        )
    return stamps


def counters(text: list[str]) -> list[int] | None:
    """The numbers in labels such as t1 and t2. None unless they are all alike but for those."""
    found = [match for label in text if (match := re.fullmatch(r"(\D+)(\d+)(\D*)", label))]
    are_alike = len(found) == len(text) and len({(match[1], match[3]) for match in found}) == 1
    return [int(match[2]) for match in found] if are_alike else None


def _follow_each_other(text: list[str]) -> bool | None:
    """Whether names of months or days, or labels with a counter, are in order. None for others."""
    for names in (_MONTH_NAMES, _DAY_NAMES):
        if all(ranks := [_rank(label, names) or 0 for label in text]):
            gaps = np.diff(ranks) % len(names.split())
            return bool(gaps.sum() < len(names.split()) and 2 * (gaps == 1).sum() >= len(gaps))
    return None if (numbers := counters(text)) is None else bool((np.diff(numbers) > 0).all())


def from_text(index: pd.Index, name: str) -> pd.Index:
    """Dates or numbers. Plain labels stay as they are, and are taken in the order given."""
    text = [label.strip() for label in index]
    kind = next((form for form in (_ISO, _NUMBER, *_SPELLINGS) if form.fullmatch(text[0])), None)
    odd = next((label for label in text if kind is None or not kind.fullmatch(label)), None)
    if kind is _ISO and odd is None:
        return _from_iso(text, name)
    if kind is _NUMBER and odd is None:
        return pd.Index(pd.to_numeric(text))
    if kind is not None and odd is None:
        fields = pd.DataFrame([match.groupdict() for match in map(kind.fullmatch, text) if match])
        if (dates := _dates(**fields)) is not None:
            return dates
    if (ordered := _follow_each_other(text)) is False:
        raise ValueError(
            f"The index of {name} has the labels {', '.join(map(repr, text[:3]))} and so on, which "
            "seem to be times that are not in order. Give the rows dates or numbers as their "
            "index, or sort them and pass .to_numpy()."
        )
    if ordered or not any(re.search(r"^\d|[ /-]\d\d|\d{4}", label) for label in text):
        return index
    odd = odd or text[0]
    raise ValueError(f"The index of {name} has the text {odd!r}, {_diagnosis(odd)}")


_LEVEL_NAMES = {
    "year": ("year", "yr", "yyyy"),
    "quarter": ("quarter", "qtr", "q"),
    "month": ("month", "mon", "mo", "mm"),
    "week": ("week", "wk"),
    "dayofyear": ("dayofyear", "doy"),
    "day": ("day", "dd"),
    "hour": ("hour", "hr", "hh"),
    "date": ("date",),
}


def _date_fields(levels: list[pd.Index]) -> dict[str, int]:
    """Which level holds the year, the month and so on."""
    names = [str(level.name).lower() for level in levels]
    named = {
        field: names.index(n) for field, known in _LEVEL_NAMES.items() for n in known if n in names
    }
    if "day" in named and "month" not in named:
        named["dayofyear"] = named.pop("day")
    if "year" in named and len(named.keys() - {"date"}) > 1:
        return {field: at for field, at in named.items() if field != "date"}
    if {"date", "hour"} <= named.keys() and isinstance(levels[named["date"]], pd.DatetimeIndex):
        return {"date": named["date"], "hour": named["hour"]}
    # Grouping by the year and month of one column gives both levels its name, or none.
    year, finer = levels[-2:]
    alike = names[-2] == names[-1] or (
        named.get("year") == len(levels) - 2 and names[-1] in ("none", "period")
    )
    numeric = year.dtype.kind in "iu" and finer.dtype.kind in "iu"
    if alike and numeric and are_years(year) and finer.min() >= 1 and finer.max() <= 12:
        return {
            "year": len(levels) - 2,
            "quarter" if finer.max() == 4 else "month": len(levels) - 1,
        }
    return {}


def join_date_levels(index: pd.Index, name: str) -> pd.Index:
    """Levels such as (year, month) as one level of dates, after any others."""
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    if len(levels) < 2 or not len(index) or not (fields := _date_fields(levels)):
        return index
    values = {field: levels[at] for field, at in fields.items()}
    if "month" in values:
        values = {
            field: level for field, level in values.items() if field not in ("quarter", "week")
        }
    if "date" in values:
        dates = values["date"] + pd.to_timedelta(values["hour"], "h")
    elif (dates := _dates(**values)) is None:
        raise ValueError(
            f"The index of {name} has the levels {', '.join(fields)}, which do not form dates. "
            "Index the rows by one level of dates, or for a panel by (series, date)."
        )
    others = [level for at, level in enumerate(levels) if at not in fields.values()]
    dates = dates.rename("time")
    return pd.MultiIndex.from_arrays([*others, dates]) if others else dates


def unit_in(label: object) -> str | None:
    """The period that a label such as "2024-04", "2022Q4", 202404 or 2024 names. None for a day."""
    if not isinstance(label, str | int | np.integer):
        return None
    text = str(label).strip()
    if re.fullmatch(r"\d{4}(-?\d\d)?", text) and are_years(int(text[:4])):
        return "M" if len(text) > 4 else "Y"
    fields = next((match.groupdict() for form in _SPELLINGS if (match := form.fullmatch(text))), {})
    units = (("day", None), ("month", "M"), ("quarter", "Q"), ("week", "W"))
    return next((unit for field, unit in units if field in fields), None)
