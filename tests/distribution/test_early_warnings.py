"""Data and sums that leave no proper posterior are pointed out when the model is built."""

import warnings

import numpy as np
import pandas as pd
import pytensor
import pytest

import pmkalman as pk
from pmkalman import families
from tests.reference import model_of

RNG = np.random.default_rng(0)
T = np.arange(400.0)
NOISY = 5 + RNG.normal(size=400)
RETURNS = np.where(T % 7 < 5, RNG.normal(size=400), 0)
DUMMIES = pd.get_dummies(T % 3, dtype=float)
SV = families.StochasticVolatility()


def said(system, y, family=None):
    with warnings.catch_warnings(record=True, action="always") as caught:
        model_of(system, y, family=family)
    return [str(x.message) for x in caught if x.category is UserWarning]


@pytest.mark.parametrize(
    ("build", "y", "family", "words"),
    [
        (pk.structural, 0 * T, None, "data are constant"),
        (pk.structural, pytensor.shared(0 * T + 0.1), None, "data are constant"),
        (pk.Level, np.where(T % 5, 7.0, np.nan), families.Gamma(), "data are constant"),
        (pk.structural, 0 * T + 3, families.BoxCox(), "data are constant"),
        (lambda: pk.ARIMA(order=(1, 0, 0)), 0 * T + 3, None, "data are constant"),
        (pk.Level, pd.DataFrame({"a": NOISY, "b": 1.0}).unstack(), None, "series 'b' are constant"),
        (lambda: pk.Factors(outputs=2), np.c_[NOISY, 0 * T], None, "output '1' are constant"),
        (pk.Trend, 3 + 0.1 * T, None, "exactly"),
        (pk.structural, 3 + 2 * T, None, "exactly"),
        (
            lambda: pk.VARMA(order=(1, 0), outputs=3),
            np.c_[NOISY, RETURNS, NOISY + RETURNS],
            None,
            "tied",
        ),
        (
            lambda: pk.Factors(outputs=3),
            np.c_[NOISY, RETURNS, 9 * NOISY],
            None,
            r"\[0, 2\] are tied",
        ),
        (pk.Trend, 1.01**T, families.LogNormal(), "exactly"),
        (lambda: pk.structural(4), T % 4, None, "exactly"),
        (lambda: pk.Level() + pk.Regression(NOISY), 2 * NOISY, None, "exactly"),
        (lambda: pk.ARIMA(order=(1, 0, 0)), RETURNS, SV, "exactly 0 at 114 of 400.*NaN"),
        (lambda: pk.Noise(pk.Volatile()), RETURNS, None, "exactly 0"),
        (
            lambda: pk.Seasonal(24, harmonics=8) + pk.Seasonal(168, harmonics=8),
            NOISY,
            None,
            r"seasonal_168_cos7.*'seasonal_168' harmonics=\[1, 2, 3, 4, 5, 6, 8\]",
        ),
        (
            lambda: pk.Seasonal(12) + pk.Seasonal(4),
            RNG.poisson(1, 99),
            families.Poisson(),
            "overlap",
        ),
        (lambda: pk.structural() + pk.Level(name="b"), NOISY, None, "'trend' and 'b' overlap"),
        (lambda: pk.Trend() + pk.Regression(T + 2000), NOISY, None, "slope.*overlap"),
        (lambda: pk.Level() + pk.Regression(DUMMIES), NOISY, None, "overlap"),
        (lambda: pk.Regression(np.c_[NOISY, 3 * NOISY]) + pk.Noise(), T, None, "overlap"),
        (lambda: pk.Level() + pk.ARIMA(order=(1, 1, 0)), NOISY, None, "overlap"),
        (lambda: pk.Brownian(T**1.1) + pk.IntegratedBrownian(T**1.1), NOISY, None, "overlap"),
        (lambda: pk.Seasonal(4, duration=3) + pk.Seasonal(12), NOISY, None, "overlap"),
    ],
)
def test_a_cause_is_named_once(build, y, family, words):
    [message] = said(build(), y, family)
    assert pd.Series([message]).str.contains(words).item(), message


@pytest.mark.parametrize(
    ("build", "y", "family"),
    [
        (lambda: pk.Level() + pk.Noise(1), 0 * T, None),
        (pk.Level, 0 * T + 3, families.Poisson()),
        (lambda: pk.Factors(outputs=3), np.c_[NOISY, RETURNS, NOISY + RETURNS], None),
        (lambda: pk.Level(outputs=2), np.c_[NOISY, NOISY], None),
        (pk.Level, 3 + 0.1 * T, None),
        (pk.Trend, 1e9 + T + 1e-3 * NOISY, None),
        (pk.Level, np.where(T == 3, 0, NOISY), SV),
        (lambda: pk.Trend() + pk.Seasonal(7) + pk.Seasonal(365.25, harmonics=10), NOISY, None),
        (lambda: pk.Level() + pk.Regression(np.c_[T + 2000, (T + 2000) ** 2, 0 * T]), NOISY, None),
        (lambda: pk.Level() + pk.Regression(DUMMIES, shrinkage=True), NOISY, None),
        (lambda: pk.Level() + pk.Cycle(damping=1), NOISY, None),
        (lambda: pk.structural(12), NOISY[:10], None),
    ],
)
def test_sound_models_get_no_warning(build, y, family):
    assert said(build(), y, family) == []
