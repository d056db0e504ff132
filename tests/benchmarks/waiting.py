"""The whole wait: a new process, import, 4 chains of 1,000 + 1,000 with nutpie, and states.

    python -m tests.benchmarks.waiting [--turns 1] [model ...]

Each library runs with empty caches, and then with the caches that this left. The warm runs take
turns, and their medians are compared.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time

import numpy as np

from tests.benchmarks.timing import duration, header, row

SAMPLER = {
    "draws": 1000,
    "tune": 1000,
    "chains": 4,
    "nuts_sampler": "nutpie",
    "random_seed": 1,
    "progressbar": False,
}


def data(model):
    """Nile, or 144 months of CO2, scaled so that the same priors suit both."""
    import pandas as pd

    folder = os.path.join(os.path.dirname(__file__), "..", "..", "pmkalman", "datasets")
    if model == "nile":
        return pd.read_csv(f"{folder}/nile.csv")["flow"].to_numpy() / 100
    weekly = pd.read_csv(f"{folder}/co2.csv", index_col=0, parse_dates=True)["co2"]
    months = weekly.resample("MS").mean().to_numpy()[-144:]
    return months - months[0]


def with_pmkalman(model, y):
    import pymc as pm

    import pmkalman as pk

    with pm.Model():
        if model == "nile":
            system = pk.Level(pm.HalfNormal("level"))
        else:
            system = pk.Trend(pm.HalfNormal("level"), pm.HalfNormal("slope")) + pk.Seasonal(
                12, pm.HalfNormal("seasonal")
            )
        pk.StateSpace("y", system + pk.Noise(pm.HalfNormal("noise", 3)), observed=y)
        return pk.sample_states(pm.sample(**SAMPLER), progressbar=False)["states"]


def with_pymc_extras(model, y):
    """Its start is a fixed wide prior, so that it samples no more parameters than we do."""
    import pymc as pm
    import pytensor.tensor as pt
    from pymc_extras.statespace import structural as st

    order = 1 if model == "nile" else 2
    parts = st.LevelTrend(order=order, innovations_order=order) + st.MeasurementError(name="noise")
    if model != "nile":
        parts += st.TimeSeasonality(season_length=12, name="seasonal")
    built = parts.build(verbose=False)
    with pm.Model(coords=built.coords):
        for name, info in built.param_info.items():
            if name.startswith("sigma"):
                pm.HalfNormal(name, 3 if "noise" in name else 1, shape=info["shape"])
            else:
                pm.Deterministic(
                    name, pt.eye(built.k_states) * 100 if name == "P0" else pt.zeros(info["shape"])
                )
        built.build_statespace_graph(y[:, None])
        idata = pm.sample(**SAMPLER)
    return built.sample_conditional_posterior(idata, progressbar=False)["smoothed_posterior"]


LIBRARIES = {"pmkalman": with_pmkalman, "pymc-extras": with_pymc_extras}


def wait(library, model, cache):
    environment = os.environ | {
        "NUMBA_CACHE_DIR": f"{cache}/numba",
        "PYTENSOR_FLAGS": f"base_compiledir={cache}/pytensor",
    }
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-m", __spec__.name, "--child", library, model],
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return time.perf_counter() - start


def main():
    cli = argparse.ArgumentParser(description=__doc__)
    cli.add_argument("models", nargs="*", default=["nile", "seasonal"])
    cli.add_argument("--turns", type=int, default=1, help="warm runs of each library")
    cli.add_argument("--child", choices=LIBRARIES, help=argparse.SUPPRESS)
    args = cli.parse_args()
    if args.child:
        states = LIBRARIES[args.child](args.models[0], data(args.models[0]))
        assert states.shape[:2] == (4, 1000) and np.isfinite(states).all()
        return
    header("model", "caches", *LIBRARIES, "ratio")
    for model in args.models:
        with tempfile.TemporaryDirectory() as folder:
            for caches, turns in (("empty", 1), ("warm", args.turns)):
                times = [
                    [wait(library, model, f"{folder}/{library}") for library in LIBRARIES]
                    for _ in range(turns)
                ]
                ours, theirs = np.median(times, axis=0)
                row(model, caches, duration(ours), duration(theirs), f"{theirs / ours:.1f}×")


if __name__ == "__main__":
    main()
