"""Seasonal ARIMA."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pmkalman._support.aliases import AUTO, Parameter
from pmkalman._support.docstrings import fill_docstring
from pmkalman._support.machine import require_states
from pmkalman.components.common import naming
from pmkalman.components.declaring import with_priors
from pmkalman.components.orders import FEWER_LAGS, lags_or_auto, read_order, require_lags
from pmkalman.components.stability import invertible_ma, stationary_ar
from pmkalman.core import arguments
from pmkalman.core.arrays import Array, as_array, as_count
from pmkalman.core.field import Field, place
from pmkalman.core.initial import DIFFUSE, STATIONARY, Initial, Role, Start, read_initial
from pmkalman.core.part import Part
from pmkalman.latent_scales.scaling import SHOCKS
from pmkalman.priors.context import Arguments, PriorContext
from pmkalman.priors.guided import (
    InUnitsOfGuide,
    LogOverGuide,
    gamma_law,
    guided_normal,
    guided_scale,
)
from pmkalman.priors.kinds import Lasting, Rule
from pmkalman.system import System, system_of

_SIGMA_FOLLOWS_MEMORY = 0.35  # at 0.5 the sampler would see the stationary sd


def _lags(value: Any, name: str) -> Field:
    return arguments.vector(value, name, arguments.required_length(name, (value, -1)))


def _multiply(short: Field, seasonal: Field, period: int, sign: float) -> Field:
    """The c with ``1 + sign c(B) = (1 + sign short(B)) (1 + sign seasonal(B^period))``."""
    blocks = [(0, 0, short)]
    for j in range(seasonal.rows):
        lag, factor = (j + 1) * period, seasonal.take([j], [0])
        blocks += [(lag - 1, 0, factor), (lag, 0, sign * factor * short)]
    return place(short.rows + seasonal.rows * period, 1, blocks)


def _integrators(d: int, seasonal_d: int, period: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """T and Z for the past differences that undo the differencing, followed by the ARMA states."""
    k = d + seasonal_d * period
    T, Z = np.eye(size, k=1) * (np.arange(size) >= k)[:, None], np.zeros((1, size))
    Z[0, [*range(d), *range(d + period - 1, k, period), k]] = 1.0
    for first in [*range(d), *range(d, k, period)]:  # each difference is the sum of all higher ones
        T[first, first:] = Z[0, first:]
        for lag in range(1, period if first >= d else 0):
            T[first + lag, first + lag - 1] = 1.0
    return T, Z


def _agreed(given: Any, unset: Any, count: int, name: str) -> int:
    if given not in (unset, count):
        raise ValueError(f"{name} is {given}, but the order has {count}. Give only one of them.")
    return count


def _read_orders(given: Arguments) -> Arguments:
    found = given | {"order": None, "seasonal_order": None}
    if given["order"] is not None:
        p, d, q = read_order(given["order"], "order", "pdq")
        found["ar"] = lags_or_auto(given["ar"], "ar", p)
        found["ma"] = lags_or_auto(given["ma"], "ma", q)
        found["d"] = _agreed(given["d"], 0, d, "d")
    if given["seasonal_order"] is not None:
        p, d, q, period = read_order(given["seasonal_order"], "seasonal_order", "PDQs")
        found["seasonal_ar"] = lags_or_auto(given["seasonal_ar"], "seasonal_ar", p)
        found["seasonal_ma"] = lags_or_auto(given["seasonal_ma"], "seasonal_ma", q)
        found["seasonal_d"] = _agreed(given["seasonal_d"], 0, d, "seasonal_d")
        if p or d or q:
            found["period"] = _agreed(given["period"], None, period, "period")
    require_lags(found, "ar", "ma", "seasonal_ar", "seasonal_ma")
    is_differenced = found["d"] or found["seasonal_d"]
    if given["order"] is not None and given["constant"] is None and not is_differenced:
        found["constant"] = AUTO
    return found | {"sigma": AUTO if given["sigma"] is None else given["sigma"]}


def _from_pacf(to_coefficients: Callable[[Array], Array]) -> Rule:
    def add(context: PriorContext, name: str) -> Array:
        [lags] = context.given[name].shape
        pacf = pm.Uniform(context.helper(f"{name}_pacf"), -1, 1, shape=lags)
        context.shared[name] = pacf
        return context.record(name, to_coefficients(pacf), (context.lags(name, lags),))

    return Rule(add)


def _is_differenced(context: PriorContext) -> bool:
    return bool(context.given["d"] or context.given["seasonal_d"])


def _is_hidden_ar(context: PriorContext) -> bool:
    """A sampled autoregression behind a link, as in stochastic volatility."""
    is_single = not context.series_dims and context.rivals is None
    is_behind_link = any(context.sizes.has_link) and not _is_differenced(context)
    return is_single and is_behind_link and "ar" in context.shared


class _Sigma(Lasting):
    def add(self, context: PriorContext, name: str) -> Array:
        """Data that hide the process tell its variance better than its sigma or its memory."""
        if not _is_hidden_ar(context):
            return super().add(context, name)
        guide = (1 - context.shared["ar"] ** 2).prod() ** _SIGMA_FOLLOWS_MEMORY
        law = partial(gamma_law, 2)
        return guided_scale(context.name(name), law, self.mean(context), guide, LogOverGuide())


def _typical_sigma(context: PriorContext) -> Array:
    return 0.8 * (context.walk() if _is_differenced(context) else context.step)


def _mean_prior(context: PriorContext) -> Array | None:
    """The longer the memory, the less the data tell of the mean. The sampler allows for that."""
    sigma, sizes = context.given["sigma"], context.sizes
    if not (context.is_alone and _is_hidden_ar(context) and np.ndim(sigma) == 0):
        return context.mean()
    mean, sd = context.own(sizes.mean), 2 * context.own(sizes.sd)
    long_run = (sigma / (1 - context.given["ar"].sum())) ** 2 + context.step**2
    error = (context.own(sizes.count) / long_run + sd**-2) ** -0.5
    return guided_normal(context.name("mean"), mean, sd, [error], InUnitsOfGuide())


def _constant_prior(context: PriorContext, name: str) -> Array | None:
    """The prior is on the mean, which hardly depends on the coefficients."""
    given = context.given
    if _is_differenced(context):
        reach = 1 if given["d"] else given["period"]
        mean = context.location("mean", 0.0, 0.5 * reach * context.walk(1, is_slope=True))
    elif (mean := _mean_prior(context)) is None:
        return None
    for lags in (as_array(given["ar"], "ar"), as_array(given["seasonal_ar"], "seasonal_ar")):
        mean = mean * (1 - (lags.sum(-1) if lags.ndim else lags))
    return context.record(name, mean)


@fill_docstring
@with_priors(
    {
        "ar": _from_pacf(stationary_ar),
        "ma": _from_pacf(invertible_ma),
        "seasonal_ar": _from_pacf(stationary_ar),
        "seasonal_ma": _from_pacf(invertible_ma),
        "sigma": _Sigma(_typical_sigma),
        "constant": _constant_prior,
    },
    {"sigma": SHOCKS},
    read=_read_orders,
)
def ARIMA(
    ar: Parameter = (),
    d: int = 0,
    ma: Parameter = (),
    sigma: Parameter | None = None,
    seasonal_ar: Parameter = (),
    seasonal_d: int = 0,
    seasonal_ma: Parameter = (),
    period: int | None = None,
    *,
    order: tuple[int, int, int] | None = None,
    seasonal_order: tuple[int, int, int, int] | None = None,
    constant: Parameter | None = None,
    name: str | None = None,
    initial: Initial | None = None,
) -> System:
    """Model a seasonal ARIMA process, with its exact likelihood.

    Give `order` and `seasonal_order` to use default priors, or give the coefficients yourself.
    Pass the data without differencing them. The differenced series u follows::

        φ(B) Φ(Bˢ) u[t] = constant + θ(B) Θ(Bˢ) w[t]

    where B is the lag operator, ``φ(B) = 1 - ar[0] B - ...`` and ``θ(B) = 1 + ma[0] B + ...``,
    and Φ and Θ are their seasonal counterparts. The series u starts from its stationary
    distribution, and the states that undo the differencing start diffuse.

    $component_parameters

    Parameters
    ----------
    ar : array_like or tensor of shape (lags,), optional
        The autoregressive coefficients, from lag 1 on. `stationary_ar` gives a prior that keeps
        them stationary.
    d : int, default 0
        The number of ordinary differences.
    ma : array_like or tensor of shape (lags,), optional
        The moving-average coefficients, from lag 1 on. `invertible_ma` gives a prior that keeps
        them invertible.
    sigma : float, array_like or tensor, optional
        The standard deviation of the innovations w. If it is left out, it gets a default prior.
    seasonal_ar : array_like or tensor of shape (lags,), optional
        The seasonal autoregressive coefficients, for the lags s, 2s and so on.
    seasonal_d : int, default 0
        The number of seasonal differences.
    seasonal_ma : array_like or tensor of shape (lags,), optional
        The seasonal moving-average coefficients, for the lags s, 2s and so on.
    period : int, optional
        The seasonal period s. Any seasonal term needs it, unless `seasonal_order` gives it.
    order : tuple of int, optional
        The orders (p, d, q): the numbers of autoregressive lags, differences and moving-average
        lags, as in statsmodels. Coefficients that you do not give get default priors. So does
        the mean, if there is no differencing and the model has no level. Pass ``constant=0`` to
        leave the mean out.
    seasonal_order : tuple of int, optional
        The seasonal orders and the period, (P, D, Q, s). Coefficients that you do not give get
        default priors.
    constant : float, array_like or tensor, optional
        The intercept of the equation above. The mean of u is ``constant / (φ(1) Φ(1))``.
    $name
    $initial

    Returns
    -------
    $component

    See Also
    --------
    VARMA : The multivariate counterpart.
    stationary_ar : A prior for autoregressive coefficients.
    invertible_ma : A prior for moving-average coefficients.

    References
    ----------
    $durbin_koopman

    Examples
    --------
    The airline model, with default priors:

    >>> co2 = pk.datasets.co2().resample("MS").mean()
    >>> with pm.Model():
    ...     system = pk.ARIMA(order=(0, 1, 1), seasonal_order=(0, 1, 1, 12))
    ...     obs = pk.StateSpace("co2", system, observed=co2)

    The forecast of an AR(1) process with known parameters:

    >>> future = pk.forecast(pk.ARIMA(ar=[0.5], sigma=1.0), 3, y=[1.0, 4.0])
    >>> pk.table(future)["mean"].round(2).tolist()
    [2.0, 1.0, 0.5]
    """
    names = naming(name, "arima")
    d, seasonal_d = as_count(d, "d"), as_count(seasonal_d, "seasonal_d")
    slow_ar, slow_ma = _lags(seasonal_ar, "seasonal_ar"), _lags(seasonal_ma, "seasonal_ma")
    seasonal = period is not None or slow_ar.rows or slow_ma.rows or seasonal_d
    period = as_count(period, "period", 2) if seasonal else 1
    fast_ar, fast_ma = _lags(ar, "ar"), _lags(ma, "ma")
    longest = max(fast_ar.rows + slow_ar.rows * period, fast_ma.rows + slow_ma.rows * period)
    require_states(d + seasonal_d * period + longest, "This ARIMA", FEWER_LAGS)
    phi = _multiply(fast_ar, slow_ar, period, -1.0)
    theta = _multiply(fast_ma, slow_ma, period, 1.0)
    k, size, label = d + seasonal_d * period, max(phi.rows, theta.rows + 1), names["name"]
    m = k + size
    T, Z = _integrators(d, seasonal_d, period, m)
    own = (Start(DIFFUSE, k, role=Role.LEVEL), Start(STATIONARY, size, time=0))[k == 0 :]
    states = [f"{label}_past{i}" for i in range(k)]
    states += [
        f"{label}_differenced" if k else label,
        *(f"{label}_carry{i}" for i in range(1, size)),
    ]
    part = Part(
        T=place(m, m, [(0, 0, Field.of(T)), (k, k, phi)]),
        Z=Field.of(Z),
        R=place(m, 1, [(k, 0, Field.of(1.0)), (k + 1, 0, theta)]),
        Q=arguments.variance(arguments.number(sigma, "sigma"), "sigma"),
        c=None if constant is None else arguments.number(constant, "constant") * np.eye(m, 1, -k),
        start=own if initial is None else read_initial(initial, states),
        states=tuple(states),
        shocks=(label,),
        season=period if seasonal else 0,
        **names,
    )
    return system_of(part)
