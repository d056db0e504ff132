"""Exact, fast linear Gaussian state-space models for PyMC.

The names below are the public interface. Everything else may change.
"""

from pmkalman.components.arima import ARIMA, VARMA, Factors
from pmkalman.components.continuous import (
    Brownian,
    ContinuousTime,
    IntegratedBrownian,
    Matern,
    OrnsteinUhlenbeck,
)
from pmkalman.components.regression import Regression
from pmkalman.components.stability import invertible_ma, stationary_ar, stationary_var
from pmkalman.components.structural import Cycle, Level, Noise, Seasonal, Trend
from pmkalman.core.arguments import TimeVarying
from pmkalman.core.initial import Initial
from pmkalman.estimation.filtering import filter, smooth
from pmkalman.likelihood import loglik
from pmkalman.system import System
