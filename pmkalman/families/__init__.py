"""Distributions for observations that are not Gaussian.

Pass one to `pmkalman.StateSpace` as ``family=``. The output θ of the system is then the linear
predictor, and a `pmkalman.Noise` term acts as overdispersion. The states are integrated out by
the Laplace approximation, and `pmkalman.correct` removes its error after sampling.

`LogNormal` and `BoxCox` work differently. For them θ is a transformation of the data, and the
likelihood is exact.

An exposure or a number of trials is one number, a Series with one number for each series or
output, or an object shaped like the data. It is matched to the data by index if both have one,
and rows after the end of the data are used in forecasts.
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
