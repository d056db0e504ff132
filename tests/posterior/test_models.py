"""However data and draws reach a model, the functions after the fit read that model."""

import os
import signal

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from pymc.model.fgraph import clone_model
from pymc.model.transform import optimization

import pmkalman as pk
from pmkalman._support.compat import from_groups, group
from tests.reference import close, posterior

QUIET = {"progressbar": False}
FAST = {"mode": "FAST_COMPILE"}
NILE = pk.datasets.nile()
POINT = {"level": 1469.1**0.5, "noise": 15099**0.5}
SMOOTHED = pk.smooth(pk.Level(POINT["level"]) + pk.Noise(POINT["noise"]), NILE).smoothed_mean


def level_model(observed=lambda: NILE, coords=None, **options):
    with pm.Model(coords=coords) as model:
        level, noise = (pm.HalfNormal(name, 300, default_transform=None) for name in POINT)
        pk.StateSpace("flow", pk.Level(level) + pk.Noise(noise), observed=observed(), **options)
    return model


def logp(model):
    return model.observedlogp.eval(POINT, **FAST)


def levels(model, idata=POINT):
    return pk.sample_states(idata, model=model, **QUIET).state_mean[0, 0]


@pytest.mark.parametrize(
    "kept", [NILE.sample(frac=1, random_state=0), NILE.drop(range(1900, 1920))]
)
@pytest.mark.parametrize("change", [lambda y: y, lambda y: 1.0 * y[:, None]])
def test_pm_data_with_a_disordered_coordinate_is_refused(kept, change):
    with pytest.raises(ValueError, match="sorted and complete.*pandas object itself"):
        level_model(
            lambda: change(pm.Data("y", kept.to_numpy(), dims="year")), {"year": kept.index}
        )


def test_pm_data_gets_the_checks_and_labels_of_a_series():
    with pytest.raises(ValueError, match="infinite value"):
        level_model(lambda: pm.Data("y", [1.0, np.inf]))
    x = pd.Series(np.cos(np.arange(105)), range(1871, 1976)).rename_axis("year")
    with pm.Model(coords={"year": NILE.index}):
        system = pk.Level(30.0) + pk.Regression(x[::-1]) + pk.Noise(pm.HalfNormal("noise"))
        pk.StateSpace("flow", system, observed=pm.Data("y", NILE.to_numpy(), dims="year"))
        found = pk.forecast({"noise": 100.0}, 5, **QUIET).observed_mean[0, 0]
        pm.set_data({"y": NILE.to_numpy()}, coords={"year": NILE.index + 1})
        with pytest.raises(ValueError, match="times of 'flow' have changed"):
            pk.forecast({"noise": 100.0}, 1, **QUIET)
    wanted = pk.forecast(pk.Level(30.0) + pk.Regression(x) + pk.Noise(100.0), 5, y=NILE)
    close(found, wanted.observed_mean)


@pytest.mark.parametrize("changed", ["x", "y"])
def test_data_that_were_not_fitted_are_noticed(changed, rng):
    x, y = rng.normal(size=(2, 20))
    with pm.Model():
        system = pk.Level(pm.HalfNormal("s")) + pk.Regression(pm.Data("x", x)) + pk.Noise(1.0)
        pk.StateSpace("obs", system, observed=pm.Data("y", y))
        prior = pm.sample_prior_predictive(60, compile_kwargs=FAST, random_seed=1)
        groups = {name: group(prior, name) for name in ("observed_data", "constant_data")}
        idata = from_groups({"posterior": group(prior, "prior"), **groups})
        updated = pk.update(idata, [0.0], [0.0], **QUIET)
        pm.set_data({changed: np.zeros(20) if changed == "y" else x + 1})
        for fit in (idata, updated):
            with pytest.warns(UserWarning, match=r"not those that this idata.*pk\.forecast"):
                pk.forecast(fit, 1, [1.0], **QUIET)


@pytest.mark.parametrize(
    "built",
    [
        {},
        {"observed": lambda: NILE.to_numpy()},
        {"observed": lambda: pm.Data("y", NILE.to_numpy())},
        {"observed": lambda: None, "steps": 100},
        {"observed": lambda: None, "dims": "year", "coords": {"year": NILE.index}},
    ],
    ids=["series", "array", "pm.Data", "steps", "dims"],
)
def test_pm_observe_is_the_same_as_observed(built):
    original = level_model(**built)
    model = pm.observe(original, {"flow": NILE[::-1] + 5000})
    close(logp(model), -633.4645636, 1e-9)
    close(levels(model).sel(time=[1871, 1970]), SMOOTHED[[0, -1]] + 5000)
    fixed = pm.do(model, POINT)
    assert abs(pm.draw(fixed["flow"], 100, random_seed=1, **FAST)[:, 0].mean() - 6112) < 50
    if original.observed_RVs:
        close(levels(original), SMOOTHED)


def test_pm_observe_aligns_or_refuses():
    model = level_model()
    with pytest.warns(UserWarning, match="absent"):
        gappy = pm.observe(model, {"flow": NILE.drop(1900)})
    close(logp(gappy), logp(level_model(lambda: NILE.mask(NILE.index == 1900))))
    for y, message in [
        (NILE.set_axis(NILE.index + 1), "row for 1971"),
        (NILE.to_numpy()[:50], r"shape \(50,\)"),
        (NILE * np.inf, "infinite"),
    ]:
        with pytest.raises(ValueError, match=message):
            pm.observe(model, {"flow": y})


def test_pm_observe_puts_a_panel_in_its_order(rng):
    frame = pd.DataFrame(rng.normal(size=(9, 2)) * [1, 50], columns=["a", "b"])
    with pm.Model() as model:
        pk.StateSpace("y", pk.Level([1.0, 50.0]), observed=frame.unstack())
    again = pm.observe(model, {"y": frame[["b", "a"]].unstack()})
    close(again.observedlogp.eval(**FAST), model.observedlogp.eval(**FAST))


def test_a_clone_has_its_own_times(rng):
    times, y = np.array([0.0, 1, 3, 7]), rng.normal(size=4)
    with pm.Model(coords={"t": times}) as model:
        system = pk.Brownian(pm.Data("times", times, dims="t"), pm.HalfNormal("s")) + pk.Noise(1.0)
        pk.StateSpace("y", system, observed=pm.Data("data", y, dims="t"))
    with clone_model(model):
        pm.set_data({"times": 10 * times}, coords={"t": 10 * times})
        found = pk.forecast({"s": 2.0}, [75.0], **QUIET).observed_sd[0, 0]
    system = pk.Brownian(10 * times, 2.0) + pk.Noise(1.0)
    close(found, pk.forecast(system, [75.0], y=y).observed_sd)


def test_interventions_are_applied_or_refused():
    with pm.Model() as model:
        a, b = pm.HalfNormal("a"), pm.HalfNormal("b")
        system = pk.Level(pm.Deterministic("level", a * b)) + pk.Noise(POINT["noise"])
        pk.StateSpace("flow", system, observed=NILE)
    close(levels(model, {"level": POINT["level"]}), SMOOTHED)
    changed = pm.do(model, {"a": POINT["level"]})
    close(levels(changed, {"level": 5.0, "b": 1.0}), SMOOTHED)
    with pytest.raises(ValueError, match=r"parent of 'level' was changed.*\['b'\]"):
        levels(changed, {"level": 5.0})
    plain = level_model()
    with pytest.warns(UserWarning, match="do_level"):
        doubled = pm.do(plain, {"level": 2 * plain["level"]})
    close(levels(doubled, POINT | {"level": POINT["level"] / 2}), SMOOTHED)


def test_a_minibatch_of_steps_is_refused():
    with pytest.raises(ValueError, match="Minibatch of time steps"):
        level_model(lambda: pm.Minibatch(NILE.to_numpy(), batch_size=10), total_size=100)


def test_a_minibatch_of_series_fits_and_is_read_whole(rng):
    y, X, scales = rng.normal(size=(6, 15, 1)), rng.normal(size=(6, 15, 1)), np.arange(1.0, 7)
    with pm.Model():
        some, rows, which = pm.Minibatch(y, X, np.arange(6), batch_size=3)
        sigma = pm.HalfNormal("sigma", shape=6)[which]
        system = pk.Trend(sigma, 0.1) + pk.Regression(rows) + pk.Noise(1.0)
        pk.StateSpace("y", system, observed=some, total_size=6)
        idata = pm.fit(5, random_seed=1, compile_kwargs=FAST, **QUIET).sample(4)
        assert pk.forecast(idata, 1, np.ones((6, 1, 1)), **QUIET).observed.shape == (1, 4, 6, 1, 1)
        found = pk.sample_states({"sigma": scales}, **QUIET).state_mean[0, 0]
    close(
        found, pk.smooth(pk.Trend(scales, 0.1) + pk.Regression(X) + pk.Noise(1.0), y).smoothed_mean
    )


@pytest.mark.slow
def test_a_frozen_model_is_backtested_without_hindsight_and_left_untouched(rng):
    y = np.r_[rng.normal(size=60), 30 * rng.normal(size=3)]
    with pm.Model() as model:
        pk.StateSpace("y", pk.Noise(pm.HalfNormal("sigma", 10)), observed=y)
    frozen = getattr(optimization, "freeze_model", optimization.freeze_dims_and_data)(model)
    options = {"draws": 300, "tune": 200, "chains": 1, "nuts_sampler": "pymc", **QUIET}
    idata = pm.sample(model=frozen, random_seed=1, **options)
    found = pk.backtest(idata, 59, model=frozen, sample_kwargs=options, random_seed=1, **QUIET)
    assert found.refit[0] and found.log_score[0] < -0.1 * y[60] ** 2
    again = pm.sample(model=frozen, random_seed=1, **options)
    xr.testing.assert_equal(again.posterior["sigma"], idata.posterior["sigma"])


@pytest.mark.parametrize("sent", [True, False])
def test_an_interrupted_refit_stops_the_backtest(sent, monkeypatch, rng):
    idata = posterior(level=rng.uniform(30, 40, 60), noise=rng.uniform(110, 130, 60))

    def swallowing(**options):
        try:
            if sent:
                os.kill(os.getpid(), signal.SIGINT)
        except KeyboardInterrupt:
            return idata
        return idata.isel(draw=slice(55))

    monkeypatch.setattr(pm, "sample", swallowing)
    with pytest.raises(KeyboardInterrupt):
        pk.backtest(idata, 1968, k_threshold=-np.inf, model=level_model(), **QUIET)


def test_a_latent_series_is_drawn_without_observed_dots(rng):
    with pm.Model():
        rate = pk.StateSpace("rate", pk.Level(0.1, initial=pk.Initial.known(3, 1)), shape=8)
        pm.Poisson("counts", pm.math.exp(rate), observed=rng.poisson(20, 8))
        parts = pk.decompose(posterior(rate=rng.normal(size=(5, 8))), **QUIET)
    assert "observed" not in [line.get_label() for line in pk.plot_components(parts)[0].lines]


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_priors_from_pymc_dims(rng):
    import pymc.dims as pmd

    frame = pd.DataFrame(rng.normal(size=(9, 2)), columns=["b", "a"])
    with pm.Model(coords={"city": ["a", "b"]}):
        sigma = pmd.HalfNormal("scale") * pmd.HalfNormal("sigma", dims="city")
        pk.StateSpace(
            "y", pk.Level(sigma) + pk.Noise(pmd.HalfNormal("noise")), observed=frame.unstack()
        )
        found = pk.sample_states({"scale": 2.0, "sigma": [0.1, 3.0], "noise": 1.0}, **QUIET)
    wanted = pk.smooth(pk.Level(6.0) + pk.Noise(1.0), frame["b"]).smoothed_mean
    close(found.state_mean.sel(series="b")[0, 0], wanted)


def test_draws_in_all_their_forms():
    model, idata = level_model(), posterior(**{name: [x, x] for name, x in POINT.items()})
    point = POINT | {"level_log__": 0.0}
    for held in (idata.posterior, az.extract(idata), az.extract(idata, num_samples=1), point):
        close(levels(model, held), SMOOTHED)
        assert pk.log_likelihood(held, model=model, **QUIET).sizes["time"] == 100
    prior = pm.sample_prior_predictive(3, model=model, compile_kwargs=FAST)
    assert pk.forecast(prior.prior, 1, model=model, **QUIET).sizes["draw"] == 3
    with pytest.raises(TypeError, match=r"idata\.prior"):
        levels(model, prior)


def test_a_submodel_that_uses_its_parents_prior():
    with pm.Model():
        noise = pm.HalfNormal("noise")
        with pm.Model("river") as river:
            pk.StateSpace("flow", pk.Level(pm.HalfNormal("level")) + pk.Noise(noise), observed=NILE)
    close(levels(river, {"noise": POINT["noise"], "river::level": POINT["level"]}), SMOOTHED)


def test_a_forecast_has_as_many_paths_as_are_asked_for():
    idata = posterior(level=[10.0, 50.0], noise=[100.0, 100.0])
    usual, many = (
        pk.forecast(idata, 2, draws=n, model=level_model(), **QUIET) for n in (None, 20_000)
    )
    assert many.observed.shape == (1, 20_000, 2, 1) and len(np.unique(many.observed)) == 40_000
    close(many.observed_mean.mean("draw"), usual.observed_mean.mean("draw"))


def test_a_finite_forecast_raises_no_alarm_about_an_unseen_dummy():
    system = pk.Level(30.0) + pk.Regression(1.0 * (NILE.index > 1950)) + pk.Noise(100.0)
    found = pk.forecast(system, 3, y=NILE, origin=1940)
    wanted = pk.forecast(pk.Level(30.0) + pk.Noise(100.0), 3, y=NILE, origin=1940)
    close(found.observed_mean, wanted.observed_mean)
    assert np.isfinite(found.observed).all()
    with pytest.warns(UserWarning, match="do not identify"):
        pk.forecast(system, 3, y=NILE, origin=1949)


def test_future_matrices_take_the_draws_of_a_variable():
    """With no noise the state is the last value, and it then gains the effect times each push."""
    with pm.Model() as model:
        effect = pm.Normal("effect")
        push = pk.TimeVarying(effect * np.ones((4, 1)))
        system = pk.System(transition=1, design=1, state_cov=1, state_intercept=push)
        pk.StateSpace("y", system, observed=[1.0, 3.0, 2.0, 5.0])
    matrices = {"state_intercept": effect * np.array([[2.0], [3.0]])}
    future = pk.forecast(posterior(effect=[1.0, -4.0]), 2, matrices=matrices, model=model)
    close(future["observed_mean"].squeeze(), [[7, 10], [-3, -15]])
