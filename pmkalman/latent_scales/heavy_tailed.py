"""`HeavyTailed`: an independent multiplier at each step."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pmkalman._support.aliases import AUTO, Length, Parameter
from pmkalman._support.docstrings import fill_docstring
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


@fill_docstring
@dataclass(frozen=True, eq=False)
class HeavyTailed(LatentScale):
    """Give a shock a Student's t distribution, to allow for outliers or breaks.

    Pass it in place of the standard deviation of a component. In `Noise` it allows for
    outliers, and in `Level` it allows for sudden breaks. After the fit, `scales` shows where
    they are.

    `StateSpace` adds a latent scale for each time step to the model. Given these scales the
    Kalman filter is exact, so the fit needs no correction.

    Parameters
    ----------
    sigma : float, array_like or tensor, default AUTO
        The scale of the t distribution. If it is left out, it gets the component's default
        prior.
    nu : float, array_like or tensor, default AUTO
        The degrees of freedom. Smaller values give heavier tails. The default prior keeps them
        above 2.

    See Also
    --------
    scales : The scale at each step, and the probability of an outlier.
    Volatile : A standard deviation that changes gradually.

    References
    ----------
    $durbin_koopman

    Examples
    --------
    >>> with pm.Model():
    ...     system = pk.Level(pk.HeavyTailed(nu=2)) + pk.Noise(pk.HeavyTailed())
    ...     obs = pk.StateSpace("flow", system, observed=pk.datasets.nile())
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
