"""A whole fit of a pymc-extras model, by its own filter and through `from_pymc_extras`.

python -m tests.benchmarks.conversion [model ...]

Each fit has a process of its own, with Numba's and PyTensor's caches filled by an earlier one.
"""

import json
import subprocess
import sys
import time

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from pymc_extras.statespace import BayesianSARIMAX
from pymc_extras.statespace import structural as st

import pmkalman as pk
from tests.benchmarks.timing import duration, header, row

DRAWS = 500  # after as many of tuning, in one chain


def structural():
    """trend, season and noise, 120 months of CO2"""
    y = pk.datasets.co2().resample("MS").mean().loc["1990":"1999"]
    trend = st.LevelTrend(order=2, innovations_order=1, name="trend")
    season = st.FrequencySeasonality(12, n=2, name="season")
    theirs = (trend + season + st.MeasurementError(name="noise")).build(verbose=False)
    pm.Deterministic("P0", pt.eye(theirs.k_states) * pm.Gamma("spread", 4, 4))
    pm.Normal("initial_trend", [353, 0], [2, 1])
    pm.Normal("params_season", 0, 2, shape=4)
    pm.HalfNormal("sigma_trend", 0.5, shape=1)
    pm.HalfNormal("sigma_season", 0.1)
    pm.HalfNormal("sigma_noise", 0.5)
    return theirs, y.to_frame("data")


def sarimax():
    """ARMA(1, 1) with a regressor, 202 quarters"""
    growth = 100 * np.log(pk.datasets.macro()[["realcons", "realdpi"]]).diff().dropna()
    growth -= growth.mean()
    theirs = BayesianSARIMAX((1, 0, 1), exog_state_names=["realdpi"], verbose=False)
    pm.Data("exogenous_data", growth[["realdpi"]].to_numpy())
    pm.Uniform("ar_params", -1, 1, shape=1)
    pm.Uniform("ma_params", -1, 1, shape=1)
    pm.Normal("beta_exog", shape=1)
    pm.HalfNormal("sigma_state")
    return theirs, growth[["realcons"]]


MODELS = {build.__name__: build for build in (structural, sarimax)}


def fit(name, library, draws):
    start = time.perf_counter()
    with pm.Model() as model:
        theirs, y = MODELS[name]()
        if library == "pmkalman":
            pk.StateSpace("y", pk.from_pymc_extras(theirs), observed=y)
        else:
            theirs.build_statespace_graph(y)
    compiled = nutpie.compile_pymc_model(model)
    ready = time.perf_counter()
    idata = nutpie.sample(compiled, draws=draws, tune=draws, chains=1, seed=1, progress_bar=False)
    end, names = time.perf_counter(), [rv.name for rv in model.free_RVs]
    ess = az.ess(idata, var_names=names)
    return ready - start, end - ready, min(float(ess[name].min()) for name in names)


def in_a_process(*arguments):
    command = [sys.executable, "-m", __spec__.name, "--fit", *map(str, arguments)]
    return json.loads(subprocess.check_output(command, text=True).splitlines()[-1])


if __name__ == "__main__" and sys.argv[1:2] == ["--fit"]:
    print(json.dumps(fit(*sys.argv[2:4], int(sys.argv[4]))))
elif __name__ == "__main__":
    header("model", "filter", "compiling", "sampling", "smallest ESS", "ESS a second, in all")
    for name in sys.argv[1:] or MODELS:
        for library in ("pmkalman", "pymc-extras"):
            in_a_process(name, library, 10)
            compiling, sampling, ess = in_a_process(name, library, DRAWS)
            speed = f"{ess / (compiling + sampling):.1f}"
            row(
                MODELS[name].__doc__,
                library,
                duration(compiling),
                duration(sampling),
                f"{ess:.0f}",
                speed,
            )
