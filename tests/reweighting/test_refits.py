"""`update` and `backtest`, against real refits."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pmkalman as pk
from tests.reference import close, posterior

pytestmark = pytest.mark.slow

QUIET = {"progressbar": False}
SAMPLER = {"nuts_sampler": "nutpie", "tune": 400, **QUIET}
NILE = pk.datasets.nile()


def test_update_agrees_with_a_refit(nile, until_1950):
    updated = pk.update(new_data=NILE.loc[1951:], random_seed=1, **until_1950)
    assert not updated.reweighting.refit_due and updated.reweighting.k_hat < 0.7
    for name in ("sigma_level", "sigma_noise"):
        found, refit, before = (
            fit.posterior[name] for fit in (updated, nile["idata"], until_1950["idata"])
        )
        assert (
            abs(found.mean() - refit.mean())
            < 0.15 * refit.std()
            < abs(before.mean() - refit.mean())
        )
    future = pk.forecast(steps=2, **until_1950 | {"idata": updated})
    assert future.time.values.tolist() == [1971, 1972]
    close(future.observed_mean.mean(), pk.forecast(steps=2, **nile).observed_mean.mean(), 0.005)


def test_update_says_when_a_refit_is_due(nile):
    with pytest.warns(UserWarning, match="refit is due"):
        assert pk.update(new_data=[3000, -1000] * 5, **nile).reweighting.refit_due
    with pytest.raises(ValueError, match="must come after 1970"):
        pk.update(new_data=NILE.loc[1960:], **nile)


@pytest.mark.parametrize("steps", [1, 3])
def test_backtest_agrees_with_a_real_refit(nile, until_1950, steps):
    found = pk.backtest(origin=1950, steps=steps, sample_kwargs=SAMPLER, random_seed=1, **nile)
    assert found.time.values.tolist() == list(range(1950 + steps, 1971)) and found.origin[0] == 1950
    future = pk.forecast(steps=steps, **until_1950).isel(time=-1, output=0)
    assert (
        abs(
            found.pit[0, 0]
            - stats.norm.cdf(NILE[1950 + steps], future.observed_mean, future.observed_sd).mean()
        )
        < 0.02
    )
    score = pk.update(new_data=NILE.loc[1951 : 1950 + steps], **until_1950).reweighting.log_score
    assert abs(found.log_score[0] - score) < 0.03 * steps
    assert found.coverage == (abs(found.pit - 0.5) <= 0.45).mean()


def test_backtest_refits_when_k_hat_demands_it(nile):
    options = {"origin": 1966, "sample_kwargs": SAMPLER, "random_seed": 1, **nile}
    always, never = (pk.backtest(k_threshold=k, **options) for k in (-np.inf, np.inf))
    assert always.refit.all() and not never.refit.any()
    assert abs(always.log_score - never.log_score).max() < 0.03
    early = pk.backtest(**options | {"origin": 1874})
    assert (early.refit == (early.k_hat > 0.697)).all()
    strict = pk.backtest(k_threshold=0.3, **options | {"origin": 1874})  # k-hat starts near 0.7
    assert strict.refit[0] and strict.refit.sum() < 20
    assert (strict.refit == (strict.k_hat > 0.3)).all()


RELOAD = """
import sys, arviz as az, pmkalman as pk
import tests.conftest  # for the same routes, and so the same rounding
from tests.reweighting.test_refits import zoned_model, summarise
print(summarise(az.from_netcdf(sys.argv[1]), zoned_model()))
"""


def zoned_model():
    hours = pd.date_range("2024-10-26 15:00", periods=10, freq="h", tz="Europe/Berlin")
    with pm.Model() as model:
        system = pk.Level(pm.HalfNormal("sigma")) + pk.Regression(
            pd.DataFrame({"x": np.cos(np.arange(10))}, hours)
        )
        pk.StateSpace("y", system + pk.Noise(1.0), observed=pd.Series(np.sin(np.arange(10)), hours))
    return model


def summarise(idata, model):
    given = {"idata": idata, "model": model, **QUIET}
    future = pk.forecast(steps=2, regressors=[0.5, 1.0], random_seed=1, **given)
    results = (
        future.observed,
        pk.decompose(random_seed=1, **given).signal,
        pk.residuals(**given).one_step,
        pk.log_likelihood(**given)["y"],
    )
    return [float(result.sum()) for result in results], str(future.indexes["time"][0])


def test_an_updated_idata_works_from_disk_in_a_new_process(tmp_path, rng):
    model = zoned_model()
    idata = pk.update(
        posterior(sigma=rng.uniform(0.5, 1, 100)),
        [0.1, 0.2, 0.3],
        [1.0, 0.0, 2.0],
        model=model,
        **QUIET,
    )
    wanted = summarise(idata, model)
    idata.to_netcdf(tmp_path / "fit.nc")
    done = subprocess.run(
        [sys.executable, "-c", RELOAD, tmp_path / "fit.nc"], capture_output=True, text=True
    )
    assert done.stdout.strip() == str(wanted), done.stderr
    assert wanted[1] == "2024-10-27 03:00:00+01:00"
