"""The likelihood of a monthly and quarterly factor model, beside statsmodels' DynamicFactorMQ.

python -m tests.benchmarks.nowcast
"""

from functools import partial

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import statsmodels.api as sm

import pmkalman as pk
from tests.benchmarks.timing import duration, header, median_seconds, row


def calls_for(monthly_series, months=360):
    rng, p = np.random.default_rng(0), monthly_series + 1
    monthly = pd.DataFrame(
        rng.normal(size=(months, p - 1)), pd.period_range("1990-01", periods=months, freq="M")
    ).add_prefix("m")
    quarterly = pd.DataFrame(
        {"q": rng.normal(size=months // 3)},
        pd.period_range("1990Q1", periods=months // 3, freq="Q"),
    )
    theirs = sm.tsa.DynamicFactorMQ(monthly, endog_quarterly=quarterly, standardize=False)
    point = np.r_[rng.normal(size=p), 0.7, 1.0, rng.uniform(-0.5, 0.5, p), rng.uniform(0.5, 1, p)]
    x, y = pt.vector(shape=point.shape), pk.mix_frequencies(monthly, quarterly)
    factor = pk.Factors(x[:p, None], x[p, None, None], shock_cov=x[p + 1], outputs=list(y))
    own = pk.VARMA(pt.diag(x[p + 2 : -p]), sigma=x[-p:] ** 0.5, outputs=list(y))
    loglik = pk.loglik(pk.Lagged(factor + own, {"q": [1, 2, 3, 2, 1]}), y)
    value, both = (
        pytensor.function([x], out, mode="NUMBA")
        for out in (loglik, [loglik, pytensor.grad(loglik, x)])
    )
    functions = {"theirs": theirs.loglike, "value": value, "both": both}
    return {name: partial(function, point) for name, function in functions.items()}


def measure(monthly_series):
    times = median_seconds(calls := calls_for(monthly_series))
    error = abs(calls["value"]() / calls["theirs"]() - 1)
    row(
        monthly_series,
        *map(duration, times.values()),
        f"{times['theirs'] / times['value']:.0f}×",
        f"{error:.0e}",
    )


if __name__ == "__main__":
    header(
        "monthly series",
        "statsmodels",
        "pmkalman",
        "with its gradient",
        "ratio of values",
        "relative difference",
    )
    for count in (4, 20):
        measure(count)
