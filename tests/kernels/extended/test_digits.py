"""Long gaps, sharp observations and roots near 1, against arithmetic in hundreds of digits."""

import numpy as np
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

import pmkalman as pk
from pmkalman.kernels.native.jit import entry
from pmkalman.kernels.native.wide import reciprocal, rounded, widen
from tests.oracle import Exact, exact, value_and_gradient
from tests.reference import close, interpret, value

NILE = pk.datasets.nile().to_numpy()


def with_gap(where, steps, y=NILE[:40]):
    at = {
        "leading": 0,
        "after one": 1,
        "inner": len(y) // 2,
        "last but one": -1,
        "trailing": len(y),
    }
    return np.insert(y, at[where], np.full(steps, np.nan))


def each_close(found, wanted, tolerance):
    np.testing.assert_allclose(np.asarray(found), wanted, rtol=tolerance, atol=0)


@entry
def wide_residue(a: float, b: float, c: float) -> float:
    x, y, z = widen(a), widen(b), widen(c)
    return rounded((x * y + z) * reciprocal(y) - x)


@given(*[st.floats(1e-8, 1e8) | st.floats(-1e8, -1e-8)] * 3)
def test_wide_numbers_keep_what_floats_cancel(a, b, c):
    each_close(wide_residue(a, b, c * 1e-15), c * 1e-15 / b, 1e-15)


def trend(x):
    return pk.Trend(x[0], x[1]) + pk.Noise(x[2])


def exact_trend(x):
    return Exact([[1, 1], [0, 1]], [1, 0], np.diag(x[:2] ** 2), x[2] ** 2, 2)


def damped(x):
    return pk.System(
        transition=[[1, 1], [0, x[0]]], design=[1, 0], state_cov=np.diag([1e3, 1e2]), obs_cov=15e3
    )


def exact_damped(x):
    return Exact([[1, 1], [0, x[0]]], [1, 0], np.diag([1e3, 1e2]), 15e3, 2)


def arima(x):
    return pk.ARIMA(x[:1], 2, x[1:2], x[2], seasonal_d=1, period=2)


def exact_arima(x):
    T = arima(np.array([0.5, 0.5, 1])).transition.astype(object)
    T[4, 4], R = x[0], np.array([0, 0, 0, 0, 1, x[1]]) * x[2]
    return Exact(T, [1, 1, 0, 1, 1, 0], np.outer(R, R), 0, 4)


MODELS = {
    "trend": (trend, exact_trend, [1.0, 50, 10]),
    "damped": (damped, exact_damped, [0.999]),
    "arima": (arima, exact_arima, [0.5, -0.3, 300]),
}
GAPS = ["leading", "after one", "inner", "last but one", "trailing"]


def check_gradient(build, oracle, point, y, tolerance=1e-7):
    theta = pt.tensor(shape=(len(point),))
    loglik = pk.loglik(build(theta), y)
    found = interpret([theta], [loglik, pt.grad(loglik, theta)])(point)
    wanted = value_and_gradient(oracle, point, y)
    each_close(found[0], wanted[0], 1e-10)
    each_close(found[1], wanted[1], tolerance)


def check_moments(system, oracle, y):
    wanted, found = oracle.smooth(y), pk.smooth(system, y)
    # Without noise, some variances converge to zero. Those are right beside that of the shocks.
    floor = 1e-30 if all(oracle.h) else 1e-8 * float(oracle.Q.max())
    uncertain = wanted["var"] > floor
    sd = np.sqrt(np.where(uncertain, wanted["var"], 1.0))
    each_close(found.smoothed_var.values[uncertain], wanted["var"][uncertain], 1e-6)
    assert (abs(found.smoothed_mean - wanted["mean"]) < 1e-6 * sd).all()
    filtered = pk.filter(system, y)
    each_close(filtered.loglik.sum(), wanted["loglik"], 1e-10)
    known = np.isfinite(filtered.filtered_var.values) & (wanted["filtered_var"] > floor)
    each_close(filtered.filtered_var.values[known], wanted["filtered_var"][known], 1e-6)
    return wanted


LONGEST = [("trend", where) for where in GAPS] + [
    ("damped", "inner"),
    ("arima", "leading"),
    ("arima", "inner"),
]


@pytest.mark.parametrize(
    ("name", "where", "steps"),
    [(name, where, 200) for name in MODELS for where in GAPS]
    + [pytest.param(*case, 5000, marks=pytest.mark.slow) for case in LONGEST],
)
def test_across_a_long_gap(name, where, steps):
    (build, oracle, point), y = MODELS[name], with_gap(where, steps)
    check_gradient(build, oracle, point, y)
    system = build(np.array(point))
    wanted = check_moments(system, oracle(exact(point)), y)
    auxiliary = pk.residuals(system, y=y).obs_auxiliary.values[:, 0]
    shown = ~np.isnan(auxiliary)
    assert shown.sum() > 35
    close(auxiliary[shown], wanted["auxiliary"][shown], 1e-7)


def test_the_reported_case_with_its_draws_and_shocks():
    system, y = pk.Trend(0, 50) + pk.Noise(10), with_gap("inner", 1000, NILE)
    wanted = check_moments(system, exact_trend(exact([0, 50, 10])), y)
    assert round(wanted["var"][1047, 0], 2) == 36779.73
    shocks = pk.residuals(system, y=y).state_auxiliary[3:-1, 1]
    close(shocks, (wanted["r"] / np.sqrt(wanted["N"] + 1e-300))[3:-1, 1], 1e-7)
    draws = pk.sample_states(system, y=np.tile(y[:, None], (300, 1, 1)), random_seed=1).states
    z = ((draws - wanted["mean"]) / np.sqrt(wanted["var"]))[:, [100, 550, 1047, 1050]]
    assert abs(z.mean("series")).max() < 0.2 and abs(z.std("series") - 1).max() < 0.15
    lagged = pk.smooth(system, y, lag=8).smoothed_var[1047]
    each_close(lagged, exact_trend(exact([0, 50, 10])).smooth(y[:1056])["var"][1047], 1e-6)


@pytest.mark.parametrize("steps", [3, 33, 40, 5000])
def test_a_leading_gap_only_rescales_a_flat_prior(steps):
    phi, results = pt.tensor(shape=(1,)), []
    for y in (NILE, with_gap("leading", steps, NILE)):
        loglik = pk.loglik(damped(phi), y)
        results.append(interpret([phi], [loglik, pt.grad(loglik, phi)])([0.5]))
    (plain, slope), (found, found_slope) = results
    each_close(found, plain - steps * np.log(0.5), 1e-12)
    each_close(found_slope, slope - steps / 0.5, 1e-10)
    each_close(pk.filter(damped([0.5]), y).loglik.sum(), found, 1e-9)


def test_states_that_a_leading_gap_has_shrunk_beyond_recovery_are_named():
    check_moments(damped([0.5]), exact_damped([0.5]), with_gap("leading", 25))
    with pytest.warns(UserWarning, match="do not identify"):
        found = pk.smooth(damped([0.5]), with_gap("leading", 5000))
    wanted = exact_damped([0.5]).smooth(with_gap("leading", 25))
    each_close(found.smoothed_var[-65:], wanted["var"], 1e-6)
    assert np.isinf(found.smoothed_var[:4975]).all()


def test_a_ragged_panel_with_stationary_and_varying_parts(rng):
    x, y = rng.normal(size=90), np.tile(with_gap("leading", 50)[:, None], (3, 1, 1))
    y[1, :60], y[2, :50] = np.nan, 900.0
    theta, point = pt.tensor(shape=(3,)), np.array([0.8, 30.0, 0.4])

    def system(theta, rows):
        return (
            pk.Trend(theta[1], 5, theta[0]) + pk.ARIMA(theta[2:], sigma=90) + pk.Regression(x[rows])
        )

    together = pk.loglik(system(theta, slice(None)), y).sum()
    alone = sum(
        pk.loglik(system(theta, slice(k, None)), y[i, k:]) for i, k in enumerate([50, 60, 0])
    )
    found = interpret([theta], [together, pt.grad(together, theta), alone, pt.grad(alone, theta)])(
        point
    )
    each_close(found[0], found[2], 1e-12)
    each_close(found[1], found[3], 1e-9)


def test_a_gradient_in_every_array_across_a_gap():
    def build(x):
        start = pk.Initial.known([0, 0], np.eye(2), time=1)
        T, Z = [[1, x[0]], [0, x[1]]], [[1, x[2]], [x[3], 0]]
        return pk.System(
            transition=T,
            design=Z,
            state_cov=[[x[4], x[5]], [x[5], 4]],
            obs_cov=[[x[6], 0], [0, 2]],
            initial=start,
        )

    def oracle(x):
        T, Z, Q = [[1, x[0]], [0, x[1]]], [[1, x[2]], [x[3], 0]], [[x[4], x[5]], [x[5], 4]]
        return Exact(T, Z, Q, [x[6], 2], P1=np.eye(2))

    y = np.c_[with_gap("inner", 600), with_gap("inner", 600, NILE[50:90])] / 100
    check_gradient(build, oracle, [1.1, 1.01, 0.3, 0.7, 1.0, 0.5, 0.1], y)


AUTOREGRESSIONS = {
    "five at .9": [0.9] * 5,
    "two at .99": [0.99] * 2,
    "three at .995": [0.995] * 3,
    "three at .999": [0.999] * 3,
    "eight at .8": [0.8] * 8,
    "one at 1 - 1e-14": [1 - 1e-14],
}


@pytest.mark.parametrize("name", AUTOREGRESSIONS)
def test_a_stationary_start_near_a_unit_root(name):
    ar, y = -np.poly(AUTOREGRESSIONS[name])[1:], NILE[:30] / 100
    m = len(ar)

    def oracle(x):
        T = np.eye(m, k=1).astype(object)
        T[:, 0] = x[:m]
        return Exact(T, np.eye(1, m), np.diag(np.eye(m)[0] * x[m] ** 2), 0)

    check_gradient(lambda x: pk.ARIMA(x[:m], sigma=x[m]), oracle, [*ar, 1.5], y)
    check_moments(pk.ARIMA(ar, sigma=1.5), oracle(exact([*ar, 1.5])), y)


def test_statsmodels_agrees_on_five_roots():
    ar, y = -np.poly([0.9] * 5)[1:], NILE / 100
    wanted = sm.tsa.SARIMAX(y, order=(5, 0, 0)).loglike([*ar, 1.0])
    each_close(value(pk.loglik(pk.ARIMA(ar, sigma=1), y)), wanted, 1e-6)


@pytest.mark.parametrize("ar", [[1.0], [1.5, -0.5], [3, -3, 1], [1 + 1e-15], [0.0, -1.0]])
def test_a_unit_root_has_no_stationary_start(ar):
    assert value(pk.loglik(pk.ARIMA(ar, sigma=1), NILE)) == -np.inf


def test_two_nearly_noiseless_views_of_one_state():
    system = pk.Level(100.0, outputs=2, shared=True) + pk.Noise([1e-6, 1e-6], outputs=2)
    y = np.c_[NILE, NILE]
    wanted = check_moments(system, Exact(1, [[1], [1]], 1e4, [1e-12, 1e-12], 1), y)
    assert round(wanted["loglik"], 3) == 568.606
    each_close(value(pk.loglik(system, y)), wanted["loglik"], 1e-10)


def test_an_explosive_gap_is_right_or_warns():
    system = pk.System(transition=1.5, design=1, state_cov=1e4, obs_cov=1e4)
    wanted = check_moments(system, Exact(1.5, 1, 1e4, 1e4, 1), y := with_gap("inner", 60))
    each_close(value(pk.loglik(system, y)), wanted["loglik"], 1e-10)
    with pytest.warns(UserWarning, match="lost their digits"):
        pk.smooth(system, with_gap("inner", 100))


def test_a_huge_known_start_keeps_its_digits():
    start = pk.Initial.known(0, 1e14, time=1)
    with pytest.warns(UserWarning, match="Initial.diffuse"):
        system = pk.Trend(1.0, 1.0, initial=start) + pk.Noise(1.0)
        check_moments(
            system, Exact([[1, 1], [0, 1]], [1, 0], np.eye(2), 1, P1=1e14 * np.eye(2)), NILE
        )


def test_the_online_filter_says_when_it_loses_digits():
    online = pk.OnlineFilter(pk.Trend(0, 50) + pk.Noise(10))
    with pytest.warns(UserWarning, match="lost half its digits"):
        for number in with_gap("inner", 5000):
            online.update(number)
