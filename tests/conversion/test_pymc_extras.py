import functools
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import explicit_graph_inputs

import pmkalman as pk
from pmkalman.system import parts_of
from tests.reference import Joint, Spec, close, interpret, posterior

models = pytest.importorskip("tests.conversion.models", exc_type=ModuleNotFoundError)
MODELS, STEPS = models.MODELS, models.STEPS
QUIET = {"progressbar": False}
pytestmark = pytest.mark.filterwarnings("ignore:::pymc_extras")


def converted(theirs, y):
    with pm.Model() as model:
        models.add_priors(theirs, len(y))
        pk.StateSpace("y", pk.from_pymc_extras(theirs), observed=y)
    return model


def centre(model):
    means = {rv.name: rv.owner.inputs[2] for rv in model.free_RVs}
    found = interpret([], list(means.values()))()
    return {name: np.ones(model[name].type.shape) * x for name, x in zip(means, found)}


def one_draw(model):
    return posterior(**{name: [x] for name, x in centre(model).items()})


def value_and_gradient(model, name):
    logp = model.logp(model[name])
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        slopes = pt.grad(logp, model.value_vars, disconnected_inputs="ignore")
    value, *found = interpret(model.value_vars, [logp, *slopes])(**centre(model))
    return value, np.hstack([x.ravel() for x in found])


def dense(theirs, model, steps):
    """The joint Gaussian of their own matrices, over so many steps."""
    matrices = theirs._unpack_statespace_with_placeholders()
    given = {own: model[name] for name, own in theirs._name_to_variable.items()}
    rows = models.exogenous(theirs, steps)
    given |= {own: pt.as_tensor(rows[name]) for name, own in theirs._name_to_data.items()}
    counts = (x for x in explicit_graph_inputs(matrices) if x.name == "n_timesteps")
    given |= dict.fromkeys(counts, pt.constant(steps, dtype="int32"))
    a1, P1, *rest = interpret(model.free_RVs, graph_replace(matrices, given))(**centre(model))
    arrays = {}
    for letter, array in zip("cdTZRHQ", rest):
        array = np.broadcast_to(array, (steps, *array.shape[-1 if letter in "cd" else -2 :]))
        arrays[letter] = np.roll(array, letter in "cTRQ", axis=0)
    return Joint(Spec(a1=a1, P1=P1, **arrays))


@pytest.mark.parametrize("name", MODELS)
def test_value_and_gradient_are_those_of_pymc_extras(name):
    theirs = MODELS[name]()
    y = models.series(theirs, gaps=models.IS_RECENT)
    with pm.Model() as original:
        models.add_priors(theirs)
        theirs.build_statespace_graph(y)
    value, slopes = value_and_gradient(original, "obs")
    if not models.IS_RECENT:  # it counts the constant of one output, however many there are
        value -= STEPS * (theirs.k_endog - 1) * np.log(2 * np.pi) / 2
    found = value_and_gradient(converted(theirs, y), "y")
    close(found[0], value, 1e-6)
    close(found[1], slopes, 1e-5)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "fixed length"])
def test_states_and_forecasts_with_gaps_are_those_of_the_joint_gaussian(name):
    theirs = MODELS[name]()
    model = converted(theirs, y := models.series(theirs, gaps=True))
    fit, joint = one_draw(model), dense(theirs, model, STEPS + 3)
    longer = np.r_[y, np.full((3, theirs.k_endog), np.nan)]
    later = {key: x[STEPS:] for key, x in models.exogenous(theirs, STEPS + 3).items()}
    close(
        interpret(model.value_vars, model.logp(model["y"]))(**centre(model)), joint.loglik(longer)
    )
    ahead = pk.forecast(fit, 3, later or None, model=model, **QUIET)
    means, covs = joint.by_step(joint.y, longer)
    close(ahead.observed_mean[0, 0], means[STEPS:], 1e-8)
    close(ahead.observed_sd[0, 0] ** 2, covs[STEPS:].diagonal(0, 1, 2), 1e-8)
    states = pk.sample_states(fit, model=model, **QUIET)
    close(states.state_mean[0, 0], joint.by_step(joint.x, longer)[0][:STEPS], 1e-8)
    assert list(states.state.values) == list(theirs.state_names)
    assert list(ahead.output.values) == list(theirs.observed_states)
    coefficients = {*pk.summary(fit, model=model).index} & {*theirs.state_names}
    assert coefficients == ({"heat[a]", "rain[a]"} if name == "two series" else set())
    assert np.isfinite(pk.impulse_response(fit, 3, model=model, **QUIET).response).all()


def test_a_structural_model_keeps_its_components_and_its_zeros(tmp_path):
    theirs = models.structural()
    model = converted(theirs, y := models.series(theirs))
    with model:
        parts = {part.name: part for part in parts_of(pk.from_pymc_extras(theirs))}
        pk.save(one_draw(model), tmp_path / "fit.nc")
        found = pk.decompose(pk.load(tmp_path / "fit.nc"), **QUIET).component_mean[0, 0]
    assert list(found.component.values) == ["trend", "quarters", "waves", "cycle", "ar", "drivers"]
    joint = dense(theirs, model, STEPS)
    states = joint.by_step(joint.x, y.to_numpy())[0]
    close(found.sel(component="trend")[:, 0], states[:, 0])
    X = models.exogenous(theirs)["data_drivers"]
    close(found.sel(component="drivers")[:, 0], (X * states[:, -2:]).sum(axis=1))
    assert [name for name, part in parts.items() if part.T.symbolic] == ["cycle", "ar"]
    assert [name for name, part in parts.items() if part.Z.varying] == ["drivers"]
    assert parts["ar"].T.pattern.sum() == 4 and parts["waves"].Q.is_diagonal


def test_only_a_start_that_is_stationary_is_taken_for_one():
    for name, kind in {"arma": "stationary", "var": "stationary", "ets": "known"}.items():
        with pm.Model():
            models.add_priors(theirs := MODELS[name]())
            assert parts_of(pk.from_pymc_extras(theirs))[0].start[0].kind == kind


def level_and_cycle(P0):
    theirs = (
        models.st.LevelTrend(order=1, name="level") + models.st.Cycle(cycle_length=5, name="cycle")
    ).build(verbose=False)
    for name, own in theirs._name_to_variable.items():
        pm.Data(name, P0 if name == "P0" else np.ones(own.type.shape))
    return pk.from_pymc_extras(theirs)


def test_a_start_that_ties_components_together_is_never_dropped():
    with pm.Model():
        assert len(parts_of(level_and_cycle(np.eye(3) + 0.5))) == 1
    with pm.Model():
        system = level_and_cycle(np.eye(3))
        loglik = interpret([], pk.loglik(system, np.arange(5.0)))
        assert len(parts_of(system)) == 2 and np.isfinite(loglik())
        pm.set_data({"P0": np.eye(3) + 0.5})
        with pytest.raises(ValueError, match="6 covariances that were zero"):
            loglik()


@pytest.mark.filterwarnings("ignore:.* is absent from the regular calendar")
def test_absent_times_and_later_rows_by_their_columns():
    theirs = MODELS["arma"]()
    y = models.series(theirs).drop(pd.Timestamp("2020-04-01"))
    model = converted(theirs, y)
    assert np.isfinite(value_and_gradient(model, "y")[1]).all()
    later, fit = pd.DataFrame({"heat": [1.0, 2.0], "price": [0.0, 5.0]}), one_draw(model)
    with model:
        by_name = pk.forecast(fit, 2, {"exogenous_data": [[0, 1], [5, 2]]}, **QUIET)
        close(pk.forecast(fit, 2, later, **QUIET).observed_mean, by_name.observed_mean)
        with pytest.raises(ValueError, match="needs its future regressors.*'price', 'heat'"):
            pk.forecast(fit, 2)
    with pytest.raises(ValueError, match="also needed at the times that are absent"):
        converted(theirs := MODELS["hand-written"](), models.series(theirs).drop("2020-04-01"))


def test_matrices_that_cannot_go_on_are_refused():
    model = converted(theirs := MODELS["fixed length"](), models.series(theirs))
    with pytest.raises(ValueError, match="future values are needed"):
        pk.forecast(one_draw(model), 2, model=model)
    theirs = models.HandWritten()
    u = theirs._name_to_data["u"]
    theirs.ssm["obs_intercept"] = (u - u.mean())[:, None] * np.ones(2)
    model = converted(theirs, models.series(theirs))
    with pytest.raises(ValueError, match="later rows would change the earlier ones"):
        pk.forecast(one_draw(model), 2, [1.0, 2.0], model=model)


def test_the_model_of_pymc_extras_is_left_as_it_was():
    theirs = MODELS["interpretable"]()
    y, graph = models.series(theirs), theirs._unpack_statespace_with_placeholders
    before = dict(vars(theirs)), pytensor.dprint(graph(), file="str")
    first, second = (value_and_gradient(converted(theirs, y), "y")[0] for _ in range(2))
    assert first == second and before == (vars(theirs), pytensor.dprint(graph(), file="str"))
    with pm.Model():
        models.add_priors(theirs)
        theirs.build_statespace_graph(y)
        with pytest.warns(UserWarning, match="count the data a second time"):
            pk.from_pymc_extras(theirs)


def test_mistakes_name_their_remedy(monkeypatch):
    theirs = MODELS["arma"]()
    with pytest.raises(TypeError, match="no model in context"):
        pk.from_pymc_extras(theirs)
    with pm.Model():
        with pytest.raises(TypeError, match=r"Call its \.build\(\) first"):
            pk.from_pymc_extras(models.st.LevelTrend())
        with pytest.raises(TypeError, match="Expected a PyMCStateSpace.*got System"):
            pk.from_pymc_extras(pk.Level(1.0))
        with pytest.raises(
            ValueError, match=r"lacks 'ar_params' with shape \(2,\).*'exogenous_data'"
        ):
            pk.from_pymc_extras(theirs)
        pm.Normal("ar_params", shape=3)
        with pytest.raises(ValueError, match=r"'ar_params' has shape \(3,\).*needs \(2,\)"):
            pk.from_pymc_extras(theirs)
    for name in ("pymc_extras", "pymc_extras.statespace.core.statespace"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match="pip install"):
        pk.from_pymc_extras(theirs)


def test_a_subclass_that_adds_to_the_model_is_told():
    class Penalised(models.HandWritten):
        def build_statespace_graph(self, data):
            super().build_statespace_graph(data)
            pm.Potential("penalty", -(pm.modelcontext(None)["rho"] ** 2))

    with pytest.warns(UserWarning, match="its own build_statespace_graph, which is not run"):
        converted(theirs := Penalised(), models.series(theirs))


@pytest.mark.slow
def test_the_example_of_the_manual(monkeypatch):
    page = (Path(__file__).parents[2] / "docs/migrating.md").read_text()
    example = re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0]
    few = {"draws": 200, "tune": 300, "chains": 2, "random_seed": 1}
    monkeypatch.setattr(pm, "sample", functools.partial(pm.sample, nuts_sampler="nutpie", **few))
    exec(example, names := {"pm": pm, "pk": pk, "np": np, "pt": pt})
    assert 0.8 < names["idata"].posterior["sigma_noise"].mean() / 123 < 1.2  # Durbin and Koopman


def test_a_model_with_exogenous_data_has_prior_draws():
    theirs = MODELS["arma"]()
    with converted(theirs, models.series(theirs)):
        draws = pm.sample_prior_predictive(3, random_seed=1).prior_predictive["y"]
    assert draws.shape[:3] == (1, 3, STEPS) and np.isfinite(draws).any()
