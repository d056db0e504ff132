"""Labels and groups that NetCDF does not hold as they are."""

from datetime import date

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from dateutil import tz

import pmkalman as pk
from pmkalman._support.compat import all_groups

LOCAL = pk.Level(1.0) + pk.Noise(1.0)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2021-03-25", periods=6, tz=tz.gettz("Europe/Berlin")),
        pd.date_range("2021-03-25", periods=6, tz=tz.tzutc()),
        pd.date_range("2021-03-25", periods=6, tz=tz.tzoffset(None, 19800)),
        pd.date_range("1500-01-01", periods=6, freq="YS", unit="s"),
        pd.date_range("2500-01-01", periods=6, freq="MS", unit="us"),
        pd.period_range("1500", periods=6, freq="Y"),
        pd.period_range("0800-01", periods=6, freq="M"),
    ],
)
def test_unusual_times_are_read_back_whole(index, tmp_path):
    result = pk.forecast(LOCAL, 3, y=pd.Series(np.arange(6.0), index), draws=2)
    pk.save(result, tmp_path / "result.nc")
    found = pk.load(tmp_path / "result.nc")
    assert found.drop_vars("time").equals(result.drop_vars("time"))
    assert list(map(str, found.indexes["time"])) == list(map(str, result.indexes["time"]))


@pytest.mark.slow
def test_a_fit_by_sequential_monte_carlo(tmp_path):
    with pm.Model():
        pk.StateSpace("y", pk.Level() + pk.Noise(), observed=pk.datasets.nile())
        fit = pm.sample_smc(100, chains=2, cores=1, random_seed=1, progressbar=False)
    pk.save(fit, tmp_path / "fit.nc")
    found = all_groups(pk.load(tmp_path / "fit.nc"))
    assert found["posterior"].equals(all_groups(fit)["posterior"])
    for name, values in all_groups(fit)["sample_stats"].items():
        np.testing.assert_equal(found["sample_stats"][name].values.tolist(), values.values.tolist())


def test_series_labelled_by_dates(tmp_path):
    panel = pd.concat(
        {date(2024, 1, day): pd.Series([1.0, 2.0]).rename_axis("time") for day in (1, 2)}
    )
    pk.save(result := pk.smooth(LOCAL, panel), tmp_path / "result.nc")
    assert pk.load(tmp_path / "result.nc").identical(result)
