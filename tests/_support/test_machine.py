import sys

import loky
import numpy as np
import pytest

import pmkalman as pk
from pmkalman._support import machine
from tests.processes import python

SYSTEM, Y = pk.Trend(0.1, 0.1) + pk.Noise(0.1), np.arange(24.0)


@pytest.mark.parametrize(
    ("call", "way_out"),
    [
        (lambda: pk.forecast(SYSTEM, 10**9, y=Y), "fewer steps"),
        (lambda: pk.forecast(SYSTEM, 10, y=Y, draws=10**11), "fewer draws"),
        (lambda: pk.impulse_response(SYSTEM, 10**11), "fewer steps"),
        (lambda: pk.OnlineFilter(SYSTEM).predict(10**11), "fewer"),
        (lambda: pk.StateSpace.dist(SYSTEM, 10**11), "fewer steps"),
        (lambda: pk.Seasonal(525_600, 0.1), "harmonics="),
        (lambda: pk.Seasonal(525_600, 0.1, 200_000), "harmonics="),
        (lambda: pk.ARIMA(sigma=1, seasonal_d=1, period=525_600), "harmonics=10"),
    ],
)
def test_what_cannot_fit_is_refused_with_its_size(call, way_out):
    with pytest.raises(ValueError, match=f"would take [0-9,.]+ GB.*{way_out}") as error:
        call()
    assert isinstance(error.value, MemoryError)


def test_cores_are_counted_as_loky_counts_them(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # it takes the least of this and the quota
    assert machine.count_cores() == loky.cpu_count() == 1


LIMITED = """
import resource
import numpy as np, pandas as pd, psutil, pymc as pm, pmkalman as pk
from tests.reference import posterior

y, local = np.arange(24.0), pk.Level(1) + pk.Noise(1)
seconds = pd.Series(y, pd.date_range("2020", periods=24, freq="s"))
big = pk.System(transition=0.5 * np.eye(300), design=np.ones(300), state_cov=np.eye(300))
with pm.Model() as model:
    pk.StateSpace("y", pk.Level(pm.HalfNormal("s")), observed=y, family=pk.families.Poisson())
fit = {"idata": posterior(s=np.linspace(0.1, 0.2, 60)), "model": model, "progressbar": False}
pk.correct(**fit)
limit = psutil.Process().memory_info().vms + 3 * 10**9
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
for call in CALLS:
    try:
        eval(call)
        print("ran:", call)
    except ValueError as error:
        assert "GB" in str(error) or "at most" in str(error), (call, error)
"""
CALLS = [
    "pk.Lagged(local, np.ones(10**5))",
    "pk.impulse_response(local, 10**9)",
    "pk.variance_decomposition(local, 10**8)",
    "pk.historical_decomposition(big, y=np.zeros(50_000))",
    "pk.ARIMA(order=(10**5, 0, 0))",
    "pk.ARIMA(ma=np.zeros(10**5), sigma=1)",
    "pk.VARMA(order=(10**5, 0), outputs=2)",
    "pk.VARMA(np.zeros((10**5, 2, 2)), sigma=[1, 1])",
    "pk.Factors(outputs=3, order=10**5)",
    "pk.Level(1, outputs=10**5)",
    "pk.Regression(np.zeros((2, 10**5)))",
    "pk.Seasonal(4, 1, duration=10**9)",
    "pk.news(local, [1.0], 10**9, y=y)",
    "pk.impact(local, pd.Series({10**9: 1.0}), y=y)",
    "pk.forecast(local, ['2100-01-01'], y=seconds)",
    "pk.forecast(local, ['2100'], y=seconds)",
    "pk.forecast(local, 10**6, y=y)",
    "pk.mix_frequencies({'a': seconds, 'b': pd.Series([1.0, 2.0], [1990, 1991])})",
    "pk.correct(particles=10**8, **fit)",
]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_oversized_requests_are_refused_under_a_limit_on_addresses():
    assert python(f"CALLS = {CALLS!r}\n{LIMITED}") == ""
