"""What each special route to the likelihood gains, on every row of the other benchmarks.

    python -m tests.benchmarks.shortcuts [--jobs FILE]

A cell has two ratios. The first is the time of the general filter over that with only this
shortcut. The second is the time without this shortcut over that with all of them. FILE is a module
whose list JOBS has functions that each fill the model in context.
"""

import argparse
import runpy
import time
import warnings
from functools import partial

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pmkalman.graph.compiled import KalmanGradient
from pmkalman.kernels.shortcuts import NAMES, without
from tests.benchmarks import everyday, families, likelihood, nowcast, peers
from tests.benchmarks.timing import duration, header, row
from tests.reference import interpret

# The shortcuts that one cannot act without.
NEEDS = {"settled": ("hold", "retire")}


def benchmark_rows():
    for name, build in everyday.ROWS.items():
        yield name, build()[0]
    for name, workload in likelihood.EVERYTHING.items():
        yield name, partial(peers.pmkalman(workload, workload.data()), workload.theta)
    point, ours, _ = likelihood.var_problem()
    yield "var", partial(ours, point)
    for cells, calls in families.gradient_calls():
        yield ", ".join(map(str, cells)), calls["Laplace"]
    for count in (4, 20):
        yield f"nowcast of {count}", nowcast.calls_for(count)["both"]


def job_rows(path):
    """The likelihood and its gradient, where the sampler starts."""
    for job in runpy.run_path(path)["JOBS"]:
        with pm.Model() as model:
            job()
        nodes = (x.owner for x in ancestors([model.dlogp()]) if x.owner)
        node = next(node for node in nodes if isinstance(node.op, KalmanGradient))
        start = model.initial_point()
        inputs = interpret(model.value_vars, node.inputs)(
            *(start[x.name] for x in model.value_vars)
        )
        gradient = KalmanGradient(node.op.blueprint, (False, *node.op.wanted[1:]))
        yield f"job {job.__name__}", partial(gradient.run, inputs)


def seconds_without(call, settings):
    """For each set of switched-off shortcuts. They take turns, and the best of each counts."""
    best = dict.fromkeys(settings, np.inf)
    for turn in range(12):
        for off in best:
            if turn > 1 and best[off] > 0.02:
                continue
            with without(*off):
                stop, due = time.perf_counter() + 0.02, True
                while due or time.perf_counter() < stop:
                    start, due = time.perf_counter(), False
                    call()
                    best[off] = min(best[off], time.perf_counter() - start)
    return best


def measure(name, call):
    everything, pairs = frozenset(NAMES), []
    for own in NAMES:
        general = everything - set(NEEDS.get(own, ()))
        pairs.append([(general, general - {own}), (frozenset([own]), frozenset())])
    times = seconds_without(call, [off for both in pairs for pair in both for off in pair])
    cells = (" / ".join(f"{times[a] / times[b]:.2f}" for a, b in both) for both in pairs)
    row(name, duration(times[frozenset()]), duration(times[everything]), *cells)


if __name__ == "__main__":
    cli = argparse.ArgumentParser(description=__doc__)
    cli.add_argument("--jobs")
    jobs = cli.parse_args().jobs
    warnings.simplefilter("ignore")
    header("row", "all shortcuts", "none", *NAMES)
    for rows in (benchmark_rows(), job_rows(jobs) if jobs else ()):
        for name, call in rows:
            measure(name, call)
