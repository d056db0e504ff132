"""What follows from each draw, against the dense joint Gaussian."""

import numpy as np
import pytest
from scipy import stats

import pmkalman as pk
from tests.reference import close, diagonal, until


def padded(y):
    return np.pad(y, ((0, 3), (0, 0)), constant_values=np.nan)


def check_draws(draws, mean, cov):
    """Within Monte Carlo error, on the scale of each entry's own spread."""
    draws, sd = np.reshape(draws, (len(draws), -1)), np.sqrt(cov.diagonal()) + 1e-6
    assert abs((draws.mean(0) - mean) / sd).max() < 4.5 / len(draws) ** 0.5
    assert abs((np.cov(draws.T) - cov) / np.outer(sd, sd)).max() < 6 / len(draws) ** 0.5


@pytest.mark.parametrize(("kind", "lag"), [("smoothed", None), ("filtered", 0), ("predicted", -1)])
def test_state_moments_and_draws(fit, kind, lag):
    found = pk.sample_states(kind=kind, covariances=True, **fit.given())
    for draw, series, scale in fit.cases:
        mean, cov = fit.joint(scale).by_step(fit.joint(scale).x, fit.y[series], lag)
        own = found.isel(chain=0, draw=draw, series=series, time=slice(4 * (lag is not None), None))
        close(own.state_mean, mean[own.time])
        close(own.state_cov, cov[own.time])
        close(own.state_sd, np.sqrt(diagonal(cov))[own.time])
    draws, joint = (
        pk.sample_states(kind=kind, random_seed=1, **fit.given([2.0] * 4000)).states.values[
            0, :, 0
        ],
        fit.joint(2.0),
    )
    if lag is None:
        check_draws(draws, *joint.given(joint.x, fit.y[0]))
    else:
        check_draws(draws[:, 7], *(moment[7] for moment in joint.by_step(joint.x, fit.y[0], lag)))


def test_forecast_moments_and_joint_paths(fit):
    found = pk.forecast(steps=3, matrices=fit.future, **fit.given())
    assert found.time.values.tolist() == [10, 11, 12]
    for draw, series, scale in fit.cases:
        joint = fit.joint(scale, 13)
        for name, target in (("observed", joint.y), ("state", joint.x)):
            mean, cov = joint.by_step(target, padded(fit.y[series]))
            close(found[f"{name}_mean"][0, draw, series], mean[10:])
            close(found[f"{name}_sd"][0, draw, series], np.sqrt(diagonal(cov)[10:]))
    paths, joint = (
        pk.forecast(steps=3, matrices=fit.future, random_seed=1, **fit.given([2.0] * 4000)),
        fit.joint(2.0, 13),
    )
    check_draws(
        paths.observed.values[0, :, 1],
        *joint.given(joint.y[10 * fit.y.shape[-1] :], padded(fit.y[1])),
    )
    if fit.future:
        with pytest.raises(
            ValueError, match=r"matrices=\{'transition': values\}, with values shaped \(3, 2, 2\)"
        ):
            pk.forecast(steps=3, **fit.given())


def test_forecast_from_an_earlier_origin(fit):
    found, joint = pk.forecast(steps=3, origin=5, **fit.given()), fit.joint(0.5)
    assert found.time.values.tolist() == [6, 7, 8]
    close(found.observed_mean[0, 0, 1], joint.by_step(joint.y, until(fit.y[1], 5))[0][6:9])


def test_loo_equals_deleting_each_point_and_one_step_sums_to_the_likelihood(fit):
    loo, one_step = (
        pk.log_likelihood(kind=kind, **fit.given())["y"] for kind in ("loo", "one_step")
    )
    assert loo.sizes["observation"] == (~np.isnan(fit.y)).any(-1).sum()
    for draw, series, scale in fit.cases:
        joint, y = fit.joint(scale), fit.y[series]
        own = loo[0, draw, (loo.series == series).values]
        deleted = [
            joint.loglik(np.where(np.arange(10)[:, None] == t, np.nan, y)) for t in own.time.values
        ]
        close(own, joint.loglik(y) - np.array(deleted))
        close(one_step[0, draw, (loo.series == series).values].sum(), joint.loglik(y))


def test_missing_observations(fit):
    found, joint = (
        pk.decompose(random_seed=1, **fit.given([2.0] * 4000)).isel(chain=0, series=0),
        fit.joint(2.0),
    )
    mean, cov = joint.given(joint.y, fit.y[0])
    close(found.observed_mean[0], mean.reshape(10, -1))
    close(found.observed_sd[0] ** 2, cov.diagonal().reshape(10, -1))
    check_draws(found.observed.values, mean, cov)


def test_residuals(fit):
    found, joint, y = (
        pk.residuals(**fit.given()).isel(chain=0, draw=1, series=0),
        fit.joint(2.0),
        fit.y[0],
    )
    mean, cov = joint.by_step(joint.y, y, -1)
    close(found.one_step[5:], ((y - mean) / np.sqrt(diagonal(cov)))[5:])
    mean, cov = joint.by_step(joint.w, y)
    close(found.state_auxiliary[1:8], mean[1:8] / np.sqrt(diagonal(2 * fit.spec.Q[:10] - cov)[1:8]))
    for t, i in np.argwhere(~np.isnan(y)):  # a value's error when predicted from all the others
        rest = y.copy()
        rest[t, i] = np.nan
        mean, cov = joint.given(joint.y[[t * y.shape[1] + i]], rest)
        close(found.obs_auxiliary[t, i], (y[t, i] - mean[0]) / np.sqrt(cov[0, 0]), 1e-8)


def test_impulse_responses(fit):
    found, spec = pk.impulse_response(steps=2, origin=3, **fit.given()), fit.spec
    shock = spec.R[3] @ np.linalg.cholesky(2 * spec.Q[3])
    close(found.state_response[0, 1, 0], [shock, spec.T[4] @ shock, spec.T[5] @ spec.T[4] @ shock])
    close(found.response[0, 1, 0, 2], spec.Z[5] @ spec.T[5] @ spec.T[4] @ shock)


def test_update_weighs_each_draw_by_the_new_data(fit, rng):
    scales = rng.uniform(0.9, 1.1, 100)
    given = fit.given(scales)

    def part(steps):
        return fit.future and {name: values[steps] for name, values in fit.future.items()}

    first = pk.update(new_data=fit.later[:, :1], matrices=part(slice(1)), **given)
    updated = pk.update(
        new_data=fit.later[:, 1:], matrices=part(slice(1, 3)), **given | {"idata": first}
    )
    whole = np.concatenate([fit.y, fit.later], 1)
    ratios = np.array(
        [
            sum(fit.joint(s, 13).loglik(y) - fit.joint(s).loglik(y[:10]) for y in whole)
            for s in scales
        ]
    )
    close(updated.reweighting.log_score, np.log(np.exp(ratios).mean()))
    close(np.exp(updated.reweighting.log_weight[0]), np.exp(ratios) / np.exp(ratios).sum(), 0.03)
    joint = fit.joint(updated.posterior["scale"][0, 0].item(), 13)
    close(
        pk.sample_states(**given | {"idata": updated}).state_mean[0, 0, 1],
        joint.by_step(joint.x, whole[1])[0],
    )


@pytest.mark.parametrize("steps", [1, 2, 4])
def test_backtest_forecasts_are_those_of_the_dense_gaussian(fit, steps):
    """All draws are equal, so no reweighting is needed and each forecast is one Gaussian."""
    found = pk.backtest(origin=5, steps=steps, **fit.given([2.0] * 50))
    joint = fit.joint(2.0)
    for series, y in enumerate(fit.y):
        mean, cov = (moment[5 + steps :] for moment in joint.by_step(joint.y, y, -steps))
        close(found.forecast_mean[series], mean)
        close(found.pit[series], stats.norm.cdf(y[5 + steps :], mean, diagonal(cov) ** 0.5))
