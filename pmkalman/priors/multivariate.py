"""The default priors of correlations, vector autoregressions and factors."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmkalman.components.automatic import Arguments
from pmkalman.components.stability import stationary_ar, stationary_var
from pmkalman.core.arrays import Array, as_array, current_length, library, static_shape
from pmkalman.core.initial import Initial
from pmkalman.priors.units import RelativeLog
from pmkalman.priors.variables import Variables

_LKJ_SHAPE = 2.0


def correlation(v: Variables, name: str, given: Arguments) -> Array:
    """The LKJ prior, from independent partial correlations (Lewandowski and others, 2009)."""
    if not v.by_output or (size := v.draft.Z.rows) < 2:
        raise ValueError("corr needs a shock for each of several outputs: give outputs=.")
    rows, cols = np.tril_indices(size, -1)
    shape = _LKJ_SHAPE + (size - 2 - cols) / 2
    partial = 2 * pm.Beta(v.name("partial_corr"), shape, shape) - 1
    partial = pt.set_subtensor(pt.zeros((size, size))[rows, cols], partial)
    # Each row of the Cholesky factor spends its unit length column by column.
    log_left = pt.log1p(-(partial**2)) @ np.triu(np.ones((size, size)), 1)
    root = (partial + np.eye(size)) * pt.exp(log_left / 2)
    return v.record(name, root @ root.T, v.output_dims())


def _ratios(rows: Array, cols: Array) -> Array:
    return rows[..., :, None] / cols[..., None, :]


def _centre_and_spread(v: Variables) -> tuple[Array, Array]:
    """Beside a component that takes up the mean, the process is a cycle of a few steps' size."""
    return (v.units.mean, v.units.spread) if v.is_alone else (0 * v.step, 1.5 * v.step)


def _lag_dims(v: Variables, name: str, lags: int) -> tuple[str, ...]:
    return (v.dim(f"{name}_lag", range(1, lags + 1)), *v.output_dims())


def var_lags(v: Variables, name: str, given: Arguments) -> Array:
    """A prior on the error-correction form, in which persistent series are well conditioned::

    y_t - y_{t-1} = pull y_{t-1} + change[0] (y_{t-1} - y_{t-2}) + ...
    """
    lags, size, _ = given[name].shape
    spread, identity = _centre_and_spread(v)[1], np.eye(size)
    usual = -0.5 * (v.step / spread)[..., None] ** 2 * identity  # as for separate AR(1) series
    whiten = v.units.whitening if v.is_alone else identity / spread[..., None]
    pull = usual + 0.5 * v.step[..., None] * (
        pm.Normal(v.name("pull"), shape=(size, size)) @ whiten
    )
    ar = (identity + pull)[..., None, :, :] * np.eye(lags, 1)[..., None]
    if lags > 1:
        decay = 0.5 / np.arange(1, lags)[:, None, None]
        change = decay * pm.Normal(v.name("change"), shape=(lags - 1, size, size))
        differences = np.eye(lags, lags - 1) - np.eye(lags, lags - 1, -1)
        spread_out = (differences @ change.reshape((lags - 1, -1))).reshape((lags, size, size))
        ar = ar + spread_out * _ratios(v.step, v.step)[..., None, :, :]
    return v.record(name, ar, _lag_dims(v, name, lags))


def ma_lags(v: Variables, name: str, given: Arguments) -> Array:
    shape = given[name].shape
    decay = 0.3 / np.arange(1, shape[0] + 1)[:, None, None]
    free = decay * pm.Normal(v.name("ma_standardised"), shape=shape)
    ma = free * _ratios(v.step, v.step)[..., None, :, :]
    return v.record(name, ma, _lag_dims(v, name, shape[0]))


def _stacked_lags(given: Arguments, name: str, size: int) -> Array:
    lags = as_array(given[name], name)
    if 0 in static_shape(lags):
        return np.zeros((0, size, size))
    return lags[None] if lags.ndim == 2 else lags


def var_constant(v: Variables, name: str, given: Arguments) -> Array:
    """The prior is on the expected change when the series stand at their means."""
    if not v.is_alone:
        return None
    total, mean = _stacked_lags(given, "ar", v.draft.Z.rows).sum(-3), v.units.mean
    change = v.location("change_at_mean", 0.0, 0.5 * v.step)
    return v.record(name, change + mean - (total * mean[..., None, :]).sum(-1), (v.output_dim,))


def var_start(v: Variables, name: str, given: Arguments) -> Initial:
    """The first value is near the data, and those before it are a random walk away from it."""
    size, (centre, spread) = v.draft.Z.rows, _centre_and_spread(v)
    count = v.draft.size // size
    shocks = current_length(_stacked_lags(given, "ma", size), -3) or 0
    back, output = np.arange(count).repeat(size), np.tile(np.arange(size), count)
    is_value = back < count - shocks
    values = (output[:, None] == output) * np.outer(is_value, is_value)
    steps = values * np.minimum.outer(back, back) + np.diag(~is_value)
    cov = values * (2 * spread[..., output, None]) ** 2 + steps * v.step[..., output, None] ** 2
    return Initial.known(centre[..., output] * is_value, cov, time=1)


def loadings(v: Variables, name: str, given: Arguments) -> Array:
    """Lower triangular, which fixes the rotation of the factors.

    A positive diagonal would fix their signs too, but leaves a false mode, with one entry near zero
    and the rest of its column negated. So each column instead has a positive length along the
    direction that the outputs' correlations suggest.
    """
    size, count = given[name].shape
    together = v.units.correlation.reshape((-1, size, size)).mean(0)
    root = library(together).linalg.cholesky(together @ together + 0.01 * np.eye(size))[:, :count]
    mean_length = 0.5 * np.sqrt(size) / np.arange(1, count + 1)
    length = pm.Gamma(v.name("strength"), 3, 3 / mean_length, default_transform=RelativeLog())
    free = pt.eye(size, count) * length
    if size > 1:
        rows, cols = np.tril_indices(size, -1, count)
        free = pt.set_subtensor(
            free[rows, cols], 0.5 * pm.Normal(v.name("across"), shape=len(rows))
        )
    # For each column, a reflection that takes its diagonal entry to that direction.
    mirror = root / (root**2).sum(0) ** 0.5 + np.eye(size, count)
    found = 2 * mirror * (mirror * free).sum(0) / (mirror**2).sum(0) - free
    dims = (v.output_dim, v.dim("factor", range(count)))
    return v.record(name, found * v.step[..., None], dims)


def factor_lags(v: Variables, name: str, given: Arguments) -> Array:
    lags, count, _ = given[name].shape
    if count == 1:
        pacf = pm.Uniform(v.name("ar_pacf"), -1, 1, shape=lags)
        return v.record(name, stationary_ar(pacf)[:, None, None])
    own_first_lag = np.eye(lags, 1)[..., None] * np.eye(count)
    free = pm.Normal(v.name("ar_free"), 0, 0.5 + 1.5 * own_first_lag)
    return v.record(name, stationary_var(free))
