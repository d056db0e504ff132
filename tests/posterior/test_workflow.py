"""The functions after a fit, on real fits and real components."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pmkalman as pk
from tests.reference import close, posterior

pytestmark = pytest.mark.slow

QUIET = {"progressbar": False}
NILE = pk.datasets.nile()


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
