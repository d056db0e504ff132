"""The steady state of the filter."""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.linalg import null_space

from pmkalman._support.docstrings import fill_docstring
from pmkalman.core.initial import DIFFUSE, Start
from pmkalman.core.part import all_fields
from pmkalman.core.validity import require_covariances
from pmkalman.numeric.labels import dataset
from pmkalman.numeric.passes import COV, Filtered, run_filter
from pmkalman.numeric.problem import Problem, require_numbers
from pmkalman.system import System, parts_of, require_matrices, system_of

# Computed eigenvalues of a repeated unit root scatter by about this much.
_UNIT_ROOT_SCATTER = 1e-4
_DOUBLINGS = 100


def _filter_from(problem: Problem, P: np.ndarray, steps: int) -> Filtered:
    y = np.zeros((steps, problem.sizes[2], 1))
    return run_filter(replace(problem, P1=P[None], y=y), COV, filtered=COV, gain=True)


def _visibility(T: np.ndarray, Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How strongly each state shows in the outputs, and the hidden directions in those units."""
    effects = np.concatenate([Z @ np.linalg.matrix_power(T, lag) for lag in range(len(T))])
    sizes = np.linalg.norm(effects, axis=0)
    sizes[sizes == 0] = 1.0
    effects = effects / sizes
    effects /= np.maximum(np.linalg.norm(effects, axis=1, keepdims=True), np.finfo(float).tiny)
    return sizes, null_space(effects, rcond=1e-12)


def _limit(problem: Problem, start: np.ndarray) -> np.ndarray | None:
    """The predicted covariance after 2, 4, 8, ... steps from `start`, once it stands still."""
    T, Z, h, m = problem.T[0], problem.Z[0], problem.h[0, :, 0], problem.sizes[1]
    # A few plain steps first make F invertible even where H is singular.
    run = _filter_from(problem, start, m + 2)
    P, following = run.predicted.cov[-2:]
    F = Z @ P @ Z.T + np.diag(h)
    scale = np.where(F.diagonal() > 0, F.diagonal(), 1.0)[:, None] ** -0.5
    G = (scale * Z).T @ np.linalg.pinv(scale * F * scale.T, 1e-12) @ (scale * Z)
    A, X = T - T @ run.gain[-2] @ Z, following - P
    with np.errstate(all="ignore"):
        for _ in range(_DOUBLINGS):
            try:
                damped = np.linalg.solve(np.eye(m) + G @ X, np.c_[A.T, G])
            except np.linalg.LinAlgError:
                return None
            change = A @ X @ damped[:, :m]
            A, G, X = damped[:, :m].T @ A, G + A.T @ damped[:, m:] @ A, X + (change + change.T) / 2
            size = np.sqrt(abs(P.diagonal()) + abs(X.diagonal()))
            if not np.isfinite(X).all():
                return None
            if (abs(change) <= 1e-16 * np.outer(size, size)).all():
                return P + (X + X.T) / 2
    return None


def _solve(problem: Problem) -> tuple[np.ndarray, ...]:
    T, Z, m = problem.T[0], problem.Z[0], problem.sizes[1]
    sizes, hidden = _visibility(T, Z)
    radius = abs(np.linalg.eigvals(hidden.T @ (sizes[:, None] * T / sizes) @ hidden)).max(initial=0)
    if radius >= 1 - 1e-9:
        raise ValueError(
            "The filter has no steady state: a combination of states that the outputs never see "
            f"has a transition eigenvalue of modulus {radius:.6g}, so its variance never settles. "
            "Observe it, damp it or drop it."
        )
    noise = max(problem.h.max(), (problem.Q[0].diagonal() * sizes**2).max()) or 1.0
    # Zero is exact for states without noise, but is no limit where they are explosive.
    for start in (np.zeros((m, m)), np.diag(noise / sizes**2)):
        if (P := _limit(problem, start)) is not None:
            step = _filter_from(problem, P, 1)
            if (
                abs(np.linalg.eigvals(T - T @ step.gain[0] @ Z)).max() < 1 + _UNIT_ROOT_SCATTER
                or start.any()
            ):
                return P, step.filtered.cov[0], step.gain[0]
    raise ValueError(
        "The filter has no steady state that can be computed: its covariance does not converge."
    )


@fill_docstring
def steady_state(system: System) -> xr.Dataset:
    """Find the limit of the Kalman filter's covariances and gain.

    When the matrices of a system are constant, the filter's covariances approach the fixed
    point of the Riccati equation. The limit depends neither on the data nor on the initial
    state.

    Parameters
    ----------
    system : System
        The state-space model, with plain numbers as its parameters. Its matrices T, Z, Q, R and
        H must not vary over time.

    Returns
    -------
    xarray.Dataset
        The limits:

        - ``predicted_cov`` (state, other_state): the covariance of the state before an
          observation.
        - ``filtered_cov`` (state, other_state): its covariance after the observation.
        - ``gain`` (state, output): the matrix that turns the prediction error into the update
          of the state's mean.

    See Also
    --------
    filter : The same quantities at each time step.

    References
    ----------
    $durbin_koopman

    Examples
    --------
    >>> round(pk.steady_state(pk.Level(1.0) + pk.Noise(1.0)).gain.item(), 3)
    0.618
    """
    require_numbers(require_matrices(system), "Build the system from point values.")
    require_covariances(parts_of(system))
    parts = [
        replace(part, c=None, d=None, start=(Start(DIFFUSE, part.size),))
        for part in parts_of(system)
    ]
    if varying := [name for name, field in all_fields(parts) if field.varying]:
        raise ValueError(
            f"{varying[0]} varies in time, so there is no steady state. Use pk.filter."
        )
    whole = Problem.of(system_of(*parts), np.zeros((1, system.n_outputs)))
    batch, (_, size, p), m = whole.batch, whole.sizes, len(system.states)
    results = [np.empty((*batch, size, cols)) for cols in (size, size, p)]
    for series in np.ndindex(batch):
        T, Z, Q, h = (
            np.broadcast_to(a, (*batch, *a.shape[-3:]))[series]
            for a in (whole.T, whole.Z, whole.Q, whole.h)
        )
        for result, value in zip(results, _solve(replace(whole, T=T, Z=Z, Q=Q, h=h, diffuse=()))):
            result[series] = value
    variables = {
        "predicted_cov": (("state", "other_state"), results[0][..., :m, :m]),
        "filtered_cov": (("state", "other_state"), results[1][..., :m, :m]),
        "gain": (("state", "output"), results[2][..., :m, :]),
    }
    return dataset(variables, system, None)
