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
    """The path that best fits ``A_t x_t ≈ b_t`` and ``x_t ≈ F_t x_{t-1}``, with no prior.

    It minimises the sum of both kinds of weighted squared error, in time linear in n. With the
    inverse noise covariances as weights, it is the smoother under a diffuse start.

    Each of A, F and the weights is one matrix for all steps, or a list (or `TimeVarying`) with one
    for each step. A weight may also be a number or a diagonal, and is 1 by default.

    Parameters
    ----------
    A : (rows, m)
        The number of rows may differ between steps, and may be zero.
    b : list of (rows,), array (n, rows), or pandas object
        A row whose target is NaN is left out.
    F : (m, m)
        ``F[t]`` leads into step t, so the first of n is unread and may be left out.
    obs_weights, dynamics_weights : optional

    Returns
    -------
    xarray.Dataset
        ``path``; ``path_cov``, the diagonal blocks of the inverse of the normal matrix; and
        ``pivot``, the pivots of its block elimination.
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
