"""Every shortcut of the kernels, against a textbook filter in extended precision."""

import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

import pmkalman as pk
from pmkalman.kernels import shortcuts
from tests.reference import close, interpret, value


def textbook(T, Z, Q, h, y, prior=10.0):
    """The log-likelihood for diagonal noise. Complex parameters carry a derivative."""
    T, Z, Q, h = (np.asarray(x, np.clongdouble) for x in (T, Z, Q, h))
    a, P, total = np.zeros(len(T), T.dtype), prior * np.eye(len(T), dtype=T.dtype), 0.0
    for row in y:
        for z, noise, seen in zip(Z, h, row):
            if not np.isnan(seen):
                M, v = P @ z, seen - z @ a
                F = z @ M + noise
                a, P = a + M * v / F, P - np.outer(M, M) / F
                total -= (np.log(2 * np.pi * F) + v * v / F) / 2
        a, P = T @ a, T @ P @ T.T + Q
    return total


def trend(theta, xp):
    return np.array([[1.0, 1], [0, 1]]), np.array([[1.0, 0]]), xp.diag(theta[:2]), theta[2:]


def damped(theta, xp):
    T = np.array([[0, 1.0], [0, 0.5]]) + theta[0] * np.array([[1.0, 0], [0, 0]])
    return (
        T,
        np.array([[1.0, 0], [1, 0]]) + theta[1] * np.array([[0, 0], [0, 1.0]]),
        np.eye(2),
        theta[2:],
    )


def wide(theta, xp):
    return 0.3 * np.eye(6) + 0.6 * np.eye(6, k=1), np.ones((1, 6)), xp.diag(theta[:6]), theta[6:]


def scalar(theta, xp):
    return np.array([[0.97]]), np.array([[1.5]]), xp.diag(theta[:1]), theta[1:]


def four(theta, xp):
    T = np.array([[1.0, 1, 0, 0], [0, 0.9, 0, 0.1], [0, 0, 0.5, 0.7], [0.1, 0, -0.7, 0.5]])
    return T, np.array([[1.0, 0, 1, 0.3]]), xp.diag(theta[:4]) + theta[4], theta[5:]


MODELS = {
    "four in registers": (four, [0.3, 0.01, 0.2, 0.1, 0.05, 1.0]),
    "scalar": (scalar, [0.3, 1.0]),
    "registers": (trend, [0.3, 0.01, 1.0]),
    "slow to converge": (trend, [1e-7, 1e-12, 1.0]),
    "taped": (damped, [0.8, 0.4, 1.0, 0.5]),
    "settled": (wide, [0.5, 0.1, 0.2, 0.3, 0.1, 1.0, 0.7]),
}


def known_start(matrices):
    T, Z, Q, h = matrices
    initial = pk.Initial.known(0, 10.0, time=1)
    return pk.System(
        transition=T,
        design=Z,
        state_cov=Q,
        obs_cov=pk.core.arrays.library(h).diag(h),
        initial=initial,
    )


@pytest.mark.parametrize("series", [1, 5])
@pytest.mark.parametrize("name", MODELS)
def test_convergence_with_gaps_after_it(name, series, rng):
    (matrices, point), n = MODELS[name], 1500 if series == 1 else 400
    y = rng.normal(size=(series, n, len(matrices(np.array(point), np)[1])))
    y[:, 200:203] = y[:, 333, 0] = y[:, -1] = y[-1, 250] = np.nan
    theta, direction = pt.tensor(shape=(len(point),)), np.array(point) * rng.normal(size=len(point))
    terms = pk.loglik(known_start(matrices(theta, pt)), y)
    found, gradient = interpret([theta], [terms, pt.grad(terms.sum(), theta)])(point)
    wanted = np.array([textbook(*matrices(point + 1e-30j * direction, np), row) for row in y])
    close(found, wanted.real, 1e-12)
    close(gradient @ direction, wanted.imag.sum() * 1e30, 1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_a_constant_system_equals_the_same_one_marked_as_varying(name, rng):
    """Varying matrices turn every shortcut off. The start is diffuse, and the tape has segments."""
    (matrices, point), n = MODELS[name], 140_000 if name == "taped" else 45_000
    theta, results = pt.tensor(shape=(len(point),)), []
    y = rng.normal(size=(n, len(matrices(np.array(point), np)[1])))
    y[5000:5040] = y[30_000, 0] = np.nan
    for wrap in (lambda Q: Q, lambda Q: pk.TimeVarying(Q * np.ones((n, 1, 1)))):

        def system(theta, xp, wrap=wrap):
            T, Z, Q, h = matrices(theta, xp)
            return pk.System(transition=T, design=Z, state_cov=wrap(Q), obs_cov=xp.diag(h))

        loglik, smoothed = (
            pk.loglik(system(theta, pt), y),
            pk.smooth(system(np.array(point), np), y),
        )
        found, gradient = interpret([theta], [loglik, pt.grad(loglik, theta)])(point)
        results.append(
            (found, gradient * point, smoothed.smoothed_mean, smoothed.smoothed_var[50:])
        )
    for fast, plain in zip(*results):
        close(fast, plain)


def test_checkpointed_gradient_matches_differences(rng):
    y, phi = rng.normal(size=120_000).cumsum(), pt.scalar()
    y[rng.random(len(y)) < 0.01] = np.nan
    loglik = pk.loglik(pk.Trend(0.8, 0.1, phi) + pk.Seasonal(12, 0.01) + pk.Noise(0.5), y)
    function = interpret([phi], [loglik, pt.grad(loglik, phi)])
    close(function(0.6)[1], (function(0.6 + 1e-5)[0] - function(0.6 - 1e-5)[0]) / 2e-5, 1e-7)


def test_series_that_share_a_filter_equal_the_series_alone(rng):
    y, means = rng.normal(size=(2, 300, 40, 1)), rng.normal(size=(300, 1))
    y[:, 100:110, 7] = y[1, 299, 0] = np.nan
    sigma = np.array([[0.3], [0.9]])

    def system(sigma, mean):
        return pk.Trend(sigma, 0.1) + pk.ARIMA(ar=0.5, sigma=1.0, constant=mean)

    together, smoothed = (
        value(pk.loglik(system(sigma, means[:, 0]), y)),
        pk.smooth(system(sigma, means[:, 0]), y),
    )
    for i, j in [(0, 0), (0, 105), (0, 256), (1, 110), (1, 298), (1, 299)]:
        alone = pk.smooth(system(sigma[i, 0], means[j, 0]), y[i, j])
        close(
            together[i, j], pk.filter(system(sigma[i, 0], means[j, 0]), y[i, j]).loglik.sum(), 1e-12
        )
        for name in alone:
            close(smoothed[name][i, j], alone[name], 1e-11)


def test_the_scalar_path_gives_every_gradient_that_the_general_one_does(rng):
    y, x = pt.tensor(shape=(300,)), pt.tensor(shape=(6,))
    data, results = np.where(rng.random(300) < 0.2, np.nan, rng.normal(size=300)), []
    for start in (pk.Initial.diffuse(), pk.Initial.known(x[4], x[5])):
        for design in (1.5, pk.TimeVarying(np.full(300, 1.5))):
            system = pk.System(
                transition=0.9,
                design=design,
                state_cov=x[0],
                obs_cov=x[1],
                state_intercept=x[2],
                obs_intercept=x[3],
                initial=start,
            )
            loglik = pk.loglik(system, y)
            function = interpret([x, y], [loglik, *pt.grad(loglik, [x, y])])
            results.append(function([2.0, 0.5, 0.3, -1.0, 2.0, 3.0], data))
        for fast, plain in zip(*results[-2:]):
            close(fast, plain, 1e-12)


def rotation(angle):
    return 0.98 * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


BLOCKS = {
    "pair": lambda rng: rotation(rng.uniform(0, 3)),
    "one": lambda rng: np.array([[rng.choice([1.0, 0.0, -0.7])]]),
    "season": lambda rng: np.vstack([-np.ones(4), np.eye(3, 4)]),
    "chain": lambda rng: 0.5 * np.eye(3) + np.eye(3, k=1),
}


@given(
    st.lists(st.sampled_from(["pair", "one"]), min_size=7, max_size=10),
    st.sampled_from(list(BLOCKS)),
    st.integers(0, 10),
    st.integers(0, 1000),
)
def test_small_blocks_around_one_of_any_form(names, other, place, seed):
    rng = np.random.default_rng(seed)
    T = block_diag(*(BLOCKS[name](rng) for name in [*names[:place], other, *names[place:]]))
    m, y = len(T), np.where(rng.random((40, 1)) < 0.1, np.nan, rng.normal(size=(40, 1)))
    Z, q, direction = rng.normal(size=(1, m)), rng.uniform(0.1, 1, m), rng.normal(size=m)
    theta = pt.tensor(shape=(m,))
    loglik = pk.loglik(known_start((T, Z, pt.diag(theta), np.ones(1))), y)
    found, gradient = interpret([theta], [loglik, pt.grad(loglik, theta)])(q)
    wanted = textbook(T, Z, np.diag(q + 1e-30j * direction), np.ones(1), y)
    close(found, wanted.real, 1e-12)
    close(gradient @ direction, wanted.imag * 1e30, 1e-9)


@pytest.mark.parametrize("lag", [None, 3])
@pytest.mark.parametrize("correlated", [False, True])
def test_variances_found_once_for_a_panel_equal_those_of_a_series(lag, correlated, rng):
    y = rng.normal(size=(2, 300, 20, 2))
    y[:, :, 5, 0] = y[:, :, 9] = np.nan
    H = np.array([[1.0, 0.4 * correlated], [0.4 * correlated, 2.0]])
    system = pk.System(transition=rotation(1), design=np.eye(2), state_cov=np.eye(2), obs_cov=H)
    together, alone = pk.smooth(system, y, lag), pk.smooth(system, y[1, 280], lag)
    for name in alone:
        close(together[name][1, 280], alone[name], 1e-11)
        together[name].values[0, 0] = 0.0  # each series owns its numbers
        close(together[name][1, 280], alone[name], 1e-11)


ROUTES = {
    "differencing": (lambda x: pk.Trend(x, 0.1) + pk.Seasonal(4, 0.2) + pk.Noise(1.0), 1),
    "autoregression": (lambda x: pk.VARMA(x * rotation(1), sigma=[1.0, 2.0]), 2),
    "frame": (lambda x: pk.Level(x) + pk.Seasonal(30, 0, 3) + pk.Seasonal(99, x / 9, 2), 1),
    "small": (lambda x: pk.Matern(np.arange(600) ** 1.1, x, 9.0) + pk.Noise(1.0), 1),
    "narrow": (lambda x: pk.Level(x, outputs=2, shared=True) + pk.Noise(1.0, outputs=2), 2),
    "settled": (lambda x: pk.Trend(x, 0.3) + pk.Noise(1.0), 1),
    "hold": (lambda x: pk.Trend(x, 0.3, outputs=3) + pk.Noise(1.0, outputs=3), 3),
    "retire": (lambda x: pk.Trend(x, 0.3, outputs=3) + pk.Noise(1.0, outputs=3), 3),
}


# The smoother of one state needs a family, and is compared in families/test_one_state.py.
@pytest.mark.parametrize("name", [name for name in shortcuts.NAMES if name != "one_state"])
def test_each_route_agrees_with_the_general_filter(name, rng):
    (build, outputs), x = ROUTES[name], pt.scalar()
    loglik = pk.loglik(build(x), rng.normal(size=(600, outputs)))
    function = interpret([x], [loglik, pt.grad(loglik, x)])
    with shortcuts.without(*shortcuts.NAMES):
        general = function(0.6)
    for found, wanted in zip(function(0.6), general):
        close(found, wanted, 1e-10)
