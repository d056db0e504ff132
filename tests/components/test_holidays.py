"""`Holidays`, against a regression on columns that are counted day by day."""

import datetime
import pickle

import holidays
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pmkalman as pk
from tests.reference import close, model_of, posterior, value

DATES = {
    "fair": ["2021-02-28", "2022-03-01", "2023-03-05"],
    "eve": ["2021-12-31", "2022-12-31", "2023-12-31"],
}
TABLE = pd.DataFrame(
    [(x, pd.Timestamp(day)) for x in DATES for day in DATES[x]], None, ["holiday", "ds"]
)
DAYS = pd.date_range("2021-01-01", "2022-12-31")
Y = pd.Series(np.random.default_rng(0).normal(size=len(DAYS)), DAYS)


def counted(periods, shifts):
    """A column for each holiday and shift."""
    moved = [pd.to_datetime(days) + pd.Timedelta(days=x) for days in DATES.values() for x in shifts]
    return np.array([[(days.to_period(x.freq) == x).sum() for days in moved] for x in periods])


def dense_loglik(y, X, sds):
    prior = np.kron(np.eye(2) + 1, np.diag(np.square(sds)))
    return stats.multivariate_normal.logpdf(y, cov=X @ prior @ X.T + np.eye(len(y)))


def loglik(y, *args, **options):
    return value(pk.loglik(pk.Holidays(*args, **{"sigma": 2.0} | options) + pk.Noise(1), y))


@given(
    st.integers(0, 2),
    st.integers(0, 2),
    st.sampled_from(["W-SUN", "W-WED", "M", "Q"]),
    st.sampled_from(["start", "end", None]),
)
def test_a_step_counts_its_days(before, after, frequency, stamps):
    periods = DAYS.to_period(frequency).unique()
    y, shifts = Y.to_numpy()[: len(periods)], range(-before, after + 1)
    index = periods if stamps is None else periods.to_timestamp(how=stamps).normalize()
    sds = 1.0 + np.arange(len(shifts))
    found = loglik(pd.Series(y, index), None, DATES, before, after, sigma=sds, stamps=stamps)
    close(found, dense_loglik(y, counted(periods, shifts), sds))


@pytest.mark.parametrize(
    "dates",
    [
        DATES,
        TABLE,
        TABLE.assign(ds=TABLE.ds.astype(str), country="x"),
        TABLE.set_index("ds").holiday,
        TABLE.set_index("holiday").ds,
        {day.date(): name for name, day in TABLE.to_numpy()},
    ],
)
def test_dates_come_in_many_forms(dates):
    close(loglik(Y, dates=dates), dense_loglik(Y, counted(DAYS.to_period(), [0]), [2]))


def test_a_table_may_bring_its_windows():
    table = TABLE.assign(lower_window=-1, upper_window=0)
    close(loglik(Y, dates=table), loglik(Y, dates=DATES, before=1))


def test_hours_count_by_their_local_day_and_business_days_skip_weekends():
    hours = pd.date_range("2021-02-27", periods=96, freq="h", tz="Asia/Tokyo")
    for index in (hours, pd.bdate_range("2021-02-20", "2022-03-20")):
        y = pd.Series(Y.to_numpy()[: len(index)], index)
        X = counted(index.tz_localize(None).to_period("D"), [0])
        close(loglik(y, dates=DATES), dense_loglik(y, X, [2]))


def test_a_country_gives_names_one_component_and_its_own_future():
    y = Y["2021-01-01":"2021-06-01"] - 9.0 * (DAYS[:152] == "2021-05-31")
    system = pk.Level(0.1) + pk.Holidays("US", sigma=3.0) + pk.Noise(1.0)
    fit = {"idata": posterior(unused=[0.0]), "model": model_of(system, y), "progressbar": False}
    effects = pk.summary(**fit)["mean"]
    assert effects.idxmin() == "Memorial Day" and "Labor Day" not in effects
    # What the seen ones have in common is the mean of their effects, shrunk as by one more.
    close(effects["other holidays"], effects.drop("other holidays").sum() / len(effects))
    assert pk.decompose(**fit).component.values.tolist() == ["level", "holidays"]
    ahead = pk.table(pk.forecast(steps=365, **fit))["mean"]
    usual, special = ahead.iloc[0], holidays.US(years=[2021, 2022])
    assert {x.date() for x in ahead.index[abs(ahead - usual) > 1e-9]} == {
        x for x in special if datetime.date(2021, 6, 1) < x < datetime.date(2022, 6, 2)
    }
    close(ahead["2022-05-30"] - usual, effects["Memorial Day"])
    close(ahead["2021-09-06"] - usual, effects["other holidays"])
    close(loglik(y, holidays.US(), sigma=3.0), loglik(y, "us", sigma=3.0))


def test_outputs_and_series_have_effects_of_their_own():
    both = pd.DataFrame({"a": Y, "b": Y[::-1].to_numpy()})
    wanted = [loglik(both[x], dates=DATES, after=1, sigma=sd) for x, sd in (("a", 1), ("b", 3))]
    sigma = np.array([[1.0, 1], [3, 3]])
    system = pk.Holidays(dates=DATES, after=1, sigma=sigma, outputs=2) + pk.Noise(1, outputs=2)
    close(value(pk.loglik(system, both)), sum(wanted))
    close(loglik(both.unstack(), dates=DATES, after=1, sigma=sigma), wanted)


@pytest.mark.parametrize("after", [0, 2])
@pytest.mark.parametrize("y", [Y, pd.concat({"a": Y, "b": 2 * Y})])
def test_the_default_prior_has_a_scale_for_each_day(y, after):
    system = pickle.loads(pickle.dumps(pk.Level() + pk.Holidays("DE-BY", after=after) + pk.Noise()))
    model = model_of(system, y)
    shape = pm.draw(model["holidays_sigma"], mode="FAST_COMPILE").shape
    assert shape == (2,) * (y.index.nlevels - 1) + (3,) * bool(after)


def test_it_says_what_it_assumes_and_what_it_lacks():
    weekly = pd.Series(Y.to_numpy()[:60], pd.date_range("2021-01-04", periods=60, freq="W-MON"))
    with pytest.warns(UserWarning, match="Monday 2021-01-04, for the first day"):
        close(loglik(weekly, dates=DATES), loglik(weekly, dates=DATES, stamps="start"))
    with pytest.warns(UserWarning, match="'eve' end at 2023-12-31"):
        pk.forecast(pk.Holidays(dates=DATES, sigma=1) + pk.Noise(1), 740, y=Y, draws=1)
    with pytest.warns(UserWarning, match="no holidays of this country in 1900"):
        loglik(pd.Series(0.0, pd.period_range("1900", "2020", freq="Y")), "DE")


@pytest.mark.parametrize(
    ("y", "arguments", "words"),
    [
        (Y, {}, "needs a country"),
        (Y, {"country": "Atlantis"}, "Give a code"),
        (Y, {"country": "US", "before": -1}, "before"),
        (Y, {"dates": ["2022-07"]}, "no day"),
        (Y, {"dates": ["soon"]}, "no day"),
        (Y, {"dates": pd.Series(DAYS.day == 1, DAYS)}, "has the columns"),
        (Y, {"dates": ["1999-01-01"]}, "falls within the data"),
        (Y.to_numpy(), {"country": "US"}, "needs data with dates"),
    ],
)
def test_bad_input_is_named(y, arguments, words):
    with pytest.raises(ValueError, match=words):
        loglik(y, **arguments)


@pytest.mark.parametrize("rule", ["3D", "7D", "28D", "W", "4W-FRI", "2ME", "2MS", "QE", "YS"])
def test_the_steps_of_resample_count_their_own_days(rule):
    X = pd.DataFrame(counted(DAYS.to_period(), [0]), DAYS).resample(rule).sum()
    y = Y.resample(rule).mean()
    close(loglik(y, dates=DATES), dense_loglik(y, X.to_numpy(), [2]))


def test_a_weekend_multiplies_the_effect():
    X = counted(DAYS.to_period(), [0, 1]) * np.where(DAYS.day_of_week > 4, 0.3, 1)[:, None]
    close(loglik(Y, dates=DATES, after=1, weekend=0.3), dense_loglik(Y, X, [2, 2]))


def test_the_dates_may_be_a_coordinate_of_the_model():
    with pm.Model(coords={"day": DAYS}) as model:
        system = pk.Holidays(dates=DATES, sigma=2.0) + pk.Noise(1)
        pk.StateSpace("y", system, observed=pm.Data("data", Y, dims="day"), dims="day")
    close(value(model.logp()), loglik(Y, dates=DATES))
