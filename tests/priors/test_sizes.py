"""Default priors hardly move under other units, gaps or an outlier."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymc.distributions.distribution import support_point

import pmkalman as pk
from pmkalman.priors.sizes import DataSizes
from tests.reference import close, interpret, model_of

SEEDS = st.integers(0, 10**6)
MANY, FEW = (settings(max_examples=n, deadline=None, derandomize=True) for n in (100, 4))
AB = {"outputs": ["a", "b"]}
X = np.sin(np.arange(80.0))
SYSTEMS = {
    "structural": lambda: pk.Trend(**AB) + pk.Seasonal(4, **AB) + pk.Cycle(**AB) + pk.Noise(**AB),
    "regression": lambda: pk.Regression(X, pk.AUTO, **AB) + pk.Noise(**AB),
    "factor": lambda: pk.Factors(**AB),
    "var": lambda: pk.VARMA(order=(1, 0), **AB),
}


def series(seed, outputs=1, steps=80):
    rng = np.random.default_rng(seed)
    common = rng.normal(size=(steps, 1)).cumsum(0) * rng.uniform(0.3, 1)
    return 10 + common + rng.normal(size=(steps, outputs))


def all_of(y):
    sizes = DataSizes(y)
    return np.ravel([sizes.step, sizes.sd, sizes.mean, sizes.spacing, sizes.count, sizes.span])


def prior_means(model):
    return dict(
        zip(map(str, model.free_RVs), interpret([], [*map(support_point, model.free_RVs)])())
    )


@MANY
@given(SEEDS, st.integers(0, 200), st.integers(0, 200), st.floats(-100, 100))
def test_padding_and_units_change_nothing(seed, before, after, digits):
    y, unit = series(seed), 10**digits
    padded = np.pad(unit * y, [(before, after), (0, 0)], constant_values=np.nan)
    close(all_of(padded) / [unit, unit, unit, 1, 1, 1], all_of(y), 1e-12)


@MANY
@given(SEEDS, st.integers(0, 80), st.floats(-1, 12))
def test_one_more_value_changes_little_whatever_its_size(seed, place, digits):
    y = series(seed)
    old, new = DataSizes(y), DataSizes(np.insert(y, place, y[min(place, 79)] + 10**digits, axis=0))
    assert abs(np.log([new.step / old.step, new.sd / old.sd])).max() < 0.3
    assert abs(new.mean - old.mean) < 0.2 * old.sd


@MANY
@given(SEEDS)
def test_one_neighbour_among_gaps_changes_little(seed):
    y = np.where(np.arange(80)[:, None] % 2, np.nan, series(seed))
    filled = y.copy()
    filled[41] = y[40] + 1e-3
    close(DataSizes(filled).step, DataSizes(y).step, 0.05)


def test_the_sizes_of_ordinary_data_are_the_usual_ones():
    y = series(1)
    close(all_of(y), [np.mean(np.diff(y, axis=0) ** 2) ** 0.5, y.std(), y.mean(), 1, 80, 80])


def test_rare_changes_are_no_outliers():
    rate = np.repeat([1.0, 1.25, 2.0, 1.5], 30)[:, None]
    close(DataSizes(rate).step, [np.mean(np.diff(rate, axis=0) ** 2) ** 0.5])


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
def test_a_compiled_model_measures_its_data_alike(mode):
    y = pytensor.shared(series(1, 2))
    function = pytensor.function([], DataSizes(y).step, mode=mode)
    y.set_value(other := np.where(X[:, None] > 0.8, np.nan, series(2, 2)))
    close(function(), DataSizes(other).step, 1e-12)


@pytest.mark.parametrize("name", SYSTEMS)
@FEW
@given(SEEDS)
def test_the_units_of_one_output_scale_only_its_own_results(name, seed):
    y, found = series(seed, 2), []
    for unit in (np.ones(2), np.array([1, 1000.0])):
        model = model_of(SYSTEMS[name](), y * unit)
        later = np.ones(2) if name == "regression" else None
        future = pk.forecast(prior_means(model), 2, later, model=model, progressbar=False)
        found.append(np.r_[future.observed_mean, future.observed_sd] / unit)
    close(*found, 1e-7)


@pytest.mark.parametrize("build", [lambda: pk.structural(4), lambda: pk.Level() + pk.Cycle()])
def test_padding_leaves_each_prior(build):
    y = series(3)[:, 0]
    plain = prior_means(model_of(build(), y))
    padded = prior_means(model_of(build(), np.pad(y, 100, constant_values=np.nan)))
    close([*padded.values()], [*plain.values()])


def test_a_panel_on_the_union_of_its_times_gets_the_priors_of_each_series():
    rng = np.random.default_rng(0)
    each = {i: pd.Series(series(i)[:, 0], np.sort(rng.uniform(0, 80, 80))) for i in range(5)}
    wide = pd.DataFrame(each)
    panel = model_of(pk.Brownian(wide.index) + pk.Noise(), wide.to_numpy().T[..., None])
    names = ["brownian_sigma", "noise_sigma"]
    pooled = interpret(panel.free_RVs, [panel[x] for x in names])(*prior_means(panel).values())
    for i, own in each.items():
        alone = prior_means(model_of(pk.Brownian(own.index) + pk.Noise(), own))
        close([x[i] / alone[name] for x, name in zip(pooled, names)], [1, 1], 0.05)


def test_data_in_a_container_get_the_same_priors():
    y = np.where(X > 0.8, np.nan, series(4)[:, 0])
    with pm.Model() as model:
        pk.StateSpace("y", pk.structural(4), observed=pytensor.shared(y))
    close([*prior_means(model).values()], [*prior_means(model_of(pk.structural(4), y)).values()])


def test_breaks_count_however_small_the_noise():
    rate = np.repeat([5.0, 4, 2, 3, 1], 20)[:, None] + 1e-4 * series(1, steps=100)
    close(DataSizes(rate).step, [np.mean(np.diff(rate, axis=0) ** 2) ** 0.5], 1e-3)


def test_a_long_gap_in_a_trend_is_no_break():
    y = series(1, steps=200) + 2 * np.arange(200.0)[:, None]
    holed = np.where(abs(np.arange(200) - 100)[:, None] < 40, np.nan, y)
    close(DataSizes(holed).step, DataSizes(y).step, 0.1)


@pytest.mark.parametrize("place", range(6))
def test_an_outlier_among_six_values(place):
    y = pk.datasets.nile().to_numpy(float)[10:16, None]
    sizes = DataSizes(np.where(np.arange(6)[:, None] == place, 1e7, y))
    assert 0.2 < sizes.step / DataSizes(y).step < 1.3 and sizes.sd < 1.3 * y.std()
