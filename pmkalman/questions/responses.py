"""What each shock does to the future: its responses, and its share of the forecast variance."""

import numpy as np
import xarray as xr
from pymc import Model

from pmkalman._support.aliases import Data, Fit, Label
from pmkalman._support.machine import require_memory
from pmkalman.binding.placing import steps_before
from pmkalman.core.arrays import as_count
from pmkalman.families.part import Families, require_gaussian
from pmkalman.numeric.labels import as_labels
from pmkalman.numeric.problem import Problem
from pmkalman.posterior.draws import Results, labelled, over_draws
from pmkalman.posterior.fitted import Fitted
from pmkalman.questions.shocks import Matrices, is_noisy, load_with_shocks, shock_labels
from pmkalman.system import System, parts_of

_WORDS_OF_A_LAG = 100  # each has small arrays of its own


def _step_of_origin(
    fitted: Fitted, steps: int, origin: Label, letters: str, earliest: int = 0
) -> int:
    """By default the latest with so many steps after it. It only matters if some matrix varies."""
    require_memory(_WORDS_OF_A_LAG * steps, f"A horizon of {steps:,} steps", "Ask for fewer steps.")
    n, parts = fitted.data.steps, parts_of(fitted.system)
    first = (
        n - 1 - steps if origin is None else steps_before(fitted.system, fitted.data, origin) - 1
    )
    fields = (getattr(part, letter) for part in parts for letter in letters)
    varies = fitted.scalings or any(field and field.varying for field in fields)
    if varies and not earliest <= first < n - steps:
        raise ValueError(
            f"The system varies in time and has {n} steps, which leaves no room for {steps} after "
            "the shock. Ask for fewer steps, or an earlier origin."
        )
    return first


def impulse_response(
    idata: Fit | System,
    steps: int,
    *,
    orthogonal: bool = True,
    cumulative: bool = False,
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
    cumulative : bool
        Sum the responses over the lags. For a model of growth rates, that gives those of levels.
    origin : label, optional
        For a system that varies in time, the time of the shock. By default the latest that leaves
        room for `steps`.

    Returns
    -------
    xarray.Dataset
        ``response`` (lag, output, shock) and ``state_response`` (lag, state, shock).
    """
    steps, fitted = as_count(steps, "steps"), load_with_shocks(idata, model, var_name, y, family)
    first = _step_of_origin(fitted, steps, origin, "TZQR")

    def task(system: System, problem: Problem, rng: np.random.Generator) -> Results:
        own = Matrices(system)
        state = own.impulses(first) if orthogonal else own.at("R", first)
        states = [np.broadcast_to(state, (*problem.batch, *state.shape[-2:]))]
        for lag in range(1, steps + 1):
            states.append(own.at("T", first + lag) @ states[-1])
        outputs = [own.at("Z", first + lag) @ state for lag, state in enumerate(states)]
        found = {
            "response": np.stack(outputs, axis=-3),
            "state_response": np.stack(states, axis=-3),
        }
        return {name: x.cumsum(axis=-3) for name, x in found.items()} if cumulative else found

    system = fitted.system
    numbers = (steps + 1) * len(system.shocks) * (len(system.states) + system.n_outputs)
    arrays = over_draws(fitted, task, numbers, "Impulse responses", progressbar=progressbar)
    dims = {"response": ("lag", "output", "shock"), "state_response": ("lag", "state", "shock")}
    return labelled(fitted, arrays, dims)


def _variances_by_shock(
    own: Matrices, first: int, steps: int, batch: tuple[int, ...]
) -> np.ndarray:
    """Shaped (batch..., steps, outputs, shocks), for the steps after `first`."""
    is_constant = all(own.whole(letter).shape[-3] == 1 for letter in "TQR")
    responses: list[np.ndarray] = []  # of the states, to the shocks of each step so far
    variances: list[np.ndarray] = []
    for step in range(first + 1, first + steps + 1):
        if is_constant and responses:
            responses.append(own.at("T", step) @ responses[-1])
        else:
            responses = [*(own.at("T", step) @ x for x in responses), own.impulses(step)]
        if is_constant and variances and own.whole("Z").shape[-3] == 1:
            variances.append(variances[-1] + (own.at("Z", step) @ responses[-1]) ** 2)
        else:
            squares = sum((own.at("Z", step) @ x) ** 2 for x in responses)
            variances.append(np.broadcast_to(squares, (*batch, *np.shape(squares)[-2:])))
    return np.stack(variances, axis=-3)


def variance_decomposition(
    idata: Fit | System,
    steps: int,
    *,
    origin: Label = None,
    y: Data | None = None,
    family: Families = None,
    model: Model | None = None,
    var_name: str | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Each shock's share in the variance of each output's forecast, for each posterior draw.

    The forecast starts from a known state. Shocks are made orthogonal in their order, and
    observation noise counts as one more. The arguments are as for `impulse_response`, and `origin`
    is the time of that known state.

    Returns
    -------
    xarray.Dataset
        ``share`` (horizon, output, shock), which sums to 1 over the shocks, and the whole
        ``variance``. The horizons run from 1 to `steps`.
    """
    steps, fitted = as_count(steps, "steps", 1), load_with_shocks(idata, model, var_name, y, family)
    require_gaussian(
        fitted.system, "variance_decomposition", "impulse_response works on the scale of the link."
    )
    first = _step_of_origin(fitted, steps, origin, "TZQRhH", -1)
    has_noise = is_noisy(fitted.system)

    def task(system: System, problem: Problem, rng: np.random.Generator) -> Results:
        own = Matrices(system)
        parts = _variances_by_shock(own, first, steps, problem.batch)
        if has_noise:
            noise = np.stack(
                [own.at("H", first + 1 + h).diagonal(0, -2, -1) for h in range(steps)], -2
            )
            parts = np.concatenate([parts, np.broadcast_to(noise, parts.shape[:-1])[..., None]], -1)
        variance = parts.sum(axis=-1, keepdims=True)
        return {
            "share": parts / np.where(variance > 0, variance, np.nan),
            "variance": variance[..., 0],
        }

    shocks = shock_labels(fitted.system, *["noise"] * has_noise)
    numbers = steps * fitted.system.n_outputs * (len(shocks) + 1)
    arrays = over_draws(fitted, task, numbers, "Variance shares", progressbar=progressbar)
    dims = {"share": ("horizon", "output", "shock"), "variance": ("horizon", "output")}
    return labelled(fitted, arrays, dims, shock=as_labels(shocks), horizon=np.arange(1, steps + 1))
