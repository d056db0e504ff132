"""The default priors of `Factors`. A pilot fit centres them, and says where the chains begin."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmkalman.components.factor_pilot import Pilot, pilot_fit
from pmkalman.components.stability import stationary_ar, stationary_var
from pmkalman.core.arrays import Array, library
from pmkalman.priors.context import PriorContext
from pmkalman.priors.guided import AlongLoadings, guided_normal, starting_at
from pmkalman.priors.transforms import RelativeLog, Stretched

# How far from the pilot fit a chain may start. From farther out it could fall to another maximum.
_NEAR = 0.05
_LEAST_SIGMA = 0.15  # as a prior mean, in steps of the data
_MOST_MEMORY = 0.98


def _with_first_entries_positive(directions: Array) -> Array:
    return directions * library(directions).where(directions[0] < 0, -1.0, 1.0)


def _pilot(context: PriorContext, count: int) -> tuple[Pilot | None, Array]:
    """The fit with orthogonal loadings, and as columns their directions and then all others.

    A fleet has none, as its one model serves all data. Beside a level, it is of the changes.
    """
    if (sizes := context.sizes.at_present) is None:
        return None, _with_first_entries_positive(context.sizes.principal_directions)
    y = sizes.in_steps if context.is_alone else np.diff(sizes.in_steps, axis=-2, prepend=np.nan)
    pilot = pilot_fit(y.reshape(-1, y.shape[-1]), count)
    axes, _, turn = np.linalg.svd(pilot.loadings)
    directions = _with_first_entries_positive(axes)
    turn = turn * (directions * axes).sum(0)[:count, None]
    ar = turn @ pilot.ar @ turn.T
    ar = ar / max(1.0, abs(np.linalg.eigvals(ar)).max() / _MOST_MEMORY)
    return pilot._replace(loadings=pilot.loadings @ turn.T, ar=ar), directions


def loadings(context: PriorContext, name: str) -> Array:
    """Lower triangular in the pilot's directions, which fixes the factors' signs and rotation.

    Triangular in the outputs themselves, they would rest on the first few. If those load weakly,
    chains find mirror images.
    """
    size, count = context.given[name].shape
    pilot, directions = _pilot(context, count)
    context.shared.update(pilot=pilot, directions=directions)
    mean, reach = 0.5 * np.sqrt(size) / np.arange(1, count + 1), 1.0
    if pilot is not None:
        mean, reach = np.maximum(np.linalg.norm(pilot.loadings, axis=0), mean / 4), _NEAR
    length = pm.Gamma(context.helper("strength"), 3, 3 / mean, default_transform=RelativeLog(reach))
    triangle = pt.eye(size, count) * length
    if size > 1:
        rows, cols = np.tril_indices(size, -1, count)
        options = {"shape": len(rows), "default_transform": Stretched(reach)}
        across = pm.Normal(context.helper("across"), **options)
        triangle = pt.set_subtensor(triangle[rows, cols], 0.5 * across)
    dims = (context.output_dim, context.dim("factor", range(count)))
    return context.record(name, pt.as_tensor(directions) @ triangle * context.step[..., None], dims)


def _free_values_of(wanted: np.ndarray) -> np.ndarray:
    """What `stationary_var` turns into this matrix of one lag."""
    from scipy.optimize import least_squares  # slow to import

    def error(free: np.ndarray) -> np.ndarray:
        return (stationary_var(free.reshape(1, *wanted.shape))[0] - wanted).ravel()

    return least_squares(error, wanted.ravel(), bounds=(-6, 6)).x.reshape(wanted.shape)


def ar(context: PriorContext, name: str) -> Array:
    lags, count, _ = context.given[name].shape
    factor = context.dim("factor", range(count))
    dims = (context.lags(name, lags), factor, context.dim("other_factor", range(count)))
    if count == 1:
        pacf = pm.Uniform(context.helper("ar_pacf"), -1, 1, shape=lags)
        return context.record(name, stationary_ar(pacf)[:, None, None], dims)
    first_lag, pilot = np.eye(lags, 1)[..., None], context.shared.get("pilot")
    sd = 0.5 + 1.5 * first_lag * np.eye(count)
    if pilot is None or not context.is_alone:
        free = pm.Normal(context.helper("ar_free"), 0, sd)
    else:
        start, law = first_lag * _free_values_of(pilot.ar), partial(pm.Normal.dist, 0, sd)
        free = starting_at(context.helper("ar_free"), law, start, Stretched(_NEAR))
    return context.record(name, stationary_var(free), dims)


def sigma(context: PriorContext, name: str) -> Array:
    """The factors can stand in for the noise of an output, so it is treated as their rival."""
    if (pilot := context.shared.get("pilot")) is None or not context.is_alone:
        return context.scale(name, 0.5 * context.step)
    mean = np.maximum(pilot.noise**0.5, _LEAST_SIGMA) * context.step
    return context.lasting_scale(name, mean, rivals=[], shape=8)


def mean(context: PriorContext, name: str) -> Array | None:
    """The usual prior of a mean, in coordinates that the pilot fit suggests."""
    sizes, pilot = context.sizes.at_present, context.shared.get("pilot")
    if sizes is None or pilot is None or context.series_dims or not context.is_alone:
        return context.mean()
    count, in_sds = len(pilot.ar), sizes.step / (2 * sizes.sd)
    along, across = np.split(context.shared["directions"].T, [count])
    errors = across * np.maximum(pilot.noise**0.5, _LEAST_SIGMA) / sizes.count**0.5
    across = np.linalg.cholesky(errors @ errors.T).T @ across
    # The mean of a factor is less certain the longer it remembers.
    common = np.linalg.inv(np.eye(count) - pilot.ar) / sizes.span.max() ** 0.5
    axes = AlongLoadings(along / in_sds, across * in_sds, common)
    guides = context.given["loadings"] * (in_sds / context.step)[:, None]
    centre, sd = context.sizes.mean, 2 * context.sizes.sd
    columns = [guides[:, j] for j in range(count)]
    return guided_normal(context.name(name), centre, sd, columns, axes, **context.axes(sd))
