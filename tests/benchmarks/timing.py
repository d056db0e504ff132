"""Timing and tables."""

import platform
import time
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
    listed = ", ".join(f"{name} {versions[name]}" for name in packages if name in versions)
    print(f"\nPython {platform.python_version()}, {listed}\n")
    row(*cells)
    print("|---" * len(cells) + "|")
