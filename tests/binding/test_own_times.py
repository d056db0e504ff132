"""Panels in which each series has its own times, against a dense Gaussian process for each."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pmkalman as pk
from pmkalman.data import tables
from tests.reference import close, model_of, posterior, value

QUIET = {"progressbar": False}
CLOCKS = {
    "numbers": lambda t: t,
    "whole numbers": lambda t: t.astype(int),
    "dates": lambda t: pd.Timestamp("2020-01-01") + pd.to_timedelta(t, "D"),
    "zoned": lambda t: pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + pd.to_timedelta(t, "D"),
    "periods": lambda t: pd.PeriodIndex.from_ordinals(t.astype(int), freq="D"),
}
VISITS = {"b": [0, 2, 7, 8, 15], "a": [3], "c": [1, 4, 11]}


def visits_of(times, clock="numbers", seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame([(key, t) for key, own in times.items() for t in own], columns=["id", "t"])
    rows = rows.assign(y=rng.normal(size=len(rows)), x=rng.normal(size=len(rows)))
    rows = rows.assign(
        se=rng.uniform(0.3, 1, len(rows)), time=CLOCKS[clock](rows.t.to_numpy(float))
    )
    return rows.set_index(["id", "time"]).sample(frac=1, random_state=seed)


def system_of(rows, sigma=1.3):
    process = pk.Matern(rows.index, sigma, 4.0)
    return (
        process + pk.Regression(rows.x[::-1], coef=[0.5]) + pk.Noise(pk.TimeVarying(rows.se[::-1]))
    )


def between(a, b):
    distance = 3**0.5 * abs(np.subtract.outer(np.array(a), np.array(b))) / 4
    return 1.3**2 * (1 + distance) * np.exp(-distance)


def dense_loglik(own):
    cov = between(own.t, own.t) + np.diag(own.se**2)
    return stats.multivariate_normal.logpdf(own.y - 0.5 * own.x, cov=cov)


def by_series(rows):
    return [dense_loglik(rows.loc[key]) for key in rows.index.unique(0)]


def process_at(times, own):
    weights = np.linalg.solve(between(own.t, own.t) + np.diag(own.se**2), between(own.t, times)).T
    return weights @ (own.y - 0.5 * own.x)


def fit_of(rows):
    with pm.Model() as model:
        pk.StateSpace("y", system_of(rows, pm.HalfNormal("sigma")), observed=rows.y)
    return {"idata": posterior(sigma=[1.3] * 60), "model": model, **QUIET}


@given(
    st.lists(st.sets(st.integers(0, 40), min_size=1, max_size=6), min_size=1, max_size=4),
    st.sampled_from(list(CLOCKS)),
)
def test_each_series_has_its_own_density(times, clock):
    rows = visits_of(dict(zip("pqrs", times)), clock)
    close(value(pk.loglik(system_of(rows), rows.y)), by_series(rows))


def test_regressors_whose_union_is_huge_are_kept_by_series(monkeypatch):
    monkeypatch.setattr(tables, "_MOST_CELLS", -(10**6))
    rows = visits_of(VISITS)
    close(value(pk.loglik(system_of(rows), rows.y)), by_series(rows))
    union = pk.Matern(np.unique(rows.t), 1.3, 4.0) + pk.Regression(rows.x, coef=[0.5])
    found = value(pk.loglik(union + pk.Noise(0.5), rows.y))
    close(found, by_series(rows.assign(se=0.5)))


def test_a_series_may_repeat_a_time():
    rows = visits_of({"a": [0, 3, 3, 5], "b": [1, 1]})
    system = pk.Matern(rows.index, 1.3, 4.0) + pk.Regression(rows.x, coef=[0.5]) + pk.Noise(0.5)
    close(value(pk.loglik(system, rows.y, repeats=True)), by_series(rows.assign(se=0.5)))
    with pytest.raises(ValueError, match="repeats=True"):
        pk.loglik(system, rows.y)


@pytest.mark.parametrize("clock", ["numbers", "dates"])
def test_results_have_the_steps_of_the_longest_and_tables_the_times_of_each(clock):
    rows = visits_of(VISITS, clock)
    states = pk.sample_states(states="matern", **fit_of(rows))
    assert states.sizes["time"] == 5 and states.state_mean[0, 0].count() == len(rows)
    found = pk.table(states)["mean"].droplevel("state")
    for key in VISITS:
        own = rows.loc[key].sort_index()
        assert (found[key].index == own.index).all()
        close(found[key], process_at(own.t, own))
    [line] = [x for x in pk.plot_states(states, series="c")[0].lines if x.get_label() == "mean"]
    assert (pd.Index(line.get_xdata()) == found["c"].index).all()


@pytest.mark.parametrize(
    ("steps", "options", "wanted"),
    [
        ([1, 5], {"from_end": True}, {"a": [4, 8], "b": [16, 20], "c": [12, 16]}),
        ([20.5], {}, {"a": [20.5], "b": [20.5], "c": [20.5]}),
        (2, {}, {"a": [8, 13], "b": [20, 25], "c": [16, 21]}),
        ({"c": [30, 12], "a": 4}, {}, {"a": [4], "c": [12, 30]}),
    ],
)
def test_forecasts_go_on_from_each_end(steps, options, wanted):
    rows = visits_of(VISITS)
    ahead = pk.forecast(steps=steps, states_only=True, **options, **fit_of(rows))
    found = pk.table(ahead.sel(state="matern"))["mean"]
    assert set(found.index.unique(0)) == set(wanted)
    for key, times in wanted.items():
        assert found[key].index.tolist() == times
        close(found[key], process_at(times, rows.loc[key]))


@pytest.mark.parametrize("clock", CLOCKS)
def test_later_rows_serve_forecasts_and_updates(clock, tmp_path):
    rows, new = visits_of(VISITS, clock), visits_of({"a": [5, 9], "c": [12]}, clock, 1)
    fit, inputs = fit_of(rows), {"regressors": new.x, "matrices": {"obs_cov": new.se**2}}
    found = pk.table(pk.forecast(steps=new.index, **inputs, **fit))["mean"]
    own = new.loc["a"].sort_index()
    close(found["a"], process_at(own.t, rows.loc["a"]) + 0.5 * own.x)
    updated, everything = pk.update(new_data=new.y, **inputs, **fit), pd.concat([rows, new])
    close(updated.reweighting.log_score.item(), sum(by_series(everything)) - sum(by_series(rows)))
    pk.save(updated, tmp_path / "fit.nc")
    last = visits_of({"a": [10], "b": [16]}, clock)
    ahead = pk.forecast(
        pk.load(tmp_path / "fit.nc"), last.index, states_only=True, model=fit["model"]
    )
    close(
        ahead.state_mean.sel(series="a", state="matern")[0, 0],
        process_at([10], everything.loc["a"]),
    )


def test_default_priors_pool_series_too_short_to_show_their_size(rng):
    rows = visits_of({key: np.arange(1 + key % 6) * 2.0 for key in range(60)})
    y = rows.y + 1000.0
    model = model_of(pk.Brownian(y.index) + pk.Noise(), y)
    typical = np.median(pm.draw(model["noise_sigma"], 99, 1, mode="FAST_COMPILE"), axis=0)
    assert typical.min() > 0.2 and typical.max() < 2


def test_what_needs_common_times_is_refused():
    rows = visits_of(VISITS)
    fit = fit_of(rows)
    for call, words in {
        lambda: pk.loglik(system_of(rows) + pk.Level(1), rows.y): "'level' moves in equal steps",
        lambda: pk.loglik(system_of(rows), np.ones((3, 5, 1))): r"need the \(series, time\) index",
        lambda: pk.loglik(pk.Brownian([*rows.t, 3], 1), rows.y): "whole .* index",
        lambda: pk.loglik(system_of(rows) + pk.Regression(rows.x.to_numpy()), rows.y): "no labels",
        lambda: pk.forecast(steps=[9], **fit): "'c', whose data end at 11.* from_end=True",
        lambda: pk.forecast(steps=[20], **fit): "Pass the future regressors",
        lambda: pk.forecast(steps=1, origin=2, **fit): "all series have in common",
        lambda: pk.impulse_response(steps=2, **fit): "not equally far apart",
        lambda: pk.backtest(origin=2, **fit): "all series have in common",
        lambda: pk.update(new_data=rows.y, **fit): "Give later times",
    }.items():
        with pytest.raises(ValueError, match=words):
            call()


def test_the_clocks_follow_the_series_into_the_order_of_the_model():
    rows, order = visits_of(VISITS), ["b", "a", "c"]
    with pm.Model(coords={"id": order}) as model:
        series = pk.StateSpace("y", system_of(rows), observed=rows.y)
    close(value(model.logp(series, sum=False)[0]), [dense_loglik(rows.loc[x]) for x in order])


def test_a_regressor_may_have_one_row_for_each_series():
    rows, baseline = visits_of(VISITS), pd.Series({"c": 1.0, "a": 2.0, "b": 4.0}).rename_axis("id")
    rows = rows.assign(x=baseline[rows.index.get_level_values("id")].to_numpy(), se=0.5)
    system = pk.Matern(rows.index, 1.3, 4.0) + pk.Regression(baseline, coef=[0.5]) + pk.Noise(0.5)
    close(value(pk.loglik(system, rows.y)), by_series(rows))
    ahead = pk.forecast(system, [20], y=rows.y).observed_mean.sel(series="b")
    close(ahead[0], process_at([20], rows.loc["b"]) + 2)


@pytest.mark.parametrize("distance", [31, "31D", pd.DateOffset(months=1), pd.Timedelta(days=31)])
def test_distances_after_dates_come_in_many_forms(distance):
    y = visits_of(VISITS, "dates").y
    ahead = pk.forecast(pk.Brownian(y.index, 1), [distance], y=y, from_end=True)
    assert ahead.own_time.sel(series="b") == pd.Timestamp("2020-02-16")


def test_noise_by_series_and_time_also_meets_a_panel_on_common_times():
    rows = visits_of(VISITS)
    system = pk.Matern(np.unique(rows.t), 1.3, 4.0) + pk.Noise(pk.TimeVarying(rows.se[::-1]))
    close(value(pk.loglik(system, rows.y)), by_series(rows.assign(x=0.0)))
