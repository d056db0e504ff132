"""Models as people write them, each against the fastest library that specialises in it.

    python -m tests.benchmarks.everyday [row ...]

The peers have no gradient, so they take forward differences.
"""

from functools import partial

import numpy as np
import pytensor.tensor as pt
import statsmodels.api as sm

import pmkalman as pk
from tests.benchmarks.peers import compile_value_and_gradient
from tests.benchmarks.timing import against_peers, run_rows

WEEKLY = pk.datasets.co2().to_numpy()[-500:]
MONTHLY = pk.datasets.co2().resample("MS").mean().to_numpy()[-200:]
# statsmodels uses a large variance for a diffuse start, and celerite2 approximates Matérn.
TOLERANCE = 1e-3


def random_walks(*shape):
    return np.random.default_rng(0).normal(size=shape).cumsum(-1)


def with_gaps(y):
    return np.where(np.arange(len(y)) % 41 == 30, np.nan, y)


def differs(ours, theirs):
    return not np.max(abs(ours - theirs)) <= TOLERANCE * np.max(abs(ours))


def likelihoods(build, point, y, peers):
    """Libraries differ in a constant, so the check is on how each parameter moves the value."""
    theta, series = pt.tensor(shape=point.shape), pt.tensor(shape=y.shape)
    compiled = compile_value_and_gradient(theta, series, pk.loglik(build(theta), series))
    nudges = np.diag(1e-3 * point)

    def changes(loglik):
        return np.array([loglik(point + nudge) - loglik(point - nudge) for nudge in nudges])

    def differenced(loglik):
        return [loglik(point), *(loglik(point + nudge) for nudge in nudges)]

    ours = compiled(point, y)[1] * 2e-3 * point
    wrong = [name for name, loglik in peers.items() if differs(ours, changes(loglik))]
    calls = {name: partial(differenced, loglik) for name, loglik in peers.items()}
    return partial(compiled, point, y), calls, wrong


def sarima(y, period):
    import ssfortran

    def build(p):
        return pk.ARIMA(p[:2], 1, p[2:3], pt.sqrt(p[4]), (), 1, p[3:4], period)

    complete, orders = (
        not np.isnan(y).any(),
        {"order": (2, 1, 1), "seasonal_order": (0, 1, 1, period)},
    )
    peers = {"statsmodels": sm.tsa.SARIMAX(y, **orders, simple_differencing=complete).loglike}
    if complete:
        arma = ssfortran.ARIMA((2, 0, 1), (0, 0, 1, period))
        stationary = np.diff(y[period:] - y[:-period])
        peers["ssfortran"] = ssfortran.StructuralModel(stationary, [arma]).loglike
    return likelihoods(build, np.array([0.3, 0.1, -0.4, -0.6, 0.1]), y, peers)


def structural(y, period, harmonics=None):
    import ssfortran

    def build(variances):
        noise, level, slope, season = pt.sqrt(variances)
        return pk.Trend(level, slope) + pk.Seasonal(period, season, harmonics) + pk.Noise(noise)

    if harmonics:
        season, peers = {"freq_seasonal": [{"period": period, "harmonics": harmonics}]}, {}
    else:
        parts = [ssfortran.Irregular(), ssfortran.Trend(), ssfortran.Seasonal(period)]
        season = {"seasonal": period}
        peers = {"ssfortran": ssfortran.StructuralModel(y, parts).loglike}
    model = sm.tsa.UnobservedComponents(y, "lltrend", **season)
    if harmonics:  # slow harmonics take long to tell apart, which its burn-in does not allow for
        model.loglikelihood_burn = 0
    peers["statsmodels"] = model.loglike
    return likelihoods(build, np.array([0.1, 0.05, 1e-4, 1e-3]), y, peers)


def matern():
    from celerite2 import GaussianProcess, terms

    rng = np.random.default_rng(0)
    times, y = np.sort(rng.uniform(0, 1000, 10_000)), rng.normal(size=10_000)

    def build(p):
        return pk.Matern(times, p[0], p[1], nu=1.5) + pk.Noise(p[2])

    def loglik(p):
        kernel = terms.Matern32Term(sigma=p[0], rho=p[1])
        return GaussianProcess(kernel, times, yerr=p[2]).log_likelihood(y)

    return likelihoods(build, np.array([1.0, 5.0, 0.5]), y, {"celerite2": loglik})


def moments(task, n, period):
    """The peer is timed with its default start, which is faster, and checked with the exact one."""
    y, system = random_walks(n), pk.Trend(1.0, 0.1) + pk.Seasonal(period, 0.1) + pk.Noise(1.0)
    model = sm.tsa.UnobservedComponents(y, "lltrend", seasonal=period)
    variances = [1.0, 1.0, 0.01, 0.01]
    ours = partial(getattr(pk, task), system, y, covariances=False)
    theirs = partial(getattr(model, task), variances, return_ssm=True)
    exact = sm.tsa.UnobservedComponents(y, "lltrend", seasonal=period, use_exact_diffuse=True)
    found, wanted = ours(), getattr(exact, task)(variances, return_ssm=True)
    late = slice(period + 1, None)
    mean, cov = (getattr(wanted, f"{task}ed_state{suffix}") for suffix in ("", "_cov"))
    wrong = differs(found[f"{task}ed_mean"].values[late, 0], mean[0, late])
    wrong |= differs(found[f"{task}ed_var"].values[late, 0], cov[0, 0, late])
    return ours, {"statsmodels": theirs}, ["statsmodels"] * wrong


def many_smoothers():
    import simdkalman

    y, system = random_walks(2000, 200), pk.Trend(1.0, 0.1) + pk.Noise(1.0)
    peer = simdkalman.KalmanFilter(system.transition, system.state_cov, system.design, 1.0)
    ours, theirs = (
        partial(pk.smooth, system, y[..., None]),
        partial(peer.smooth, y, observations=False),
    )
    found, wanted = ours(), theirs().states
    wrong = differs(found.smoothed_mean.values[:, 100:], wanted.mean[:, 100:])
    wrong |= differs(found.smoothed_cov.values[:, 100:], wanted.cov[:, 100:])
    return ours, {"simdkalman": theirs}, ["simdkalman"] * wrong


ROWS = {
    "sarima_12": partial(sarima, MONTHLY, 12),
    "sarima_52": partial(sarima, WEEKLY, 52),
    "sarima_12_gaps": partial(sarima, with_gaps(MONTHLY), 12),
    "structural_12": partial(structural, MONTHLY, 12),
    "structural_52": partial(structural, WEEKLY, 52),
    "structural_12_gaps": partial(structural, with_gaps(MONTHLY), 12),
    "daily_harmonics": partial(structural, random_walks(1500), 365.25, 10),
    "matern": matern,
    "filter_12": partial(moments, "filter", 200, 12),
    "smooth_12": partial(moments, "smooth", 200, 12),
    "filter_168": partial(moments, "filter", 600, 168),
    "smooth_168": partial(moments, "smooth", 600, 168),
    "smooth_many": many_smoothers,
}


def measure(name):
    return against_peers(name, *ROWS[name]())


if __name__ == "__main__":
    run_rows(measure, list(ROWS), __doc__)
