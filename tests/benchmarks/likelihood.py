"""Time one log-likelihood and gradient in every library, and check that they agree.

python -m tests.benchmarks.likelihood [workload ...]
"""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pmkalman as pk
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
        point, ours, theirs = var_problem()
        return report(name, {"pmkalman": ours, "pymc-extras": theirs()}, point)
    w, y = EVERYTHING[name], EVERYTHING[name].data()
    built = {"pmkalman": pmkalman(w, y)} | {peer: build(w, y) for peer, build in PEERS.items()}
    functions = {peer: function for peer, function in built.items() if function}
    return report(name, functions, w.theta, unchecked=["dynamax"] if w.missing else [])


def var_problem():
    """A complete VAR(2) of 5 series over 500 steps, where pymc-extras needs no filter."""
    rng = np.random.default_rng(4)
    point = np.r_[0.12 * rng.normal(size=50), np.zeros(5)]
    theta, series = pt.tensor(shape=point.shape), pt.tensor(shape=(500, 5))
    ar, scale = theta[:50].reshape((2, 5, 5)), pt.exp(theta[50:])
    cov, y = pt.outer(scale, scale) * (0.3 + 0.7 * np.eye(5)), rng.normal(size=(500, 5))

    def compiled(graph):
        function = compile_value_and_gradient(theta, series, graph + 0 * series[0, 0])
        return lambda at: function(at, y)

    def theirs():
        from pymc_extras.statespace.filters.distributions import StationaryVAR

        law = StationaryVAR.dist(pt.concatenate([ar[0], ar[1]], axis=1), cov, y)
        return compiled(pm.logp(law, y).sum())

    return point, compiled(pk.loglik(pk.VARMA(ar, shock_cov=cov), series)), theirs


if __name__ == "__main__":
    run_rows(measure, [*EVERYTHING, "var"], __doc__)
