"""Simulation-based calibration of parameters, states and forecasts.

    python -m tests.calibration [--replications 300] [--picture docs/pictures/calibration.png]

Each replication draws parameters from the prior and data from plain NumPy recursions, fits them,
and ranks the truth among 99 thinned posterior draws. Ranks are uniform if all is right.
"""

import argparse
import io
import sys
from collections import defaultdict
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import nutpie
import pymc as pm
import pytensor
from scipy import stats

import pmkalman as pk
from pmkalman._support.compat import group
from tests.examples import small_png

STEPS, AHEAD, KEPT, THIN, BINS = 60, 5, 99, 10, 10


def random_walk(rng, sigma, shape):
    return rng.normal(size=(*shape[:-1], 1)) + (sigma * rng.normal(size=shape)).cumsum(-1)


def autoregression(rng, phi, shock):
    x = shock * rng.normal(size=STEPS + AHEAD)
    x[0] /= np.sqrt(1 - phi**2)
    for t in range(1, len(x)):
        x[t] += phi * x[t - 1]
    return x


class LevelWithGaps:
    name, shape = "local level with gaps", (STEPS,)

    def build(self, y):
        level = pk.Level(pm.LogNormal("level", -1, 0.5), initial=pk.Initial.known(0, 1))
        pk.StateSpace("y", level + pk.Noise(pm.LogNormal("noise", 0, 0.5)), observed=y)

    def simulate(self, rng):
        truth = {"level": rng.lognormal(-1, 0.5), "noise": rng.lognormal(0, 0.5)}
        x = random_walk(rng, truth["level"], (STEPS + AHEAD,))
        y = x + truth["noise"] * rng.normal(size=x.shape)
        y[:STEPS][rng.random(STEPS) < 0.2] = y[25:35] = np.nan
        return truth, x, y


class ArPlusNoise:
    name, shape = "AR(1) plus noise", (STEPS,)

    def build(self, y):
        ar = pk.ARIMA(ar=[pm.Uniform("phi", -0.95, 0.95)], sigma=pm.LogNormal("shock", 0, 0.3))
        pk.StateSpace("y", ar + pk.Noise(pm.LogNormal("noise", -0.7, 0.3)), observed=y)

    def simulate(self, rng):
        truth = {
            "phi": rng.uniform(-0.95, 0.95),
            "shock": rng.lognormal(0, 0.3),
            "noise": rng.lognormal(-0.7, 0.3),
        }
        x = autoregression(rng, truth["phi"], truth["shock"])
        return truth, x, x + truth["noise"] * rng.normal(size=x.shape)


class Panel:
    name, shape = "hierarchical panel", (6, STEPS, 1)

    def build(self, y):
        sigma = pm.LogNormal("sigma", pm.Normal("centre", -1, 0.5), 0.4, shape=6)
        level = pk.Level(sigma, initial=pk.Initial.known(0, 1))
        pk.StateSpace("y", level + pk.Noise(pm.LogNormal("noise", 0, 0.5)), observed=y)

    def simulate(self, rng):
        truth = {"centre": rng.normal(-1, 0.5), "noise": rng.lognormal(0, 0.5)}
        truth["sigma"] = rng.lognormal(truth["centre"], 0.4, 6)
        x = random_walk(rng, truth["sigma"][:, None], (6, STEPS + AHEAD))
        y = x + truth["noise"] * rng.normal(size=x.shape)
        y[:, :STEPS][rng.random((6, STEPS)) < 0.1] = np.nan
        return truth, x, y


class SmallCounts:
    name, shape = "Poisson counts near 1, corrected", (STEPS,)

    def build(self, y):
        ar = pk.ARIMA(ar=[pm.Uniform("phi", 0, 0.9)], sigma=pm.LogNormal("shock", -0.3, 0.3))
        pk.StateSpace("y", ar, observed=y, family=pk.families.Poisson())

    def simulate(self, rng):
        truth = {"phi": rng.uniform(0, 0.9), "shock": rng.lognormal(-0.3, 0.3)}
        x = autoregression(rng, **truth)
        return truth, x, rng.poisson(np.exp(x)) * 1.0


def first_series(values, core):
    return np.reshape(values, (KEPT, -1, core))[:, 0]


def calibrate(case, replications, rng):
    """Ranks by quantity, and whether each forecast interval held the truth."""
    data = pytensor.shared(np.zeros(case.shape), "data", shape=case.shape)
    with pm.Model() as model:
        case.build(data)
    compiled, ranks, covered = (
        nutpie.compile_pymc_model(model),
        defaultdict(list),
        defaultdict(list),
    )
    for _ in range(replications):
        truth, x, y = case.simulate(rng)
        data.set_value(y[..., :STEPS].reshape(case.shape))
        options = {
            "draws": KEPT * THIN,
            "tune": 400,
            "chains": 1,
            "seed": rng.integers(2**31),
            "progress_bar": False,
        }
        draws = group(
            nutpie.sample(compiled.with_data(data=data.get_value()), **options), "posterior"
        )
        if isinstance(case, SmallCounts):
            draws = group(
                pk.correct(draws, model=model, random_seed=rng, progressbar=False), "posterior"
            )
        given = {
            "idata": draws.isel(draw=slice(None, None, THIN)),
            "model": model,
            "random_seed": rng,
            "progressbar": False,
        }
        x, y = np.atleast_2d(x)[0], np.atleast_2d(y)[0]
        for name, true in truth.items():
            ranks[name].append(
                (first_series(given["idata"][name].values, 1) < np.ravel(true)[0]).sum()
            )
        states = first_series(pk.sample_states(**given).states.values, STEPS)
        ranks["state at 30"].append((states[:, 30] < x[30]).sum())
        roughness = [(np.diff(path) ** 2).sum(-1) for path in (states, x[:STEPS])]
        ranks["roughness of the path"].append((roughness[0] < roughness[1]).sum())
        future = first_series(pk.forecast(steps=AHEAD, **given).observed.values, AHEAD)
        for step in (1, AHEAD):
            errors = future[:, step - 1] - y[STEPS + step - 1]
            ties = (errors == 0).sum()  # of counts, broken at random
            rank = (errors < 0).sum() + (rng.integers(ties + 1) if ties else 0)
            for percent in (50, 90):
                covered[step, percent].append(abs(rank - KEPT / 2) < percent / 2)
    return ranks, covered


def main():
    cli = argparse.ArgumentParser(description=__doc__)
    cli.add_argument("--replications", type=int, default=300)
    cli.add_argument("--picture", default="docs/pictures/calibration.png")
    args, rng, p_values = cli.parse_args(), np.random.default_rng(0), []
    figure = plt.figure(figsize=(11, 8.5), layout="constrained")
    for case, panel in zip(
        (LevelWithGaps(), ArPlusNoise(), Panel(), SmallCounts()), figure.subfigures(4)
    ):
        ranks, covered = calibrate(case, args.replications, rng)
        panel.suptitle(case.name, fontweight="bold")
        for ax, (name, found) in zip(panel.subplots(1, len(ranks), sharey=True), ranks.items()):
            counts = ax.hist(found, np.linspace(0, KEPT + 1, BINS + 1), rwidth=0.9)[0]
            ax.axhspan(
                *stats.binom.interval(0.99, args.replications, 1 / BINS), color="0.88", zorder=0
            )
            p_values.append(stats.chisquare(counts).pvalue)
            ax.set_title(f"{name} (p = {p_values[-1]:.2f})", fontsize=9)
            ax.set_xlabel("rank", fontsize=9)
        print(
            case.name,
            {key: round(float(np.mean(hits)), 3) for key, hits in covered.items()},
            flush=True,
        )
    figure.savefig(png := io.BytesIO(), dpi=90)
    Path(args.picture).write_bytes(small_png(png.getvalue()))
    print(f"Smallest of {len(p_values)} p-values for uniform ranks: {min(p_values):.3f}")
    sys.exit(int(min(p_values) < 0.01 / len(p_values)))


if __name__ == "__main__":
    main()
