import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

import pmkalman as pk
from pmkalman._support.compat import group
from pmkalman.graph.recursion import Recursion
from tests.reference import close, interpret, loglik_at, model_of, posterior, value

N = 12
RNG = np.random.default_rng(0)
Y, PRECISION, SHOCKS = RNG.normal(size=N).cumsum(), RNG.gamma(2, 0.5, N), RNG.normal(size=N)
Y[7] += 30


def covariance(persistence):
    """Of a log-multiplier with the volatility 0.4."""
    t = np.arange(1, N + 1)
    if persistence == 1:
        return 0.16 * np.minimum.outer(t, t)
    return 0.16 / (1 - persistence**2) * persistence ** abs(t[:, None] - t)


SYSTEMS = {
    "noise": lambda s: pk.Level(1) + pk.Noise(s),
    "level": lambda s: pk.Trend(s, 0.1) + pk.Noise(1),
    "slope": lambda s: pk.Trend(0.1, s) + pk.Noise(1),
    "cycle": lambda s: pk.Cycle(5, 0.8, s) + pk.Noise(1),
    "arima": lambda s: pk.ARIMA([0.5], 1, [0.3], s),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_given_its_scales_the_model_is_gaussian(name):
    model = model_of(SYSTEMS[name](pk.HeavyTailed(0.7, 4)), Y)
    wanted = pk.loglik(SYSTEMS[name](pk.TimeVarying(0.7 / PRECISION**0.5)), Y)
    close(loglik_at(model, **{model.free_RVs[0].name: PRECISION}), value(wanted))


@pytest.mark.parametrize("persistence", [1, 0.8])
def test_a_volatile_scale_is_an_autoregression_of_its_logarithm(persistence):
    logs = 0.3 * SHOCKS.cumsum()
    model = model_of(pk.Noise(pk.Volatile(2, 0.3, persistence)), Y)
    close(
        loglik_at(model, noise_sigma_log_multiplier=logs),
        stats.norm.logpdf(Y, 0, 2 * np.exp(logs)).sum(),
    )
    fit = posterior(noise_sigma_log_multiplier=[logs] * 4000)
    found = pk.scales(fit, model=model)
    close(found.scale[0, 0, :, 0], 2 * np.exp(logs))
    close(pk.plot_scales(found)[0].lines[0].get_ydata(), 2 * np.exp(logs))
    later = np.log(
        pk.forecast(fit, 3, model=model, random_seed=1).observed_sd.values[0, :, -1, 0] / 2
    )
    law = stats.norm(persistence**3 * logs[-1], 0.3 * np.sqrt(1 + persistence**2 + persistence**4))
    assert stats.kstest(later, law.cdf).pvalue > 1e-3


@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
def test_the_recursion_and_its_gradient(mode):
    factors, x = pt.vector(shape=(1,)), pt.matrix(shape=(1, N))
    last = Recursion()(factors, x)[0, -1]
    found = pytensor.function([factors, x], [last, *pytensor.grad(last, [factors, x])], mode=mode)(
        [0.7], SHOCKS[None]
    )
    wanted = (
        np.polyval(SHOCKS, 0.7),
        [np.polyval(np.polyder(SHOCKS), 0.7)],
        0.7 ** np.arange(N)[None, ::-1],
    )
    for pair in zip(found, wanted):
        close(*pair)


def test_forecasts_and_prior_draws_are_student_t():
    law, system = stats.t(3, scale=2), pk.Noise(pk.HeavyTailed(2, 3))
    fit = posterior(noise_sigma_precision=[PRECISION] * 3000)
    for origin in (None, 6):
        future = pk.forecast(fit, 2, origin=origin, model=model_of(system, Y), random_seed=1)
        assert stats.kstest(future.observed.values.ravel(), law.cdf).pvalue > 1e-3
    with pm.Model():
        y = pk.StateSpace("y", system, 3000)
    assert (
        stats.kstest(pm.draw(y, random_seed=1, mode="FAST_COMPILE").ravel(), law.cdf).pvalue > 1e-3
    )


@pytest.mark.parametrize("nu", [1.0, 4.0, 200.0])
def test_leaving_a_point_out_integrates_over_its_scale(nu):
    model = model_of(pk.Level(1) + pk.Noise(pk.HeavyTailed(0.5, nu)), Y)
    fit = posterior(noise_sigma_precision=[PRECISION])
    found, pit = (
        pk.log_likelihood(fit, model=model)["y"][0, 0],
        pk.loo_pit(fit, model=model).pit[:, 0],
    )
    for t in (0, 6, 7):
        given = pk.Level(1) + pk.Noise(pk.TimeVarying(0.5 / PRECISION**0.5))
        others = pk.smooth(given, np.where(np.arange(N) == t, np.nan, Y)).isel(time=t).squeeze()
        level = np.linspace(-60, 60, 24001)
        prior, noise = (
            stats.norm.pdf(level, others.signal, others.signal_var**0.5),
            stats.t(nu, level, 0.5),
        )
        close(found[t], np.log(integrate.trapezoid(prior * noise.pdf(Y[t]), level)), 1e-4)
        assert abs(pit[t] - integrate.trapezoid(prior * noise.cdf(Y[t]), level)) < 1e-4


def test_leaving_a_point_out_integrates_over_its_volatility():
    model = model_of(pk.Noise(pk.Volatile(2, 0.5, 0.8)), Y)
    fit = posterior(noise_sigma_log_multiplier=[SHOCKS])
    logs, grid = (
        np.log(pk.scales(fit, model=model).multiplier.values.ravel()),
        np.linspace(-8, 8, 4001),
    )
    found = pk.log_likelihood(fit, model=model)["y"][0, 0]
    law = stats.multivariate_normal(
        cov=0.25 / 0.36 * 0.8 ** abs(np.arange(N)[:, None] - np.arange(N))
    )
    for t in (0, 7, N - 1):
        prior = law.pdf(np.where(np.arange(N) == t, grid[:, None], logs))
        close(
            found[t], np.log(prior @ stats.norm.pdf(Y[t], 0, 2 * np.exp(grid)) / prior.sum()), 1e-6
        )


def test_an_update_remembers_that_a_new_value_was_an_outlier():
    model = model_of(pk.Level(0.1) + pk.Noise(pk.HeavyTailed(1, 2)), np.zeros(N))
    updated = pk.update(
        posterior(noise_sigma_precision=np.ones((4000, N))), [5.0], model=model, random_seed=1
    )
    assert pk.scales(updated, model=model).outlier_probability[-1] > 0.9
    assert pk.forecast(updated, 1, model=model).observed_mean.mean() < 0.15


def test_a_panel_with_outputs_has_a_path_for_each():
    index = pd.MultiIndex.from_product(
        [["b", "a", "c"], range(2000, 2000 + N)], names=["city", "year"]
    )
    y = pd.DataFrame(RNG.normal(size=(3 * N, 2)), index, ["u", "v"])
    system = pk.Level(pk.Volatile(persistence=pk.AUTO), outputs=2) + pk.Noise(
        pk.HeavyTailed(), outputs=2
    )
    with model_of(system, y) as model:
        draws = pm.sample_prior_predictive(
            5,
            var_names=[x.name for x in model.free_RVs + model.deterministics],
            compile_kwargs={"mode": "FAST_COMPILE"},
        )
        prior = group(draws, "prior")
        found, summary = pk.scales(prior), pk.summary(prior)
        assert np.isfinite(pk.forecast(prior, 3).observed).all()
    wanted = prior.noise_sigma_multiplier * prior.noise_sigma
    close(found.scale.sel(shock="noise_sigma[v]"), wanted.sel(y_output="v"))
    assert not summary.index.str.contains("multiplier|precision|shocks").any()


def test_scales_are_refused_where_they_cannot_work():
    with pytest.raises(TypeError, match="only a named pk.StateSpace"):
        pk.filter(pk.Noise(pk.HeavyTailed(1, 4)), Y)
    with pytest.raises(ValueError, match="nu is -1"):
        model_of(pk.Noise(pk.HeavyTailed(1, -1)), Y)
    with pytest.raises(TypeError, match="one scale inside another"):
        pk.Noise(pk.Volatile(pk.HeavyTailed()))


@pytest.mark.slow
def test_an_outlier_leaves_no_dent_and_a_break_takes_one_step():
    y = (
        8.0 * (np.arange(80) >= 50)
        + np.random.default_rng(1).normal(size=80)
        + 15 * (np.arange(80) == 20)
    )
    with model_of(pk.Level(pk.HeavyTailed(nu=2)) + pk.Noise(pk.HeavyTailed(nu=4)), y):
        fit = pm.sample(
            400, tune=400, chains=1, nuts_sampler="nutpie", random_seed=1, progressbar=False
        )
        level = pk.sample_states(fit).state_mean.mean(["chain", "draw"]).values.ravel()
        found = pk.scales(fit).outlier_probability
    assert abs(level[20] - level[17]) < 0.6 and level[50] - level[49] > 6
    assert found.idxmax("time").values.tolist() == [50, 20]


@pytest.mark.parametrize(
    "scale", [pk.HeavyTailed(1, 3), pk.Volatile(1, 0.4), pk.Volatile(1, 0.4, 0.7)]
)
def test_the_coordinates_of_the_sampler_keep_the_prior(scale):
    model = model_of(pk.Noise(scale), Y)
    [rv], [free] = model.free_RVs, model.value_vars
    transform, inputs = model.rvs_to_transforms[rv], rv.owner.inputs
    backward = interpret([free], transform.backward(free, *inputs))
    jacobian = [(backward(SHOCKS + h) - backward(SHOCKS - h)) / 2e-5 for h in 1e-5 * np.eye(N)]
    law = (
        stats.gamma(1.5, scale=1 / 1.5)
        if isinstance(scale, pk.HeavyTailed)
        else stats.multivariate_normal(cov=covariance(scale.persistence))
    )
    wanted = law.logpdf(backward(SHOCKS)).sum() + np.linalg.slogdet(jacobian)[1]
    close(interpret([free], model.logp(rv))(SHOCKS), wanted, 1e-8)
    if isinstance(scale, pk.Volatile):
        draws = pm.draw(rv, 2000, random_seed=1, mode="FAST_COMPILE")
        close(np.cov(draws.T), law.cov, 0.12)
    close(value(transform.forward(pt.as_tensor(backward(SHOCKS)), *inputs)), SHOCKS)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [pk.AUTO, 1.0])
def test_a_volatile_scale_samples_where_the_length_may_change(sigma):
    y = np.random.default_rng(1).normal(size=60) * np.repeat([1, 10], 30)
    with pm.Model():
        pk.StateSpace("y", pk.Noise(pk.Volatile(sigma)), observed=pm.Data("data", y))
        fit = pm.sample(200, tune=200, chains=1, nuts_sampler="nutpie", random_seed=1)
        found = pk.scales(fit).scale.mean(["chain", "draw"]).squeeze()
    assert 0.5 < found[:20].mean() < 1.5 and 6 < found[40:].mean() < 14
