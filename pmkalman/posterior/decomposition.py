"""Each component's share of the outputs, missing values, and impulse responses."""

from typing import Any

import numpy as np
import xarray as xr

from pmkalman.core.arrays import as_count
from pmkalman.core.sums import total
from pmkalman.estimation.labels import OUTPUT, as_labels, warn_of_unidentified
from pmkalman.estimation.passes import MEAN, VAR, run_smoother
from pmkalman.estimation.problem import Problem
from pmkalman.estimation.simulation import mean_and_draw, observation_noise, with_error_lane
from pmkalman.horizon import steps_before
from pmkalman.posterior.draws import Arrays, labelled, over_draws
from pmkalman.posterior.fitted import load
from pmkalman.system import System


def decompose(
    idata: Any, *, y: Any = None, model: Any = None, var_name: str | None = None,
    random_seed: Any = None, progressbar: bool = True,
) -> xr.Dataset:  # fmt: skip
    """Split the fitted signal into its components, and fill in missing observations.

    The arguments are as for `sample_states`.

    Returns
    -------
    xarray.Dataset
        For each posterior draw, one joint draw of ``components`` (with a ``component`` dim), of
        their sum ``signal``, and of ``observed``, which is the data with the gaps filled in. Their
        exact moments are ``component_mean``, ``component_sd``, ``signal_mean``, ``signal_sd``,
        ``observed_mean`` and ``observed_sd``.
    """
    fitted = load(idata, model, var_name, y)
    parts, p = fitted.system._parts, fitted.system.n_outputs
    shown = [i for i, part in enumerate(parts) if part.size or part.d]

    def task(system: System, problem: Problem, rng: np.random.Generator) -> Arrays:
        owner = np.repeat(
            np.arange(len(parts) + 1),
            [*(part.size for part in parts), problem.sizes[1] - len(system.states)],
        )
        # Rows: each component, the signal, and the signal with any noise that is among the states.
        masks = [*(owner == i for i in shown), owner < len(parts), owner >= 0]
        offsets = [*(total([system._parts[i]], "d").value for i in shown), problem.d, problem.d]
        design = np.concatenate([np.where(mask, problem.Z, 0.0) for mask in masks], axis=-2)
        result = run_smoother(
            with_error_lane(problem, rng), MEAN, VAR, design=design[..., None, :, :, :], paired=True
        )
        offset = np.concatenate(np.broadcast_arrays(*offsets), axis=-2)[..., 0]
        mean, draw = (values + offset for values in mean_and_draw(result.signal.mean))
        mean, draw, var = (a.reshape(*a.shape[:-1], -1, p) for a in (mean, draw, result.signal.var))
        data, noise = problem.y[..., 0], observation_noise(problem, slice(None), rng)
        gap = np.isnan(data)
        return {
            "components": draw[..., :-2, :],
            "component_mean": mean[..., :-2, :],
            "component_sd": np.sqrt(var[..., :-2, :]),
            "signal": draw[..., -2, :],
            "signal_mean": mean[..., -2, :],
            "signal_sd": np.sqrt(var[..., -2, :]),
            "observed": np.where(gap, draw[..., -1, :] + noise, data),
            "observed_mean": np.where(gap, mean[..., -1, :], data),
            "observed_sd": np.where(gap, np.sqrt(var[..., -1, :] + problem.h[..., 0]), 0.0),
            "loose": result.states.mean[..., 0, :, : len(system.states)].sum(axis=-2),
        }

    numbers = 3 * fitted.data.steps * p * (len(shown) + 2)
    arrays = over_draws(fitted, task, numbers, "Decomposing", random_seed, progressbar)
    warn_of_unidentified(fitted.system, arrays.pop("loose"))
    dims = {
        name: ("time", "component", "output") if "component" in name else OUTPUT for name in arrays
    }
    return labelled(fitted, arrays, dims, component=as_labels([parts[i].name for i in shown]))


def _ordered_root(Q: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor of semidefinite matrices."""
    rest, columns = Q, []
    for j in range(Q.shape[-1]):
        left = rest[..., j : j + 1, j]
        columns.append(
            rest[..., j] / np.sqrt(np.where(left > 1e-12 * Q[..., j : j + 1, j], left, np.inf))
        )
        columns[-1][..., :j] = 0.0
        rest = rest - columns[-1][..., :, None] * columns[-1][..., None, :]
    return np.stack(columns, axis=-1)


def impulse_response(
    idata: Any, steps: int, *, orthogonal: bool = True, origin: Any = None, y: Any = None,
    model: Any = None, var_name: str | None = None, progressbar: bool = True,
) -> xr.Dataset:  # fmt: skip
    """How each shock moves the states and outputs, for each posterior draw.

    `idata` may be a `System` of numbers, which needs `y` only if it varies in time. The other
    arguments are as for `sample_states`.

    Parameters
    ----------
    steps : int
        The last lag. The shock comes at lag 0.
    orthogonal : bool
        True gives shocks of one standard deviation, made uncorrelated in the order of the shocks
        by a Cholesky factor. False gives a unit impulse in each.
    origin : label, optional
        For a system that varies in time, the time of the shock. By default the latest that leaves
        room for `steps`.

    Returns
    -------
    xarray.Dataset
        ``response`` (lag, output, shock) and ``state_response`` (lag, state, shock).
    """
    steps = as_count(steps, "steps")
    if isinstance(idata, System) and y is None:
        lengths = [f.steps for part in idata._parts for _, f in part.fields() if f.varying]
        y = np.full((lengths[0] if lengths else 1, idata.n_outputs), np.nan)
    fitted = load(idata, model, var_name, y)
    system, n = fitted.system, fitted.data.steps
    first = n - 1 - steps if origin is None else steps_before(fitted.data, origin) - 1
    varying = any(
        f and f.varying for part in system._parts for f in (part.T, part.Z, part.Q, part.R)
    )
    if not system.shocks or (varying and not 0 <= first < n - steps):
        raise ValueError(
            f"The system varies in time and has {n} steps, which leaves no room for {steps} after "
            "the shock. Ask for fewer steps, or an earlier origin."
            if system.shocks
            else "The system has no states, and so no shocks."
        )

    def task(system: System, problem: Problem, rng: np.random.Generator) -> Arrays:
        fields = {letter: total(system._parts, letter) for letter in "TZQR"}

        def at(letter: str, lag: int) -> np.ndarray:
            return fields[letter].value[..., first + lag if fields[letter].varying else 0, :, :]

        state = at("R", 0) @ _ordered_root(at("Q", 0)) if orthogonal else at("R", 0)
        states = [np.broadcast_to(state, (*problem.batch, *state.shape[-2:]))]
        for lag in range(1, steps + 1):
            states.append(at("T", lag) @ states[-1])
        outputs = [at("Z", lag) @ state for lag, state in enumerate(states)]
        return {"response": np.stack(outputs, axis=-3), "state_response": np.stack(states, axis=-3)}

    numbers = (steps + 1) * len(system.shocks) * (len(system.states) + system.n_outputs)
    arrays = over_draws(fitted, task, numbers, "Impulse responses", progressbar=progressbar)
    dims = {"response": ("lag", "output", "shock"), "state_response": ("lag", "state", "shock")}
    return labelled(fitted, arrays, dims)
