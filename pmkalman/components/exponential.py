"""Exponential smoothing, in its additive innovations form."""

from dataclasses import replace

import numpy as np
import pymc as pm

from pmkalman._support.aliases import AUTO, Parameter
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
    """Additive exponential smoothing: one error drives the output and all the states.

    The states are the level, the slope and the coming seasons as they stand before a step, and that
    step's error. They start diffuse, but for the error and a damped slope, which start stationary.
    It needs no `Noise`. `name` and `initial` are as for `Level`.

    Parameters
    ----------
    alpha, beta, gamma : number, array or tensor
        The shares of the error that go to the level, the slope and the season, as in statsmodels'
        ``ETSModel``. Usually ``0 < beta < alpha < 1`` and ``0 < gamma < 1 - alpha``. Without `beta`
        there is no slope, and without `period` no season.
    sigma : number, array or tensor
        The standard deviation of the error.
    period : int, optional
        The length of the season.
    damping : number, array or tensor
        The share of the slope that is kept at each step, from 0 to 1.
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
