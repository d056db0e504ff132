"""Rows that come after the fit are read by one set of rules, whichever function gets them."""

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr

import pmkalman as pk
from tests.reference import close, posterior

QUIET = {"progressbar": False, "random_seed": 1}
MONTHS = pd.date_range("2020-01", periods=36, freq="MS")
RNG = np.random.default_rng(0)
Y = pd.DataFrame(50 + RNG.normal(size=(36, 2)).cumsum(0), MONTHS, ["a", "b"])
LOCAL = pk.Level(1.0) + pk.Noise(1.0)


def pair(sigma=1.0):
    corr = [[1, 0.6], [0.6, 1]]
    return pk.Level(sigma, outputs=["a", "b"], corr=corr) + pk.Noise([1, 2], outputs=["a", "b"])


def answers(y, later):
    """What each function makes of the same later rows."""
    with pm.Model() as model:
        pk.StateSpace("y", pair(pm.HalfNormal("sigma")), observed=y)
    fit = {"idata": posterior(sigma=np.linspace(0.8, 1.2, 60)), "model": model, **QUIET}
    target = (MONTHS[35] if hasattr(y, "index") else 35, "b")
    return [
        pk.forecast(steps=6, given=later, **fit).state_mean.values,
        pk.impact(actual=later, **fit).effect.values,
        pk.news(new_data=later, target=target, **fit).updated.values,
        pk.update(new_data=later, **fit).reweighting.log_weight.values,
    ]


LATER = Y[30:33]
FORMS = {
    "columns reversed": LATER[["b", "a"]],
    "newest first": LATER[::-1],
    "month ends": LATER.set_axis(LATER.index + pd.offsets.MonthEnd()),
    "periods": LATER.to_period(),
    "text": LATER.set_axis(LATER.index.strftime("%b %Y")),
    "dict of series": {"b": LATER["b"][::-1], "a": LATER["a"]},
    "dict of lists": {"b": list(LATER["b"]), "a": list(LATER["a"])},
    "list of series": [LATER["b"], LATER["a"]],
    "polars": pl.from_pandas(LATER[["b", "a"]].reset_index()),
    "dataset": xr.Dataset(LATER[["b", "a"]].rename_axis("time")),
    "row numbers": LATER[["b", "a"]].reset_index(drop=True),
}


@pytest.fixture(scope="module")
def on_arrays():
    return answers(Y.values[:30], LATER.values)


@pytest.mark.parametrize("is_dated", [True, False])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_what_clean_arrays_do(form, is_dated, on_arrays):
    found = answers(Y[:30] if is_dated else Y.values[:30], FORMS[form])
    for own, wanted in zip(found, on_arrays):
        close(own, wanted)


@pytest.mark.parametrize(
    "one", [{"a": 90}, pd.Series({"a": 90}), [90, np.nan], {"a": {"2022-07": 90}}]
)
def test_one_value_of_one_output(one):
    found, wanted = (
        pk.forecast(pair(), 2, y=Y[:30], given=x, **QUIET) for x in (one, [[90, None]])
    )
    close(found.observed_mean, wanted.observed_mean)
    assert found.observed_mean[0, 0] == 90


@pytest.mark.parametrize(
    "later", [{"c": 1.0}, {"a": 1.0, "c": 2.0}, LATER.rename(columns={"b": "B"})]
)
def test_an_unknown_output_is_refused(later):
    with pytest.raises(ValueError, match="expected some of|no time|no date"):
        pk.forecast(pair(), 6, y=Y[:30], given=later)


@pytest.mark.parametrize("first", [0, 25])
@pytest.mark.parametrize("form", [pd.Series, np.array, lambda y: pd.Series(y, MONTHS[-len(y) :])])
def test_rows_that_the_fit_has_are_noticed(form, first):
    y = Y["a"].to_numpy()
    with pytest.raises(ValueError, match=f"overlaps the data: {30 - first} of its rows.*Leave"):
        pk.impact(LOCAL, form(y[first:]), y=form(y)[:30])
    found, wanted = (pk.impact(LOCAL, x(y)[30:], y=x(y)[:30], **QUIET) for x in (form, np.array))
    close(found.effect, wanted.effect)


def test_counts_that_repeat_by_chance_are_no_overlap():
    assert pk.impact(LOCAL, [50, 51, 55], y=[52, 50, 50, 51], **QUIET).sizes["time"] == 3


@pytest.mark.parametrize("every", ["D", "MS", "6h"])
def test_text_with_offsets_across_a_clock_change(every):
    start = "2020-11-01" if every == "MS" else "2021-03-26" if every == "6h" else "2021-03-22"
    times = pd.date_range(start, periods=12, freq=every).tz_localize("Europe/Berlin")
    y = pd.Series(Y["a"].values[:12], [time.isoformat() for time in times])
    found = pk.impact(LOCAL, y[5:], y=y[:5], **QUIET)
    close(found.effect, pk.impact(LOCAL, y.values[5:], y=y.values[:5], **QUIET).effect)


def test_a_stamp_between_two_readings_of_a_fiscal_year_is_refused():
    y = pd.Series(Y["a"].values[:5], pd.date_range("2015", periods=5, freq="YE-JUN"))
    later = pd.Series([50.0], pd.to_datetime(["2019-07-01"]))
    assert pk.impact(LOCAL, later, y=y).time == pd.Timestamp("2020-06-30")
    y.index.freq = None
    with pytest.raises(ValueError, match="off the data's calendar"):
        pk.impact(LOCAL, later, y=y)


X = pd.DataFrame({"price": RNG.normal(size=36), "day": ["x", "y", "z"] * 12}, MONTHS)


@pytest.mark.parametrize(
    "scenario",
    [
        {"price": [10, 10], "day": ["y", "y"]},
        {"price": 10, "day": "y"},
        {"regression": pd.DataFrame({"price": [10, 10], "day": "y"})},
        pd.DataFrame({"day": "y", "price": 10}, pd.to_datetime(["2022-08-31", "2022-07-31"])),
    ],
)
def test_a_scenario_replaces_the_later_rows_of_x(scenario):
    found = pk.forecast(LOCAL + pk.Regression(X), 2, scenario, y=Y["a"][:30], **QUIET)
    changed = X.copy()
    changed.iloc[30:] = [10, "y"]
    wanted = pk.forecast(LOCAL + pk.Regression(changed), 2, y=Y["a"][:30], **QUIET)
    close(found.observed_mean, wanted.observed_mean)


@pytest.mark.parametrize(
    ("scenario", "words"), [({"prise": [10, 10]}, "has the key 'prise'"), ({"price": 1}, "lacks")]
)
def test_a_scenario_is_never_ignored(scenario, words):
    with pytest.raises(ValueError, match=words):
        pk.forecast(LOCAL + pk.Regression(X), 2, scenario, y=Y["a"][:30])


def test_dated_regressors_after_an_array_are_taken_in_time_order():
    price, y = X[["price"]], Y["a"].values[:30]
    system = LOCAL + pk.Regression(price.values[:30])
    found, wanted = (pk.forecast(system, 6, x, y=y) for x in (price[:29:-1], price.values[30:]))
    close(found.observed_mean, wanted.observed_mean)


@pytest.mark.parametrize("options", [{}, {"coef": [0.5]}])
def test_a_lagged_regression_names_the_rows_that_it_needs(options):
    y, price = Y["a"][:30].mask(np.arange(30) < 2), X[["price"]]

    def system(rows):
        return pk.Lagged(pk.Regression(rows, **options) + pk.Level(0.3), [1, 1, 1]) + pk.Noise(1)

    with pytest.raises(ValueError, match="lacks its regressors for .*2022-08-01.*2022-09-01"):
        pk.forecast(system(price[:30]), MONTHS[33:34], price[33:34], y=y)
    found = pk.forecast(system(price[:30]), MONTHS[33:34], price[31:34], y=y)
    close(found.observed_mean, pk.forecast(system(price), 4, y=y).observed_mean[3:])


@pytest.mark.parametrize("regions", [["north", "south", "west"], [8001, 6037, 4013]])
@pytest.mark.parametrize("is_panel", [True, False])
def test_one_exposure_for_each_series_or_output(regions, is_panel):
    people = pd.Series([10.0, 300.0, 5000.0], regions)
    wide = pd.DataFrame(RNG.poisson(people.values * 0.4, (12, 3)), MONTHS[:12], regions)
    system = pk.Level(0.1, outputs=None if is_panel else regions)
    y, whole = wide, 0 * wide + people
    y, whole = (y.unstack(), whole.unstack()) if is_panel else (y, whole)
    plain = np.repeat(people.values[:, None, None], 2, 1) if is_panel else np.tile(people, (2, 1))

    def forecast(fitted, later):
        family = pk.families.Poisson(fitted)
        return pk.forecast(system, 2, y=y, family=family, exposure=later, **QUIET).observed_mean

    close(forecast(people[::-1], None), forecast(whole, plain))
    for later in (2 * people[::-1], dict(2 * people[::-1])):
        close(forecast(whole, later), forecast(people, 2 * plain))


def test_a_window_of_an_effect_has_its_own_totals():
    y = 20 + 0.1 * Y["a"] + 3.0 * np.isin(np.arange(36), [30, 31, 32])
    system = pk.Level(0.1) + pk.Noise(0.1)
    window = pk.impact(system, y[30:], y=y[:30], **QUIET).isel(time=slice(3, None))
    total, baseline = (window[x].sum("time").values for x in ("effect", "counterfactual"))
    found = pk.summary(window)
    close(found.loc["relative effect", "mean"], (total / baseline).mean())
    smaller = min((total > 0).sum(), (total < 0).sum())
    close(found.loc["total effect", "tail_probability"], (smaller + 1) / 1001)
    close(pk.plot_impact(window)[2].lines[0].get_ydata()[-1], total.mean())
    assert pk.summary(window.isel(time=0)).loc["total actual", "mean"] == y.iloc[33]


@pytest.mark.parametrize("key", ["1974", 1974, " 1974"])
@pytest.mark.parametrize("is_dated", [True, False])
def test_a_key_that_is_a_year_names_that_year(key, is_dated):
    y = pk.datasets.nile()
    y = y.set_axis(pd.to_datetime(y.index.astype(str))) if is_dated else y
    assert (
        list(pk.forecast(LOCAL, 5, y=y, given={key: 500}).observed_sd[:, 0] == 0).index(True) == 3
    )


@pytest.mark.parametrize("index", [pd.RangeIndex(30), pd.RangeIndex(1, 31, name="day"), None])
def test_falling_whole_numbers_after_rising_ones_are_times(index):
    y = Y["a"].values[:30] if index is None else Y["a"][:30].set_axis(index)
    first = 30 if index is None else index[-1] + 1
    later = pd.Series([53.0, 52.0, 51.0], [first + 2, first + 1, first])
    assert list(pk.impact(LOCAL, later, y=y).actual[:, 0]) == [51, 52, 53]
    system = LOCAL + pk.Regression(X["price"].values[:30])
    found, wanted = (pk.forecast(system, 3, x, y=y) for x in (later, [51, 52, 53]))
    close(found.observed_mean, wanted.observed_mean)


@pytest.mark.parametrize(
    "form", [dict, lambda x: x, lambda x: [x["b"], x["a"]], lambda x: x.unstack()]
)
def test_a_panel_takes_its_series_by_name(form):
    found = pk.impact(LOCAL, form(LATER[["b", "a"]]), y=Y[:30].unstack())
    close(found.actual[..., 0], LATER.T)


def test_rounding_is_no_revision():
    y = Y["a"].round(1).diff()
    assert pk.news(LOCAL, y.round(3), MONTHS[-1], y=y[:34]).sizes["release"] == 2


def test_a_point_estimate_gets_many_paths():
    with pm.Model():
        pk.StateSpace("y", pk.Level(pm.HalfNormal("sigma")) + pk.Noise(1), observed=Y["a"][:30])
        found = pk.impact({"sigma": 1.0}, Y["a"][30:] - 30, **QUIET)
    close(found.tail_probability, [1 / 1001])


def test_other_regressors_or_exposures_for_a_gap_are_refused():
    y, price = Y["a"][:30].mask(np.arange(30) > 27), X[["price"]]
    stale = LOCAL + pk.Regression(price.mask(price.index.to_series() > MONTHS[27], 0, axis=0))
    for call in (
        lambda system: pk.forecast(system, MONTHS[28:31], price, y=y).observed_mean[-1, 0],
        lambda system: pk.news(system, Y["a"][28:29], MONTHS[30], price, y=y).previous,
    ):
        with pytest.raises(ValueError, match="cannot change the regressors of 2022-05.*no refit"):
            call(stale)
        whole = LOCAL + pk.Regression(price)
        close(call(whole), pk.forecast(whole, 1, y=y).observed_mean[0, 0])
    counts = {"y": y.round(), "family": pk.families.Poisson(1), **QUIET}
    with pytest.raises(ValueError, match="cannot change the exposures"):
        pk.forecast(pk.Level(0.1), MONTHS[29:30], exposure=100, **counts)
    assert 40 < pk.forecast(pk.Level(0.1), MONTHS[29:30], exposure=1, **counts).observed_mean < 60


def test_labels_with_a_counter_name_their_steps():
    y = Y["a"].set_axis([f"t{i}" for i in range(1, 37)])
    found = pk.forecast(LOCAL, 3, y=y[:30], given=y[["t33"]])
    assert found.observed_mean[2, 0] == y["t33"]
    with pytest.raises(ValueError, match="number of the step"):
        pk.news(LOCAL, y[30:], "t36", y=y[:30])
    with pytest.raises(ValueError, match="Write it as a date"):
        pk.forecast(LOCAL, 1, y=Y["a"], origin=(2022, 1))


def test_a_named_index_from_zero_has_labels():
    panel = pd.concat(dict.fromkeys((1, 0), Y["a"]), names=["store"])
    sigma = pd.Series([1.0, 100.0], pd.RangeIndex(2, name="store"))
    found = pk.forecast(pk.Noise(sigma), 1, y=panel).observed_sd
    assert found.sel(series=1) == 100


def test_a_dataset_of_regressors_with_text():
    past, later = (xr.Dataset(x.rename_axis("time")) for x in (X[:30], X[30:]))
    found = pk.forecast(LOCAL + pk.Regression(past), 6, later, y=Y["a"][:30])
    close(
        found.observed_mean, pk.forecast(LOCAL + pk.Regression(X), 6, y=Y["a"][:30]).observed_mean
    )
