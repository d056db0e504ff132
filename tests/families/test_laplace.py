import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pmkalman as pk
from pmkalman import families
from tests.families.dense import laplace, log_density
from tests.reference import close, interpret, value

N = 14
RNG = np.random.default_rng(0)
X, EXPOSURE = RNG.normal(size=N), RNG.integers(1, 40, N) * 1.0
COUNTS = RNG.binomial(EXPOSURE.astype(int), 0.5) * 1.0
DATA = {
    "Poisson": COUNTS,
    "NegativeBinomial": COUNTS,
    "Binomial": COUNTS,
    "Gamma": RNG.gamma(2, 1, N),
    "StochasticVolatility": RNG.normal(size=N),
}
SEEN = np.arange(N) % 5 != 2
POINT = np.array([0.3, 0.6, 0.4, 0.2, 0.25, 3.0, 1.3])


def family_of(name, alpha, exposure):
    arguments = {"Poisson": [exposure], "NegativeBinomial": [alpha, exposure], "Gamma": [alpha]}
    return getattr(families, name)(*(arguments | {"Binomial": [exposure]}).get(name, []))


def system_at(x):
    level, phi, sigma, noise, coef = (x[i] for i in range(5))
    regression = pk.Regression(X, coef=coef[None])
    return pk.Level(level) + pk.ARIMA(phi[None], sigma=sigma) + pk.Noise(noise) + regression


def dense_at(x, density):
    level, phi, sigma, noise, coef = x[:5]
    t = np.arange(N)
    cov = level**2 * np.minimum.outer(t, t) + noise**2 * np.eye(N)
    cov += sigma**2 / (1 - phi**2) * phi ** abs(t[:, None] - t)
    return laplace(density, coef * X, jnp.linalg.cholesky(cov), np.ones((N, 1)))


def value_and_gradient(build, point):
    x = pt.vector(shape=point.shape)
    total = build(x).sum()
    return interpret([x], [total, pytensor.grad(total, x)])(point)


@pytest.mark.parametrize("name", DATA)
def test_value_and_gradient_match_dense_algebra(name):
    """The last parameter scales the exposures, or the data if they are continuous."""
    is_count = DATA[name] is COUNTS

    def inputs(x):
        scale = 1.0 if name == "Binomial" else x[6]
        return (DATA[name], scale * EXPOSURE) if is_count else (scale * DATA[name], 1.0)

    def ours(x):
        y, exposure = inputs(x)
        gaps = np.where(SEEN, 0, np.nan)
        return pk.loglik(system_at(x), y + gaps, family=family_of(name, x[5], exposure))

    def dense(x):
        y, exposure = inputs(x)
        return dense_at(x, lambda theta: log_density(name, y, theta, exposure, x[5])[SEEN])

    for found, wanted in zip(value_and_gradient(ours, POINT), jax.value_and_grad(dense)(POINT)):
        close(found, wanted, 1e-9)


def test_zero_returns():
    y = DATA["StochasticVolatility"] * SEEN
    family = families.StochasticVolatility()
    found = value_and_gradient(lambda x: pk.loglik(system_at(x), y, family=family), POINT)
    wanted = jax.value_and_grad(dense_at)(
        POINT, lambda t: log_density("StochasticVolatility", y, t)
    )
    close(found[0], wanted[0], 1e-9)
    close(found[1], wanted[1], 1e-7)


def test_outputs_of_different_families_in_a_panel():
    gaussian = RNG.normal(size=(2, N))
    y = np.stack([gaussian, [COUNTS, COUNTS[::-1]], [DATA["Gamma"]] * 2], -1)
    walk = np.tril(np.ones((N, N)))[:, 1:]

    def ours(x):
        level = pk.System(transition=1, design=[[x[1]], [1], [x[2]]], state_cov=x[0] ** 2)
        family = [None, families.Poisson(), families.Gamma(x[5])]
        return np.array([1, 2]) * pk.loglik(
            level + pk.Noise([x[3], 0, 0], outputs=3), y, family=family
        )

    def dense(x):
        def one(y):
            def density(level):
                normal = jax.scipy.stats.norm.logpdf(y[:, 0], x[1] * level, x[3])
                gamma = log_density("Gamma", y[:, 2], x[2] * level, alpha=x[5])
                return normal + log_density("Poisson", y[:, 1], level) + gamma

            return laplace(density, 0.0, x[0] * walk, np.ones((N, 1)))

        return one(y[0]) + 2 * one(y[1])

    for found, wanted in zip(value_and_gradient(ours, POINT), jax.value_and_grad(dense)(POINT)):
        close(found, wanted, 1e-9)


@settings(max_examples=25)
@given(st.integers(0, 10**9), st.floats(-3, 3), st.floats(0.1, 1e6))
def test_a_known_predictor_gives_the_plain_density(count, excess, alpha):
    """Also for counts so large that the usual formula cancels."""
    theta = np.log(count + 1) + excess / np.sqrt(count + 1)
    known = pk.Level(0, initial=pk.Initial.known(theta, 0))
    with mpmath.workdps(50):
        mean, y, a, log, lgamma = (
            mpmath.exp(theta),
            count,
            mpmath.mpf(alpha),
            mpmath.log,
            mpmath.loggamma,
        )
        poisson = y * log(mean) - mean - lgamma(y + 1)
        ways = lgamma(y + a) - lgamma(a) - lgamma(y + 1)
        negative = ways + a * log(a / (a + mean)) + y * log(mean / (a + mean))
    close(value(pk.loglik(known, [count], family=families.Poisson())), float(poisson), 1e-8)
    family = families.NegativeBinomial(alpha)
    close(value(pk.loglik(known, [count], family=family)), float(negative), 1e-8)


def test_huge_counts_act_as_noiseless_logarithms():
    y = np.round(1e9 * np.exp(0.1 * RNG.normal(size=60).cumsum()))
    found = value(pk.loglik(pk.Level(0.1), y, family=families.Poisson()))
    steps = stats.norm.logpdf(np.diff(np.log(y)), 0, 0.1).sum() - 0.5 * np.log(2 * np.pi)
    close(found, steps - np.log(y).sum(), 1e-8)


@pytest.mark.parametrize(
    ("system", "y", "family"),
    [
        (pk.Level(0.1), np.zeros(30), families.Poisson()),
        (pk.Level(0.1), np.ones(30), families.Binomial()),
        (pk.Level(0.1), np.zeros(30), families.StochasticVolatility()),
        (pk.Trend(0.1, 0.01) + pk.Seasonal(12, 0.01), np.r_[0, 1, 1, [0] * 49], families.Poisson()),
        (pk.Level(0) + pk.Regression(np.arange(9) > 6), [1e9] * 7 + [0, 0], families.Poisson()),
    ],
)
def test_without_a_mode_the_likelihood_is_zero_and_the_smoother_says_why(system, y, family):
    assert value(pk.loglik(system, y, family=family)) == -np.inf
    with pytest.raises(ValueError, match="no mode"):
        pk.smooth(system, y, family=family)
    with pm.Model(), pytest.warns(UserWarning, match="no mode"):
        pk.StateSpace("y", system + pk.Noise(pm.HalfNormal("sigma")), observed=y, family=family)


def test_a_mode_far_from_the_data_is_found():
    y, t = np.r_[0, 1, 1, [0] * 49] * 1.0, np.arange(52.0)
    wanted = laplace(lambda x: log_density("Poisson", y, x), 0.0, np.zeros((52, 0)), np.c_[t**0, t])
    close(value(pk.loglik(pk.Trend(0, 0), y, family=families.Poisson())), wanted)
    proper = pk.Level(0.1, initial=pk.Initial.known(0, 10))
    assert np.isfinite(value(pk.loglik(proper, np.zeros(30), family=families.Poisson())))


def test_fixed_coefficients_are_those_of_a_glm():
    import statsmodels.api as sm

    design = np.c_[np.ones(N), X]
    theirs = sm.GLM(COUNTS, design, sm.families.Poisson(), exposure=EXPOSURE).fit(tol=1e-13)
    found = pk.smooth(pk.Regression(design), COUNTS, family=families.Poisson(EXPOSURE))
    close(found.smoothed_mean[0], theirs.params)
    close(found.smoothed_cov[0], theirs.cov_params(), 1e-7)


def test_maximum_likelihood_of_a_negative_binomial():
    import statsmodels.api as sm

    y = np.random.default_rng(1).negative_binomial(3, 0.3, 80)
    theirs = sm.NegativeBinomial(y, np.ones(80)).fit(disp=0, method="newton", tol=1e-12)
    fit = pk.fit_mle(
        lambda mean: pk.Regression(np.ones(80), coef=mean[None]),
        {"mean": 1.0, "alpha": 2.0},
        y,
        family=lambda alpha: families.NegativeBinomial(alpha),
    )
    close([fit.params["mean"], 1 / fit.params["alpha"]], theirs.params, 1e-5)


def test_exposures_meet_the_data_by_label():
    months = pd.period_range("2020-01", periods=N, freq="M")
    y = pd.DataFrame({"a": COUNTS, "b": COUNTS[::-1]}, months)
    exposure = pd.DataFrame({"a": EXPOSURE, "b": 2 * EXPOSURE}, months)
    each = [
        value(pk.loglik(pk.Level(0.1), y[k].values, family=families.Poisson(exposure[k].values)))
        for k in "ab"
    ]
    shuffled, both = exposure.iloc[::-1, ::-1], pk.Level(0.1, outputs=2)
    close(value(pk.loglik(both, y, family=families.Poisson(shuffled))), sum(each))
    by_label = {k: families.Poisson(shuffled[k]) for k in "ba"}
    close(value(pk.loglik(both, y, family=by_label)), sum(each))
    close(
        value(pk.loglik(pk.Level(0.1), y.unstack(), family=families.Poisson(shuffled.unstack()))),
        each,
    )


@pytest.mark.parametrize(
    ("y", "family", "words"),
    [
        ([1, -2, 3], families.Poisson(), "-2 in column 0, row 1.*count"),
        ([1, 2, 3.5], families.NegativeBinomial(2), "3.5 in column 0, row 2"),
        ([1, 5, 3], families.Binomial([4, 4, 4]), "row 1.*trials"),
        ([1, 0, 3], families.Gamma(2), "row 1.*positive"),
        ([1, 2, 3], families.Poisson([1, np.nan, 1]), "exposure is nan in column 0, row 1"),
        ([1, 2, 3], families.Poisson([1, 0, 1]), "exposure is 0"),
        ([1, 2, 3], families.Binomial(3.5), "n is 3.5"),
        ([1, 2, 3], families.Poisson([1, 1]), "2 time steps; expected 3"),
        ([1, 2, 3], families.Poisson, "parentheses"),
        ([1, 2, 3], [None, None], "2 entries; expected 1"),
    ],
)
def test_impossible_input_is_refused_with_its_row(y, family, words):
    with pytest.raises((ValueError, TypeError), match=words):
        pk.loglik(pk.Level(1), y, family=family)
    with pm.Model(), pytest.raises((ValueError, TypeError), match=words):
        pk.StateSpace("y", pk.Level(), observed=y, family=family)


def test_engines_that_cannot_run_a_family_say_so():
    with pytest.raises(ValueError, match="Leave engine out"):
        pk.loglik(pk.Level(1), COUNTS, "scan", family=families.Poisson())
    sigma = pt.scalar()
    loglik = pk.loglik(pk.Level(sigma), COUNTS, family=families.Poisson())
    with pytest.raises(NotImplementedError, match="JAX cannot run"):
        pytensor.function([sigma], loglik, mode="JAX")
