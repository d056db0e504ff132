"""Coordinates that follow other variables are a change of variables, and leave the prior alone."""

import numpy as np
import pymc as pm
import pytest

import pmkalman as pk
from pmkalman.core.arrays import INTERPRETED
from tests.reference import close, interpret, model_of, posterior

Y = pk.datasets.macro()[["infl", "unemp", "tbilrate", "realint"]].to_numpy()[1:50]
CASES = {
    "rivals": (lambda: pk.Level() + pk.Cycle() + pk.ARIMA(order=(1, 0, 0)), Y[:, 0]),
    "hidden": (lambda: pk.ARIMA(order=(2, 0, 0)), Y[:, 1]),
    "panel": (lambda: pk.Level() + pk.Noise(), Y.T[..., None]),
    "factor": (lambda: pk.Factors(outputs=4), Y),
    "factors": (lambda: pk.Factors(outputs=4, factors=2), Y),
    "as many factors": (lambda: pk.Factors(outputs=2, factors=2), Y[:, :2]),
    "var": (lambda: pk.VARMA(order=(2, 0), outputs=2), Y[:, :2]),
}


@pytest.mark.parametrize("name", CASES)
def test_the_jacobian_is_that_of_the_whole_map(name):
    build, y = CASES[name]
    model = model_of(build(), y, family=pk.families.Gamma() if name == "hidden" else None)
    shapes = [x.shape for x in model.initial_point(0).values()]
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
    with_it, without = (model.logp(model.free_RVs, jacobian=x) for x in (True, False))
    natural = model.replace_rvs_by_values(model.free_RVs)
    function = interpret(model.value_vars, [with_it - without, *natural])

    def at(point):
        found = function(*(x.reshape(s) for x, s in zip(np.split(point, ends[:-1]), shapes)))
        return np.concatenate([np.ravel(x) for x in found])

    point = np.cos(np.arange(ends[-1]))
    slopes = [(at(point + step) - at(point - step))[1:] / 2e-6 for step in 1e-6 * np.eye(ends[-1])]
    close(at(point)[0], np.linalg.slogdet(slopes)[1], 1e-7)
    values = dict(zip(model.free_RVs, function(*(np.full(shape, 0.4) for shape in shapes))[1:]))
    forward = [model.rvs_to_transforms[x] for x in values]
    forward = [
        x if own is None else own.forward(x, *x.owner.inputs) for x, own in zip(values, forward)
    ]
    close(
        np.hstack([x.ravel() for x in interpret([*values], forward)(*values.values())]),
        np.full(ends[-1], 0.4),
    )


def test_an_intervention_on_one_sigma_keeps_the_draws_of_its_rival():
    model = pm.do(model_of(pk.Level() + pk.Cycle(9, 0.5), Y[:, 0]), {"level_sigma": 0.0})
    fit, options = posterior(cycle_sigma=[1e-6] * 5), {"compile_kwargs": {"mode": INTERPRETED}}
    found = pm.sample_posterior_predictive(fit, model, progressbar=False, **options)
    assert found.posterior_predictive["y"].std("y_time").max() < 1e-4


def test_prior_draws_have_the_stated_means():
    model = model_of(pk.Level() + pk.Cycle(), y := Y[:, 1])
    drawn = pm.draw([model["level_sigma"], model["cycle_sigma"]], 2000, 1, mode=INTERPRETED)
    step = np.mean(np.diff(y) ** 2) ** 0.5
    close(np.mean(drawn, axis=1), [0.6 * step, 0.5 * step], 0.05)
    assert abs(np.corrcoef(drawn)[0, 1]) < 0.07
