"""Exact, fast state-space models for PyMC.

The names below are the public interface. Everything else may change.
"""

from pmkalman import _released, datasets, families, priors
from pmkalman._support.aliases import AUTO
from pmkalman.components.aggregated import Aggregated
from pmkalman.components.arima import ARIMA
from pmkalman.components.continuous import (
    Brownian,
    ContinuousTime,
    IntegratedBrownian,
    Matern,
    OrnsteinUhlenbeck,
)
from pmkalman.components.custom import component
from pmkalman.components.exponential import ETS
from pmkalman.components.factors import Factors
from pmkalman.components.lagged import Lagged
from pmkalman.components.recommended import structural
from pmkalman.components.regression import Regression
from pmkalman.components.stability import invertible_ma, stationary_ar, stationary_var
from pmkalman.components.structural import Cycle, Level, Noise, Seasonal, Trend
from pmkalman.components.varma import VARMA
from pmkalman.core.arguments import TimeVarying
from pmkalman.core.initial import Initial
from pmkalman.data.frequencies import mix_frequencies
from pmkalman.distribution.state_space import StateSpace
from pmkalman.estimation.dynamic import dynamic_least_squares
from pmkalman.estimation.filtering import filter
from pmkalman.estimation.least_squares import recursive_least_squares
from pmkalman.estimation.loglik import loglik
from pmkalman.estimation.mle import MLEResult, fit_mle
from pmkalman.estimation.online import OnlineFilter
from pmkalman.estimation.riccati import steady_state
from pmkalman.estimation.smoothing import smooth
from pmkalman.fleet.fitting import Fleet, fit_many
from pmkalman.latent_scales.heavy_tailed import HeavyTailed
from pmkalman.latent_scales.volatile import Volatile
from pmkalman.plots.checks import plot_loo_pit, plot_recursive, plot_residuals
from pmkalman.plots.effects import plot_impact, plot_news, plot_placebo, plot_regressors
from pmkalman.plots.paths import plot_components, plot_forecast, plot_states
from pmkalman.plots.shocks import (
    plot_historical_decomposition,
    plot_impulse_response,
    plot_variance_decomposition,
)
from pmkalman.plots.volatility import plot_scales
from pmkalman.posterior.decomposition import decompose
from pmkalman.posterior.diagnostics import residuals
from pmkalman.posterior.forecasts import forecast
from pmkalman.posterior.pointwise import log_likelihood
from pmkalman.posterior.saving import load, save
from pmkalman.posterior.scale_paths import scales
from pmkalman.posterior.states import sample_states
from pmkalman.questions.history import historical_decomposition
from pmkalman.questions.impact import impact, placebo
from pmkalman.questions.news import news
from pmkalman.questions.responses import impulse_response, variance_decomposition
from pmkalman.reweighting.backtesting import backtest
from pmkalman.reweighting.calibration import loo_pit
from pmkalman.reweighting.correction import correct
from pmkalman.reweighting.updating import update
from pmkalman.system import System
from pmkalman.tables.checks import check_residuals
from pmkalman.tables.intervals import table
from pmkalman.tables.regressors import rank_regressors
from pmkalman.tables.summaries import summary

__all__ = [
    "ARIMA",
    "AUTO",
    "Aggregated",
    "Brownian",
    "ContinuousTime",
    "Cycle",
    "ETS",
    "Factors",
    "Fleet",
    "HeavyTailed",
    "Initial",
    "IntegratedBrownian",
    "Lagged",
    "Level",
    "MLEResult",
    "Matern",
    "Noise",
    "OnlineFilter",
    "OrnsteinUhlenbeck",
    "Regression",
    "Seasonal",
    "StateSpace",
    "System",
    "TimeVarying",
    "Trend",
    "VARMA",
    "Volatile",
    "backtest",
    "check_residuals",
    "component",
    "correct",
    "datasets",
    "decompose",
    "dynamic_least_squares",
    "families",
    "filter",
    "fit_many",
    "fit_mle",
    "forecast",
    "historical_decomposition",
    "impact",
    "impulse_response",
    "invertible_ma",
    "load",
    "log_likelihood",
    "loglik",
    "loo_pit",
    "mix_frequencies",
    "news",
    "placebo",
    "plot_components",
    "plot_forecast",
    "plot_historical_decomposition",
    "plot_impact",
    "plot_impulse_response",
    "plot_loo_pit",
    "plot_news",
    "plot_placebo",
    "plot_regressors",
    "rank_regressors",
    "plot_recursive",
    "plot_residuals",
    "plot_scales",
    "plot_states",
    "plot_variance_decomposition",
    "priors",
    "recursive_least_squares",
    "residuals",
    "sample_states",
    "save",
    "scales",
    "smooth",
    "stationary_ar",
    "stationary_var",
    "steady_state",
    "structural",
    "summary",
    "table",
    "update",
    "variance_decomposition",
]
__version__ = "0.1.0"

_released.register_moved_modules()
