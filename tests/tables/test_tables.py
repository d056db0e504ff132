import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pmkalman as pk
from tests.reference import close, posterior

NILE = pk.datasets.nile()


def mixture(mean, sd):
    dims = ("draw", "time")
    return xr.Dataset({"observed_mean": (dims, mean), "observed_sd": (dims, sd)})


@given(st.integers(0, 1000), st.integers(1, 40), st.floats(0.01, 0.999), st.floats(-6, 6))
def test_bounds_leave_the_right_share_of_the_mixture_outside(seed, draws, level, magnitude):
    rng, scale = np.random.default_rng(seed), 10.0**magnitude
    mean, sd = scale * rng.normal(size=(draws, 3)), scale * rng.lognormal(size=(draws, 3))
    _, median, lower, upper = pk.table(mixture(mean, sd), level).to_numpy().T
    for bound, share in ((lower, (1 - level) / 2), (median, 0.5), (upper, (1 + level) / 2)):
        close(stats.norm.cdf(bound, mean, sd).mean(0), np.full(3, share))


def test_a_transform_gives_the_lognormal_and_a_falling_one_swaps_the_bounds():
    result = mixture([[1.0, 2.0]], [[0.5, 1.5]])
    wanted = stats.lognorm([0.5, 1.5], scale=np.exp([1.0, 2.0]))
    found = pk.table(result, transform=np.exp)
    assert list(found) == ["mean", "median", "lower_80", "upper_80", "lower_95", "upper_95"]
    close(found["mean"], wanted.mean())
    close(found.T[1:], wanted.ppf(np.array([[0.5, 0.1, 0.9, 0.025, 0.975]]).T))
    close(pk.table(result, transform=np.negative).lower_80, -pk.table(result).upper_80)
    with pytest.raises(ValueError, match="only rise or only fall"):
        pk.table(result, transform=np.square)


def test_known_values_and_unknown_ones():
    mean, sd = [[3.0, np.nan, 1.0], [3.0, 0.0, 2.0]], [[0.0, np.inf, 0.0], [0.0, 1.0, 0.0]]
    found = pk.table(mixture(mean, sd))
    assert (found.loc[0] == 3).all() and found.loc[1].isna().all()
    close(found.loc[2, ["lower_95", "upper_95"]], [1, 2])


def test_a_forecast_table_has_its_labels_and_ignores_the_seed():
    panel = pd.concat({"b": NILE, "a": NILE / 2})
    with pm.Model():
        pk.StateSpace("y", pk.Level(pm.HalfNormal("sigma")) + pk.Noise(120), observed=panel)
        idata = posterior(sigma=[30, 40, 50])
        first, second = (pk.forecast(idata, 2, random_seed=seed) for seed in (1, 2))
    found = pk.table(first)
    pd.testing.assert_frame_equal(found, pk.table(second))
    assert found.index.names == ["series", "time"]
    close(found.loc[("a", 1972), "mean"], first.observed_mean.sel(series="a", time=1972).mean())
    close(pk.table(first.observed)["median"], np.median(first.observed[0], axis=0).ravel())
    assert pk.table(first, variable="states").index.names == ["series", "time", "state"]


def test_each_kind_of_result_has_its_main_variable():
    system = pk.Level(40) + pk.Noise(120)
    smoothed, filtered = pk.smooth(system, NILE), pk.filter(system, NILE)
    upper = stats.norm.ppf(0.9, smoothed.smoothed_mean, smoothed.smoothed_var**0.5).ravel()
    close(pk.table(smoothed).upper_80, upper)
    close(pk.table(pk.sample_states(system, y=NILE)).upper_80, upper)
    close(pk.table(pk.decompose(system, y=NILE)).upper_80, upper)
    close(pk.table(smoothed, variable="signal").upper_80, upper)
    close(pk.table(filtered)["median"], filtered.filtered_mean.values.ravel())
    assert pk.table(pk.forecast(system, 2, y=NILE)).index.tolist() == [1971, 1972]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"levels": 95}, "between 0 and 1"),
        ({"variable": "level"}, r"one of \['observed'"),
        ({"transform": "exp"}, "must be a function"),
        ({"result": NILE}, "Expected a result"),
    ],
)
def test_bad_arguments_of_table(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        pk.table(**{"result": mixture([[0.0]], [[1.0]])} | arguments)


def test_summary_mixes_least_squares_over_the_draws(rng):
    X = pd.DataFrame(rng.normal(size=(40, 2)), columns=["price", "rain"])
    y, noise = X @ [2.0, -1.0] + rng.normal(size=40), rng.uniform(0.5, 2, size=(2, 50))
    with pm.Model():
        pk.StateSpace("y", pk.Regression(X) + pk.Noise(pm.HalfNormal("noise")), observed=y)
        draws = xr.Dataset({"noise": (("chain", "draw"), noise)})
        found = pk.summary(draws)
    fit = sm.OLS(y, X).fit()
    sd = noise.reshape(-1, 1) * np.sqrt(np.diag(fit.normalized_cov_params))
    assert found.index.tolist() == ["noise", "price", "rain"]
    close(found["mean"], [noise.mean(), *fit.params])
    close(found["sd"], [noise.std(), *np.sqrt((sd**2).mean(0))])
    close(stats.norm.cdf(found.upper_95[1:], fit.params, sd).mean(0), [0.975, 0.975])
    close(found.r_hat["noise"], az.rhat(draws)["noise"])


def test_summary_of_a_panel_leaves_out_coefficients_that_drift(rng):
    X, y = rng.normal(size=(30, 2)), rng.normal(size=(2, 30, 1))
    with pm.Model():
        noise = pm.HalfNormal("noise", shape=2)
        pk.StateSpace("y", pk.Regression(X, [0.1, 0.0], name="x") + pk.Noise(noise), observed=y)
        found = pk.summary(posterior(noise=[[1.0, 2.0]]))
    assert found.index.tolist() == ["noise[0]", "noise[1]", "x_1[0]", "x_1[1]"]
    alone = pk.smooth(pk.Regression(X, [0.1, 0.0]) + pk.Noise(2.0), y[1])
    close(found["mean"]["x_1[1]"], alone.smoothed_mean[0, 1])


def test_checks_equal_those_of_statsmodels():
    model = sm.tsa.UnobservedComponents(NILE.to_numpy(), "llevel", use_exact_diffuse=True)
    wanted = model.smooth([15099, 1469.1])
    residuals = pk.residuals(pk.Level(1469.1**0.5) + pk.Noise(15099**0.5), y=NILE)
    found = pk.check_residuals(residuals, 9)
    close(
        found.loc["ljung_box"], wanted.test_serial_correlation("ljungbox", lags=9)[0, :, -1], 1e-7
    )
    close(found.loc["normality"], wanted.test_normality("jarquebera")[0, :2], 1e-7)
    close(found.loc["heteroskedasticity"], wanted.test_heteroskedasticity("breakvar")[0], 1e-7)


def test_checks_find_the_faulty_series_of_a_panel_with_gaps(rng):
    y = rng.normal(size=(3, 300, 1))
    y[1] += 2 * np.sin(np.arange(300))[:, None]
    y[:, ::17] = y[2, 5:] = np.nan
    found = pk.check_residuals(pk.residuals(pk.Level(0) + pk.Noise(1), y=y)).p_value.unstack()
    assert found.ljung_box[1] < 1e-6 < 0.01 < found.ljung_box[0] and found.loc[2].isna().all()


def test_chosen_states_are_those_of_the_whole_result():
    system = pk.Trend(40, 1) + pk.Seasonal(4, 1) + pk.Noise(120)
    options = {"y": NILE, "random_seed": 1, "covariances": True}
    names = ["seasonal_4", "level"]
    whole = pk.sample_states(system, **options).sel(state=names, other_state=names)
    xr.testing.assert_equal(pk.sample_states(system, states=names, **options), whole)
    assert pk.sample_states(system, states="slope", y=NILE).state.values.tolist() == ["slope"]
    with pytest.raises(ValueError, match="no state 'trend'"):
        pk.sample_states(system, states="trend", y=NILE)


def test_a_result_that_was_transformed_whole_is_refused():
    future = pk.forecast(pk.Level(0.1) + pk.Noise(0.1), 1, y=np.log(NILE), random_seed=1)
    with pytest.raises(ValueError, match="with transform="):
        pk.table(np.exp(future))


def test_the_table_of_a_backtest(nile):
    scores = pk.backtest(origin=1965, random_seed=1, **nile)
    found = pk.table(scores)
    assert list(found.index) == list(found["origin"] + 1) == list(range(1966, 1971))
    close(found["log_score"].sum(), scores.elpd)
    close(found["forecast_mean"], scores.forecast_mean[:, 0])


@pytest.mark.parametrize(
    ("system", "every", "lags"),
    [
        (pk.Level(1) + pk.Seasonal(12, 0.1), None, 24),
        (pk.Level(1) + pk.Seasonal(3, 0.1, duration=4), None, 24),
        (pk.ARIMA(sigma=1, seasonal_ma=[0.5], period=7), None, 14),
        (pk.Level(1) + pk.Seasonal(40, 0.1, 2), None, 40),
        (pk.Level(1), "MS", 24),
        (pk.Level(1), None, 10),
    ],
)
def test_the_lags_of_ljung_box_follow_the_season(system, every, lags, rng):
    y = pd.Series(rng.normal(size=144), every and pd.date_range("1949", periods=144, freq=every))
    found = pk.residuals(system, y=y)
    pd.testing.assert_frame_equal(pk.check_residuals(found), pk.check_residuals(found, lags))


@pytest.mark.parametrize(
    "change",
    [
        np.exp,
        lambda f: f.sum("time"),
        lambda f: f.cumsum("time"),
        lambda f: f.coarsen(time=4).mean(),
    ],
)
def test_the_moments_of_a_changed_result_are_never_used(change, rng):
    future = pk.forecast(
        pk.Level(0.05) + pk.Noise(0.15), 8, y=rng.normal(1.3, 0.15, 30), random_seed=1
    )
    with pytest.raises(ValueError, match="only its draws"):
        pk.table(change(future))
    close(
        pk.table(change(future)["observed"])["mean"],
        change(future.observed).mean("draw").values.ravel(),
    )


def test_summary_sends_other_results_to_table():
    with pm.Model():
        pk.StateSpace("y", pk.Level(pm.HalfNormal("sigma", 50)) + pk.Noise(120.0), observed=NILE)
        future = pk.forecast(posterior(sigma=[30.0, 40.0]), 2, progressbar=False)
        with pytest.raises(ValueError, match=r"use pk\.table"):
            pk.summary(future)
