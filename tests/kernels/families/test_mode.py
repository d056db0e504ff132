"""The mode is found wherever it exists, and paths reach the tails around it."""

import os

import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import pmkalman as pk
from tests.reference import close, interpret, value

EXAMPLES = int(os.environ.get("PMKALMAN_EXAMPLES", 60))
F = pk.families


def softplus(x):
    return np.logaddexp(0, x)


def log_choose(n, k):
    return special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)


# The family, its draws, and its log-density with the first two derivatives.
KINDS = {
    "poisson": (
        F.Poisson(),
        lambda rng, x: rng.poisson(np.exp(x)),
        lambda y, x: (y * x - np.exp(x) - special.gammaln(y + 1), y - np.exp(x), -np.exp(x)),
    ),
    "binomial": (
        F.Binomial(50),
        lambda rng, x: rng.binomial(50, special.expit(x)),
        lambda y, x: (
            log_choose(50, y) + y * x - 50 * softplus(x),
            y - 50 * special.expit(x),
            -50 * special.expit(x) * special.expit(-x),
        ),
    ),
    "negative binomial": (
        F.NegativeBinomial(1.0),
        lambda rng, x: rng.geometric(special.expit(-x)) - 1,
        lambda y, x: (
            -y * softplus(-x) - softplus(x),
            y * special.expit(-x) - special.expit(x),
            -(y + 1) * special.expit(x) * special.expit(-x),
        ),
    ),
    "gamma": (
        F.Gamma(1.0),
        lambda rng, x: rng.exponential(np.exp(x)),
        lambda y, x: (-x - y * np.exp(-x), y * np.exp(-x) - 1, -y * np.exp(-x)),
    ),
    "volatility": (
        F.StochasticVolatility(),
        lambda rng, x: rng.normal(0, np.exp(x / 2)),
        lambda y, x: (
            -0.5 * (np.log(2 * np.pi) + x + y**2 * np.exp(-x)),
            0.5 * (y**2 * np.exp(-x) - 1),
            -0.5 * y**2 * np.exp(-x),
        ),
    ),
}


def dense_laplace(density, y, sigma, order, start):
    """For θ whose differences of some order are normal shocks, with a flat start."""
    differences = np.diff(np.eye(len(y)), order, axis=0) / sigma
    precision, theta = differences.T @ differences, start

    def cost(theta):
        with np.errstate(all="ignore"):
            return 0.5 * ((differences @ theta) ** 2).sum() - density(y, theta)[0].sum()

    for _ in range(500):
        _, first, second = density(y, theta)
        hessian = precision - np.diag(second)
        step = np.linalg.solve(hessian, first - differences.T @ (differences @ theta))
        while abs(step).max() > 0.5 and not cost(theta + step) <= cost(theta):
            step /= 2
        theta = theta + step
        if abs(step).max() < 1e-10:
            break
    assert abs(step).max() < 1e-6
    return -cost(theta) - 0.5 * np.linalg.slogdet(hessian)[1] - len(differences) * np.log(sigma)


@settings(max_examples=EXAMPLES)
@given(st.sampled_from(list(KINDS)), st.sampled_from([1, 2]), st.integers(0, 2**30))
def test_data_with_jumps_against_dense_algebra(kind, order, seed):
    rng, (family, draw, density) = np.random.default_rng(seed), KINDS[kind]
    n, sigma = rng.choice([12, 40, 120]), np.exp(rng.uniform(-4, 1.5))
    reach = 15 if kind in ("gamma", "volatility") else 12
    theta = rng.uniform(-reach, reach, 4)[np.sort(rng.integers(0, 4, n))]
    theta[rng.integers(0, n, rng.integers(0, 3))] = rng.uniform(-reach, reach)
    y = draw(rng, theta) * 1.0
    y[[0, n // 2, -1]] = np.clip(y[[0, n // 2, -1]], 1, 49)  # so that a mode exists
    system = pk.Level(sigma) if order == 1 else pk.Trend(0, sigma)
    wanted = dense_laplace(density, y, sigma, order, np.full(n, np.log(abs(y).max())))
    found = value(pk.loglik(system, y, family=family))
    assert abs(found - wanted) < 1e-7 * max(abs(wanted), n)


def test_returns_whose_size_jumps_a_hundredfold():
    y = np.random.default_rng(0).normal(size=120) * np.repeat([1, 100], 60)
    sigma = pt.dscalar()
    loglik = pk.loglik(pk.Level(sigma), y, family=F.StochasticVolatility())
    found, slope = interpret([sigma], [loglik, pt.grad(loglik, sigma)])(0.8)
    near = [dense_laplace(KINDS["volatility"][2], y, 0.8 + h, 1, 0 * y) for h in (-1e-4, 0, 1e-4)]
    close(found, near[1], 1e-10)
    close(slope, (near[2] - near[0]) / 2e-4, 1e-6)


def test_a_proper_start_has_a_mode_however_vague():
    level = pk.Level(0, initial=pk.Initial.known(0, 1e10))
    mode = optimize.brentq(lambda x: 5 * np.exp(x) + x / 1e10, -40, 0, xtol=1e-14)
    found = pk.smooth(level, np.zeros(5), family=F.Poisson()).smoothed_mean[0, 0]
    close(found, mode, 1e-5)


@pytest.mark.parametrize(
    ("family", "y", "law"),
    [
        (F.Poisson(), [0, 0, 0, 1], stats.loggamma(1, -np.log(4))),
        (F.Poisson(), [0] * 80 + [2], stats.loggamma(2, -np.log(81))),
        (F.Binomial(1), [0, 1], stats.logistic()),
        (F.Gamma(1.0), [1.0], stats.gumbel_r()),
    ],
)
def test_a_level_that_has_seen_few_events_keeps_its_tail(family, y, law):
    found = pk.forecast(pk.Level(0), 1, y=y, family=family, draws=20_000, random_seed=1)
    assert stats.kstest(found.states.values.ravel(), law.cdf).statistic < 0.012
    assert abs(found.state_sd.item() / law.std() - 1) < 0.025


def test_a_rare_dummy_beside_a_moving_level_keeps_its_tail(rng):
    """Other data fix the level, so the exponential of the coefficient is gamma."""
    rare = np.arange(60) % 15 == 7
    y = np.where(rare, 0, rng.poisson(400, 60))
    y[7] = 1
    system = pk.Level(0.003) + pk.Regression(rare * 1.0, name="rare")
    runs = [pk.sample_states(system, y=y, family=F.Poisson(), random_seed=s) for s in range(10)]
    sd = np.mean([run.state_sd[0, 1] for run in runs])
    assert abs(sd / special.polygamma(1, 1) ** 0.5 - 1) < 0.03


@pytest.mark.parametrize("size", [2, 1e3, 1e9])
def test_a_season_that_sees_only_zeros_has_no_mode(size, rng):
    y = rng.poisson(size, 70) * (np.arange(70) % 7 > 0)
    assert value(pk.loglik(pk.Level(0.1) + pk.Seasonal(7, 0.01), y, family=F.Poisson())) == -np.inf


def test_a_trend_far_into_a_run_of_zeros_has_a_mode():
    y = np.r_[np.full(10, 50), np.zeros(990)]
    assert np.isfinite(value(pk.loglik(pk.Trend(10, 2), y, family=F.Poisson())))
