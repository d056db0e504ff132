"""Vector ARMA processes."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pmkalman._support.aliases import AUTO, Automatic, Label, Parameter
from pmkalman._support.docstrings import fill_docstring
from pmkalman._support.machine import require_states
from pmkalman.components.common import OutputLabels, Outputs, naming
from pmkalman.components.declaring import with_priors
from pmkalman.components.orders import (
    FEWER_LAGS,
    count_outputs,
    lags_or_auto,
    read_order,
    require_lags,
)
from pmkalman.core import arguments
from pmkalman.core.arrays import Array, as_array, current_length, static_shape
from pmkalman.core.axes import Axis, LeadingLabels
from pmkalman.core.field import Field, place, side_by_side, stacked
from pmkalman.core.initial import Initial, read_initial
from pmkalman.core.lengths import expect_length
from pmkalman.core.part import Part
from pmkalman.latent_scales.scaling import SHOCKS
from pmkalman.priors.context import Arguments, PriorContext
from pmkalman.priors.correlation import CORRELATION
from pmkalman.priors.guided import Turned, guided_normal
from pmkalman.priors.kinds import Rule, Scale
from pmkalman.system import System, system_of


def _lag_size(value: Any, name: str) -> int | None:
    """The size of the lag matrices, or None if there are none."""
    array = as_array(() if value is None else value, name)
    return None if 0 in static_shape(array) else arguments.required_length(name, (array, -1))


def lag_matrices(value: Any, name: str, k: Axis) -> list[Field]:
    if _lag_size(value, name) is None:
        return []
    array = as_array(value, name)
    if array.ndim < 3:
        return [arguments.matrix(value, name, k, k)]
    if (lags := current_length(array, -3)) is None:
        raise ValueError(
            f"The number of lags in {name} is unknown. Give the tensor a static shape."
        )
    require_states(lags * k.size, f"A process with {lags:,} lags", FEWER_LAGS)
    stack = arguments.matrix(value, f"Each lag of {name}", k, k)  # the lags are its last batch axis
    values = expect_length(
        stack.value, -4, lags, f"{name} has {{found}} lags; expected {{wanted}}."
    )
    labels = LeadingLabels(tuple((axis + 1, x) for axis, x in stack.labels.by_axis if axis < -4))
    return [replace(stack, value=values[..., lag, :, :, :], labels=labels) for lag in range(lags)]


def companion(
    ar: list[Field],
    ma: list[Field],
    Q: Field,
    labels: list[Label],
    initial: Initial | None,
    **more: Any,
) -> Part:
    """The states are the current and past values, and then the current and past shocks."""
    k = Q.rows
    ar = ar or [Field.zeros(k, k)]
    values, m = k * len(ar), k * (len(ar) + len(ma))
    moves = np.eye(m, k=-k)
    moves[values : values + k] = 0.0
    states = [f"{label}_lag{lag}" if lag else label for lag in range(len(ar)) for label in labels]
    states += [f"{label}_shock{lag}" for lag in range(len(ma)) for label in labels]
    return Part(
        T=place(m, m, [(0, 0, Field.of(moves)), (0, 0, side_by_side(ar + ma))]),
        Z=Field.of(np.eye(k, m)),
        R=None if m == k else Field.of(np.eye(m, k) + np.eye(m, k, -values)),
        Q=Q,
        start=read_initial(initial or Initial.stationary(), states),
        states=tuple(states),
        shocks=tuple(labels),
        trusted=False,
        **more,
    )


def _read_order(given: Arguments) -> Arguments:
    found = given | {"order": None}
    if (order := given["order"]) is not None:
        p, q = read_order((order, 0) if np.ndim(order) == 0 else order, "order", "pq")
        size = count_outputs(given, "VARMA")
        found["ar"] = lags_or_auto(given["ar"], "ar", p, size, size)
        found["ma"] = lags_or_auto(given["ma"], "ma", q, size, size)
        found["constant"] = AUTO if given["constant"] is None else given["constant"]
    require_lags(found, "ar", "ma")
    if given["sigma"] is None and given["shock_cov"] is None:
        found["sigma"] = AUTO
    if order is not None and isinstance(found["sigma"], Automatic) and given["corr"] is None:
        found["corr"] = AUTO if size > 1 else None
    if isinstance(found["ar"], Automatic) and given["initial"] is None:
        found["initial"] = AUTO
    if any(isinstance(value, Automatic) for value in found.values()):
        count_outputs(given, "VARMA")
    return found


def _ratios(rows: Array, cols: Array) -> Array:
    return rows[..., :, None] / cols[..., None, :]


def _centre_and_sd(context: PriorContext) -> tuple[Array, Array]:
    """Beside a component that takes up the mean, the process is a cycle of a few steps' size."""
    return (
        (context.sizes.mean, context.sizes.sd)
        if context.is_alone
        else (0 * context.step, 1.5 * context.step)
    )


def _lag_dims(context: PriorContext, name: str, lags: int) -> tuple[str | None, ...]:
    return (context.lags(name, lags), *context.output_dims())


def _usual_changes(context: PriorContext, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the data's changes, and their principal directions, both in their steps.

    Independent normals may be turned without changing their prior. Along these axes, the
    coefficients of a VAR are nearly independent in the posterior too.
    """
    if (sizes := context.sizes.at_present) is None:
        return np.zeros(size), np.eye(size)
    changes = np.nan_to_num(np.diff(sizes.in_steps, axis=-2)).reshape(-1, size)
    mean = changes.sum(0) / max(len(changes), 1)
    return mean, np.linalg.eigh((changes - mean).T @ (changes - mean))[1]


def _ar_prior(context: PriorContext, name: str) -> Array:
    """A prior on the error-correction form, in which persistent series are well conditioned::

    y_t - y_{t-1} = pull y_{t-1} + change[0] (y_{t-1} - y_{t-2}) + ...
    """
    lags, size, _ = context.given[name].shape
    sd, identity = _centre_and_sd(context)[1], np.eye(size)
    usual = -0.5 * (context.step / sd)[..., None] ** 2 * identity  # as for separate AR(1) series
    whiten = context.sizes.whitening if context.is_alone else identity / sd[..., None]
    axes = _usual_changes(context, size)[1]
    pull = usual + 0.5 * context.step[..., None] * (
        axes @ pm.Normal(context.helper("pull"), shape=(size, size)) @ whiten
    )
    ar = (identity + pull)[..., None, :, :] * np.eye(lags, 1)[..., None]
    if lags > 1:
        decay = 0.5 / np.arange(1, lags)[:, None, None]
        turned = pm.Normal(context.helper("change"), shape=(lags - 1, size, size))
        change = decay * (axes @ turned @ axes.T)
        differences = np.eye(lags, lags - 1) - np.eye(lags, lags - 1, -1)
        by_lag = (differences @ change.reshape((lags - 1, -1))).reshape((lags, size, size))
        ar = ar + by_lag * _ratios(context.step, context.step)[..., None, :, :]
    return context.record(name, ar, _lag_dims(context, name, lags))


def _ma_prior(context: PriorContext, name: str) -> Array:
    shape = context.given[name].shape
    decay = 0.3 / np.arange(1, shape[0] + 1)[:, None, None]
    free = decay * pm.Normal(context.helper("ma_standardised"), shape=shape)
    ma = free * _ratios(context.step, context.step)[..., None, :, :]
    return context.record(name, ma, _lag_dims(context, name, shape[0]))


def _stacked_lags(given: Arguments, name: str, size: int) -> Array:
    lags = as_array(given[name], name)
    if 0 in static_shape(lags):
        return np.zeros((0, size, size))
    return lags[None] if lags.ndim == 2 else lags


def _constant_prior(context: PriorContext, name: str) -> Array:
    """The prior is on the expected change when the series stand at their means."""
    if not context.is_alone:
        return None
    lags = _stacked_lags(context.given, "ar", size := context.draft.Z.rows)
    total, mean, sd = lags.sum(-3), context.sizes.mean, 0.5 * context.step
    helper = context.helper("change_at_mean")
    if context.series_dims or lags.ndim > 3:
        change = context.location("change_at_mean", 0.0, sd)
    else:  # in trending data, the lagged changes can stand in for it
        usual, axes = _usual_changes(context, size)
        of_changes = (lags * np.arange(current_length(lags, 0) or 0)[:, None, None]).sum(0)
        guide = (of_changes * (usual * context.step)).sum(-1)
        change = guided_normal(
            helper, np.zeros(size), sd, [guide], Turned(axes), **context.axes(sd)
        )
    return context.record(
        name, change + mean - (total * mean[..., None, :]).sum(-1), (context.output_dim,)
    )


def _start_prior(context: PriorContext, name: str) -> Initial:
    """The first value is near the data, and those before it are a random walk away from it."""
    context = replace(context, sizes=context.sizes.plain)
    size, (centre, sd) = context.draft.Z.rows, _centre_and_sd(context)
    count = context.draft.size // size
    shocks = current_length(_stacked_lags(context.given, "ma", size), -3) or 0
    back, output = np.arange(count).repeat(size), np.tile(np.arange(size), count)
    is_value = back < count - shocks
    values = (output[:, None] == output) * np.outer(is_value, is_value)
    steps = values * np.minimum.outer(back, back) + np.diag(~is_value)
    cov = values * (2 * sd[..., output, None]) ** 2 + steps * context.step[..., output, None] ** 2
    return Initial.known(centre[..., output] * is_value, cov, time=1)


@fill_docstring
@with_priors(
    {
        "sigma": Scale(0.8),
        "ar": _ar_prior,
        "ma": _ma_prior,
        "constant": _constant_prior,
        "initial": Rule(_start_prior, is_optional=True, carries_the_mean=True),
        "corr": CORRELATION,
    },
    {"sigma": SHOCKS},
    read=_read_order,
    is_by_output=lambda given: True,
)
def VARMA(
    ar: Parameter = (),
    ma: Parameter = (),
    sigma: Parameter | None = None,
    *,
    order: int | tuple[int, int] | None = None,
    corr: Parameter | None = None,
    shock_cov: Parameter | None = None,
    constant: Parameter | None = None,
    outputs: OutputLabels = None,
    name: str | None = None,
    initial: Initial | None = None,
) -> System:
    """Model several series as a vector autoregression, with optional moving-average terms.

    Give `order` and `outputs` to use default priors, or give the coefficients yourself. The p
    outputs follow::

        y[t] = constant + ar[0] y[t-1] + ... + w[t] + ma[0] w[t-1] + ...

    The process starts from its stationary distribution. The exception is the default prior for
    `ar`, which allows unit roots, and so starts from a wide normal distribution around the
    data.

    $component_parameters

    Parameters
    ----------
    ar : array_like or tensor of shape (lags, p, p), optional
        The autoregressive matrices, from lag 1 on. The shape (p, p) means one lag.
        `stationary_var` gives a prior that keeps them stationary.
    ma : array_like or tensor of shape (lags, p, p), optional
        The moving-average matrices, from lag 1 on. The shape (p, p) means one lag.
    sigma : array_like or tensor of shape (p,), optional
        The standard deviations of the shocks w. They get default priors if neither `sigma` nor
        `shock_cov` is given.
    order : int or tuple of int, optional
        The numbers of autoregressive and moving-average lags, as in statsmodels. One number
        means a VAR with that many lags. It needs `outputs`. The parameters that you do not give
        get default priors.
    corr : array_like or tensor of shape (p, p), optional
        The correlation matrix of the shocks, or `AUTO` for an LKJ prior. It gets that prior by
        default when `order` is given and `sigma` is not. Otherwise the shocks are independent
        by default.
    shock_cov : array_like or tensor of shape (p, p), optional
        The covariance matrix of the shocks, in place of `sigma` and `corr`.
    constant : array_like or tensor of shape (p,), optional
        The intercept of the equation above. It is zero by default, unless `order` is given.
    outputs : int or sequence of labels, optional
        The column names of the data, or their number. They name the states and the shocks, and
        set the order in which `impulse_response` makes the shocks orthogonal.
    $name
    $initial

    Returns
    -------
    $component

    See Also
    --------
    impulse_response : The response of each output to each shock.
    stationary_var : A prior for the autoregressive matrices.
    Factors : A smaller model for many series.

    References
    ----------
    $lutkepohl

    Examples
    --------
    >>> y = pk.datasets.macro()[["infl", "unemp"]]
    >>> with pm.Model():
    ...     system = pk.VARMA(order=(2, 0), outputs=list(y))
    ...     obs = pk.StateSpace("macro", system, observed=y)
    >>> system.shocks
    ('varma[infl]', 'varma[unemp]')
    """
    if (sigma is None) == (shock_cov is None) or (corr is not None and sigma is None):
        raise TypeError("VARMA needs either sigma= (with corr= if you like) or shock_cov=.")
    k = (
        _lag_size(ar, "ar")
        or _lag_size(ma, "ma")
        or arguments.required_length("sigma", (sigma, -1), (shock_cov, -1))
    )
    served = Outputs.read(k if outputs is None else outputs, corr=corr)
    names = naming(name, "varma")
    if served.count != k:
        raise ValueError(
            f"outputs has {served.count} labels; expected {k}, as the coefficients are {k} by {k}."
        )
    A, M = lag_matrices(ar, "ar", served.axis), lag_matrices(ma, "ma", served.axis)
    Q = (
        served.shock_cov(sigma, "sigma")
        if shock_cov is None
        else arguments.covariance(shock_cov, "shock_cov", served.axis)
    )
    part = companion(A, M, Q, list(served.names([names["name"]])), initial, **names)
    if constant is not None:
        c = arguments.vector(constant, "constant", served.axis)
        part = replace(part, c=stacked([c, Field.zeros(part.size - k, 1)]))
    return system_of(replace(part, outputs=served.axis.labels))
