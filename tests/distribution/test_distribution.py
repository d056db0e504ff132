import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import statsmodels.api as sm
import xarray as xr

import pmkalman as pk
from tests.reference import Joint, close, posterior, random_spec, value

QUIET = {"progressbar": False}
FAST = {"mode": "FAST_COMPILE"}
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:.*(find_MAP|hessian will):FutureWarning"),
]


def nile_model():
    with pm.Model() as model:
        sigma_level, sigma_noise = (
            pm.HalfNormal("sigma_level", 100),
            pm.HalfNormal("sigma_noise", 300),
        )
        pk.StateSpace(
            "flow", pk.Level(sigma_level) + pk.Noise(sigma_noise), observed=pk.datasets.nile()
        )
    return model


def nile_log_posterior(level, noise):
    """The local level by its own scalar recursion, on arrays."""
    y = pk.datasets.nile().to_numpy()
    a, P, total = y[0], noise**2, -0.5 * (level / 100) ** 2 - 0.5 * (noise / 300) ** 2
    for seen in y[1:]:
        F = P + level**2 + noise**2
        total = total - 0.5 * (np.log(F) + (seen - a) ** 2 / F)
        a, P = a + (1 - noise**2 / F) * (seen - a), noise**2 * (1 - noise**2 / F)
    return total


@pytest.fixture(scope="module")
def quadrature():
    grid = dict(
        zip(
            ("sigma_level", "sigma_noise"),
            np.meshgrid(np.arange(0.25, 200, 0.5), np.arange(20.25, 220, 0.5)),
        )
    )
    log = nile_log_posterior(*grid.values())
    weights = np.exp(log - log.max()) / np.exp(log - log.max()).sum()
    return {
        name: ((weights * x).sum(), np.sqrt((weights * x**2).sum() - (weights * x).sum() ** 2))
        for name, x in grid.items()
    }


@pytest.mark.parametrize(
    "options",
    [
        {"nuts_sampler": "nutpie"},
        {"nuts_sampler": "numpyro"},
        {"nuts_sampler": "pymc", "cores": 2, "mp_ctx": "spawn"},
    ],
    ids=["nutpie", "numpyro", "spawn"],
)
def test_nuts_matches_quadrature(options, quadrature, recwarn):
    with nile_model():
        idata = pm.sample(1000, tune=500, chains=2, random_seed=1, **options, **QUIET)
    for name, (mean, sd) in quadrature.items():
        draws = idata.posterior[name]
        for values, wanted in ((draws, mean), ((draws - mean) ** 2, sd**2)):
            assert abs(values.mean() - wanted) < 4 * az.mcse(values.to_dataset())[name]
    assert not [w for w in recwarn if "Kalman" in str(w.message) or "object mode" in str(w.message)]


def test_map_hessian_and_advi(quadrature):
    with nile_model():
        point = pm.find_MAP(**QUIET)
        hessian = pm.find_hessian({name: x for name, x in point.items() if name.endswith("__")})
        approximation = pm.fit(
            4000, obj_optimizer=pm.adam(learning_rate=0.02), random_seed=1, **QUIET
        )
    x, steps = np.log([point["sigma_level"], point["sigma_noise"]]), 1e-4 * np.eye(2)

    def at(step):
        return nile_log_posterior(*np.exp(x + step))

    assert max(abs(at(s) - at(-s)) / 2e-4 for s in steps) < 5e-3
    close(
        hessian,
        [[(at(a - b) + at(b - a) - at(a + b) - at(-a - b)) / 4e-8 for a in steps] for b in steps],
        1e-6,
    )
    for found, (mean, sd) in zip(np.exp(approximation.mean.eval()), quadrature.values()):
        assert abs(found - mean) < sd


def test_a_prior_on_the_transition_recovers_it(rng):
    y = sm.tsa.arma_generate_sample(
        [1, -0.8], [1], 1000, distrvs=rng.standard_normal
    ) + 0.5 * rng.normal(size=1000)
    with pm.Model():
        system = pk.System(
            transition=[[pm.Uniform("phi", -1, 1)]],
            design=1.0,
            state_cov=pm.HalfNormal("q", 2),
            obs_cov=0.25,
            initial=pk.Initial.stationary(),
        )
        pk.StateSpace("y", system, observed=y)
        phi = pm.sample(300, tune=300, chains=2, cores=2, random_seed=1, **QUIET).posterior["phi"]
    assert phi.std() < 0.03 and abs(phi.mean() - 0.8) < 3 * phi.std()


def test_logp_evaluates_the_value_given(rng):
    spec = random_spec(rng, 6, 2, 2, dense=True)
    dist, ys = (
        pk.StateSpace.dist(spec.system(), steps=6),
        np.array([spec.simulate(rng, 0.2) for _ in range(3)]),
    )
    close(value(pm.logp(dist, ys[0])), Joint(spec).loglik(ys[0]))
    close(value(pm.logp(dist, ys)), [Joint(spec).loglik(y) for y in ys])


def test_draws_are_generative_paths(rng):
    spec = random_spec(rng, 4, 3, 2, varying=True, dense=True, r=2)
    joint, dist = Joint(spec), pk.StateSpace.dist(spec.system(), size=40_000)
    draws = pm.draw(dist, 2, random_seed=1)
    assert draws.shape == (2, 40_000, 4, 2) and not np.allclose(*draws)
    assert (pm.draw(dist, 2, random_seed=1) == draws).all()
    close(draws.reshape(-1, 8).mean(0), joint.y.mean, 0.02)
    close(np.cov(draws.reshape(-1, 8).T), joint.y.root @ joint.y.root.T, 0.02)
    close(value(pm.distributions.distribution.support_point(dist))[7], joint.y.mean.reshape(4, 2))


def test_shapes_and_resizing():
    system = pk.Level([1.0, 2.0], initial=pk.Initial.known(0, 1))
    dist = pk.StateSpace.dist(system, steps=5)
    assert dist.type.shape == (2, 5, 1)
    assert value(pm.distributions.shape_utils.change_dist_size(dist, (3, 2))).shape == (3, 2, 5, 1)
    assert value(pm.distributions.shape_utils.change_dist_size(dist, (3,), expand=True)).shape == (
        3,
        2,
        5,
        1,
    )
    assert value(pk.StateSpace.dist(pk.Noise(1.0), shape=7)).shape == (7,)
    for options, message in [
        ({}, "length of the series is unknown"),
        ({"shape": (5, 2)}, "steps by outputs"),
        ({"shape": (5, 1)}, "batch shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            pk.StateSpace.dist(system, **options)


def test_a_diffuse_start_needs_data_to_be_drawn_from():
    with pytest.raises(ValueError, match=r"Initial\.known"):
        pm.draw(pk.StateSpace.dist(pk.Level(1.0), steps=3), **FAST)
    y, idata = (
        pk.datasets.nile(),
        posterior(sigma_level=np.full(1500, 38.0), sigma_noise=np.full(1500, 123.0)),
    )
    with nile_model():
        paths = pm.sample_posterior_predictive(idata, random_seed=1, **QUIET).posterior_predictive[
            "flow"
        ][0]
        assert np.isfinite(pm.sample_prior_predictive(20).prior_predictive["flow"]).all()
    first = pk.smooth(pk.Level(38.0) + pk.Noise(123.0), y).isel(time=0, state=0)
    assert paths["flow_time"].values.tolist() == y.index.tolist()
    close(paths.mean("draw")[[0, 99]], [first.smoothed_mean] * 2, 0.03)
    close(
        paths.std("draw")[[0, 99]]
        / np.sqrt(first.smoothed_var.item() + 123**2 + 38**2 * np.array([0, 99])),
        [1, 1],
        0.06,
    )


def test_a_latent_series_under_poisson_counts(rng):
    counts = rng.poisson(20, 8)
    with pm.Model(coords={"year": range(2000, 2008)}) as model:
        log_rate = pk.StateSpace(
            "log_rate", pk.Level(0.1, initial=pk.Initial.known(3, 1)), dims="year"
        )
        pm.Poisson("counts", pm.math.exp(log_rate), observed=counts)
        close(model.initial_point()["log_rate"], np.full(8, 3.0))
        idata = pm.sample(200, tune=200, chains=1, nuts_sampler="nutpie", random_seed=1, **QUIET)
        states, future = pk.sample_states(idata, **QUIET), pk.forecast(idata, 1, **QUIET)
    assert abs(np.exp(idata.posterior["log_rate"]).mean() - counts.mean()) < 1
    close(states.states[..., 0], idata.posterior["log_rate"])
    close(future.observed_mean[..., 0, 0], idata.posterior["log_rate"][..., -1])
    assert future.time.values.tolist() == [2008]


def test_set_data_changes_values_lengths_and_labels(rng):
    x, y, idata = rng.normal(size=(12, 1)), rng.normal(size=12), posterior(sigma=[0.5])
    with pm.Model(coords={"day": pd.date_range("2020", periods=8)}) as model:
        system = (
            pk.Level(pm.HalfNormal("sigma")) + pk.Regression(pm.Data("x", x[:8])) + pk.Noise(1.0)
        )
        pk.StateSpace("y", system, observed=pm.Data("data", y[:8], dims="day"))
        logp = pytensor.function(model.value_vars, model.observedlogp, **FAST)
        pm.set_data({"data": y}, coords={"day": pd.date_range("2020", periods=12)})
        with pytest.raises(ValueError, match="X of 'regression' has 8 time steps; expected 12"):
            logp(0.0)
        pm.set_data({"x": x})
        states = pk.sample_states(idata, **QUIET)
        future = pk.forecast(idata, 1, [[1.0]], **QUIET)
        replicated = pm.draw(model["y"], **FAST)
    numeric = pk.Level(0.5) + pk.Regression(x) + pk.Noise(1.0)
    close(logp(np.log(0.5)), value(pk.loglik(numeric, y)))
    close(states.state_mean[0, 0], pk.smooth(numeric, y).smoothed_mean)
    assert future.indexes["time"][0] == pd.Timestamp("2020-01-13") and replicated.shape == (12,)


def test_the_model_prints_and_draws_its_graph():
    model = nile_model()
    source = pm.model_to_graphviz(model).source
    assert (
        "sigma_level -> flow" in source
        and "sigma_noise -> flow" in source
        and "flow_time (100)" in source
    )
    assert "flow ~ StateSpace(" in model.str_repr()


def test_copies_of_the_model_work():
    model, idata = nile_model(), posterior(sigma_level=[30.0], sigma_noise=[100.0])
    for copy, noise in ((model.copy(), 100.0), (pm.do(model, {"sigma_noise": 50.0}), 50.0)):
        wanted = pk.smooth(pk.Level(30.0) + pk.Noise(noise), pk.datasets.nile()).smoothed_mean
        xr.testing.assert_allclose(
            pk.sample_states(idata, model=copy, **QUIET).state_mean.isel(
                chain=0, draw=0, drop=True
            ),
            wanted,
        )


@pytest.fixture
def ragged(rng):
    lengths = {"west": 9, "east": 6, "north": 7}
    return {
        name: pd.Series(rng.normal(size=n), pd.date_range("2020", periods=n))
        for name, n in lengths.items()
    }


@pytest.mark.parametrize("form", ["multiindex", "time first", "dataarray"])
def test_a_hierarchical_panel_keeps_its_labels(form, ragged):
    y = pd.concat(ragged, names=["site", "date"])
    y = {"multiindex": y, "time first": y.swaplevel(), "dataarray": y.to_xarray().T}[form]
    sigmas = {"east": 0.2, "north": 0.5, "west": 0.9}
    with pm.Model(coords={"site": list(sigmas)}) as model:
        sigma = pm.HalfNormal("sigma", pm.HalfNormal("scale"), dims="site")
        pk.StateSpace("y", pk.Level(sigma) + pk.Noise(1.0), observed=y)
        states = pk.sample_states(posterior(sigma=[list(sigmas.values())]), **QUIET)
    terms = model.logp([model["y"]], sum=False)[0].eval(
        {model.rvs_to_values[sigma]: np.log(list(sigmas.values()))}, **FAST
    )
    for term, (name, own) in zip(terms, sigmas.items()):
        system, found = pk.Level(own) + pk.Noise(1.0), states.sel({states.state_mean.dims[2]: name})
        close(term, value(pk.loglik(system, ragged[name])))
        close(
            found.state_mean[0, 0, : len(ragged[name])],
            pk.smooth(system, ragged[name]).smoothed_mean,
        )


def test_shapes_that_would_be_misread_are_refused(ragged):
    with pm.Model(coords={"day": pd.date_range("2020", periods=9)[::-1]}):
        with pytest.raises(ValueError, match=r"pass a panel: frame\.unstack\(\)"):
            pk.StateSpace("y", pk.Level(1.0), observed=pd.DataFrame(ragged))
        with pytest.raises(ValueError, match=r"batch shape \(9,\), but observed has one series"):
            pk.StateSpace("y", pk.Level(np.ones(9)), observed=ragged["west"])
        with pytest.raises(ValueError, match="coordinate 'day'"):
            pk.StateSpace("y", pk.Level(1.0), observed=np.ones(9), dims="day")
        with pytest.raises(ValueError, match="coordinate 'day'"):
            pk.StateSpace("y", pk.Level(1.0), observed=ragged["west"], dims="day")
        assert pk.StateSpace(
            "y", pk.Level(1.0), observed=pd.DataFrame(ragged).unstack()
        ).type.shape == (3, 9, 1)
