"""What to tell a user whose stamps have holes, stray from their calendar, or have none."""

import numpy as np
import pandas as pd

from pmkalman.data.calendar import Calendar
from pmkalman.data.recognition import find_calendar

ROWS_AS_STEPS = "To take each row as one step, use .reset_index(drop=True) or .to_numpy()."
_ROW_NUMBERS = "The index has no name, so it may be row numbers left by dropna or a selection."


def _may_be_row_numbers(stamps: pd.Index) -> bool:
    return stamps.dtype.kind in "iu" and stamps.name is None


def _has_swapped_dates(stamps: pd.Index) -> bool:
    """Whether the dates have a calendar with fewer holes once day and month change places."""
    if not isinstance(stamps, pd.DatetimeIndex):
        return False
    could = stamps.day <= 12  # a lenient parser reads the other dates rightly
    month, day = (
        np.where(could, *pair) for pair in [(stamps.day, stamps.month), (stamps.month, stamps.day)]
    )
    dates = pd.to_datetime({"year": stamps.year, "month": month, "day": day})
    swapped = pd.DatetimeIndex(dates).sort_values()
    if not swapped.is_unique or not could.any() or (calendar := find_calendar(swapped)) is None:
        return False
    return np.ptp(calendar.periods(swapped)) < 1.1 * len(stamps)


def _recurring(whole: pd.Index, absent: np.ndarray) -> str | None:
    """Words for the times that are absent in every round of some clock."""
    dates = whole.to_timestamp() if isinstance(whole, pd.PeriodIndex) else whole
    if not isinstance(dates, pd.DatetimeIndex):
        return None
    clocks = {
        "times of day, such as nights or closed hours": dates.hour * 60 + dates.minute,
        "days of the week, such as closed days": dates.day_of_week,
        "months, such as a closed season": dates.month,
    }
    for words, positions in clocks.items():
        never = absent & ~np.isin(positions, positions[~absent])
        rounds = np.diff(never.astype(int), prepend=0).clip(0).sum()
        if rounds > 1 and 2 * never.sum() > absent.sum():
            return words
    return None


def _cause(stamps: pd.Index) -> str:
    if _has_swapped_dates(stamps):
        return (
            "Day and month seem to be swapped. Read the dates with pd.to_datetime(..., "
            "dayfirst=True) or format=."
        )
    return _ROW_NUMBERS if _may_be_row_numbers(stamps) else ""


def describe_holes(whole: pd.Index, absent: np.ndarray, name: str) -> str:
    first = str(whole[absent.argmax()]).removesuffix(" 00:00:00")
    routine = (
        f"{absent.sum()} times are absent from the regular calendar of {name}, the first being "
        f"{first}. They are treated as missing steps."
        if absent.sum() > 1
        else f"{first} is absent from the regular calendar of {name}. It is treated as a missing "
        "step."
    )
    mostly, given = 2 * absent.sum() > len(whole), whole[~absent]
    recurring = _recurring(whole, absent)
    if not mostly and not recurring:
        may_mislead = _may_be_row_numbers(given)
        return f"{routine} {_ROW_NUMBERS} {ROWS_AS_STEPS}" if may_mislead else routine
    size = f"{len(given)} rows become {len(whole)} steps"
    size = f"Most steps are put in: {size}." if mostly else f"So {size}."
    if not (cause := _cause(given)) and recurring:
        cause = (
            f"The gaps recur by the clock, at the same {recurring}. The period of a season or "
            "cycle counts those steps too."
        )
    cause = cause or "A stamp may be mistyped, or the rows may mix several frequencies."
    return f"{routine} {size} {cause} {ROWS_AS_STEPS}"


def describe_strays(stamps: pd.Index, calendar: Calendar, name: str) -> str | None:
    """None unless the intervals differ so much that equal steps are a real simplification."""
    if not calendar.slack:
        return None
    direct = np.diff(calendar.periods(stamps)) == 1
    numbers = calendar.line.numbers(stamps)
    strays = numbers - calendar.tick_of(calendar.period_of(numbers))
    if not direct.any() or np.ptp(strays) <= 0.5 * np.median(np.diff(numbers)[direct]):
        return None
    gaps = (stamps[1:] - stamps[:-1])[direct]
    return (
        f"Each stamp of {name} has its own day, week or month, so intervals from {gaps.min()} to "
        f"{gaps.max()} all count as one step. If the exact times matter, use continuous-time "
        "components such as pk.Brownian."
    )


def describe_irregular(stamps: pd.Index, name: str) -> str:
    gaps = stamps[1:] - stamps[:-1]
    averaging = (
        " Or choose a period, and keep every value with .resample(period).mean()."
        if stamps.dtype.kind not in "iuf"
        else ""
    )
    return (
        f"The time stamps of {name} are irregular, with intervals from {gaps.min()} to "
        f"{gaps.max()}, but the system moves in equal steps. {_cause(stamps)} Use continuous-time "
        "components (pk.Brownian, pk.OrnsteinUhlenbeck, pk.Matern, pk.ContinuousTime)."
        f"{averaging} {ROWS_AS_STEPS}"
    ).replace("  ", " ")
