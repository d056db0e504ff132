"""`mix_frequencies` on the files and stamps that people have."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import polars as pl
import pytest

import pmkalman as pk

MONTHS = pd.date_range("2020-01", periods=48, freq="MS")
IP = pd.Series(np.arange(48.0), MONTHS, name="ip")


def months_with(column):
    return set(column.dropna().index.month)


@pytest.mark.parametrize(
    "restamp", [lambda x: x, pd.DataFrame.to_period, lambda x: x.shift(1, "ME")]
)
def test_one_file_with_monthly_quarterly_and_yearly_columns(restamp):
    file = restamp(pd.DataFrame({"ip": IP, "gdp": IP[::3], "people": IP[::12]}))
    could_be_fiscal = file.index[0] == pd.Timestamp("2020-01-31")
    with pytest.warns(UserWarning, match="fiscal") if could_be_fiscal else nullcontext():
        apart, whole = pk.mix_frequencies(*(file[x] for x in file)), pk.mix_frequencies(file)
    assert months_with(apart["gdp"]) == {3, 6, 9, 12} and months_with(apart["people"]) == {12}
    assert list(apart["gdp"].dropna()) == list(IP[::3])
    pd.testing.assert_frame_equal(apart, whole)
    pd.testing.assert_frame_equal(pk.mix_frequencies(whole), whole)


@pytest.mark.parametrize(
    ("index", "ends"),
    [
        (pd.date_range("2021", periods=3, freq="YE-JUN"), {6}),
        (pd.to_datetime(["2021-06-30", "2022-06-30", "2023-06-30"]), {6}),
        (pd.date_range("2020", periods=3, freq="YS-JUL"), {6}),
        (pd.date_range("2020-03", periods=8, freq="QE-JAN"), {1, 4, 7, 10}),
        (pd.date_range("2020-03", periods=8, freq="QS-DEC"), {2, 5, 8, 11}),
        (pd.period_range("2021", periods=3, freq="Y-MAR"), {3}),
    ],
)
def test_fiscal_periods_end_in_their_own_month(index, ends):
    fiscal = pd.Series(1.0 + np.arange(len(index)), index, name="tax")
    mixed = pk.mix_frequencies(IP, fiscal)
    assert months_with(mixed["tax"]) == ends and list(mixed["tax"].dropna()) == list(fiscal)
    outputs = {"outputs": list(mixed)}
    system = pk.Level(1, **outputs) + pk.Noise(1, **outputs)
    later = pd.Series([9.0], index[-1:].shift(1, None if index.freq else "YE-JUN"), name="tax")
    assert pk.news(system, later, ("2025-01", "ip"), y=mixed).time.dt.month.item() in ends


def test_stamps_that_may_be_fiscal_are_pointed_out():
    july = pd.Series([1.0, 2.0], pd.to_datetime(["2020-07-01", "2021-07-01"]), name="tax")
    with pytest.warns(UserWarning, match="to_period..Y-JUN"):
        assert months_with(pk.mix_frequencies(IP, july)["tax"]) == {12}
    assert months_with(pk.mix_frequencies(IP, july.to_period("Y-JUN"))["tax"]) == {6}


@pytest.mark.parametrize("start", ["2021-06-01", "2021-10-30 12:00", "2021-03-27 12:00"])
@pytest.mark.parametrize("zone", ["UTC", "Europe/Berlin", "Asia/Kolkata"])
def test_hours_meet_by_their_instant(start, zone):
    hours = pd.Series(
        np.arange(30.0), pd.date_range(start, periods=30, freq="h", tz="Europe/Berlin")
    )
    every_six = hours[::6].tz_convert(zone)
    mixed = pk.mix_frequencies({"a": hours, "b": hours.tz_convert(zone), "six": every_six})
    assert list(mixed["a"]) == list(mixed["b"]) == list(hours)
    assert list(mixed["six"].dropna()) == list(mixed["a"][5::6] - 5)


def test_hours_with_and_without_a_zone_are_refused():
    hours = pd.Series(1.0, pd.date_range("2021", periods=5, freq="h"))
    with pytest.raises(ValueError, match="time zone.*tz_localize"):
        pk.mix_frequencies({"a": hours, "b": hours.tz_localize("UTC")})


@pytest.mark.parametrize("days", [0, 14, -1])
def test_a_spreadsheets_numbers_of_months_are_months(days):
    dates = MONTHS + pd.Timedelta(days=days)
    y = IP.set_axis((dates - pd.Timestamp("1899-12-30")).days)[:40]
    assert list(pk.forecast(pk.Level(1), 8, y=y).indexes["time"]) == list(dates[40:])


def test_a_short_file_and_polars_frames():
    assert months_with(pk.mix_frequencies(pd.DataFrame({"ip": IP, "x": IP[:13:12]}))["x"]) == {12}
    frames = [x.rename_axis("date").reset_index() for x in (IP, IP[::3].rename("gdp"))]
    assert months_with(pk.mix_frequencies(*map(pl.from_pandas, frames))["gdp"]) == {3, 6, 9, 12}
