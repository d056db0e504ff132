"""Each component's priors. A rule gets the arguments so far, and returns the value of one."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmkalman._support.aliases import Automatic
from pmkalman.components.automatic import Arguments
from pmkalman.components.stability import invertible_ma, stationary_ar
from pmkalman.core.arrays import Array, as_array, known_mean
from pmkalman.priors import multivariate
from pmkalman.priors.units import Units, first_positive
from pmkalman.priors.variables import Variables

Rule = Callable[[Variables, str, Arguments], Any]

# Of the horseshoe: how many columns are expected to matter, and a large effect in steps of the
# data.
_USEFUL_COLUMNS, _SLAB = 3, 2.0


def _steps(share: float) -> Rule:
    """A scale whose prior mean is this share of a typical step of the data."""
    return lambda v, name, given: v.scale(name, share * v.step)


def _damping(v: Variables, name: str, given: Arguments) -> Array:
    return v.share(name, 8, 2)


def _slope_damping(v: Variables, name: str, given: Arguments) -> Array:
    """A slope that returns to a drift needs no long memory to carry a trend on."""
    return v.share(name, 8, 2) if given["drift"] is None else v.share(name, 4, 4)


def _slope_sigma(v: Variables, name: str, given: Arguments) -> Array:
    """The longer the shocks of a slope last, the smaller they must be."""
    damping = given["damping"]
    if isinstance(damping, Automatic) and given["drift"] is not None:
        return v.scale(name, 0.5 * v.step)
    is_undamped = isinstance(damping, int | float) and damping == 1
    return v.scale(name, (0.05 if is_undamped else 0.12) * v.step)


def _drift(v: Variables, name: str, given: Arguments) -> Array:
    return v.location(name, 0.0, 0.3 * v.step, heavy_tails=True)


def _seasonal_sigma(v: Variables, name: str, given: Arguments) -> Array:
    """With harmonics, each state has a shock of its own."""
    shocks = 1 if given["harmonics"] is None else v.draft.size
    return v.scale(name, 0.08 / shocks * v.step)


def _cycle_period(v: Variables, name: str, given: Arguments) -> Array:
    """Between the shortest wave and the length of the series, on a log scale."""
    excess = pm.LogNormal(v.name("period_above_2"), 0.5 * pt.log(2.0 * v.steps), 0.6)
    return v.record(name, 2 + excess)


def _coefficient_sigma(v: Variables, name: str, given: Arguments) -> Array:
    X = v.draft.source.rows.value[..., 0, :]
    step = v.units.step.mean(-1, keepdims=True)
    return v.scale(name, 0.1 * step / first_positive(known_mean(X**2) ** 0.5), outputs=False)


def _horseshoe(v: Variables, name: str, given: Arguments) -> Array:
    """The regularised horseshoe of Piironen and Vehtari (2017), as the coefficients' prior sds.

    Only the scales are sampled. The filter integrates the coefficients out, which leaves no funnel.
    """
    X = Units(v.draft.source.rows.value[..., 0, :])
    count = v.draft.source.rows.cols
    useful = min(_USEFUL_COLUMNS, count / 2)
    overall = pm.HalfCauchy(v.name("global_scale"), 1) * useful / (count - useful) / v.steps**0.5
    free = overall * pm.HalfCauchy(v.name("local_scale"), 1, shape=count)
    share = free / pt.sqrt(1 + (free / _SLAB) ** 2)
    if v.by_output and v.draft.Z.rows > 1:
        return share * v.step[..., :, None] / X.step[..., None, :]
    return share * v.units.step.mean(-1, keepdims=True) / X.step


def _lags(to_coefficients: Callable[[Array], Array]) -> Rule:
    def rule(v: Variables, name: str, given: Arguments) -> Array:
        pacf = pm.Uniform(v.name(f"{name}_pacf"), -1, 1, shape=given[name].shape)
        return v.record(name, to_coefficients(pacf))

    return rule


def _mean(v: Variables, name: str, given: Arguments) -> Array:
    """Beside a component that takes up the mean, this one has none."""
    if not v.is_alone:
        return None
    return v.location("mean", v.own(v.units.mean), 2 * v.own(v.units.spread))


def _arima_constant(v: Variables, name: str, given: Arguments) -> Array:
    """The prior is on the mean, which hardly depends on the coefficients."""
    is_differenced = given["d"] or given["seasonal_d"]
    if is_differenced:
        reach = given["period"] if given["seasonal_d"] and not given["d"] else 1
        mean = v.location("mean", 0.0, 0.5 * reach * v.step)
    elif (mean := _mean(v, name, given)) is None:
        return None
    for lags in (as_array(given["ar"], "ar"), as_array(given["seasonal_ar"], "seasonal_ar")):
        mean = mean * (1 - (lags.sum(-1) if lags.ndim else lags))
    return v.record(name, mean)


def _gap_and_span(v: Variables) -> tuple[Array, Array]:
    """The mean time between two observations, and that from the first to the last."""
    times = v.draft.source.rows.value[..., 0, 0]
    span = first_positive((times.max(-1) - times.min(-1)).mean())
    return span / first_positive(v.steps - 1.0), span


def _diffusion(share: float, power: float) -> Rule:
    """A scale that moves the output by this share of a typical step within a typical gap."""
    return lambda v, name, given: v.scale(name, share * v.step / _gap_and_span(v)[0] ** power)


def _memory(sign: int) -> Rule:
    """A time, or with the sign -1 a rate, midway between the gap and the span on a log scale."""

    def rule(v: Variables, name: str, given: Arguments) -> Array:
        gap, span = _gap_and_span(v)
        return pm.LogNormal(v.name(name), 0.5 * sign * np.log(gap * span), 1.0)

    return rule


def _ets_beta(v: Variables, name: str, given: Arguments) -> Array:
    return v.record(name, given["alpha"] * v.share("beta_share", 1.5, 6))


def _ets_gamma(v: Variables, name: str, given: Arguments) -> Array:
    return v.record(name, (1 - as_array(given["alpha"], "alpha")) * v.share("gamma_share", 1.5, 3))


def _dispersion(v: Variables, name: str, given: Arguments) -> Array:
    """The prior is on 1 / sqrt(alpha), which acts like the sigma of noise on the log scale."""
    served = given["served"]
    v = replace(v, by_output=len(served) > 1)
    unit = v.own(v.units.step[..., served.start : served.stop])
    return v.record(name, v.scale("dispersion", 0.6 * unit) ** -2, (v.output_dim,) * v.by_output)


# In the order in which they are made.
RULES: dict[str, dict[str, Rule]] = {
    "Level": {"sigma": _steps(0.6)},
    "Noise": {"sigma": _steps(0.6)},
    "Trend": {
        "level_sigma": _steps(0.6),
        "slope_sigma": _slope_sigma,
        "damping": _slope_damping,
        "drift": _drift,
    },
    "Seasonal": {"sigma": _seasonal_sigma},
    "Cycle": {"period": _cycle_period, "damping": _damping, "sigma": _steps(0.5)},
    "Regression": {"sigma": _coefficient_sigma, "shrinkage": _horseshoe},
    "VARMA": {
        "sigma": _steps(0.8),
        "ar": multivariate.var_lags,
        "ma": multivariate.ma_lags,
        "constant": multivariate.var_constant,
        "initial": multivariate.var_start,
    },
    "Factors": {
        "loadings": multivariate.loadings,
        "ar": multivariate.factor_lags,
        "sigma": _steps(0.5),
        "mean": _mean,
    },
    "ARIMA": {
        "ar": _lags(stationary_ar),
        "ma": _lags(invertible_ma),
        "seasonal_ar": _lags(stationary_ar),
        "seasonal_ma": _lags(invertible_ma),
        "sigma": _steps(0.8),
        "constant": _arima_constant,
    },
    "ETS": {
        "alpha": lambda v, name, given: v.share(name, 2, 2),
        "beta": _ets_beta,
        "gamma": _ets_gamma,
        "damping": _damping,
        "sigma": _steps(0.8),
    },
    "family_part": {"alpha": _dispersion},
    "Brownian": {"sigma": _diffusion(0.6, 0.5)},
    "IntegratedBrownian": {"sigma": _diffusion(0.2, 1.5)},
    "OrnsteinUhlenbeck": {"sigma": _diffusion(0.8, 0.5), "rate": _memory(-1), "mean": _mean},
    "Matern": {
        "sigma": lambda v, name, given: v.scale(name, v.own(v.units.spread)),
        "lengthscale": _memory(1),
    },
}
