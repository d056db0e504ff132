"""``python -m pmkalman``: fit the Nile flows, print the summary and draw the level."""

import argparse
from pathlib import Path

import arviz as az
import matplotlib
import pymc as pm

import pmkalman as pk


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m pmkalman", description="Fit a local level to the Nile flows."
    )
    parser.add_argument(
        "picture",
        nargs="?",
        type=Path,
        default=Path("nile.png"),
        help="where to write the picture (default: nile.png)",
    )
    picture = parser.parse_args().picture
    if not picture.parent.is_dir():
        parser.error(f"the folder {picture.parent} does not exist")
    matplotlib.use("agg")
    print(
        "Fitting the Nile flows. The first run also compiles the kernels, in about half a minute."
    )
    flow = pk.datasets.nile()
    with pm.Model():
        sigma_level = pm.HalfNormal("sigma_level", 100)
        sigma_noise = pm.HalfNormal("sigma_noise", 300)
        pk.StateSpace("flow", pk.Level(sigma_level) + pk.Noise(sigma_noise), observed=flow)
        idata = pm.sample(chains=4, nuts_sampler="nutpie", random_seed=1, progressbar=False)
        states = pk.sample_states(idata, random_seed=1)
    print(az.summary(idata, var_names=["sigma_level", "sigma_noise"]).to_string())
    [ax] = pk.plot_states(states, observed=flow)
    ax.set(xlabel="year", ylabel="flow (10⁸ m³ a year)")
    ax.figure.suptitle("The Nile at Aswan and its smoothed level")
    ax.figure.savefig(picture, dpi=130)
    print(f"Wrote {picture}")


if __name__ == "__main__":
    main()
