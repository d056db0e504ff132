import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, interpolate, linalg, stats

import pmkalman as pk
from tests.reference import close, interpret, value


@pytest.fixture
def times(rng):
    return np.cumsum(rng.exponential(size=40) * 10.0 ** rng.integers(-5, 2, 40))


@pytest.mark.parametrize(
    ("nu", "kernel"), [(0.5, "Matern12"), (1.5, "Matern32"), (2.5, "Matern52")]
)
def test_matern_equals_the_marginal_gaussian_process(nu, kernel, times, rng):
    y = rng.normal(size=40)
    r = np.sqrt(2 * nu) * abs(times[:, None] - times) / 3.0
    cov = 4.0 * np.exp(-r) * {0.5: 1, 1.5: 1 + r, 2.5: 1 + r + r * r / 3}[nu]
    found = value(pk.loglik(pk.Matern(times, 2.0, 3.0, nu) + pk.Noise(0.5), y))
    close(found, stats.multivariate_normal(cov=cov + 0.25 * np.eye(40)).logpdf(y), 1e-12)
    with pm.Model() as model:
        gp = pm.gp.Marginal(cov_func=4.0 * getattr(pm.gp.cov, kernel)(1, ls=3.0))
        gp.marginal_likelihood("y", times[:, None], y, sigma=0.5, jitter=0.0)
    close(found, value(model.logp()), 1e-5)  # PyMC adds 1e-12 to squared distances


def test_ornstein_uhlenbeck_has_its_closed_form(times, rng):
    y, cov = rng.normal(size=40), 0.7**2 / (2 * 0.4) * np.exp(-0.4 * abs(times[:, None] - times))
    found = value(pk.loglik(pk.OrnsteinUhlenbeck(times, 0.7, 0.4, mean=2.0) + pk.Noise(1.0), y))
    close(found, stats.multivariate_normal(np.full(40, 2.0), cov + np.eye(40)).logpdf(y), 1e-12)


def test_brownian_increments(times, rng):
    y = np.cumsum(rng.normal(size=40) * np.sqrt(np.diff(times, prepend=0)))
    wanted = (
        stats.norm(scale=0.7 * np.sqrt(np.diff(times))).logpdf(np.diff(y)).sum()
        - np.log(2 * np.pi) / 2
    )
    close(value(pk.loglik(pk.Brownian(times, 0.7), y)), wanted)


def test_integrated_brownian_smooths_to_a_cubic_spline(rng):
    times, y = np.cumsum(rng.uniform(0.2, 2, 30)), rng.normal(size=30)
    found = pk.smooth(pk.IntegratedBrownian(times, 0.5) + pk.Noise(1.0), y)
    close(found.smoothed_mean[:, 0], interpolate.make_smoothing_spline(times, y, lam=4.0)(times))


def test_general_discretisation_matches_quadrature(rng):
    A, S, b = (
        np.array([[0, 1.0], [-4, -0.3]]),
        np.array([[0.1, 0.05], [0.05, 1.0]]),
        np.array([0.5, -1]),
    )
    times = np.array([0, 1e-6, 0.5, 0.5, 7, 300])
    system = pk.ContinuousTime(
        times,
        drift=A,
        diffusion_cov=S,
        design=[1, 0],
        drift_intercept=b,
        initial=pk.Initial.stationary(),
    )
    for t, gap in enumerate(np.diff(times), 1):
        T = linalg.expm(A * gap)
        np.testing.assert_allclose(system.transition.values[t], T, atol=1e-12)
        Q = integrate.quad_vec(
            lambda s: linalg.expm(A * s) @ S @ linalg.expm(A * s).T, 0, gap, epsrel=1e-12
        )[0]
        close(system.state_cov.values[t], Q)
        close(system.state_intercept.values[t], np.linalg.solve(A, (T - np.eye(2)) @ b))
    first = pk.filter(system + pk.Noise(1.0), rng.normal(size=6)).isel(time=0)
    close(first.predicted_cov, linalg.solve_continuous_lyapunov(A, -S))
    close(first.predicted_mean, np.linalg.solve(A, -b))


def test_general_form_is_differentiable_and_equals_matern(times, rng):
    y, rate = rng.normal(size=40), pt.scalar()
    general = pk.ContinuousTime(
        times,
        drift=[[0, 1], [-(rate**2), -2 * rate]],
        diffusion_cov=[[0, 0], [0, 4 * rate**3]],
        design=[1, 0],
        initial=pk.Initial.stationary(),
    )
    results = []
    for system in (general, pk.Matern(times, 1.0, np.sqrt(3) / rate)):
        loglik = pk.loglik(system + pk.Noise(0.5), y)
        results.append(interpret([rate], [loglik, pt.grad(loglik, rate)])(0.8))
    close(*results)


def test_dates_in_any_order_and_forecasts_at_chosen_times(rng):
    days = np.cumsum(rng.integers(1, 200, 23)) / 8
    stamps = pd.Timestamp("2024") + pd.to_timedelta(days, "D")
    y = pd.Series(rng.normal(size=20), stamps[:20]).sample(frac=1, random_state=0)
    system = pk.Matern(y.index, 1.0, 4.0, unit="W") + pk.Noise(0.3)
    wanted = pk.smooth(
        pk.Matern(days / 7, 1.0, 4.0) + pk.Noise(0.3), np.r_[y.sort_index(), [np.nan] * 3]
    )
    close(pk.smooth(system, y).smoothed_mean, wanted.smoothed_mean[:20])
    close(pk.smooth(system, y.to_numpy()).smoothed_mean, wanted.smoothed_mean[:20])
    found = pk.forecast(system, stamps[20:], y=y)
    close(found.observed_mean, wanted.signal[20:])
    close(found.observed_sd**2, wanted.signal_var[20:] + 0.09)
    with pytest.raises(ValueError, match="future times themselves"):
        pk.forecast(system, 3, y=y)


def test_each_series_of_a_panel_has_its_own_times(rng):
    times, y = rng.exponential(size=(2, 15)).cumsum(1), rng.normal(size=(2, 15, 1))
    found = value(pk.loglik(pk.Matern(times, 1.0, 2.0) + pk.Noise(0.3), y))
    close(
        found,
        [value(pk.loglik(pk.Matern(t, 1.0, 2.0) + pk.Noise(0.3), row)) for t, row in zip(times, y)],
    )
    with pytest.raises(ValueError, match="times go backwards"):
        pk.loglik(pk.Brownian(times[:, ::-1], 1.0), y)
