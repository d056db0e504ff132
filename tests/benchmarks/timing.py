"""Timing and tables."""

import argparse
import multiprocessing
import platform
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata

import numpy as np


def median_seconds(calls, seconds=1.0, rounds=5):
    """The median time of each call. They take turns, so a busy spell of the machine hits all."""
    times, spent = {name: [] for name in calls}, dict.fromkeys(calls, 0.0)
    for turn in range(rounds):
        for name, call in calls.items():
            stop, due = time.perf_counter() + seconds / rounds, turn < 3  # three times at least
            while due or (time.perf_counter() < stop and spent[name] < 3 * seconds):
                start = time.perf_counter()
                call()
                times[name].append(time.perf_counter() - start)
                spent[name], due = spent[name] + times[name][-1], False
    return {name: float(np.median(found)) for name, found in times.items()}


def duration(seconds):
    if seconds is None:
        return "-"
    value, unit = next(
        (seconds / size, unit)
        for size, unit in ((1, "s"), (1e-3, "ms"), (1e-6, "µs"))
        if seconds >= size or unit == "µs"
    )
    return f"{float(f'{value:.3g}'):g} {unit}"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    versions = {d.name: d.version for d in metadata.distributions()}
    packages = ("pymc", "pytensor", "numba", "nutpie", "pymc-extras", "dynamax", "statsmodels")
    packages += ("ssfortran", "celerite2", "simdkalman")
    listed = ", ".join(f"{name} {versions[name]}" for name in packages if name in versions)
    print(f"\nPython {platform.python_version()}, {listed}\n")
    row(*cells)
    print("|---" * len(cells) + "|")


def _quietly(function, *args):
    warnings.simplefilter("ignore")
    return function(*args)


def in_own_process(function, *args):
    """Peers keep their threads and memory, so one process for all rows can exhaust a machine."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_quietly, function, *args).result()


def against_peers(name, ours, peers, wrong):
    """Time the calls and print a row. `wrong` names the peers that disagree; return if any does."""
    times = median_seconds({"pmkalman": ours} | peers, 2.0, 10)
    own, ranked = times.pop("pmkalman"), sorted(times, key=times.get)
    listed = [f"{peer} {duration(times[peer])}" for peer in ranked] or ["-"]
    ratio = f"{float(f'{times[ranked[0]] / own:.2g}'):g}×" if ranked else "-"
    row(name, duration(own), listed[0], ratio, ", ".join(listed[1:]), "; ".join(wrong) or "none")
    return bool(wrong)


def run_rows(measure, names, description):
    """The command line of a table of `against_peers`. It fails if some peer disagrees."""
    cli = argparse.ArgumentParser(description=description)
    cli.add_argument("rows", nargs="*", default=names, help=", ".join(names))
    chosen = cli.parse_args().rows
    header("workload", "pmkalman", "fastest peer", "ratio", "other peers", "peers that disagree")
    sys.exit(sum(in_own_process(measure, name) for name in chosen))
