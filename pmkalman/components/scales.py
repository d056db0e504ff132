"""Standard deviations that change from step to step. They stand wherever a sigma does."""

from dataclasses import dataclass

from pmkalman._support.aliases import Automatic, Parameter
from pmkalman.binding.scalings import Scaling
from pmkalman.core.part import Part


@dataclass(frozen=True, eq=False)
class Scale:
    sigma: Parameter = Automatic()


@dataclass(frozen=True, eq=False)
class HeavyTailed(Scale):
    """Makes a shock Student's t, through a latent scale at each step.

    In `Noise` it allows for outliers, and in a `Level` for breaks. `scales` shows where they are.

    Parameters
    ----------
    sigma : number, array or tensor
        The scale of the t distribution.
    nu : number, array or tensor
        Its degrees of freedom.
    """

    nu: Parameter = Automatic()


@dataclass(frozen=True, eq=False)
class Volatile(Scale):
    """A standard deviation whose logarithm is an AR(1) around ``log(sigma)``.

    Parameters
    ----------
    sigma : number, array or tensor
    volatility : number, array or tensor
        The standard deviation of the logarithm's shocks.
    persistence : number, array or tensor
        From 0 to 1. At 1 the logarithm is a random walk, which starts from `sigma` one step before
        the data. Below 1 it starts stationary.
    """

    volatility: Parameter = Automatic()
    persistence: Parameter = 1


def scaling_for(part: Part, argument: str, scale: Scale, copies: int, is_noise: bool) -> Scaling:
    """Shocks that share a sigma share its path. So many `copies` of the sigma serve the outputs."""
    count = part.Z.rows if is_noise else part.Q.rows
    own = {"level_sigma": range(copies), "slope_sigma": range(copies, count)}.get(
        argument, range(count)
    )
    path_of = tuple(shock % copies if shock in own else -1 for shock in range(count))
    return Scaling(argument, scale, is_noise, path_of)
