"""What each shock does: its responses, its share of the variance, and its part in the past."""

import numpy as np
import xarray as xr

from pmkalman._support.aliases import Data, Fit, Label, Model, Seed
from pmkalman.binding.families import Families, require_gaussian
from pmkalman.binding.placing import steps_before
from pmkalman.core.arrays import as_count
from pmkalman.core.part import varying_steps
from pmkalman.core.sums import total
from pmkalman.estimation.labels import OUTPUT, as_labels
from pmkalman.estimation.passes import MEAN, run_smoother
from pmkalman.estimation.problem import Problem
from pmkalman.estimation.simulation import mean_and_draw, observation_noise, with_error_lane
from pmkalman.posterior.draws import Arrays, labelled, over_draws
from pmkalman.posterior.fitted import Fitted, load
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


class _Matrices:
    """Those of a system of numbers, without the states that the engine adds."""

    def __init__(self, system: System) -> None:
        self.whole = {letter: total(parts_of(system), letter).value for letter in "TZQRHc"}

    def at(self, letter: str, step: int) -> np.ndarray:
        return self.whole[letter][..., step if self.whole[letter].shape[-3] > 1 else 0, :, :]

    def impulses(self, step: int) -> np.ndarray:
        """A column for each orthogonal shock of one standard deviation."""
        return self.at("R", step) @ _ordered_root(self.at("Q", step))


def _load(
    idata: Fit | System,
    model: Model | None,
    var_name: str | None,
    y: Data | None,
    family: Families = None,
) -> Fitted:
    if isinstance(idata, System) and y is None:
        y = np.full((varying_steps(parts_of(idata)) or 1, idata.n_outputs), np.nan)
    fitted = load(idata, model, var_name, y, family)
    if not fitted.system.shocks:
        raise ValueError("The system has no states, and so no shocks.")
    return fitted


def _step_of_origin(
    fitted: Fitted, steps: int, origin: Label, letters: str, earliest: int = 0
) -> int:
    """By default the latest with so many steps after it. It only matters if some matrix varies."""
    n, parts = fitted.data.steps, parts_of(fitted.system)
    first = n - 1 - steps if origin is None else steps_before(fitted.data, origin) - 1
    fields = (getattr(part, letter) for part in parts for letter in letters)
    varies = fitted.scalings or any(field and field.varying for field in fields)
    if varies and not earliest <= first < n - steps:
        raise ValueError(
            f"The system varies in time and has {n} steps, which leaves no room for {steps} after "
            "the shock. Ask for fewer steps, or an earlier origin."
        )
    return first


def _with_labels(system: System, *others: str) -> list[str]:
    """The shocks, and then other sources under names that differ from theirs."""
    return [*system.shocks, *(f"({name})" if name in system.shocks else name for name in others)]


def _has_noise(system: System) -> bool:
    return any(f and f.pattern.any() for part in parts_of(system) for f in (part.h, part.H))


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
    steps, fitted = as_count(steps, "steps"), _load(idata, model, var_name, y, family)
    first = _step_of_origin(fitted, steps, origin, "TZQR")

    def task(system: System, problem: Problem, rng: np.random.Generator) -> Arrays:
        own = _Matrices(system)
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
    own: _Matrices, first: int, steps: int, batch: tuple[int, ...]
) -> np.ndarray:
    """Shaped (batch..., steps, outputs, shocks), for the steps after `first`."""
    is_constant = all(own.whole[letter].shape[-3] == 1 for letter in "TQR")
    responses: list[np.ndarray] = []  # of the states, to the shocks of each step so far
    variances: list[np.ndarray] = []
    for step in range(first + 1, first + steps + 1):
        if is_constant and responses:
            responses.append(own.at("T", step) @ responses[-1])
        else:
            responses = [*(own.at("T", step) @ x for x in responses), own.impulses(step)]
        if is_constant and variances and own.whole["Z"].shape[-3] == 1:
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
    steps, fitted = as_count(steps, "steps", 1), _load(idata, model, var_name, y, family)
    require_gaussian(
        fitted.system, "variance_decomposition", "impulse_response works on the scale of the link."
    )
    first, has_noise = (
        _step_of_origin(fitted, steps, origin, "TZQRhH", -1),
        _has_noise(fitted.system),
    )

    def task(system: System, problem: Problem, rng: np.random.Generator) -> Arrays:
        own = _Matrices(system)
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

    shocks = _with_labels(fitted.system, *["noise"] * has_noise)
    numbers = steps * fitted.system.n_outputs * (len(shocks) + 1)
    arrays = over_draws(fitted, task, numbers, "Variance shares", progressbar=progressbar)
    dims = {"share": ("horizon", "output", "shock"), "variance": ("horizon", "output")}
    return labelled(fitted, arrays, dims, shock=as_labels(shocks), horizon=np.arange(1, steps + 1))


def _orthogonal_shocks(impulses: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Solve ``impulses @ shocks = moves``, with each state in its own units."""
    sizes = np.linalg.norm(impulses, axis=-1, keepdims=True)
    weights = 1 / np.where(sizes > 0, sizes, np.inf)
    return np.linalg.pinv(weights * impulses) @ (weights * moves)


def _contributions(own: _Matrices, states: np.ndarray) -> np.ndarray:
    """From paths (..., n, m), each shock's part in the outputs: (..., n, outputs, shocks)."""
    T, Z, Q, R, c = (own.whole[letter] for letter in "TZQRc")
    impulses, x = R @ _ordered_root(Q), states[..., None]
    moves = x - T @ np.roll(x, 1, axis=-3) - c
    pushes = impulses * _orthogonal_shocks(np.nan_to_num(impulses), moves).swapaxes(-1, -2)
    pushes[..., 0, :, :] = 0.0  # the first step is the start
    for step in range(1, states.shape[-2]):
        pushes[..., step, :, :] += own.at("T", step) @ pushes[..., step - 1, :, :]
    return Z @ pushes


def historical_decomposition(
    idata: Fit | System,
    *,
    y: Data | None = None,
    family: Families = None,
    model: Model | None = None,
    var_name: str | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Split each output's past into the effects of the shocks up to then.

    Shocks are made orthogonal in their order. After them come the observation ``noise``, if there
    is any, and the ``baseline``: the path from the first state, with the intercepts and no shocks.
    The arguments are as for `sample_states`.

    Returns
    -------
    xarray.Dataset
        For each posterior draw, one joint draw of ``contributions`` (time, output, shock), and
        their exact mean ``contribution_mean``. Each sums to the data, with the gaps filled in.
    """
    if isinstance(idata, System) and y is None:
        load(idata, model, var_name)  # asks for the data
    fitted = _load(idata, model, var_name, y, family)
    require_gaussian(fitted.system, "historical_decomposition", "decompose gives the components.")
    m, has_noise = len(fitted.system.states), _has_noise(fitted.system)

    def task(system: System, problem: Problem, rng: np.random.Generator) -> Arrays:
        own, data, found = _Matrices(system), problem.y[..., 0], {}
        smoothed = run_smoother(with_error_lane(problem, rng), MEAN, mark=False)
        free = 0.0 * run_smoother(problem, signal=MEAN).signal.mean
        noises = (0.0, observation_noise(problem, slice(None), rng))
        for name, states, gap_noise in zip(
            ("contribution_mean", "contributions"), mean_and_draw(smoothed.states.mean), noises
        ):
            signal = (own.whole["Z"] @ states[..., :m, None] + problem.d)[..., 0] + free
            filled = (problem.Z @ states[..., None] + problem.d)[..., 0] + gap_noise + free
            shocks = _contributions(own, states[..., :m])
            others = [np.where(np.isnan(data), filled, data) - signal] * has_noise + [
                signal - shocks.sum(-1)
            ]
            found[name] = np.concatenate([shocks, np.stack(others, axis=-1)], axis=-1)
        return found

    shocks = _with_labels(fitted.system, *["noise"] * has_noise, "baseline")
    numbers = 2 * fitted.data.steps * fitted.system.n_outputs * len(shocks)
    working = m * len(shocks)
    arrays = over_draws(
        fitted, task, numbers, "Splitting the past", random_seed, progressbar, working
    )
    dims = dict.fromkeys(("contributions", "contribution_mean"), (*OUTPUT, "shock"))
    return labelled(fitted, arrays, dims, shock=as_labels(shocks))
