"""Linear systems in continuous time, discretised exactly for each gap."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.polynomial import polynomial
from scipy import special

from pmkalman._support.aliases import AUTO, Parameter, Times
from pmkalman._support.docstrings import fill_docstring
from pmkalman.components.clock import on_clock
from pmkalman.components.common import naming
from pmkalman.components.declaring import with_priors
from pmkalman.core import arguments
from pmkalman.core.arrays import (
    Array,
    broadcast_leading,
    choose,
    first_positive,
    is_symbolic,
    lengths,
    library,
)
from pmkalman.core.axes import Axis
from pmkalman.core.field import Field
from pmkalman.core.initial import (
    DIFFUSE,
    KNOWN,
    LEVEL_START,
    STATIONARY,
    Initial,
    Role,
    Start,
    read_initial,
)
from pmkalman.core.part import Part
from pmkalman.graph.repeat import repeat
from pmkalman.graph.stacks import product
from pmkalman.latent_scales.scaling import SHOCKS
from pmkalman.priors.context import PriorContext
from pmkalman.priors.kinds import MEAN, Rule
from pmkalman.system import System

# A gap is halved this often, so that two terms of a Taylor series are exact to rounding.
_HALVINGS = 36


def _at_first_stamp(starts: tuple[Start, ...]) -> tuple[Start, ...]:
    return tuple(replace(start, time=1) if start.kind == KNOWN else start for start in starts)


def _template(
    own: Sequence[Start], initial: Initial | None, states: Sequence[str], **fields: Any
) -> Part:
    """A part that observes its first state, still without T and Q."""
    m, empty = len(states), Field.zeros(len(states), len(states))
    start = tuple(own) if initial is None else _at_first_stamp(read_initial(initial, states))
    return Part(
        T=empty, Q=empty, Z=Field.of(np.eye(1, m)), start=start, states=tuple(states), **fields
    )


def _double(E: Array, Q: Array, c: Array) -> tuple[Array, Array, Array]:
    """From one gap to twice that gap. ``E = T - I`` keeps its digits for a short gap."""
    T = E + np.eye(lengths(E)[-1])
    return 2 * E + product(E, E), Q + product(product(T, Q), T.mT), c + product(T, c)


def _general(template: Part, gaps: Field) -> Part:
    m, h = template.size, gaps * 0.5**_HALVINGS
    A, S, b = template.T * h, template.Q * h, (template.c or Field.zeros(m, 1)) * h
    AS = A @ S
    state = broadcast_leading(
        [f.value for f in (A + 0.5 * A @ A, S + 0.5 * (AS + AS.T), b + 0.5 * A @ b)], 2
    )
    state = repeat(_double, state, _HALVINGS)
    E, Q, c = (
        Field(value, True, np.ones((m, cols), bool)) for value, cols in zip(state, (m, m, 1))
    )
    linked = np.linalg.matrix_power(template.T.pattern | np.eye(m, dtype=bool), m)
    T = E * linked + np.eye(m)
    return replace(template, T=T, Q=0.5 * (Q + Q.T), c=template.c and c)


@fill_docstring
def ContinuousTime(
    times: Times,
    *,
    drift: Parameter,
    diffusion_cov: Parameter,
    design: Parameter,
    drift_intercept: Parameter | None = None,
    unit: str = "D",
    states: Sequence[str] | None = None,
    name: str | None = None,
    initial: Initial | None = None,
) -> System:
    """Model a linear stochastic differential equation, observed at irregular times.

    The m states follow ``dx = (drift x + drift_intercept) dt + dW``, and the p outputs are
    ``design x``. The equation is discretised exactly for each gap between observations. Add
    `Noise` for observation noise.

    The matrices take numbers or PyMC variables, and have no default priors. The states start
    diffuse (with a flat prior) by default.

    Parameters
    ----------
    $times
    drift : array_like or tensor of shape (m, m)
        The matrix that gives the expected rate of change of the states.
    diffusion_cov : array_like or tensor of shape (m, m)
        The covariance matrix of dW for one unit of time.
    design : array_like or tensor of shape (p, m)
        The matrix that maps the states to the outputs.
    drift_intercept : array_like or tensor of shape (m,), optional
        A constant rate of change that is added to the drift. It is zero by default.
    $unit
    states : sequence of str, optional
        The names of the states. By default they are numbered.
    $name
    $initial_at_first_time

    Returns
    -------
    $component

    See Also
    --------
    Brownian : A random walk in continuous time.
    OrnsteinUhlenbeck : A mean-reverting process in continuous time.

    References
    ----------
    $sarkka_solin

    Examples
    --------
    An object whose velocity is slowed by friction:

    >>> position = pd.Series([0.0, 0.9, 3.1, 3.4], index=[0.0, 1.0, 3.7, 4.1])
    >>> motion = pk.ContinuousTime(
    ...     position.index,
    ...     drift=[[0, 1], [0, -0.1]],
    ...     diffusion_cov=[[0, 0], [0, 0.01]],
    ...     design=[[1, 0]],
    ...     states=["position", "velocity"],
    ... )
    >>> smoothed = pk.smooth(motion + pk.Noise(0.1), position)
    >>> smoothed.smoothed_mean.sel(state="velocity").values.round(2)
    array([0.99, 0.9 , 0.72, 0.69])
    """
    m = arguments.required_length("drift", (drift, -1), (design, -1))
    p, why = arguments.required_length("design", (design, -2)), f", as drift has {m} columns"
    names = naming(name, "continuous")
    if states is not None and len(states) != m:
        raise ValueError(f"states has {len(states)} names; expected {m}{why}.")
    labels = states or [f"{names['name']}_{i}" for i in range(m)]
    state, output = Axis(m, "the states", states), Axis(p, "the outputs")
    template = replace(
        _template([Start(DIFFUSE, m)], initial, labels, trusted=False, **names),
        T=arguments.matrix(drift, "drift", state, state, ", a square matrix"),
        Q=arguments.covariance(diffusion_cov, "diffusion_cov", state, why),
        Z=arguments.matrix(design, "design", output, state, why),
        c=None
        if drift_intercept is None
        else arguments.vector(drift_intercept, "drift_intercept", state, why),
        outputs=output.labels,
    )
    _require_constant(*(field for _, field in template.fields()))
    return on_clock(times, unit, functools.partial(_general, template))


def _require_constant(*fields: Field) -> None:
    if any(field.varying for field in fields):
        raise ValueError("The parameters of a continuous-time component cannot be TimeVarying.")


def _variance(sigma: Any) -> Field:
    variance = arguments.variance(arguments.number(sigma, "sigma"), "sigma")
    _require_constant(variance)
    return variance


def _brownian(template: Part, variance: Field, gaps: Field) -> Part:
    if template.size == 1:
        return replace(template, T=Field.of(1.0), Q=variance * gaps)
    powers = np.array([[3.0, 2.0], [2.0, 1.0]])
    Q = Field(gaps.value**powers / powers, True, powers > 0)
    return replace(template, T=gaps * np.eye(2, k=1) + np.eye(2), Q=variance * Q)


def _gap_and_span(context: PriorContext) -> tuple[Array, Array]:
    """For each series, the mean time between two of its values, and that from first to last."""
    times, sizes = context.rows[..., 0, 0], context.sizes
    if context.draft.source is not None and context.draft.source.has_own_times:
        spans, gaps = np.ptp(times, axis=-1), (np.diff(times) > 0).sum(-1)
        usual = first_positive(np.array(spans.sum() / max(gaps.sum(), 1)))
        gap = (spans + usual) / (gaps + 1)  # a series with one row has the usual gap
        return gap, np.maximum(spans, gap)
    whole = first_positive((times.max(-1) - times.min(-1)).mean())
    span = whole / first_positive(context.steps - 1.0) * first_positive(sizes.span - 1)
    return context.own(span / first_positive(sizes.count - 1)), context.own(span)


def _diffusion(size: float, power: float) -> Rule:
    """A scale that moves the output by so many typical steps within a typical gap."""

    def add(context: PriorContext, name: str) -> Array:
        step = context.own(context.sizes.lasting_step(is_slope=power > 1))
        return context.lasting_scale(name, size * step / _gap_and_span(context)[0] ** power)

    return Rule(add)


def _memory(sign: int) -> Rule:
    """A time, or with the sign -1 a rate, midway between the gap and the span on a log scale."""

    def add(context: PriorContext, name: str) -> Array:
        gap, span = _gap_and_span(context)
        return pm.LogNormal(context.name(name), 0.5 * sign * np.log(gap * span).mean(), 1.0)

    return Rule(add)


@fill_docstring
@with_priors({"sigma": _diffusion(0.6, 0.5)}, {"sigma": SHOCKS})
def Brownian(
    times: Times,
    sigma: Parameter = AUTO,
    *,
    unit: str = "D",
    name: str | None = None,
    initial: Initial | None = None,
) -> System:
    """Model a random walk in continuous time, for data at irregular times.

    The state follows ``dx = sigma dW``, so the variance of a change is proportional to the time
    that has passed. It starts diffuse (with a flat prior).

    $component_parameters

    Parameters
    ----------
    $times
    sigma : float, array_like or tensor, default AUTO
        The standard deviation of the change over one unit of time.
    $unit
    $name
    $initial_at_first_time

    Returns
    -------
    $component

    See Also
    --------
    Level : The same for equally spaced data.
    IntegratedBrownian : A smooth trend in continuous time.

    References
    ----------
    $sarkka_solin

    Examples
    --------
    >>> y = pd.Series([1.0, 1.4, 1.2], pd.to_datetime(["2024-01-01", "2024-01-03", "2024-01-20"]))
    >>> future = pk.forecast(pk.Brownian(y.index, sigma=0.1), ["2024-01-24", "2024-02-05"], y=y)
    >>> future.observed_sd.values.round(2).ravel()
    array([0.2, 0.4])
    """
    names = naming(name, "brownian")
    template = _template([LEVEL_START], initial, [names["name"]], **names)
    return on_clock(times, unit, functools.partial(_brownian, template, _variance(sigma)))


@fill_docstring
@with_priors({"sigma": _diffusion(0.2, 1.5)}, {"sigma": SHOCKS})
def IntegratedBrownian(
    times: Times,
    sigma: Parameter = AUTO,
    *,
    unit: str = "D",
    name: str | None = None,
    initial: Initial | None = None,
) -> System:
    """Model a smooth trend in continuous time, for data at irregular times.

    The slope of the level is a Brownian motion: ``d level = slope dt`` and
    ``d slope = sigma dW``. Both start diffuse (with a flat prior). With `Noise` added, the
    smoothed level is a cubic smoothing spline.

    $component_parameters

    Parameters
    ----------
    $times
    sigma : float, array_like or tensor, default AUTO
        The standard deviation of the slope's change over one unit of time.
    $unit
    $name
    $initial_at_first_time

    Returns
    -------
    $component

    See Also
    --------
    Trend : A trend for equally spaced data.

    References
    ----------
    $durbin_koopman

    Examples
    --------
    >>> y = pd.Series([0.0, 2.0, 7.4, 8.2], index=[0.0, 1.0, 3.7, 4.1])
    >>> system = pk.IntegratedBrownian(y.index, sigma=0.1) + pk.Noise(0.5)
    >>> pk.smooth(system, y).smoothed_mean.sel(state="slope").values.round(2)
    array([2., 2., 2., 2.])
    """
    prefix, names = "" if name is None else f"{name}_", naming(name, "integrated_brownian")
    template = _template(
        [LEVEL_START, Start(DIFFUSE, 1, role=Role.SLOPE)],
        initial,
        [f"{prefix}level", f"{prefix}slope"],
        **names,
    )
    return on_clock(times, unit, functools.partial(_brownian, template, _variance(sigma)))


@functools.cache
def _matern_terms(m: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """With x the scaled gap, ``T = exp(-x) Σ xᵏ A[k]`` and ``Q = Σ P(k + 1, 2x) B[k]``.

    P is the regularised incomplete gamma function. All terms of Q keep their digits as x -> 0.
    """
    nilpotent = np.eye(m, k=1) + np.eye(m)
    nilpotent[-1] -= polynomial.polypow([1, 1], m)[:-1]
    A = [np.linalg.matrix_power(nilpotent, k) / math.factorial(k) for k in range(m)]
    B = [np.zeros((m, m)) for _ in range(2 * m - 1)]
    for i, j in np.ndindex(m, m):
        B[i + j] += np.outer(A[i][:, -1], A[j][:, -1]) * math.factorial(i + j) / 2 ** (i + j)
    return A, [term / np.sum(B, axis=0)[0, 0] for term in B]


def _incomplete_gammas(x: Array, decay: Array, count: int) -> list[Array]:
    """P(1, 2x) to P(count, 2x). `decay` is exp(-x). Each adds a positive term to the next."""
    terms = [decay * decay]
    for k in range(1, count):
        terms.append(terms[-1] * (x * (2 / k)))
    values = [(pt if is_symbolic(x) else special).gammainc(float(count), 2 * x)]
    for term in terms[:0:-1]:
        values.append(values[-1] + term)
    return values[::-1]


def _matern(template: Part, variance: Field, rate: Field, gaps: Field) -> Part:
    A, B = _matern_terms(template.size)
    x = rate * gaps
    decay = library(x.value).exp(-x.value)
    T = functools.reduce(
        Field.__add__, (x.holding(x.value**k * decay) * A[k] for k in range(len(A)))
    )
    gammas = _incomplete_gammas(x.value, decay, len(B))
    Q = functools.reduce(
        Field.__add__, (x.holding(gamma) * (variance * term) for gamma, term in zip(gammas, B))
    )
    return replace(template, T=T, Q=Q)


def _stationary_process(
    times: Any,
    unit: str,
    m: int,
    variance: Field,
    rate: Field,
    initial: Initial | None,
    **fields: Any,
) -> System:
    _require_constant(rate)
    limit = np.round(sum(_matern_terms(m)[1]) * 3, 12) / 3  # its entries are thirds
    own = Start(STATIONARY, m, Field.zeros(m, 1), variance * limit)
    states = [fields["name"], *(f"{fields['name']}_derivative{i}" for i in range(1, m))]
    template = _template([own], initial, states, **fields)
    return on_clock(times, unit, functools.partial(_matern, template, variance, rate))


@fill_docstring
@with_priors({"sigma": _diffusion(0.8, 0.5), "rate": _memory(-1), "mean": MEAN}, {"sigma": SHOCKS})
def OrnsteinUhlenbeck(
    times: Times,
    sigma: Parameter = AUTO,
    rate: Parameter = AUTO,
    *,
    mean: Parameter | None = None,
    unit: str = "D",
    name: str | None = None,
    initial: Initial | None = None,
) -> System:
    """Model a mean-reverting process in continuous time, for data at irregular times.

    The state follows ``dx = -rate x dt + sigma dW``, and the output is ``mean + x``. It starts
    from its stationary distribution, whose variance is ``sigma² / (2 rate)``.

    $component_parameters

    Parameters
    ----------
    $times
    sigma : float, array_like or tensor, default AUTO
        The scale of the shocks dW over one unit of time.
    rate : float, array_like or tensor, default AUTO
        The speed of the return to the mean. A deviation halves in ``log(2) / rate`` units of
        time.
    mean : float, array_like or tensor, optional
        The value that the output returns to. Pass `AUTO` to estimate it. It is zero by default.
    $unit
    $name
    $initial_at_first_time

    Returns
    -------
    $component

    See Also
    --------
    Matern : Smoother stationary processes.
    ARIMA : Autoregressions for equally spaced data.

    References
    ----------
    $sarkka_solin

    Examples
    --------
    >>> y = pd.Series([11.0, 12.5, 14.0], index=[0.0, 0.7, 3.0])
    >>> system = pk.OrnsteinUhlenbeck(y.index, sigma=1.0, rate=np.log(2), mean=10.0)
    >>> pk.table(pk.forecast(system, [4.0, 5.0], y=y))["mean"].round(2).tolist()
    [12.0, 11.0]
    """
    rate = arguments.positive(rate, "rate")
    variance = _variance(sigma) * rate.map(lambda xp, x: 0.5 / x)
    d = None if mean is None else arguments.number(mean, "mean")
    return _stationary_process(times, unit, 1, variance, rate, initial, d=d, **naming(name, "ou"))


def _amplitude_prior(context: PriorContext, name: str) -> Array:
    return context.scale(name, context.own(context.sizes.sd))


@fill_docstring
@with_priors({"sigma": _amplitude_prior, "lengthscale": _memory(1)}, {"sigma": SHOCKS})
def Matern(
    times: Times,
    sigma: Parameter = AUTO,
    lengthscale: Parameter = AUTO,
    nu: float = 1.5,
    *,
    unit: str = "D",
    name: str | None = None,
    initial: Initial | None = None,
) -> System:
    """Model a Gaussian process over time, with a Matérn covariance.

    This is the process of ``pm.gp.cov.Matern12``, ``Matern32`` or ``Matern52``, but its cost
    grows only linearly with the number of observations. It starts from its stationary
    distribution. Its mean is zero, so add ``pk.Level(0)`` unless the data are centred.

    The states are the process and its derivatives. In the derivatives, time is counted in units
    of ``lengthscale / sqrt(2 nu)``.

    $component_parameters

    Parameters
    ----------
    $times
    sigma : float, array_like or tensor, default AUTO
        The standard deviation of the process.
    lengthscale : float, array_like or tensor, default AUTO
        The time over which the correlation decays. It is the ``ls`` of PyMC's covariance
        functions.
    nu : {0.5, 1.5, 2.5}, default 1.5
        The smoothness. The paths have no derivative at 0.5, one at 1.5 and two at 2.5.
    $unit
    $name
    $initial_at_first_time

    Returns
    -------
    $component

    See Also
    --------
    OrnsteinUhlenbeck : The case ``nu=0.5``, with other parameters.

    References
    ----------
    - Hartikainen, J. and Särkkä, S. (2010). Kalman filtering and smoothing solutions to
      temporal Gaussian process regression models. *IEEE International Workshop on Machine
      Learning for Signal Processing*, 379-384.

    Examples
    --------
    >>> y = pk.datasets.co2().dropna()
    >>> process = pk.Matern(y.index, sigma=20, lengthscale=400, unit="W")
    >>> future = pk.forecast(process + pk.Level(0) + pk.Noise(2), ["2002-03-01"], y=y)
    >>> pk.table(future)["mean"].round().tolist()
    [369.0]
    """
    choose(nu, "nu", (0.5, 1.5, 2.5))
    rate = arguments.positive(lengthscale, "lengthscale").map(lambda xp, x: math.sqrt(2 * nu) / x)
    names = naming(name, "matern")
    return _stationary_process(times, unit, int(nu + 0.5), _variance(sigma), rate, initial, **names)
