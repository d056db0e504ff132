"""Impulse responses."""

import numpy as np
import xarray as xr

from pmkalman._support.aliases import Data, Fit, Label, Model
from pmkalman.binding.families import Families
from pmkalman.binding.placing import steps_before
from pmkalman.core.arrays import as_count
from pmkalman.core.part import varying_steps
from pmkalman.core.sums import total
from pmkalman.estimation.problem import Problem
from pmkalman.posterior.draws import Arrays, labelled, over_draws
from pmkalman.posterior.fitted import load
from pmkalman.system import System, parts_of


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
    idata: Fit | System,
    steps: int,
    *,
    orthogonal: bool = True,
    origin: Label = None,
    y: Data | None = None,
    family: Families = None,
    model: Model | None = None,
    var_name: str | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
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
        y = np.full((varying_steps(parts_of(idata)) or 1, idata.n_outputs), np.nan)
    fitted = load(idata, model, var_name, y, family)
    system, n = fitted.system, fitted.data.steps
    first = n - 1 - steps if origin is None else steps_before(fitted.data, origin) - 1
    varying = any(
        f and f.varying for part in parts_of(system) for f in (part.T, part.Z, part.Q, part.R)
    )
    if not system.shocks or (varying and not 0 <= first < n - steps):
        raise ValueError(
            f"The system varies in time and has {n} steps, which leaves no room for {steps} after "
            "the shock. Ask for fewer steps, or an earlier origin."
            if system.shocks
            else "The system has no states, and so no shocks."
        )

    def task(system: System, problem: Problem, rng: np.random.Generator) -> Arrays:
        fields = {letter: total(parts_of(system), letter) for letter in "TZQR"}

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
