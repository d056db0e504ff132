"""Every default prior has the value that docs/priors.md gives it."""

import numpy as np
import pymc as pm
import pytest
from pymc.distributions.distribution import support_point
from scipy import stats

import pmkalman as pk
from pmkalman import AUTO, families
from tests.reference import close, interpret, loglik_at, model_of

N = 40
Y = pk.datasets.nile().to_numpy(float)[:N]
SEVERAL = pk.datasets.macro()[["infl", "unemp", "tbilrate"]].to_numpy()[1 : N + 1]
TIMES = np.arange(N) ** 1.2
X = np.c_[np.sin(TIMES), 100 * np.cos(TIMES)]
SPAN, GAP = TIMES[-1], TIMES[-1] / (N - 1)


def step(y):
    return np.sqrt(np.mean(np.diff(y, axis=0) ** 2, axis=0))


def scale(mean, shape=2):
    return stats.gamma(shape, scale=mean / shape)


def weibull(mean, shape):
    return stats.weibull_min(shape, scale=mean / 0.89)


S, EACH_S = step(Y), step(SEVERAL)
MEAN, NORMAL = stats.norm(Y.mean(), 2 * Y.std()), stats.norm()
PARTIAL, LENGTH = stats.uniform(-1, 2), stats.lognorm(1, scale=np.sqrt(GAP * SPAN))

# Each system, with the law of every variable that it adds.
ONE_OUTPUT = {
    "level": (
        lambda: pk.Level() + pk.Noise(),
        {"level_sigma": scale(0.6 * S), "noise_sigma": scale(0.6 * S)},
    ),
    "trend": (
        pk.Trend,
        {"trend_level_sigma": scale(0.6 * S), "trend_slope_sigma": scale(0.05 * S)},
    ),
    "damped": (
        lambda: pk.Trend(1.0, damping=AUTO),
        {"trend_slope_sigma": scale(0.12 * S), "trend_damping": stats.beta(8, 2)},
    ),
    "drift": (
        lambda: pk.Trend(damping=AUTO, drift=AUTO),
        {
            "trend_level_sigma": scale(0.25 * S),
            "trend_slope_sigma": scale(20 / N * S),
            "trend_damping": stats.beta(4, 4),
            "trend_drift": stats.t(3, 0, 0.2 * S),
        },
    ),
    "seasons": (
        lambda: pk.Seasonal(4) + pk.Seasonal(7, harmonics=2),
        {"seasonal_4_sigma": scale(0.08 * S), "seasonal_7_sigma": scale(0.08 * S / 4)},
    ),
    "cycle": (
        pk.Cycle,
        {
            "cycle_period_above_2": stats.lognorm(0.6, scale=np.sqrt(2 * N)),
            "cycle_damping": stats.beta(8, 2),
            "cycle_sigma": scale(0.5 * S),
        },
    ),
    "regression": (
        lambda: pk.Regression(X, AUTO),
        {"regression_sigma": scale(0.1 * S / np.sqrt(np.mean(X**2, axis=0)))},
    ),
    "arma": (
        lambda: pk.ARIMA(order=(1, 0, 1), seasonal_order=(1, 0, 1, 4)),
        {f"arima_{lags}_pacf": PARTIAL for lags in ("ar", "ma", "seasonal_ar", "seasonal_ma")}
        | {"arima_sigma": scale(0.8 * S), "arima_mean": MEAN},
    ),
    "drifting arima": (
        lambda: pk.ARIMA(d=1, sigma=1.0, constant=AUTO),
        {"arima_mean": stats.norm(0, 0.5 * S)},
    ),
    "ets": (
        lambda: pk.ETS(beta=AUTO, period=4, damping=AUTO),
        {
            "ets_alpha": stats.beta(2, 2),
            "ets_beta_share": stats.beta(1.5, 6),
            "ets_gamma_share": stats.beta(1.5, 3),
            "ets_damping": stats.beta(8, 2),
            "ets_sigma": scale(0.8 * S),
        },
    ),
    "brownian": (
        lambda: pk.Brownian(TIMES) + pk.IntegratedBrownian(TIMES, name="spline"),
        {"brownian_sigma": scale(0.6 * S / GAP**0.5), "spline_sigma": scale(0.2 * S / GAP**1.5)},
    ),
    "ornstein-uhlenbeck": (
        lambda: pk.OrnsteinUhlenbeck(TIMES, mean=AUTO, name="ou"),
        {
            "ou_sigma": scale(0.8 * S / GAP**0.5),
            "ou_rate": stats.lognorm(1, scale=1 / np.sqrt(GAP * SPAN)),
            "ou_mean": MEAN,
        },
    ),
    "matern": (
        lambda: pk.Matern(TIMES),
        {"matern_sigma": scale(Y.std()), "matern_lengthscale": LENGTH},
    ),
}


def at(model, values, *outputs):
    """Some expressions, where the free variables have these values, and the others are 0."""
    point = [np.broadcast_to(values.get(rv.name, 0.0), shape_of(rv)) for rv in model.free_RVs]
    return interpret(model.free_RVs, [model[x] for x in outputs])(*map(np.array, point))


def shape_of(rv):
    return tuple(rv.shape.eval(mode="FAST_COMPILE"))


def has_laws(model, laws):
    for name, law in laws.items():
        for share in (0.2, 0.7):
            x = np.broadcast_to(law.ppf(share), shape_of(model[name]))
            close(
                interpret([], pm.logp(model[name], x))(), law.logpdf(x), 1e-5
            )  # PyMC 5 has float32 constants


@pytest.mark.parametrize("name", ONE_OUTPUT)
def test_components(name):
    build, laws = ONE_OUTPUT[name]
    model = model_of(build(), Y)
    assert {rv.name for rv in model.free_RVs} == set(laws)
    has_laws(model, laws)


def test_values_that_follow_from_others():
    shares = {"ets_alpha": 0.3, "ets_beta_share": 0.5, "ets_gamma_share": 0.2}
    model = model_of(pk.ETS(beta=AUTO, period=4), Y)
    close(at(model, shares, "ets_beta", "ets_gamma"), [0.3 * 0.5, 0.7 * 0.2])
    close(at(model_of(pk.Cycle(), Y), {"cycle_period_above_2": 5.0}, "cycle_period"), [7.0])
    model = model_of(pk.ARIMA(order=(1, 0, 0)), Y)
    close(at(model, {"arima_ar_pacf": 0.6, "arima_mean": 10.0}, "arima_constant"), [4.0])


def test_latent_scales():
    model = model_of(pk.Level(pk.Volatile(1.0, persistence=AUTO)) + pk.Noise(pk.HeavyTailed(1)), Y)
    laws = {
        "level_sigma_volatility": scale(0.15),
        "level_sigma_persistence": stats.beta(10, 1.5),
        "noise_sigma_nu_above_2": scale(8),
    }
    has_laws(model, laws)
    close(at(model, {"noise_sigma_nu_above_2": 3.0}, "noise_sigma_nu"), [5.0])


@pytest.mark.parametrize(
    ("family", "y", "size"),
    [
        (families.Gamma(), Y, step(np.log(Y))),
        (families.NegativeBinomial(), Y, step(np.log(Y + 0.5))),
        (families.Gamma(), Y**30, 1.0),
    ],
)
def test_a_family_measures_the_data_on_the_scale_of_its_link(family, y, size):
    model = model_of(pk.Level(), y, family=family)
    dispersion = f"{family.label}_dispersion"
    of_counts = weibull(0.6 * size, 1.5 + 0.5 / np.sqrt(Y).mean() ** 2)
    level = of_counts if family.is_count else scale(0.6 * size)
    has_laws(model, {"level_sigma": level, dispersion: scale(0.6 * size)})
    close(at(model, {dispersion: 0.5}, f"{family.label}_alpha"), [4.0])


def test_a_panel_pools_the_ratio_to_each_prior_mean():
    model = model_of(pk.Level(), SEVERAL.T[..., None])
    laws = {"typical": scale(1), "spread": scale(0.5), "offset": NORMAL}
    has_laws(model, {f"level_sigma_{name}": law for name, law in laws.items()})
    offsets = np.array([-1.0, 0.5, 2.0])
    values = {"level_sigma_typical": 1.2, "level_sigma_spread": 0.3, "level_sigma_offset": offsets}
    close(at(model, values, "level_sigma")[0], 0.6 * EACH_S * 1.2 * np.exp(0.3 * offsets))


def test_the_horseshoe():
    columns = np.random.default_rng(0).normal(size=(N, 9)) * np.arange(1, 10)
    model = model_of(pk.Regression(columns, shrinkage=True) + pk.Noise(900.0), Y)
    has_laws(model, {f"regression_{x}_scale": stats.halfcauchy() for x in ("global", "local")})
    local = np.geomspace(0.1, 1000, 9)
    free = 0.7 * 3 / (9 - 3) / np.sqrt(N) * local
    sd = np.sqrt(2**2 * free**2 / (2**2 + free**2)) * S / step(columns)
    wanted = stats.multivariate_normal(cov=(columns * sd**2) @ columns.T + 900**2 * np.eye(N))
    found = loglik_at(model, regression_global_scale=0.7, regression_local_scale=local)
    close(found, wanted.logpdf(Y))


def test_a_varma():
    model = model_of(pk.VARMA(order=(3, 2), outputs=3), SEVERAL)
    laws = {f"varma_{name}": NORMAL for name in ("pull", "change", "ma_standardised")}
    laws |= {"varma_sigma": scale(0.8 * EACH_S), "varma_change_at_mean": stats.norm(0, EACH_S / 2)}
    has_laws(model, laws)
    values = {"varma_change": np.eye(3), "varma_ma_standardised": 1.0}
    units = EACH_S[:, None] / EACH_S
    ar, ma, constant = at(model, values, "varma_ar", "varma_ma", "varma_constant")
    close(ma, [0.3 * units, 0.3 / 2 * units])
    close([-ar[1] - ar[2], -ar[2]], [0.5 * np.eye(3), 0.5 / 2 * np.eye(3)])
    turned = at(model, {"varma_change": 1.0}, "varma_ar")[0][2] / units
    close(np.linalg.svd(turned)[1], [3 * 0.5 / 2, 0, 0])  # orthogonal axes leave the prior alone
    autocorrelations = 1 - 0.5 * (EACH_S / SEVERAL.std(0)) ** 2
    close(ar.sum(0), np.diag(autocorrelations))
    close(constant, (1 - autocorrelations) * SEVERAL.mean(0))
    pull = at(model, {"varma_pull": np.eye(3)}, "varma_ar")[0].sum(0) - ar.sum(0)
    close(np.diag(pull @ np.cov(SEVERAL.T) @ pull.T) ** 0.5 / EACH_S, [0.5] * 3, 0.1)


def test_the_start_of_a_var():
    first = np.where(np.arange(N)[:, None] < 1, SEVERAL, np.nan)
    model = model_of(pk.VARMA(order=(1, 0), outputs=3, corr=np.eye(3)), SEVERAL)
    values = {rv.name: np.ones(shape_of(rv)) for rv in model.free_RVs}
    found = loglik_at(pm.observe(model, {"y": first}), **values)
    close(found, stats.norm.logpdf(SEVERAL[0], SEVERAL.mean(0), 2 * SEVERAL.std(0)).sum())


def test_factors():
    """The pilot fit centres some priors, so the data are simulated from known parameters."""
    rng = np.random.default_rng(0)
    loadings, sigma = (
        np.array([[0, 2, 3, 1, 0, 1], [0.1, 0, 1, -1, 2, 1]]).T,
        np.linspace(0.8, 1.3, 6),
    )
    y = rng.normal(size=(600, 2)) @ loadings.T + sigma * rng.normal(size=(600, 6))
    one, two = (model_of(pk.Factors(outputs=6, factors=k), y) for k in (1, 2))
    has_laws(one, {"factors_ar_pacf": PARTIAL})
    start = interpret([], [support_point(two[f"factors_{x}"]) for x in ("strength", "sigma")])()
    laws = {
        "factors_strength": stats.gamma(3, scale=start[0] / 3),
        "factors_across": NORMAL,
        "factors_sigma": scale(start[1], 8),
        "factors_mean": stats.norm(y.mean(0), 2 * y.std(0)),
        "factors_ar_free": stats.norm(0, 0.5 + 1.5 * np.eye(2)),
    }
    has_laws(two, laws)
    close(start[1], sigma, 0.15)
    [found] = at(two, {"factors_strength": start[0]}, "factors_loadings")
    close(found @ found.T, loadings @ loadings.T, 0.1)
    values = {"factors_strength": [2.0, 3.0], "factors_across": 1.0}
    found = at(two, values, "factors_loadings")[0] / step(y)[:, None]
    close((found**2).sum(0), [2**2 + 5 * 0.5**2, 3**2 + 4 * 0.5**2])


def test_rivals():
    laws = {"level_sigma": scale(0.6 * S, 3), "cycle_sigma": scale(0.5 * S, 4)}
    model = model_of(pk.Level() + pk.Cycle() + pk.ARIMA(order=(1, 0, 0)), Y)
    has_laws(model, laws | {"arima_sigma": scale(0.8 * S, 3)})


def test_shocks_add_up_between_values_that_are_steps_apart():
    spread_out = np.c_[Y, np.full((N, 3), np.nan)].ravel()
    laws = {"trend_level_sigma": scale(0.6 * S / 2), "trend_slope_sigma": scale(0.05 * S / 8)}
    has_laws(model_of(pk.Trend() + pk.Noise(), spread_out), laws | {"noise_sigma": scale(0.6 * S)})


@pytest.mark.parametrize(("cycle", "root"), [([0, 1, 0, 0, 2], 1), ([1, 9, 4, 0, 16], 2)])
def test_small_counts_bound_the_shocks_that_last(cycle, root):
    model = model_of(pk.Trend(), np.tile(cycle, 8), family=families.NegativeBinomial())
    shape = 1.5 + 0.5 / root**2
    laws = {
        "trend_level_sigma": weibull(0.6 * 0.25 * root, shape),
        "trend_slope_sigma": weibull(0.05 * 0.05 * root, shape),
        "negative_binomial_dispersion": scale(0.6),
    }
    has_laws(model, laws)


def test_small_counts_hold_a_panel_together():
    model = model_of(pk.Level(), np.tile(np.eye(3), 4)[..., None], family=families.Poisson())
    laws = {"level_sigma_typical": weibull(1, 3), "level_sigma_spread": weibull(0.1, 3)}
    has_laws(model, laws)
    offsets = np.array([-1.0, 0.5, 20.0])
    values = {"level_sigma_typical": 1.2, "level_sigma_spread": 0.3, "level_sigma_offset": offsets}
    close(at(model, values, "level_sigma")[0], 0.6 * 0.25 * 1.2 * np.exp(np.arcsinh(0.3 * offsets)))


def test_powers():
    size = step(2 * np.sqrt(Y / stats.gmean(Y)))
    laws = {"box_cox_power": stats.beta(1.5, 1.2), "level_sigma": scale(0.6 * size)}
    has_laws(model_of(pk.Level(), Y, family=families.BoxCox()), laws)
    laws = {"level_sigma": scale(0.6 * step(np.log(Y)))}
    has_laws(model_of(pk.Level(), Y, family=families.LogNormal()), laws)
