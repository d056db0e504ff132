"""Default priors and latent scales among the other variables of a model."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytest

import pmkalman as pk
from pmkalman.core.arrays import INTERPRETED
from tests.reference import close, posterior

RNG = np.random.default_rng(0)
DATA = {"a": RNG.normal(size=30).cumsum(), "b": 1000 * RNG.normal(size=30).cumsum()}
X = RNG.normal(size=(30, 3))


def model_with(names, system=lambda: pk.Level() + pk.Noise()):
    with pm.Model() as model:
        for name in names:
            pk.StateSpace(name, system(), observed=DATA[name])
    return model


@pytest.mark.parametrize("names", ["ba", "b"])
def test_a_variable_never_gets_the_draws_of_another(names):
    fit = posterior(level_sigma=[1], noise_sigma=[1], b_level_sigma=[900], b_noise_sigma=[0.1])
    with pytest.raises(ValueError, match="belonged to another variable.*order of the fit"):
        pk.forecast(fit, 1, model=model_with(names), var_name="b")
    found = pk.forecast(fit, 1, model=model_with("ab"), var_name="b", progressbar=False)
    close(found.observed_sd.item(), 900, 1e-6)


def contents(model):
    return {name: repr(x) for name, x in vars(model).items() if isinstance(x, list | dict)}


@pytest.mark.parametrize(
    "options",
    [
        {"system": pk.Level(pk.Volatile()) + pk.Regression(X[:20]) + pk.Noise()},
        {"system": pk.Level() + pk.Noise(pk.HeavyTailed(nu=-1))},
        {"system": pk.Level(), "family": pk.families.NegativeBinomial()},
        {"system": pk.Level() + pk.Noise(), "no_such_keyword": 1},
        {"system": pk.Level() + pk.Noise(), "name": "taken"},
    ],
)
@pytest.mark.parametrize("is_nested", [False, True])
def test_a_failed_call_leaves_the_model_as_it_was(options, is_nested):
    with pm.Model() as root, pm.Model("part") if is_nested else root as model:
        pm.Normal("taken")
        before = contents(root), contents(model)
        with pytest.raises((ValueError, TypeError)):
            pk.StateSpace(**{"name": "y", "observed": DATA["a"]} | options)
        assert (contents(root), contents(model)) == before
        pk.StateSpace("y", pk.Level(), observed=DATA["a"][:25])
    assert [x.name for x in root.free_RVs][1:] == [model.name_for("level_sigma")]


@pytest.mark.parametrize(
    "system",
    [
        lambda: pk.Level() + pk.Regression(X, shrinkage=True),
        lambda: pk.ARIMA(order=(1, 0, 0), sigma=1.0, constant=0),
        lambda: pk.Level(name="a/b") + pk.Noise(pk.HeavyTailed(), name="c::d"),
    ],
)
def test_two_variables_each_get_their_own_priors(system):
    names = [x.name for x in model_with("ab", system).free_RVs]
    assert names[len(names) // 2 :] == [f"b_{name}" for name in names[: len(names) // 2]]


@pytest.mark.parametrize(
    ("system", "y", "family"),
    [
        (lambda: pk.structural(4) + pk.Cycle(), DATA["a"], None),
        (lambda: pk.ARIMA(order=(2, 0, 1)) + pk.Regression(X, shrinkage=True), DATA["a"], None),
        (lambda: pk.Level(pk.Volatile()) + pk.Noise(pk.HeavyTailed()), DATA["a"], None),
        (lambda: pk.VARMA(order=(2, 0), outputs=3), X, None),
        (lambda: pk.Factors(outputs=3, factors=2), X, None),
        (lambda: pk.Level() + pk.Noise(), X.T[..., None], None),
        (lambda: pk.Level(), np.arange(30), pk.families.NegativeBinomial()),
    ],
)
def test_default_priors_in_single_precision(system, y, family):
    found = []
    for precision in ("float32", "float64"):
        with (
            pytensor.config.change_flags(floatX=precision, mode="FAST_COMPILE"),
            pm.Model() as model,
        ):
            pk.StateSpace("y", system(), observed=y, family=family)
            function = model.compile_fn([model.logp(), model.dlogp()], mode=INTERPRETED)
            found.append(function(model.initial_point()))
    close(found[0][0], found[1][0], 1e-5)
    close(found[0][1], found[1][1], 1e-3)


@pytest.mark.parametrize("holder", ["shared", "changed"])
def test_predictive_draws_use_the_posterior_of_default_priors(holder):
    with pm.Model():
        y = pytensor.shared(DATA["a"], "data") if holder == "shared" else pm.Data("data", DATA["a"])
        x = pm.Data("x", X[:, :1])
        pk.StateSpace("y", pk.Regression(x, pk.AUTO) + pk.Noise(), observed=y)
        fit = posterior(regression_sigma=np.zeros((50, 1)), noise_sigma=np.full(50, 1e4))
        if holder == "changed":
            pm.set_data({"data": 3 * DATA["a"], "x": X[:, 1:2]})
        with warnings.catch_warnings(action="error", category=UserWarning):
            drawn = pm.sample_posterior_predictive(
                fit, progressbar=False, random_seed=1, compile_kwargs={"mode": INTERPRETED}
            )
    assert 0.9e4 < drawn.posterior_predictive["y"].std() < 1.1e4


def test_default_priors_follow_new_data_and_their_draws_do_not():
    def build(y):
        with pm.Model() as model:
            pk.StateSpace("y", pk.VARMA(order=(1, 0), outputs=3), observed=pm.Data("data", y))
        return model

    options = {"random_seed": 1, "compile_kwargs": {"mode": INTERPRETED}}
    model, other = build(X), X * [1, 10, 100]
    names = [x.name for x in (*model.free_RVs, *model.deterministics)]
    draws = pm.sample_prior_predictive(2, model=model, var_names=names, **options).prior
    before = pk.impulse_response(draws, 2, model=model, progressbar=False)
    pm.set_data({"data": other}, model=model)
    close(pk.impulse_response(draws, 2, model=model, progressbar=False).response, before.response)
    means = [
        pm.draw(x["varma_sigma"], random_seed=1, mode=INTERPRETED) for x in (model, build(other))
    ]
    close(*means)


def test_data_that_single_precision_would_round_are_pointed_out():
    rounded = pytest.warns(UserWarning, match="PyMC rounds the data")
    with pytensor.config.change_flags(floatX="float32"), pm.Model(), rounded:
        pk.StateSpace("y", pk.Level(1.0), observed=1e9 + DATA["a"])
