"""`pk.fit_many` against a loop over `pm.sample`, both with nutpie and 4 chains of 1,000 + 1,000.

python -m tests.benchmarks.fleet [--series 200]
"""

import argparse
import logging
import time

import numpy as np
import pymc as pm

import pmkalman as pk
from tests.benchmarks.timing import duration, header, row


def build_model(y):
    with pm.Model() as model:
        system = pk.Level(pm.HalfNormal("level")) + pk.Noise(pm.HalfNormal("noise", 2))
        pk.StateSpace("y", system, observed=y)
    return model


if __name__ == "__main__":
    cli = argparse.ArgumentParser(description=__doc__)
    cli.add_argument("--series", type=int, default=200)
    count, rng = cli.parse_args().series, np.random.default_rng(0)
    data = 0.3 * rng.normal(size=(count, 100)).cumsum(1) + rng.normal(size=(count, 100))
    options = {"chains": 4, "random_seed": 1, "progressbar": False}
    logging.getLogger("pymc").setLevel(logging.ERROR)
    pm.sample(model=build_model(data[0, 1:]), nuts_sampler="nutpie", **options)  # fills the caches
    header("series", "`fit_many`", "loop", "ratio")
    start = time.perf_counter()
    assert len(pk.fit_many(build_model, data, **options)) == count
    middle = time.perf_counter()
    for y in data:
        pm.sample(
            model=build_model(y), nuts_sampler="nutpie", compute_convergence_checks=False, **options
        )
    ours, loop = middle - start, time.perf_counter() - middle
    row(count, duration(ours), duration(loop), f"{loop / ours:.1f}×")
