"""Several observations at one time, against the dense joint Gaussian."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pmkalman as pk
from tests.reference import close, interpret, model_of, posterior, value

PHI, SIGMA, START = 0.8, 0.7, pd.Timestamp("2020-03-01")
QUIET = {"progressbar": False}


def polls_on(days, seed=0):
    rng = np.random.default_rng(seed)
    columns = {name: rng.normal(size=len(days)) for name in ("y", "x")}
    columns |= {"se": rng.uniform(0.3, 1, len(days)), "day": days}
    return pd.DataFrame(columns, START + pd.to_timedelta(days, "D"))


POLLS = polls_on([9, 0, 3, 3, 9, 4, 9, 17, 0, 12, 17])


def system_of(polls, sigma=SIGMA, continuous=False):
    if continuous:
        rate = -np.log(PHI)
        scale = sigma * np.sqrt(2 * rate / (1 - PHI**2))
        opinion = pk.OrnsteinUhlenbeck(polls.index, scale, rate, mean=1.5)
    else:
        opinion = pk.ARIMA([PHI], sigma=sigma, constant=1.5 * (1 - PHI))
    house = pk.Regression(polls[["x"]], shrinkage=2.0)
    return opinion + house + pk.Noise(pk.TimeVarying(polls.se))


def between(days, others, sigma=SIGMA):
    return sigma**2 / (1 - PHI**2) * PHI ** abs(np.subtract.outer(np.array(days), np.array(others)))


def covariance(polls, sigma=SIGMA):
    own = 4 * np.outer(polls.x, polls.x) + np.diag(polls.se**2)
    return between(polls.day, polls.day, sigma) + own


def dense_loglik(polls, sigma=SIGMA):
    return stats.multivariate_normal.logpdf(polls.y - 1.5, cov=covariance(polls, sigma))


def opinion_at(days, polls):
    weights = np.linalg.solve(covariance(polls), between(polls.day, days)).T
    var = np.diag(between(days, days) - weights @ between(polls.day, days))
    return weights @ (polls.y - 1.5), np.sqrt(var)


def fit_of(polls, system=None):
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma")
        pk.StateSpace("y", system or system_of(polls, sigma), observed=polls.y, repeats=True)
    return {"idata": posterior(sigma=[SIGMA] * 60), "model": model, **QUIET}


@given(st.lists(st.integers(0, 12), min_size=2, max_size=12), st.booleans())
def test_the_likelihood_is_the_joint_density(days, continuous):
    polls = polls_on([*days, 13, 14, 15, 16])
    found = pk.loglik(system_of(polls, continuous=continuous), polls.y, repeats=True)
    close(value(found), dense_loglik(polls))


@pytest.mark.parametrize("engine", ["compiled", "scan"])
def test_so_is_its_gradient(engine):
    total = pk.loglik(system_of(POLLS, sigma := pt.dscalar()), POLLS.y, engine, repeats=True)
    slope = (dense_loglik(POLLS, SIGMA + 1e-6) - dense_loglik(POLLS, SIGMA - 1e-6)) / 2e-6
    close(interpret([sigma], pytensor.grad(total, sigma))(SIGMA), slope, 1e-7)


def test_repeats_are_like_further_outputs_of_a_trend_and_a_season(rng):
    wide = pd.DataFrame(rng.normal(size=(20, 2)), pd.period_range("2020-01", periods=20, freq="M"))
    wide = wide.mask(rng.random(wide.shape) < 0.3)
    wide.iloc[[0, -1], 0] = 1.0

    def system(**both):
        moving = pk.Trend(0.3, 0.1, **both) + pk.Seasonal(4, 0.2, **both)
        return moving + pk.Noise(0.5, outputs=both.get("outputs"))

    rows = wide.stack().dropna().droplevel(1)
    wanted = value(pk.loglik(system(outputs=2, shared=True), wide))
    close(value(pk.loglik(system(), rows, repeats=True)), wanted)


def test_the_series_of_a_panel_may_repeat_at_different_times():
    each = {"a": POLLS, "b": polls_on([0, 5, 5, 5, 9, 17], 1)}
    both = pd.concat(each)
    system = pk.ARIMA([PHI], sigma=SIGMA) + pk.Regression(both.x) + pk.Noise(0.5)
    wanted = [
        value(
            pk.loglik(
                pk.ARIMA([PHI], sigma=SIGMA) + pk.Regression(x.x) + pk.Noise(0.5), x.y, repeats=True
            )
        )
        for x in each.values()
    ]
    close(value(pk.loglik(system, both.y, repeats=True)), wanted)


def test_counts_of_one_day_add_up():
    asked, days = np.array([10, 20, 15, 30, 12]), pd.Index([1, 1, 2, 4, 4], name="day")
    n, yes = pd.Series(asked, days), pd.Series([4, 9, 8, 20, 5], days)
    found = pk.smooth(pk.Level(0.3), yes, family=pk.families.Binomial(n), repeats=True)
    n, yes = (x.groupby(level=0).sum().reindex([1, 2, 3, 4], fill_value=0) for x in (n, yes))
    wanted = pk.smooth(pk.Level(0.3), yes, family=pk.families.Binomial(n))
    close(found.smoothed_mean.drop_duplicates("time"), wanted.smoothed_mean)


def test_states_come_once_for_each_day_and_go_on_without_regressors():
    fit = fit_of(POLLS)
    states, ahead = pk.sample_states(**fit), pk.forecast(steps=3, **fit)
    assert "observed" not in ahead and len(pk.plot_forecast(ahead, POLLS.y)) == 2
    for found, days in ((states, range(18)), (ahead, range(18, 21))):
        assert found.get_index("time").equals(START + pd.to_timedelta(days, "D"))
        first = found.isel(chain=0, draw=0, state=0)
        mean, sd = opinion_at(days, POLLS)
        close(first.state_mean - first.state_mean[0], mean - mean[0])
        close(first.state_sd, sd)
    filtered = pk.sample_states(kind="filtered", **fit).state_sd[0, 0, 9, 0]
    close(filtered, opinion_at([9], POLLS[POLLS.day <= 9])[1][0])


def test_a_poll_is_forecast_from_its_own_regressors_and_noise():
    found = pk.forecast(steps=1, regressors=[0.0], matrices={"obs_cov": [4.0]}, **fit_of(POLLS))
    mean, sd = opinion_at([18], POLLS)
    close(found.observed_mean[0, 0, 0], mean + 1.5)
    close(found.observed_sd[0, 0, 0], np.hypot(sd, 2))


def test_an_update_takes_further_rows_of_the_last_day_and_later_ones():
    new, fit = polls_on([20, 17, 20], 5), fit_of(POLLS)
    inputs = {"regressors": new[["x"]], "matrices": {"obs_cov": new.se**2}}
    updated = pk.update(new_data=new.y, **inputs, **fit)
    everything = pd.concat([POLLS, new])
    close(updated.reweighting.log_score.item(), dense_loglik(everything) - dense_loglik(POLLS))
    ahead = pk.forecast(steps=2, **fit | {"idata": updated})
    close(ahead.state_sd[0, 0, :, 0], opinion_at([21, 22], everything)[1])
    with pytest.raises(ValueError, match="overlaps the data"):
        pk.update(new_data=POLLS.y[-2:], **fit)
    with pytest.warns(UserWarning, match="fitted values of 2020-03-18 .* again"):
        pk.update(new_data=POLLS.y["2020-03-18"], regressors=0.0, matrices={"obs_cov": 1}, **fit)


def test_each_row_is_left_out_and_backtested_on_its_own():
    fit, ordered = fit_of(POLLS), POLLS.sort_index(kind="stable")
    rows = np.arange(len(POLLS))
    wanted = [dense_loglik(POLLS) - dense_loglik(ordered[rows != at]) for at in rows]
    close(pk.log_likelihood(**fit).y[0, 0], wanted)
    elpd = pk.backtest(origin="2020-03-04", **fit).elpd
    close(elpd, dense_loglik(POLLS) - dense_loglik(POLLS[POLLS.day <= 3]))
    breaks = pk.residuals(**fit).state_auxiliary[0, 0, :, 0]
    assert breaks[breaks.get_index("time").duplicated()].isnull().all()


def test_states_only_spares_any_model_its_future_regressors():
    y, X = pk.datasets.nile(), np.arange(100.0) % 3
    system = pk.Level(40) + pk.Regression(X) + pk.Noise(120)
    with pytest.raises(ValueError, match="states_only=True"):
        pk.forecast(system, 3, y=y)
    found = pk.forecast(system, 3, y=y, states_only=True)
    close(found.state_sd, pk.forecast(system, 3, [1, 2, 3], y=y).state_sd)


@pytest.mark.parametrize(
    ("system", "y", "words"),
    [
        (lambda: system_of(POLLS[::-1]), POLLS.y, "same rows as the data, in the same order"),
        (lambda: system_of(POLLS), POLLS.y[1:], "same rows as the data"),
        (lambda: pk.Level(1), POLLS.y.to_numpy(), "needs the time of each row"),
        (
            lambda: pk.Level(1),
            POLLS.y.set_axis(START + pd.to_timedelta(POLLS.se * 99, "D")),
            "floor",
        ),
        (lambda: pk.Level(pk.Volatile()), POLLS.y, "Volatile"),
        (lambda: pk.Lagged(pk.Level(1), [1, 1]), POLLS.y, "Lagged or Aggregated"),
    ],
)
def test_what_cannot_be_matched_is_refused(system, y, words):
    with pytest.raises(ValueError, match=words):
        model_of(system(), y, repeats=True)


def test_duplicate_stamps_point_to_it():
    with pytest.raises(ValueError, match="duplicate time stamp .* repeats=True"):
        model_of(pk.Level(1) + pk.Noise(1), POLLS.y)


def test_later_rows_of_the_regressors_serve_polls_that_share_a_day():
    new = polls_on([20, 22, 20], 5).assign(se=0.5)
    X, old = pd.concat([POLLS, new]).x, POLLS.assign(se=0.5)
    opinion = pk.ARIMA([PHI], sigma=SIGMA, constant=1.5 * (1 - PHI))
    fit = fit_of(old, opinion + pk.Regression(X, shrinkage=2.0) + pk.Noise(0.5))
    wanted = dense_loglik(pd.concat([old, new])) - dense_loglik(old)
    close(pk.update(new_data=new.y, **fit).reweighting.log_score.item(), wanted)
    cov = covariance(pd.concat([old, new.sort_index(kind="stable")]))
    mean = 1.5 + cov[-3:, :-3] @ np.linalg.solve(cov[:-3, :-3], old.y - 1.5)
    close(pk.forecast(steps=new.index, regressors=new.x, **fit).observed_mean[0, 0, :, 0], mean)


@pytest.mark.parametrize("kind", [float, int, lambda days: pd.Timedelta(days=days)])
def test_whole_numbers_and_days_are_steps_of_one(kind):
    polls = POLLS.set_axis(pd.Index(list(map(kind, POLLS.day)), name="day"))
    close(value(pk.loglik(system_of(polls), polls.y, repeats=True)), dense_loglik(POLLS))
