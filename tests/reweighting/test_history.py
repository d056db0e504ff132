"""Reweighted draws remember their history through ArviZ and xarray, or are refused."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import signal

import pmkalman as pk
from pmkalman._support.compat import all_groups
from pmkalman.core.arrays import INTERPRETED
from tests.reference import close, posterior

QUIET = {"progressbar": False, "random_seed": 1}
RNG = np.random.default_rng(0)
DAYS = pd.date_range("2021-03-10", periods=40, tz="Europe/Berlin")
Y, X = (pd.Series(RNG.normal(size=40).cumsum(), DAYS, name=name) for name in "yx")
SIGMAS = RNG.uniform(0.9, 1.1, 200)
TAKEN = {
    "extract": lambda fit: az.extract(fit, keep_dataset=True),
    "one variable": lambda fit: az.extract(fit, var_names="sigma", num_samples=20),
    "posterior": lambda fit: fit.posterior,
    "chain": lambda fit: fit.sel(chain=0),
    "draws": lambda fit: fit.sel(draw=slice(None, None, 2)),
    "mean": lambda fit: fit.posterior.mean(keep_attrs=True),
    "quantile": lambda fit: all_groups(fit)["posterior"].quantile(0.5, keep_attrs=True),
    "thin": lambda fit: az.thin(fit, factor=2) if hasattr(az, "thin") else fit.posterior.thin(2),
}


@pytest.fixture(scope="module")
def updated():
    with pm.Model() as model:
        system = pk.Level(pm.HalfNormal("sigma")) + pk.Regression(X) + pk.Noise(1)
        pk.StateSpace("y", system, observed=Y[:30])
        return pk.update(posterior(sigma=SIGMAS), Y[30:34], **QUIET), model


@pytest.mark.parametrize("how", TAKEN)
def test_a_forecast_starts_after_the_new_data(updated, how):
    fit, model = updated
    found = pk.forecast(TAKEN[how](fit), 1, model=model, **QUIET)
    assert list(found.indexes["time"]) == [DAYS[34]]
    wanted = pk.forecast(pk.Level(1) + pk.Regression(X) + pk.Noise(1), 1, y=Y[:34])
    close(found.observed_mean.mean(), wanted.observed_mean.item(), 0.02)


@pytest.mark.parametrize("how", TAKEN)
def test_weights_never_apply_twice(updated, how):
    fit, model = updated
    taken = TAKEN[how](fit)
    if not hasattr(taken, "fitted_posterior"):
        with pytest.raises(ValueError, match="reweighted by pk.update already.*whole result"):
            pk.update(taken, Y[34:], model=model, **QUIET)
        return
    found = pk.update(taken, Y[34:], model=model, **QUIET)
    at_once = pk.update(taken.fitted_posterior, Y[30:], model=model, **QUIET)
    close(found.reweighting.log_weight, at_once.reweighting.log_weight)


def test_the_draws_alone_survive_a_file_and_serve_arviz(updated, tmp_path):
    fit, model = updated
    pk.save(az.extract(fit, keep_dataset=True), tmp_path / "draws.nc")
    assert pk.forecast(pk.load(tmp_path / "draws.nc"), 1, model=model, **QUIET).time == DAYS[34]
    assert list(az.summary(fit).index) == ["sigma"]
    lost = az.extract(fit, keep_dataset=True).drop_attrs()
    with pytest.raises(ValueError, match="lost its new data"):
        pk.forecast(lost, 1, model=model)


@pytest.fixture
def counts():
    with pm.Model() as model:
        level = pk.Level(pm.HalfNormal("sigma"))
        pk.StateSpace("y", level, observed=RNG.poisson(20, 20), family=pk.families.Poisson())
    with model:
        yield model


def test_a_correction_is_not_applied_twice(counts):
    corrected = pk.correct(posterior(sigma=0.1 * SIGMAS), **QUIET)
    for call in (pk.correct, lambda x: pk.update(x, [20]), lambda x: pk.backtest(x, 15)):
        with pytest.raises(ValueError, match="reweighted by pk.correct already"):
            call(az.extract(corrected))
    close(pk.correct(corrected, **QUIET).reweighting.log_weight, corrected.reweighting.log_weight)


def test_effective_draws_allow_for_autocorrelation(counts):
    """An AR(1) chain is worth (1 - φ) / (1 + φ) of its draws."""
    chain = signal.lfilter([1], [1, -0.6], np.random.default_rng(1).normal(size=4000))
    report = pk.correct(posterior(sigma=0.1 * np.exp(0.1 * chain)), **QUIET).reweighting
    assert report.is_reliable
    assert 800 < report.effective_draws < 1200


def test_pymc_and_arviz_take_reweighted_draws(updated, counts):
    options = {"progressbar": False, "compile_kwargs": {"mode": INTERPRETED}}
    corrected = pk.correct(posterior(sigma=0.1 * SIGMAS), **QUIET)
    for (fit, model), steps in ((updated, 30), ((corrected, counts), 20)):
        drawn = pm.sample_posterior_predictive(fit, model=model, **options)
        assert drawn.posterior_predictive["y"].shape == (1, 200, steps)
        close(az.summary(fit, round_to="none")["mean"], [fit.posterior["sigma"].mean()])
        if hasattr(fit, "to_dataframe"):
            assert len(fit.to_dataframe(groups="posterior")) == 200


def test_draws_of_different_updates_are_not_mixed(updated):
    fit, model = updated
    other = pk.update(fit.fitted_posterior, Y[30:34] + 1, model=model, **QUIET)
    both = xr.concat([all_groups(x)["posterior"] for x in (fit, other)], "chain")
    with pytest.raises(ValueError, match="several reweightings"):
        pk.forecast(both, 1, model=model)


@pytest.mark.parametrize("what", ["series", "outputs", "regressors"])
def test_new_data_are_never_matched_to_a_model_in_another_order(what):
    wide = pd.DataFrame({"a": Y, "b": X})

    def build(order):
        y, outputs = Y[:30], {"outputs": order} if what == "outputs" else {}
        y = {"series": wide[order][:30].unstack(), "outputs": wide[order][:30]}.get(what, y)
        with pm.Model() as model:
            system = pk.Level(pm.HalfNormal("sigma"), **outputs) + pk.Noise(1, **outputs)
            pk.StateSpace(
                "y",
                system + pk.Regression(wide[order] ** 2) if what == "regressors" else system,
                observed=y,
            )
        return model

    later = Y[30:31] if what == "regressors" else wide[30:31]
    fit = pk.update(posterior(sigma=SIGMAS), later, model=build(["a", "b"]), **QUIET)
    assert pk.forecast(fit, 1, model=build(["a", "b"]), **QUIET).time == DAYS[31]
    with pytest.raises(ValueError, match=f"updated with the {what} .*in that order"):
        pk.forecast(fit, 1, model=build(["b", "a"]))
