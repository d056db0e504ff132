"""Level, trend, seasonal, cycle and noise."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmkalman._support.aliases import AUTO, Automatic, Parameter
from pmkalman._support.docstrings import fill_docstring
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


@fill_docstring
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
    """Model a level that follows a random walk.

    The level moves as ``level[t] = level[t-1] + sigma * w[t]``, where w is standard normal. It
    starts diffuse, which means that its first value has a flat prior. Adding `Noise` gives the
    local level model.

    $component_parameters

    Parameters
    ----------
    sigma : float, array_like or tensor, default AUTO
        The standard deviation of the level's change in one step. Use 0 for a constant level. A
        vector gives each series of a panel its own value, unless `outputs` is given.
    $outputs
    $corr
    $shared
    $name
    $initial

    Returns
    -------
    $component

    See Also
    --------
    Trend : A level with a slope.
    Brownian : A random walk observed at irregular times.

    References
    ----------
    $harvey

    Examples
    --------
    >>> with pm.Model() as model:
    ...     obs = pk.StateSpace("flow", pk.Level() + pk.Noise(), observed=pk.datasets.nile())
    >>> model.free_RVs
    [level_sigma, noise_sigma]

    Two outputs whose levels have correlated shocks:

    >>> pk.Level([0.5, 0.2], outputs=["gdp", "jobs"], corr=[[1, 0.6], [0.6, 1]]).states
    ('level[gdp]', 'level[jobs]')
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


@fill_docstring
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
    """Model a local linear trend: a level whose slope also changes over time.

    With standard normal shocks w and v, the two states move as::

        level[t] = level[t-1] + slope[t-1] + level_sigma * w[t]
        slope[t] = damping * slope[t-1] + slope_sigma * v[t]

    Both start diffuse (with a flat prior), except that a damped slope starts from its
    stationary distribution.

    $component_parameters

    Parameters
    ----------
    level_sigma : float, array_like or tensor, default AUTO
        The standard deviation of the shocks to the level. Use 0 for a smooth trend.
    slope_sigma : float, array_like or tensor, default AUTO
        The standard deviation of the shocks to the slope. Use 0 for a constant slope.
    damping : float, array_like or tensor, default 1
        The share of the slope that is kept from one step to the next, between 0 and 1. Pass
        `AUTO` to estimate it. If it is a random variable, it must stay below 1.
    drift : float, array_like or tensor, optional
        The long-run slope that a damped slope returns to, so that forecasts keep rising. Pass
        `AUTO` to estimate it. It has the same shape as the standard deviations. By default a
        damped slope returns to 0. Any drift, even 0, also selects default priors under which the
        slope returns more quickly.
    $outputs
    $corr
    $shared
    $name
    $initial

    Returns
    -------
    $component

    See Also
    --------
    Level : A level without a slope.
    structural : A damped trend, a season and noise, ready to fit.

    References
    ----------
    $harvey

    Examples
    --------
    >>> gdp = 100 * np.log(pk.datasets.macro()["realgdp"])
    >>> system = pk.Trend(level_sigma=0, slope_sigma=0.025) + pk.Noise(1.0)
    >>> states = pk.smooth(system, gdp).smoothed_mean
    >>> states.sel(time="2000-01-01").to_pandas().round(2).to_dict()
    {'level': 929.68, 'slope': 0.81}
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


@fill_docstring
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
    """Model a seasonal pattern that may change slowly over time.

    By default each season has its own effect, and the effects of one whole period sum to a
    normal shock with mean zero (the dummy form). With `harmonics`, the pattern is a sum of
    sines and cosines instead (the trigonometric form), which needs fewer states for a long
    period. The states start diffuse. The default name includes the period, as in
    ``seasonal_12``.

    $component_parameters

    Parameters
    ----------
    period : float, array_like or tensor
        The number of steps after which the pattern repeats, such as 12 for monthly data. It
        must be at least 2. The dummy form needs one whole number. With `harmonics` it may be
        fractional, such as 52.18, or an array or a tensor.
    sigma : float, array_like or tensor, default AUTO
        The standard deviation of the shocks to the pattern. Use 0 for a fixed pattern.
    harmonics : int or sequence of int, optional
        Use the trigonometric form. A number k keeps the first k harmonics, and a list keeps the
        harmonics that it names.
    duration : int or sequence of int, default 1
        The number of steps that each season lasts, or a list with the duration of each season
        in turn. `period` then counts seasons, so ``Seasonal(52, duration=7)`` gives daily data
        an effect for each week. The first season begins at the first step of the data.
    $outputs
    $corr
    $shared
    $name
    $initial

    Returns
    -------
    $component

    See Also
    --------
    Cycle : A wave whose period is estimated.
    Holidays : Effects of days that move in the calendar.

    References
    ----------
    $harvey

    Examples
    --------
    >>> pk.Seasonal(4).states
    ('seasonal_4', 'seasonal_4_lag1', 'seasonal_4_lag2')

    A yearly pattern in weekly data, with two harmonics:

    >>> pk.Seasonal(52.18, harmonics=2, name="year").states
    ('year_cos1', 'year_sin1', 'year_cos2', 'year_sin2')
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


@fill_docstring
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
    """Model a stochastic cycle, such as a business cycle.

    The cycle is a damped wave that is kept going by shocks, so its amplitude and phase change
    over time. It starts from its stationary distribution, or diffuse if `damping` is the number
    1.

    $component_parameters

    Parameters
    ----------
    period : float, array_like or tensor, default AUTO
        The length of one wave in time steps, at least 2. The default prior is wide, so give
        your own if you expect a certain length.
    damping : float, array_like or tensor, default AUTO
        The share of the amplitude that is kept from one step to the next, between 0 and 1.
    sigma : float, array_like or tensor, default AUTO
        The standard deviation of the shocks.
    $outputs
    $corr
    $shared
    $name
    $initial

    Returns
    -------
    $component

    See Also
    --------
    Seasonal : A pattern with a known period.

    References
    ----------
    $harvey

    Examples
    --------
    >>> gdp = 100 * np.log(pk.datasets.macro()["realgdp"])
    >>> with pm.Model():
    ...     cycle = pk.Cycle(period=pm.Uniform("period", 6, 40))
    ...     obs = pk.StateSpace("gdp", pk.Trend(level_sigma=0) + cycle, observed=gdp)
    >>> cycle.states
    ('cycle', 'cycle_quadrature')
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


@fill_docstring
@with_priors({"sigma": Scale(0.6), "corr": CORRELATION}, {"sigma": NOISE})
def Noise(
    sigma: Parameter = AUTO,
    *,
    outputs: OutputLabels = None,
    corr: Parameter | None = None,
    name: str | None = None,
    initial: Initial | None = None,
) -> System:
    """Model Gaussian observation noise that is independent over time.

    Most models need one `Noise` term. If a sum has several, their variances add.

    $component_parameters

    Parameters
    ----------
    sigma : float, array_like or tensor, default AUTO
        The standard deviation of the noise. If each observation has a known standard error,
        pass ``pk.TimeVarying(errors)``.
    $outputs
    $corr
    name : str, optional
        The name of the component, which also labels its default priors.
    initial : Initial, optional
        This has no effect, because noise has no states.

    Returns
    -------
    $component

    See Also
    --------
    HeavyTailed : Noise with outliers.
    Volatile : Noise whose size changes over time.

    Examples
    --------
    A measurement with a large standard error counts for less:

    >>> system = pk.Level(0) + pk.Noise(pk.TimeVarying([1.0, 1.0, 10.0]))
    >>> pk.smooth(system, [10.0, 12.0, 30.0]).smoothed_mean.values.round(2).ravel()
    array([11.09, 11.09, 11.09])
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
