"""Equal parameters give statsmodels' exact diffuse likelihood and smoothed states."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from statsmodels.tsa.statespace.initialization import Initialization

import pmkalman as pk
from tests.reference import close, interpret, value

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.EstimationWarning")


@pytest.fixture
def y(rng):
    values = rng.normal(size=80).cumsum() + np.sin(np.arange(80))
    values[[3, 30, 31, 32]] = np.nan
    return values


def agree(system, y, model, params):
    model.ssm.tolerance = 0  # or it stops updating covariances at an absolute threshold
    reference, smoothed = model.smooth(params), pk.smooth(system, y)
    close(value(pk.loglik(system, y)), reference.llf_obs.sum())
    close(pk.filter(system, y).loglik, reference.llf_obs)
    close(smoothed.smoothed_mean, reference.smoothed_state.T, 1e-8)
    np.testing.assert_allclose(
        smoothed.smoothed_cov[20:], reference.smoothed_state_cov.T[20:], rtol=1e-8, atol=1e-10
    )


def unobserved(y, level, **options):
    return sm.tsa.UnobservedComponents(y, level, use_exact_diffuse=True, **options)


def test_nile():
    y, system = pk.datasets.nile(), pk.Level(1469.1**0.5) + pk.Noise(15099**0.5)
    assert value(pk.loglik(system, y)) == pytest.approx(-633.46456, abs=5e-6)
    agree(system, y, unobserved(y.to_numpy(), "llevel"), [15099, 1469.1])
    first = pk.filter(system, y).isel(time=0, state=0)
    assert np.isnan(first.predicted_mean) and first.predicted_var == np.inf == first.innovation_cov
    close(first.filtered_var, 15099)


def test_trend_and_dummy_seasonal(y):
    system = pk.Trend(0.5, 0.1) + pk.Seasonal(7, 0.2) + pk.Noise(0.8)
    agree(system, y, unobserved(y, "lltrend", seasonal=7), [0.64, 0.25, 0.01, 0.04])


def test_smooth_trend_and_two_trigonometric_seasonals(y):
    system = pk.Trend(0, 0.1) + pk.Seasonal(9.18, 0.2, 2) + pk.Seasonal(3, 0.3, 1) + pk.Noise(0.8)
    waves = [{"period": 9.18, "harmonics": 2}, {"period": 3, "harmonics": 1}]
    agree(system, y, unobserved(y, "strend", freq_seasonal=waves), [0.64, 0.01, 0.04, 0.09])


def test_the_highest_harmonic_of_an_even_period_has_one_state(y):
    model = unobserved(y, "llevel", freq_seasonal=[{"period": 4, "harmonics": 2}])
    system = pk.Level(0.5) + pk.Seasonal(4, 0.2, 2) + pk.Noise(0.8)
    assert len(system.states) == 4
    close(value(pk.loglik(system, y)), model.smooth([0.64, 0.25, 0.04]).llf_obs.sum())


@pytest.mark.parametrize("damping", [0.9, 1.0])
def test_cycle(y, damping):
    model = unobserved(y, "llevel", cycle=True, stochastic_cycle=True, damped_cycle=True)
    if damping < 1:
        start = Initialization(3)
        start.set(0, "diffuse"), start.set((1, 3), "stationary")
        model.ssm.initialize(start)
    system = pk.Level(0.5) + pk.Cycle(11, damping, 0.3) + pk.Noise(0.8)
    agree(system, y, model, [0.64, 0.25, 0.09, 2 * np.pi / 11, damping])


def test_damped_trend_is_a_level_driven_by_an_ar_process(y):
    model = sm.tsa.statespace.MLEModel(y, k_states=2)
    model["transition"], model["design"], model["obs_cov"] = [[1, 1], [0, 0.8]], [[1, 0]], [[0.64]]
    model["selection"], model["state_cov"] = np.eye(2), np.diag([0.25, 0.01])
    start = Initialization(2)
    start.set(0, "diffuse"), start.set(1, "stationary")
    model.ssm.initialize(start)
    agree(pk.Trend(0.5, 0.1, 0.8) + pk.Noise(0.8), y, model, [])


def test_fixed_and_drifting_regression(y, rng):
    X = rng.normal(size=(80, 2))
    agree(
        pk.Level(0.5) + pk.Regression(X) + pk.Noise(0.8),
        y,
        unobserved(y, "llevel", exog=X, mle_regression=False),
        [0.64, 0.25],
    )
    agree(
        pk.Level(0.5) + pk.Regression(X, coef=[1, -2]) + pk.Noise(0.8),
        y,
        unobserved(y, "llevel", exog=X),
        [0.64, 0.25, 1, -2],
    )
    model = sm.tsa.SARIMAX(
        y, X, (1, 0, 0), time_varying_regression=True, mle_regression=False, use_exact_diffuse=True
    )
    agree(
        pk.ARIMA(ar=0.5, sigma=0.8) + pk.Regression(X, [0.1, 0.2]),
        y,
        model,
        [0.5, 0.01, 0.04, 0.64],
    )


@pytest.mark.parametrize("form", ["covariance", "information"])
def test_regressors_in_wild_units_beside_a_calendar_year(y, rng, form):
    """Each diffuse state's unit shifts the likelihood by its logarithm; centring shifts nothing."""
    X = np.c_[rng.normal(size=(80, 2)), np.arange(80) / 12]
    units, origin = np.array([1e-6, 1e9, 1]), np.array([0, 0, 1990])
    reference = unobserved(y, "llevel", exog=X, mle_regression=False).smooth([0.64, 0.25])
    system = pk.Level(0.5) + pk.Regression(pd.DataFrame(X * units + origin)) + pk.Noise(0.8)
    wanted, filtered = (
        reference.llf_obs.sum() - np.log(units).sum(),
        pk.filter(system, y, form=form),
    )
    close(value(pk.loglik(system, y)), wanted, 1e-10)
    close(filtered.loglik.sum(), wanted, 1e-10)
    close(filtered.filtered_mean[10:, 1:] * units, reference.filtered_state.T[10:, 1:], 1e-8)
    smoothed = pk.smooth(system, y)
    close(smoothed.smoothed_mean[:, 1:] * units, reference.smoothed_state.T[:, 1:], 1e-8)
    close(
        smoothed.smoothed_var[-1, 1:] * units**2,
        reference.smoothed_state_cov[1:, 1:, -1].diagonal(),
        1e-8,
    )


@pytest.mark.parametrize(
    "terms",
    [
        {"ar": [0.5, -0.2], "ma": [0.4]},
        {"ma": [0.4, 0.3], "d": 2},
        {"ar": [0.5], "constant": 0.7},
        {"ar": [0.5], "d": 1, "constant": 0.2},
        {"ma": [-0.4], "d": 1, "seasonal_ma": [-0.6], "seasonal_d": 1, "period": 4},
        {
            "ar": [0.3, 0.1],
            "ma": [0.2],
            "seasonal_ar": [0.4, -0.2],
            "seasonal_ma": [0.3],
            "period": 3,
        },
        {"seasonal_ar": [0.4], "seasonal_d": 2, "period": 3},
    ],
)
def test_arima(y, terms):
    ar, ma, slow_ar, slow_ma = (
        terms.get(key, []) for key in ("ar", "ma", "seasonal_ar", "seasonal_ma")
    )
    constant = [terms["constant"]] if "constant" in terms else []
    model = sm.tsa.SARIMAX(
        y,
        order=(len(ar), terms.get("d", 0), len(ma)),
        trend="c" if constant else None,
        use_exact_diffuse=True,
        seasonal_order=(
            len(slow_ar),
            terms.get("seasonal_d", 0),
            len(slow_ma),
            terms.get("period", 0),
        ),
    )
    agree(pk.ARIMA(sigma=1.2, **terms), y, model, [*constant, *ar, *ma, *slow_ar, *slow_ma, 1.44])


@pytest.mark.parametrize(("p", "q"), [(2, 0), (1, 1), (0, 2)])
def test_varma(p, q, rng):
    y, ar, ma = (
        rng.normal(size=(50, 2)),
        0.25 * rng.normal(size=(p, 2, 2)),
        0.3 * rng.normal(size=(q, 2, 2)),
    )
    y[5, 0] = y[9] = np.nan
    L, constant = np.array([[1.0, 0], [0.5, 0.8]]), [0.3, -0.2]
    params = [*constant, *ar.swapaxes(0, 1).ravel(), *ma.swapaxes(0, 1).ravel(), 1.0, 0.5, 0.8]
    agree(
        pk.VARMA(ar, ma, shock_cov=L @ L.T, constant=constant),
        y,
        sm.tsa.VARMAX(y, order=(p, q)),
        params,
    )


def test_factors(rng):
    y, loadings, ar = (
        rng.normal(size=(50, 4)),
        rng.normal(size=(4, 2)),
        0.25 * rng.normal(size=(2, 2, 2)),
    )
    y[rng.random(y.shape) < 0.1] = np.nan
    sigma, model = (
        np.array([0.5, 1, 1.5, 0.7]),
        sm.tsa.DynamicFactor(y, k_factors=2, factor_order=2),
    )
    agree(
        pk.Factors(loadings, ar, sigma),
        y,
        model,
        [*loadings.ravel(), *sigma**2, *ar.swapaxes(0, 1).ravel()],
    )


BUILDERS = {
    "trend": lambda a, b: pk.Trend(a, b, a) + pk.Noise(b),
    "seasonal": lambda a, b: pk.Seasonal(4 + a, b, 2) + pk.Seasonal(3, a) + pk.Noise(b),
    "cycle": lambda a, b: pk.Cycle(5 + b, a, b) + pk.Noise(a) + pk.Noise(b, name="sensor"),
    "regression": lambda a, b: (
        pk.Regression(np.sin(np.arange(80)), a[..., None])
        + pk.Regression(np.cos(np.arange(80)), coef=b[..., None])
        + pk.Noise(b)
    ),
    "arima": lambda a, b: pk.ARIMA(
        pk.stationary_ar(a[..., None] * [1, -1]),
        1,
        b[..., None],
        b,
        a[..., None],
        period=3,
        constant=a,
    ),
    "varma": lambda a, b: pk.VARMA(
        pk.stationary_var(a[..., None, None, None] * np.ones((2, 1, 1))),
        b[..., None, None, None],
        b[..., None],
    ),
    "factors": lambda a, b: pk.Factors(
        b[..., None, None], a[..., None, None, None], a[..., None], mean=b[..., None]
    ),
    "matern": lambda a, b: (
        pk.Matern(np.arange(80) ** 1.2, a, 5 * b, 2.5)
        + pk.OrnsteinUhlenbeck(np.arange(80) ** 1.2, b, a, mean=a)
    ),
    "brownian": lambda a, b: pk.IntegratedBrownian(np.arange(80) ** 1.2, a) + pk.Noise(b),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_every_parameter_takes_batches_of_expressions(name, y):
    build, (a, b), point = BUILDERS[name], pt.vectors("a", "b"), np.array([[0.3, 0.6], [0.5, 0.9]])
    terms = pk.loglik(build(a, b), y)
    found, *slopes = interpret([a, b], [terms, *pt.grad(terms.sum(), [a, b])])(*point)

    def numeric(point):
        return pk.filter(build(*point), y).loglik.sum("time").values

    close(found, [numeric(np.array(pair)) for pair in point.T])
    for slope, step in zip(slopes, 1e-6 * np.eye(2)[..., None]):
        close(slope, (numeric(point + step) - numeric(point - step)) / 2e-6, 1e-6)


ETS_FORMS = {
    "level": ({}, {}),
    "trend": ({"beta": 0.1}, {"trend": "add"}),
    "damped": ({"beta": 0.1, "damping": 0.9}, {"trend": "add", "damped_trend": True}),
    "season": ({"gamma": 0.3, "period": 2}, {"seasonal": "add", "seasonal_periods": 2}),
    "all": (
        {"beta": 0.1, "gamma": 0.3, "period": 7, "damping": 0.9},
        {"trend": "add", "damped_trend": True, "seasonal": "add", "seasonal_periods": 7},
    ),
}


@pytest.mark.parametrize("form", ETS_FORMS)
def test_ets_has_the_errors_of_exponential_smoothing(form, rng):
    (ours, theirs), y = ETS_FORMS[form], rng.normal(size=50).cumsum()
    slope, season = [0.2] * ("beta" in ours), rng.normal(size=ours.get("period", 1))
    season -= season.mean()
    start = {"initial_level": 1.0, "initial_trend": 0.2, "initial_seasonal": season}
    model = sm.tsa.ETSModel(y, initialization_method="known", **start, **theirs)
    wanted = model.smooth(
        [0.5, *(ours[key] for key in ("beta", "gamma", "damping") if key in ours)]
    )
    mean, sigma = np.r_[1.0, slope, season[:-1], 0.0], wanted.mse**0.5
    known = pk.Initial.known(mean, np.diag(np.r_[0 * mean[1:], sigma**2]), time=1)
    system = pk.ETS(0.5, sigma=sigma, initial=known, **ours)
    close(pk.filter(system, y).innovation[:, 0], wanted.resid)
    close(value(pk.loglik(system, y)), wanted.llf)
    close(pk.forecast(system, 9, y=y).observed_mean[:, 0], wanted.forecast(9))


@pytest.mark.parametrize("damping", [1.0, 0.8])
def test_ets_with_its_own_start_is_an_arima(damping, y):
    """Their starts differ by a change of variables, whose determinant is 1."""
    x = pt.tensor(shape=(3,))
    alpha, beta, sigma = x
    ma = [alpha + damping * beta - 1 - damping, damping * (1 - alpha)]
    arima = pk.ARIMA([], 2, ma, sigma) if damping == 1 else pk.ARIMA([damping], 1, ma, sigma)
    ets = pk.ETS(alpha, beta, sigma=sigma, damping=damping)
    logliks = [pk.loglik(system, y) for system in (ets, arima)]
    found = interpret([x], [*logliks, *(pt.grad(term, x) for term in logliks)])([0.5, 0.1, 1.3])
    close(found[0], found[1])
    close(found[2], found[3])


def test_a_drift_is_a_straight_line_under_the_data(y):
    line, x = np.arange(len(y)), pt.tensor(shape=(2,))
    ours = pk.loglik(pk.Trend(0.5, 0.2, x[0], drift=x[1]) + pk.Noise(0.8), y)
    plain = pk.loglik(pk.Trend(0.5, 0.2, x[0]) + pk.Noise(0.8), y - x[1] * line)
    found = interpret([x], [ours, plain, pt.grad(ours, x), pt.grad(plain, x)])([0.7, 0.3])
    close(found[0], found[1])
    close(found[2], found[3])
    both = pk.Trend(0.5, 0.2, 0.7, drift=[0.3, -2.0], outputs=2)
    future = pk.forecast(both, 200, y=np.c_[y, y], draws=1).observed_mean
    close(future[-1] - future[-2], [0.3, -2.0])
    with pytest.raises(ValueError, match="needs a damping below 1"):
        pk.Trend(0.5, 0.2, drift=0.3)
