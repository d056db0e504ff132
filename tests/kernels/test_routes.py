"""Every route to the likelihood against the general filter, at extreme but legal parameters."""

import os

import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pmkalman as pk
from pmkalman.kernels import shortcuts
from tests.oracle import Exact, mp, value_and_gradient
from tests.reference import close, interpret

EXAMPLES = int(os.environ.get("PMKALMAN_EXAMPLES", 25))
X = np.random.default_rng(0).normal(size=(400, 2))

# Each takes two sigmas, two numbers between 0 and 1, a number that may be 0, and the length.
TERMS = {
    "level": lambda s, r, c, n: pk.Level(s[0], name="walk"),
    "trend": lambda s, r, c, n: pk.Trend(s[0], s[1]),
    "damped trend": lambda s, r, c, n: pk.Trend(s[0], s[1], r[0], name="damped"),
    "season": lambda s, r, c, n: pk.Seasonal(4, s[0]),
    "harmonics": lambda s, r, c, n: pk.Seasonal(7, s[0], 2, name="week"),
    "cycle": lambda s, r, c, n: pk.Cycle(2 + 1 / (1 - r[1]), r[0], s[0]),
    "ar": lambda s, r, c, n: pk.ARIMA(r[:1], sigma=s[0]),
    "alternating": lambda s, r, c, n: pk.ARIMA(-r[:1], 0, [c], s[0], constant=c, name="a"),
    "ar(2)": lambda s, r, c, n: pk.ARIMA(pk.stationary_ar(r * [1, -1]), sigma=s[0], name="b"),
    "sarma": lambda s, r, c, n: pk.ARIMA(r[:1], 0, [c], s[0], r[1:], period=4, name="c"),
    "ma": lambda s, r, c, n: pk.ARIMA((), 0, -r[:1], s[0], (), 0, -r[1:], 4, name="d"),
    "regression": lambda s, r, c, n: pk.Regression(X[:n]),
    "drift": lambda s, r, c, n: pk.Regression(X[:n, 0], s[0], name="drift"),
    "matern": lambda s, r, c, n: pk.Matern(np.arange(n), s[0], 1 / (1 - r[0]), 1.5),
    "noise": lambda s, r, c, n: pk.Noise(s[0]),
}


def with_gradient(build, y, size):
    x = pt.tensor(shape=(size,))
    loglik = pk.loglik(build(x), y).sum()
    return interpret([x], [loglik, pt.grad(loglik, x, disconnected_inputs="ignore")])


def require_same_routes(function, point, count):
    with shortcuts.without(*shortcuts.NAMES):
        value, gradient = function(point)
    assert np.isfinite(value)
    for skipped in range(len(shortcuts.NAMES)):  # each route hides those after it
        with shortcuts.without(*shortcuts.NAMES[:skipped]):
            found = function(point)
        assert abs(found[0] - value) < 1e-8 * max(abs(value), count)
        assert abs(found[1] - gradient).max() < 1e-6 * max(abs(gradient).max(), count**0.5)


@settings(max_examples=EXAMPLES)
@given(
    st.lists(st.sampled_from(list(TERMS)), min_size=1, max_size=3, unique=True),
    st.sampled_from([30, 60, 400]),
    st.sampled_from([(), (3,)]),
    st.integers(0, 2**30),
)
def test_random_sums(names, n, panel, seed):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(*panel, n, 1))
    y = y.cumsum(-2) if seed % 2 else y
    y[..., rng.integers(0, n, rng.choice([0, 2, n // 4])), :] = np.nan
    if names == ["regression"]:
        names = [*names, "noise"]

    def build(x):
        rows = x.reshape((len(names), 5))
        return sum(
            TERMS[name](pt.exp(rows[i, :2]), 1 - pt.exp(rows[i, 2:4]), rows[i, 4], n)
            for i, name in enumerate(names)
        )

    function = with_gradient(build, y, 5 * len(names))
    for reach in np.linspace(0.2, 1, 12):
        sigmas, roots = rng.uniform((-7, -9), (2, -0.1), (len(names), 2, 2)).transpose(2, 0, 1)
        point = np.c_[reach * sigmas, reach * roots, rng.choice([0, 0, 0.7], len(names))]
        require_same_routes(function, point.ravel(), y.size)


@settings(max_examples=EXAMPLES // 3)
@given(st.integers(1, 3), st.integers(1, 3), st.integers(0, 2**30))
def test_autoregressions_with_entries_that_are_exactly_zero(p, lags, seed):
    """A parameter that happens to be 0 still has its gradient."""
    rng, m = np.random.default_rng(seed), p * lags
    y = rng.normal(size=(25, p))

    def build(x):
        return pk.System(
            transition=pt.concatenate([x[m:].reshape((p, m)), np.eye(m - p, m)]),
            design=np.eye(p, m),
            state_cov=np.diag(np.arange(m) < p) * 1.0,
            state_intercept=x[:m],
            initial=pk.Initial.stationary(),
        )

    function = with_gradient(build, y, m + p * m)
    for share in (0, 0.5, 1):
        point = rng.normal(size=m + p * m) * 0.3 / m * (rng.random(m + p * m) < share)
        require_same_routes(function, point, y.size)


@pytest.mark.parametrize(("period", "damping"), [(730, 0.9999), (365, 0.999), (100, 0.999)])
def test_a_slow_and_persistent_cycle_beside_a_trend(period, damping, rng):
    y = rng.normal(size=60).cumsum()

    def exact(x):
        cos, sin = (x[0] * f(2 * mp.pi / period) for f in (mp.cos, mp.sin))
        T = [[1, 1, 0, 0], [0, 1, 0, 0], [0, 0, cos, sin], [0, 0, -sin, cos]]
        Q = np.diag([0.2, 0.01, 0.1, 0.1]) ** 2
        return Exact(np.array(T, object), [1, 0, 1, 0], Q, 0.1**2, diffuse=2)

    def build(x):
        return pk.Trend(0.2, 0.01) + pk.Cycle(period, x[0], 0.1) + pk.Noise(0.1)

    found, wanted = with_gradient(build, y, 1)([damping]), value_and_gradient(exact, [damping], y)
    close(found[0], wanted[0], 1e-10)
    close(found[1], wanted[1], 1e-7)


@pytest.mark.parametrize("constant", [0.0, 0.3, 10.0])
def test_a_level_takes_up_any_mean_of_a_persistent_process(constant, rng):
    def build(x):
        slow = pk.ARIMA([0.99999], seasonal_ar=[0.999], period=4, sigma=1e-4, constant=x[0])
        return pk.Level(0.1) + slow + pk.Noise(0.5)

    # A unit of the constant moves the mean by 1e8.
    assert abs(with_gradient(build, rng.normal(size=60).cumsum(), 1)([constant])[1][0]) < 1e-4
