"""What the stored files hold. Run as a script under a release, it records that release's files.

    python tests/compatibility/stored.py FOLDER

It uses public names only, so that it runs under every release.
"""

import inspect
import json
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pmkalman as pk

MONTHS = pd.date_range("2020-01", periods=30, freq="MS")
WAVE = np.sin(np.arange(30.0))
X = pd.DataFrame({"price": np.cos(0.7 * np.arange(30)), "offer": WAVE > 0.5}, MONTHS) * 1.0
Y = pd.Series(0.3 * np.arange(30) + WAVE + 2 * X["price"], MONTHS)
FITTED = 24  # the later rows of X and Y serve forecasts and updates
FLEET = {"north": Y[:20], "south": -Y}
FLEET_OPTIONS = {"draws": 20, "tune": 100, "chains": 1, "random_seed": 1, "progressbar": False}


def systems():
    """Between them, they pickle every kind of part."""
    noise, times = pk.Noise(0.5), MONTHS[:FITTED]
    start = pk.Initial.known(0.0, 4.0)
    return {
        "structural": pk.Trend(0.2, 0.1, 0.9) + pk.Seasonal(4, 0.1) + pk.Cycle(7, 0.8, 0.3) + noise,
        "regression": pk.Level(0.3) + pk.Regression(X, sigma=[0.1, 0.0]) + noise,
        "coefficients": pk.Level(0.3) + pk.Regression(X, coef=[2.0, 0.1]) + noise,
        "arima": pk.ARIMA([0.5], 1, [0.2], 1.0, [0.3], period=4, constant=0.1),
        "varma": pk.VARMA([[0.5]], sigma=[1.0]) + pk.Factors([[1.0]], [[0.3]], 0.2),
        "brownian": pk.Brownian(times, 0.1) + pk.Matern(times, 1.0, 90.0) + noise,
        "continuous": pk.ContinuousTime(times, drift=-0.01, diffusion_cov=0.1, design=1.0),
        "matrices": pk.System(transition=0.9, design=1, state_cov=1, obs_cov=0.2, initial=start),
    }


def numbers_of(system):
    future = pk.forecast(system, 3, y=Y[:FITTED], draws=1)
    loglik = pk.filter(system, Y[:FITTED]).loglik.sum().item()
    return [loglik, *future.observed_mean.values.ravel(), *future.observed_sd.values.ravel()]


def online_filters():
    """One that is still diffuse, and one that is not."""
    filters = {count: pk.OnlineFilter(systems()["structural"]) for count in (2, 12)}
    for count, online in filters.items():
        for value in Y[:count]:
            online.update(value)
    return filters


def carried_on(online):
    for value in Y[online.steps :]:
        online.update(value)
    return [online.loglik, *online.filtered_mean, *online.filtered_cov.ravel()]


def regression_model():
    with pm.Model() as model:
        system = pk.Level(pm.HalfNormal("level")) + pk.Regression(X[:FITTED]) + pk.Noise(0.7)
        pk.StateSpace("y", system, observed=Y[:FITTED])
    return model


def forecast_after(updated):
    future = pk.forecast(updated, 2, X[27:29], model=regression_model(), progressbar=False)
    return future.observed_mean.values.ravel().tolist()


def level_model(y):
    with pm.Model() as model:
        system = pk.Level(pm.HalfNormal("level")) + pk.Noise(pm.HalfNormal("noise"))
        pk.StateSpace("y", system, observed=y)
    return model


def fit_fleet(folder, build_model=level_model):
    with ThreadPoolExecutor(1) as executor:
        return pk.fit_many(build_model, FLEET, executor, output=folder, **FLEET_OPTIONS)


def public_callables():
    found = {name: getattr(pk, name) for name in pk.__all__ if callable(getattr(pk, name))}
    for space in sorted({"datasets", "families", "priors"}.intersection(pk.__all__)):
        module = getattr(pk, space)
        found |= {f"{space}.{name}": getattr(module, name) for name in module.__all__}
    for name, kind in list(found.items()):
        for attribute in vars(kind) if inspect.isclass(kind) else ():
            if not attribute.startswith("_") and inspect.isroutine(getattr(kind, attribute)):
                found[f"{name}.{attribute}"] = getattr(kind, attribute)
    return found | {"StateSpace": pk.StateSpace.__new__}


def parameters_of(function):
    """The name, kind and default of each public parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def write_signatures(path):
    lines = [
        f"{json.dumps(name)}: {json.dumps(parameters_of(function))}"
        for name, function in public_callables().items()
    ]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record(folder):
    (folder / "systems.pickle").write_bytes(pickle.dumps(systems()))
    (folder / "online.pickle").write_bytes(pickle.dumps(online_filters()))
    level = ("chain", "draw"), np.linspace(0.3, 0.9, 60)[None]
    posterior = xr.Dataset({"level": level}, {"chain": [0], "draw": np.arange(60)})
    updated = pk.update(posterior, Y[24:27], X[24:27], model=regression_model(), random_seed=1)
    updated.to_netcdf(folder / "updated.nc", engine="h5netcdf")
    fleet = fit_fleet(folder / "fleet")
    numbers = {
        "pymc": pm.__version__,
        "systems": {name: numbers_of(system) for name, system in systems().items()},
        "online": {count: carried_on(online) for count, online in online_filters().items()},
        "updated": forecast_after(updated),
        "fleet": {
            key: fit.posterior["level"].values.ravel().tolist() for key, fit in fleet.items()
        },
    }
    (folder / "numbers.json").write_text(json.dumps(numbers) + "\n")
    write_signatures(folder.parent / "signatures.json")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
