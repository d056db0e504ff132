"""Time one log-likelihood and gradient in every library, and check that they agree.

python -m tests.benchmarks.likelihood [workload ...]
"""

from functools import partial

import numpy as np

from tests.benchmarks.harder import HARDER
from tests.benchmarks.peers import PEERS, compile_value_and_gradient, pmkalman
from tests.benchmarks.timing import against_peers, run_rows
from tests.benchmarks.workloads import WORKLOADS

EVERYTHING = WORKLOADS | HARDER


# Of the value and the gradient. The peers add jitter, stop early or take differences.
TOLERANCES = {"dynamax": (1e-6, 1e-4), "statsmodels": (1e-6, 1e-2)}
LOOSEST = (1e-5, 1e-3)


def disagrees(peer, ours, theirs):
    errors = [np.max(abs(a - np.asarray(b))) / np.max(abs(a)) for a, b in zip(ours, theirs)]
    return not np.all(np.less(errors, TOLERANCES.get(peer, LOOSEST))) and f"{peer} by {errors}"


def report(name, functions, theta, unchecked=()):
    results = {peer: function(theta) for peer, function in functions.items()}
    wrong = (
        disagrees(peer, results["pmkalman"], results[peer]) for peer in results.keys() - unchecked
    )
    calls = {peer: partial(function, theta) for peer, function in functions.items()}
    return against_peers(name, calls.pop("pmkalman"), calls, list(filter(None, wrong)))


def measure(name):
    if name == "var":
        return var()
    w, y = EVERYTHING[name], EVERYTHING[name].data()
    built = {"pmkalman": pmkalman(w, y)} | {peer: build(w, y) for peer, build in PEERS.items()}
    functions = {peer: function for peer, function in built.items() if function}
    return report(name, functions, w.theta, unchecked=["dynamax"] if w.missing else [])


def var():
    """A complete VAR(2) of 5 series over 500 steps, where pymc-extras needs no filter."""
    import pymc as pm
    import pytensor.tensor as pt
    from pymc_extras.statespace.filters.distributions import StationaryVAR

    import pmkalman as pk

    rng = np.random.default_rng(4)
    point = np.r_[0.12 * rng.normal(size=50), np.zeros(5)]
    theta, series = pt.tensor(shape=point.shape), pt.tensor(shape=(500, 5))
    ar, scale = theta[:50].reshape((2, 5, 5)), pt.exp(theta[50:])
    cov, y = pt.outer(scale, scale) * (0.3 + 0.7 * np.eye(5)), rng.normal(size=(500, 5))
    theirs = StationaryVAR.dist(pt.concatenate([ar[0], ar[1]], axis=1), cov, y)
    graphs = {
        "pmkalman": pk.loglik(pk.VARMA(ar, shock_cov=cov), series),
        "pymc-extras": pm.logp(theirs, y).sum() + 0 * series[0, 0],
    }
    compiled = {
        name: compile_value_and_gradient(theta, series, graph) for name, graph in graphs.items()
    }
    functions = {name: lambda th, fn=fn: fn(th, y) for name, fn in compiled.items()}
    return report("var", functions, point)


if __name__ == "__main__":
    run_rows(measure, [*EVERYTHING, "var"], __doc__)
