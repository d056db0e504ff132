"""What the files of default priors, scales and families hold. As a script, it records them.

    python -m tests.compatibility.stored_defaults FOLDER

It uses public names only, so that it runs under every release from b7061b7 on.
"""

import json
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr

import pmkalman as pk
from tests.compatibility import stored
from tests.compatibility.stored import FITTED, FLEET_OPTIONS, MONTHS, X, Y

QUIET = {"progressbar": False}
ONE, TIMES = Y[:FITTED], MONTHS[:FITTED]
TWO = pd.DataFrame({"a": ONE, "b": 40 * np.cos(ONE)})
PANEL = TWO.unstack()
COUNTS = np.round(abs(ONE) + 1)
PEOPLE = pd.Series(np.linspace(20, 49, 30), MONTHS)
QUARTERLY = TWO.assign(b=TWO["b"].where(TIMES.month % 3 == 0))
AB = ["a", "b"]


def cases():
    """A system, a family and data. Between them they use every default prior, wrapper and scale."""
    noise, families = pk.Noise(), pk.families
    heavy, volatile = pk.HeavyTailed(), pk.Volatile(persistence=pk.AUTO)
    factor = pk.Factors(outputs=AB, sigma=0)
    gaussian = {
        "structural": (pk.structural(4), ONE),
        "harmonics": (pk.Trend() + pk.Seasonal(7.5, harmonics=2) + pk.Cycle() + noise, ONE),
        "durations": (pk.Trend(0, damping=pk.AUTO) + pk.Seasonal(4, duration=3) + noise, ONE),
        "regression": (pk.Level() + pk.Regression(X, pk.AUTO, name="drifting") + noise, ONE),
        "shrinkage": (pk.Level(0.2) + pk.Regression(X, shrinkage=True, centre=True) + noise, ONE),
        "arma": (pk.ARIMA(order=(2, 0, 1)) + pk.Cycle(damping=1, sigma=0.1), ONE),
        "sarima": (pk.ARIMA(order=(1, 1, 0), seasonal_order=(1, 0, 1, 4), constant=pk.AUTO), ONE),
        "ets": (pk.ETS(beta=pk.AUTO, period=4, damping=pk.AUTO), ONE),
        "matern": (pk.Brownian(TIMES) + pk.Matern(TIMES) + noise, ONE),
        "spline": (pk.IntegratedBrownian(TIMES) + noise, ONE),
        "ou": (pk.OrnsteinUhlenbeck(TIMES, mean=pk.AUTO), ONE),
        "varma": (pk.VARMA(order=(2, 1), outputs=AB), TWO),
        "factors": (pk.Factors(factors=2, outputs=AB), TWO),
        "correlated": (pk.Level(outputs=AB, corr=pk.AUTO) + pk.Noise(outputs=AB), TWO),
        "panel": (pk.Trend(damping=pk.AUTO, drift=pk.AUTO) + noise + pk.Noise(0.1), PANEL),
        "lagged": (pk.Lagged(factor, {"b": [1, 1, 1]}) + pk.Noise(outputs=AB), QUARTERLY),
        "lagged_numbers": (pk.Lagged(pk.Level(0.3) + pk.Noise(0.2), [1, 0.5]) + noise, ONE),
        "aggregated": (
            pk.Aggregated(pk.Level(outputs=AB) + pk.Noise(outputs=AB), {"b": "Q"}),
            QUARTERLY,
        ),
        "scales": (pk.Trend(heavy, volatile) + pk.Noise(pk.Volatile()), ONE),
        "given_scales": (pk.Level(pk.Volatile(0.3, 0.1)) + pk.Noise(pk.HeavyTailed(0.5, 4)), ONE),
        "lagged_scales": (pk.Lagged(pk.Level(volatile) + pk.Noise(heavy), [1, 0.5]), ONE),
        "output_scales": (pk.Factors(sigma=heavy, outputs=AB), TWO),
    }
    others = {
        "poisson": (pk.Level(), families.Poisson(PEOPLE), COUNTS),
        "negative_binomial": (pk.Level(), families.NegativeBinomial(), COUNTS),
        "binomial": (pk.Level(heavy), families.Binomial(20), COUNTS),
        "gamma": (pk.Level(), families.Gamma(), COUNTS),
        "volatility": (pk.ARIMA(order=(1, 0, 0)), families.StochasticVolatility(), ONE - 3),
        "mixed": (
            pk.Level(outputs=AB) + pk.Noise([0, 30], outputs=AB),
            {"a": families.NegativeBinomial(exposure=2)},
            TWO.assign(a=COUNTS),
        ),
    }
    return {name: (system, None, y) for name, (system, y) in gaussian.items()} | others


def model_of(system, family, y):
    with pm.Model() as model:
        pk.StateSpace("y", system, observed=y, family=family)
    return model


def one_draw(model):
    """The logp at a fixed point, and the value of each variable there."""
    variables = [*model.free_RVs, *model.deterministics]
    outputs = [model.logp(), *model.replace_rvs_by_values(variables)]
    shapes = pytensor.function([], [rv.shape for rv in model.free_RVs], mode="FAST_COMPILE")()
    point = [0.3 * np.cos(np.arange(np.prod(shape))).reshape(shape) for shape in shapes]
    function = pytensor.function(model.value_vars, outputs, mode="FAST_COMPILE")
    logp, *values = function(*point)
    return logp.item(), {x.name: value.tolist() for x, value in zip(variables, values)}


def forecast_from(draws, model):
    future = pk.forecast(draws, 3, model=model, random_seed=1, **QUIET)
    if future.attrs.get("gaussian") == 0:  # particles give other draws in each release
        last = pk.sample_states(draws, "predicted", model=model, **QUIET).isel(time=-1)
        return [*last.state_mean.values.ravel(), *last.state_sd.values.ravel()]
    return [*future.observed_mean.values.ravel(), *future.observed_sd.values.ravel()]


def fleet_of_counts(y, X):
    system = pk.Level() + pk.Regression(X)
    return model_of(system, pk.families.NegativeBinomial(), y)


def fleet_with_scales(y):
    return model_of(pk.structural(4) + pk.Noise(pk.Volatile(), name="outliers"), None, y)


FLEETS = {
    "counts": (fleet_of_counts, {"shop": COUNTS}, {"shop": X}),
    "scales": (fleet_with_scales, {"north": ONE}, None),
}


def fit_fleet(name, folder):
    build, data, X = FLEETS[name]
    with ThreadPoolExecutor(1) as executor:
        return pk.fit_many(build, data, executor, regressors=X, output=folder, **FLEET_OPTIONS)


def first_draws(fleet):
    return [x.values.flat[0] for fit in fleet.values() for x in fit.posterior.data_vars.values()]


def labelled_results():
    """Labels that NetCDF cannot hold as they are."""
    zoned = ONE.tz_localize("Europe/Berlin")
    stacked = xr.DataArray([1.0, 2.0], {"key": pd.Index([("a", 1), ("b", 2)], tupleize_cols=False)})
    return {
        "periods": pk.smooth(pk.Level(0.3) + pk.Noise(0.5), ONE.to_period("M")),
        "zoned": pk.filter(pk.Level(0.3) + pk.Noise(0.5), zoned).filtered_mean,
        "tuples": stacked.rename("values"),
    }


def record(folder):
    folder.mkdir(parents=True)
    pickled = {name: (system, family) for name, (system, family, _) in cases().items()}
    (folder / "systems.pickle").write_bytes(pickle.dumps(pickled))
    (folder / "online.pickle").write_bytes(pickle.dumps(stored.online_filters()))
    numbers = {"pymc": pm.__version__, "cases": {}, "fits": {}}
    numbers["online"] = {n: stored.carried_on(x) for n, x in stored.online_filters().items()}
    for name, case in cases().items():
        logp, draw = one_draw(model := model_of(*case))
        numbers["cases"][name] = {"logp": logp, "draw": draw, "next": forecast_from(draw, model)}
    for name in ("structural", "negative_binomial"):
        with model_of(*cases()[name]) as model:
            fit = pm.sample(60, tune=100, chains=1, nuts_sampler="nutpie", random_seed=1, **QUIET)
            if name == "structural":
                fit = pk.update(fit, Y[FITTED:26], random_seed=1, **QUIET)
            else:
                fit = pk.correct(fit, random_seed=1, **QUIET)
        pk.save(fit, folder / f"{name}.nc")
        numbers["fits"][name] = forecast_from(fit, model)
    for name, result in labelled_results().items():
        pk.save(result, folder / f"{name}.nc")
    numbers["fleets"] = {name: first_draws(fit_fleet(name, folder / "fleet")) for name in FLEETS}
    (folder / "numbers.json").write_text(json.dumps(numbers) + "\n")
    stored.write_signatures(folder.parent / "signatures.json")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
