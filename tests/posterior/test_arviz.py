"""ArviZ's habits: calibration, sensitivity to the prior, and files."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pmkalman as pk
from pmkalman._support.compat import from_groups, group, group_names
from tests.reference import Joint, close, posterior, random_spec

QUIET = {"progressbar": False}


def test_loo_pit_is_that_of_the_dense_gaussian(rng):
    spec = random_spec(rng, 9, 2, 2, k=1, dense=True)
    y, joint = spec.simulate(rng, 0.2), Joint(spec)
    wanted = np.full(y.size, np.nan)
    for i in np.flatnonzero(~np.isnan(y)):
        mean, cov = joint.given(joint.y[[i]], np.where(np.arange(y.size) == i, np.nan, y.ravel()))
        wanted[i] = stats.norm.cdf(y.flat[i], mean[0], cov[0, 0] ** 0.5)
    close(pk.loo_pit(spec.system(), y=y).pit, wanted.reshape(y.shape))


@pytest.fixture
def conjugate(rng):
    """White noise with an inverse-gamma variance, whose posterior is known."""
    y = pd.Series(rng.normal(size=30), range(1990, 2020)).mask(lambda y: y.index == 2000)
    with pm.Model(coords={"year": y.index}) as model:
        variance = pm.InverseGamma("variance", 3, 2)
        pk.StateSpace("y", pk.Noise(variance**0.5), observed=y, dims="year")
    shape, scale = 3 + y.count() / 2, 2 + (y**2).sum() / 2
    draws = stats.invgamma.ppf((np.arange(4000) + 0.5) / 4000, shape, scale=scale)
    return y, model, posterior(variance=rng.permutation(draws)), shape, scale


def test_loo_pit_leaves_the_point_out_of_the_posterior_too(conjugate):
    y, model, idata, shape, scale = conjugate
    shape, scale = shape - 0.5, scale - y**2 / 2
    found = pk.loo_pit(idata, model=model, **QUIET)
    close(found.pit[:, 0], stats.t.cdf(y, 2 * shape, scale=np.sqrt(scale / shape)), 3e-4)
    assert len(pk.plot_loo_pit(found)) == 2


def test_loo_pit_accepts_a_true_model_and_rejects_a_wrong_one(rng):
    y = rng.normal(size=400).cumsum() + rng.normal(size=400)
    true, wrong = (pk.loo_pit(pk.Level(s) + pk.Noise(s), y=y).pit[:, 0] for s in (1.0, 3.0))
    assert (
        stats.kstest(true, "uniform").pvalue > 0.05 > 1e-9 > stats.kstest(wrong, "uniform").pvalue
    )


def test_one_step_terms_serve_power_scaling(rng):
    y, draws = rng.normal(size=60).cumsum(), rng.uniform(0.8, 1.3, 400)
    with pm.Model():
        pk.StateSpace("y", pk.Level(pm.HalfNormal("sigma")), observed=y)
        ours, whole = posterior(sigma=draws), posterior(sigma=draws)
        pk.log_likelihood(ours, kind="one_step", **QUIET)
        pm.compute_log_likelihood(whole, compile_kwargs={"mode": "FAST_COMPILE"}, **QUIET)
    if hasattr(az, "psense"):
        found, wanted = (az.psense(idata, group="likelihood") for idata in (ours, whole))
    else:
        found, wanted = (az.psens(idata, component="likelihood") for idata in (ours, whole))
    close(found["sigma"], wanted["sigma"], 1e-8)


INDEXES = {
    "months": pd.period_range("2020-01", periods=6, freq="M"),
    "fiscal quarters": pd.period_range("2020Q1", periods=6, freq="Q-MAR"),
    "weeks": pd.period_range("2020-01-01", periods=6, freq="W-WED"),
    "zoned": pd.date_range("2024-10-27", periods=6, freq="h", tz="Europe/Berlin"),
    "durations": pd.to_timedelta(np.arange(6), "s"),
    "labels": pd.Index(list("uvwxyz")),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_any_result_is_saved_and_read_back_whole(kind, rng, tmp_path):
    columns = pd.MultiIndex.from_tuples([("a", 1), ("b", 2)])
    y = pd.DataFrame(rng.normal(size=(6, 2)), INDEXES[kind], columns)
    with pm.Model():
        system = pk.Level(pm.HalfNormal("s"), outputs=2) + pk.Noise(1.0, outputs=2)
        pk.StateSpace("y", system, observed=y)
        idata = posterior(s=np.full(50, 0.5))
        states, scores = pk.sample_states(idata, **QUIET), pk.backtest(idata, y.index[2], **QUIET)
        results = [
            states,
            states.states,
            states.isel(time=0),
            scores,
            pk.forecast(idata, 2, **QUIET),
        ]
        results += [states.stack(sample=["chain", "draw"]), pk.decompose(idata, **QUIET)]
    for result in results:
        pk.save(result, tmp_path / "result.nc")
        xr.testing.assert_identical(found := pk.load(tmp_path / "result.nc"), result)
        assert (
            "time" not in result.dims or found.indexes["time"].dtype == result.indexes["time"].dtype
        )
    pk.save(from_groups({"posterior": states, "predictions": results[4]}), tmp_path / "idata.nc")
    found = pk.load(tmp_path / "idata.nc")
    assert type(found) is type(idata) and set(group_names(found)) == {"posterior", "predictions"}
    xr.testing.assert_identical(group(found, "posterior"), states)


def test_a_failed_save_leaves_the_old_file(tmp_path):
    result = pk.filter(pk.Level(1.0), [1.0, 2.0])
    pk.save(result, tmp_path / "result.nc")
    with pytest.raises(ValueError, match="cannot be saved"):
        pk.save(result.assign_attrs(what=object()), tmp_path / "result.nc")
    xr.testing.assert_identical(pk.load(tmp_path / "result.nc"), result)
