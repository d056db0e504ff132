"""`HeavyTailed`: an independent multiplier at each step."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pmkalman._support.aliases import AUTO, Length, Parameter
from pmkalman.core.arrays import Array, Tensor
from pmkalman.latent_scales.base import REACH, LatentScale, Nodes, Shock, Values, even_grid
from pmkalman.priors.context import PriorContext


class StandardisedLog(Transform):
    """The logarithm of a gamma variable with mean 1, roughly standardised.

    Its prior then hardly depends on the shape, so the sampler meets no funnel between the two.
    """

    name = "standardlog"
    ndim_supp = 0

    @staticmethod
    def _moments(shape: Array) -> tuple[Tensor, Tensor]:
        return -0.5 / shape, pt.sqrt(1 / shape + 0.5 / shape**2)

    def forward(self, value: Array, *inputs: Array) -> Array:
        mean, sd = self._moments(inputs[-2])
        return ((pt.log(value) - mean) / sd).astype(value.dtype)

    def backward(self, value: Array, *inputs: Array) -> Array:
        mean, sd = self._moments(inputs[-2])
        return pt.exp(mean + sd * value).astype(value.dtype)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        mean, sd = self._moments(inputs[-2])
        return mean + sd * value + pt.log(sd)


@dataclass(frozen=True, eq=False)
class HeavyTailed(LatentScale):
    """Makes a shock Student's t, through a latent scale at each step.

    In `Noise` it allows for outliers, and in a `Level` for breaks. `scales` shows where they are.

    Parameters
    ----------
    sigma : number, array or tensor
        The scale of the t distribution.
    nu : number, array or tensor
        Its degrees of freedom.
    """

    nu: Parameter = AUTO

    has_outliers, has_memory = True, False

    def default(self, context: PriorContext, name: str, shape: tuple[Length, ...]) -> Array:
        return context.record(name, 2 + pm.Gamma(context.helper("nu_above_2"), 2, 0.25))

    def add_path(
        self, context: PriorContext, values: Values, shock: Shock, **axes: Any
    ) -> tuple[Tensor, Tensor]:
        half = values["nu"] / 2 if context.by_output else values["nu"][..., 0] / 2
        precision = pm.Gamma(
            context.name("precision"), half, half, default_transform=StandardisedLog(), **axes
        )
        return precision, precision**-0.5

    def continued(
        self, values: Values, last: np.ndarray, shape: tuple[int, ...], rng: np.random.Generator
    ) -> np.ndarray:
        return np.sqrt(values["nu"] / rng.chisquare(values["nu"], shape))

    def log_prior(self, values: Values, logs: np.ndarray) -> np.ndarray:
        return -values["nu"] * (logs + 0.5 * np.expm1(-2 * logs))

    def nodes(self, values: Values, multipliers: np.ndarray, squared_error: np.ndarray) -> Nodes:
        nu = values["nu"]
        sd, peak = np.sqrt(0.5 / nu), 0.5 * np.log((nu + squared_error) / (nu + 1))
        low = -0.5 * np.log1p(REACH * 2 * sd + 20 / nu)
        high = np.maximum(peak, 0) + REACH * sd + 12 / nu
        return ((x, self.log_prior(values, x)) for x in even_grid(low, high))
