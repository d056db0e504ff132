"""Time one log-likelihood and gradient in every library, and check that they agree.

python -m tests.benchmarks.likelihood [--peers a,b] [workload ...]
"""

import argparse
import sys
import warnings
from functools import partial

import numpy as np

from tests.benchmarks.harder import HARDER
from tests.benchmarks.peers import PEERS, compile_value_and_gradient, pmkalman
from tests.benchmarks.timing import duration, header, median_seconds, row
from tests.benchmarks.workloads import WORKLOADS

EVERYTHING = WORKLOADS | HARDER


# Of the value and the gradient. The peers add jitter, stop early or take differences.
TOLERANCES = {"dynamax": (1e-6, 1e-4), "statsmodels": (1e-6, 1e-2)}
LOOSEST = (1e-5, 1e-3)


def disagrees(peer, ours, theirs):
    errors = [np.max(abs(a - np.asarray(b))) / np.max(abs(a)) for a, b in zip(ours, theirs)]
    return not np.all(np.less(errors, TOLERANCES.get(peer, LOOSEST))) and f"{peer} by {errors}"


def report(name, functions, theta, peers, unchecked=()):
    """Print a row, and return whether the libraries agree."""
    results = {peer: function(theta) for peer, function in functions.items()}
    wrong = [
        disagrees(peer, results["pmkalman"], results[peer]) for peer in results.keys() - unchecked
    ]
    times = median_seconds(
        {peer: partial(function, theta) for peer, function in functions.items()}, 2.0, 10
    )
    ours = times.pop("pmkalman")
    ratio = f"{min(times.values()) / ours:.1f}×" if times else "-"
    verdict = "; ".join(filter(None, wrong)) or "yes"
    row(name, duration(ours), *(duration(times.get(peer)) for peer in peers), ratio, verdict)
    return not any(wrong)


def measure(name, peers):
    w, y = EVERYTHING[name], EVERYTHING[name].data()
    built = {"pmkalman": pmkalman(w, y)} | {peer: PEERS[peer](w, y) for peer in peers}
    functions = {peer: function for peer, function in built.items() if function}
    return report(name, functions, w.theta, peers, unchecked=["dynamax"] if w.missing else [])


def var(peers):
    """A complete VAR(2) of 5 series over 500 steps, where pymc-extras needs no filter."""
    import pymc as pm
    import pytensor.tensor as pt

    import pmkalman as pk

    rng = np.random.default_rng(4)
    point = np.r_[0.12 * rng.normal(size=50), np.zeros(5)]
    theta, series = pt.tensor(shape=point.shape), pt.tensor(shape=(500, 5))
    ar, scale = theta[:50].reshape((2, 5, 5)), pt.exp(theta[50:])
    cov, y = pt.outer(scale, scale) * (0.3 + 0.7 * np.eye(5)), rng.normal(size=(500, 5))
    graphs = {"pmkalman": pk.loglik(pk.VARMA(ar, shock_cov=cov), series)}
    if "pymc-extras" in peers:
        from pymc_extras.statespace.filters.distributions import StationaryVAR

        graphs["pymc-extras"] = (
            pm.logp(StationaryVAR.dist(pt.concatenate([ar[0], ar[1]], axis=1), cov, y), y).sum()
            + 0 * series[0, 0]
        )
    compiled = {
        name: compile_value_and_gradient(theta, series, graph) for name, graph in graphs.items()
    }
    return report(
        "var", {name: lambda th, fn=fn: fn(th, y) for name, fn in compiled.items()}, point, peers
    )


def main():
    cli = argparse.ArgumentParser(description=__doc__)
    cli.add_argument("workloads", nargs="*", default=[*EVERYTHING, "var"])
    cli.add_argument("--peers", default=",".join(PEERS))
    args = cli.parse_args()
    peers = [peer for peer in args.peers.split(",") if peer]
    warnings.simplefilter("ignore")
    header("workload", "pmkalman", *peers, "ahead of the fastest", "values agree")
    agreed = [var(peers) if name == "var" else measure(name, peers) for name in args.workloads]
    sys.exit(not all(agreed))


if __name__ == "__main__":
    main()
