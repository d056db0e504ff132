"""`smooth`."""

from typing import Any

import numpy as np
import xarray as xr

from pmkalman._support.aliases import Data
from pmkalman._support.docstrings import fill_docstring
from pmkalman.binding.repeats import with_repeats
from pmkalman.core.arrays import as_count
from pmkalman.core.field import Field
from pmkalman.core.part import Part, has_correlated_noise, passing_of
from pmkalman.core.sums import total
from pmkalman.core.validity import warn_of_huge_prior
from pmkalman.families.laplace import as_gaussian
from pmkalman.families.outputs import family_attributes
from pmkalman.families.part import Families, require_gaussian, with_family
from pmkalman.graph.assembly import states_where
from pmkalman.numeric.labels import OUTPUT, dataset, state_moments, warn_of_unidentified
from pmkalman.numeric.passes import COV, VAR, Moments, run_smoother
from pmkalman.numeric.problem import Problem, once_if_plain, prepare
from pmkalman.system import System, parts_of


def shock_loadings(system: System) -> tuple[np.ndarray, np.ndarray]:
    """Q Rᵀ over the engine's states, and the same for the first step.

    There a shock only reaches the states whose start is at time 0.
    """
    return _shock_loadings(parts_of(system))


def _shock_cov(parts: tuple[Part, ...]) -> Field:
    passing = passing_of(parts)
    return total(parts, "Q") if passing is None else total(parts, "Q") * passing


@once_if_plain
def _shock_loadings(parts: tuple[Part, ...]) -> tuple[np.ndarray, np.ndarray]:
    loading = _shock_cov(parts) @ total(parts, "R").T
    size = loading.cols + parts[0].Z.rows * has_correlated_noise(parts)
    loading = loading @ Field.of(np.eye(loading.cols, size))
    early = [i in states_where(part, time=0) for part in parts for i in range(part.size)]
    opening = np.where(np.pad(early, (0, size - len(early))), loading.first().value, 0.0)
    return loading.value, opening


@once_if_plain
def _shock_variances(parts: tuple[Part, ...]) -> np.ndarray:
    return _shock_cov(parts).diagonal().value[..., 0]


def _for_each_series(name: str, dims: tuple[str, ...], values: Any, problem: Problem) -> Any:
    """A variance that was found once, with the last batch axis that it lacks."""
    if values is None or not name.endswith(("_var", "_cov")):
        return dims, values
    core = values.shape[-len(dims) :]
    return dims, np.broadcast_to(values.reshape(-1, *core)[0], (*problem.batch, *core)).copy()


@fill_docstring
def smooth(
    system: System,
    y: Data,
    lag: int | None = None,
    *,
    covariances: bool = True,
    family: Families = None,
    repeats: bool = False,
) -> xr.Dataset:
    """Run the Kalman smoother for a system with known parameters.

    The smoother estimates the states and the disturbances from all the data. It needs no PyMC
    model.

    Parameters
    ----------
    $numeric_system
    $data
    lag : int, optional
        Estimate each step t from the data up to ``t + lag`` only (fixed-lag smoothing). A lag
        of 0 gives the filter. By default all the data are used.
    covariances : bool, default True
        If False, leave out ``smoothed_cov``, to save memory.
    $family

        With a family, ``signal`` is on the scale of the linear predictor. Except for
        `families.LogNormal` and `families.BoxCox`, the result is then the Laplace
        approximation, whose means are the mode. `sample_states` draws from the exact
        distribution.
    $repeats

    Returns
    -------
    xarray.Dataset
        The estimates at each time step:

        - ``smoothed_mean``, ``smoothed_var`` (time, state) and ``smoothed_cov``
          (time, state, other_state): the moments of the state.
        - ``signal``, ``signal_var`` (time, output): the mean and variance of the output without
          its noise, Z x + d.
        - ``state_disturbance``, ``state_disturbance_var`` (time, shock): the mean and variance
          of the shock w that leads into the step.
        - ``obs_disturbance``, ``obs_disturbance_var`` (time, output): the mean and variance of
          the observation noise e.

        $panel_dim

    See Also
    --------
    filter : Estimate each state from the data up to its time.
    sample_states : The states under a posterior of the parameters.
    plot_states : Plot the result.

    References
    ----------
    $durbin_koopman

    Examples
    --------
    $nile_system
    >>> smoothed = pk.smooth(system, flow)
    >>> smoothed.smoothed_mean.sel(time=[1895, 1905], state="level").values.round()
    array([1104.,  851.])
    """
    lag = None if lag is None else as_count(lag, "lag")
    system, data = prepare(with_repeats(with_family(system, family, y), repeats), y)
    if lag is not None:
        require_gaussian(system, "lag=", "Smooth the data up to each time instead.")
    warn_of_huge_prior(parts_of(system))
    problem, m = Problem.of(system, data.values), len(system.states)
    size, h = problem.sizes[1], problem.h[..., 0]
    problem = as_gaussian(problem)
    level, shared = COV if covariances else VAR, problem.shares_covariances
    options: dict[str, Any] = {"lag": lag, "paired": shared}
    result = run_smoother(problem, level, VAR, loadings=shock_loadings(system), **options)
    signal, noise = result.signal, Moments(h * result.scores.mean, h - h**2 * result.scores.var)
    if has_correlated_noise(parts_of(system)):  # the noise is among the engine's states
        noise = Moments(result.states.mean[..., m:], result.states.var[..., m:])
        design = problem.Z * (np.arange(size) < m)
        signal = run_smoother(problem, signal=VAR, design=design, **options).signal
    judged = result.states.mean[..., 0 if lag is None else -1 :, :m]
    warn_of_unidentified(system, data, judged.sum(axis=-2))
    shock_var = _shock_variances(parts_of(system)) - result.shocks.var
    variables: dict[str, tuple[tuple[str, ...], Any]] = {
        **state_moments("smoothed", result.states, m),
        "signal": (OUTPUT, signal.mean + problem.d[..., 0]),
        "signal_var": (OUTPUT, signal.var),
        "state_disturbance": (("time", "shock"), result.shocks.mean),
        "state_disturbance_var": (("time", "shock"), np.maximum(shock_var, 0.0)),
        "obs_disturbance": (OUTPUT, noise.mean),
        "obs_disturbance_var": (OUTPUT, np.maximum(noise.var, 0.0)),
    }
    if shared:
        variables = {name: _for_each_series(name, *variables[name], problem) for name in variables}
    return dataset(variables, system, data).assign_attrs(family_attributes(system))
