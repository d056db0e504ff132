"""`pk.correct` against a long run of NUTS on all the states.

python -m tests.against_latent_model [poisson] [censored] [hurdle] [shares]
"""

import sys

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


# The distribution given θ and a parameter, that parameter's true value, its prior, and the steps.
# Last come the state's persistence and sigma, if they are not 0.5 and 0.8.
CASES = {
    "poisson": (lambda theta, k: pm.Poisson.dist(pt.exp(theta)), None, None, 1000),
    "censored": (
        lambda theta, k: pm.Censored.dist(pm.Normal.dist(theta, k), -0.4, None),
        0.6,
        lambda: pm.LogNormal("k", -0.5, 0.3),
        300,
        0.9,
        0.3,
    ),
    "hurdle": (
        lambda theta, k: pm.HurdlePoisson.dist(k, pt.exp(theta + 1)),
        0.7,
        lambda: pm.Beta("k", 2, 2),
        300,
    ),
    "shares": (
        lambda theta, k: pm.Beta.dist(mu=pt.sigmoid(theta), nu=k),
        8.0,
        lambda: pm.LogNormal("k", 2, 0.3),
        300,
    ),
}


def simulate(dist, k, steps, phi=0.5, sigma=0.8):
    rng, x = np.random.default_rng(5), np.zeros(steps + 50)
    for t in range(1, len(x)):
        x[t] = phi * x[t - 1] + sigma * rng.normal()
    return rng.poisson(np.exp(x[50:] - 0.4)) if k is None else pm.draw(dist(x[50:] - 0.4, k), 1, 5)


def priors():
    return pm.Uniform("phi", -1, 1), pm.HalfNormal("sigma", 2), pm.Normal("mean", 0, 2)


def compare(dist, k, prior, *process):
    y = simulate(dist, k, *process)
    with pm.Model():
        phi, sigma, mean = priors()
        system = pk.ARIMA([phi], sigma=sigma, constant=mean * (1 - phi))
        family = pk.families.Custom(dist, k=prior()) if prior else pk.families.Poisson()
        pk.StateSpace("y", system, observed=y, family=family)
        fits = {"Laplace": pm.sample(**SAMPLER)}
        fits["corrected"] = pk.correct(fits["Laplace"], random_seed=1, progressbar=False)
    with pm.Model() as model:
        phi, sigma, mean = priors()
        shocks = sigma * pm.Normal("z", shape=len(y))
        shocks = pt.set_subtensor(shocks[0], shocks[0] / pt.sqrt(1 - phi**2))
        theta = mean + autoregression(phi, shocks, -1)
        model.register_rv(dist(theta, prior and prior()), "y", observed=y)
        fits["all states, 20,000 draws"] = pm.sample(5000, **SAMPLER)
    names = ["phi", "sigma", "mean", *["k"] * bool(prior)]
    header("posterior", *names)
    for label, fit in fits.items():
        draws = (group(fit, "posterior")[name].to_numpy() for name in names)
        row(label, *(f"{x.mean():.3f} ± {x.std():.3f}" for x in draws))
    report = group(fits["corrected"], "reweighting")
    print(f"k-hat {report.k_hat.item():.2f}, {report.effective_draws.item():.0f} effective draws")


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        print(name)
        compare(*CASES[name])
