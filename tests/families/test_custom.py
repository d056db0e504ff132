"""Any PyMC distribution as a family, against the built-in ones and sums over a grid."""

from typing import NamedTuple

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import pmkalman as pk
from pmkalman.families import Custom
from tests.families.test_exact import assert_unbiased, estimates
from tests.reference import close, interpret, model_of, posterior, value

GRID, PHI, SIGMA = np.linspace(-7, 7, 561), 0.8, 0.5
QUIET = {"progressbar": False, "random_seed": 1}


class Case(NamedTuple):
    dist: object
    parameter: float
    density: object  # of y, θ and the parameter
    draw: object  # from θ, the parameter and a generator


def negative_binomial(theta, k):
    return pm.NegativeBinomial.dist(mu=pt.exp(theta), alpha=k)


def censored(theta, k):
    return pm.Censored.dist(pm.Normal.dist(theta, k), -0.3, None)


def _counts(t, k):
    return stats.nbinom(k, k / (k + np.exp(t)))


def _shares(t, k):
    return stats.beta(k * special.expit(t), k * special.expit(-t))


def _hurdle(law):
    def density(y, t, k):
        return np.where(y == 0, 0.3, 0.7 * law(t, k).pmf(y) / law(t, k).sf(0))

    def draw(t, k, rng):
        return law(t, k).isf(rng.random(len(t)) * law(t, k).sf(0)) * (rng.random(len(t)) < 0.7)

    return density, draw


def _plain(law):
    return lambda y, t, k: law(t, k).pdf(y), lambda t, k, rng: law(t, k).rvs(random_state=rng)


def _clipped_shares(y, t, k):
    return np.where(y == 0.8, _shares(t, k).sf(0.8), _shares(t, k).pdf(y))


def _grades(y, t, k):
    edges = np.array([-np.inf, 0, k, np.inf])
    at = np.nan_to_num(y).astype(int)
    return special.expit(edges[at + 1] - t) - special.expit(edges[at] - t)


CASES = {
    "censored": Case(
        censored,
        0.4,
        lambda y, t, k: np.where(y == -0.3, stats.norm.cdf(y, t, k), stats.norm.pdf(y, t, k)),
        lambda t, k, rng: np.maximum(rng.normal(t, k), -0.3),
    ),
    "hurdle": Case(
        lambda theta, k: pm.HurdlePoisson.dist(0.7, k * pt.exp(theta)),
        3.0,
        *_hurdle(lambda t, k: stats.poisson(k * np.exp(t))),
    ),
    "overdispersed hurdle": Case(
        lambda theta, k: pm.HurdleNegativeBinomial.dist(0.7, mu=pt.exp(theta), alpha=k),
        4.0,
        *_hurdle(_counts),
    ),
    "shares": Case(
        lambda theta, k: pm.Beta.dist(mu=pt.sigmoid(theta), nu=k), 8.0, *_plain(_shares)
    ),
    "clipped shares": Case(
        lambda theta, k: pm.Censored.dist(pm.Beta.dist(mu=pt.sigmoid(theta), nu=k), None, 0.8),
        12.0,
        _clipped_shares,
        lambda t, k, rng: np.minimum(_shares(t, k).rvs(random_state=rng), 0.8),
    ),
    "lifetimes": Case(
        lambda theta, k: pm.Weibull.dist(k, pt.exp(theta)),
        2.5,
        *_plain(lambda t, k: stats.weibull_min(k, scale=np.exp(t))),
    ),
    "logistic": Case(lambda theta, k: pm.Logistic.dist(theta, k), 0.2, *_plain(stats.logistic)),
    "capped maxima": Case(
        lambda theta, k: pm.Censored.dist(pm.Gumbel.dist(theta, k), None, 0.5),
        0.5,
        lambda y, t, k: np.where(y == 0.5, stats.gumbel_r.sf(y, t, k), stats.gumbel_r.pdf(y, t, k)),
        lambda t, k, rng: np.minimum(rng.gumbel(t, k), 0.5),
    ),
    "grades": Case(
        lambda theta, k: pm.OrderedLogistic.dist(eta=theta, cutpoints=pt.stack([0, k])),
        1.0,
        _grades,
        lambda t, k, rng: np.digitize(rng.logistic(t), [0, k]),
    ),
}


def simulated(name, n=30):
    rng, theta = np.random.default_rng(3), np.zeros(n)
    for t in range(1, n):
        theta[t] = PHI * theta[t - 1] + SIGMA * rng.normal()
    y = CASES[name].draw(theta, CASES[name].parameter, rng) * 1.0
    return np.where(np.arange(n) % 7 == 3, np.nan, y)


def by_grid(density, y, sigma=SIGMA):
    """The log-likelihood, and θ at each step given the past and given all the data."""
    rows = np.where(np.isnan(y[:, None]), 1.0, density(y[:, None], GRID))
    move = stats.norm.pdf(GRID, PHI * GRID[:, None], sigma) * (GRID[1] - GRID[0])
    past = [stats.norm.pdf(GRID, 0, sigma / np.sqrt(1 - PHI**2)) * (GRID[1] - GRID[0])]
    later, loglik = [np.ones_like(GRID)], 0.0
    for row, back in zip(rows, rows[::-1]):
        loglik += np.log(total := past[-1] @ row)
        past.append(past[-1] * row / total @ move)
        later.append(move @ (later[-1] * back) / (later[-1] @ back))
    whole = np.array(past[:-1]) * rows * later[:-1][::-1]
    return loglik, np.array(past), whole / whole.sum(1, keepdims=True)


def of_case(name):
    case = CASES[name]
    found = by_grid(lambda y, t: case.density(y, t, case.parameter), y := simulated(name))
    return y, Custom(case.dist, k=case.parameter), *found


def process(sigma=SIGMA):
    return pk.ARIMA([PHI], sigma=sigma)


def value_and_gradient(system_of, family_of, y):
    x = pt.dscalars("sigma", "k")
    total = pk.loglik(system_of(x[0]), y, family=family_of(x[1])).sum()
    return interpret(x, [total, *pytensor.grad(total, x)])


@pytest.mark.parametrize(
    "system_of", [pk.Level, lambda s: pk.Trend(s, s / 9) + pk.Seasonal(4, 0) + pk.Noise(s)]
)
def test_it_equals_the_built_in_negative_binomial(system_of, rng):
    people = rng.uniform(1e3, 1e5, (3, 40))
    y = rng.negative_binomial(3, 3 / (3 + people * 1e-4)) * np.where(people < 1e4, np.nan, 1)

    def dist(theta, k, people):
        return pm.NegativeBinomial.dist(mu=people * pt.exp(theta), alpha=k)

    own = value_and_gradient(system_of, lambda k: Custom(dist, k=k, people=people), y[..., None])
    built_in = value_and_gradient(
        system_of, lambda k: pk.families.NegativeBinomial(k, people), y[..., None]
    )

    @given(st.floats(0.01, 1), st.floats(0.2, 200))
    def check(sigma, k):
        np.testing.assert_allclose(own(sigma, k), built_in(sigma, k), rtol=1e-8, atol=1e-8)

    check()


@pytest.mark.parametrize("unit", [1e-7, 1, 1e8])
def test_a_normal_density_is_exact_in_any_units(unit):
    y = pk.datasets.nile() * unit
    family = Custom(lambda theta, s: pm.Normal.dist(theta, s), s=120 * unit)
    level, gaussian = pk.Level(40 * unit), pk.Level(40 * unit) + pk.Noise(120 * unit)
    close(value(pk.loglik(level, y, family=family)), value(pk.loglik(gaussian, y)), 1e-11)
    found, wanted = pk.residuals(level, y=y, family=family), pk.residuals(gaussian, y=y)
    close(found.one_step, wanted.one_step, 2e-3)


@pytest.mark.parametrize("unit", [1e-6, 1e7])
def test_units_only_rescale_a_censored_likelihood(unit):
    y = simulated("censored")

    def loglik(unit):
        family = Custom(
            lambda theta, s, limit: pm.Censored.dist(pm.Normal.dist(theta, s), limit, None),
            s=0.4 * unit,
            limit=-0.3 * unit,
        )
        return value(pk.loglik(process(SIGMA * unit), y * unit, family=family))

    close(loglik(unit) + (y > -0.3).sum() * np.log(unit), loglik(1), 1e-9)


@pytest.mark.parametrize("name", CASES)
def test_the_particle_likelihood_is_unbiased(name):
    y, family, exact, *_ = of_case(name)
    assert_unbiased(estimates(process(), y, family, 500, 48), exact)


def test_it_is_unbiased_where_the_density_is_convex_at_the_mode():
    y, family = np.where(np.arange(30) % 9 == 4, 0.02, 0.97), Custom(CASES["shares"].dist, k=8.0)
    theta = pk.smooth(process(0.15), y, family=family).signal.to_numpy()[:, 0]
    heights = [_shares(theta + x * 1e-3, 8).logpdf(y) for x in (-1, 0, 1)]
    assert np.diff(heights, 2, axis=0).max() > 0
    exact = by_grid(lambda y, t: _shares(t, 8).pdf(y), y, 0.15)[0]
    assert_unbiased(estimates(process(0.15), y, family, 1000, 100), exact)


@pytest.mark.parametrize("name", CASES)
def test_the_gradient_is_that_of_the_value(name):
    case = CASES[name]
    function = value_and_gradient(process, lambda k: Custom(case.dist, k=k), simulated(name))
    x, step = np.array([SIGMA, case.parameter]), 1e-4
    slopes = [(function(*x + d)[0] - function(*x - d)[0]) / (2 * step) for d in step * np.eye(2)]
    close(function(*x)[1:], slopes, 1e-5)


@pytest.mark.parametrize("name", ["censored", "capped maxima", "hurdle", "shares", "grades"])
def test_states_forecasts_and_residuals_match_the_grid(name):
    y, family, _, past, whole = of_case(name)
    options, case = {"y": y, "family": family, **QUIET}, CASES[name]
    close(pk.sample_states(process(), **options).state_mean[:, 0], whole @ GRID, 0.12)
    rng = np.random.default_rng(0)
    wanted = [case.draw(rng.choice(GRID, 4000, p=p / p.sum()), case.parameter, rng) for p in past]
    ahead = pk.forecast(process(), 1, draws=4000, **options)
    assert stats.ks_2samp(ahead.observed.values.ravel(), wanted[-1]).pvalue > 0.01
    close(
        ahead.observed_mean.item(),
        wanted[-1].mean(),
        0.08 * wanted[-1].std() / abs(wanted[-1].mean()),
    )
    close(ahead.observed_sd.item(), wanted[-1].std(), 0.08)
    pit = special.ndtr(pk.residuals(process(), **options).one_step.values[:, 0])
    for t in np.flatnonzero(~np.isnan(y)):
        assert (wanted[t] < y[t]).mean() - 0.04 < pit[t] < (wanted[t] <= y[t]).mean() + 0.04


def test_the_fitted_value_is_the_mean_or_else_the_median():
    for name, wanted in {
        "hurdle": lambda t: 0.7 * 3 * np.exp(t) / -np.expm1(-3 * np.exp(t)),
        "censored": lambda t: np.maximum(t, -0.3),
    }.items():
        y, family, *_ = of_case(name)
        found = pk.decompose(process(), y=y, family=family, **QUIET)
        close(found.fitted, wanted(found.signal.values))


def test_outputs_may_mix_families_with_any_number_of_parameters():
    y = np.c_[simulated("censored"), simulated("hurdle"), simulated("lifetimes")]
    s, alpha = pt.dscalars("s", "alpha")
    families = [
        Custom(lambda t, low, s: pm.Censored.dist(pm.Normal.dist(t, s), low, None), low=-0.3, s=s),
        pk.families.NegativeBinomial(alpha),
        Custom(lambda t, a, b, c: pm.Weibull.dist(a * b, c * pt.exp(t)), a=s, b=alpha, c=2.0),
    ]
    joint = pk.loglik(pk.Level(0.3, outputs=3), y, family=families)
    apart = sum(pk.loglik(pk.Level(0.3), y[:, i], family=own) for i, own in enumerate(families))
    found = interpret([s, alpha], [joint, *pytensor.grad(joint, [s, alpha])])
    close(found(0.5, 3), interpret([s, alpha], [apart, *pytensor.grad(apart, [s, alpha])])(0.5, 3))


def test_rows_meet_the_data_by_date_and_serve_forecasts(rng):
    days = pd.date_range("2024-01-01", periods=25)
    n = pd.Series(rng.integers(5, 50, 25), days)
    y = pd.Series(rng.binomial(n, 0.4), days)[:20]

    def trials(n):
        return Custom(lambda theta, n: pm.Binomial.dist(n, logit_p=theta), n=n)

    wanted = value(pk.loglik(pk.Level(0.2), y, family=pk.families.Binomial(n)))
    close(value(pk.loglik(pk.Level(0.2), y, family=trials(n[::-1]))), wanted)

    def expected(rows, **options):
        found = pk.forecast(pk.Level(0.2), 5, y=y, family=trials(rows), **options, **QUIET)
        return found.observed_mean.values[:, 0]

    close(expected(n[:20], exposure={"n": n[20:]}), expected(n))
    close(expected(n[:20], exposure=2 * n[20:]), 2 * expected(n))
    with pytest.raises(ValueError, match="needs its future values of n. Pass exposure="):
        expected(n[:20])
    with pytest.raises(ValueError, match=r"among the parameters \['n'\]"):
        expected(n[:20], exposure={"m": 3})
    with pytest.raises(ValueError, match="n of Custom is missing in column 0, row 2"):
        expected(n.mask(days == days[2]))


def test_a_model_can_go_to_another_process():
    model = model_of(process(), simulated("censored"), family=Custom(censored, k=0.4))
    copy = cloudpickle.loads(cloudpickle.dumps(model))
    assert value(copy.logp()) == value(model.logp())


def test_default_priors_follow_the_units_of_theta():
    def typical_sigma(unit):
        family = Custom(lambda theta, s: pm.Logistic.dist(theta, s), s=50 * unit)
        model = model_of(pk.Level(), pk.datasets.nile() * unit, family=family)
        return pm.draw(model["level_sigma"], 5, random_seed=1, mode="FAST_COMPILE") / unit

    close(typical_sigma(1e-5), typical_sigma(1), 0.05)


@pytest.mark.parametrize(
    ("dist", "y", "words"),
    [
        (lambda t: pm.ZeroInflatedPoisson.dist(0.7, pt.exp(t)), [4, 0, 3], "several modes"),
        (lambda t: pm.StudentT.dist(40, mu=t, sigma=1e5), [4e5, 0, 3e5], "HeavyTailed"),
        (lambda t: pm.Normal.dist(t**2, 1), [4, 5, 3], "several modes"),
        (lambda t: pm.Laplace.dist(t, 1), [4, 0, 3], "kink"),
        (lambda t: pm.Poisson.dist(t), [4, 1, 3], "through a link"),
        (lambda t: pm.Poisson.dist(pt.exp(t)), [4, 1.5, 3], "whole number"),
        (lambda t: pm.Beta.dist(mu=pt.sigmoid(t), nu=9), [0.2, 1, 0.3], "1 in column 0, row 1"),
        (lambda t: censored(t, 1), [0.2, -0.5, 0.3], "must equal its limit"),
        (lambda t: censored(t, 1), [0.2, np.float32(-0.3) + 6e-8, 0.3], "float32"),
        (lambda t: pm.Normal.dist(0, 1), [1, 2], "depend smoothly"),
        (lambda t: pm.Normal.dist(t, np.ones(2)), [1, 2], "one observation"),
        (lambda t: pm.Normal.dist(t, pm.HalfNormal("s")), [1, 2], "variable s from outside"),
        (lambda t: pm.Normal.dist(t) * pm.Normal.dist(t), [1, 2], "logp is unknown"),
    ],
)
def test_what_could_be_wrong_is_refused(dist, y, words):
    with pm.Model(), pytest.raises(ValueError, match=words):
        pk.StateSpace("y", pk.Level(0.3), observed=np.array(y, float), family=Custom(dist))


def test_heavy_tails_are_refused_wherever_the_parameters_allow_them():
    def student(nu):
        return Custom(lambda theta, nu: pm.StudentT.dist(nu, mu=theta), nu=nu)

    y = simulated("logistic")
    with pm.Model():
        with pytest.raises(ValueError, match="several modes"):
            pk.StateSpace("y", process(), observed=y, family=student(pm.Gamma("nu", 2, 0.1)))
        pk.StateSpace("y", process(), observed=y, family=student(1e9 + pm.Flat("extra")))
        with pytest.raises(ValueError, match="several modes"):
            pk.correct(posterior(nu=[1, 1], extra=[3 - 1e9] * 2), **QUIET)


@pytest.mark.parametrize("name", ["censored", "overdispersed hurdle"])
def test_a_diffuse_state_that_no_value_holds_has_no_mode(name):
    y, family = np.full(9, -0.3 if name == "censored" else 0.0), Custom(CASES[name].dist, k=0.5)
    with pytest.warns(UserWarning, match="no mode"):
        assert value(model_of(pk.Level(0.3), y, family=family).logp()) == -np.inf


def test_default_priors_hold_a_series_or_a_season_that_is_wholly_censored():
    panel = np.array([simulated("censored"), np.full(30, -0.3), simulated("censored")[::-1]])
    season = np.where(np.arange(30) % 4, simulated("censored"), -0.3)
    for system, y in ((pk.Level(), panel[..., None]), (pk.Level() + pk.Seasonal(4), season)):
        model = model_of(system, y, family=Custom(censored, k=0.4))
        assert np.isfinite(model.compile_logp(mode="FAST_COMPILE")(model.initial_point()))


def test_an_infinite_limit_censors_nothing():
    y = np.where(np.arange(30) < 15, simulated("censored"), simulated("logistic"))

    def loglik(none):
        limits = np.where(np.arange(30) < 15, -0.3, none)
        family = Custom(lambda t, low: pm.Censored.dist(pm.Normal.dist(t), low, None), low=limits)
        return value(pk.loglik(process(), y, family=family))

    assert loglik(-np.inf) == loglik(-99.0)
