"""Exponential smoothing, in its additive innovations form."""

from dataclasses import replace

import numpy as np
import pymc as pm

from pmkalman._support.aliases import AUTO, Parameter
from pmkalman._support.docstrings import fill_docstring
from pmkalman._support.machine import require_states
from pmkalman.components.common import naming
from pmkalman.components.declaring import with_priors
from pmkalman.components.structural import read_damping
from pmkalman.core import arguments
from pmkalman.core.arrays import Array, as_array, as_count
from pmkalman.core.field import Field, place
from pmkalman.core.initial import DIFFUSE, STATIONARY, Initial, Role, Start, read_initial
from pmkalman.core.part import Part
from pmkalman.latent_scales.scaling import SHOCKS
from pmkalman.priors.context import Arguments, PriorContext
from pmkalman.priors.kinds import Share
from pmkalman.system import System, system_of


def _with_gamma(given: Arguments) -> Arguments:
    is_left_out = given["gamma"] is None and given["period"] is not None
    return given | {"gamma": AUTO} if is_left_out else given


def _count_seasons(gamma: Parameter | None, period: int | None) -> int:
    """The effects sum to zero, so one of them needs no state."""
    if gamma is not None and period is None:
        raise TypeError("gamma belongs to the season, so it needs period=.")
    if period is None:
        return 0
    period = as_count(period, "period", 2)
    require_states(period, f"A season of {period:,} steps", "Use pk.Seasonal with harmonics=.")
    return period - 1


def _beta_prior(context: PriorContext, name: str) -> Array:
    return context.record(
        name, context.given["alpha"] * pm.Beta(context.helper("beta_share"), 1.5, 6)
    )


def _gamma_prior(context: PriorContext, name: str) -> Array:
    share = pm.Beta(context.helper("gamma_share"), 1.5, 3)
    return context.record(name, (1 - as_array(context.given["alpha"], "alpha")) * share)


@fill_docstring
@with_priors(
    {
        "alpha": Share(2, 2),
        "beta": _beta_prior,
        "gamma": _gamma_prior,
        "damping": Share(8, 2),
        "sigma": lambda context, name: context.scale(name, 0.8 * context.walk(0)),
    },
    {"sigma": SHOCKS},
    read=_with_gamma,
)
def ETS(
    alpha: Parameter = AUTO,
    beta: Parameter | None = None,
    gamma: Parameter | None = None,
    *,
    sigma: Parameter = AUTO,
    period: int | None = None,
    damping: Parameter = 1,
    name: str | None = None,
    initial: Initial | None = None,
) -> System:
    """Model a series by additive exponential smoothing.

    This is the innovations form, in which a single error drives both the observation and all
    the states, so the model needs no `Noise`. The parameters are those of statsmodels'
    ``ETSModel``. Usually ``0 < beta < alpha < 1`` and ``0 < gamma < 1 - alpha``.

    The states are the level, the slope and the coming seasonal effects as they stand before a
    time step, followed by the error of that step. The error and a damped slope start from their
    stationary distributions, and the other states start diffuse.

    $component_parameters

    Parameters
    ----------
    alpha : float, array_like or tensor, default AUTO
        The smoothing parameter of the level: the share of each error that is added to it.
    beta : float, array_like or tensor, optional
        The share of each error that is added to the slope. Pass `AUTO` to estimate it. Without
        it the model has no slope.
    gamma : float, array_like or tensor, optional
        The share of each error that is added to the seasonal effect. It needs `period`, and
        gets a default prior if only `period` is given.
    sigma : float, array_like or tensor, default AUTO
        The standard deviation of the error.
    period : int, optional
        The number of steps in a seasonal period. Without it the model has no season.
    damping : float, array_like or tensor, default 1
        The share of the slope that is kept from one step to the next, between 0 and 1. Pass
        `AUTO` to estimate it.
    $name
    $initial

    Returns
    -------
    $component

    See Also
    --------
    structural : A trend and a season with separate shocks.

    References
    ----------
    - Hyndman, R. J., Koehler, A. B., Ord, J. K. and Snyder, R. D. (2008). *Forecasting with
      Exponential Smoothing: The State Space Approach*. Springer.

    Examples
    --------
    >>> future = pk.forecast(pk.ETS(alpha=0.25, sigma=140), 2, y=pk.datasets.nile())
    >>> pk.table(future)["mean"].round().to_dict()
    {1971: 804.0, 1972: 804.0}

    Holt-Winters for monthly data, with default priors:

    >>> system = pk.ETS(beta=pk.AUTO, period=12)
    """
    names, seasons = naming(name, "ets"), _count_seasons(gamma, period)
    phi, slope_start = read_damping(damping, 1, initial)
    if beta is None and slope_start.kind != DIFFUSE:
        raise TypeError("damping applies to the slope. Give beta= too, or leave damping out.")
    first_season = 1 + (beta is not None)
    error = first_season + seasons
    m, to_level = error + 1, arguments.number(alpha, "alpha")
    one = Field.of(1.0)
    moves, seen = [(0, 0, one)], [(0, 0, one), (0, error, one)]
    states, starts = ["level"], [Start(DIFFUSE, 1, role=Role.LEVEL)]
    if beta is not None:
        moves += [(0, 1, phi), (1, 1, phi), (1, error, arguments.number(beta, "beta"))]
        seen.append((0, 1, phi))
        states.append("slope")
        starts.append(replace(slope_start, role=Role.SLOPE))
    if seasons:
        # The season's mean share of the error goes to the level, which keeps its sum at zero.
        mean_share = arguments.number(gamma, "gamma") * (1 / (seasons + 1))
        turn = np.eye(seasons, k=1)
        turn[-1] = -1.0
        to_level = to_level + mean_share
        moves.append((first_season, first_season, Field.of(turn)))
        moves.append((first_season, error, mean_share * -np.ones((seasons, 1))))
        seen.append((0, first_season, one))
        states += ["season", *(f"season_lead{lead}" for lead in range(1, seasons))]
        starts.append(Start(DIFFUSE, seasons, role=Role.SEASONS))
    labels = [f"{names['name']}_{state}" for state in (*states, "error")]
    own_start = (*starts, Start(STATIONARY, 1, time=0))
    part = Part(
        T=place(m, m, [*moves, (0, error, to_level)]),
        Z=place(1, m, seen),
        R=Field.of(np.eye(m, 1, -error)),
        Q=arguments.variance(arguments.number(sigma, "sigma"), "sigma"),
        start=own_start if initial is None else read_initial(initial, labels),
        states=tuple(labels),
        shocks=(labels[-1],),
        **names,
    )
    return system_of(part)
