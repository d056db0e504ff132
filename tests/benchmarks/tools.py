"""Least squares, the online filter, the information form, Matérn, `fit_mle`, and work after a fit.

python -m tests.benchmarks.tools
"""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import statsmodels.api as sm
from statsmodels.regression.rolling import RollingOLS

import pmkalman as pk
from tests.benchmarks.timing import duration, header, median_seconds, row
from tests.reference import posterior


def compare(task, ours, peer="-", theirs=None, per=1):
    calls = {"ours": ours} | ({"theirs": theirs} if theirs else {})
    for call in calls.values():
        call()
    times = median_seconds(calls)
    ratio = f"{times['theirs'] / times['ours']:.0f}×" if theirs else "-"
    row(task, duration(times["ours"] / per), peer, duration(times.get("theirs")), ratio)


def least_squares(rng):
    X = rng.normal(size=(100_000, 5))
    y = X.sum(1) + rng.normal(size=len(X))
    fit = partial(pk.recursive_least_squares, X, y)
    compare(
        "recursive least squares, n 100,000, k 5",
        fit,
        "`RecursiveLS`",
        lambda: sm.RecursiveLS(y, X).fit(),
    )
    compare(
        "rolling, window 100",
        partial(fit, window=100),
        "`RollingOLS`",
        lambda: RollingOLS(y, X, 100).fit(),
    )
    compare("rolling, window 10,000", partial(fit, window=10_000))


def online(rng):
    stream, values = (
        pk.OnlineFilter(pk.Trend(0.3, 0.1) + pk.Cycle(20, 0.9, 0.2) + pk.Noise(1.0)),
        rng.normal(size=1000).tolist(),
    )
    compare("`OnlineFilter.update`, 4 states", lambda: [stream.update(v) for v in values], per=1000)
    z = np.ones((1, 4))
    compare(
        "the same with `design=`", lambda: [stream.update(v, design=z) for v in values], per=1000
    )


def information(rng):
    for p in (1000, 10_000):
        system, y = (
            pk.Factors(rng.normal(size=(p, 3)), 0.5 * np.eye(3), 1.0),
            rng.normal(size=(100, p)),
        )
        compare(
            f"information form, n 100, m 3, p {p:,}", partial(pk.filter, system, y, "information")
        )


def matern(rng):
    times, y, calls = np.sort(rng.uniform(0, 200, 2000)), rng.normal(size=2000), []
    for ours in (True, False):
        with pm.Model() as model:
            sigma, scale, noise = (
                pm.HalfNormal("sigma"),
                pm.HalfNormal("scale"),
                pm.HalfNormal("noise"),
            )
            if ours:
                pk.StateSpace(
                    "y", pk.Matern(times, sigma, scale, 2.5) + pk.Noise(noise), observed=y
                )
            else:
                gp = pm.gp.Marginal(cov_func=sigma**2 * pm.gp.cov.Matern52(1, scale))
                gp.marginal_likelihood("y", times[:, None], y, noise, jitter=0.0)
        outputs = [model.logp(), model.dlogp()]
        calls.append(
            partial(pytensor.function(model.value_vars, outputs, mode="NUMBA"), 0.0, 0.5, 0.0)
        )
    np.testing.assert_allclose(np.hstack(calls[0]()), np.hstack(calls[1]()), rtol=1e-7)
    compare("Matérn 5/2, n 2,000, value and gradient", calls[0], "`pm.gp.Marginal`", calls[1])


def maximum_likelihood(rng):
    def airline(ma, seasonal_ma, sigma):
        return pk.ARIMA(
            d=1, ma=[ma], sigma=sigma, seasonal_d=1, seasonal_ma=[seasonal_ma], period=12
        )

    y = pk.datasets.co2().resample("MS").mean().to_numpy()[-144:]
    compare(
        "`fit_mle`, airline model, n 144, repeated",
        partial(pk.fit_mle, airline, {"ma": -0.1, "seasonal_ma": -0.1, "sigma": 1.0}, y),
        "`SARIMAX`",
        lambda: sm.tsa.SARIMAX(y, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12)).fit(disp=False),
    )


def after_a_fit(rng):
    with pm.Model() as model:
        system = pk.Level(pm.HalfNormal("level", 100)) + pk.Noise(pm.HalfNormal("noise", 300))
        pk.StateSpace("flow", system, observed=pk.datasets.nile())
    given = {
        "idata": posterior(level=rng.gamma(7, 6, 4000), noise=rng.normal(122, 12, 4000)),
        "model": model,
        "progressbar": False,
    }
    compare("`sample_states`, Nile, 4,000 draws", partial(pk.sample_states, **given))
    compare("`forecast`, 12 steps", partial(pk.forecast, steps=12, **given))
    compare("`log_likelihood`", partial(pk.log_likelihood, **given))
    with model:
        point = model.initial_point()
        compare("`pm.find_hessian`, Nile, with compiling", partial(pm.find_hessian, point))


def after_larger_fits(rng):
    def draws(count, **typical):
        return posterior(**{name: x * rng.uniform(0.8, 1.2, count) for name, x in typical.items()})

    days = pd.date_range("2021", periods=1035)
    holidays = pd.DataFrame(
        {f"day {j}": 1.0 * (days.day_of_year == j) for j in range(20, 350, 33)}, days
    )
    y = pd.Series(0.3 * rng.normal(size=len(days)).cumsum() + rng.normal(size=len(days)), days)
    typical = {"level": 0.3, "slope": 0.002, "week": 0.01, "year": 0.002, "noise": 1.0}
    with pm.Model():
        level, slope, week, year, noise = map(pm.HalfNormal, typical)
        system = pk.Trend(level, slope) + pk.Seasonal(7, week) + pk.Seasonal(365.25, year, 10)
        pk.StateSpace("y", system + pk.Regression(holidays) + pk.Noise(noise), observed=y)
        idata = draws(600, **typical)
        for task in (pk.residuals, pk.decompose):
            compare(f"`{task.__name__}`, daily, 600 draws", partial(task, idata, progressbar=False))

    typical = {"first": 0.3, "second": 0.1, "ma": 0.4, "slow": 0.6, "sigma": 0.3}
    with pm.Model():
        first, second, ma, slow, sigma = map(pm.HalfNormal, typical)
        system = pk.ARIMA([first, second], 1, [-ma], sigma, (), 1, [-slow], 12)
        pk.StateSpace("y", system, observed=pk.datasets.co2().resample("MS").mean()[-200:])
        call = partial(pk.sample_states, draws(4000, **typical), progressbar=False)
        compare("`sample_states`, SARIMA, 4,000 draws", call)


if __name__ == "__main__":
    header("task", "pmkalman", "peer", "its time", "ratio")
    without_a_posterior = least_squares, online, information, matern, maximum_likelihood
    for task in (*without_a_posterior, after_a_fit, after_larger_fits):
        task(np.random.default_rng(0))
