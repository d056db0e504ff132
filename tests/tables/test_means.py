"""A mean that a few draws rule is withheld, and the median leads."""

import warnings

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pmkalman as pk
from pmkalman.families import Poisson
from tests.reference import close, posterior

NORMAL = np.random.default_rng(0).normal(size=2000)


def table_of(*rows):
    return pk.table(xr.DataArray(np.array(rows), dims=("time", "draw")))


def test_only_the_ruled_rows_lose_their_mean():
    with pytest.warns(UserWarning, match="few extreme draws.*first is at 1"):
        rows = table_of(np.exp(NORMAL), np.exp(7 * NORMAL), np.r_[NORMAL[1:], np.inf])
    assert list(rows)[:2] == ["median", "mean"]
    close(rows["mean"], [np.exp(NORMAL).mean(), np.nan, np.nan])


def test_a_ruled_mean_within_its_interval_is_shown_after_the_median():
    with pytest.warns(UserWarning, match="median leads"):
        rows = table_of(draws := np.r_[np.exp(NORMAL), 5000])
    assert list(rows) == ["median", "mean", "lower_80", "upper_80", "lower_95", "upper_95"]
    close(rows["mean"], [draws.mean()])


def test_rare_counts_and_ordinary_draws_keep_theirs():
    values = NORMAL, NORMAL**3, (NORMAL > 3) * 2.0, 0 * NORMAL
    close(table_of(*values).iloc[:, 0], np.mean(values, axis=1))


def test_a_picture_draws_the_median_and_says_so():
    future = pk.forecast(pk.Level(1.0), 40, y=[3, 1, 4, 1, 5], family=Poisson(), random_seed=1)
    with pytest.warns(UserWarning, match="median leads"):
        line = pk.plot_forecast(future)[0].lines[-1]
    assert line.get_label() == "median forecast"
    close(line.get_ydata(), np.quantile(future.observed[..., 0], 0.5, 0, method="inverted_cdf"))


def uncertain_logarithm(rng):
    """Its steps have an sd of up to 3, so the mean of a later value lies far in its tail."""
    y = np.exp(rng.normal(0, 2, 12).cumsum())
    with pm.Model() as model:
        level = pk.Level(pm.HalfNormal("s", 3))
        pk.StateSpace("y", level, observed=y, family=pk.families.LogNormal())
    fit = posterior(s=rng.uniform(1.5, 3, 1000))
    return y, {"idata": fit, "model": model, "progressbar": False, "random_seed": 1}


def test_a_backtest_withholds_only_the_means_that_a_few_draws_rule(rng):
    _, fit = uncertain_logarithm(rng)
    fit["idata"] = posterior(s=2 * np.exp(rng.normal(0, 0.1, 1000)))
    assert pk.backtest(origin=10, **fit)["forecast_mean"].notnull().all()
    fit["idata"] = posterior(s=np.r_[6.0, 2 * np.exp(rng.normal(0, 0.1, 999))])
    with pytest.warns(UserWarning, match="forecast means are withheld"):
        found = pk.backtest(origin=10, **fit)
    assert found["forecast_mean"].isnull().all() and np.isfinite(found["log_score"]).all()


def test_far_tails_do_not_flatten_a_picture(rng):
    y, fit = uncertain_logarithm(rng)
    future = pk.forecast(steps=20, **fit)
    with warnings.catch_warnings(action="ignore"):
        [axis], table = pk.plot_forecast(future, y), pk.table(future, 0.94)
    essential = max(y.max(), table["upper_94"].iloc[0])
    assert essential < axis.get_ylim()[1] < 6 * essential < table["upper_94"].max() / 100


def test_the_mean_of_rare_counts_has_less_noise_than_their_draws():
    """Three events in 100 steps give a constant rate a gamma posterior, with the mean 0.03."""
    y = 1.0 * (np.arange(100) % 33 == 32)
    with pm.Model():
        pk.StateSpace("y", pk.Level(pm.HalfNormal("s")), observed=y, family=Poisson())
        future = pk.forecast(posterior(s=np.zeros(500)), 8, random_seed=1, progressbar=False)
    means = pk.table(future)["mean"]
    assert abs(means - 0.03).max() < 0.002 < future["observed"].mean(["chain", "draw"]).std()
    close(pk.plot_forecast(future)[0].lines[-1].get_ydata(), means)
    zeros = (future["observed"] == 0) * 1.0
    close(pk.table(future.assign(observed=zeros))["mean"], zeros.mean(["chain", "draw"])[:, 0])
