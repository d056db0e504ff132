"""Inputs that have broken other Kalman filters."""

import tracemalloc

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import linalg

import pmkalman as pk
from tests.reference import Joint, close, posterior, random_spec, value

QUIET = {"progressbar": False}


def fixed_model(system, y, draws=1, name="y"):
    """A model whose posterior is the same system at every draw."""
    with pm.Model() as model:
        pm.Normal("unused")
        pk.StateSpace(name, system, observed=y)
    return {"idata": posterior(unused=np.zeros(draws)), "model": model, **QUIET}


@pytest.mark.parametrize("scale", [1e-9, 1e-6, 1e9])
@pytest.mark.parametrize("diffuse", [0, 1])
def test_units_of_the_data_shift_the_likelihood_exactly(scale, diffuse):
    def system(s):
        start = None if diffuse else pk.Initial.known(1000 * s, (300 * s) ** 2)
        return pk.Level(38 * s, initial=start) + pk.Noise(123 * s)

    y = pk.datasets.nile()
    shift = value(pk.loglik(system(scale), y * scale)) - value(pk.loglik(system(1.0), y))
    close(shift, -(100 - diffuse) * np.log(scale), 1e-13)
    close(
        pk.smooth(system(scale), y * scale).smoothed_mean / scale,
        pk.smooth(system(1.0), y).smoothed_mean,
        1e-13,
    )


def test_longley_reaches_the_certified_coefficients():
    data = sm.datasets.longley.load_pandas()
    certified = [  # NIST Statistical Reference Datasets
        -3482258.63459582, 15.0618722713733, -0.358191792925910e-01, -2.02022980381683,
        -1.03322686717359, -0.511041056535807e-01, 1829.15146461355,
    ]  # fmt: skip
    found = pk.recursive_least_squares(sm.add_constant(data.exog), data.endog).coef
    assert found[:6].isnull().all()
    np.testing.assert_allclose(found[-1], certified, rtol=1e-10)


def test_missing_values_add_no_variable():
    y = pk.datasets.nile().mask(lambda flow: flow > 1200)
    with pm.Model() as model:
        pk.StateSpace("flow", pk.Level(pm.HalfNormal("sigma", 50)) + pk.Noise(120), observed=y)
    assert set(model.named_vars) == {"sigma", "flow"}
    found = model.observedlogp.eval({model.value_vars[0]: np.log(40)}, mode="FAST_COMPILE")
    reference = sm.tsa.UnobservedComponents(y.to_numpy(), "llevel", use_exact_diffuse=True)
    close(found, reference.loglike([120**2, 40**2]))


def test_draws_bridge_a_long_gap_and_minus_9999_is_data(rng):
    spec = random_spec(rng, 50, 1, 1, k=1).but(T=1, Z=1, c=0, d=0)
    y = spec.simulate(rng)
    y[10:40], y[45] = np.nan, -9999
    joint, found = (
        Joint(spec),
        pk.sample_states(**fixed_model(spec.system(), y, 2000), random_seed=1),
    )
    mean, cov = joint.by_step(joint.x, y)
    close(found.state_mean[0, 0], mean)
    scores = (found.states[0, :, :, 0] - mean[:, 0]) / np.sqrt(cov[:, 0, 0])
    assert abs(scores.mean("draw")).max() < 0.09 and abs(scores.std("draw") - 1).max() < 0.06


def test_one_of_two_correlated_outputs_missing(rng):
    spec = random_spec(rng, 10, 2, 2, dense=True).but(d=[5.0, -3.0])
    y = spec.simulate(rng)
    y[2, 0] = y[5, 1] = np.nan
    close(value(pk.loglik(spec.system(), y)), Joint(spec).loglik(y), 1e-12)


def test_a_stationary_start_includes_the_intercept(rng):
    spec = random_spec(rng, 5, 3, 1)
    found = pk.filter(spec.system(initial=pk.Initial.stationary()), np.zeros(5))
    close(found.predicted_mean[0], np.linalg.solve(np.eye(3) - spec.T[0], spec.c[0]), 1e-12)
    close(found.predicted_cov[0], linalg.solve_discrete_lyapunov(spec.T[0], spec.Q[0]), 1e-12)


def test_a_late_dummy_stays_diffuse_and_an_absent_one_is_named(rng):
    X = pd.DataFrame({"late": np.arange(60) >= 40, "never": 0.0}, dtype=float)
    y, base = rng.normal(size=60), pk.Level(0.3) + pk.Noise(1.0)
    reference = sm.tsa.UnobservedComponents(
        y, "llevel", exog=X[["late"]], mle_regression=False, use_exact_diffuse=True
    ).smooth([1.0, 0.09])
    with pytest.warns(UserWarning, match="state 'never'"):
        filtered = pk.filter(base + pk.Regression(X), y)
    with pytest.warns(UserWarning, match="state 'never'"):
        smoothed = pk.smooth(base + pk.Regression(X), y)
    with pytest.warns(UserWarning, match="state 'never'"):
        drawn = pk.sample_states(**fixed_model(base + pk.Regression(X), y))
    late = filtered.filtered_var.sel(state="late")
    assert np.isinf(late[:40]).all() and np.isfinite(late[40:]).all()
    close(filtered.loglik, reference.llf_obs)
    close(smoothed.smoothed_mean[:, :2], reference.smoothed_state.T)
    assert (
        smoothed.smoothed_mean[:, 2].isnull().all() and np.isinf(smoothed.smoothed_var[:, 2]).all()
    )
    assert drawn.states.sel(state="never").isnull().all() and np.isfinite(smoothed.signal).all()


def test_confounded_states_are_both_named_but_their_sum_is_known(rng):
    y = rng.normal(size=30)
    system = pk.Level(0.3) + pk.Regression(pd.DataFrame({"one": np.full(30, 3.0)})) + pk.Noise(1.0)
    with pytest.warns(UserWarning, match="states 'level', 'one'"):
        found = pk.smooth(system, y)
    alone = pk.smooth(pk.Level(0.3) + pk.Noise(1.0), y)
    close(found.signal, alone.signal)
    close(found.signal_var, alone.signal_var)
    assert (found.smoothed_cov[:, 0, 1] == -np.inf).all()


@pytest.mark.parametrize("time", [0, 1])
def test_each_step_uses_its_own_slice_when_n_equals_m(time, rng):
    spec = random_spec(rng, 4, 4, 2, varying=True, dense=True)
    y, start = spec.simulate(rng), pk.Initial.known(spec.a1, spec.P1, time=time)
    if time:  # nothing may read the first step
        unread = {
            name: pk.TimeVarying(np.r_[np.nan * x[:1], x[1:]])
            for name, x in (
                ("transition", spec.T),
                ("state_cov", spec.Q),
                ("state_intercept", spec.c),
            )
        }
        system = spec.system(initial=start, **unread)
    else:
        system = spec.system(initial=start)
        spec = spec.but(
            a1=spec.T[0] @ spec.a1 + spec.c[0], P1=spec.T[0] @ spec.P1 @ spec.T[0].T + spec.Q[0]
        )
    joint = Joint(spec)
    close(value(pk.loglik(system, y)), joint.loglik(y))
    close(pk.smooth(system, y).smoothed_mean, joint.by_step(joint.x, y)[0])


def test_draws_respect_intercepts_and_are_joint(rng):
    spec = random_spec(rng, 8, 1, 1).but(T=0.9, Z=1, Q=1, H=1, c=0, d=100, a1=0, P1=1)
    y, joint = np.full(8, 100.0), Joint(spec)
    found = pk.sample_states(**fixed_model(spec.system(), y, 20_000), random_seed=1)
    assert abs(found.state_mean).max() < 1e-12 and abs(found.states.mean("draw")).max() < 0.02
    close(np.cov(found.states[0, :, :, 0].T), joint.given(joint.x, y)[1], 0.035)


@pytest.mark.parametrize("gap", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        {"H": 0},
        {"Q": np.diag([1.0, 0, 0])},
        {"P1": np.ones((3, 3))},
        {"H": 0, "Q": np.diag([1.0, 0, 0]), "P1": np.diag([1.0, 1, 0])},
    ],
    ids=["H", "Q", "P1", "all"],
)
def test_singular_covariances(change, gap, rng):
    spec = random_spec(rng, 12, 3, 1).but(**change)
    y, joint = spec.simulate(rng), Joint(spec)
    y[3 : 6 if gap else 3] = np.nan
    filtered, smoothed = pk.filter(spec.system(), y), pk.smooth(spec.system(), y)
    close(filtered.loglik.sum(), joint.loglik(y))
    mean, cov = joint.by_step(joint.x, y)
    close(smoothed.smoothed_mean, mean)
    close(smoothed.smoothed_cov, cov)
    for covs in (
        filtered.predicted_cov.values,
        filtered.filtered_cov.values,
        smoothed.smoothed_cov.values,
    ):
        assert (covs == covs.swapaxes(1, 2)).all() and np.linalg.eigvalsh(covs).min() > -1e-13
    draws = pk.sample_states(**fixed_model(spec.system(), y, 5000), random_seed=1).states[0].values
    close(np.cov(draws.reshape(5000, -1).T), joint.given(joint.x, y)[1], 0.08)
    if "H" in change:
        assert np.nanmax(abs(draws @ spec.Z[0].T + spec.d - y)) < 1e-10


def test_redundant_noiseless_outputs_can_be_drawn_from(rng):
    system = pk.Level(1.0, outputs=2, shared=True)
    y = np.repeat(np.r_[3.3, 0.0, rng.normal(size=8)][:, None], 2, axis=1)
    close(
        pk.sample_states(**fixed_model(system, y, 50)).states[0],
        np.broadcast_to(y[:, :1], (50, 10, 1)),
    )


@pytest.mark.parametrize(
    "whole",
    [
        pd.Index(np.arange(1900, 1960, 5)),
        pd.DatetimeIndex(pd.date_range("2020-01-31", periods=12, freq="ME").tolist()),
        pd.period_range("2020Q1", periods=12, freq="Q"),
        pd.DatetimeIndex(pd.date_range("2024-03-22", periods=12, tz="Europe/Berlin").tolist()),
        pd.DatetimeIndex(pd.date_range("2024-03-28", periods=12, tz="Europe/Berlin").tolist()),
        pd.DatetimeIndex(
            pd.date_range("2024-10-26 20:00", periods=12, freq="h", tz="Europe/Berlin").tolist()
        ),
    ],
    ids=["integers", "no freq", "periods", "clock change ahead", "clock change behind", "hours"],
)
def test_the_forecast_carries_the_index_on(whole, rng):
    y = pd.Series(rng.normal(size=9), whole[:9])
    given = fixed_model(pk.Level(1.0) + pk.Noise(1.0), y)
    assert pk.forecast(steps=3, **given).indexes["time"].equals(whole[9:])
    assert pk.sample_states(**given).indexes["time"].equals(whole[:9])


def test_a_nan_regressor_needs_a_missing_observation(rng):
    X, y = pd.DataFrame(rng.normal(size=(20, 2)), columns=["a", "b"]), rng.normal(size=20)
    holed = X.copy()
    holed.loc[7, "b"] = np.nan
    for extra in ({}, {"coef": [1.0, 2.0]}):
        with pytest.raises(ValueError, match=r"column 'b', row 7"):
            pk.loglik(pk.Regression(holed, **extra) + pk.Noise(1.0), y)
        gappy = np.where(np.arange(20) == 7, np.nan, y)
        found, wanted = (
            value(pk.loglik(pk.Regression(x, **extra) + pk.Noise(1.0), gappy)) for x in (holed, X)
        )
        close(found, wanted, 1e-14)


def test_forecast_scenarios(rng):
    X, y = pd.DataFrame(rng.normal(size=(30, 2)), columns=["a", "b"]), rng.normal(size=30)
    given = fixed_model(pk.Level(0.5) + pk.Regression(X) + pk.Noise(1.0), y, 5)
    future = pd.DataFrame({"a": [1.0, 2.0], "b": [3.0, 4.0]})
    one, other = (
        pk.forecast(steps=2, regressors=x, random_seed=1, **given)
        for x in (future, future + [1, 0])
    )
    close(one.states, other.states, 1e-13)
    close((other.observed - one.observed)[..., 0], one.states.sel(state="a"))
    assert pk.forecast(steps=2, regressors=future[["b", "a"]], random_seed=1, **given).equals(one)
    for row in (future[:1], future.iloc[0], [1.0, 3.0], [[1.0, 3.0]]):
        close(
            pk.forecast(steps=1, regressors=row, **given).observed_mean, one.observed_mean[:, :, :1]
        )


def test_a_forecast_keeps_the_seasonal_phase():
    days = pd.date_range("2024-01-03", periods=54)
    holiday = pd.Series(np.isin(np.arange(54), [10, 30, 48]), days, name="holiday")
    truth = 5 + days.day_of_week**2 - 7.0 * holiday
    system = pk.Level(0) + pk.Seasonal(7, 0) + pk.Regression(holiday[:45]) + pk.Noise(0.1)
    found = pk.forecast(steps=9, regressors=holiday[45:], **fixed_model(system, truth[:45]))
    close(found.observed_mean[0, 0, :, 0], truth[45:])


def test_nothing_clashes_and_nothing_changes(rng):
    system, first, second = pk.Level(1.0) + pk.Noise(1.0), pk.datasets.nile(), rng.normal(size=7)
    with pm.Model() as model:
        pm.Normal("unused")
        pk.StateSpace("first", system, observed=first)
        pk.StateSpace("second", system, observed=second)
    idata = posterior(unused=np.zeros(3))
    before = (repr(system), dict(model.named_vars), dict(model.coords))
    given = {"idata": idata, "model": model, **QUIET}
    once, twice = (
        pk.forecast(steps=2, var_name="second", random_seed=1, **given) for _ in range(2)
    )
    assert once.equals(twice) and once.equals(
        pk.forecast(steps=2, random_seed=1, **fixed_model(system, second, 3))
    )
    for name in ("first", "second", "first"):
        pk.log_likelihood(var_name=name, **given)
    assert idata.log_likelihood["first"].shape == (1, 3, 100) and idata.log_likelihood[
        "second"
    ].shape == (1, 3, 7)
    assert before == (repr(system), dict(model.named_vars), dict(model.coords))
    with pytest.raises(ValueError, match=r"var_name must be one of \['first', 'second'\]"):
        pk.sample_states(**given)


@pytest.mark.slow
def test_a_long_series_with_a_long_period_fits_in_memory(rng):
    n, pattern = 35_000, np.sin(np.arange(96) * 2 * np.pi / 96)
    y = np.resize(pattern, n) + 0.1 * rng.normal(size=n)
    system = pk.Level(1e-4) + pk.Seasonal(96, 1e-4) + pk.Noise(0.1)
    assert np.isfinite(value(pk.loglik(system, y)))
    tracemalloc.start()
    found = pk.sample_states(**fixed_model(system, y))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.25 * n * 96 * 96 * 8 and "state_cov" not in found
    assert abs(found.state_mean[0, 0, :, 1] - np.resize(pattern, n)).max() < 0.03
    with pytest.raises(MemoryError, match=r"GB.*Thin the posterior"):
        pk.sample_states(covariances=True, **fixed_model(system, y, 4000))


def test_loo_leaves_missing_points_out(rng):
    y = pk.datasets.nile().mask(lambda flow: flow.index % 10 == 0)
    with pm.Model():
        pk.StateSpace("flow", pk.Level(pm.HalfNormal("sigma", 50)) + pk.Noise(120), observed=y)
        idata = posterior(sigma=rng.uniform(30, 45, 400))
        terms = pk.log_likelihood(idata, **QUIET)["flow"]
    assert terms.time.values.tolist() == y.dropna().index.tolist() and np.isfinite(terms).all()
    assert np.isfinite(az.loo(idata, pointwise=True).pareto_k).all()
