"""Each case is checked against the same sums of a dense, finer series."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

import pmkalman as pk
from tests.reference import Affine, Joint, Spec, close, interpret, posterior, random_spec, value

RNG = np.random.default_rng(0)
N = 18


def dense(system, steps, initial):
    """The joint Gaussian of a constant system over these steps. Diffuse states come first."""
    k, m = initial, len(system.states)
    names = (
        "transition",
        "design",
        "state_cov",
        "selection",
        "obs_cov",
        "state_intercept",
        "obs_intercept",
    )
    matrices = {letter: getattr(system, name) for letter, name in zip("TZQRHcd", names)}
    T, Q, c = (
        matrices["T"][k:, k:],
        (matrices["R"] @ matrices["Q"] @ matrices["R"].T)[k:, k:],
        matrices["c"][k:],
    )
    a1, P1 = np.zeros(m), np.zeros((m, m))
    a1[k:] = np.linalg.solve(np.eye(m - k) - T, c)
    P1[k:, k:] = np.linalg.solve(np.eye((m - k) ** 2) - np.kron(T, T), Q.ravel()).reshape(
        m - k, m - k
    )
    arrays = {name: np.broadcast_to(x, (steps, *x.shape)) for name, x in matrices.items()}
    return Joint(Spec(**arrays, a1=a1, P1=P1, k=k))


def mixed(joint, matrix):
    joint.y = Affine(matrix @ joint.y.mean, matrix @ joint.y.root, matrix @ joint.y.free)
    return joint


def lag_matrix(weights, lead):
    """From all outputs over `lead` earlier steps and N more, to their sums over those N."""
    blocks = [
        np.kron(np.eye(N, N + lead, lead - j), np.diag([(w + [0] * lead)[j] for w in weights]))
        for j in range(lead + 1)
    ]
    return sum(blocks)


SYSTEMS = {
    "level": (pk.Level(0.7) + pk.Noise(0.3), 1),
    "trend": (pk.Trend(0.5, 0.2, 0.8, drift=0.3), 1),
    "season": (pk.Trend(0.5, 0.2) + pk.Seasonal(5, 0.3) + pk.Cycle(7, 0.8, 1), 6),
    "arima": (pk.ARIMA([0.5], 1, [0.4], 1.0, constant=0.2), 1),
    "arma": (pk.ARIMA([0.5, 0.2], 0, [0.4], 1.0, constant=2), 0),
    "ets": (pk.ETS(0.4, 0.1, sigma=1.0), 2),
}


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("weights", [[1, 1, 1], [1, 2, 3, 2, 1], [0, 0.5]])
def test_lags_start_exactly(name, weights):
    (system, k), lead = SYSTEMS[name], len(weights) - 1
    y = np.where((np.arange(N) % 4 == 2) | (np.arange(N) >= N - 2), np.nan, RNG.normal(size=N))
    joint, lagged = (
        mixed(dense(system, N + lead, k), lag_matrix([weights], lead)),
        pk.Lagged(system, weights),
    )
    close(value(pk.loglik(lagged, y)), joint.loglik(y))
    close(
        pk.smooth(lagged, y).smoothed_mean[:, 0],
        joint.given(joint.x, y)[0].reshape(N + lead, -1)[lead:, 0],
    )
    close(
        pk.forecast(lagged, 2, y=y[:-2]).observed_sd[:, 0] ** 2,
        joint.given(joint.y, y)[1].diagonal()[-2:],
    )


@settings(max_examples=15)
@given(st.integers(0, 999), st.integers(0, 3), st.integers(0, 3), st.booleans())
def test_each_output_has_its_weights_and_a_known_start_moves_back(seed, first, second, is_dense):
    rng, lead = np.random.default_rng(seed), max(first, second)
    weights = [list(rng.normal(size=count + 1)) for count in (first, second)]
    spec, y = random_spec(rng, N + lead, 3, 2, dense=is_dense), rng.normal(size=(N, 2))
    joint = mixed(Joint(spec), lag_matrix(weights, lead))
    close(
        value(pk.loglik(pk.Lagged(spec.system(), dict(enumerate(weights))), y)),
        joint.loglik(y),
        1e-8,
    )


def test_the_gradient_in_weights_and_dynamics():
    y, x = RNG.normal(size=(N, 2)), pt.vector(shape=(3,))

    def system(x):
        shared = pk.Trend(x[0], 0.1, x[1], outputs=["gdp", "jobs"], shared=True)
        return pk.Lagged(shared, {"jobs": [0.5, x[2], x[0]]}) + pk.Noise(1, outputs=2)

    point = np.array([0.4, 0.7, -0.3])
    found = interpret([x], pytensor.grad(pk.loglik(system(x), y), x))(point)
    sides = [
        [value(pk.loglik(system(point + s * step), y)) for s in (1, -1)]
        for step in 1e-5 * np.eye(3)
    ]
    close(found, np.array(sides) @ [1, -1] / 2e-5, 1e-7)


def test_a_lagged_regression_sums_its_regressors():
    months = pd.period_range("2020-01", periods=N + 3, freq="M")
    x = pd.Series(RNG.normal(size=N + 3), months, name="x")
    y = pd.Series(RNG.normal(size=N), months[:N]).where(np.arange(N) % 3 == 2)
    lagged, summed = (
        own + pk.Noise(1)
        for own in (pk.Lagged(pk.Regression(x), [1, 1, 1]), pk.Regression(x.rolling(3).sum()))
    )
    close(*(value(pk.loglik(own, y)) for own in (lagged, summed)))
    close(*(pk.forecast(own, 3, y=y).observed_mean for own in (lagged, summed)))
    with pytest.raises(ValueError, match="at 2020-01 needs 'regression' at earlier times"):
        pk.loglik(lagged, y.fillna(0))


def test_the_likelihood_of_a_monthly_and_quarterly_factor_model():
    months = pd.period_range("2000-01", periods=60, freq="M")
    monthly = pd.DataFrame(RNG.normal(size=(60, 3)), months, list("abc")).mask(
        RNG.random((60, 3)) < 0.1
    )
    quarterly = pd.Series(
        RNG.normal(size=20), pd.period_range("2000Q1", periods=20, freq="Q"), name="q"
    )
    theirs = sm.tsa.DynamicFactorMQ(
        monthly, endog_quarterly=quarterly.to_frame(), factor_orders=2, standardize=False
    )
    loadings, ar, own_ar, variances = (
        [0.8, 0.5, -0.4, 0.3],
        [0.5, 0.2],
        [0.3, -0.2, 0.1, 0.4],
        [0.5, 0.7, 0.9, 0.1],
    )
    names = list("abcq")
    factor = pk.Factors(np.c_[loadings], np.reshape(ar, (2, 1, 1)), outputs=names)
    own = pk.VARMA(np.diag(own_ar), sigma=np.sqrt(variances), outputs=names)
    ours = pk.loglik(
        pk.Lagged(factor + own, {"q": [1, 2, 3, 2, 1]}), pk.mix_frequencies(quarterly, monthly)
    )
    close(value(ours), theirs.loglike(np.r_[loadings, ar, 1, own_ar, variances]))


@pytest.mark.parametrize("how", ["sum", "mean"])
def test_periods_of_unequal_length(how):
    days = pd.date_range("2024-01-01", "2024-04-30", freq="B")
    inner = pk.Level(0.3, outputs=["fast", "slow"], shared=True) + pk.Noise([1, 0.5], outputs=2)
    fast = pd.Series(RNG.normal(size=60), days[5:65], name="fast")
    slow = pd.Series(
        [3.0, 1.0, 2.0], pd.date_range("2024-01-01", periods=3, freq="MS"), name="slow"
    )
    y, system = pk.mix_frequencies(slow, fast), pk.Aggregated(inner, {"slow": "M"}, how)
    sums = np.tril(days.month.values[:, None] == days.month.values) * 1.0
    sums /= sums.sum(1, keepdims=True) if how == "mean" else 1
    joint = mixed(
        dense(inner, len(days), 1),
        np.kron(np.eye(len(days)), np.diag([1, 0])) + np.kron(sums, np.diag([0, 1])),
    )
    whole = y[["fast", "slow"]].reindex(days).to_numpy()
    close(value(pk.loglik(system, y)), joint.loglik(whole))
    april = pk.forecast(system, ["2024-04-30"], y=y).sel(output="slow")
    mean, cov = joint.given(joint.y[-1:], whole)
    close([april.observed_mean.item(), april.observed_sd.item() ** 2], [mean.item(), cov.item()])
    with pytest.raises(ValueError, match="belongs at its last step"):
        pk.loglik(system, y.shift(-1))
    with pytest.raises(ValueError, match="Begin the data with the whole period"):
        pk.loglik(system, y[3:])


@pytest.mark.parametrize("stamps", ["MS", "ME", "periods"])
@pytest.mark.parametrize("quarters", ["QS", "QE", "periods"])
def test_a_coarse_value_goes_to_the_last_step_of_its_period(stamps, quarters):
    def index(kind, start, count, unit):
        return (
            pd.period_range(start, periods=count, freq=unit)
            if kind == "periods"
            else pd.date_range(start, periods=count, freq=kind)
        )

    monthly = pd.Series(np.arange(7.0), index(stamps, "2020-02-01", 7, "M"))
    quarterly = pd.Series([1.0, 2, 3], index(quarters, "2020-01-01", 3, "Q"))
    found = pk.mix_frequencies(
        {"q": quarterly, "m": monthly, "y": pd.Series([8.0, 9], [2019, 2020])}
    )
    assert found.index.equals(index(stamps, "2019-01-01", 24, "M"))
    places = {name: np.flatnonzero(found[name].notna()).tolist() for name in found}
    assert places == {"q": [14, 17, 20], "m": list(range(13, 20)), "y": [11, 23]}


def test_default_priors_and_scales_reach_through_the_lags():
    y = np.where(np.arange(N) % 3 == 2, 300 + RNG.normal(size=N), np.nan)
    with pm.Model() as model:
        inner = pk.ARIMA(order=(1, 0, 0)) + pk.Noise(pk.HeavyTailed(0.5, 4))
        pk.StateSpace("y", pk.Lagged(inner, [1, 1, 1]), observed=y)
        precision = RNG.gamma(2, 0.5, N)
        precision[0] = 1.0
        fit = posterior(
            arima_ar_pacf=[[0.5]],
            arima_sigma=[1],
            arima_mean=[100],
            noise_sigma_precision=[precision],
        )
        found = pk.log_likelihood(fit, "one_step")["y"].sum()
    close(value(model["arima_mean"].owner.inputs[-2]), np.nanmean(y) / 3)
    plain = pk.ARIMA([0.5], sigma=1, constant=50) + pk.Noise(pk.TimeVarying(0.5 / precision**0.5))
    close(found, value(pk.loglik(pk.Lagged(plain, [1, 1, 1]), y)))


def test_a_single_weight_scales_correlated_noise():
    y, corr = RNG.normal(size=(N, 2)), [[1, 0.5], [0.5, 1]]
    lagged = pk.Lagged(pk.Noise(1, outputs=2, corr=corr), {0: [3.0]})
    close(*(value(pk.loglik(x, y)) for x in (lagged, pk.Noise([3, 1], outputs=2, corr=corr))))
