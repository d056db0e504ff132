import subprocess
import sys
from contextlib import nullcontext

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib import dates
from scipy import stats

import pmkalman as pk
from tests.reference import close, posterior

matplotlib.use("agg")
MONTHS = pd.period_range("2020-01", periods=36, freq="M")


@pytest.fixture(autouse=True)
def drawn_and_closed():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.fixture
def fit(rng):
    y = pd.Series(
        rng.normal(size=72), pd.MultiIndex.from_product([["a", "b"], MONTHS]), name="$ price $^"
    )
    with pm.Model() as model:
        pk.StateSpace(
            "y", pk.Trend(pm.HalfNormal("s"), 0.1) + pk.Seasonal(4, 0.1) + pk.Noise(1.0), observed=y
        )
    return y, {"idata": posterior(s=rng.uniform(0.1, 1, 200)), "model": model, "progressbar": False}


def band(ax):
    return ax.collections[0].get_paths()[0].vertices[:, 1]


def test_states_have_dates_labels_and_bands(fit):
    y, given = fit
    states = pk.sample_states(**given)
    axes, level = (
        pk.plot_states(states, observed=y, series="b", prob=0.8),
        pk.table(states.sel(series="b", state="level")),
    )
    assert [ax.get_ylabel() for ax in axes] == ["level", "slope", "seasonal_4"]
    close(axes[0].lines[0].get_ydata(), y["b"])
    close(axes[0].lines[1].get_ydata(), level["mean"])
    close(band(axes[0]).max(), level["upper_80"].max())
    assert dates.num2date(axes[0].lines[1].get_xydata()[0, 0]).year == 2020
    with pytest.raises(ValueError, match="Pass series='a'"):
        pk.plot_states(states)
    with pytest.raises(ValueError, match="no state 'lvl'"):
        pk.plot_states(states, "lvl", series="a")


def test_exact_bands_on_given_axes():
    smoothed, ax = (
        pk.smooth(pk.Level(38.0) + pk.Noise(123.0), pk.datasets.nile()),
        plt.subplots()[1],
    )
    assert pk.plot_states(smoothed, ax=ax)[0] is ax
    close(
        band(ax).min(),
        stats.norm.ppf(0.03, smoothed.smoothed_mean, smoothed.smoothed_var**0.5).min(),
    )


def test_components_forecast_and_residuals(fit):
    y, given = fit
    axes = pk.plot_components(pk.decompose(**given), series="a")
    assert [ax.get_ylabel() for ax in axes[1:]] == ["trend", "seasonal_4"]
    future = pk.forecast(steps=5, **given)
    [ax] = pk.plot_forecast(future, y, series="a", history=10)
    close(ax.lines[0].get_ydata(), y["a"][-10:])
    close(
        ax.lines[1].get_ydata(), future.observed_mean.sel(series="a").mean(["chain", "draw"])[:, 0]
    )
    residuals = pk.residuals(**given)
    axes, values = (
        pk.plot_residuals(residuals, series="a"),
        residuals.one_step[0, :, 0, :, 0].mean("draw").values,
    )
    close(axes[0].lines[0].get_ydata(), values)
    close(axes[2].patches[0].get_height(), np.corrcoef(values[5:-1], values[6:])[0, 1], 0.3)
    with pytest.raises(TypeError, match="pk.decompose"):
        pk.plot_components(future)


def test_recursive_coefficients(rng):
    result = pk.recursive_least_squares(
        pd.DataFrame(rng.normal(size=(36, 2)), MONTHS, ["u", "v"]), rng.normal(size=36)
    )
    axes = pk.plot_recursive(result)
    assert [ax.get_ylabel() for ax in axes] == ["u", "v", "CUSUM", "CUSUM of squares"]
    close(axes[1].lines[0].get_ydata(), result.coef[:, 1])
    close(axes[2].lines[2].get_ydata(), result.cusum_upper)


@pytest.mark.slow
def test_the_demonstration_prints_a_summary_and_writes_a_picture(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "pmkalman"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    [row] = [line for line in done.stdout.splitlines() if line.startswith("sigma_noise")]
    assert "r_hat" in done.stdout and 115 < float(row.split()[1]) < 130
    assert plt.imread(tmp_path / "nile.png").std() > 0.05


def test_several_series_and_bands_on_the_original_scale(fit):
    y, given = fit
    future = pk.forecast(steps=5, **given)
    with pytest.warns(UserWarning, match="the median leads"):  # the logarithm is very uncertain
        axes = pk.plot_forecast(
            future, y, series=["b", "a"], prob=[0.5, 0.9, 0.8], transform=np.exp
        )
        wanted = pk.table(future.sel(series="a"), 0.9, np.exp)["upper_90"]
    assert [ax.get_title() for ax in axes] == ["b", "a"] and len(axes[1].collections) == 3
    assert [ax.get_xlabel() for ax in axes] == ["", "time"]
    close(axes[1].lines[0].get_ydata(), np.exp(y["a"]))
    close(band(axes[1]).max(), wanted.max())
    axes = pk.plot_components(pk.decompose(**given), series=["a", "b"])
    assert [ax.get_ylabel() for ax in axes[[1, 4]]] == ["trend", "trend"]
    close(axes[3].lines[0].get_ydata(), y["b"])


def test_fixed_coefficients_share_one_panel(rng):
    X = pd.DataFrame(rng.normal(size=(36, 8)), MONTHS, list("abcdefgh"))
    system = pk.Regression(X) + pk.Level(0.5) + pk.Noise(1.0)
    smoothed = pk.smooth(system, pd.Series(rng.normal(size=36), MONTHS))
    level, forest = pk.plot_states(smoothed, transform=np.exp)
    assert level.get_ylabel() == "level"
    assert [label.get_text() for label in forest.get_yticklabels()] == list(X)
    lognormal_mean = np.exp(smoothed.smoothed_mean + smoothed.smoothed_var / 2)
    close(forest.lines[0].get_xdata(), lognormal_mean[-1, :8])


def test_a_short_season_is_drawn_by_its_last_period():
    days = pd.date_range("2024-01-01", periods=700)
    y = pd.Series(np.resize([3.0, 1, 0, 0, 0, -2, -2], 700), days)
    system = pk.Seasonal(7, 0) + pk.Level(0.1) + pk.Noise(1)
    season = pk.plot_components(pk.decompose(system, y=y))[-1]
    assert [tick.get_text() for tick in season.get_xticklabels()][::6] == ["Mon", "Sun"]
    np.testing.assert_allclose(season.lines[0].get_ydata(), y[-7:], atol=1e-8)


LOCAL = pk.Level(0.1) + pk.Noise(0.1)


@pytest.mark.parametrize("count", [7, 13])
def test_no_series_is_dropped_in_silence(count, rng):
    system = pk.VARMA(0.5 * np.eye(count), sigma=np.ones(count))
    y, shown = rng.normal(size=(9, count)), min(count, 12)
    with pytest.warns(UserWarning, match="first 12 of 13") if count > 12 else nullcontext():
        assert (
            len(pk.plot_impulse_response(pk.impulse_response(system, 2), shock="varma[0]")) == shown
        )
        assert len(pk.plot_variance_decomposition(pk.variance_decomposition(system, 2))) == shown
        history = pk.historical_decomposition(system, y=y)
        assert len(pk.plot_historical_decomposition(history)) == shown
    with pytest.warns(UserWarning, match=f"first 6 of {count} outputs"):
        pk.plot_forecast(pk.forecast(system, 2, y=y))


@pytest.mark.parametrize("transform", [None, np.exp])
def test_a_forecast_shows_the_numbers_of_its_table(transform, rng):
    future = pk.forecast(LOCAL, 5, y=rng.normal(size=9), random_seed=1)
    [axis], table = pk.plot_forecast(future, transform=transform), pk.table(future, 0.94, transform)
    close(axis.lines[-1].get_ydata(), table["mean"])
    close(axis.collections[0].get_paths()[0].vertices[:, 1].max(), table["upper_94"].max())


def tick_texts(axis):
    axis.figure.canvas.draw()
    return [x.get_text() for x in (*axis.get_xticklabels(), axis.xaxis.get_offset_text())]


@pytest.mark.parametrize("months", [3, 400])
def test_decimal_years_get_plain_ticks(months, rng):
    y = pd.Series(rng.normal(size=months), 2016 + np.arange(months) / 12)
    axes = [*pk.plot_forecast(pk.forecast(LOCAL, 2, y=y), y)]
    if months > 12:
        axes += [*pk.plot_components(pk.decompose(LOCAL + pk.Seasonal(12, 0), y=y))]
    assert all(len(text) < 9 and "e" not in text for axis in axes for text in tick_texts(axis))


def test_data_that_need_no_transform_are_pointed_out(rng):
    y = pd.Series(600 + rng.normal(size=20))
    logs = np.log(y)
    future, states = pk.forecast(LOCAL, 3, y=logs), pk.smooth(LOCAL, logs)
    effect = pk.impact(LOCAL, logs[15:], y=logs[:15], transform=np.exp)
    for plot, result in (
        (pk.plot_forecast, future),
        (pk.plot_states, states),
        (pk.plot_impact, effect),
    ):
        with pytest.warns(UserWarning, match="original scale already"):
            plot(result, observed=y, transform=np.exp)
        assert plot(result, observed=logs, transform=np.exp)[0].get_ylim()[1] < 2000


def test_an_effect_over_durations(rng):
    y = pd.Series(9 + rng.normal(size=30), pd.to_timedelta(np.arange(30), "h"))
    axes = pk.plot_impact(pk.impact(LOCAL, y[20:], y=y[:20]), y)
    assert axes[-1].get_xlabel() == "time, in hours" and "20" in tick_texts(axes[-1])


def test_a_label_that_begins_with_an_underscore_is_in_the_legend():
    shares = pk.variance_decomposition(pk.Level(1, name="_own") + pk.Noise(1), 3)
    [axis] = pk.plot_variance_decomposition(shares)
    assert [x.get_text() for x in axis.get_legend().get_texts()] == ["_own", "noise"]


@pytest.mark.parametrize("family", [pk.families.LogNormal(), pk.families.Poisson()])
def test_states_of_a_family_beside_the_data(family):
    flow = pk.datasets.nile()
    smoothed = pk.smooth(pk.Level(0.04) + pk.Noise(0.1), flow, family=family)
    with pytest.warns(UserWarning, match="not on the scale of the data"):
        pk.plot_states(smoothed, observed=flow)
    [ax] = pk.plot_states(smoothed, observed=flow, transform=np.exp)
    close(ax.lines[0].get_ydata(), flow)


def test_small_counts_are_not_taken_for_their_logarithms():
    counts = np.random.default_rng(0).poisson(2.0, 40)
    smoothed = pk.smooth(pk.Level(0.1), counts, family=pk.families.Poisson())
    with pytest.warns(UserWarning, match="not on the scale of the data"):
        pk.plot_states(smoothed, observed=counts)


def test_exp_does_not_undo_a_box_cox_transform():
    flow = pk.datasets.nile()
    smoothed = pk.smooth(pk.Level(0.04) + pk.Noise(0.1), flow, family=pk.families.BoxCox(0.5))
    with pytest.warns(UserWarning, match="not on the scale of the data"):
        pk.plot_states(smoothed, observed=flow, transform=np.exp)


def test_only_components_under_a_link_are_marked_as_transformed():
    flow, system = pk.datasets.nile() / 1000, pk.Level(0.04) + pk.Noise(0.1)
    for family, is_marked in ((pk.families.LogNormal(), True), (None, False)):
        axes = pk.plot_components(pk.decompose(system, y=flow, family=family))
        assert ("transformed scale" in axes[1].get_title("left")) == is_marked


@pytest.mark.parametrize("family", [pk.families.LogNormal(), pk.families.Gamma(50.0)])
def test_exp_of_a_forecast_in_the_units_of_the_data_is_questioned(family):
    flow, system = pk.datasets.nile() / 1000, pk.Level(0.04) + pk.Noise(0.1)
    options = {"y": flow[:90], "family": family, "draws": 200, "random_seed": 0}
    future = pk.forecast(system, 2, **options)
    pk.table(future, transform=np.exp, variable="states")
    pk.table(future, transform=lambda values: 1000 * values)
    for call in (
        lambda: pk.table(future, transform=np.exp),
        lambda: pk.plot_forecast(future, transform=np.exp),
        lambda: pk.impact(system, flow[90:], transform=np.exp, **options),
    ):
        with pytest.warns(UserWarning, match="applied on top of that"):
            call()


def test_states_take_one_column_of_data():
    rates = pk.datasets.macro()[["infl", "realint"]]
    system = pk.Level(1.0, outputs=list(rates)) + pk.Noise(1.0, outputs=list(rates))
    with pytest.raises(ValueError, match="2 columns, but only one can be drawn"):
        pk.plot_states(pk.smooth(system, rates), observed=rates)


def test_the_times_of_nearby_peaks_do_not_overlap():
    flow = pk.datasets.nile()
    system = pk.Level(30.0) + pk.Level(20.0, name="other", initial=pk.Initial.known(0, 1))
    axis = pk.plot_residuals(pk.residuals(system + pk.Noise(120.0), y=flow))[1]
    axis.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in axis.texts]
    assert len(boxes) == 3
    assert [box.count_overlaps(boxes) for box in boxes] == [1, 1, 1]


def test_a_plot_of_one_series_refuses_a_list():
    found = pk.residuals(pk.Level(1.0) + pk.Noise(1.0), y=np.arange(24.0).reshape(2, 12, 1))
    with pytest.raises(ValueError, match="one series at a time"):
        pk.plot_residuals(found, series=[0, 1])


def test_the_legend_says_that_returns_are_drawn_by_their_size():
    returns = pd.Series(np.random.default_rng(0).normal(size=30), name="returns")
    parts = pk.decompose(pk.Level(0.2), y=returns, family=pk.families.StochasticVolatility())
    ax = pk.plot_components(parts)[0]
    close(ax.lines[0].get_ydata(), abs(returns))
    assert [line.get_label() for line in ax.lines] == ["absolute value", "standard deviation"]


def test_the_legend_calls_the_fit_of_logarithms_a_median():
    sales = pd.Series(np.exp(np.random.default_rng(0).normal(size=30)), name="sales")
    parts = pk.decompose(pk.Level(0.2) + pk.Noise(1.0), y=sales, family=pk.families.LogNormal())
    ax = pk.plot_components(parts)[0]
    assert [line.get_label() for line in ax.lines] == ["observed", "median"]
