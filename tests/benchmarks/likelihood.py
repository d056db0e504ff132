"""Time one log-likelihood and gradient in every library, and check that they agree.

python -m tests.benchmarks.likelihood [--peers a,b] [workload ...]
"""

import argparse
import warnings
from functools import partial

import numpy as np

from tests.benchmarks.harder import HARDER
from tests.benchmarks.peers import PEERS, compile_value_and_gradient, pmkalman
from tests.benchmarks.timing import duration, header, median_seconds, row
from tests.benchmarks.workloads import WORKLOADS

EVERYTHING = WORKLOADS | HARDER


def check(name, ours, theirs):
    """The peers add jitter, stop early or take differences, so they set the tolerance."""
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-6, err_msg=name)
    scale = abs(np.asarray(theirs[1])).max()
    np.testing.assert_allclose(
        ours[1],
        theirs[1],
        atol=1e-2 * scale if name == "statsmodels" else 1e-5 * scale,
        err_msg=name,
    )


def report(name, functions, theta, peers, unchecked=()):
    results = {peer: function(theta) for peer, function in functions.items()}
    for peer in results.keys() - unchecked:
        check(peer, results["pmkalman"], results[peer])
    times = median_seconds({peer: partial(function, theta) for peer, function in functions.items()})
    ours = times.pop("pmkalman")
    ratio = f"{min(times.values()) / ours:.1f}×" if times else "-"
    row(name, duration(ours), *(duration(times.get(peer)) for peer in peers), ratio)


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
    report(
        "var", {name: lambda th, fn=fn: fn(th, y) for name, fn in compiled.items()}, point, peers
    )


def main():
    cli = argparse.ArgumentParser(description=__doc__)
    cli.add_argument("workloads", nargs="*", default=[*EVERYTHING, "var"])
    cli.add_argument("--peers", default=",".join(PEERS))
    args = cli.parse_args()
    peers = [peer for peer in args.peers.split(",") if peer]
    warnings.simplefilter("ignore")
    header("workload", "pmkalman", *peers, "ahead of the fastest")
    for name in args.workloads:
        if name == "var":
            var(peers)
            continue
        w, y = EVERYTHING[name], EVERYTHING[name].data()
        built = {"pmkalman": pmkalman(w, y)} | {peer: PEERS[peer](w, y) for peer in peers}
        functions = {peer: function for peer, function in built.items() if function}
        report(name, functions, w.theta, peers, unchecked=["dynamax"] if w.missing else [])


if __name__ == "__main__":
    main()
