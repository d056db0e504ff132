import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg
from statsmodels.tsa.arima_process import arma_pacf

import pmkalman as pk
from tests.reference import Joint, close, interpret, random_spec, value


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pk.Seasonal(1, 1.0), "period is 1; expected at least 2"),
        (lambda: pk.Seasonal(52.18, 1.0), "Give harmonics="),
        (lambda: pk.Seasonal(12, 1.0, 7), "twice the highest of the harmonics"),
        (lambda: pk.Seasonal(12, 1.0, 0), "harmonics must be a whole number"),
        (lambda: pk.Cycle(1.5, 0.9, 1.0), "period is 1.5"),
        (lambda: pk.Cycle(10, 1.1, 1.0), "damping is 1.1; expected a number from 0 to 1"),
        (lambda: pk.Trend(1, 1, -0.1), "damping is -0.1"),
        (lambda: pk.Trend(1, 1, [1, 0.9]), "Choose one start"),
        (lambda: pk.Trend(1, [1, -2]), "slope_sigma is -2 for series 1"),
        (lambda: pk.Noise(-1), "sigma is -1; expected a standard deviation"),
        (lambda: pk.Level(np.nan), "sigma is nan"),
        (lambda: pk.Level("a"), "sigma must be real numbers"),
        (lambda: pk.Level(1) + pk.Trend(1, 1), "Duplicate state name 'level'"),
        (lambda: pk.Level(1, name="a") + pk.Noise(1, name="a"), "Duplicate component name 'a'"),
        (
            lambda: pk.Regression(pd.DataFrame(np.eye(2), columns=["a", "a"])),
            "duplicate column name",
        ),
        (lambda: pk.Level(1, outputs=2) + pk.Noise(1), "'level' has 2, 'noise' has 1"),
        (lambda: pk.Level([1, 2, 3], outputs=2), r"sigma has shape \(3,\); expected \(..., 2\)"),
        (lambda: pk.Level([1, 2, 3]) + pk.Noise([1, 2]), "Batch shapes do not broadcast"),
        (lambda: pk.Level(1, outputs=2, corr=2 * np.eye(2)), "ones on its diagonal"),
        (lambda: pk.Regression(np.eye(2), 1.0, coef=[1, 2]), "sigma and initial do not apply"),
        (lambda: pk.ARIMA(seasonal_ar=0.5, sigma=1), "period must be a whole number"),
        (lambda: pk.ARIMA(d=-1, sigma=1), "d must be a whole number"),
        (lambda: pk.VARMA(np.ones((1, 2, 3)), sigma=1), "ar has shape"),
        (lambda: pk.Factors(np.ones(3)), r"loadings\[:, None\]"),
        (lambda: pk.Matern([0, 1], 1, 1, nu=2), "nu must be one of"),
        (lambda: pk.Matern([0, 1], 1, 0), "lengthscale is 0"),
        (lambda: pk.stationary_ar([0.5, 1.0]), "pacf is 1"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_expressions_out_of_range_are_impossible():
    sigma, damping, period = x = pt.scalars("s", "d", "p")
    function = interpret(x, pk.loglik(pk.Cycle(period, damping, sigma) + pk.Noise(1.0), [1.0, 2.0]))
    assert np.isfinite(function(1, 0.5, 5))
    assert (
        function(-1, 0.5, 5)
        == function(1, -0.5, 5)
        == function(1, 1.0, 5)
        == function(1, 0.5, 1.9)
        == -np.inf
    )


def test_noise_terms_add(rng):
    y = rng.normal(size=10)
    close(
        value(pk.loglik(pk.Level(1) + pk.Noise(3) + pk.Noise(4), y)),
        value(pk.loglik(pk.Level(1) + pk.Noise(5), y)),
        1e-14,
    )
    errors = np.r_[np.nan, np.arange(1.0, 10)]
    y[0] = np.nan
    close(
        value(pk.loglik(pk.Noise(pk.TimeVarying(errors)), y)),
        np.nansum(-0.5 * (y / errors) ** 2 - np.log(errors * np.sqrt(2 * np.pi))),
    )


def test_separate_states_for_several_outputs_are_separate_models(rng):
    y, X, sigma = rng.normal(size=(30, 2)), rng.normal(size=30), np.array([0.3, 0.8])

    def system(sigma, **outputs):
        parts = (
            pk.Trend(sigma, 0.1, 0.9, **outputs)
            + pk.Seasonal(4, sigma, **outputs)
            + pk.Seasonal(7, sigma, 1, **outputs)
        )
        return (
            parts
            + pk.Cycle(9, 0.8, sigma, **outputs)
            + pk.Regression(X, 0.1, **outputs)
            + pk.Noise(sigma, **outputs)
        )

    both = system(sigma, outputs=["a", "b"])
    close(
        value(pk.loglik(both, y)),
        sum(value(pk.loglik(system(s), column)) for s, column in zip(sigma, y.T)),
    )
    close(
        pk.smooth(both, y).smoothed_mean.sel(state="slope[b]"),
        pk.smooth(system(0.8), y[:, 1]).smoothed_mean.sel(state="slope"),
    )


def test_correlated_and_shared_states():
    corr, sigma = np.array([[1, 0.5], [0.5, 1]]), np.array([1.0, 2.0])
    system = pk.Trend(sigma, 3 * sigma, outputs=2, corr=corr) + pk.Noise(
        sigma, outputs=2, corr=corr
    )
    close(system.state_cov, linalg.block_diag([[1, 1], [1, 4]], [[9, 9], [9, 36]]))
    close(system.obs_cov, [[1, 1], [1, 4]])
    shared = pk.Trend(1, 1, outputs=3, shared=True)
    assert shared.states == ("level", "slope") and shared.design.tolist() == [[1, 0]] * 3


@given(st.lists(st.floats(-0.95, 0.95), min_size=1, max_size=5))
def test_partial_autocorrelations_come_back(pacf):
    ar = pk.stationary_ar(pacf)
    np.testing.assert_allclose(arma_pacf(np.r_[1, -ar], [1], len(pacf) + 1)[1:], pacf, atol=1e-7)
    assert (abs(np.roots(np.r_[1, pk.invertible_ma(pacf)])) < 1).all()


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 3))
def test_any_matrices_give_a_stationary_var_with_those_partial_autocorrelations(seed, lags, k):
    rng = np.random.default_rng(seed)
    free, cov = 1.5 * rng.normal(size=(lags, k, k)), np.diag(rng.uniform(0.1, 9, k)) + 0.5
    T = pk.VARMA(pk.stationary_var(free, cov), shock_cov=cov).transition
    assert abs(np.linalg.eigvals(T)).max() < 1
    P = linalg.solve_discrete_lyapunov(T, linalg.block_diag(cov, np.zeros((len(T) - k,) * 2)))
    whiten = np.linalg.inv(np.linalg.cholesky(P[:k, :k]))
    canonical, singular = (
        linalg.svdvals(whiten @ (T @ P)[:k, :k] @ whiten.T),
        linalg.svdvals(free[0]),
    )
    close(canonical, singular / np.sqrt(1 + singular**2), 1e-6)


@pytest.mark.parametrize("duration", [3, [2, 1, 4, 3]])
def test_a_held_season_moves_only_at_its_turns(duration):
    n, rng = 36, np.random.default_rng(0)
    y = np.r_[rng.normal(size=n - 7), [np.nan] * 7]
    season = np.repeat(np.arange(40), np.resize(duration, 40))[:n]
    turns = (np.diff(season, prepend=-1) > 0)[:, None, None]
    spec = random_spec(rng, n, 3, 1, k=3).but(
        T=np.where(turns, np.eye(3, k=-1) - np.eye(3, 1), np.eye(3)),
        Q=turns * np.diag([0.25, 0, 0]),
        Z=np.eye(1, 3),
        H=1,
        c=0,
        d=0,
    )
    system, joint = pk.Seasonal(4, 0.5, duration=duration) + pk.Noise(1), Joint(spec)
    close(value(pk.loglik(system, pytensor.shared(y))), joint.loglik(y))
    close(pk.forecast(system, 7, y=y[:-7]).observed_mean[:, 0], joint.given(joint.y, y)[0][-7:])
    with pytest.raises(ValueError, match="follow the steps of the data"):
        pk.OnlineFilter(system)
