"""Level, trend, seasonal, cycle and noise."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmkalman._support.aliases import AUTO, Automatic, Parameter
from pmkalman._support.machine import require_states
from pmkalman.components.common import OutputLabels, Outputs, naming, stateless
from pmkalman.components.declaring import with_priors
from pmkalman.components.seasons import held_for
from pmkalman.core import arguments
from pmkalman.core.arrays import Array, as_count
from pmkalman.core.field import Field, kron
from pmkalman.core.initial import DIFFUSE, LEVEL_START, STATIONARY, Initial, Role, Start
from pmkalman.core.part import Part, split_noise
from pmkalman.latent_scales.scaling import NOISE, SHOCKS, Drives
from pmkalman.priors.context import PriorContext
from pmkalman.priors.correlation import CORRELATION
from pmkalman.priors.kinds import Lasting, Scale, Share
from pmkalman.system import System, system_of

_FEWER_STATES = "Give harmonics= a small number, such as 10, which takes two states for each."
_LEVEL_SIGMA = Lasting(lambda context: 0.6 * context.walk())
_CYCLE_SIGMA = Lasting(lambda context: 0.5 * context.step, shape=4)


@with_priors({"sigma": _LEVEL_SIGMA, "corr": CORRELATION}, {"sigma": SHOCKS})
def Level(
    sigma: Parameter = AUTO,
    *,
    outputs: OutputLabels = None,
    corr: Parameter | None = None,
    shared: bool = False,
    name: str | None = None,
    initial: Initial | None = None,
) -> System:
    """A random walk, with a diffuse start.

    Parameters
    ----------
    sigma : number, array or tensor
        The standard deviation of a step. Its axes are batch axes, so a vector gives each series of
        a panel its own. With `outputs`, its last axis has one entry for each output.
    outputs : int or sequence of labels, optional
        Serve this many outputs, each with its own states.
    corr : (p, p), optional
        The correlation of the outputs' shocks, or `AUTO`.
    shared : bool
        Let all outputs share one set of states.
    name : str, optional
        Names the component and its states.
    initial : Initial, optional
        Replaces the component's own start.
    """
    served, names = Outputs.read(outputs, shared, corr), naming(name, "level")
    part = Part(
        T=Field.of(1.0),
        Z=Field.of(1.0),
        Q=served.shock_cov(sigma, "sigma"),
        start=(LEVEL_START,),
        states=(names["name"],),
        **names,
    )
    return system_of(served.copied(part, initial))


def read_damping(value: Any, size: int, initial: Initial | None) -> tuple[Field, Start]:
    """The damping, and the start of the states it damps."""
    damping = arguments.number(value, "damping")
    allowed = (damping.value >= 0) & (damping.value <= 1)
    damping = arguments.require(damping, allowed, "damping", "a number from 0 to 1")
    undamped = np.asarray(False if damping.symbolic else damping.first().value == 1)
    if undamped.any() and not undamped.all() and initial is None:
        raise ValueError(
            "damping is 1 for some series, which need a diffuse start, and below 1 for others. "
            "Choose one start for all with initial=."
        )
    return damping, Start(DIFFUSE, size) if undamped.any() else Start(STATIONARY, size, time=0)


def _pull_towards(drift: Parameter, damping: Field, served: Outputs) -> Field:
    """The intercept of the levels and the slopes."""
    if not damping.symbolic and (damping.value == 1).all():
        raise ValueError(
            "drift is the value that a damped slope returns to, so it needs a damping below 1. "
            "For a constant slope, use slope_sigma=0, which estimates it."
        )
    if served.labels is None or served.shared:
        target = arguments.number(drift, "drift")
    else:
        target = arguments.vector(drift, "drift", served.axis, ", one for each output")
    return kron(Field.of([[0.0], [1.0]]), target + damping * target * -1.0)


def _slope_damping_prior(context: PriorContext, name: str) -> Array:
    """A slope that returns to a drift needs no long memory to carry a trend on."""
    return (
        context.share(name, 8, 2) if context.given["drift"] is None else context.share(name, 4, 4)
    )


def _returns_to_drift(context: PriorContext) -> bool:
    """Then the slope forgets quickly, and takes over much of what the level's shocks do."""
    return isinstance(context.given["damping"], Automatic) and context.given["drift"] is not None


class _LevelSigmaOfTrend(Lasting):
    def add(self, context: PriorContext, name: str) -> Array:
        if _returns_to_drift(context) and context.rivals is None:
            return context.lasting_scale(name, self.mean(context), rivals=[])
        return super().add(context, name)


def _typical_level_sigma(context: PriorContext) -> Array:
    return (0.25 if _returns_to_drift(context) else 0.6) * context.walk()


def _slope_sigma_prior(context: PriorContext, name: str) -> Array:
    """The longer the shocks of a slope last, the smaller they must be."""
    damping = context.given["damping"]
    if _returns_to_drift(context):  # a short series may hide large turns, and a long one shows them
        size = (20 / context.own(context.sizes.count)).clip(0.15, 0.7)
        return context.lasting_scale(name, size * context.walk(is_slope=True), rivals=[])
    if isinstance(damping, int | float) and damping == 1:
        return context.lasting_scale(name, 0.05 * context.walk(1.5, is_slope=True))
    return context.lasting_scale(name, 0.12 * context.walk(1, is_slope=True))


def _drift_prior(context: PriorContext, name: str) -> Array:
    """On a link, heavy tails would let a few draws rule the forecast."""
    sd = 0.2 * context.walk(1, is_slope=True)
    return context.location(name, 0.0, sd, heavy_tails=not any(context.sizes.has_link))


@with_priors(
    {
        "level_sigma": _LevelSigmaOfTrend(_typical_level_sigma),
        "slope_sigma": _slope_sigma_prior,
        "damping": _slope_damping_prior,
        "drift": _drift_prior,
        "corr": CORRELATION,
    },
    {"level_sigma": Drives(half=0), "slope_sigma": Drives(half=1, is_slope=True)},
)
def Trend(
    level_sigma: Parameter = AUTO,
    slope_sigma: Parameter = AUTO,
    damping: Parameter = 1,
    *,
    drift: Parameter | None = None,
    outputs: OutputLabels = None,
    corr: Parameter | None = None,
    shared: bool = False,
    name: str | None = None,
    initial: Initial | None = None,
) -> System:
    """A level that moves by a slope, which itself wanders.

    The level starts diffuse. So does the slope, unless it is damped: then it starts stationary.
    The keywords are those of `Level`.

    Parameters
    ----------
    level_sigma, slope_sigma : number, array or tensor
        The standard deviations of their shocks. ``level_sigma=0`` gives a smooth trend.
    damping : number, array or tensor
        The share of the slope that is kept at each step, from 0 to 1.
    drift : number, array or tensor, optional
        The value that a damped slope returns to, in place of 0. It is shaped like a sigma.
    """
    served, prefix = Outputs.read(outputs, shared, corr), "" if name is None else f"{name}_"
    damping, slope_start = read_damping(damping, 1, initial)
    level, slope = Field.of(np.diag([1.0, 0.0])), Field.of(np.diag([0.0, 1.0]))
    part = Part(
        T=damping * slope + np.array([[1.0, 1.0], [0.0, 0.0]]),
        Z=Field.of([1.0, 0.0]),
        Q=kron(level, served.shock_cov(level_sigma, "level_sigma"))
        + kron(slope, served.shock_cov(slope_sigma, "slope_sigma")),
        c=None if drift is None else _pull_towards(drift, damping, served),
        start=(LEVEL_START, replace(slope_start, role=Role.SLOPE)),
        states=(f"{prefix}level", f"{prefix}slope"),
        **naming(name, "trend"),
    )
    return system_of(served.copied(part, initial))


def _period(value: Any, harmonic: int = 1) -> Field:
    period = arguments.number(value, "period")
    why = "" if harmonic == 1 else f", twice the highest of the harmonics ({harmonic})"
    expected = f"at least {2 * harmonic} steps{why}"
    return arguments.require(period, period.value >= 2 * harmonic, "period", expected)


def _rotations(period: Field, harmonics: Sequence[int]) -> Field:
    """A 2-by-2 rotation for each harmonic."""
    pairs = np.eye(len(harmonics))
    turns = period.map(lambda xp, x: 2 * np.pi / x) * np.repeat(harmonics, 2)[:, None]
    T = turns.map(lambda xp, x: xp.cos(x)) * np.kron(pairs, np.eye(2))
    T += turns.map(lambda xp, x: xp.sin(x)) * np.kron(pairs, [[0, 1], [-1, 0]])
    return T if T.symbolic else T.holding(np.where(abs(T.value) < 1e-15, 0.0, T.value))


def _read_harmonics(harmonics: Any) -> list[int]:
    if np.ndim(harmonics) == 0:
        count = as_count(harmonics, "harmonics", 1)
        require_states(2 * count, f"A season with {count:,} harmonics", _FEWER_STATES)
        return list(range(1, count + 1))
    listed = sorted(as_count(j, "Each of the harmonics", 1) for j in harmonics)
    if not listed or len(set(listed)) < len(listed):
        raise ValueError(f"harmonics must list distinct whole numbers; got {listed}.")
    return listed


def _seasonal_sigma_prior(context: PriorContext, name: str) -> Array:
    """With harmonics, each state has a shock of its own."""
    shocks = 1 if context.given["harmonics"] is None else context.draft.size
    return context.scale(name, 0.08 / shocks * context.walk())


@with_priors({"sigma": _seasonal_sigma_prior, "corr": CORRELATION}, {"sigma": SHOCKS})
def Seasonal(
    period: Parameter,
    sigma: Parameter = AUTO,
    harmonics: int | Sequence[int] | None = None,
    *,
    duration: int | Sequence[int] = 1,
    outputs: OutputLabels = None,
    corr: Parameter | None = None,
    shared: bool = False,
    name: str | None = None,
    initial: Initial | None = None,
) -> System:
    """A pattern that repeats every `period` steps and changes slowly, with a diffuse start.

    The keywords are those of `Level`. The default name carries the period, as in ``seasonal_12``.

    Parameters
    ----------
    period : number
        At least 2. With `harmonics` it may be fractional, an array or a tensor.
    sigma : number, array or tensor
        The standard deviation of the shocks. 0 fixes the pattern.
    harmonics : int or sequence of int, optional
        Use the trigonometric form with the first so many harmonics, or with those listed. By
        default each season has an effect, and a period's effects sum to a shock.
    duration : int or sequence of int
        The steps that each season lasts, or those of each in turn. `period` then counts seasons,
        so ``Seasonal(52, duration=7)`` gives daily data an effect for each week. The first season
        begins at the first step of the data.
    """
    served, length = Outputs.read(outputs, shared, corr), _period(period)
    fixed = None if length.symbolic or length.batch or length.varying else length.value.item()
    names = naming(name, "seasonal" if fixed is None else f"seasonal_{fixed:g}")
    label, Q = names["name"], served.shock_cov(sigma, "sigma")
    if harmonics is not None:
        listed = _read_harmonics(harmonics)
        size = 2 * len(listed) - (fixed == 2 * listed[-1])  # at that frequency the sine is zero
        states = [f"{label}_{wave}{j}" for j in listed for wave in ("cos", "sin")][:size]
        form: dict[str, Any] = {
            "T": _rotations(_period(period, listed[-1]), listed).take(range(size), range(size)),
            "Z": Field.of(np.arange(size) % 2 == 0),
            "Q": kron(Field.of(np.eye(size)), Q),
        }
    elif fixed is not None and fixed.is_integer():
        size = int(fixed) - 1
        require_states(size * served.copies, f"A season of {fixed:g} steps", _FEWER_STATES)
        states = [label, *(f"{label}_lag{lag}" for lag in range(1, size))]
        first = Field.of(np.eye(1, size))
        T = Field.of(np.eye(size, k=-1) - np.eye(size, 1))
        form = {"T": T, "Z": first, "R": first.T, "Q": Q, "shocks": (label,)}
    else:
        raise ValueError(
            f"period must be one whole number for the dummy form; got {period!r:.60}. "
            "Give harmonics= for the trigonometric form, which takes any period."
        )
    start = Start(DIFFUSE, size, role=Role.SEASONS if harmonics is None else Role.WAVES)
    part = Part(start=(start,), states=tuple(states), season=fixed or 0, **form, **names)
    return system_of(held_for(served.copied(part, initial), duration, fixed))


def _period_prior(context: PriorContext, name: str) -> Array:
    """Between the shortest wave and the length of the series, on a log scale."""
    excess = pm.LogNormal(
        context.helper("period_above_2"), 0.5 * pt.log(2 * context.sizes.span.max()), 0.6
    )
    return context.record(name, 2 + excess)


@with_priors(
    {
        "period": _period_prior,
        "damping": Share(8, 2),
        "sigma": _CYCLE_SIGMA,
        "corr": CORRELATION,
    },
    {"sigma": SHOCKS},
)
def Cycle(
    period: Parameter = AUTO,
    damping: Parameter = AUTO,
    sigma: Parameter = AUTO,
    *,
    outputs: OutputLabels = None,
    corr: Parameter | None = None,
    shared: bool = False,
    name: str | None = None,
    initial: Initial | None = None,
) -> System:
    """A damped wave that shocks keep going. It starts stationary, or diffuse if `damping` is 1.

    The keywords are those of `Level`.

    Parameters
    ----------
    period : number, array or tensor
        The length of a wave in steps, at least 2.
    damping : number, array or tensor
        The share of the amplitude that is kept at each step, from 0 to 1.
    sigma : number, array or tensor
        The standard deviation of the shocks.
    """
    served, names = Outputs.read(outputs, shared, corr), naming(name, "cycle")
    damping, start = read_damping(damping, 2, initial)
    part = Part(
        T=damping * _rotations(_period(period), [1]),
        Z=Field.of([1.0, 0.0]),
        Q=kron(Field.of(np.eye(2)), served.shock_cov(sigma, "sigma")),
        start=(replace(start, role=Role.WAVES),),
        states=(names["name"], f"{names['name']}_quadrature"),
        **names,
    )
    return system_of(served.copied(part, initial))


@with_priors({"sigma": Scale(0.6), "corr": CORRELATION}, {"sigma": NOISE})
def Noise(
    sigma: Parameter = AUTO,
    *,
    outputs: OutputLabels = None,
    corr: Parameter | None = None,
    name: str | None = None,
    initial: Initial | None = None,
) -> System:
    """Observation noise, independent over time. Several terms add their variances.

    The keywords are those of `Level`. It has no states, so `initial` has no effect.

    Parameters
    ----------
    sigma : number, array or tensor
        The standard deviation. ``TimeVarying(errors)`` gives each observation its own.
    """
    served = Outputs.read(outputs, corr=corr)
    if outputs is not None and corr is None:  # never builds a p-by-p matrix
        sigmas = arguments.vector(sigma, "sigma", served.axis, ", one for each output", gaps=True)
        noise = {"h": arguments.variance(sigmas, "sigma")}
    else:
        noise = split_noise(served.shock_cov(sigma, "sigma", gaps=True))
    return system_of(
        stateless(served, Part, trusted=corr is None, **noise, **naming(name, "noise"))
    )
