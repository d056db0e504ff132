"""Under default priors, small counts get tame forecasts, and zeros leave a mode."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pmkalman as pk
from pmkalman.families import Binomial, NegativeBinomial, Poisson
from tests.priors.test_sizes import prior_means
from tests.reference import close, loglik_at, model_of

RNG = np.random.default_rng(0)
DAYS = pd.date_range("2024-01-01", periods=140)
IS_SUNDAY = pd.Series(DAYS.day_of_week == 6, DAYS, name="sunday")
SALES = pd.Series(RNG.poisson(8, 140), DAYS).mask(IS_SUNDAY, 0)
QUIET = {"progressbar": False, "random_seed": 1}


def next_week(model, regressors=None, **point):
    future = pk.forecast(
        prior_means(model) | point, 7, regressors, model=model, draws=1000, **QUIET
    )
    return future.observed.mean(("chain", "draw")).squeeze("output").to_numpy()


@pytest.mark.parametrize("contain", [lambda y: y, lambda y: pytensor.shared(y.to_numpy(float))])
@pytest.mark.parametrize(
    "season",
    [
        lambda: pk.Seasonal(7),
        lambda: pk.Seasonal(7, 0),
        lambda: pk.Seasonal(7, 0, harmonics=3),
        lambda: pk.Lagged(pk.Seasonal(7, 0), [1, 0.0]),
        lambda: pk.Regression(IS_SUNDAY.to_numpy()),
    ],
)
def test_a_day_with_only_zeros(season, contain):
    model = model_of(pk.Level() + (own := season()), contain(SALES), family=Poisson())
    later = {"regressors": np.eye(7)[6]} if "regression_0" in own.states else {}
    found = next_week(model, **later, level_sigma=0.01)
    assert found[6] < 0.2 and (abs(found[:6] - 8) < 2).all()


@pytest.mark.parametrize("build", [pk.Level, pk.Trend, lambda: pk.structural(7), pk.ETS])
@pytest.mark.parametrize("contain", [np.asarray, pytensor.shared])
def test_a_series_with_only_zeros(build, contain):
    assert (
        next_week(model_of(build(), contain(np.zeros(50)), family=NegativeBinomial())).max() < 0.1
    )


def test_only_successes():
    assert next_week(model_of(pk.Level(), np.full(50, 4.0), family=Binomial(4))).min() > 3.9


def test_an_empty_series_leaves_the_others_of_a_panel_alone():
    panel = pd.DataFrame({"busy": SALES + 1, "empty": 0, "one case": np.eye(140)[70]}).unstack()
    system = pk.Level() + pk.Seasonal(30.5, 0, harmonics=1)
    busy, *others = next_week(model_of(system, panel, family=Poisson()))
    assert np.max(others) < 0.1 and abs(busy.mean() - 8) < 2


def test_a_gaussian_output_beside_counts_keeps_its_diffuse_start():
    y = pd.DataFrame({"cases": 0.0, "price": 1e6 + RNG.normal(size=140)}, DAYS)
    system = pk.Level(outputs=list(y)) + pk.Noise([0, 1], outputs=list(y))
    model = model_of(system, y, family={"cases": Poisson()})
    first = pk.sample_states(prior_means(model), "predicted", model=model, **QUIET).state_sd[
        0, 0, 0
    ]
    assert first[0] < 5 and np.isinf(first[1])


def test_counts_without_zeros_and_chosen_starts_stay_diffuse():
    model = model_of(pk.Trend() + pk.Seasonal(7, 0), SALES + 9, family=Poisson())
    wanted = pk.loglik(pk.Trend(0.1, 0.01) + pk.Seasonal(7, 0), SALES + 9, family=Poisson())
    close(
        loglik_at(model, trend_level_sigma=0.1, trend_slope_sigma=0.01),
        wanted.eval(mode="FAST_COMPILE"),
    )
    panel = pd.DataFrame({"north": SALES + 1, "south": SALES}).unstack()
    with pytest.warns(UserWarning, match="no mode for series 'south'"):
        model_of(pk.Level() + pk.Seasonal(7, initial=pk.Initial.diffuse()), panel, family=Poisson())


def test_the_weak_start_is_the_documented_one():
    y = np.tile([0.0, 1, 0, 2], 5)  # the sd of their logarithms is below 1
    model = model_of(pk.Trend(slope_sigma=0) + pk.Seasonal(4, 0), y, family=Poisson())
    slope = pk.Initial.known(0, (0.7 / 40) ** 2, time=1)
    trend = pk.Trend(0.1, 0, initial=pk.Initial.blocks((1, pk.Initial.diffuse()), (1, slope)))
    season = pk.Seasonal(4, 0, initial=pk.Initial.known(0, 1.5**2 * (np.eye(3) - 1 / 4), time=1))
    wanted = pk.loglik(trend + season, y, family=Poisson()).eval(mode="FAST_COMPILE")
    close(loglik_at(model, trend_level_sigma=0.1), wanted)


@pytest.mark.slow
def test_a_trend_in_small_counts_is_tame():
    y = np.random.default_rng(1).poisson(3, 36)
    with model_of(pk.Trend(), y, family=Poisson()):
        fit = pm.sample(500, tune=300, chains=1, nuts_sampler="nutpie", **QUIET)
        last = pk.table(pk.forecast(fit, 24, **QUIET)).iloc[-1]
    assert 1.5 < last["mean"] < 8


def test_a_few_small_counts_set_no_steep_slope():
    short = pd.Series([1.0, 1, 2, 1, 3, 4])
    assert next_week(model_of(pk.Trend(), short, family=Poisson())).max() < 6
    panel = pd.DataFrame({"new": pd.Series([1, 3], DAYS[-2:]), "empty": 0 * SALES}).unstack()
    assert next_week(model_of(pk.Trend(), panel, family=Poisson())).max() < 6


@pytest.mark.parametrize(("period", "first_sd"), [(7.5, 6), (21, 1.5 / 2**0.5)])
def test_the_first_harmonic_is_freer_once_the_data_span_it(period, first_sd):
    y = np.tile([0.0, 1, 0, 2], 5)
    model = model_of(pk.Level() + pk.Seasonal(period, 0, harmonics=2), y, family=Poisson())
    start = pk.Initial.known(0, np.diag(np.repeat([first_sd**2, 1.5**2 / 2], 2)), time=1)
    system = pk.Level(0.1) + pk.Seasonal(period, 0, harmonics=2, initial=start)
    wanted = pk.loglik(system, y, family=Poisson()).eval(mode="FAST_COMPILE")
    close(loglik_at(model, level_sigma=0.1), wanted)


def test_a_few_peaks_do_not_make_small_counts_large():
    y = np.tile(np.r_[np.zeros(11), 100], 3)  # the mean of their roots is below 1
    for system in (pk.Level(), pk.Level() + pk.Cycle()):
        sigma = model_of(system, y, family=Poisson())["level_sigma"]
        density = pm.logp(sigma, [0.05, 0.4]).eval(mode="FAST_COMPILE")
        close(density, stats.weibull_min(2, scale=0.6 * 0.25 / 0.89).logpdf([0.05, 0.4]))


def test_an_overflowing_mean_gives_no_missing_count():
    family = NegativeBinomial.holding(np.ones(1), np.full(1, 1e-5))
    with np.errstate(over="ignore"):
        draws = family.draw(np.full(2000, 800.0), np.random.default_rng(0))
    assert set(draws) == {0, np.inf}
