import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import statsmodels.api as sm
from scipy import stats

import pmkalman as pk
from tests.reference import close, interpret, model_of, posterior

NILE = pk.datasets.nile()
Y = NILE.to_numpy()[:40]
TIMES = np.arange(40.0) ** 1.2
X = np.c_[np.sin(TIMES), 100 * np.cos(TIMES)]

SYSTEMS = {
    "structural": lambda: pk.structural(4),
    "harmonics": lambda: pk.structural(7.5),
    "cycle": lambda: pk.Trend(0) + pk.Cycle() + pk.Noise(),
    "regression": lambda: pk.Level() + pk.Regression(X, pk.AUTO) + pk.Noise(),
    "arma": lambda: pk.ARIMA(order=(2, 0, 1)),
    "sarima": lambda: pk.ARIMA(order=(1, 1, 1), seasonal_order=(1, 1, 1, 4), constant=pk.AUTO),
    "ets": lambda: pk.ETS(beta=pk.AUTO, period=4, damping=pk.AUTO),
    "brownian": lambda: pk.Brownian(TIMES) + pk.Matern(TIMES) + pk.Noise(),
    "spline": lambda: pk.IntegratedBrownian(TIMES) + pk.Noise(),
    "ou": lambda: pk.OrnsteinUhlenbeck(TIMES, mean=pk.AUTO),
}


def logp_of(model, terms=None):
    """As a function of one number, which stands for every unconstrained value."""
    function = interpret(model.value_vars, model.logp(terms))
    shapes = [rv.shape.eval(mode="FAST_COMPILE") for rv in model.free_RVs]
    return lambda x: function(*(np.full(shape, x) for shape in shapes))


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_sampler_sees_the_same_posterior_in_any_units_and_container(name):
    y = np.where(np.arange(40) % 9 == 3, np.nan, Y)
    logps = [logp_of(model_of(SYSTEMS[name](), x)) for x in (y, 1e-7 * y, pytensor.shared(1e5 * y))]
    changes = [logp(0.3) - logp(-0.4) for logp in logps]
    assert np.isfinite(changes).all()
    close(changes[1:], changes[:1] * 2, 1e-8)


def test_arima_records_the_coefficients_of_statsmodels():
    model = model_of(pk.ARIMA(order=(2, 0, 1), seasonal_order=(0, 0, 1, 4)), Y)
    names = ["constant", "ar", "ma", "seasonal_ma", "sigma"]
    values = model.replace_rvs_by_values([model[f"arima_{name}"] for name in names])
    point = [np.full(x.type.shape, 0.4) for x in model.value_vars]
    *coefficients, sigma = interpret(model.value_vars, values)(*point)
    theirs = sm.tsa.SARIMAX(Y, order=(2, 0, 1), seasonal_order=(0, 0, 1, 4), trend="c")
    close(logp_of(model, model["y"])(0.4), theirs.loglike(np.hstack([*coefficients, sigma**2])))


def test_only_a_lone_process_gets_a_mean():
    def has_mean(system):
        return "arima_mean" in model_of(system, Y).named_vars

    arma = pk.ARIMA(order=(1, 0, 0))
    assert has_mean(arma) and has_mean(arma + pk.Seasonal(4) + pk.Regression(X))
    assert not has_mean(pk.ARIMA(order=(0, 0, 1), name="first", constant=3.0) + arma)
    assert not has_mean(arma + pk.Trend()) and not has_mean(pk.ARIMA(order=(1, 0, 0), constant=0))


def test_a_panel_is_pooled_in_the_units_of_each_series():
    model = model_of(pk.Level() + pk.Noise(), pd.concat({"b": NILE, "a": NILE / 1000}))
    assert model.named_vars_to_dims["level_sigma"] == ("y_series",)
    sigma = interpret(model.free_RVs[:3], model["level_sigma"])(0.5, np.zeros(2), 1.2)
    by_label = dict(zip(model.coords["y_series"], sigma))
    close(by_label["b"], 1000 * by_label["a"])


def test_each_output_has_its_own_units():
    frame = pd.DataFrame({"small": NILE / 1000, "large": NILE})
    names = ["large", "small"]
    model = model_of(pk.Level(outputs=names) + pk.Noise(outputs=names), frame)
    mean = pm.draw(model["noise_sigma"], 4000, random_seed=0, mode="FAST_COMPILE").mean(0)
    assert list(model.coords["y_output"]) == names and 900 < mean[0] / mean[1] < 1100


def test_given_and_default_parameters_mix_and_serve_after_the_fit():
    system = pickle.loads(pickle.dumps(pk.Trend(slope_sigma=2.0) + pk.Noise() + pk.Noise(30)))
    assert "level_sigma=AUTO" in repr(system)
    with model_of(system, NILE) as model:
        pk.StateSpace("z", system, observed=NILE)
        idata = posterior(trend_level_sigma=[40], noise_sigma=[40])
        found = pk.forecast(idata, 3, var_name="y").observed_sd[0, 0]
    assert [rv.name for rv in model.free_RVs][2:] == ["z_trend_level_sigma", "z_noise_sigma"]
    close(found, pk.forecast(pk.Trend(40, 2) + pk.Noise(50), 3, y=NILE).observed_sd)


@pytest.mark.parametrize("y", [np.full(9, 5.0), np.zeros(9), [1, np.nan, 3, np.nan, 2]])
def test_data_without_steps_still_give_a_scale(y):
    assert np.isfinite(logp_of(model_of(pk.Level() + pk.Noise(), y))(0.0))


@pytest.mark.parametrize(
    "use",
    [
        lambda system: pk.filter(system, Y),
        lambda system: pk.loglik(system, Y),
        lambda system: pk.forecast(system, 2, y=Y),
        lambda system: pk.StateSpace.dist(system, 5),
        lambda system: model_of(system, None, steps=5),
        lambda system: system.state_cov,
        lambda system: pk.fit_mle(lambda sigma: system + pk.Noise(sigma), {"sigma": 1.0}, Y),
        pk.OnlineFilter,
        pk.steady_state,
    ],
)
def test_placeholders_are_never_used(use):
    with pytest.raises(TypeError, match="'level' has no value for sigma"):
        use(pk.Level() + pk.Noise(1.0))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: pk.Seasonal(pk.AUTO), "no default prior"),
        (lambda: pk.Seasonal(), "Seasonal: missing .* 'period'"),
        (lambda: pk.ARIMA(pk.AUTO), "Give the order"),
        (lambda: pk.ARIMA(order=(1, 1)), r"must be \(p, d, q\)"),
        (lambda: pk.ARIMA([0.5, 0.1], order=(1, 0, 0)), "ar has 2 lags"),
        (lambda: pk.ARIMA(d=2, order=(1, 1, 0)), "d is 2"),
        (lambda: pk.structural("month"), "one number of steps"),
    ],
)
def test_bad_arguments(build, words):
    with pytest.raises((TypeError, ValueError), match=words):
        build()


MACRO = pk.datasets.macro()[["infl", "unemp", "tbilrate"]].iloc[1:60]
NAMES = list(MACRO)
SEVERAL = {
    "var": lambda: pk.VARMA(order=(3, 0), outputs=NAMES),
    "varma": lambda: pk.VARMA(order=(1, 1), outputs=NAMES),
    "cycles": lambda: pk.Level(outputs=NAMES, corr=pk.AUTO) + pk.VARMA(order=2, outputs=NAMES),
    "factor": lambda: pk.Factors(outputs=NAMES, order=2),
    "factors": lambda: pk.Factors(outputs=NAMES, factors=2),
    "shrunk": lambda: (
        pk.Regression(np.c_[np.sin(range(59)), range(59)], shrinkage=True, outputs=3)
        + pk.Noise(outputs=3)
    ),
}


def drawn(model, *names):
    values = model.replace_rvs_by_values([model[name] for name in names])
    point = [np.full(x.type.shape, 0.4) for x in model.value_vars]
    return interpret(model.value_vars, values)(*point)


@pytest.mark.parametrize("name", SEVERAL)
def test_each_output_has_its_own_units_also_in_a_panel(name):
    panel = np.stack([MACRO, MACRO[::-1]])
    for y, scales in ((MACRO, [1e4, 1, 1e-3]), (panel, [[[1e4, 1, 1e-3]], [[2, 3, 4]]])):
        logps = [logp_of(model_of(SEVERAL[name](), x)) for x in (y, y * scales)]
        close(logps[0](0.3) - logps[0](-0.4), logps[1](0.3) - logps[1](-0.4), 1e-8)


def test_varma_records_the_coefficients_of_statsmodels():
    system = pk.VARMA(order=(1, 1), outputs=NAMES, initial=pk.Initial.stationary())
    model = model_of(system, MACRO)
    values = model.replace_rvs_by_values(
        [model[f"varma_{name}"] for name in ("constant", "ar", "ma", "sigma", "corr")]
    )
    point = [np.full(x.type.shape, -0.1) for x in model.value_vars]
    constant, ar, ma, sigma, corr = interpret(model.value_vars, values)(*point)
    root = np.linalg.cholesky(corr * np.outer(sigma, sigma))[np.tril_indices(3)]
    with pytest.warns(Warning, match="VARMA"):
        theirs = sm.tsa.VARMAX(MACRO.to_numpy(), order=(1, 1), tolerance=0)
    wanted = theirs.loglike(np.hstack([constant, ar.ravel(), ma.ravel(), root]))
    close(logp_of(model, model["y"])(-0.1), wanted)


def test_a_default_correlation_is_lkj():
    model = model_of(pk.Noise(1.0, outputs=4, corr=pk.AUTO), np.ones((5, 4)))
    draws = pm.draw(model["noise_corr"], 3000, random_seed=1, mode="FAST_COMPILE")
    close(np.einsum("sii->si", draws), np.ones((3000, 4)))
    for i, j in zip(*np.tril_indices(4, -1)):  # each is Beta(eta - 1 + k / 2) on (-1, 1)
        assert stats.kstest(draws[:, i, j], stats.beta(3, 3, -1, 2).cdf).pvalue > 1e-3


def test_shrinkage_is_a_normal_prior_on_the_coefficients():
    sd = np.array([300.0, 2.0])
    system = pk.Regression(X, shrinkage=sd) + pk.Noise(900.0)
    wanted = stats.multivariate_normal(cov=(X * sd**2) @ X.T + 900**2 * np.eye(40)).logpdf(Y)
    close(pk.filter(system, Y).loglik.sum(), wanted)


def test_centring_moves_only_the_level_and_holds_in_forecasts():
    years = pd.Series(np.arange(1871.0, 1990), np.arange(1871, 1990), name="year")
    plain, centred = (
        pk.Level(30) + pk.Regression(years, centre=centre) + pk.Noise(120)
        for centre in (False, True)
    )
    states = [pk.smooth(system, NILE).smoothed_mean for system in (plain, centred)]
    close(states[1][:, 0], states[0][:, 0] + 1920.5 * states[0][:, 1], 1e-8)
    close(*(pk.forecast(system, 5, y=NILE).observed_mean for system in (centred, plain)), 1e-8)
