"""Both engines against each other, and against the dense Gaussian and its differences."""

import warnings

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pmkalman as pk
from pmkalman.graph.compiled import KalmanGradient, KalmanLoglik
from tests.reference import Joint, close, interpret, random_spec, value

NAMES = {
    "T": "transition",
    "Z": "design",
    "Q": "state_cov",
    "H": "obs_cov",
    "R": "selection",
    "c": "state_intercept",
    "d": "obs_intercept",
}


def symbolic_loglik(spec, y, engine, varying):
    """A function that gives the value, and the gradient in every array and the data."""
    k, m = spec.k, len(spec.a1)
    values = {key: getattr(spec, key)[slice(None) if varying else 0] for key in NAMES}
    values |= {"a1": spec.a1[k:], "P1": spec.P1[k:, k:], "y": y}
    free = {key: pt.tensor(key, shape=array.shape) for key, array in values.items()}
    arrays = dict(free)
    if (spec.H * (1 - np.eye(y.shape[-1])) == 0).all():
        arrays["H"] = free["H"] * np.eye(y.shape[-1])
    start = pk.Initial.known(free["a1"], free["P1"], time=1)
    system = pk.System(
        **{
            name: pk.TimeVarying(arrays[key]) if varying else arrays[key]
            for key, name in NAMES.items()
        },
        initial=pk.Initial.blocks((k, pk.Initial.diffuse()), (m - k, start)),
    )
    loglik = pk.loglik(system, free["y"], engine=engine).sum()
    gradients = pytensor.grad(loglik, list(free.values()), disconnected_inputs="ignore")
    found, *slopes = interpret(list(free.values()), [loglik, *gradients])(*values.values())
    return found, dict(zip(free, slopes))


def check_against_differences(spec, y, slopes, varying, rng, tolerance=1e-7):
    for key, slope in slopes.items():
        direction = rng.normal(size=slope.shape)
        if key in ("Q", "H", "P1"):
            direction = direction + direction.swapaxes(-1, -2)
        if key == "H":
            direction = direction * (spec.H[0] != 0)
        step = np.pad(direction, (spec.k, 0)) if key in ("a1", "P1") else direction

        def at(size, key=key, step=step):
            if key == "y":
                return Joint(spec).loglik(y + size * step)
            return Joint(spec.but(**{key: getattr(spec, key) + size * step})).loglik(y)

        h = 1e-5
        wanted = (8 * (at(h) - at(-h)) - (at(2 * h) - at(-2 * h))) / (12 * h)
        assert (slope * direction).sum() == pytest.approx(wanted, rel=tolerance, abs=1e-6), key


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 3), st.data())
def test_compiled_gradient_matches_differences_of_the_dense_likelihood(seed, m, p, data):
    rng, k, varying = (
        np.random.default_rng(seed),
        data.draw(st.integers(0, m - 1)),
        data.draw(st.booleans()),
    )
    spec = random_spec(rng, 12, m, p, k, varying, dense=data.draw(st.booleans()))
    y = spec.simulate(rng, missing=0.15)
    found, slopes = symbolic_loglik(spec, y, "compiled", varying)
    close(found, Joint(spec).loglik(y))
    check_against_differences(spec, y, slopes, varying, rng, 1e-6)


def noiseless(rng):
    spec = random_spec(rng, 10, 3, 2, k=2)
    return spec.but(H=np.zeros((2, 2)))


def determined(rng):
    spec = random_spec(rng, 8, 2, 2)
    return spec.but(H=np.zeros((2, 2)), Z=[[1.0, 0.3], [2.0, 0.6]])


def unidentified(rng):
    spec = random_spec(rng, 10, 4, 1, k=3)
    return spec.but(T=np.diag([1.0, 1.0, 1.0, 0.5]), Z=[[1.0, 2.0, 0.0, 1.0]])


CASES = {
    "dense noise": lambda rng: random_spec(rng, 8, 2, 3, dense=True),
    "diffuse and varying": lambda rng: random_spec(rng, 9, 4, 2, k=3, varying=True, r=2),
    "noiseless": noiseless,
    "determined": determined,
    "unidentified": unidentified,
}


@pytest.mark.parametrize("name", CASES)
def test_engines_agree_in_value_and_gradient(name, rng):
    spec, varying = CASES[name](rng), "varying" in name
    y = spec.simulate(rng, missing=0.2)
    (fast, slopes), (slow, wanted) = (
        symbolic_loglik(spec, y, e, varying) for e in ("compiled", "scan")
    )
    assert np.isfinite(fast)
    close(fast, slow, 1e-10)
    # A change of T or Z would identify more of the start, so there no derivative exists.
    for key in slopes.keys() - ({"T", "Z"} if name == "unidentified" else set()):
        np.testing.assert_allclose(slopes[key], wanted[key], rtol=1e-8, atol=1e-10)
    if name != "determined":
        close(fast, Joint(spec).loglik(y))


def test_engines_agree_on_a_panel_with_weights(rng):
    y = rng.normal(size=(3, 9, 1))
    y[1, 2:4] = np.nan
    sigma, phi = pt.vector("sigma"), pt.scalar("phi")
    results = []
    for engine in ("compiled", "scan"):
        terms = pk.loglik(pk.Trend(sigma, 0.2, phi) + pk.Noise(0.7), y, engine)
        cost = pt.logsumexp(terms)  # its cotangents depend on the values
        results.append(
            interpret([sigma, phi], [terms, *pt.grad(cost, [sigma, phi])])([0.2, 0.5, 1.0], 0.8)
        )
    for fast, slow in zip(*results):
        close(fast, slow, 1e-10)


@pytest.mark.parametrize("engine", ["compiled", "scan"])
def test_impossible_parameters_give_minus_infinity(engine):
    q, h, t, rho, p0 = x = pt.scalars(*"qhtrp")
    system = pk.System(
        transition=[[t, 0], [0, 0.5]],
        design=[[1, 1]],
        state_cov=[[q, rho], [rho, 1]],
        obs_cov=[[h]],
        initial=pk.Initial.blocks((1, pk.Initial.stationary()), (1, pk.Initial.known(0, p0))),
    )
    function = interpret(x, pk.loglik(system + pk.Noise(3.0), [1.0, 2.0, 0.5], engine))
    good = [1.0, 1.0, 0.5, 0.2, 1.0]
    assert np.isfinite(function(*good))
    for at, bad in [
        (0, -1),
        (1, -1),
        (2, 1.0),
        (2, -1.2),
        (3, 2),
        (4, -0.1),
        (0, np.nan),
        (1, np.inf),
    ]:
        assert function(*good[:at], bad, *good[at + 1 :]) == -np.inf, (at, bad)


@pytest.mark.parametrize("engine", ["compiled", "scan"])
def test_data_that_a_noiseless_system_cannot_produce(engine):
    y = pt.vector("y")
    function = interpret([y], pk.loglik(pk.Trend(0, 0), y, engine))
    close(function([1.0, 3.0, 5.0, 7.0]), -np.log(2 * np.pi))
    assert function([1.0, 3.0, 5.0, 7.1]) == -np.inf


def filters_in(function):
    return [
        node.op for node in function.maker.fgraph.apply_nodes if isinstance(node.op, KalmanLoglik)
    ]


@pytest.mark.parametrize("shape", [(20, 1), (3, 20, 1)])
def test_value_and_gradient_run_one_filter_for_only_the_gradients_in_use(shape, rng):
    theta, y = pt.tensor(shape=(2,)), rng.normal(size=shape)
    loglik = pk.loglik(pk.Level(theta[0]) + pk.Noise(theta[1]), y).sum()
    outputs = [loglik, pt.grad(loglik, theta)]
    function = pytensor.function([theta], outputs, mode="NUMBA")
    [op] = filters_in(function)
    assert isinstance(op, KalmanGradient) and op.wanted == (False, True, True)
    for fast, slow in zip(function([0.5, 1.5]), interpret([theta], outputs)([0.5, 1.5])):
        close(fast, slow, 1e-13)


@pytest.mark.slow
def test_jax_runs_the_scan_in_place_of_the_kernel(rng):
    theta, y = pt.tensor(shape=(3,)), rng.normal(size=15).cumsum()
    y[4] = np.nan
    loglik = pk.loglik(pk.Trend(theta[0], 0.1) + pk.ARIMA(ar=theta[1:2], sigma=theta[2]), y)
    outputs, point = [loglik, pt.grad(loglik, theta)], [0.5, 0.6, 0.8]
    function = pytensor.function([theta], outputs, mode="JAX")
    assert not filters_in(function)
    for found, wanted in zip(function(point), interpret([theta], outputs)(point)):
        close(found, wanted, 1e-10)


def test_second_derivatives_match_differences_of_the_gradient(rng):
    theta, y = pt.tensor(shape=(3,)), rng.normal(size=12).cumsum()
    loglik = pk.loglik(pk.Level(theta[0]) + pk.ARIMA(ar=theta[1:2], sigma=theta[2]), y)
    gradient, point, direction = (
        pt.grad(loglik, theta),
        np.array([0.5, 0.6, 0.8]),
        rng.normal(size=3),
    )
    first = interpret([theta], gradient)
    wanted = (first(point + 1e-6 * direction) - first(point - 1e-6 * direction)) / 2e-6
    close(interpret([theta], pt.grad(gradient @ direction, theta))(point), wanted, 1e-7)


def test_gradient_through_stationary_and_time_zero_starts(rng):
    spec = random_spec(rng, 10, 3, 2)
    y, T, c = spec.simulate(rng), pt.tensor(shape=(3, 3)), pt.tensor(shape=(3,))
    for start in (pk.Initial.stationary(), pk.Initial.known([1.0, 2, 3], 2.0)):
        loglik = pk.loglik(spec.system(transition=T, state_intercept=c, initial=start), y)
        slopes = interpret([T, c], pt.grad(loglik, [T, c]))(spec.T[0], spec.c[0])
        dT, dc = 1e-6 * rng.normal(size=(3, 3)), 1e-6 * rng.normal(size=3)
        up, down = (
            value(
                pk.loglik(
                    spec.system(
                        transition=spec.T[0] + s * dT,
                        state_intercept=spec.c[0] + s * dc,
                        initial=start,
                    ),
                    y,
                )
            )
            for s in (1, -1)
        )
        close((slopes[0] * dT).sum() + slopes[1] @ dc, (up - down) / 2, 1e-7)


@pytest.mark.parametrize("mode", ["NUMBA", "FAST_COMPILE"])
def test_lengths_known_only_at_run_time_are_checked(mode):
    y, Z = pt.matrix("y"), pt.tensor("Z", shape=(None, 1, None))
    system = pk.System(
        transition=np.eye(2), design=pk.TimeVarying(Z), state_cov=np.eye(2), obs_cov=1.0
    )
    function = pytensor.function([y, Z], pk.loglik(system, y), mode=mode)
    assert np.isfinite(function(np.ones((5, 1)), np.ones((5, 1, 2))))
    for y_shape, Z_shape, message in [
        ((5, 1), (4, 1, 2), "design has 4 time steps; expected 5"),
        ((5, 1), (1, 1, 2), "design has 1 time steps; expected 5"),
        ((5, 1), (5, 1, 3), "design has 3 columns; expected 2"),
        ((5, 2), (5, 1, 2), "y has 2 columns; expected 1"),
        ((0, 1), (0, 1, 2), "has 0 time steps"),
    ]:
        with pytest.raises(ValueError, match=message):
            function(np.ones(y_shape), np.ones(Z_shape))


@pytest.mark.parametrize(
    ("build", "dense"),
    [
        (pt.diag, False),
        (lambda x: pt.eye(3) * x**2, False),
        (lambda x: pt.diag(x) ** 2 + np.eye(3), False),
        (lambda x: [[x[0], 0, 0], [0, x[1], 0], [0, 0, 1]], False),
        (lambda x: pt.diag(x) + 0.1, True),
        (lambda x: pt.set_subtensor(pt.diag(x)[:2, :2], 0.3), True),
        (lambda x: pt.exp(pt.diag(x)), True),
    ],
)
def test_diagonal_noise_is_recognised_in_the_graph(build, dense, rng):
    spec, x, point = random_spec(rng, 6, 2, 3), pt.tensor(shape=(3,)), np.array([0.5, 1.0, 2.0])
    y, system = spec.simulate(rng), spec.system(obs_cov=build(x))
    function = interpret([x], [pk.loglik(system, y), system.obs_cov])
    loglik, H = function(point)
    close(H, interpret([x], pt.as_tensor(pk.core.arrays.as_array(build(x), "H")))(point))
    close(loglik, Joint(spec.but(H=H)).loglik(y))
    assert filters_in(function)[0].blueprint.layout.states == (5 if dense else 2)


@pytest.mark.parametrize("varying", [False, True])
def test_the_scan_waits_through_leading_gaps(varying):
    """A flat prior stays flat, so a gap of k steps only adds -k log φ."""
    nile, gaps, phi = pk.datasets.nile().to_numpy()[:20], np.array([0, 2, 40]), pt.scalar()
    y = np.stack([np.r_[np.full(k, np.nan), nile, np.full(40 - k, np.nan)] for k in gaps])
    T = np.array([[1.0, 1], [0, 0]]) + phi * np.array([[0, 0], [0, 1.0]])
    system = pk.System(
        transition=pk.TimeVarying(T * np.ones((60, 1, 1))) if varying else T,
        design=[[1.0, 0]],
        state_cov=np.diag([1000.0, 100]),
        obs_cov=15000.0,
    )
    terms = pk.loglik(system, y[..., None], engine="scan")
    found, slope = interpret([phi], [terms, pt.grad(terms[2] - terms[0], phi)])(0.5)
    close(found, found[0] - gaps * np.log(0.5))
    close(slope, -40 / 0.5)


@pytest.mark.slow
def test_a_large_system_compiles_without_a_warning(rng):
    s, y, A = pt.dscalar(), rng.normal(size=10), 0.1 * rng.normal(size=(40, 40))
    system = pk.System(
        transition=s * A,
        design=A[0],
        state_cov=s * np.eye(10),
        selection=s * A[:, :10].copy(),
        obs_cov=1,
    )
    loglik = pk.loglik(system, y)
    assert loglik.owner.inputs[0].owner.op.constants[0].nbytes > 10**6
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = pytensor.function([s], loglik, mode="NUMBA")(0.5)
    assert not [x for x in caught if "Cannot cache" in str(x.message)]
    close(found, interpret([s], loglik)(0.5))
