"""`Volatile`: a multiplier whose logarithm is an AR(1) around zero."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs

from pmkalman._support.aliases import AUTO, Length, Parameter
from pmkalman._support.compat import PYTENSOR_3
from pmkalman._support.docstrings import fill_docstring
from pmkalman.core import arguments
from pmkalman.core.arrays import Array, Tensor, library, static_shape
from pmkalman.core.field import Field
from pmkalman.graph.recursion import autoregression
from pmkalman.latent_scales.base import REACH, LatentScale, Nodes, Shock, Values, even_grid
from pmkalman.priors.context import PriorContext


@dataclass(frozen=True)
class Preconditioned(Transform):
    """A path of log-multipliers, whitened by a guess at its posterior.

    The data fix the slow movements of the scale, and leave the quick ones to the prior. So neither
    a centred nor a non-centred form suits all of it. The guess is that each step is observed, with
    some precision, at the typical sigma. The posterior is then another first-order recursion.
    """

    information: float  # that precision
    axis: int  # of time

    name = "preconditioned"
    ndim_supp = 0

    def _recursion(self, inputs: Any) -> tuple[Array, Array, Array]:
        """Its memory, the sd of its shocks, and its intercept."""
        phi, volatility, excess = (x for x in inputs if getattr(x.type, "dtype", "") == "float64")
        pull = self.information * volatility**2
        middle = 1 + phi**2 + pull
        gain = (middle + pt.sqrt((middle - 2 * phi) * (middle + 2 * phi))) / 2
        intercept = -excess * (1 - phi / gain) * pull / ((1 - phi) ** 2 + pull)
        if not PYTENSOR_3 and isinstance(excess, Constant) and not excess.data.any():
            is_number = all(isinstance(x, Constant) for x in graph_inputs([intercept]))
            intercept = intercept if is_number else excess  # it would rewrite 0 / x for ever
        return phi / gain, volatility / pt.sqrt(gain), intercept

    def forward(self, value: Array, *inputs: Array) -> Array:
        memory, sd, intercept = self._recursion(inputs)
        shocks = (value - memory * _step_before(value, self.axis) - intercept) / sd
        return shocks.astype(value.dtype)

    def backward(self, value: Array, *inputs: Array) -> Array:
        memory, sd, intercept = self._recursion(inputs)
        path = autoregression(memory, sd * value + intercept, self.axis)
        return pt.specify_shape(path, static_shape(value)).astype(value.dtype)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return pt.zeros_like(value) + pt.log(self._recursion(inputs)[1])


def _step_before(path: Array, axis: int) -> Array:
    rows = path.swapaxes(axis, -1)
    return pt.concatenate([0 * rows[..., :1], rows[..., :-1]], axis=-1).swapaxes(axis, -1)


def _shock_sds(phi: Array, volatility: Array, steps: Length, axis: int) -> Array:
    """That of the first step is stationary, unless the path is a random walk."""
    xp = library(phi, steps)
    is_first = (xp.arange(steps) < 1)[(..., *[None] * (-axis - 1))]
    return volatility / xp.sqrt(xp.where(is_first & (phi < 1), 1 - phi**2, 1.0))


def _accumulated(shocks: np.ndarray, phi: np.ndarray, axis: int) -> np.ndarray:
    """Each step gains phi times the one before, in place."""
    steps, factors = (np.moveaxis(x, axis, 0) for x in (shocks, np.broadcast_to(phi, shocks.shape)))
    for step in range(1, len(steps)):
        steps[step] += factors[step] * steps[step - 1]
    return shocks


def _random_path(
    axis: int, phi: Array, volatility: Array, excess: Array, rng: np.random.Generator, size: Any
) -> np.ndarray:
    shocks = rng.standard_normal(size) * _shock_sds(phi, volatility, size[axis], axis)
    return _accumulated(shocks, phi, axis)


def _path_logp(axis: int, path: Array, phi: Array, volatility: Array, excess: Array) -> Array:
    law = pm.Normal.dist(
        phi * _step_before(path, axis), _shock_sds(phi, volatility, path.shape[axis], axis)
    )
    return check_parameters(pm.logp(law, path), phi >= 0, phi <= 1, msg="0 <= persistence <= 1")


def _excess(context: PriorContext, shock: Shock) -> Array:
    """The logarithm of sigma over a size that the data make typical, or 0 if that is unknown."""
    if shock.variance is None:
        return np.zeros((1, 1))
    step = context.sizes.plain.step
    step = step if context.by_output else step.mean(-1, keepdims=True)
    typical = (0.05 if shock.is_slope else 0.5) * step[..., None, :]
    return 0.5 * pt.log(shock.variance.value[..., 0] / typical**2)


@fill_docstring
@dataclass(frozen=True, eq=False)
class Volatile(LatentScale):
    """Let the standard deviation of a shock change over time (stochastic volatility).

    Pass it in place of the standard deviation of a component. The standard deviation at step t
    is ``sigma * exp(a[t])``, where ``a[t] = persistence * a[t-1] + volatility * w[t]`` and w is
    standard normal. After the fit, `scales` gives its path.

    `StateSpace` adds the latent path to the model. Given this path the Kalman filter is exact,
    so the fit needs no correction.

    Parameters
    ----------
    sigma : float, array_like or tensor, default AUTO
        The standard deviation around which the path moves. If it is left out, it gets the
        component's default prior.
    volatility : float, array_like or tensor, default AUTO
        The standard deviation of the shocks to the logarithm of the standard deviation.
    persistence : float, array_like or tensor, default 1
        The autoregressive coefficient of that logarithm, between 0 and 1, or `AUTO` to estimate
        it. At 1 the path is a random walk that starts from `sigma` one step before the data.
        Below 1 it starts from its stationary distribution.

    See Also
    --------
    scales : The standard deviation at each step.
    HeavyTailed : Isolated outliers and breaks.
    families.StochasticVolatility : A faster model for returns with a mean of zero.

    References
    ----------
    $kim_shephard_chib

    Examples
    --------
    >>> with pm.Model():
    ...     system = pk.Level(pk.Volatile()) + pk.Noise(pk.Volatile())
    ...     obs = pk.StateSpace("inflation", system, observed=pk.datasets.macro()["infl"])
    """

    volatility: Parameter = AUTO
    persistence: Parameter = 1

    def default(self, context: PriorContext, name: str, shape: tuple[Length, ...]) -> Array:
        if name == "persistence":
            return context.share(name, 10, 1.5)
        return context.scale(name, library(*shape).full(shape, 0.15))

    def checked(self, name: str, field: Field) -> Field:
        if name != "persistence":
            return super().checked(name, field)
        is_share = (field.value >= 0) & (field.value <= 1)
        return arguments.require(field, is_share, name, "a number from 0 to 1")

    def add_path(
        self, context: PriorContext, values: Values, shock: Shock, **axes: Any
    ) -> tuple[Tensor, Tensor]:
        # What one observation says about its log-scale: most for noise, and little for a slope.
        information = 0.7 if shock.is_noise else 0.02 if shock.is_slope else 0.2
        transform = Preconditioned(information, -1 - context.by_output)
        given = values["persistence"], values["volatility"], _excess(context, shock)
        logs = pm.CustomDist(
            context.name("log_multiplier"),
            *(pt.as_tensor(x if context.by_output else x[..., 0]).astype("float64") for x in given),
            random=partial(_random_path, transform.axis),
            logp=partial(_path_logp, transform.axis),
            support_point=lambda path, *_: pt.zeros_like(path),
            default_transform=transform,
            class_name="LogVolatility",
            **axes,
        )
        return logs, pt.exp(logs)

    def continued(
        self, values: Values, last: np.ndarray, shape: tuple[int, ...], rng: np.random.Generator
    ) -> np.ndarray:
        shocks = values["volatility"] * rng.standard_normal(shape)
        shocks[..., :1, :, :] += values["persistence"] * np.log(last)
        return np.exp(_accumulated(shocks, values["persistence"], -3))

    def log_prior(self, values: Values, logs: np.ndarray) -> np.ndarray:
        phi, before = values["persistence"], np.zeros(logs.shape)
        before[..., 1:, :, :] = logs[..., :-1, :, :]
        sds = _shock_sds(phi, values["volatility"], logs.shape[-3], -3)
        return -0.5 * ((logs - phi * before) / sds) ** 2

    def response(self, values: Values, lags: np.ndarray) -> np.ndarray:
        return (lags >= 0) * values["persistence"] ** abs(lags)

    def nodes(self, values: Values, multipliers: np.ndarray, squared_error: np.ndarray) -> Nodes:
        logs, phi = np.log(multipliers), values["persistence"]
        before, after = np.zeros((2, *logs.shape))
        before[..., 1:, :], after[..., :-1, :] = logs[..., :-1, :], logs[..., 1:, :]
        step = np.arange(logs.shape[-2])[:, None]
        precision = np.where((step == 0) & (phi < 1), 1 - phi**2, 1.0) + phi**2 * (step < step[-1])
        centre, sd = phi * (before + after) / precision, values["volatility"] / np.sqrt(precision)
        surprise = squared_error * np.exp(-2 * centre)
        pull = np.minimum(0.5 * np.log1p(surprise), sd**2 * surprise)
        grid = even_grid(centre - REACH * sd, centre + pull + REACH * sd)
        return ((x, -0.5 * ((x - centre) / sd) ** 2) for x in grid)
