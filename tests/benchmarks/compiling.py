"""The CPU time to compile a model, beside its twin: the same priors under a plain Normal.

    python -m tests.benchmarks.compiling [model ...]

nutpie compiles each in a new process with an empty PyTensor cache ("first"), and then again with a
prior changed ("edited"). pmkalman's kernels are cached beforehand.
"""

import os
import sys
import tempfile
import time

import numpy as np
import pymc as pm

import pmkalman as pk
from tests.benchmarks.timing import duration, header, in_own_process, row

MACRO = 100 * np.log(pk.datasets.macro()[["realgdp", "realcons", "realinv"]])


def scales(count, scale):
    return [pm.HalfNormal(f"sigma_{i}", scale) for i in range(count)]


def partial_autocorrelations(name, count):
    return pm.Uniform(name, -1, 1, shape=count)


# Each model makes its priors, and returns a function that builds the system from them.
def level(scale):
    sigma = scales(2, scale)
    return lambda: pk.Level(sigma[0]) + pk.Noise(sigma[1])


def output_gap(scale):
    sigma, ar = scales(5, scale), partial_autocorrelations("ar", 2)
    damping, rho = pm.Beta("damping", 8, 2), pm.Beta("rho", 8, 2)
    period = pm.LogNormal("period", 3, 0.3)
    return lambda: (
        pk.Trend(sigma[0], sigma[1], damping)
        + pk.Cycle(period, rho, sigma[2])
        + pk.Seasonal(4, 0.0)
        + pk.ARIMA(pk.stationary_ar(ar), sigma=sigma[3])
        + pk.Noise(sigma[4])
    )


def sarima(scale):
    ar, ma, slow = map(partial_autocorrelations, ("ar", "ma", "slow"), (2, 1, 1))
    [sigma] = scales(1, scale)
    return lambda: pk.ARIMA(
        pk.stationary_ar(ar), 1, pk.invertible_ma(ma), sigma, (), 1, pk.invertible_ma(slow), 12
    )


def var(scale):
    _, corr, sigma = pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.HalfNormal.dist(scale))
    free, constant = pm.Normal("free", 0, 0.5, shape=(2, 3, 3)), pm.Normal("constant", shape=3)
    return lambda: pk.VARMA(pk.stationary_var(free), sigma=sigma, corr=corr, constant=constant)


def everything(scale):
    """A sum of all the components."""
    sigma, rho, period = scales(17, scale), pm.Beta("rho", 8, 2), pm.LogNormal("period", 3, 0.3)
    ar, ma = partial_autocorrelations("ar", 2), partial_autocorrelations("ma", 1)
    length, coef = pm.LogNormal("length", 2, 0.3), pm.Normal("coef", shape=2)
    times, X = np.arange(float(len(MACRO))), MACRO[["realcons", "realinv"]].to_numpy()
    return lambda: (
        pk.Trend(sigma[0], sigma[1], rho)
        + pk.Seasonal(4, sigma[2])
        + pk.Seasonal(10.5, sigma[3], 2, name="slow")
        + pk.Cycle(period, rho, sigma[4])
        + pk.ARIMA(pk.stationary_ar(ar), 0, pk.invertible_ma(ma), sigma[5])
        + pk.Regression(X, sigma[6])
        + pk.Regression(X**2, coef=coef, name="fixed")
        + pk.Matern(times, sigma[7], length, 2.5)
        + pk.OrnsteinUhlenbeck(times, sigma[8], sigma[9])
        + pk.VARMA(rho[None, None, None], sigma=sigma[10][None])
        + pk.Factors([[1.0]], rho[None, None, None], sigma[11][None])
        + pk.Level(sigma[12], name="walk")
        + pk.Brownian(times, sigma[13])
        + pk.IntegratedBrownian(times, sigma[14], name="spline")
        + pk.ContinuousTime(times, drift=[[-rho]], diffusion_cov=[[sigma[15]]], design=[[1.0]])
        + pk.Noise(sigma[16])
    )


MODELS = {model.__name__: model for model in (level, output_gap, sarima, var, everything)}
MODELS["level_by_scan"] = level


def compile_once(name, twin, scale):
    import nutpie

    y = MACRO.diff().dropna() if name == "var" else MACRO.realgdp
    start = time.process_time()
    with pm.Model() as model:
        build = MODELS[name](scale)
        if twin:
            mean = sum(value.sum() for value in [*model.deterministics, *model.free_RVs])
            pm.Normal("y", mean, 1, observed=y.to_numpy())
        else:
            engine = "scan" if name.endswith("scan") else "compiled"
            pk.StateSpace("y", build(), observed=y, engine=engine)
    nutpie.compile_pymc_model(model)
    return time.process_time() - start


def first_and_edited(name, twin):
    return [compile_once(name, twin, scale) for scale in (1.0, 1.37)]


def with_empty_cache(name, twin):
    with tempfile.TemporaryDirectory() as cache:
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={cache}"
        return in_own_process(first_and_edited, name, twin)


def cache_kernels():
    for build in (pk.Level(1.0), pk.ARIMA(0.5, 1, 0.3, 1.0)):
        pk.loglik(build, MACRO.realgdp).eval()


if __name__ == "__main__":
    in_own_process(cache_kernels)
    header("model", "first", "its twin", "ratio", "edited", "its twin", "ratio")
    for name in sys.argv[1:] or MODELS:
        pairs = zip(with_empty_cache(name, False), with_empty_cache(name, True))
        cells = [(duration(ours), duration(twin), f"{ours / twin:.1f}×") for ours, twin in pairs]
        row(name, *cells[0], *cells[1])
