"""What each shock does to the future: its responses, and its share of the forecast variance."""

import numpy as np
import xarray as xr
from pymc import Model

from pmkalman._support.aliases import Data, Fit, Label, Seed
from pmkalman._support.machine import require_memory
from pmkalman.binding.placing import steps_before
from pmkalman.core.arrays import as_count
from pmkalman.families.part import Families, require_gaussian
from pmkalman.numeric.labels import as_labels
from pmkalman.numeric.problem import Problem
from pmkalman.posterior.draws import Results
from pmkalman.posterior.fitted import Fitted
from pmkalman.questions.identification import identify
from pmkalman.questions.shocks import Matrices, is_noisy, load_with_shocks
from pmkalman.questions.signs import Signs
from pmkalman.system import System, parts_of

_WORDS_OF_A_LAG = 100  # each has small arrays of its own


def _varies(fitted: Fitted, letters: str) -> bool:
    """In any of these matrices. The design of a part without shocks shows no response."""
    return bool(fitted.scalings) or any(
        (field := getattr(part, letter))
        and field.varying
        and (letter != "Z" or part.Q.pattern.any())
        for part in parts_of(fitted.system)
        for letter in letters
    )


def _step_of_origin(
    fitted: Fitted, steps: int, origin: Label, letters: str, earliest: int = 0
) -> tuple[int, dict[str, str]]:
    """By default the latest with so many steps after it. If it matters, the attributes name it."""
    require_memory(_WORDS_OF_A_LAG * steps, f"A horizon of {steps:,} steps", "Ask for fewer steps.")
    n = fitted.data.steps
    first = (
        n - 1 - steps if origin is None else steps_before(fitted.system, fitted.data, origin) - 1
    )
    if not _varies(fitted, letters):
        return max(first, 0), {}
    if fitted.data.repeats or fitted.data.own_times is not None:
        raise ValueError(
            "The responses of this system vary from row to row, and the rows are not equally far "
            "apart. Build it on equal steps, or use pk.forecast for its uncertainty."
        )
    if not earliest <= first < n - steps:
        raise ValueError(
            f"The system varies in time and has {n} steps, which leaves no room for {steps} after "
            "the shock. Ask for fewer steps, or an earlier origin."
        )
    return first, {"origin": str(fitted.data.time[first])} if first >= 0 else {}


def impulse_response(
    idata: Fit | System,
    steps: int,
    *,
    orthogonal: bool = True,
    cumulative: bool = False,
    long_run: bool = False,
    signs: Signs | None = None,
    sign_steps: int = 1,
    origin: Label = None,
    y: Data | None = None,
    family: Families = None,
    model: Model | None = None,
    var_name: str | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """How each shock moves the states and outputs, for each posterior draw.

    Parameters
    ----------
    idata : InferenceData, DataTree or System
        A `System` of numbers needs `y` only if it varies in time.
    steps : int
        The last lag. The shock comes at lag 0.
    orthogonal : bool
        True gives shocks of one standard deviation, made uncorrelated in the order of the shocks
        by a Cholesky factor, or by the restrictions below. False gives a unit impulse in each.
    cumulative : bool
        Sum the responses over the lags. For a model of growth rates, that gives those of levels.
    long_run : bool
        Identify the shocks as Blanchard and Quah (1989) do. Summed over all lags, each shock
        raises the output in its own place, and leaves the outputs before it unchanged.
    signs : dict, optional
        Identify the shocks by the signs of their responses, such as
        ``{"policy": {"rate": 1, "prices": -1}}`` (Rubio-Ramírez, Waggoner and Zha 2010). Each
        draw gets one rotation, uniform among those that meet the signs, and a `System` or a point
        estimate gets 1,000. Only the named shocks are returned.
    sign_steps : int
        The signs hold at the lags from 0 to ``sign_steps - 1``, before any cumulative sum.
    origin : label, optional
        For a system that varies in time, the time of the shock. By default the latest that leaves
        room for `steps`, and ``attrs["origin"]`` names it. Under `HeavyTailed` or `Volatile` the
        shock has the size of that time.
    y, family, model, var_name, progressbar
        As for `sample_states`.
    random_seed : int or Generator, optional
        With `signs`, the same integer gives the same rotations here and in both decompositions.

    Returns
    -------
    xarray.Dataset
        ``response`` (lag, output, shock) and ``state_response`` (lag, state, shock). With `signs`,
        ``acceptance`` is the share of each draw's rotations that met them, and
        ``attrs["acceptance"]`` its mean over the posterior.

        Draws that cannot meet the restrictions are left out, with a warning. The rest then form one
        chain, and ``posterior_chain`` and ``posterior_draw`` say where each came from.
    """
    steps, fitted = as_count(steps, "steps"), load_with_shocks(idata, model, var_name, y, family)
    if not orthogonal and (long_run or signs is not None):
        raise ValueError(
            "long_run and signs identify orthogonal shocks. Leave orthogonal=False out."
        )
    scheme = identify(fitted, long_run, signs, sign_steps)
    first, attrs = _step_of_origin(fitted, steps, origin, "TZQR")

    def task(own: Matrices, problem: Problem, rng: np.random.Generator) -> Results:
        state = own.impulses(first)[..., : len(scheme.shocks)] if orthogonal else own.at("R", first)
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
    dims = {"response": ("lag", "output", "shock"), "state_response": ("lag", "state", "shock")}
    coords = {"shock": as_labels(tuple(scheme.shocks))}
    return scheme.results(
        task, dims, coords, numbers, "Impulse responses", random_seed, progressbar
    ).assign_attrs(attrs | ({"cumulative": "yes"} if cumulative else {}))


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
    long_run: bool = False,
    signs: Signs | None = None,
    sign_steps: int = 1,
    origin: Label = None,
    y: Data | None = None,
    family: Families = None,
    model: Model | None = None,
    var_name: str | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Each shock's share in the variance of each output's forecast, for each posterior draw.

    The forecast starts from a known state. Shocks are made orthogonal in their order, unless
    restrictions identify them. Observation noise counts as one more.

    Parameters
    ----------
    idata : InferenceData, DataTree or System
        A `System` of numbers needs `y` only if it varies in time.
    steps : int
        The longest horizon.
    origin : label, optional
        For a system that varies in time, the time of the known state.
    long_run, signs, sign_steps
        Restrictions that identify the shocks, as for `impulse_response`. The shocks that `signs`
        does not name count together as ``other``.
    y, family, model, var_name, progressbar
        As for `sample_states`.
    random_seed : int or Generator, optional
        With `signs`, the same integer gives the same rotations as in `impulse_response`.

    Returns
    -------
    xarray.Dataset
        ``share`` (horizon, output, shock), which sums to 1 over the shocks, and the whole
        ``variance``. The horizons run from 1 to `steps`. Restrictions add what they add to the
        result of `impulse_response`.
    """
    steps, fitted = as_count(steps, "steps", 1), load_with_shocks(idata, model, var_name, y, family)
    require_gaussian(
        fitted.system, "variance_decomposition", "impulse_response works on the scale of the link."
    )
    first, attrs = _step_of_origin(fitted, steps, origin, "TZQRhH", -1)
    has_noise, scheme = is_noisy(fitted.system), identify(fitted, long_run, signs, sign_steps)

    def task(own: Matrices, problem: Problem, rng: np.random.Generator) -> Results:
        parts = scheme.merged(_variances_by_shock(own, first, steps, problem.batch))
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

    shocks = scheme.labels(*["noise"] * has_noise)
    numbers = steps * fitted.system.n_outputs * (len(shocks) + 1)
    dims = {"share": ("horizon", "output", "shock"), "variance": ("horizon", "output")}
    coords = {"shock": as_labels(shocks), "horizon": np.arange(1, steps + 1)}
    return scheme.results(
        task, dims, coords, numbers, "Variance shares", random_seed, progressbar
    ).assign_attrs(attrs)
