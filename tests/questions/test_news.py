import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats

import pmkalman as pk
from tests.reference import Joint, close, posterior, random_spec

NEW = pk.datasets.macro()[["infl", "unemp", "tbilrate"]].iloc[1:42].to_period("Q")
NEW = NEW - NEW.mean()
NEW.iloc[-1, 0] = NEW.iloc[-2, 0] = np.nan
OLD = NEW.iloc[:-1].copy()
OLD.iloc[-1, 1] = np.nan
OLD.iloc[-2, 2] += 0.4


def test_the_news_of_statsmodels():
    parameters = np.r_[0.8, -0.5, 0.6, 1.0, 0.4, 0.3, 0.7]
    before, after = (
        sm.tsa.DynamicFactor(y, k_factors=1, factor_order=1, tolerance=0).smooth(parameters)
        for y in (OLD, NEW)
    )
    when = NEW.index[-1] + 1
    theirs = after.news(
        before, impact_date=when, impacted_variable="infl", comparison_type="previous"
    )
    system = pk.Factors(np.c_[parameters[:3]], [[0.7]], parameters[3:6] ** 0.5)
    for new_data in (NEW, NEW.iloc[:-5:-1, ::-1]):
        ours = pk.news(system, new_data, (when, "infl"), y=OLD)
        new, revised = ours.sel(release=~ours.is_revised), ours.sel(release=ours.is_revised)
        for name, column in (("surprise", "news"), ("weight", "weight"), ("share", "impact")):
            close(new[name].sortby(["time", "output"]), theirs.details_by_impact[column])
        close(revised.share, theirs.revision_details_by_impact["impact"])
        close(ours.revision, theirs.total_impacts["infl"].item())
    assert pk.table(ours).index[0] == "tbilrate, 1968Q4 (revised)"
    *shares, whole = pk.plot_news(ours)[0].lines[0].get_xdata()
    close([sum(shares), whole], [ours.revision] * 2)


@settings(max_examples=20)
@given(st.integers(0, 999), st.integers(0, 9), st.booleans())
def test_shares_sum_to_the_revision_of_the_dense_estimate(seed, step, dense):
    rng = np.random.default_rng(seed)
    spec = random_spec(rng, 10, 3, 2, k=1, varying=True, dense=dense)
    new = spec.simulate(rng, 0.2)
    old = np.where(rng.random(new.shape) < 0.3, np.nan, new + (rng.random(new.shape) < 0.2))
    found, joint = pk.news(spec.system(), new, (step, 1), y=old), Joint(spec)
    (before, _), (after, var) = (joint.given(joint.y[[2 * step + 1]], y) for y in (old, new))
    close(
        [found.previous, found.updated, found.share.sum(), found.updated_sd**2],
        np.r_[before, after, after - before, var[0]],
        1e-8,
    )


def test_a_panel_with_posterior_uncertainty():
    with pm.Model():
        pk.StateSpace("y", pk.Level(pm.HalfNormal("sigma")) + pk.Noise(1), observed=OLD.unstack())
        found = pk.news(posterior(sigma=[0.5, 2]), NEW.iloc[-3:, ::-1].unstack(), NEW.index[-1])
        with pytest.raises(ValueError, match="no news"):
            pk.news(posterior(sigma=[1]), OLD.unstack(), NEW.index[-1])
    close(found.share.sum("release"), found.revision)
    walk = pk.news(pk.Level(1), [7.0], 3, y=[1.0, 2.0])
    close([walk.previous, walk.surprise[0], walk.weight[0]], [2, 5, 1])
    alone = pk.news(pk.Level(2) + pk.Noise(1), NEW.unemp, NEW.index[-1], y=OLD.unemp)
    close(found.revision.sel(series="unemp")[0, 1], alone.revision)


@pytest.mark.parametrize("dense", [False, True])
def test_a_forecast_given_some_future_values(dense):
    rng = np.random.default_rng(2)
    spec = random_spec(rng, 12, 3, 2, k=1, dense=dense)
    y = spec.simulate(rng, 0.1)
    y[8:, 0] = y[9, 1] = y[11, 1] = np.nan
    frame, joint = pd.DataFrame(y, pd.RangeIndex(2000, 2012, name="year"), ["a", "b"]), Joint(spec)
    mean, cov = joint.given(joint.y[16:], y)
    for known in (y[8:], frame.b.iloc[:7:-1].dropna()):
        found = pk.forecast(spec.system(), 4, y=frame[:8], given=known, draws=20000, random_seed=1)
        close(found.observed_mean.values.ravel(), mean)
        close(found.observed_sd.values.ravel() ** 2, cov.diagonal())
        close(found.state_mean.values.ravel(), joint.given(joint.x[24:], y)[0])
        paths = found.observed.values.reshape(20000, -1)
        close(np.cov(paths.T), cov, 0.03)
        assert (abs(paths.mean(0) - mean) < 1e-9 + 0.03 * abs(cov.diagonal()) ** 0.5).all()
    with pytest.raises(ValueError, match="given has a value for 2010"):
        pk.forecast(spec.system(), 2, y=frame[:8], given=frame[8:])


@pytest.mark.parametrize("size", [5.0, 100.0])
def test_an_outlier_under_heavy_tails_is_hardly_news(size):
    """The oracle integrates over the new value's noise scale, for past scales of 1."""
    with pm.Model():
        pk.StateSpace("y", pk.Level(0.2) + pk.Noise(pk.HeavyTailed(0.5, 3)), observed=np.zeros(30))
        fit, options = posterior(noise_sigma_precision=np.ones((1500, 30))), {"progressbar": False}
        found = pk.news(fit, [size], 31, random_seed=1, **options)
        scenario = pk.forecast(fit, 2, given=[size], random_seed=1, **options)
    P = pk.forecast(pk.Level(0.2) + pk.Noise(0.5), 1, y=np.zeros(30)).state_sd.item() ** 2
    precision = np.exp(np.linspace(-20, 5, 4000))
    F = P + 0.25 / precision
    weights = (
        precision * stats.gamma.pdf(precision, 1.5, scale=1 / 1.5) * stats.norm.pdf(size, 0, F**0.5)
    )
    wanted = size * P * (weights / F).sum() / weights.sum()
    for own in (found.revision, found.share, scenario.observed_mean.isel(time=1)):
        assert abs(own.mean() / wanted - 1) < 0.1


def test_a_burst_raises_a_volatile_scale_in_a_scenario():
    """The oracle weighs paths from the prior by the density of the given values."""
    given, rng = np.array([3.0, -4.0]), np.random.default_rng(0)
    with pm.Model():
        pk.StateSpace("y", pk.Noise(pk.Volatile(1.0, 0.4, 0.9)), observed=np.ones(5))
        fit = posterior(noise_sigma_log_multiplier=np.zeros((2000, 5)))
        found = pk.forecast(fit, 3, given=given, random_seed=1, progressbar=False)
    logs = signal.lfilter([0.4], [1, -0.9], rng.normal(size=(400_000, 3)))
    weights = stats.norm.pdf(given, 0, np.exp(logs[:, :2])).prod(1)
    assert (
        abs(np.log(found.observed_sd.isel(time=2)).mean() - weights @ logs[:, 2] / weights.sum())
        < 0.05
    )


def test_the_first_value_of_an_output_with_its_own_level_is_no_news(rng):
    outputs = {"outputs": ["a", "b"]}
    system = pk.Level(1.0, corr=[[1, 0.8], [0.8, 1]], **outputs) + pk.Noise(0.5, **outputs)
    y = np.c_[rng.normal(size=10), np.full(10, np.nan)]
    new = np.array([[1.0, 50.0], [np.nan, 53.0]])
    found = pk.news(system, new, (12, "a"), y=y)
    close(found.share[1], 0.0)
    close(found.share.sum(), found.revision)
    close(found.updated, pk.forecast(system, 1, y=np.r_[y, new]).observed_mean[0, 0])
