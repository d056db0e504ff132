import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm

import pmkalman as pk
from tests.reference import Joint, close, posterior, random_spec

MACRO = pk.datasets.macro()[["infl", "unemp", "tbilrate"]].iloc[1:80]
THEIRS = sm.tsa.VAR(MACRO.to_numpy()).fit(2)
VAR = pk.VARMA(
    THEIRS.coefs, shock_cov=THEIRS.sigma_u, constant=THEIRS.intercept, outputs=list(MACRO)
)


def test_responses_and_variance_shares_of_a_var():
    responses = pk.impulse_response(VAR, 8, cumulative=True)
    close(responses.response, THEIRS.irf(8).orth_cum_effects)
    shares = pk.variance_decomposition(VAR, 8)
    close(shares.share, THEIRS.fevd(8).decomp.swapaxes(0, 1))
    close(shares.variance, THEIRS.mse(8).diagonal(0, 1, 2))
    close(pk.table(shares)["mean"], shares.share.values.ravel())
    assert len(pk.plot_impulse_response(responses, shock="varma[infl]")) == 3
    assert len(pk.plot_variance_decomposition(shares)[0].patches) == 24


def test_the_past_of_a_var_is_its_residuals_times_its_responses():
    found = pk.historical_decomposition(VAR, y=MACRO)
    shocks = np.linalg.solve(np.linalg.cholesky(THEIRS.sigma_u), THEIRS.resid.T).T
    responses = THEIRS.orth_ma_rep(len(MACRO))
    # The shock of the second step is not a residual, as it needs a value before the data.
    second = np.linalg.lstsq(
        responses[0, 2:] * np.eye(3), found.contribution_mean[1, 2, :3], rcond=None
    )[0]
    wanted = (responses[len(shocks) :: -1] * np.r_[[second], shocks][:, None, :]).sum(0)
    close(found.contribution_mean[-1, :, :3], wanted)
    close(found.contributions.sum("shock"), MACRO)
    drawn = pk.plot_historical_decomposition(found)[1].lines[0].get_ydata()
    close(drawn, MACRO.iloc[:, 1] - found.contribution_mean[:, 1, -1])


@pytest.mark.parametrize("dense", [False, True])
def test_shocks_of_a_varying_system_with_gaps(dense):
    rng = np.random.default_rng(1)
    spec = random_spec(rng, 9, 3, 2, k=1, varying=True, dense=dense, r=2)
    y, joint, roots = spec.simulate(rng, 0.2), Joint(spec), np.linalg.cholesky(spec.Q)
    shocks = np.linalg.solve(roots, joint.given(joint.w, y)[0].reshape(9, 2, 1))[..., 0]
    reach, responses = spec.Z[-1], []
    for t in range(8, 0, -1):
        responses.insert(0, reach @ spec.R[t] @ roots[t])
        reach = reach @ spec.T[t]
    past = pk.historical_decomposition(spec.system(), y=y).contribution_mean
    close(past[-1, :, :2], (responses * shocks[1:, None, :]).sum(0))
    close(past.sum("shock"), joint.given(joint.y, y)[0].reshape(9, 2))
    close(past.sel(shock="noise"), joint.given(joint.e, y)[0].reshape(9, 2))
    found = pk.variance_decomposition(spec.system(), 4, y=y).isel(horizon=-1)
    close(
        found.share * found.variance, np.c_[np.square(responses[-4:]).sum(0), spec.H[-1].diagonal()]
    )


def test_a_panel_at_posterior_draws():
    y = np.random.default_rng(0).normal(size=(2, 20, 1))
    with pm.Model():
        pk.StateSpace("y", pk.Level(pm.HalfNormal("sigma", shape=2)) + pk.Noise(2), observed=y)
        fit = posterior(sigma=[[1, 2], [3, 4]])
        share = pk.variance_decomposition(fit, 3).share.sel(shock="level", horizon=3)
        close(pk.historical_decomposition(fit).contributions.sum("shock")[0, 1], y)
    close(share.squeeze(), 1 / (1 + 4 / 3 / np.array([[1, 4], [9, 16]])))


def test_a_family_is_refused_where_nothing_adds_up():
    options = {"y": [1, 2, 3], "family": pk.families.Poisson()}
    for call in (
        pk.historical_decomposition,
        lambda s, **k: pk.variance_decomposition(s, 2, **k),
        lambda s, **k: pk.news(s, [1, 2, 4], 2, **k),
    ):
        with pytest.raises(ValueError, match="needs Gaussian outputs"):
            call(pk.Level(1), **options)


def test_shocks_that_move_one_state_keep_the_prior_of_their_difference(rng):
    """Given their sum, each of two standard normal shocks has the variance 1/2."""
    with pm.Model():
        Q = pm.HalfNormal("q") * np.eye(2)
        system = pk.System(transition=0, design=1, selection=[[1, 1]], state_cov=Q)
        pk.StateSpace("y", system, observed=(y := rng.normal(size=6)))
        found = pk.historical_decomposition(
            posterior(q=np.ones(4000)), random_seed=1, progressbar=False
        )
    first = found.contributions.isel(chain=0, output=0, shock=0, time=slice(1, None))
    close(first.std("draw"), np.full(5, 0.5**0.5), 0.04)
    close(found.contributions.sum("shock")[0, 7, :, 0], y)
