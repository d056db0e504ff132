import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pmkalman as pk
from tests.reference import Joint, close, diagonal, random_spec, until, value

SHAPES = [
    {"n": 12, "m": 1, "p": 1},
    {"n": 12, "m": 3, "p": 2, "dense": True},
    {"n": 14, "m": 5, "p": 1, "r": 2},
    {"n": 4, "m": 4, "p": 3, "varying": True, "dense": True},
    {"n": 15, "m": 3, "p": 2, "k": 2, "varying": True, "r": 2},
    {"n": 20, "m": 6, "p": 2, "k": 6},
    {"n": 12, "m": 2, "p": 3, "k": 1, "dense": True},
    {"n": 24, "m": 18, "p": 2, "k": 3},
]


@pytest.fixture(params=SHAPES, ids=lambda shape: "-".join(f"{k}{v:d}" for k, v in shape.items()))
def case(request, rng):
    spec = random_spec(rng, **request.param)
    return spec, spec.simulate(rng, missing=0.2)


def identified_from(spec, y):
    return 0 if spec.k == 0 else int(np.argmax((~np.isnan(y)).sum(1).cumsum() >= spec.k))


@pytest.mark.parametrize("form", ["covariance", "information"])
def test_filter_matches_the_joint_gaussian(case, form):
    spec, y = case
    joint, found, first = (
        Joint(spec),
        pk.filter(spec.system(), y, form=form),
        identified_from(*case),
    )
    close(found.loglik.cumsum(), [joint.loglik(until(y, t)) for t in range(len(y))])
    mean, cov = joint.by_step(joint.x, y, lag=0)
    close(found.filtered_mean[first:], mean[first:])
    close(found.filtered_cov[first:], cov[first:])
    close(found.filtered_var[first:], diagonal(cov)[first:])
    later = found.isel(time=slice(first + (spec.k > 0), None))
    steps = later.time.values
    mean, cov = joint.by_step(joint.x, y, lag=-1)
    close(later.predicted_mean, mean[steps])
    close(later.predicted_cov, cov[steps])
    mean, cov = joint.by_step(joint.y, y, lag=-1)
    close(later.innovation, (y - mean)[steps])
    close(later.innovation_cov, cov[steps])
    close(later.innovation_var, diagonal(cov)[steps])


@pytest.mark.parametrize("form", ["covariance", "information"])
def test_gain_is_the_effect_of_each_observation(case, form):
    spec, y = case
    joint, first, m = Joint(spec), identified_from(*case), len(spec.a1)
    gain = pk.filter(spec.system(), y, form=form).gain.values
    for t in range(first, min(first + 3, len(y))):
        state, seen = joint.x[t * m : (t + 1) * m], until(y, t)
        for i, step in enumerate(np.eye(y.size)[t * y.shape[1] : (t + 1) * y.shape[1]]):
            moved = joint.given(state, seen + step.reshape(y.shape))[0]
            close(gain[t, :, i], moved - joint.given(state, seen)[0], 1e-8)


@pytest.mark.parametrize("lag", [None, 0, 3, 1000])
def test_smoother_matches_the_joint_gaussian(case, lag):
    spec, y = case
    joint, found = Joint(spec), pk.smooth(spec.system(), y, lag=lag)
    first = 0 if lag is None else max(identified_from(*case) - lag, 0)
    mean, cov = joint.by_step(joint.x, y, lag)
    close(found.smoothed_mean[first:], mean[first:])
    close(found.smoothed_cov[first:], cov[first:])
    close(found.signal[first:], (np.einsum("tpm,tm->tp", spec.Z, mean) + spec.d)[first:])
    close(found.signal_var[first:], diagonal(spec.Z @ cov @ spec.Z.swapaxes(1, 2))[first:])
    for name, target in (("state_disturbance", joint.w), ("obs_disturbance", joint.e)):
        mean, cov = joint.by_step(target, y, lag)
        close(found[name][first:], mean[first:])
        close(found[f"{name}_var"][first:], diagonal(cov)[first:])


def test_variances_alone_equal_the_diagonals(case):
    spec, y = case
    for function in (pk.filter, pk.smooth):
        full, lean = function(spec.system(), y), function(spec.system(), y, covariances=False)
        assert not any(name.endswith("_cov") for name in lean)
        for name in lean:
            close(lean[name], full[name], 1e-12)


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 3), st.floats(0, 0.6), st.data())
def test_random_systems_with_random_gaps(seed, m, p, missing, data):
    rng, flag = np.random.default_rng(seed), lambda: data.draw(st.booleans())
    spec = random_spec(rng, 30, m, p, data.draw(st.integers(0, min(m, 3))), flag(), flag())
    y = spec.simulate(rng)
    y[spec.k + 1 :][rng.random(y[spec.k + 1 :].shape) < missing] = np.nan
    joint, smoothed = Joint(spec), pk.smooth(spec.system(), y)
    close(value(pk.loglik(spec.system(), y)), joint.loglik(y))
    close(pk.filter(spec.system(), y).loglik.sum(), joint.loglik(y))
    mean, cov = joint.by_step(joint.x, y)
    close(smoothed.smoothed_mean, mean)
    close(smoothed.smoothed_cov, cov)


@pytest.mark.parametrize("function", [pk.filter, pk.smooth])
def test_leaving_out_covariances_changes_no_other_result(case, function):
    """Variances alone take other routes. The tests above hold the full one to the joint law."""
    spec, y = case
    brief, full = function(spec.system(), y, covariances=False), function(spec.system(), y)
    for name in brief:
        close(brief[name], full[name])


@pytest.mark.filterwarnings("ignore:The data do not identify")
@pytest.mark.parametrize("function", [pk.filter, pk.smooth])
@pytest.mark.parametrize("name", ["season", "daily", "arima", "redundant"])
def test_variances_alone_for_components(name, function, rng):
    X = np.c_[np.arange(120) == 70, rng.normal(size=120)].astype(float)
    system = {
        "season": pk.Trend(1.0, 0.1) + pk.Seasonal(24, 0.1),
        "daily": pk.Level(1.0) + pk.Seasonal(7, 0.1) + pk.Seasonal(30.5, 0.1, 6) + pk.Regression(X),
        "arima": pk.ARIMA([0.3, 0.1], 1, -0.4, 0.5, (), 1, -0.6, 12),
        "redundant": pk.Trend(1.0, 0.1) + pk.Level(0.5, name="again") + pk.Seasonal(4, 0.1),
    }[name] + pk.Noise(0.7)
    y = np.where(rng.random(120) < 0.1, np.nan, rng.normal(size=120).cumsum())
    brief, full = function(system, y, covariances=False), function(system, y)
    for variable in brief:
        close(brief[variable], full[variable], 1e-7)


@pytest.mark.parametrize(
    "run",
    [
        pk.filter,
        pk.smooth,
        lambda system, y: pk.sample_states(system, y=y),
        lambda system, y: pk.decompose(system, y=y),
        lambda system, y: pk.forecast(system, 2, y=y),
    ],
)
def test_a_panel_names_the_series_with_an_unidentified_state(run):
    frame = pd.DataFrame({"long": [1.0, 2.0, 4.0], "short": [np.nan, 1.0, np.nan]})
    with pytest.warns(UserWarning, match=r"do not identify .* in the series \['short'\]:"):
        run(pk.Trend(1.0, 1.0) + pk.Noise(1.0), frame.unstack())
