"""What follows from particles and from quadrature, against sums over a grid."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp

import pmkalman as pk
from pmkalman import families
from pmkalman._support.compat import group
from pmkalman.families.laplace import approximate
from pmkalman.families.part import with_family
from pmkalman.families.particles import exact_loglik
from pmkalman.numeric.problem import Problem, prepare
from tests.reference import close, posterior, value

GRID = np.linspace(-9, 7, 401)
CASES = {
    "poisson": (families.Poisson(2), lambda t: stats.poisson(2 * np.exp(t))),
    "negative": (families.NegativeBinomial(3), lambda t: stats.nbinom(3, 3 / (3 + np.exp(t)))),
    "binomial": (families.Binomial(5), lambda t: stats.binom(5, 1 / (1 + np.exp(-t)))),
    "gamma": (families.Gamma(2), lambda t: stats.gamma(2, scale=np.exp(t) / 2)),
    "volatility": (families.StochasticVolatility(), lambda t: stats.norm(0, np.exp(t / 2))),
}


def simulated(name, n, phi=0.5, sigma=0.8, seed=0):
    rng, theta = np.random.default_rng(seed), np.zeros(n + 50)
    for t in range(1, n + 50):
        theta[t] = phi * theta[t - 1] + sigma * rng.normal()
    return CASES[name][1](theta[50:]).rvs(random_state=rng) * 1.0


def by_grid(name, y, phi=0.5, sigma=0.8):
    """The log-likelihood, θ given the past and given all others, and the densities of the data."""
    law, width = CASES[name][1](GRID), GRID[1] - GRID[0]
    density = np.nan_to_num((law.pdf if hasattr(law.dist, "pdf") else law.pmf)(y[:, None]), nan=1.0)
    move = stats.norm.pdf(GRID, phi * GRID[:, None], sigma) * width
    past = [
        stats.norm.pdf(GRID, 0, sigma / np.sqrt(1 - phi**2)) * width
        if phi < 1
        else width / np.sqrt(2 * np.pi) + 0 * GRID
    ]
    later, loglik = [np.ones_like(GRID)], 0.0
    for row, back in zip(density, density[::-1]):
        loglik += np.log(total := past[-1] @ row)
        past.append(past[-1] * row / total @ move)
        later.append(move @ (later[-1] * back) / (later[-1] @ back))
    past, later = np.array(past[:-1]), np.array(later[:-1][::-1])
    return loglik, past, past * later / (past * later).sum(1, keepdims=True), density


def estimates(system, y, family, count, particles=None):
    system, data = prepare(with_family(system, family), y)
    problem = Problem.of(system, np.broadcast_to(data.values, (count, *data.values.shape)))
    return exact_loglik(approximate(problem), np.random.default_rng(0), particles)


def assert_unbiased(found, wanted):
    ratios = np.exp(found - wanted)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.15


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("phi", [0.5, 1])
def test_the_particle_likelihood_is_unbiased(name, phi):
    y = np.where(np.arange(30) % 7 == 3, np.nan, simulated(name, 30))
    system = pk.ARIMA([phi], sigma=0.8) if phi < 1 else pk.Level(0.8)
    assert_unbiased(estimates(system, y, CASES[name][0], 4000, 8), by_grid(name, y, phi)[0])


def test_noise_redundant_states_and_gaussian_outputs_leave_it_unbiased():
    y, family = simulated("poisson", 20), CASES["poisson"][0]
    assert_unbiased(estimates(pk.Noise(0.8), y, family, 3000), by_grid("poisson", y, 0)[0])
    twice = pk.Level(0.8 * 0.6) + pk.Level(0.8 * 0.8, name="other")
    assert_unbiased(estimates(twice, y, family, 3000), by_grid("poisson", y, 1)[0] - np.log(2) / 2)
    # The first output reveals one state without noise, so only the other one is left to integrate.
    known, lag = np.sin(np.arange(20.0)), np.diag([0.3, 0.5])
    system = pk.System(
        transition=lag,
        design=[[1, 0], [0, 1]],
        state_cov=np.diag([1, 0.64]),
        initial=pk.Initial.stationary(),
    )
    wanted = value(pk.loglik(pk.ARIMA([0.3], sigma=1), known)) + by_grid("poisson", y)[0]
    assert_unbiased(estimates(system, np.c_[known, y], [None, family], 3000), wanted)


def test_the_estimate_holds_on_a_thousand_small_counts():
    y = simulated("poisson", 1000)
    found = estimates(pk.ARIMA([0.5], sigma=0.8), y, CASES["poisson"][0], 200)
    assert_unbiased(found, by_grid("poisson", y)[0])


def ar_model(y, family, phi=0.5):
    with pm.Model() as model:
        pk.StateSpace(
            "y", pk.ARIMA([phi], sigma=pm.Uniform("sigma", 0.2, 2)), observed=y, family=family
        )
    return model


@pytest.mark.parametrize("name", CASES)
def test_states_and_forecasts_follow_the_exact_conditional(name):
    y, (family, law) = simulated(name, 6, seed=1), CASES[name]
    *_, others, density = by_grid(name, np.r_[y, np.nan], sigma=1.5)
    smoothed = others * density / (others * density).sum(1, keepdims=True)
    with ar_model(y, family):
        fit = posterior(sigma=[1.5] * 6000)
        states = pk.sample_states(fit, random_seed=1).states.values[0, :, :, 0]
        future = pk.forecast(fit, 1, random_seed=1).observed.values.ravel()
    for draws, mass in zip(states.T, smoothed):
        uniform = np.interp(draws, GRID, mass.cumsum() - mass / 2)
        assert stats.kstest(uniform, "uniform").statistic < 0.028
    for level in (0, 1, 3):
        assert abs((future <= level).mean() - smoothed[-1] @ law(GRID).cdf(level)) < 0.025


@pytest.mark.parametrize("name", CASES)
def test_predictions_from_the_past_and_from_all_others(name):
    y, (family, law) = np.where(np.arange(40) == 9, np.nan, simulated(name, 40)), CASES[name]
    _, past, others, density = by_grid(name, y)
    seen, fit = ~np.isnan(y), posterior(sigma=[0.8])
    with ar_model(y, family):
        for kind, mass in (("one_step", past), ("loo", others)):
            found = pk.log_likelihood(fit, kind)["y"].values.ravel()
            np.testing.assert_allclose(found, np.log((mass * density).sum(1))[seen], 0.006, 0.005)
        residuals = pk.residuals(fit, random_seed=3).squeeze()
    share = (
        np.random.default_rng(3).random(40)[:, None] if name not in ("gamma", "volatility") else 1
    )
    cdf = share * law(GRID).cdf(y[:, None]) + (1 - share) * law(GRID).cdf(y[:, None] - 1)
    for found, mass in ((residuals.one_step, past), (residuals.obs_auxiliary, others)):
        np.testing.assert_allclose(found, stats.norm.ppf((mass * cdf).sum(1)), atol=0.03)


def test_residuals_of_large_counts_are_those_of_their_logarithms():
    y = np.round(1e8 * np.exp(0.1 * np.random.default_rng(0).normal(size=30).cumsum()))
    found = pk.residuals(pk.Level(0.1), y=y, family=families.Poisson())
    wanted = pk.residuals(pk.Level(0.1), y=np.log(y))
    for name in ("one_step", "obs_auxiliary"):
        close(found[name], wanted[name], 1e-4)


SIGMAS = np.linspace(0.2, 2, 91)


def laplace_draws(y, family):
    """Evenly spaced quantiles of the posterior that NUTS would sample."""
    fine = np.linspace(0.2, 2, 901)
    loglik = value(pk.loglik(pk.ARIMA([0.5], sigma=fine), y, family=family))
    mass = np.exp(loglik - logsumexp(loglik))
    return posterior(
        sigma=np.interp((np.arange(2000) + 0.5) / 2000, mass.cumsum() - mass / 2, fine)
    )


def test_correct_update_and_backtest_reach_the_exact_posterior():
    y, family = pd.Series(simulated("volatility", 62, sigma=1.2)), CASES["volatility"][0]
    exact = {
        n: np.array([by_grid("volatility", y.values[:n], sigma=s)[0] for s in SIGMAS])
        for n in (58, 60, 62)
    }
    means = {n: np.exp(x - logsumexp(x)) @ SIGMAS for n, x in exact.items()}
    fit = laplace_draws(y[:60], family)
    with ar_model(y[:60], family):
        corrected = pk.correct(fit, random_seed=1)
        updated = pk.update(corrected, y[60:], random_seed=1)
        scores = pk.backtest(corrected, 57, 2, random_seed=1)
    report = group(corrected, "reweighting").sel(parameter="sigma")
    assert report.is_reliable and abs(report.approximate_mean - means[60]) > 0.015
    for found, n in ((corrected, 60), (updated, 62)):
        close(group(found, "posterior").sigma.mean(), means[n], 0.006)
    close(
        group(updated, "reweighting").log_score, logsumexp(exact[62]) - logsumexp(exact[60]), 0.02
    )
    close(scores.elpd, logsumexp(exact[60]) - logsumexp(exact[58]), 0.02)


def test_correct_warns_when_its_weights_are_poor():
    y, family = simulated("poisson", 400, sigma=1.5), CASES["poisson"][0]
    with ar_model(y, family), pytest.warns(UserWarning, match="cannot be trusted"):
        found = pk.correct(posterior(sigma=[1.5] * 200), particles=1, random_seed=1)
    assert not group(found, "reweighting").is_reliable


def test_the_particles_of_a_backtest_leave_little_noise_in_a_score(rng):
    """A score is the ratio of two long likelihoods, each with far more error than it may have."""
    y = simulated("poisson", 300, phi=0.0, sigma=1.0)
    exact = np.diff([by_grid("poisson", y[:n], sigma=1.0)[0] for n in range(296, 301)])
    fit = posterior(sigma=1 + 1e-6 * rng.normal(size=200))
    with ar_model(y, CASES["poisson"][0]):
        found = pk.backtest(fit, 295, k_threshold=np.inf, random_seed=1, progressbar=False)
    assert abs(found["log_score"] - exact).max() < 0.02


def test_a_backtest_warns_when_few_draws_count():
    y, fit = simulated("poisson", 60), posterior(sigma=np.geomspace(3, 30, 60))
    with ar_model(y, CASES["poisson"][0]), pytest.warns(UserWarning, match="origins are rough"):
        pk.backtest(fit, 45, k_threshold=np.inf, random_seed=1, progressbar=False)
