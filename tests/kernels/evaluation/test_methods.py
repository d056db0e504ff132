"""Each method that replaces the filter, against the filter, in value and gradient."""

from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pmkalman as pk
from pmkalman.core.power import Power
from pmkalman.graph.blueprint import draw_up, flattened
from pmkalman.graph.compiled import KalmanLoglik
from pmkalman.graph.engines import loglik_graph
from pmkalman.system import parts_of
from tests.reference import close, interpret

X = np.random.default_rng(0).normal(size=(150, 2))
SYSTEMS = {
    "airline": lambda x: pk.ARIMA((), 1, x[:1], x[1], (), 1, x[2:3], 12),
    "sarima": lambda x: pk.ARIMA(
        x[:2] - 0.3, 1, x[2:3], x[3], x[4:5], 1, -x[5:6], 7, constant=x[0]
    ),
    "autoregression": lambda x: pk.ARIMA(pk.stationary_ar(x[:5] - 0.4), sigma=x[5], constant=x[1]),
    "no moving average yet": lambda x: pk.ARIMA(x[:1], 0, x[1:4] - POINT[1:4], 1.0),
    "structural": lambda x: pk.Trend(x[0], x[1]) + pk.Seasonal(12, x[2]) + pk.Noise(x[3]),
    "all harmonics": lambda x: pk.Level(x[0]) + pk.Seasonal(12, x[1], 6) + pk.Noise(x[2]),
    "two seasons": lambda x: pk.Seasonal(7, x[0]) + pk.Seasonal(4, x[1], [1]) + pk.Level(x[2]),
    "output gap": lambda x: (
        pk.Trend(x[0], x[1], x[2])
        + pk.Cycle(9 * x[3] + 2, x[4], x[5])
        + pk.ARIMA(x[:2] / 2, sigma=0.3)
    ),
    "regression": lambda x: pk.ARIMA(x[:1], 1, x[1:2], x[2]) + pk.Regression(X) + pk.Noise(0.2),
    "coefficients": lambda x: (
        pk.Level(x[0]) + pk.Seasonal(4, 0) + pk.Regression(X, coef=x[1:3]) + pk.Noise(x[3])
    ),
}
POINT = np.array([0.55, 0.2, 0.6, 0.8, 0.35, 0.45])


def three_ways(build, y, point=POINT):
    """As it is; by differences alone, with NaN if that gives up; and by the filter alone."""
    x, data = pt.tensor(shape=np.shape(point)), pt.tensor(shape=y.shape)
    blueprint, inputs, _ = draw_up(parts_of(build(x)))
    program = blueprint.program
    broken = replace(program.matrices, constants=[np.nan] * len(program.matrices.constants))
    shortcut = replace(blueprint, program=replace(program, matrices=broken))
    plain, arrays, _ = flattened(blueprint, inputs, data)
    outputs = []
    for own in ((blueprint, inputs), (shortcut, inputs), (plain, arrays)):
        terms = pt.atleast_1d(loglik_graph(*own, data, "compiled", Power()))
        cost = (terms * (1 + pt.arange(terms.size))).sum()
        outputs += [terms, *pt.grad(cost, [x, data])]
    found = interpret([x, data], outputs)(point, y)
    return found[:3], found[3:6], found[6:]


def walk(rng, *shape):
    return rng.normal(size=(*shape, 150, 1)).cumsum(-2)


@pytest.mark.parametrize("gaps", [[], [0, 1, 2, 149], [5, 70, 71]])
@pytest.mark.parametrize("name", SYSTEMS)
def test_differences_equal_the_filter(name, gaps, rng):
    y = walk(rng)
    y[gaps] = np.nan
    _, shortcut, plain = three_ways(SYSTEMS[name], y)
    for found, wanted in zip(shortcut, plain):
        close(found, wanted, 1e-9)


@pytest.mark.parametrize("own_parameters", [False, True])
def test_differences_on_a_ragged_panel(own_parameters, rng):
    y = walk(rng, 4)
    y[2, :30] = y[3, 50] = y[3, 120:] = np.nan
    scale = np.array([1, 0.5, 2, 1.5]) if own_parameters else 1.0
    _, shortcut, plain = three_ways(lambda x: SYSTEMS["sarima"](x) + pk.Noise(x[0] * scale), y)
    for found, wanted in zip(shortcut, plain):
        close(found, wanted, 1e-9)


def test_a_long_series_whose_factor_settles(rng):
    y = rng.normal(size=(3000, 1))
    for name in ("no moving average yet", "autoregression", "airline"):
        _, shortcut, plain = three_ways(SYSTEMS[name], y)
        for found, wanted in zip(shortcut, plain):
            close(found, wanted, 1e-9)


HARD = {
    "a fixed trend and season": lambda x: (
        pk.Trend(0, 1e-7 * x[0]) + pk.Seasonal(12, 0) + pk.Noise(x[1])
    ),
    "clustered roots": lambda x: pk.ARIMA(-np.poly([0.97] * 4)[1:], sigma=x[0]),
    "a regressor that is a trend": lambda x: (
        pk.Trend(x[0], x[1], 0.9) + pk.Regression(np.ones(1500))
    ),
}


@pytest.mark.parametrize("name", HARD)
def test_differences_give_way_where_they_would_lose_digits(name, rng):
    chosen, shortcut, plain = three_ways(HARD[name], rng.normal(size=(1500, 1)))
    assert not np.isfinite(shortcut[0])
    for found, wanted in zip(chosen[:2], plain):
        close(found, wanted, 1e-9)


def test_low_harmonics_of_a_long_period_are_never_differenced():
    blueprint, *_ = draw_up(parts_of(pk.Level(pt.scalar()) + pk.Seasonal(365.25, 0.1, 4)))
    assert blueprint.program.differenced is None


@given(
    st.lists(st.floats(-9, 1), min_size=4, max_size=4),
    st.sampled_from([4, 12]),
    st.integers(30, 600),
)
def test_any_variances_keep_their_digits(log_sigmas, period, n):
    y = np.random.default_rng(n).normal(size=(n, 1)).cumsum(0)
    scales = np.exp(log_sigmas)

    def build(x):
        sigmas = scales * x[:4]
        return pk.Trend(sigmas[0], sigmas[1]) + pk.Seasonal(period, sigmas[2]) + pk.Noise(sigmas[3])

    chosen, _, plain = three_ways(build, y)
    close(chosen[0], plain[0], 1e-10)
    close(chosen[1], plain[1], 1e-7)


@pytest.mark.parametrize("lags", [1, 3])
@pytest.mark.parametrize("shape", [(), (2,)])
def test_a_complete_var_equals_the_same_with_a_missing_last_step(lags, shape, rng):
    x, y = pt.tensor(shape=(lags * 9 + 6,)), rng.normal(size=(*shape, 40, 3))
    ar, corr = x[6:].reshape((lags, 3, 3)), 0.4 + 0.6 * np.eye(3)
    system = pk.VARMA(ar, sigma=pt.exp(x[:3]), corr=corr, constant=x[3:6])
    longer = np.concatenate([y, np.nan * y[..., :1, :]], axis=-2)
    terms = [pk.loglik(system, data) for data in (y, longer)]
    slopes = [pt.grad(pt.exp(0.01 * term).sum(), x) for term in terms]
    found = interpret([x], terms + slopes)(0.15 * rng.normal(size=x.type.shape))
    close(found[0], found[1], 1e-12)
    close(found[2], found[3], 1e-10)


def test_the_likelihood_is_one_node_on_the_arguments_themselves():
    a, b, times = pt.dscalar("a"), pt.dscalar("b"), np.arange(150.0)
    system = (
        pk.Trend(a, b, a)
        + pk.Cycle(b, a, b)
        + pk.Seasonal(b, a, 2)
        + pk.ARIMA([a, b], 1, [b], a)
        + pk.Regression(X, a)
        + pk.Regression(X, coef=[a, b], name="own")
        + pk.Matern(times, a, b, 2.5)
        + pk.ContinuousTime(times, drift=a, diffusion_cov=b, design=1.0)
        + pk.Factors([[a]], [[b]], a)
    )
    node = pk.loglik(system, times).owner.inputs[0].owner
    assert isinstance(node.op, KalmanLoglik)
    assert {x for x in node.inputs[1:] if x.owner or x.name} == {a, b}
