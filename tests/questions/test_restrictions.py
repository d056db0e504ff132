import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import pmkalman as pk
from pmkalman.questions.rotations import sign_rotations
from tests.reference import close, posterior

MACRO = pk.datasets.macro()[["infl", "unemp", "tbilrate"]].iloc[1:80]
THEIRS = sm.tsa.VAR(MACRO.to_numpy()).fit(2)
POLICY = {"policy": {"tbilrate": 1, "infl": -1}}
BOTH = POLICY | {"demand": {"tbilrate": 1, "infl": 1, "unemp": -1}}
SEEDED = {"random_seed": 1, "progressbar": False}


def var(units=(1.0, 1.0, 1.0)):
    D = np.diag(units)
    return pk.VARMA(
        D @ THEIRS.coefs @ np.linalg.inv(D),
        shock_cov=D @ THEIRS.sigma_u @ D,
        constant=D @ THEIRS.intercept,
        outputs=list(MACRO),
    )


def white(corr):
    return pk.VARMA(np.zeros((1, 2, 2)), shock_cov=[[1, corr], [corr, 1]], outputs=["a", "b"])


def last_contributions(responses):
    """From the responses (lag, output, shock) and the residuals, without the first two steps."""
    shocks = np.linalg.solve(responses[0], THEIRS.resid.T).T
    return (responses[len(shocks) - 1 :: -1] * shocks[:, None, :]).sum(axis=0)


def test_long_run_shocks_are_those_of_the_closed_form():
    sums = THEIRS.long_run_effects()
    impact = np.linalg.solve(sums, np.linalg.cholesky(sums @ THEIRS.sigma_u @ sums.T))
    wanted = THEIRS.ma_rep(len(MACRO)) @ impact
    close(pk.impulse_response(var(), len(MACRO), long_run=True).response, wanted)
    variances = (wanted[:6] ** 2).cumsum(axis=0)
    shares = pk.variance_decomposition(var(), 6, long_run=True)
    close(shares.share, variances / variances.sum(axis=-1, keepdims=True))
    close(pk.table(shares)["mean"], shares.share.values.ravel())
    past = pk.historical_decomposition(var(), y=MACRO, long_run=True).contribution_mean
    second = np.linalg.solve(impact, past[1, :, :3].values.sum(axis=-1))  # it is no residual
    close(past[-1, :, :3], last_contributions(wanted) + wanted[len(MACRO) - 2] * second)
    close(past.sum("shock"), MACRO)


@given(st.integers(0, 999), st.integers(1, 4))
def test_the_summed_responses_of_any_varma_are_triangular(seed, size):
    rng = np.random.default_rng(seed)
    ar, ma = rng.uniform(-0.35, 0.35, (2, 2, size, size)) / size
    root = rng.normal(size=(size, size + 1))
    system = pk.VARMA(ar, ma, shock_cov=root @ root.T)
    found = pk.impulse_response(system, 200, long_run=True, cumulative=True).response.values
    sums = np.linalg.solve(np.eye(size) - ar.sum(0), np.eye(size) + ma.sum(0)) @ root
    close(found[-1], np.linalg.cholesky(sums @ sums.T))


@pytest.mark.parametrize("how", [{"long_run": True}, {"signs": BOTH, "sign_steps": 2}])
def test_other_units_only_rescale_the_responses(how):
    units = np.array([1e-9, 1.0, 1e8])
    plain, scaled = (pk.impulse_response(x, 4, **how, **SEEDED) for x in (var(), var(units)))
    close(scaled.response / units[:, None], plain.response)


@pytest.mark.parametrize("corr", [-0.6, 0.9])
def test_rotations_are_uniform_among_those_that_meet_the_signs(corr):
    """The impacts are cos(angle) and cos(angle - between), so the accepted angles are an arc."""
    between = np.arccos(corr)
    found = pk.impulse_response(white(corr), 0, signs={"up": {"a": 1, "b": 1}}, **SEEDED)
    a, b = found.response.sel(output=["a", "b"]).squeeze().values.T
    angles = np.arctan2((b - corr * a) / np.sin(between), a)
    assert stats.kstest(angles, "uniform", (between - np.pi / 2, np.pi - between)).pvalue > 0.01
    close(found.attrs["acceptance"], 1 - between / np.pi, 0.005)
    assert abs(np.corrcoef(angles[1:], angles[:-1])[0, 1]) < 0.1


def test_several_shocks_are_those_of_plain_rejection(rng):
    candidates = THEIRS.orth_ma_rep(1) @ stats.ortho_group.rvs(3, 150_000, rng)[:, None]
    policy, demand = candidates[:, :, [2, 0], 0] * [1, -1], candidates[..., 1] * [1, -1, 1]
    kept = candidates[(policy > 0).all(axis=(1, 2)) & (demand > 0).all(axis=(1, 2))]
    found = pk.impulse_response(var(), 1, signs=BOTH, sign_steps=2, **SEEDED)
    close(found.attrs["acceptance"], 4 * len(kept) / len(candidates), 0.06)
    ours, theirs = found.response[0].values.reshape(1000, -1), kept[..., :2].reshape(len(kept), -1)
    assert stats.ks_2samp(ours, theirs).pvalue.min() > 0.001


def test_a_seed_gives_the_three_functions_the_same_rotations():
    signs = BOTH | {"supply": {"tbilrate": 1, "infl": 1, "unemp": 1}}
    how = {"signs": signs, **SEEDED}
    responses = pk.impulse_response(var(), len(MACRO), **how).response[0].values
    close(responses[:, 0] @ responses[:, 0].mT, np.tile(THEIRS.sigma_u, (1000, 1, 1)))
    shares = pk.variance_decomposition(var(), 3, **how)
    close((shares.share * shares.variance)[0], (responses[:, :3] ** 2).cumsum(axis=1))
    past = pk.historical_decomposition(var(), y=MACRO, **how).contribution_mean[0].values
    for own, parts in zip(responses[::111], past[::111, ..., :3]):
        second = np.linalg.solve(own[0], parts[1].sum(axis=-1))
        close(parts[-1], last_contributions(own) + own[len(MACRO) - 2] * second)


def test_unnamed_shocks_count_together_and_results_can_be_shown():
    how = {"signs": POLICY, "sign_steps": 2, "y": MACRO.mask(MACRO > 9), **SEEDED}
    responses, shares = (
        pk.impulse_response(var(), 5, **how),
        pk.variance_decomposition(var(), 6, **how),
    )
    assert (
        responses.response.sel(lag=slice(1), output=["tbilrate", "infl"])[..., 0] * [1, -1] > 0
    ).all()
    assert list(shares.shock.values) == ["policy", "other"]
    close(shares.variance[0, 5], THEIRS.mse(6).diagonal(0, 1, 2))
    close((shares.share * shares.variance)[..., 0], (responses.response[..., 0] ** 2).cumsum("lag"))
    past = pk.historical_decomposition(var(), **how)
    close(past.contributions.sum("shock")[0, 3, :40], MACRO[:40])
    close(
        pk.table(responses)["median"], responses.response.median(["chain", "draw"]).values.ravel()
    )
    assert pk.plot_impulse_response(responses)[0].get_title() == "policy shock"
    assert len(pk.plot_variance_decomposition(shares)[0].patches) == 12
    assert len(pk.plot_historical_decomposition(past)) == 3


def test_signs_are_refused_where_a_linear_program_finds_no_shock():
    restricted = (THEIRS.orth_ma_rep(3)[:, [2, 0]] * [[1], [-1]]).reshape(8, 3)
    assert optimize.linprog(np.zeros(3), -restricted, -np.ones(8), bounds=(None, None)).status == 2
    with pytest.raises(ValueError, match="none of 100,000 rotations"):
        pk.impulse_response(var(), 1, signs=POLICY, sign_steps=4)


def test_a_seed_gives_the_same_rotations_in_every_chunk_of_a_posterior():
    with pm.Model():
        system = pk.VARMA(THEIRS.coefs, shock_cov=pm.HalfNormal("size") * THEIRS.sigma_u)
        pk.StateSpace("y", system, observed=MACRO)
        fit, how = posterior(size=np.linspace(1, 2, 300)), {"signs": POLICY, **SEEDED}
        impact = pk.impulse_response(fit, 0, **how).response[0, :, 0, :, 0].values
        past = pk.historical_decomposition(fit, **how).contributions[0, :, 1, :, 0].values
    close(past / past[:, :1], impact / impact[:, :1])


def test_draws_that_cannot_meet_the_restrictions_are_left_out():
    with pm.Model():
        ar = pm.Normal("rho") * np.eye(2)[None]
        system = pk.VARMA(ar, sigma=[1, 2], outputs=["a", "b"], initial=pk.Initial.known(0, 1))
        pk.StateSpace("y", system, observed=pd.DataFrame(np.eye(6, 2), columns=["a", "b"]))
        fit = posterior(rho=[0.5, 1.0, -0.4, 1.2])
        with pytest.warns(UserWarning, match="2 of 4 draws.*unit or explosive"):
            found = pk.impulse_response(fit, 1, long_run=True)
        close(found.response[0, :, 1, 1, 1], [1.0, -0.8])
        close(pk.table(found)["mean"].iloc[-1], 0.1)
        with pytest.warns(UserWarning, match="1 of 4 draws.*none of 100,000 rotations"):
            found = pk.historical_decomposition(fit, signs={"up": {"a": 1}}, sign_steps=2)
        assert list(found.posterior_draw) == [0, 1, 3] and found.attrs["acceptance"] == 0.75
        with pytest.raises(ValueError, match="In every draw, none of"):
            pk.impulse_response(posterior(rho=[-0.5]), 1, signs={"up": {"a": 1}}, sign_steps=2)


def test_a_panel_with_regressors_and_noise(rng):
    y, X = rng.normal(size=(3, 12, 2)), rng.normal(size=(12, 1))
    ar = rng.uniform(0, 0.4, (3, 1, 2, 2))
    with pm.Model():
        process = pk.VARMA(ar * pm.Normal("size"), sigma=[1, 2])
        pk.StateSpace(
            "y", pk.Regression(X, outputs=2) + process + pk.Noise(1, outputs=2), observed=y
        )
        fit = posterior(size=[0.5, 1.0])
        found = pk.impulse_response(fit, 0, long_run=True).response[0, 1, :, 0]
        past = pk.historical_decomposition(fit, signs={"noise": {0: 1, 1: -1}}, **SEEDED)
    sums = np.linalg.inv(np.eye(2) - ar[:, 0])
    close(sums @ found.values, np.linalg.cholesky(sums * [1, 4] @ sums.mT))
    assert list(past.shock.values) == ["noise", "other", "(noise)", "baseline"]
    close(past.contributions.sum("shock")[0, 1], y)
    close(past.acceptance, np.full((1, 2, 3), 0.5), 0.15)


def test_shocks_whose_size_varies_meet_the_long_run_at_each_step(rng):
    ar, sigma = np.array([[0.5, 0.3], [-0.2, 0.4]]), rng.uniform(0.5, 2, (9, 2))
    system, sums = pk.VARMA(ar, sigma=pk.TimeVarying(sigma)), np.linalg.inv(np.eye(2) - ar)
    found = pk.impulse_response(system, 0, long_run=True, origin=4).response[0]
    close(sums @ found.values, np.linalg.cholesky(sums * sigma[4] ** 2 @ sums.T))
    with pytest.raises(ValueError, match="the size of the shocks varies"):
        pk.impulse_response(system, 0, signs={"up": {0: 1}})


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"signs": {"up": {"c": 1}}}, r"names 'c', but the outputs are \['a', 'b'\]"),
        *(({"signs": {"up": {"a": x}}}, "must be 1 or -1") for x in (0, 2, "+", True, np.nan)),
        *(({"signs": x}, "signs must give each shock") for x in ({}, {"a": 1}, [1, -1])),
        ({"signs": {"up": {}}}, "is empty"),
        ({"signs": {"up": {"a": 1}, "down": {"a": -1}}}, "cannot tell 'up' from 'down'"),
        ({"signs": dict.fromkeys("xyz", {"a": 1})}, "3 shocks, but the system has 2"),
        ({"signs": {"up": {"a": 1}}, "sign_steps": 0}, "sign_steps must be a whole number"),
        ({"signs": {"up": {"a": 1}}, "long_run": True}, "only one of them"),
        ({"sign_steps": 4}, "Give signs= too"),
        ({"long_run": "yes"}, "long_run must be one of"),
        ({"long_run": True, "orthogonal": False}, "Leave orthogonal=False out"),
    ],
)
def test_bad_restrictions(how, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pk.impulse_response(white(0.3), 2, **how)


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (pk.Level(1.0), "In this system.*growth rate"),
        (pk.ARIMA(ma=[-1.0], sigma=1.0), "In this system.*singular"),
        (pk.Level(0.0), "all those of this system are zero"),
        (pk.Trend(1.0, 1.0), "2 shocks for 1"),
        (white(1.0), "covariance is not singular"),
    ],
)
def test_systems_without_a_long_run(system, message):
    with pytest.raises(ValueError, match=message):
        pk.variance_decomposition(system, 2, long_run=True)


def test_signs_that_one_shock_can_have_together_get_a_warning():
    with pytest.warns(UserWarning, match="signs of both 'x' and 'y'"):
        pk.impulse_response(white(0.3), 0, signs={"x": {"a": 1}, "y": {"b": 1}}, **SEEDED)


def test_a_point_estimate_gets_many_rotations():
    with pm.Model() as model:
        system = pk.VARMA(0.5 * np.eye(2), sigma=pm.HalfNormal("sigma", shape=2))
        pk.StateSpace("y", system, observed=np.arange(8.0).reshape(4, 2) % 3)
    options = {"signs": {"up": {0: 1, 1: 1}}, "model": model, "random_seed": 1}
    first = pk.impulse_response({"sigma": [1.0, 1.0]}, 0, **options).response[0, :, 0, 0, 0]
    assert stats.kstest(np.arccos(first), stats.uniform(0, np.pi / 2).cdf).pvalue > 0.01


def test_fixed_regressors_put_no_limit_on_the_horizon(rng):
    var = pk.VARMA(0.9 * np.eye(2), sigma=[1, 2], outputs=2)
    system = var + pk.Regression(rng.normal(size=6), outputs=2)
    found = pk.impulse_response(system, 9, long_run=True, y=rng.normal(size=(6, 2)))
    close(found.response, pk.impulse_response(var, 9, long_run=True).response)


@pytest.mark.parametrize("seed", range(3))
def test_draws_that_share_a_pool_of_rotations_are_each_uniform(seed):
    rotations, _ = sign_rotations([np.tile(np.eye(2), (5000, 1, 1))], np.random.default_rng(seed))
    assert (
        stats.kstest(np.arccos(rotations[:, 0, 0]), stats.uniform(0, np.pi / 2).cdf).pvalue > 0.01
    )
