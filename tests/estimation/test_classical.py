"""The information form, the steady state and maximum likelihood."""

import pickle
from fractions import Fraction

import numpy as np
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from scipy import linalg

import pmkalman as pk
from tests.reference import close, random_spec


def test_information_form_is_accurate_under_a_huge_prior(rng):
    y, exact = rng.normal(size=12), np.vectorize(Fraction, otypes=[object])
    T, z = np.array([[1.0, 1], [0, 1]]), np.array([1.0, 0.3])
    system = pk.System(
        transition=T,
        design=[z],
        state_cov=np.eye(2) / 8,
        obs_cov=1.0,
        initial=pk.Initial.known(0, 1e12, time=1),
    )
    found = pk.filter(system, y, form="information")
    T, z, a, P = exact(T), exact(z), exact(np.zeros(2)), exact(1e12 * np.eye(2))
    for t in range(12):  # in rational numbers
        F, v = z @ P @ z + 1, Fraction(y[t]) - z @ a
        a, P = a + P @ z * v / F, P - np.outer(P @ z, P @ z) / F
        close(found.loglik[t], -(np.log(2 * np.pi * float(F)) + float(v * v / F)) / 2)
        close(found.filtered_mean[t], a)
        close(found.filtered_cov[t], P)
        a, P = T @ a, T @ P @ T.T + exact(np.eye(2) / 8)
    for function in (pk.filter, pk.smooth, pk.loglik):
        with pytest.warns(UserWarning, match=r"Initial\.diffuse"):
            function(system, y)


def test_many_outputs_need_no_square_matrix_until_it_is_read(rng):
    def system(p):
        return pk.Factors(np.linspace(-1, 1, 2 * p).reshape(p, 2), 0.5 * np.eye(2), sigma=1.0)

    y = rng.normal(size=(5, 100_000))
    assert pk.filter(system(100_000), y, form="information").innovation_cov.shape == (
        5,
        100_000,
        100_000,
    )
    small, Z = (
        pickle.loads(pickle.dumps(pk.filter(system(40), y[:, :40], form="information"))),
        system(40).design,
    )
    close(small.innovation_cov, Z @ small.predicted_cov.values @ Z.T + np.eye(40))


def test_information_form_needs_noise():
    with pytest.raises(ValueError, match="positive definite obs_cov"):
        pk.filter(pk.Level(1.0), [1.0, 2.0], form="information")


@pytest.mark.parametrize(
    ("q", "h"), [(1469.1, 15099.0), (1e-12, 1.0), (3e-18, 1e-18), (1.0, 0.0), (0.0, 1.0)]
)
def test_steady_state_of_the_local_level(q, h):
    found, P = (
        pk.steady_state(pk.Level(q**0.5) + pk.Noise(h**0.5)),
        (q + np.sqrt(q * q + 4 * q * h)) / 2,
    )
    close(found.predicted_cov, [[P]])
    close(found.gain, [[P / (P + h)]])
    close(found.filtered_cov, [[P * h / (P + h)]])


@pytest.mark.parametrize(
    "build",
    [
        lambda rng: random_spec(rng, 1, 4, 2, dense=True).system(),
        lambda rng: pk.Trend(0, 0.1) + pk.Seasonal(4, 0.5),
        lambda rng: pk.ARIMA(ar=0.5, d=1, ma=2.0, sigma=1.0),
        lambda rng: pk.System(transition=1.5, design=1.0, state_cov=0.0, obs_cov=2.0),
        lambda rng: pk.Level([0.5, 2.0]) + pk.Noise(1.0),
    ],
    ids=["dense", "noiseless", "not invertible", "explosive", "batch"],
)
def test_steady_state_is_the_limit_of_the_filter(build, rng):
    system = build(rng)
    limit = pk.filter(system, np.zeros((3000, system.n_outputs))).isel(time=-1)
    for name, found in pk.steady_state(system).items():
        np.testing.assert_allclose(found, limit[name], atol=1e-9)


def test_steady_state_matches_scipy_and_ignores_fixed_seasonals(rng):
    spec = random_spec(rng, 1, 5, 2)
    close(
        pk.steady_state(spec.system()).predicted_cov,
        linalg.solve_discrete_are(spec.T[0].T, spec.Z[0].T, spec.Q[0], spec.H[0]),
    )
    found = pk.steady_state(pk.Level(1.0) + pk.Seasonal(4, 0) + pk.Noise(1.0)).predicted_cov
    close(found, np.diag([(1 + 5**0.5) / 2, 0, 0, 0]))


def test_no_steady_state():
    with pytest.raises(ValueError, match="never see"):
        pk.steady_state(pk.Level(1.0) + pk.Level(1.0, name="other") + pk.Noise(1.0))
    with pytest.raises(ValueError, match="varies in time"):
        pk.steady_state(pk.Regression(np.ones(5), 0.1) + pk.Noise(1.0))


def local_level(level, noise):
    return pk.System(transition=1.0, design=1.0, state_cov=[[level]], obs_cov=[[noise]])


@pytest.mark.parametrize("start", [(1000, 10_000), (1, 1), (1e6, 10)])
@pytest.mark.parametrize("bounds", [None, {"level": (0, None), "noise": (0, None)}])
def test_nile_maximum_likelihood(start, bounds):
    y = pk.datasets.nile()
    fit = pk.fit_mle(local_level, dict(zip(("level", "noise"), start)), y, bounds)
    assert fit.converged and [round(v, 1) for v in fit.params.values()] == [1469.2, 15098.5]
    reference = sm.tsa.UnobservedComponents(y.to_numpy(), "llevel", use_exact_diffuse=True)
    reference = reference.smooth(list(fit.params.values())[::-1], cov_type="approx")
    close(fit.loglik, reference.llf)
    close(fit.aic, reference.aic)
    close(fit.summary()["std_error"], reference.bse[::-1], 1e-4)
    close(pk.filter(fit.system, y).loglik.sum(), fit.loglik)


def test_array_parameters_in_a_dict(rng):
    y = sm.tsa.arma_generate_sample([1, -0.5, 0.3], [1], 200, distrvs=rng.standard_normal)
    fit = pk.fit_mle(
        lambda p: pk.ARIMA(ar=p["ar"], sigma=pt.exp(p["log_sigma"])),
        {"ar": [0, 0], "log_sigma": 0},
        y,
    )
    reference = sm.tsa.SARIMAX(y, order=(2, 0, 0)).fit(disp=False, pgtol=1e-10, factr=10)
    found = [*fit.params["ar"], np.exp(2 * fit.params["log_sigma"])]
    assert abs(reference.model.score(found)).max() < 1e-5
    close(pk.filter(fit.system, y).loglik.sum(), reference.llf, 1e-9)
    assert fit.cov.index.tolist() == ["ar[0]", "ar[1]", "log_sigma"]


def test_the_convergence_report_is_honest():
    y, start = pk.datasets.nile(), {"level": 10.0, "noise": 10.0}
    with pytest.warns(UserWarning, match="Not converged in 2 iterations"):
        assert not pk.fit_mle(local_level, start, y, max_iterations=2).converged
    with pytest.warns(UserWarning, match="unidentified"):
        assert not pk.fit_mle(
            lambda level, noise: local_level(1469, level + noise), start, y
        ).converged
    fit = pk.fit_mle(local_level, start, y, {"level": (0, 500)})
    assert (
        fit.converged and "At a bound: level" in fit.message and np.isnan(fit.std_errors["level"])
    )
    with pytest.raises(ValueError, match="state_cov is not positive semidefinite"):
        pk.fit_mle(local_level, start | {"level": -1}, y)


@pytest.mark.parametrize("steps", [14, 15, 17, 20])
@pytest.mark.parametrize("bounds", [None, {"ma": (-1, 1), "slow": (-1, 1), "sigma": (1, None)}])
def test_too_short_a_series_does_not_identify_the_airline_model(steps, bounds):
    def airline(ma, slow, sigma):
        return pk.ARIMA((), 1, [ma], sigma, (), 1, [slow], 12)

    for start in [(-0.4, -0.6, 100), (0.1, 0.1, 300), (0.5, -0.2, 20)]:
        with pytest.warns(UserWarning, match="not identified"):
            fit = pk.fit_mle(
                airline,
                dict(zip(["ma", "slow", "sigma"], start)),
                pk.datasets.nile().to_numpy()[:steps],
                bounds,
            )
        assert not fit.converged and np.isnan(fit.std_errors["slow"])
