"""A whole path as one weighted least-squares problem."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmkalman._support.aliases import Data, Parameter
from pmkalman.core import arguments
from pmkalman.core.arguments import TimeVarying
from pmkalman.core.arrays import by_step
from pmkalman.data.cells import array_cells
from pmkalman.data.observations import read_observations
from pmkalman.estimation.equations import Equations, from_blocks, weight_root
from pmkalman.kernels.triangular.regressions import dynamic_fit
from pmkalman.numeric.labels import STATE, STATE_COV
from pmkalman.numeric.threads import run


def _per_step(value: Any) -> Any:
    """The entries of an argument that is given for each step; None if it is one for all."""
    if isinstance(value, TimeVarying):
        return value.values
    matrices = isinstance(value, list | tuple) and any(np.ndim(entry) == 2 for entry in value[:2])
    return value if matrices or getattr(value, "ndim", 0) == 3 else None


def _same_at_each_step(A: np.ndarray, b: np.ndarray, weights: Any) -> Equations:
    (n, p), root = b.shape, weight_root(1.0 if weights is None else weights, "obs_weights", len(A))
    rows = np.column_stack([np.tile(root @ A, (n, 1)), (b @ root.T).ravel()])
    return Equations(rows, np.ones(n * p, bool), np.arange(n + 1)[None] * p)


def _observation_equations(A: Any, b: Any, weights: Any) -> tuple[Equations, pd.Index | None]:
    index, blocks, own = None, _per_step(A), _per_step(weights)
    if not isinstance(b, list | tuple) or not b:
        data = read_observations(b, None, "b", regular=False)
        if data.rows is not None:
            raise ValueError("The index of b is not in time order. Sort b, A and F together.")
        b, index = data.values, data.index
    elif own is None and isinstance(weights, list | tuple) and len(set(map(np.size, b))) > 1:
        own = weights  # the steps differ in size, so this is no single matrix or diagonal
    if blocks is None:
        A = np.atleast_2d(array_cells(A, "A"))
        whole = isinstance(b, np.ndarray) and np.isfinite(b).all() and np.isfinite(A).all()
        if whole and own is None and len(A) == b.shape[1]:
            return _same_at_each_step(A, b, weights), index
    blocks = [A] * len(b) if blocks is None else by_step(blocks, len(b), "A")
    own = [weights] * len(b) if own is None else own
    return from_blocks(blocks, b, own, ("A", "b", "obs_weights")), index


def _into_steps(value: Any, n: int, name: str) -> list[Any]:
    """One entry for all steps, or one for each step but the first."""
    if (entries := _per_step(value)) is None:
        return [value]
    return list(entries if len(entries) == n - 1 else by_step(entries, n, name)[1:])


def dynamic_least_squares(
    A: Parameter,
    b: Data,
    F: Parameter,
    obs_weights: Parameter | None = None,
    dynamics_weights: Parameter | None = None,
) -> xr.Dataset:
    """Find the path of states that best fits both the observations and the dynamics.

    The path x minimises the weighted squared errors of ``A_t x_t ≈ b_t`` plus those of
    ``x_t ≈ F_t x_{t-1}``, with no prior. The cost is linear in the number of steps n. If the
    weights are the inverse covariances of the noise, the result is the Kalman smoother with a
    diffuse start.

    For each of `A`, `F` and the weights, give one matrix for all the steps, or a list or a
    `TimeVarying` array with one for each step.

    Parameters
    ----------
    A : array_like of shape (rows, m), list or TimeVarying
        The matrix that maps the m states to the observations. The number of rows may differ
        between steps, and may be zero.
    b : array_like of shape (n, rows), list or pandas object
        The observations, or a list with a vector for each step. A row whose observation is NaN
        is left out.
    F : array_like of shape (m, m), list or TimeVarying
        The transition matrix. ``F[t]`` leads into step t, so the first of n matrices is not
        used and may be left out.
    obs_weights : float, array_like, list or TimeVarying, optional
        The weights of the errors ``A_t x_t - b_t``, as a matrix, its diagonal or one number.
        The default is 1.
    dynamics_weights : float, array_like, list or TimeVarying, optional
        The weights of the errors ``x_t - F_t x_{t-1}``, as a matrix, its diagonal or one
        number. The default is 1.

    Returns
    -------
    xarray.Dataset
        The solution:

        - ``path`` (time, state): the best path.
        - ``path_cov`` (time, state, other_state): the diagonal blocks of the inverse of the
          normal matrix, which are the smoothed covariances.
        - ``pivot`` (time, state, other_state): the pivots of the block elimination of the
          normal matrix.

    See Also
    --------
    smooth : The same path, from a `System`.

    Examples
    --------
    >>> fit = pk.dynamic_least_squares([[1]], pk.datasets.nile(), [[1]], 1 / 15099, 1 / 1469.1)
    >>> round(fit.path.sel(time=1970).item())
    798
    """
    equations, index = _observation_equations(A, b, obs_weights)
    n, m, why = equations.steps, equations.width, f", as A has {equations.width} columns"
    moves = [arguments.matrix(move, "F", m, m, why).value[0] for move in _into_steps(F, n, "F")]
    weights = _into_steps(
        1.0 if dynamics_weights is None else dynamics_weights, n, "dynamics_weights"
    )
    roots = np.reshape(
        [weight_root(weight, "dynamics_weights", m) for weight in weights], (-1, m, m)
    )
    links = roots @ np.reshape(
        [np.c_[-move, np.eye(m), np.zeros(m)] for move in moves], (-1, m, 2 * m + 1)
    )
    rows = equations.padded(np.insert(equations.rows, [m] * m, 0.0, axis=1))
    factors, path, cov = np.empty((n * m, rows.shape[1])), np.empty((n, m)), np.empty((n, m, m))
    given = (rows, equations.bounds, equations.padded(links.reshape(-1, 2 * m + 1)))
    if (step := run(dynamic_fit, given, (factors, path, cov.reshape(n, -1)))) >= 0:
        raise ValueError(
            f"The equations do not determine the state at step {step}. Add observations of it, or "
            "a prior as extra rows of A[0] and b[0]."
        )
    R = factors[:, :m].reshape(n, m, m)
    variables = {
        "path": (STATE, path),
        "path_cov": (STATE_COV, cov),
        "pivot": (STATE_COV, R.mT @ R),
    }
    time = pd.RangeIndex(n) if index is None else index
    return xr.Dataset(
        variables, {"time": ("time", time), "state": range(m), "other_state": range(m)}
    )
