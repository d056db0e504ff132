"""Fleets from the tables that people have."""

import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pmkalman as pk
from pmkalman.data.splitting import split_series
from pmkalman.fleet.members import read_members
from tests.reference import close

RNG = np.random.default_rng(0)
DAYS = pd.date_range("2024", periods=20)
WIDE = pd.DataFrame(RNG.normal(size=(20, 2)).cumsum(0), DAYS.rename("ds"), ["a", "b"])
LONG = WIDE.reset_index().melt("ds", var_name="unique_id", value_name="y")
QUICK = {"draws": 20, "tune": 30, "chains": 1, "progressbar": False, "random_seed": 1}


@pytest.mark.parametrize(
    "data",
    [
        LONG,
        LONG.sort_values("ds"),
        LONG.set_index("ds"),
        LONG.assign(ds=LONG["ds"].astype(str)),
        LONG.assign(ds=np.arange(40) % 20, unique_id=np.arange(40) // 20),
        LONG.set_axis(["date", "shop", "sales"], axis=1).assign(shop=np.arange(40) // 20),
    ],
)
def test_a_long_table_is_refused_with_the_line_that_splits_it(data):
    with pytest.raises(ValueError, match="one below the other") as error:
        pk.fit_many(None, data)
    line = re.search(r"Pass (.*)\.$", str(error.value))[1]
    close([own.to_numpy() for own in split_series(eval(line)).values()], WIDE.T)


def test_a_wide_table_of_counts_is_no_long_one():
    counts = pd.DataFrame(RNG.poisson(1, (20, 3)), columns=["a", "b", "id"]).assign(date=DAYS)
    assert list(split_series(counts[["a", "b", "date"]])) == ["a", "b", "date"]


X = pd.DataFrame({"price": RNG.normal(size=20), "deal": ["no", "yes"] * 10}, DAYS)


@pytest.mark.parametrize(
    "shared", [X[::-1].assign(t=range(20)), X["price"], X[["price"]].to_numpy()]
)
def test_one_x_serves_all_series(shared):
    members, failures = read_members(split_series(WIDE), shared)
    assert not failures
    for member in members.values():
        close(member.regressors.iloc[:, 0], X["price"])


@pytest.mark.slow
def test_a_shop_with_one_level_and_lengths_that_come_back():
    def build(y, X):
        with pm.Model() as model:
            system = pk.Level() + pk.Regression(X) + pk.Noise(pk.HeavyTailed())
            pk.StateSpace("y", system, observed=y)
        return model

    data = {"a": WIDE["a"][:15], "b": WIDE["b"], "c": WIDE["b"][:15]}
    regressors = {"a": X, "b": X, "c": X.assign(deal="no")}
    with ThreadPoolExecutor(1) as pool:
        fleet = pk.fit_many(build, data, pool, regressors=regressors, **QUICK)
    sizes = [fleet[shop].posterior["noise_sigma_multiplier"].shape[-1] for shop in data]
    assert not fleet.failures and sizes == [15, 20, 15]
    with pytest.warns(UserWarning, match="left out"), build(data["c"], regressors["c"]):
        assert pk.forecast(fleet["c"], 2, progressbar=False).observed_mean.notnull().all()
