"""Observations that are not Gaussian. Pass one as ``family=``.

The system's output θ is then the linear predictor, and a `Noise` term is overdispersion. The states
are integrated out by the Laplace approximation, and `correct` removes its error. `LogNormal` and
`BoxCox` differ: θ is a transform of the data, and all is exact.

An exposure or a number of trials is one number, a Series with one for each series or output, or is
shaped like the data. It is matched to them by index if both have one, and rows beyond the data
serve forecasts.
"""

from pmkalman.families.binomial import Binomial
from pmkalman.families.custom.family import Custom
from pmkalman.families.gamma import Gamma
from pmkalman.families.negative_binomial import NegativeBinomial
from pmkalman.families.poisson import Poisson
from pmkalman.families.powers import BoxCox, LogNormal
from pmkalman.families.volatility import StochasticVolatility

__all__ = [
    "Binomial",
    "BoxCox",
    "Custom",
    "Gamma",
    "LogNormal",
    "NegativeBinomial",
    "Poisson",
    "StochasticVolatility",
]
