"""How often the 95% interval of `pk.impact` holds the true total effect, under default priors.

    python -m tests.coverage_of_effects [--replications 200]

A series is a slow random walk, plus three controls, plus noise. It has 100 steps before the event
and 20 after it.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pymc as pm

import pmkalman as pk
from tests.benchmarks.timing import header, row

BEFORE, AFTER = 100, 20


def build_model(shrinkage, y, X):
    with pm.Model() as model:
        system = pk.Level() + pk.Regression(X, shrinkage=shrinkage, centre=True) + pk.Noise()
        pk.StateSpace("y", system, observed=y)
    return model


def simulate(rng, controls, effect):
    n = BEFORE + AFTER
    X = 0.3 * rng.normal(size=(n, controls)).cumsum(0) + rng.normal(size=(n, controls))
    y = 50 + 0.2 * rng.normal(size=n).cumsum() + X[:, :3] @ [1, -0.7, 0.5] + rng.normal(size=n)
    return y + effect * (np.arange(n) >= BEFORE), X


def measure(replications, controls, effect, shrinkage, seed):
    rng, build = np.random.default_rng(seed), partial(build_model, shrinkage)
    cases = [simulate(rng, controls, effect) for _ in range(replications)]
    data, regressors = ([case[i][:BEFORE] for case in cases] for i in (0, 1))
    options = {"draws": 500, "tune": 400, "chains": 2, "random_seed": seed, "progressbar": False}
    fleet, ends = pk.fit_many(build, data, regressors=regressors, **options), []
    for label, (y, X) in enumerate(cases):
        with build(y[:BEFORE], X[:BEFORE]):
            found = pk.impact(
                fleet[label], y[BEFORE:], X[BEFORE:], random_seed=rng, progressbar=False
            )
        ends.append(pk.summary(found).loc["total effect", ["lower_95", "upper_95"]])
    low, high = np.array(ends, float).T
    coverage = ((low < AFTER * effect) & (AFTER * effect < high)).mean()
    row(replications, controls, effect, shrinkage, f"{coverage:.1%}", f"{(high - low).mean():.0f}")


if __name__ == "__main__":
    cli = argparse.ArgumentParser(description=__doc__)
    cli.add_argument("--replications", type=int, default=200)
    count = cli.parse_args().replications
    warnings.simplefilter("ignore")
    header("replications", "controls", "effect a step", "shrinkage", "coverage", "mean width")
    measure(count, 3, 0, False, 1)
    measure(count, 3, 2, False, 2)
    for shrinkage in (False, True):
        measure(count // 10, 50, 2, shrinkage, 3)
