"""Components that a user writes with public names, against the dense Gaussian."""

import functools
import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pmkalman as pk
from pmkalman.priors import Location, Scale, Share
from tests.reference import close, interpret, loglik_at, model_of, posterior, value

N = 12
RNG = np.random.default_rng(0)
Y, PRECISION = RNG.normal(size=N).cumsum(), RNG.gamma(2, 0.5, N)
STEP = np.sqrt(np.mean(np.diff(Y) ** 2))
STATIONARY, KNOWN = pk.Initial.stationary(), pk.Initial.known(0, 1.0)


@pk.component(memory=Share(8, 2), sigma=Scale(0.5))
def Fading(memory, sigma):
    return pk.System(transition=memory, design=1, state_cov=sigma**2, initial=STATIONARY)


@pk.component(fast=Scale(0.5), slow=Scale(0.1), noise=Scale(1.0))
def TwoSpeeds(fast, slow, noise):
    return pk.System(
        transition=[[0.5, 0], [0, 0.9]],
        design=[1, 1],
        state_cov=[[fast**2, 0], [0, slow**2]],
        obs_cov=noise**2,
        initial=pk.Initial.known(0, np.eye(2)),
    )


@pk.component(level=Scale(0.3), noise=Scale(0.9))
def NoisyWalk(level, noise):
    return pk.Level(level) + pk.Noise(noise)


def ar1(memory, sigma, n=N):
    return sigma**2 / (1 - memory**2) * memory ** abs(np.arange(n) - np.arange(n)[:, None])


def dense(y, cov, mean=0.0):
    return stats.multivariate_normal.logpdf(y - mean, cov=cov)


def loglik(system, y=Y):
    return value(pk.loglik(system, y))


@given(st.floats(-0.95, 0.95), st.floats(1e-3, 1e3), st.floats(-0.95, 0.95))
def test_a_sum_of_two_is_the_dense_gaussian(memory, sigma, other):
    system = Fading(memory, sigma) + Fading(other, 1.0, name="quick")
    assert system.states == ("fading", "quick")
    close(pk.filter(system, Y).loglik.sum(), dense(Y, ar1(memory, sigma) + ar1(other, 1.0)))


def test_its_priors_are_those_that_it_declares():
    model = model_of(pk.Level(1.0) + Fading() + Fading(memory=0.2, name="quick"), Y)
    laws = {
        "fading_memory": stats.beta(8, 2),
        "fading_sigma": stats.gamma(2, scale=0.25 * STEP),
        "quick_sigma": stats.gamma(2, scale=0.25 * STEP),
    }
    assert [rv.name for rv in model.free_RVs] == list(laws)
    for name, law in laws.items():
        close(value(pm.logp(model[name], 0.3)), law.logpdf(0.3), 1e-6)


def test_the_name_of_a_built_in_component_means_nothing():
    @pk.component(period=Location(3), sigma=Scale(7))
    def Cycle(period, sigma):
        return pk.System(transition=0, design=1, state_cov=sigma**2, obs_intercept=period)

    model = model_of(Cycle(), Y)
    close(value(pm.logp(model["cycle_period"], 1.0)), stats.norm.logpdf(1, Y.mean(), 3 * Y.std()))
    close(value(pm.logp(model["cycle_sigma"], 1.0)), stats.gamma.logpdf(1, 2, scale=3.5 * STEP))


def test_values_for_each_series_meet_the_panel_by_label():
    panel = pd.concat({"b": pd.Series(Y), "a": pd.Series(Y[::-1])})
    memory, sigma = pd.Series({"a": 0.3, "b": 0.8}), pd.Series({"b": 2.0, "a": 0.5})
    found = pk.filter(Fading(memory, sigma), panel).loglik.sum("time")
    close(found.sel(series="a"), dense(Y[::-1], ar1(0.3, 0.5)))
    close(found.sel(series="b"), dense(Y, ar1(0.8, 2.0)))


def test_a_panel_is_pooled_as_for_a_built_in_component():
    panel = np.stack([Y, 100 * Y[::-1], Y**2])[..., None]
    ours = model_of(NoisyWalk(), panel)
    assert {"noisy_walk_level_typical", "noisy_walk_noise_offset"} <= set(ours.named_vars)
    sigma = interpret(ours.free_RVs[:3], ours["noisy_walk_level"])(0.5, np.zeros(3), 1.0)
    close(sigma, 0.3 * np.sqrt(np.mean(np.diff(panel[..., 0]) ** 2, axis=1)))


def test_each_output_gets_a_copy():
    frame = pd.DataFrame({"u": Y, "v": Y[::-1]})
    system = Fading(0.6, pd.Series({"v": 3.0, "u": 1.0}), outputs=["u", "v"])
    assert system.states == ("fading[u]", "fading[v]")
    close(loglik(system, frame), dense(Y, ar1(0.6, 1.0)) + dense(Y[::-1], ar1(0.6, 3.0)))
    model = model_of(Fading(outputs=["u", "v"]), frame * [1, 1000])
    assert model.named_vars_to_dims["fading_sigma"] == ("y_output",)
    wanted = stats.gamma.logpdf(1.0, 2, scale=0.25 * STEP * np.array([1, 1000]))
    close(value(pm.logp(model["fading_sigma"], np.ones(2))), wanted)


def test_a_parameter_may_change_with_time():
    sigma = np.linspace(1, 2, N)
    wanted = pk.Level(pk.TimeVarying(sigma)) + pk.Noise(pk.TimeVarying(sigma**2))
    close(loglik(NoisyWalk(pk.TimeVarying(sigma), pk.TimeVarying(sigma**2))), loglik(wanted))


def test_its_gradient_is_that_of_the_dense_gaussian():
    x = pt.vector(shape=(2,))
    found = interpret([x], pt.grad(pk.loglik(Fading(x[0], x[1]), Y), x))([0.6, 1.5])
    ends = [[dense(Y, ar1(*([0.6, 1.5] + s * h))) for s in (1, -1)] for h in 1e-5 * np.eye(2)]
    close(found, [(up - down) / 2e-5 for up, down in ends], 1e-8)


@pytest.mark.parametrize("scaled", ["fast", "slow", "noise"])
def test_heavy_tails_reach_only_the_shock_of_their_sigma(scaled):
    sigmas = {"fast": 0.7, "slow": 0.3, "noise": 1.1}
    model = model_of(TwoSpeeds(**sigmas | {scaled: pk.HeavyTailed(sigmas[scaled], 4)}), Y)
    variances = {k: x**2 / (PRECISION if k == scaled else np.ones(N)) for k, x in sigmas.items()}
    cov, lags = np.diag(variances["noise"]), np.arange(N)[:, None] - np.arange(-1, N)
    for name, memory in (("fast", 0.5), ("slow", 0.9)):
        weights = np.where(lags >= 0, memory ** abs(lags), 0)
        cov += (weights * np.r_[1.0, variances[name]]) @ weights.T
    close(loglik_at(model, **{f"two_speeds_{scaled}_precision": PRECISION}), dense(Y, cov))


def test_volatility_reaches_one_term_of_a_sum():
    logs = np.log(PRECISION)
    model = model_of(NoisyWalk(0.5, pk.Volatile(2.0, 0.3)), Y)
    wanted = pk.Level(0.5) + pk.Noise(pk.TimeVarying(2 * PRECISION))
    close(loglik_at(model, noisy_walk_noise_log_multiplier=logs), loglik(wanted))


def test_it_may_hold_regressors_times_and_lags():
    x, times = np.sin(np.arange(N)), np.arange(N) * 2.0

    def parts(drift, wander, lagged):
        slow = pk.Lagged(pk.ARIMA(0.5, sigma=lagged), [0.5, 0.5])
        return pk.Regression(x, drift) + pk.Brownian(times, wander) + slow

    Mixed = pk.component(drift=Scale(0.1), wander=Scale(0.5), lagged=Scale(1))(parts)
    panel, drift = np.stack([Y, Y[::-1]])[..., None], np.array([0.1, 0.4])
    wanted = parts(drift[:, None], 0.5, 2 * drift)
    close(loglik(Mixed(drift, 0.5, 2 * drift), panel), loglik(wanted, panel))
    found = loglik_at(model_of(Mixed(wander=0.5), Y), parts_drift=0.2, parts_lagged=0.7)
    close(found, loglik(parts(0.2, 0.5, 0.7)))


def test_a_function_of_the_units_is_a_prior():
    def lags(units):
        return pm.Normal("first", 0, 0.3) * np.array([1.0, 0.5])

    @pk.component(ar=lags, sigma=lambda units: pm.Exponential.dist(1 / units.step))
    def Echo(ar, sigma):
        return pk.ARIMA(ar, sigma=sigma)

    model = model_of(Echo() + Echo(name="other"), Y)
    names = ["echo_first", "echo_sigma", "other_first", "other_sigma"]
    assert [rv.name for rv in model.free_RVs] == names
    close(value(pm.logp(model["echo_sigma"], 2.0)), stats.expon.logpdf(2, scale=STEP))
    wanted = pk.ARIMA([0.4, 0.2], sigma=1.0) + pk.ARIMA([-0.2, -0.1], sigma=2.0, name="other")
    close(loglik_at(model, **dict(zip(names, [0.4, 1.0, -0.2, 2.0]))), loglik(wanted))


def test_after_the_fit_and_after_pickling():
    system = pickle.loads(pickle.dumps(Fading() + pk.Noise(1.0)))
    fit, cov = posterior(fading_memory=[0.8], fading_sigma=[2.0]), ar1(0.8, 2.0, N + 1)
    weights = np.linalg.solve(cov[:N, :N] + np.eye(N), cov[:N])
    with model_of(system, Y):
        close(pk.forecast(fit, 1).observed_mean.squeeze(), Y @ weights[:, N])
        states = pk.sample_states(fit).state_mean.sel(state="fading").squeeze()
        close(states, Y @ weights[:, :N])
        assert "fading" in pk.decompose(fit).component


def test_a_stationary_start_is_that_of_the_first_scaled_shock():
    @pk.component(sigma=Scale(1))
    def Drifting(times, sigma):
        drift = {"drift": -0.1, "design": 1, "initial": STATIONARY}
        return pk.ContinuousTime(times, diffusion_cov=sigma**2, **drift)

    memory, sds = np.exp(-0.2), np.sqrt(5 / PRECISION)
    wanted = stats.norm.logpdf(Y[1:], memory * Y[:-1], sds[1:] * np.sqrt(1 - memory**2)).sum()
    model = model_of(Drifting(2.0 * np.arange(N), pk.HeavyTailed(1.0, 4)), Y)
    found = loglik_at(model, drifting_sigma_precision=PRECISION)
    close(found, wanted + stats.norm.logpdf(Y[0], 0, sds[0]))


@pk.component(beta=lambda units: pm.Normal.dist(0, units.sd * np.ones(2)))
def Effects(X, beta):
    return pk.Regression(X, coef=beta) + pk.Noise(1.0)


def test_a_labelled_vector_keeps_its_labels_or_is_refused():
    X = pd.DataFrame({"u": np.sin(np.arange(N)), "v": np.arange(N) / N})
    beta = pd.Series({"v": 3.0, "u": 0.5})
    close(loglik(Effects(X, beta)), stats.norm.logpdf(Y, 0.5 * X.u + 3 * X.v).sum())
    with pytest.raises(ValueError, match="labels on its last axis"):
        Effects(X, pd.DataFrame({"a": beta, "b": beta}).T)


def test_a_dated_input_times_a_parameter_meets_the_data_by_date():
    days = pd.date_range("2024", periods=N + 2)
    x, y = pd.Series(np.arange(N + 2.0), days), pd.Series(Y, days[:N])

    @pk.component(effect=Location())
    def Input(x, effect):
        fixed = {"transition": 0, "design": 0, "state_cov": 0, "initial": KNOWN}
        return pk.System(obs_intercept=pk.TimeVarying(effect * x), obs_cov=1, **fixed)

    found = loglik_at(model_of(Input(x[::-1]), y), input_effect=0.3)
    close(found, stats.norm.logpdf(Y, 0.3 * np.arange(N)).sum())
    with pytest.raises(ValueError, match="2024-01-01"):
        model_of(Input(x[1:]), y)
    with pytest.raises(ValueError, match="loses the labels"):
        pk.component(a=Scale(1))(lambda a: pk.Regression(a * x))()
    with pytest.raises(ValueError, match="loses the labels"):
        pk.component(a=Scale(1))(lambda a: pk.Noise(pk.TimeVarying(a * x[::-1] + x)))()


FRAME = pd.DataFrame({"u": Y, "v": 100 * Y[::-1]})


@pk.component(loadings=lambda units: pm.Normal.dist(0, units.step), sigma=Scale(0.5))
def CommonWalk(outputs, loadings, sigma):
    common = pk.System(transition=1, design=loadings[:, None], state_cov=1, initial=KNOWN)
    return common + pk.Noise(sigma, outputs=outputs)


def test_a_function_with_its_own_outputs_gets_an_entry_for_each():
    model, units = model_of(CommonWalk(["u", "v"]), FRAME), STEP * np.array([1, 100])
    assert model.named_vars_to_dims["common_walk_loadings"] == ("y_output",)
    found = [value(pm.logp(model[f"common_walk_{x}"], np.ones(2))) for x in ("loadings", "sigma")]
    close(found, [stats.norm.logpdf(1, 0, units), stats.gamma.logpdf(1, 2, scale=units / 4)])
    loadings, walk = pd.Series({"v": 50.0, "u": 1.0}), 2 + np.minimum.outer(*[np.arange(N)] * 2)
    model = model_of(CommonWalk(["u", "v"], loadings, pk.HeavyTailed([1, 80], 4)), FRAME)
    precision = np.c_[PRECISION, PRECISION[::-1]]
    cov = np.kron(walk, np.outer([1, 50], [1, 50])) + np.diag(([1, 80**2] / precision).ravel())
    close(loglik_at(model, common_walk_sigma_precision=precision), dense(FRAME.values.ravel(), cov))


def test_its_own_outputs_meet_the_columns_by_label():
    @pk.component(sigma=Scale(1))
    def White(outputs, sigma):
        return pk.System(transition=0, design=[[0], [0]], state_cov=0, obs_cov=pt.diag(sigma**2))

    system = White(["v", "u"], pd.Series({"u": 1.0, "v": 90.0}))
    wanted = stats.norm.logpdf(FRAME, 0, [1, 90]).sum()
    close(loglik(system, FRAME), wanted)
    with pytest.raises(ValueError, match="built 1 outputs, but outputs= has 2"):
        pk.component()(lambda outputs: pk.Level(1.0))(2)


def test_each_copy_has_its_own_vector_and_its_own_latent_scale():
    Lags = pk.component(ar=lambda _: np.zeros(2), sigma=Scale(1))(
        lambda ar, sigma: pk.ARIMA(ar, sigma=sigma)
    )
    ar, precision = pd.DataFrame([[0.1, 0.2], [0.5, -0.3]], ["v", "u"]), np.c_[PRECISION, Y**2]
    model = model_of(Lags(ar, pk.HeavyTailed(2.0, 4), outputs=["u", "v"], name="lags"), FRAME)
    sigmas = map(pk.TimeVarying, 2 / precision.T**0.5)
    alone = [pk.ARIMA(ar.loc[x].values, sigma=sigma) for x, sigma in zip("uv", sigmas)]
    wanted = loglik(alone[0], FRAME.u) + loglik(alone[1], FRAME.v)
    close(loglik_at(model, lags_sigma_precision=precision), wanted)


def test_the_variables_of_a_written_prior_get_the_labels_of_a_panel():
    X = np.c_[np.sin(np.arange(N)), np.arange(N)]
    Named = pk.component(sigma=lambda units: pm.HalfNormal("sd", units.step))(
        lambda sigma: pk.Level(sigma)
    )
    dims = model_of(Effects(X) + Named(name="walk"), FRAME.unstack()).named_vars_to_dims
    assert dims["walk_sd"] == dims["walk_sigma"] == dims["effects_beta"][:1] == ("y_series",)


@pytest.mark.parametrize(
    "prior",
    [
        lambda units: pm.Censored.dist(pm.Normal.dist(1, 1), 0, None),
        lambda units: pm.Mixture.dist([0.5, 0.5], pm.HalfNormal.dist([1, 2])),
        lambda units: pm.LKJCholeskyCov("c", n=2, eta=2, sd_dist=pm.Exponential.dist(1))[2][0],
    ],
)
def test_a_prior_may_be_made_of_other_distributions(prior):
    model = model_of(pk.component(sigma=prior)(lambda sigma: pk.Level(sigma))(name="walk"), Y)
    assert len(model.free_RVs) == 1 and "walk_sigma" in model.named_vars
    assert np.isfinite(interpret(model.value_vars, model.logp())(*model.initial_point().values()))


@pytest.mark.slow
def test_a_fleet_in_other_processes():
    @pk.component(sigma=Scale(1.0), unused=lambda units: pm.Uniform.dist(4, units.n / 3))
    def White(sigma, unused):
        return pk.System(transition=0, design=0, state_cov=0, obs_cov=sigma**2, initial=KNOWN)

    noise = np.random.default_rng(1).normal(size=400)
    data = {"small": noise, "large": 50 * noise}
    fits = pk.fit_many(lambda y: model_of(White(), y), data, random_seed=1)
    for label, size in (("small", 1), ("large", 50)):
        found = fits[label].posterior["white_sigma"].mean()
        close(found, size * np.sqrt(np.mean(noise**2)), 0.02)


def _shared_shock(a, b):
    return pk.System(transition=1, design=1, state_cov=a * b)


def _with_a_variable():
    with pm.Model():
        pk.component()(lambda: pk.Level(pm.HalfNormal("sigma")))()


def _with_numpy(sigma):
    return pk.Level(sigma if sigma > 1 else 1.0)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: pk.component(sd=Scale(1))(_with_numpy), "no argument 'sd'"),
        (lambda: pk.component(sigma=0.5)(_with_numpy), "such as pk.priors.Scale"),
        (lambda: pk.component(sigma=Scale)(_with_numpy), "such as pk.priors.Scale"),
        (lambda: pk.component(sigma=Scale(1))(_with_numpy)(), "may be PyTensor variables"),
        (lambda: pk.component()(lambda: 3)(), "must return a pk.System"),
        (lambda: pk.component()(lambda: pk.Level())(), "a default prior or a latent scale inside"),
        (lambda: pk.component()(lambda *x: 3), "by a keyword"),
        (lambda: pk.component(a=Scale(1))(_shared_shock)(b=pk.AUTO), "no default prior"),
        (lambda: pk.component(a=Scale(1))(_shared_shock)(pk.Volatile(), 2), "cannot have a latent"),
        (lambda: Fading(memory=pk.HeavyTailed()), "memory of Fading cannot be HeavyTailed"),
        (lambda: Fading(0.5, -1.0), "sigma is -1"),
        (lambda: Fading(rate=2), "Fading: .*'rate'"),
        (lambda: pk.filter(Fading(0.5), Y), "'fading' has no value for sigma"),
        (lambda: pk.component(a=lambda: 1)(_shared_shock)(b=1), "prior of a of _shared_shock"),
        (lambda: pk.component()(functools.partial(_shared_shock, 1)), "made by def"),
        (_with_a_variable, "has a variable"),
        (lambda: Scale(0), "size of Scale must be one positive number"),
        (lambda: Share(1, [2, 3]), "b of Share must be one positive number"),
    ],
)
def test_mistakes_are_named(build, words):
    with pytest.raises((TypeError, ValueError), match=words):
        build()
