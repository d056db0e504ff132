import loky
import numpy as np
import pytest

import pmkalman as pk
from pmkalman._support import machine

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
