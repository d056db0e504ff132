"""Coordinates in which the latent scales sample well. They do not change the model."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.transforms import Transform

from pmkalman.core.arrays import Array, library
from pmkalman.graph.recursion import autoregression


class StandardisedLog(Transform):
    """The logarithm of a gamma variable with mean 1, roughly standardised.

    Its prior then hardly depends on the shape, so the sampler meets no funnel between the two.
    """

    name = "standardlog"
    ndim_supp = 0

    @staticmethod
    def _moments(shape: Any) -> tuple[Any, Any]:
        return -0.5 / shape, pt.sqrt(1 / shape + 0.5 / shape**2)

    def forward(self, value: Any, *inputs: Any) -> Any:
        mean, sd = self._moments(inputs[-2])
        return (pt.log(value) - mean) / sd

    def backward(self, value: Any, *inputs: Any) -> Any:
        mean, sd = self._moments(inputs[-2])
        return pt.exp(mean + sd * value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        mean, sd = self._moments(inputs[-2])
        return mean + sd * value + pt.log(sd)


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
        return phi / gain, volatility / pt.sqrt(gain), intercept

    def forward(self, value: Any, *inputs: Any) -> Any:
        memory, sd, intercept = self._recursion(inputs)
        return (value - memory * _step_before(value, self.axis) - intercept) / sd

    def backward(self, value: Any, *inputs: Any) -> Any:
        memory, sd, intercept = self._recursion(inputs)
        return pt.specify_shape(
            autoregression(memory, sd * value + intercept, self.axis), value.type.shape
        )

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.zeros_like(value) + pt.log(self._recursion(inputs)[1])


def _step_before(path: Array, axis: int) -> Array:
    rows = path.swapaxes(axis, -1)
    return pt.concatenate([0 * rows[..., :1], rows[..., :-1]], axis=-1).swapaxes(axis, -1)


def _shock_sds(phi: Array, volatility: Array, steps: Any, axis: int) -> Array:
    """That of the first step is stationary, unless the path is a random walk."""
    xp = library(phi, steps)
    is_first = (xp.arange(steps) < 1)[(..., *[None] * (-axis - 1))]
    return volatility / xp.sqrt(xp.where(is_first & (phi < 1), 1 - phi**2, 1.0))


def _random_path(
    axis: int, phi: Array, volatility: Array, excess: Array, rng: np.random.Generator, size: Any
) -> np.ndarray:
    path = rng.standard_normal(size) * _shock_sds(phi, volatility, size[axis], axis)
    steps, factors = (np.moveaxis(x, axis, 0) for x in (path, np.broadcast_to(phi, path.shape)))
    for step in range(1, len(steps)):
        steps[step] += factors[step] * steps[step - 1]
    return path


def _path_logp(axis: int, path: Array, phi: Array, volatility: Array, excess: Array) -> Array:
    law = pm.Normal.dist(
        phi * _step_before(path, axis), _shock_sds(phi, volatility, path.shape[axis], axis)
    )
    return check_parameters(pm.logp(law, path), phi >= 0, phi <= 1, msg="0 <= persistence <= 1")


def log_multipliers(
    name: str, transform: Preconditioned, phi: Array, volatility: Array, excess: Array, **axes: Any
) -> Array:
    """An AR(1) around zero. `excess`, the log of sigma over a typical one, is for the transform."""
    return pm.CustomDist(
        name,
        *(pt.as_tensor(x).astype("float64") for x in (phi, volatility, excess)),
        random=partial(_random_path, transform.axis),
        logp=partial(_path_logp, transform.axis),
        support_point=lambda path, *_: pt.zeros_like(path),
        default_transform=transform,
        class_name="LogVolatility",
        **axes,
    )
