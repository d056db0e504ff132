"""The functions after a fit, on real fits and real components."""

import subprocess
import sys

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pmkalman as pk
from tests.reference import close, posterior

pytestmark = pytest.mark.slow

QUIET = {"progressbar": False}
SAMPLER = {"nuts_sampler": "nutpie", "tune": 400, **QUIET}
NILE = pk.datasets.nile()


def nile_model(y):
    with pm.Model() as model:
        sigma_level, sigma_noise = (
            pm.HalfNormal("sigma_level", 100),
            pm.HalfNormal("sigma_noise", 300),
        )
        pk.StateSpace("flow", pk.Level(sigma_level) + pk.Noise(sigma_noise), observed=y)
    return model


@pytest.fixture(scope="module")
def nile():
    model = nile_model(NILE)
    return {
        "idata": pm.sample(1000, chains=2, model=model, random_seed=1, **SAMPLER),
        "model": model,
        **QUIET,
    }


@pytest.fixture(scope="module")
def until_1950():
    model = nile_model(NILE.loc[:1950])
    return {
        "idata": pm.sample(2000, chains=2, model=model, random_seed=2, **SAMPLER),
        "model": model,
        **QUIET,
    }


def test_auxiliary_residuals_find_the_outlier_and_the_break(nile):
    found = pk.residuals(**nile).mean(["chain", "draw"]).squeeze()
    assert found.obs_auxiliary.idxmin() == 1913 and found.obs_auxiliary.min() < -2.5
    assert found.state_auxiliary.idxmin() == 1899 and found.state_auxiliary.min() < -2.5


def test_compare_prefers_the_moving_level(nile, rng):
    with pm.Model():
        pk.StateSpace("flow", pk.Level(0) + pk.Noise(pm.HalfNormal("sigma", 300)), observed=NILE)
        fixed = posterior(sigma=rng.normal(170, 12, 1000))
        pk.log_likelihood(fixed, **QUIET)
    pk.log_likelihood(**nile)
    assert az.compare({"fixed": fixed, "moving": nile["idata"]}).index.tolist() == [
        "moving",
        "fixed",
    ]


def test_update_agrees_with_a_refit(nile, until_1950):
    updated = pk.update(new_data=NILE.loc[1951:], random_seed=1, **until_1950)
    assert not updated.reweighting.refit_due and updated.reweighting.k_hat < 0.7
    for name in ("sigma_level", "sigma_noise"):
        found, refit, before = (
            fit.posterior[name] for fit in (updated, nile["idata"], until_1950["idata"])
        )
        assert (
            abs(found.mean() - refit.mean())
            < 0.15 * refit.std()
            < abs(before.mean() - refit.mean())
        )
    future = pk.forecast(steps=2, **until_1950 | {"idata": updated})
    assert future.time.values.tolist() == [1971, 1972]
    close(future.observed_mean.mean(), pk.forecast(steps=2, **nile).observed_mean.mean(), 0.005)


def test_update_says_when_a_refit_is_due(nile):
    with pytest.warns(UserWarning, match="refit is due"):
        assert pk.update(new_data=[3000, -1000] * 5, **nile).reweighting.refit_due
    with pytest.raises(ValueError, match="must come after 1970"):
        pk.update(new_data=NILE.loc[1960:], **nile)


@pytest.mark.parametrize("steps", [1, 3])
def test_backtest_agrees_with_a_real_refit(nile, until_1950, steps):
    found = pk.backtest(origin=1950, steps=steps, sample_kwargs=SAMPLER, random_seed=1, **nile)
    assert found.time.values.tolist() == list(range(1950 + steps, 1971)) and found.origin[0] == 1950
    future = pk.forecast(steps=steps, **until_1950).isel(time=-1, output=0)
    assert (
        abs(
            found.pit[0, 0]
            - stats.norm.cdf(NILE[1950 + steps], future.observed_mean, future.observed_sd).mean()
        )
        < 0.02
    )
    score = pk.update(new_data=NILE.loc[1951 : 1950 + steps], **until_1950).reweighting.log_score
    assert abs(found.log_score[0] - score) < 0.03 * steps
    assert found.coverage == (abs(found.pit - 0.5) <= 0.45).mean()


def test_backtest_refits_when_k_hat_demands_it(nile):
    options = {"origin": 1966, "sample_kwargs": SAMPLER, "random_seed": 1, **nile}
    always, never = (pk.backtest(k_threshold=k, **options) for k in (-np.inf, np.inf))
    assert always.refit.all() and not never.refit.any()
    assert abs(always.log_score - never.log_score).max() < 0.03
    early = pk.backtest(**options | {"origin": 1874})
    assert (early.refit == (early.k_hat > 0.697)).all()
    strict = pk.backtest(k_threshold=0.3, **options | {"origin": 1874})  # k-hat starts near 0.7
    assert strict.refit[0] and strict.refit.sum() < 20
    assert (strict.refit == (strict.k_hat > 0.3)).all()


RELOAD = """
import sys, arviz as az, pmkalman as pk
from tests.posterior.test_workflow import zoned_model, summarise
print(summarise(az.from_netcdf(sys.argv[1]), zoned_model()))
"""


def zoned_model():
    hours = pd.date_range("2024-10-26 15:00", periods=10, freq="h", tz="Europe/Berlin")
    with pm.Model() as model:
        system = pk.Level(pm.HalfNormal("sigma")) + pk.Regression(
            pd.DataFrame({"x": np.cos(np.arange(10))}, hours)
        )
        pk.StateSpace("y", system + pk.Noise(1.0), observed=pd.Series(np.sin(np.arange(10)), hours))
    return model


def summarise(idata, model):
    given = {"idata": idata, "model": model, **QUIET}
    future = pk.forecast(steps=2, regressors=[0.5, 1.0], random_seed=1, **given)
    results = (
        future.observed,
        pk.decompose(random_seed=1, **given).signal,
        pk.residuals(**given).one_step,
        pk.log_likelihood(**given)["y"],
    )
    return [float(result.sum()) for result in results], str(future.indexes["time"][0])


def test_an_updated_idata_works_from_disk_in_a_new_process(tmp_path, rng):
    model = zoned_model()
    idata = pk.update(
        posterior(sigma=rng.uniform(0.5, 1, 100)),
        [0.1, 0.2, 0.3],
        [1.0, 0.0, 2.0],
        model=model,
        **QUIET,
    )
    wanted = summarise(idata, model)
    idata.to_netcdf(tmp_path / "fit.nc")
    done = subprocess.run(
        [sys.executable, "-c", RELOAD, tmp_path / "fit.nc"], capture_output=True, text=True
    )
    assert done.stdout.strip() == str(wanted), done.stderr
    assert wanted[1] == "2024-10-27 03:00:00+01:00"


def every_component(a, b, X, times):
    return (
        pk.Trend(a, b, 0.9)
        + pk.Seasonal(4, b)
        + pk.Cycle(5 + a, a, b)
        + pk.Regression(X[["u"]], b)
        + pk.Regression(X[["v"]], coef=[a])
        + pk.ARIMA(pk.stationary_ar([a, b]), ma=[b], sigma=a)
        + pk.VARMA(pk.stationary_var([[[a]], [[b]]]), sigma=b)
        + pk.Factors([[a]], [[b]], 0.1)
        + pk.Matern(times, a, 3 * b)
        + pk.ContinuousTime(
            times, drift=-a, diffusion_cov=b, design=1.0, initial=pk.Initial.stationary()
        )
        + pk.Noise(b)
    )


def test_every_component_decomposes_and_forecasts(rng):
    dates, idata = pd.date_range("2020", periods=34), posterior(a=[0.3, 0.6], b=[0.5, 0.2])
    X, y = (
        pd.DataFrame(rng.normal(size=(34, 2)), dates, ["u", "v"]),
        pd.Series(rng.normal(size=30), dates[:30]),
    )
    y.iloc[7] = np.nan
    with pm.Model():
        pk.StateSpace(
            "y",
            every_component(pm.Beta("a", 2, 2), pm.Beta("b", 2, 2), X[:30], y.index),
            observed=y,
        )
        parts, future = pk.decompose(idata, **QUIET), pk.forecast(idata, 4, X[30:], **QUIET)
        with pytest.raises(
            ValueError, match=r"'regression' needs its future regressors.*\['u'\] and 4 rows"
        ):
            pk.forecast(idata, 4)
        chosen = pk.forecast(idata, dates[[31, 33]], X.iloc[[33, 31]], **QUIET)
    system = every_component(0.6, 0.2, X, dates)
    wanted = pk.smooth(system, y.reindex(dates))
    close(parts.components.sum("component"), parts.signal)
    close(parts.component_mean.sum("component")[0, 1], wanted.signal[:30])
    close(
        parts.component_sd.sel(component="seasonal_4")[0, 1, :, 0] ** 2,
        wanted.smoothed_var.sel(state="seasonal_4")[:30],
    )
    close(parts.component_mean.sel(component="regression_2")[0, 1], 0.6 * X[["v"]][:30])
    close(future.observed_mean[0, 1], wanted.signal[30:])
    close(chosen.observed_sd, future.observed_sd[:, :, [1, 3]])
    numeric = pk.forecast(system, 4, y=y, draws=7)  # its X already has the future rows
    close(numeric.observed_mean, wanted.signal[30:])
    assert numeric.observed.dims == ("draw", "time", "output") and numeric.sizes["draw"] == 7


def test_a_point_that_alone_identifies_a_state_is_left_out_of_loo(rng):
    with pm.Model():
        system = (
            pk.Level(pm.HalfNormal("sigma")) + pk.Regression(np.arange(10) == 4) + pk.Noise(1.0)
        )
        pk.StateSpace("y", system, observed=rng.normal(size=10))
        with pytest.warns(UserWarning, match="1 points are left out, the first at 4"):
            terms = pk.log_likelihood(posterior(sigma=[0.5]), **QUIET)["y"]
    assert 4 not in terms.time and np.isfinite(terms).all()


def test_a_seed_fixes_the_draws(nile):
    first, again, other = (pk.sample_states(random_seed=seed, **nile) for seed in (1, 1, 2))
    xr.testing.assert_identical(first, again)
    assert (first.states != other.states).all()


def test_mistakes_are_named(nile):
    with pytest.raises(TypeError, match="no model in context"):
        pk.sample_states(nile["idata"])
    with pytest.raises(ValueError, match="no draws of 'sigma_noise'"):
        pk.sample_states(**nile | {"idata": posterior(sigma_level=[1.0])})
    with pytest.raises(ValueError, match="state_cov of 'level' is not finite at some draws"):
        pk.sample_states(**nile | {"idata": posterior(sigma_level=[-1.0], sigma_noise=[1.0])})
    for options, message in [
        ({"steps": 0}, "steps must be a whole number"),
        ({"steps": [1960]}, "must come after 1970"),
        ({"steps": [1971.5]}, "off the data's calendar"),
        ({"steps": 1, "origin": 1800}, "not one of the data's times"),
        ({"steps": 1, "regressors": [1.0]}, "no Regression"),
    ]:
        with pytest.raises(ValueError, match=message):
            pk.forecast(**options, **nile)
