"""Data as people hold it give the result of the clean array, or an error that names the cause."""

import io
from importlib.resources import files

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import xarray as xr

import pmkalman as pk
from tests.reference import close

SYSTEM = pk.Trend(0.5, 0.1) + pk.Noise(1.0)
CLEAN = np.array([np.nan, 3, 1, 4, np.nan, 5, 9, 2, 6, 5, 3, np.nan])
OBJECTS = [None if np.isnan(v) else int(v) for v in CLEAN]
DATES = pd.date_range("2024-02-20", periods=12)


def level(y, system=SYSTEM):
    return pk.smooth(system, y).smoothed_mean


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


HELD = {
    "list": OBJECTS,
    "tuple of rows": tuple((v,) for v in CLEAN),
    "float32": CLEAN.astype("float32"),
    "big-endian": CLEAN.astype(">f8"),
    "masked integers": np.ma.array(np.nan_to_num(CLEAN, nan=-1).astype(int), mask=np.isnan(CLEAN)),
    "read-only": read_only(CLEAN),
    "strided": np.repeat(CLEAN[::-1], 2)[::-2],
    "nullable": pd.Series(OBJECTS, dtype="Int64"),
    "arrow": pd.DataFrame({"y": OBJECTS}, dtype="int64[pyarrow]"),
    "objects": pd.Series(OBJECTS, dtype=object),
    "numbers as text": pd.Series([v and f" {v} " for v in OBJECTS]),
    "polars series": pl.Series(OBJECTS),
    "polars frame": pl.DataFrame({"y": OBJECTS}),
    "polars with dates": pl.DataFrame({"date": DATES.date.tolist(), "y": OBJECTS}).reverse(),
    "xarray": xr.DataArray(CLEAN, {"day": DATES}),
    "xarray with outputs first": xr.DataArray([CLEAN], {"what": ["y"], "day": DATES}),
    "newest first": pd.Series(CLEAN, DATES)[::-1],
    "shuffled": pd.Series(CLEAN, DATES).sample(frac=1, random_state=0),
    "years, newest first": pd.Series(CLEAN, range(1990, 2002))[::-1],
    "decimal years": pd.Series(CLEAN, np.round(1990 + np.arange(12) / 12, 3)),
    "row numbers left by sorting": pd.Series(CLEAN, [5, 3, 0, 1, 2, 4, 11, 10, 9, 8, 7, 6]),
    "iso dates": pd.Series(CLEAN, DATES.strftime("%Y-%m-%d"))[::-1],
    "iso months": pd.Series(CLEAN, [f"2024-{month:02}" for month in range(1, 13)])[::-1],
    "quarters": pd.Series(CLEAN, pd.period_range("2020Q1", periods=12, freq="Q").astype(str))[::-1],
    "date objects": pd.Series(CLEAN, DATES.date)[::-1],
    "arrow dates": pd.Series(CLEAN, pd.Index(DATES.date, dtype="date32[pyarrow]"))[::-1],
    "labels": pd.Series(CLEAN, list("zyxwvutsrqpo")),
}


@pytest.mark.parametrize("form", HELD)
def test_every_form_gives_the_clean_result(form):
    close(level(HELD[form]), level(CLEAN), 1e-15)


def test_a_single_observation_and_none():
    known = pk.Level(1.0, initial=pk.Initial.known(0, 1)) + pk.Noise(1.0)
    close(level([3.0], known), [[2.0]])
    close(level(pd.Series([3.0], DATES[:1].tolist()), known), [[2.0]])
    found = pk.filter(known, [np.nan] * 3)
    assert (found.loglik == 0).all() and found.filtered_var[:, 0].values.tolist() == [2, 3, 4]
    with pytest.warns(UserWarning, match="do not identify"):
        assert level([np.nan] * 3).isnull().all()


CALENDARS = {
    name: pd.DatetimeIndex(pd.date_range("2023-11-01", periods=16, freq=name).tolist())
    for name in [
        "D",
        "B",
        "W-WED",
        "2W-SUN",
        "MS",
        "ME",
        "BME",
        "QE-NOV",
        "QS",
        "YE",
        "6h",
        "15min",
    ]
} | {
    "mid-month": pd.DatetimeIndex([f"{2023 + m // 12}-{m % 12 + 1}-15" for m in range(16)]),
    "periods": pd.period_range("2023-11", periods=16, freq="M"),
    "integers": pd.Index(np.arange(100, 180, 5)),
    "durations": pd.to_timedelta(np.arange(16) * 3, "s"),
}


def test_a_single_absent_day_is_named():
    days = pd.date_range("2024-03-01", periods=9).delete(4)
    with pytest.warns(UserWarning, match="^2024-03-05 is absent"):
        level(pd.Series(np.arange(8.0), days))


@pytest.mark.parametrize("name", CALENDARS)
def test_calendars_are_recognised_filled_and_carried_on(name):
    whole = CALENDARS[name]
    y = pd.Series(np.nan_to_num(CLEAN), whole[:12])
    close(level(y), level(y.to_numpy()))
    with pytest.warns(UserWarning, match="2 times are absent"):
        found = level(y.drop(whole[[4, 7]]))
    close(found, level(np.where(np.isin(np.arange(12), [4, 7]), np.nan, y)))
    assert found.indexes["time"].equals(whole[:12])
    assert pk.forecast(SYSTEM, 4, y=y, draws=1).indexes["time"].equals(whole[12:])


REFUSED = [
    (pd.Series([1.0, 2, 3], DATES[[0, 1, 1]]), "duplicate time stamp 2024-02-21"),
    (pd.Series([1.0, 2], ["01/02/2024", "02/02/2024"]), "'01/02/2024', which is ambiguous"),
    (pd.Series([1.0, 2], ["Jan-24", "Feb-24"]), "ambiguous"),
    (pd.Series([1.0, 2], ["2024-02-29", "2024-02-30"]), "'2024-02-30', which is no date"),
    (pd.Series([1.0, 2], pd.DatetimeIndex(["2024", None])), "no time stamp at row 1"),
    (
        pd.Series(np.ones(6), DATES[0] + pd.to_timedelta([0, 1, 4, 9, 11, 30], "D")),
        r"irregular.*pk\.Matern",
    ),
    (pd.Series(np.ones(4), [0.0, 0.7, 1.9, 2.2]), "irregular"),
    (pd.DataFrame({"y": ["1.5", "2,5"]}), "'2,5' in column 'y', row 1.*decimal=','"),
    (pd.Series(["1", "n/a"], DATES[:2], name="y"), "'n/a' in column 'y', row 2024-02-21"),
    (pd.DataFrame({"date": DATES, "y": CLEAN}), "2024-02-20.* in column 'date', row 0.*set_index"),
    (pd.DataFrame({"date": ["2024-01-01"], "y": [1]}), "column 'date'.*set_index"),
    (
        pd.DataFrame({"year": [1990, 1991], "y": [1, 2]}),
        r"2 columns \(year, y\).*belongs in the index",
    ),
    ([1.0, np.inf], "infinite value inf in column 0, row 1"),
    ([1.0, "two"], r"'two' at position \[1\]"),
    ([[1.0], [2.0, 3.0]], "same length"),
    (np.array([1j]), "expected a real number"),
    (DATES.to_numpy(), "Dates belong in the index"),
    ([], "empty"),
    (pd.Series([], dtype=float), "empty"),
    (3.0, "single float"),
]


@pytest.mark.parametrize(("y", "message"), REFUSED)
def test_what_cannot_be_read_is_named(y, message):
    with pytest.raises(ValueError, match=message):
        level(y)


def test_a_discrete_part_keeps_a_sum_on_the_calendar():
    stamps = DATES[0] + pd.to_timedelta([0, 1, 4, 9, 11, 30], "D")
    y, process = pd.Series(np.arange(6.0), stamps), pk.Matern(stamps, 1.0, 3.0) + pk.Noise(1.0)
    assert level(y, process + pk.Level(0)).shape == (6, 3)
    with pytest.raises(ValueError, match="irregular"):
        level(y, process + pk.Level(1.0))


def test_regressors_align_by_index(rng):
    X, y = pd.DataFrame(rng.normal(size=(12, 2)), DATES), pd.Series(CLEAN, DATES)
    wanted = level(CLEAN, SYSTEM + pk.Regression(X.to_numpy()))
    for held in (
        X[::-1],
        X.drop(DATES[4]),
        X.set_axis(DATES.astype(str)),
        X.to_period()[::-1].to_timestamp(),
    ):
        close(level(y.sample(frac=1, random_state=0), SYSTEM + pk.Regression(held)), wanted)
    close(level(y[::-1], SYSTEM + pk.Regression(X.to_numpy()[::-1])), wanted)
    with pytest.raises(ValueError, match="no row for 2024-02-21"):
        level(y, SYSTEM + pk.Regression(X.shift(2, freq="D")))
    with pytest.raises(ValueError, match="same kind of index"):
        level(y, SYSTEM + pk.Regression(X.set_axis(range(1, 13))))


def test_time_varying_rows_follow_their_rows_of_data():
    errors, y = np.arange(1.0, 13), pd.Series(np.nan_to_num(CLEAN), DATES)
    kept, system = [11, 0, 1, 2, 3, 5, 6, 7, 8, 9, 10], pk.Level(1.0)
    with pytest.warns(UserWarning, match="absent"):
        found = level(y.iloc[kept], system + pk.Noise(pk.TimeVarying(errors[kept])))
    close(found, level(y.mask(DATES[4] == DATES), system + pk.Noise(pk.TimeVarying(errors))))
    with pytest.raises(ValueError, match="all 12 steps"), pytest.warns(UserWarning, match="absent"):
        level(y.iloc[kept], pk.Level(pk.TimeVarying(errors[kept])))


def test_panel_regressors_align_by_series_and_time(rng):
    index = pd.MultiIndex.from_product([["b", "a"], DATES])
    X, y = pd.DataFrame({"x": rng.normal(size=24)}, index), pd.Series(rng.normal(size=24), index)
    found = level(y, SYSTEM + pk.Regression(X[::-1]))
    close(found.sel(series="a"), level(y["a"], SYSTEM + pk.Regression(X.loc["a"])))
    future = pd.DataFrame(
        {"x": [1.0, 2.0]}, pd.MultiIndex.from_product([["a", "b"], ["2024-03-03"]])
    )
    together = pk.forecast(SYSTEM + pk.Regression(X), 1, future, y=y).observed_mean.sel(series="a")
    close(
        together, pk.forecast(SYSTEM + pk.Regression(X.loc["a"]), 1, [1.0], y=y["a"]).observed_mean
    )
    with pytest.raises(ValueError, match="duplicate"):
        level(pd.concat([y, y[:1]]))


CO2 = files("pmkalman.datasets").joinpath("co2.csv").read_text()


def saved(text, **options):
    return pd.read_csv(io.BytesIO(text.encode()), index_col=0, **options)


def test_csv_files_as_spreadsheets_save_them():
    header, *rows = CO2.splitlines()
    wanted, european = level(pk.datasets.co2()), CO2.replace(",", ";").replace(".", ",")
    for frame in (
        saved("\ufeff" + CO2.replace("\n", "\r\n")),
        saved("\n".join([header, *rows[::-1]])),
        saved(european, sep=";", decimal=","),
    ):
        close(level(frame), wanted)
    day_first = "\n".join(
        [header, *(f"{row[8:10]}/{row[5:7]}/{row[:4]}{row[10:]}" for row in rows)]
    )
    for frame, message in [
        (saved(european, sep=";"), "'316,1' in column 'co2'"),
        (saved(day_first), "ambiguous"),
        (saved(european), "sep=';'"),
        (saved(CO2 + "Total,1\n"), "'Total', which is no time"),
        (saved(CO2 + ",\n,\n"), "no time stamp"),
        (saved(CO2.replace(",\n", ",#VALUE!\n")), "'#VALUE!'"),
    ]:
        with pytest.raises(ValueError, match=message):
            level(frame)


def test_the_bundled_figures_are_those_of_statsmodels():
    close(pk.datasets.nile(), sm.datasets.nile.load_pandas().data["volume"], 0)
    close(pk.datasets.co2(), sm.datasets.co2.load_pandas().data["co2"], 0)
    close(pk.datasets.macro(), sm.datasets.macrodata.load_pandas().data.iloc[:, 2:], 1e-15)
