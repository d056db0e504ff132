"""Fit three models to the bundled data. It fails on a divergence, or an R-hat of 1.01 or more.

python -m tests.benchmarks.fits
"""

import time

import arviz as az
import numpy as np
import pymc as pm

import pmkalman as pk
from tests.benchmarks.timing import duration, header, row


def co2():
    """weekly CO2, trend plus seasonal"""
    trend = pk.Trend(pm.HalfNormal("level", 0.3), pm.HalfNormal("slope", 0.003))
    seasonal = pk.Seasonal(52.18, pm.HalfNormal("seasonal", 0.03), harmonics=3)
    pk.StateSpace(
        "co2", trend + seasonal + pk.Noise(pm.HalfNormal("noise", 0.5)), observed=pk.datasets.co2()
    )


def growth():
    return (
        100
        * np.log(pk.datasets.macro()[["realgdp", "realcons", "realinv", "realdpi"]]).diff().dropna()
    )


def drifting():
    """consumption on income, drifting coefficients"""
    X = growth()[["realdpi"]].assign(constant=1.0)
    system = pk.Regression(X, pm.HalfNormal("drift", 0.1, shape=2)) + pk.Noise(
        pm.HalfNormal("noise")
    )
    pk.StateSpace("consumption", system, observed=growth()["realcons"])


def factor():
    """one factor behind four macro series"""
    y = growth()[["realcons", "realinv", "realdpi"]].assign(
        unemp=pk.datasets.macro()["unemp"].diff()
    )
    # Known signs keep chains out of the mirror-image mode.
    loadings = np.array([1, 1, 1, -1]) * pm.LogNormal("loadings", -0.7, 0.5, shape=4)
    system = pk.Factors(
        loadings[:, None], [[pm.Uniform("ar", -1, 1)]], pm.Gamma("noise", 4, 6, shape=4)
    )
    pk.StateSpace("macro", system, observed=(y - y.mean()) / y.std())


if __name__ == "__main__":
    header(
        "model",
        "steps",
        "compiling and sampling",
        "divergences",
        "largest R-hat",
        "smallest bulk ESS",
    )
    for build in (co2, drifting, factor):
        start = time.perf_counter()
        with pm.Model() as model:
            build()
            idata = pm.sample(
                chains=4,
                nuts_sampler="nutpie",
                target_accept=0.95,
                random_seed=1,
                progressbar=False,
            )
        seconds, names = time.perf_counter() - start, [rv.name for rv in model.free_RVs]
        r_hat, ess = (
            np.hstack([f(idata, var_names=names)[name].values for name in names])
            for f in (az.rhat, az.ess)
        )
        divergences = int(idata.sample_stats["diverging"].sum())
        row(
            build.__doc__,
            model.observed_RVs[0].type.shape[0],
            duration(seconds),
            divergences,
            f"{r_hat.max():.3f}",
            f"{ess.min():.0f}",
        )
        assert divergences == 0 and r_hat.max() < 1.01
