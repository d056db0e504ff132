"""A coarser output is given, asked for and shown by its own periods."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pmkalman as pk
from tests.reference import close, posterior, value

QUIET = {"progressbar": False, "random_seed": 1}
MONTHS = pd.date_range("2020-01", periods=36, freq="MS")
IP = pd.Series(np.random.default_rng(0).normal(size=36).cumsum(), MONTHS, name="ip")
GDP = IP.resample("QS").sum().rename("gdp")
WHOLE, RAGGED = pk.mix_frequencies(IP, GDP), pk.mix_frequencies(IP, GDP[:-1])
NAMES = ["ip", "gdp"]


def summed(sigma=1.0):
    level = pk.Level(sigma, outputs=NAMES, shared=True)
    return pk.Lagged(level, {"gdp": [1, 1, 1]}) + pk.Noise(0.3, outputs=NAMES)


def smoothed_gdp(data, step):
    """By arrays, which know no periods."""
    values = np.r_[data.to_numpy(), np.full((12, 2), np.nan)]
    return pk.decompose(summed(), y=values).observed_mean.values[step, 1]


STAMPED = {
    "first days": GDP,
    "last days": GDP.set_axis(GDP.index + pd.offsets.QuarterEnd()),
    "middle": GDP.set_axis(GDP.index + pd.Timedelta(days=45)),
    "periods": GDP.to_period("Q"),
    "text": GDP.set_axis(GDP.index.to_period("Q").astype(str)),
    "one file": pd.concat([IP, GDP], axis=1),
    "mixed": WHOLE,
    "only the news": GDP[-1:],
    "dict": {"gdp": {"2022Q4": GDP.iloc[-1]}},
    "both series": {"ip": IP, "gdp": GDP},
}


@pytest.mark.parametrize("form", STAMPED)
def test_a_release_counts_once_however_it_is_stamped(form):
    found = pk.news(summed(), STAMPED[form], ("2023Q1", "gdp"), y=RAGGED)
    assert list(found.release.values) == ["gdp, 2022Q4"] and found.time == MONTHS[-1]
    assert found.attrs["target"] == "gdp, 2023Q1"
    close(found.updated, smoothed_gdp(WHOLE, 38))
    scenario = pk.forecast(summed(), 3, given=STAMPED[form], y=RAGGED)
    close(scenario.observed_mean[-1, 1], smoothed_gdp(WHOLE, 38))


@pytest.mark.parametrize("form", STAMPED)
@pytest.mark.parametrize("months", [33, 36])
def test_an_update_takes_a_late_release(form, months, tmp_path):
    sigmas, old = np.linspace(0.9, 1.1, 60), RAGGED[:months]
    new = WHOLE if form in ("one file", "mixed", "both series") else WHOLE.assign(ip=old["ip"])
    with pm.Model():
        pk.StateSpace("y", summed(pm.HalfNormal("sigma")), observed=old)
        updated = pk.update(posterior(sigma=sigmas), STAMPED[form], **QUIET)
        pk.save(updated, tmp_path / "fit.nc")
        again = pk.update(pk.load(tmp_path / "fit.nc"), {"ip": IP.iloc[-1]}, **QUIET)
        close(pk.decompose(again, **QUIET).observed_mean[0, 0, 35, 1], GDP.iloc[-1])
    gains = value(pk.loglik(summed(sigmas), new) - pk.loglik(summed(sigmas), old))
    close(updated.reweighting.log_score, np.log(np.exp(gains).mean()))


@pytest.mark.parametrize("data", [RAGGED, RAGGED.to_period(), RAGGED.shift(1, "ME")])
@pytest.mark.parametrize(
    ("time", "step"),
    [
        ("2022Q4", 35),
        ("Q2 2023", 41),
        (pd.Period("2023Q1"), 38),
        ("2023-01-01", 38),
        ("2022-10-01", 35),
    ],
)
def test_a_quarter_is_asked_for_by_its_name_or_its_first_day(data, time, step):
    wanted, quarter = smoothed_gdp(RAGGED, step), pd.Period("2020Q1") + step // 3
    found = pk.forecast(summed(), [time], y=data, **QUIET).sel(output="gdp")
    close(found.observed_mean, [wanted])
    assert abs(found.observed.mean() - wanted) < 4 * found.observed_sd / 1000**0.5
    assert abs(found.observed.std() / found.observed_sd - 1) < 0.1
    assert list(pk.table(found, by_period=True).index) == [str(quarter)]
    assert "-" in str(time) or list(found.indexes["time"]) == [quarter]
    later = pd.Series({pd.Timestamp("2023-01-01"): 0.0}, name="ip")
    close(pk.news(summed(), later, (time, "gdp"), y=data).previous, wanted)


def test_finer_outputs_keep_their_own_steps():
    assert list(pk.forecast(summed(), "2023Q1", y=WHOLE).output) == ["gdp"]
    by_count = pk.forecast(summed(), 6, y=WHOLE)
    close(
        pk.forecast(summed(), ["2023-01-01"], y=WHOLE).observed_mean[0, 0],
        by_count.observed_mean[0, 0],
    )
    close(
        pk.forecast(summed(), by_count.indexes["time"], y=WHOLE).observed_mean,
        by_count.observed_mean,
    )
    assert list(pk.table(by_count, by_period=True).index) == [("2023Q1", "gdp"), ("2023Q2", "gdp")]
    line = pk.plot_forecast(by_count, WHOLE)[1].lines[-1]
    close(line.get_ydata(), by_count.observed_mean[[2, 5], 1])
    [axis] = pk.plot_forecast(pk.forecast(summed(), ["2023Q1", "2023Q2"], y=WHOLE), WHOLE)
    close(axis.lines[0].get_ydata(), GDP)


def test_a_period_without_an_output_of_its_own_stands_for_its_steps():
    local = pk.Level(1.0) + pk.Noise(1.0)
    found = pk.forecast(local, ["2023Q2"], y=IP)
    assert list(found.indexes["time"].month) == [4, 5, 6]
    assert pk.forecast(local, 1, y=IP, origin="2021Q2").time == pd.Timestamp("2021-07")
    assert pk.forecast(local, 1, y=IP, origin=2021).time == pd.Timestamp("2022-01")
    with pytest.raises(ValueError, match="spans several steps"):
        pk.impact(local, pd.Series({pd.Period("2023Q1"): 1.0}), y=IP)
    with pytest.raises(ValueError, match="must come after"):
        pk.forecast(local, ["2022-12-01"], y=IP)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"gdp": 5.0}, "one value in each quarter"),
        (
            pd.DataFrame({"gdp": 5.0}, pd.date_range("2023", periods=3, freq="MS")),
            "repeats a value",
        ),
        ({"gdp": {"2023": 5.0}}, "no single period"),
        ({"gdp": {"2022Q3": 5.0}}, "overlaps the data"),
    ],
)
def test_what_is_unclear_is_refused(given, words):
    with pytest.raises(ValueError, match=words):
        pk.forecast(summed(), 3, given=given, y=WHOLE)


def test_monthly_totals_of_daily_steps():
    sales = pd.Series([310.0, 300.0, 340.0], pd.date_range("2024-01", periods=3, freq="MS"))
    visits = pd.Series(10.5, pd.date_range("2024-03-01", "2024-04-10"))
    data = pk.mix_frequencies({"visits": visits, "sales": sales})
    daily = pk.Level(0.1, outputs=list(data), shared=True) + pk.Noise([1, 2], outputs=list(data))
    system = pk.Aggregated(daily, {"sales": "M"})
    april = pk.forecast(system, ["2024-04"], y=data)
    assert list(april.indexes["time"]) == [pd.Period("2024-04")]
    close(april.observed_mean[0, 0], pk.forecast(system, 20, y=data).observed_mean[-1, 1])
    sales[pd.Timestamp("2024-04-01")] = 330.0
    found = pk.news(system, sales[-1:].rename("sales"), ("2024-05", "sales"), y=data)
    later = pk.mix_frequencies({"visits": visits, "sales": sales})
    close(found.updated, pk.forecast(system, 31, y=later).observed_mean[-1, 1])


@pytest.mark.parametrize(
    ("fine", "coarse", "count"),
    [("B", "W-SAT", 5), ("B", "W", 5), ("D", "W-WED", 7), ("15min", "h", 4), ("h", "D", 24)],
)
@pytest.mark.parametrize("as_periods", [False, True])
def test_a_series_is_read_after_the_fit_as_it_was_mixed(fine, coarse, count, as_periods, rng):
    ip = pd.Series(
        rng.normal(size=8 * count), pd.date_range("2021-03-01", periods=8 * count, freq=fine)
    )
    gdp = ip.resample(coarse).sum()[:7]
    gdp = gdp.to_period() if as_periods else gdp
    old, new = (pk.mix_frequencies({"ip": ip, "gdp": x}) for x in (gdp[:-1], gdp))
    system = pk.Lagged(pk.Level(1, outputs=NAMES, shared=True), {"gdp": np.ones(count)})
    found = pk.news(system + pk.Noise(1, outputs=NAMES), {"gdp": gdp}, (ip.index[-1], "ip"), y=old)
    assert list(found.time.values) == [new["gdp"].last_valid_index()]


def test_values_between_those_of_an_output_without_a_period_are_pointed_out(rng):
    ip = pd.Series(rng.normal(size=36), pd.date_range("2021", periods=36, freq="h"))
    gdp = ip.resample("6h").sum()
    with pytest.warns(UserWarning, match="a value every 6 steps.*mix_frequencies"):
        pk.news(
            summed(),
            {"gdp": gdp[-1:]},
            (ip.index[-1], "ip"),
            y=pk.mix_frequencies({"ip": ip, "gdp": gdp[:-1]}),
        )


def test_text_names_the_fiscal_quarters_of_the_data():
    local = pk.Level(1.0) + pk.Noise(1.0)
    y = (50 + GDP).set_axis(pd.period_range("2017Q1", periods=12, freq="Q-MAR"))
    assert str(pk.forecast(local, ["2020Q2"], y=y).indexes["time"][0]) == "2020Q2"
    assert str(pk.forecast(local, 1, origin="2018Q1", y=y).indexes["time"][0]) == "2018Q2"
    with pytest.raises(ValueError, match="fiscal ones.*Q-MAR"):
        pk.impact(local, {"2020Q1": 50}, y=y)
    later = pd.Series([50], pd.PeriodIndex(["2020Q1"], freq="Q-MAR"))
    assert pk.impact(local, later, y=y).indexes["time"].equals(later.index)
    system = pk.Aggregated(pk.Level(1, outputs=NAMES, shared=True), {"gdp": "Q-MAR"})
    options = {"idata": system + pk.Noise(1, outputs=NAMES), "y": WHOLE}
    by_steps = pk.table(pk.forecast(steps=6, **options), by_period=True)
    close(pk.table(pk.forecast(steps="2024Q1", **options)).iloc[0], by_steps.loc["2024Q1", "gdp"])


def test_a_panel_takes_quarters_by_series():
    panel = pd.concat({"de": RAGGED, "fr": RAGGED})
    found = pk.forecast(
        summed(), "2023Q1", given={"fr": {"gdp": {"2022Q4": GDP.iloc[-1]}}}, y=panel
    )
    close(found.observed_mean[:, 0, 0], [smoothed_gdp(data, 38) for data in (RAGGED, WHOLE)])


def test_the_residuals_of_a_coarser_output_are_checked_by_its_own_steps():
    apart = pk.residuals(pk.Noise(1), y=GDP)
    mixed = pk.residuals(pk.Noise(1, outputs=NAMES), y=WHOLE)
    pd.testing.assert_frame_equal(pk.check_residuals(mixed).loc["gdp"], pk.check_residuals(apart))
    close(pk.plot_residuals(mixed, output="gdp")[0].lines[0].get_ydata(), GDP)


@pytest.mark.parametrize("data", [WHOLE.to_period(), WHOLE.tz_localize("Asia/Tokyo")])
def test_a_backtest_by_quarter(data):
    with pm.Model():
        pk.StateSpace("y", summed(pm.HalfNormal("sigma")), observed=data)
        fit = posterior(sigma=np.linspace(0.9, 1.1, 60))
        scores = pk.backtest(fit, "2022Q2", k_threshold=np.inf, **QUIET)
    found = pk.table(scores, by_period=True)
    assert list(found.index) == [("2022Q3", "gdp"), ("2022Q4", "gdp")]
    assert list(found["origin"]) == list(data.index[[31, 34]])
