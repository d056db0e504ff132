"""Time and memory of a gradient as the data grow.

    python -m tests.benchmarks.scaling

Memory is the rise of the peak resident size of a new process during one call, so it needs Linux.
"""

import ctypes
import multiprocessing
import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytensor.tensor as pt

import pmkalman as pk
from tests.benchmarks.peers import compile_value_and_gradient, pmkalman
from tests.benchmarks.timing import duration, header, median_seconds, row
from tests.benchmarks.workloads import WORKLOADS


def resident(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1000


def peak_megabytes(call):
    """The rise during the call, and the peak of the whole process."""
    call()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = resident("VmRSS")
    call()
    return resident("VmHWM") - before, resident("VmHWM")


def _tiled(matrices, times, theta, xp):
    T, Z, Q, H = matrices(theta, xp)
    return T, np.tile(Z, (times, 1, 1)) if Z.ndim == 3 else Z, Q, H


def grown(name):
    w, calls = WORKLOADS[name], {}
    for times in (1, 10, 100):
        size = {"series": times * w.series} if w.series > 1 else {"n": times * w.n}
        larger = replace(w, matrices=partial(_tiled, w.matrices, times), **size)
        calls[times] = partial(pmkalman(larger, larger.data()), w.theta)
    seconds = median_seconds(calls, 3.0, 15)
    return (
        name,
        *(f"{seconds[times] / seconds[1]:.0f}" for times in (10, 100)),
        *(f"{peak_megabytes(call)[0]:.1f} MB" for call in calls.values()),
    )


def million(damped):
    theta, series = pt.tensor(shape=(4,)), pt.tensor(shape=(None,))
    trend = pk.Trend(theta[0], 0.01, theta[1] if damped else 1)
    function = compile_value_and_gradient(
        theta, series, pk.loglik(trend + pk.Seasonal(12, theta[2]) + pk.Noise(theta[3]), series)
    )
    rng = np.random.default_rng(0)
    y = np.where(rng.random(10**6) < 0.01, np.nan, rng.normal(size=10**6).cumsum())
    call = partial(function, np.array([0.3, 0.9, 0.1, 1.0]), y)
    rise, whole = peak_megabytes(call)
    return (
        "yes" if damped else "no",
        duration(median_seconds({0: call})[0]),
        f"{rise:.0f} MB",
        f"{whole:.0f} MB",
    )


def main():
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        header("workload", "time at 10×", "at 100×", "memory", "at 10×", "at 100×")
        for cells in pool.imap(grown, WORKLOADS):
            row(*cells)
        header(
            "n = 1,000,000, m = 13; T has parameters", "time", "memory of the call", "whole process"
        )
        for cells in pool.imap(million, (False, True)):
            row(*cells)


if __name__ == "__main__":
    main()
