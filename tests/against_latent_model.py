"""`pk.correct` on 1,000 counts near 1, against a long run of NUTS on all the states.

python -m tests.against_latent_model
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pmkalman as pk
from pmkalman._support.compat import group
from pmkalman.graph.recursion import autoregression
from tests.benchmarks.timing import header, row

SAMPLER = {
    "nuts_sampler": "nutpie",
    "chains": 4,
    "cores": 1,
    "random_seed": 1,
    "progressbar": False,
}


def simulate():
    rng, x = np.random.default_rng(5), np.zeros(1050)
    for t in range(1, len(x)):
        x[t] = 0.5 * x[t - 1] + 0.8 * rng.normal()
    return rng.poisson(np.exp(x[50:] - 0.4))


def priors():
    return pm.Uniform("phi", -1, 1), pm.HalfNormal("sigma", 2), pm.Normal("mean", 0, 2)


if __name__ == "__main__":
    y = simulate()
    with pm.Model():
        phi, sigma, mean = priors()
        system = pk.ARIMA([phi], sigma=sigma, constant=mean * (1 - phi))
        pk.StateSpace("y", system, observed=y, family=pk.families.Poisson())
        fits = {"Laplace": pm.sample(**SAMPLER)}
        fits["corrected"] = pk.correct(fits["Laplace"], random_seed=1, progressbar=False)
    with pm.Model():
        phi, sigma, mean = priors()
        shocks = sigma * pm.Normal("z", shape=len(y))
        shocks = pt.set_subtensor(shocks[0], shocks[0] / pt.sqrt(1 - phi**2))
        pm.Poisson("y", pt.exp(mean + autoregression(phi, shocks, -1)), observed=y)
        fits["all states, 20,000 draws"] = pm.sample(5000, **SAMPLER)
    header("posterior", "phi", "sigma", "mean")
    for label, fit in fits.items():
        draws = (group(fit, "posterior")[name].to_numpy() for name in ("phi", "sigma", "mean"))
        row(label, *(f"{x.mean():.3f} ± {x.std():.3f}" for x in draws))
    print(group(fits["corrected"], "reweighting")[["k_hat", "effective_draws"]])
