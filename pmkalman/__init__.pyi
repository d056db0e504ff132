# The public interface. `__init__.py` runs each of these imports when its name is first used.

from . import datasets, families, priors
from ._support.aliases import AUTO
from .components.aggregated import Aggregated
from .components.arima import ARIMA
from .components.continuous import (
    Brownian,
    ContinuousTime,
    IntegratedBrownian,
    Matern,
    OrnsteinUhlenbeck,
)
from .components.custom import component
from .components.exponential import ETS
from .components.factors import Factors
from .components.holidays import Holidays
from .components.lagged import Lagged
from .components.recommended import structural
from .components.regression import Regression
from .components.stability import invertible_ma, stationary_ar, stationary_var
from .components.structural import Cycle, Level, Noise, Seasonal, Trend
from .components.varma import VARMA
from .conversion.pymc_extras import from_pymc_extras
from .core.arguments import TimeVarying
from .core.initial import Initial
from .data.frequencies import mix_frequencies
from .distribution.state_space import StateSpace
from .estimation.dynamic import dynamic_least_squares
from .estimation.filtering import filter
from .estimation.least_squares import recursive_least_squares
from .estimation.loglik import loglik
from .estimation.mle import MLEResult, fit_mle
from .estimation.online import OnlineFilter
from .estimation.riccati import steady_state
from .estimation.smoothing import smooth
from .fleet.fitting import Fleet, fit_many
from .latent_scales.heavy_tailed import HeavyTailed
from .latent_scales.volatile import Volatile
from .plots.checks import plot_loo_pit, plot_recursive, plot_residuals
from .plots.effects import plot_impact, plot_news, plot_placebo, plot_regressors
from .plots.paths import plot_components, plot_forecast, plot_states
from .plots.shocks import (
    plot_historical_decomposition,
    plot_impulse_response,
    plot_variance_decomposition,
)
from .plots.volatility import plot_scales
from .posterior.decomposition import decompose
from .posterior.diagnostics import residuals
from .posterior.forecasts import forecast
from .posterior.pointwise import log_likelihood
from .posterior.saving import load, save
from .posterior.scale_paths import scales
from .posterior.states import sample_states
from .questions.history import historical_decomposition
from .questions.impact import impact, placebo
from .questions.news import news
from .questions.responses import impulse_response, variance_decomposition
from .reweighting.backtesting import backtest
from .reweighting.calibration import loo_pit
from .reweighting.correction import correct
from .reweighting.updating import update
from .system import System
from .tables.checks import check_residuals
from .tables.intervals import table
from .tables.regressors import rank_regressors
from .tables.summaries import summary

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
    "Holidays",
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
    "from_pymc_extras",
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

__version__: str
