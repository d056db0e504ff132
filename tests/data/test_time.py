"""Time as people write it. A straight line is the probe: any misread order or step bends it."""

import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pmkalman as pk
from tests.reference import close

SYSTEM = pk.Trend(0.1, 0.1) + pk.Noise(0.1)
MONTHS = pd.date_range("2020", periods=24, freq="MS")
LINE = np.arange(24.0)


def ahead(y, steps=2, system=SYSTEM, **options):
    return pk.forecast(system, steps, y=y, draws=1, **options).observed_mean[..., 0]


def goes_on(index, later=None):
    """Check that each row is one step, whatever their order."""
    y = pd.Series(np.arange(len(index), dtype=float), index)
    for rows in (y, y[::-1], y.sample(frac=1, random_state=0)):
        close(found := ahead(rows), [len(y), len(y) + 1])
        assert later is None or found.indexes["time"].tolist() == list(later)


def days(*texts):
    return pd.to_datetime(list(texts))


def test_row_numbers_left_by_sorting_are_no_times():
    frame = pd.DataFrame({"date": MONTHS[:10], "y": np.arange(1.0, 11)})[::-1].reset_index()
    close(ahead(frame.sort_values("date").y.iloc[:8]), [9, 10])
    frame.loc[0, "y"] = np.nan
    close(ahead(frame.dropna().sort_values("date").y), [10, 11])


def test_one_store_from_a_long_frame():
    frame = pd.DataFrame({"store": ["a", "b", "c"] * 24, "t": LINE.repeat(3)})
    for long in (frame, frame[::-1], frame.sample(frac=1, random_state=1)):
        long = long.reset_index(drop=True)
        close(ahead(long[long.store == "b"].sort_values("t").t), [24, 25])


def test_a_block_of_row_numbers_that_might_be_times_is_named():
    y = pd.Series(LINE, range(523, 499, -1))
    with pytest.warns(UserWarning, match="leftover row numbers"):
        close(ahead(y), [24, 25])
    close(ahead(y.rename_axis("time")), [-1, -2])


def test_future_regressors_with_leftover_row_numbers_are_taken_in_order(rng):
    frame = pd.DataFrame({"x": rng.normal(size=26)}, range(25, -1, -1))
    y = (3 * frame.x + np.arange(26))[:24]
    found = ahead(y, 2, SYSTEM + pk.Regression(frame[:24]), regressors=frame[24:])
    close(found, 3 * frame.x[24:] + [24, 25])


@pytest.mark.parametrize(
    "levels",
    [
        {"year": MONTHS.year, "month": MONTHS.month},
        {"Month": MONTHS.month_name(), "Year": MONTHS.year},
        {"year": MONTHS.year, "month": MONTHS.month, "day": MONTHS.day},
    ],
)
def test_levels_of_a_date_are_one_series(levels):
    goes_on(pd.MultiIndex.from_frame(pd.DataFrame(levels)), days("2022-01", "2022-02"))


def test_levels_of_a_date_from_groupby_in_a_panel_and_in_xarray():
    y = pd.Series(LINE, MONTHS)
    grouped = y.groupby([MONTHS.year, MONTHS.month]).mean()
    close(ahead(grouped), [24, 25])
    close(ahead(y.groupby([MONTHS.year, MONTHS.quarter]).first()), [24, 27])
    close(ahead(grouped.rename_axis(["year", "month"]).to_xarray()), [24, 25])
    panel = pd.concat({"a": grouped, "b": -grouped}, names=["store", "year", "month"])
    close(ahead(panel).sel(series="b"), [-24, -25])
    stores = grouped.rename_axis(["store", "t"])
    assert ahead(stores).series.values.tolist() == [2020, 2021]


QUARTERS = pd.period_range("1960Q1", periods=12, freq="Q")
DAYS = pd.date_range("2020-12-20", periods=50)
SPELLED = {
    "202001": (MONTHS.strftime("%Y%m").astype(int), days("2022-01", "2022-02")),
    "202001 in one year": (MONTHS[:12].strftime("%Y%m").astype(int), days("2021-01", "2021-02")),
    "'202001'": (MONTHS.strftime("%Y%m"), days("2022-01", "2022-02")),
    "2020.01": (MONTHS.year + MONTHS.month / 100, days("2022-01", "2022-02")),
    "'2020.01'": (MONTHS.strftime("%Y.%m"), days("2022-01", "2022-02")),
    "20201220": (DAYS.strftime("%Y%m%d").astype(int), days("2021-02-08", "2021-02-09")),
    "2020355": (DAYS.strftime("%Y%j").astype(int), days("2021-02-08", "2021-02-09")),
    "19601": (QUARTERS.year * 10 + QUARTERS.quarter, QUARTERS[-2:] + 2),
    "1960.1": (QUARTERS.year + QUARTERS.quarter / 10, QUARTERS[-2:] + 2),
    "Q1/1960": (QUARTERS.strftime("Q%q/%Y"), QUARTERS[-2:] + 2),
    "1960 Q1": (QUARTERS.strftime("%Y Q%q"), QUARTERS[-2:] + 2),
    **{
        form: (MONTHS.strftime(form), days("2022-01", "2022-02"))
        for form in ["%b%Y", "%b/%Y", "%B %Y", "%Y %b", "%YM%m", "%m/%Y", "%d %b %Y", "%b %d, %Y"]
    },
    "years": (pd.Index(range(1871, 1891)), [1891, 1892]),
    "a counter": (pd.Index(range(100_001, 100_021), name="t"), [100_021, 100_022]),
    "tenths": (pd.Index(2020 + np.arange(30) / 10), None),
}


@pytest.mark.parametrize("form", SPELLED)
def test_spellings_of_time(form):
    goes_on(*SPELLED[form])


def test_an_origin_is_spelled_as_the_data_are():
    close(ahead(pd.Series(LINE, SPELLED["202001"][0]), origin=202012), [12, 13])


NAMES = MONTHS[:12].month_name()


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (sorted(NAMES), "not in order"),
        (NAMES[::-1], "not in order"),
        (sorted(DAYS[:7].day_name()), "not in order"),
        (sorted(f"t{i}" for i in range(12)), "not in order"),
        (["FY2021", "FY2020"], "not in order"),
        (["Mai2020", "Okt2020"], "ambiguous"),
        ([*range(202040, 202054), *range(202101, 202110)], "a year and a week"),
    ],
)
def test_labels_that_hide_their_order_are_refused(labels, message):
    y = pd.Series(np.arange(len(labels), dtype=float), labels)
    with pytest.raises(ValueError, match=message):
        ahead(y)
    close(ahead(y.to_numpy()), [len(y), len(y) + 1])


def test_names_in_their_order_are_taken_as_they_come():
    for labels in (NAMES, np.roll(NAMES, 5), [f"week {i}" for i in range(1, 13)]):
        close(ahead(pd.Series(LINE[:12], labels)), [12, 13])


def test_gaps_that_recur_or_outnumber_the_data_name_their_cause():
    hours = pd.date_range("2024-01-08", periods=5 * 48, freq="30min")
    trading = pd.Series(1.0, hours).between_time("09:30", "15:30").cumsum()
    with pytest.warns(UserWarning, match="Most steps are put in.*times of day.*reset_index"):
        ahead(trading)
    close(ahead(trading.reset_index(drop=True)), [66, 67])
    with pytest.warns(UserWarning, match="recur by the clock, at the same days of the week"):
        ahead(pd.Series(1.0, DAYS[DAYS.day_of_week < 6]))
    swapped = pd.to_datetime(MONTHS.strftime("%d/%m/%Y"), format="%m/%d/%Y")
    with pytest.warns(UserWarning, match="24 rows become 378 steps. Day and month .* swapped"):
        ahead(pd.Series(LINE, swapped))


def last_trading_days(count):
    ends = pd.date_range("2020", periods=count, freq="BME")
    return ends.where(ends != "2021-05-31", pd.Timestamp("2021-05-28"))


def with_offsets(freq, zone, count=300):
    return pd.Index(
        [t.isoformat() for t in pd.date_range("2024", periods=count, freq=freq, tz=zone)]
    )


JITTER = np.random.default_rng(0).uniform(-3, 3, 100)
ONE_HERTZ = pd.Timestamp("2024") + pd.to_timedelta(np.round(1000 * np.arange(100) + JITTER), "ms")
ORDINARY = {
    "last trading day": (last_trading_days(24), days("2022-01-31", "2022-02-28")),
    "15th or 16th": (
        MONTHS + pd.to_timedelta(14 + (LINE % 3 == 0), "D"),
        days("2022-01-15", "2022-02-15"),
    ),
    "1st and 15th": (
        pd.DatetimeIndex(pd.date_range("2020", periods=24, freq="SMS").tolist()),
        days("2021-01-01", "2021-01-15"),
    ),
    "15th and last": (
        pd.DatetimeIndex(pd.date_range("2020", periods=26, freq="SME").tolist()),
        days("2021-02-15", "2021-02-28"),
    ),
    "weeks with a holiday": (
        pd.date_range("2021", periods=24, freq="W-FRI") - pd.to_timedelta(1 * (LINE == 13), "D"),
        days("2021-06-18", "2021-06-25"),
    ),
    "days with offsets": (
        with_offsets("D", "Europe/Berlin", 120),
        pd.date_range("2024-04-30", periods=2, tz="Europe/Berlin"),
    ),
    "business days with offsets": (with_offsets("B", "Australia/Sydney"), None),
    "months with offsets": (with_offsets("MS", "Europe/London", 30), None),
    "hours across a clock change": (with_offsets("h", "Europe/Berlin", 2500), None),
    "months to 2 places": (pd.Index(np.round(1949 + LINE / 12, 2)), None),
    "weeks to 2 places": (pd.Index(np.round(1949 + np.arange(150) / 52, 2)), None),
    "one hertz": (ONE_HERTZ, pd.Timestamp("2024") + pd.to_timedelta([100, 101], "s")),
    "one hertz in seconds": (pd.Index(np.arange(100) + JITTER / 1000), [100.0, 101.0]),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_each_stamp_falls_in_its_own_period(name):
    goes_on(*ORDINARY[name])


def test_stamps_anywhere_in_their_month_are_accepted_with_a_word(rng):
    with pytest.warns(UserWarning, match="all count as one step"):
        goes_on(MONTHS + pd.to_timedelta(rng.integers(0, 28, 24), "D"))


def test_the_advice_for_irregular_stamps_loses_nothing(rng):
    y = pd.Series(1.0, pd.Timestamp("2024") + pd.to_timedelta(rng.uniform(0, 100, 100), "s"))
    with pytest.raises(ValueError, match=r"irregular.*resample\(period\)\.mean\(\)") as error:
        ahead(y)
    assert "asfreq" not in str(error.value) and y.resample("2s").count().sum() == 100
    close(ahead(y.resample("2s").mean()), [1, 1])


@pytest.mark.parametrize("places", [2, 4, 15])
def test_decimal_years_match_to_a_share_of_a_step(places, rng):
    years = np.round(1949 + np.arange(156) / 12, places)
    X = pd.DataFrame({"x": rng.normal(size=156)}, years)
    y = 2 * X.x + np.arange(156)
    system = SYSTEM + pk.Regression(X)
    close(ahead(y.iloc[:144], 12, system), y.iloc[144:])
    close(ahead(y.iloc[:144], 12, system, origin=1959 + 11 / 12), y.iloc[132:144])
    with pytest.raises(ValueError, match="has no row"):
        ahead(y, 1, SYSTEM + pk.Regression(X.set_axis(years + 1 / 24)))


def test_regressors_and_new_times_meet_an_inexact_calendar_by_period(rng):
    X = pd.DataFrame({"x": rng.normal(size=26)}, pd.date_range("2020", periods=26, freq="ME"))
    y = pd.Series(2 * X.x.to_numpy() + np.arange(26), last_trading_days(26))
    close(ahead(y[:24], 2, SYSTEM + pk.Regression(X)), y[24:])
    close(ahead(y[:24], ["2022-02-25"], SYSTEM + pk.Regression(X)), y[25:])


@pytest.mark.parametrize("kind", ["text", "codes", "polars"])
def test_categories_become_named_dummies(kind):
    names = {"text": ["mid", "low", "top"], "codes": [2, 1, 3], "polars": ["mid", "low", "top"]}[
        kind
    ]

    def frame(cells):
        if kind == "polars":
            return pl.DataFrame({"tier": cells})
        return pd.DataFrame({"tier": pd.Categorical(cells) if kind == "codes" else cells})

    system = SYSTEM + pk.Regression(frame(names * 8))
    assert system.states[2:] == (f"tier[{names[0]}]", f"tier[{names[2]}]")
    y = LINE + np.tile([5, 0, -2], 8)
    close(ahead(y, 2, system, regressors=frame([names[2]] * 2)), [22, 23])
    close(ahead(y, 2, system, regressors=names[:2]), [29, 25])
    with pytest.raises(ValueError, match="not fitted"):
        ahead(y, 1, system, regressors=frame([names[0] * 2]))


def test_text_that_is_mostly_numbers_is_no_category():
    with pytest.raises(ValueError, match="'n/a'"):
        pk.Regression(pd.DataFrame({"x": ["1.5", "n/a", "2"]}))


FREQUENCIES = ["s", "15min", "h", "6h", "D", "B", "W-WED", "2W-SUN", "MS", "ME", "BME", "QS", "YE"]


@settings(max_examples=150)
@given(
    freq=st.sampled_from(FREQUENCIES),
    zone=st.sampled_from([None, "America/New_York"]),
    count=st.integers(20, 60),
    jitter=st.sampled_from([0, 0.003, 0.05]),
    holes=st.integers(0, 3),
    seed=st.integers(0, 10_000),
)
def test_any_calendar_with_jitter_holes_and_shuffled_rows(freq, zone, count, jitter, holes, seed):
    rng = np.random.default_rng(seed)
    start = pd.Timestamp("2001-01-01 09:00") + pd.Timedelta(days=rng.integers(3000))
    ticks = pd.date_range(start, periods=count + 1, freq=freq, tz=zone, unit="ns")
    period = (ticks[1:] - ticks[:-1]).min()
    y = pd.Series(np.arange(count + 1.0), ticks + period * jitter * rng.uniform(-1, 1, count + 1))
    y = y[:-1].drop(y.index[rng.choice(np.arange(1, count - 1), holes, replace=False)])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = ahead(y.iloc[rng.permutation(len(y))], 1)
    opening = r"\d{4}-\d\d-\d\d( \S+)? is absent" if holes == 1 else f"{holes} times are absent"
    assert [bool(re.match(opening, str(w.message))) for w in caught] == [True] * (holes > 0)
    close(found, [count])
    assert abs(found.indexes["time"][0] - ticks[-1]) <= period * (0.15 if jitter else 0)


@given(count=st.integers(12, 200), scale=st.sampled_from(["s", "h", "D"]), seed=st.integers(0, 999))
def test_random_times_have_no_calendar(count, scale, seed):
    gaps = np.random.default_rng(seed).exponential(3, count)
    y = pd.Series(1.0, pd.Timestamp("2020") + pd.to_timedelta(gaps.cumsum(), scale))
    with pytest.raises(ValueError, match="irregular"):
        ahead(y)
