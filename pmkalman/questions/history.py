"""The past of each output, split among the shocks."""

import numpy as np
import xarray as xr
from pymc import Model

from pmkalman._support.aliases import Data, Fit, Seed
from pmkalman.families.part import Families, require_gaussian
from pmkalman.numeric.labels import OUTPUT, as_labels
from pmkalman.numeric.problem import Problem
from pmkalman.numeric.simulation import Rng, anchored_paths, observation_noise
from pmkalman.posterior.draws import Results
from pmkalman.posterior.fitted import load
from pmkalman.questions.identification import identify
from pmkalman.questions.shocks import Matrices, is_noisy, with_shocks, words_of_history
from pmkalman.questions.signs import Signs
from pmkalman.system import System


def _orthogonal_shocks(impulses: np.ndarray, moves: np.ndarray, rng: Rng) -> np.ndarray:
    """Solve ``impulses @ shocks = moves``, with each state in its own units.

    Where several shocks move the same states, what the moves leave open is drawn from its prior.
    """
    sizes = np.linalg.norm(impulses, axis=-1, keepdims=True)
    weights = 1 / np.where(sizes > 0, sizes, np.inf)
    shape = (*moves.shape[:-2], impulses.shape[-1], 1)
    prior = np.zeros(shape) if rng is None else rng.standard_normal(shape)
    return prior + np.linalg.pinv(weights * impulses) @ (weights * (moves - impulses @ prior))


def _contributions(own: Matrices, states: np.ndarray, rng: Rng) -> np.ndarray:
    """From paths (..., n, m), each shock's part in the outputs: (..., n, outputs, shocks)."""
    T, Z, c = (own.whole(letter) for letter in "TZc")
    impulses, x = own.impulses(), states[..., None]
    moves = x - T @ np.roll(x, 1, axis=-3) - c
    pushes = impulses * _orthogonal_shocks(np.nan_to_num(impulses), moves, rng).swapaxes(-1, -2)
    pushes[..., 0, :, :] = 0.0  # the first step is the start
    for step in range(1, states.shape[-2]):
        pushes[..., step, :, :] += own.at("T", step) @ pushes[..., step - 1, :, :]
    return Z @ pushes


def historical_decomposition(
    idata: Fit | System,
    *,
    long_run: bool = False,
    signs: Signs | None = None,
    sign_steps: int = 1,
    y: Data | None = None,
    family: Families = None,
    model: Model | None = None,
    var_name: str | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Split each output's past into the effects of the shocks up to then.

    Shocks are made orthogonal in their order, unless restrictions identify them. After them come
    the observation ``noise``, if there is any, and the ``baseline``: the path from the first state,
    with the intercepts and no shocks.

    Parameters
    ----------
    idata : InferenceData, DataTree or System
        A `System` of numbers needs its data as `y`.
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
        For each posterior draw, one joint draw of ``contributions`` (time, output, shock), and
        their exact mean ``contribution_mean``. Each sums to the data, with the gaps filled in.
        Restrictions add what they add to the result of `impulse_response`.
    """
    fitted = with_shocks(load(idata, model, var_name, y, family))
    require_gaussian(fitted.system, "historical_decomposition", "decompose gives the components.")
    if fitted.data.repeats:
        raise ValueError("historical_decomposition does not go with repeats=True. Use decompose.")
    m, has_noise = len(fitted.system.states), is_noisy(fitted.system)
    scheme = identify(fitted, long_run, signs, sign_steps)

    def task(own: Matrices, problem: Problem, rng: np.random.Generator) -> Results:
        data, found = problem.y[..., 0], {}
        paths, signals = anchored_paths(problem, rng)
        free = 0.0 * signals
        noises = (0.0, observation_noise(problem, slice(None), rng))
        for name, states, gap_noise in zip(("contribution_mean", "contributions"), paths, noises):
            signal = (own.whole("Z") @ states[..., :m, None] + problem.d)[..., 0] + free
            filled = (problem.Z @ states[..., None] + problem.d)[..., 0] + gap_noise + free
            shocks = _contributions(own, states[..., :m], rng if name == "contributions" else None)
            others = [np.where(np.isnan(data), filled, data) - signal] * has_noise + [
                signal - shocks.sum(-1)
            ]
            found[name] = np.concatenate(
                [scheme.merged(shocks), np.stack(others, axis=-1)], axis=-1
            )
        return found

    shocks = scheme.labels(*["noise"] * has_noise, "baseline")
    numbers = 2 * fitted.data.steps * fitted.system.n_outputs * len(shocks)
    dims = dict.fromkeys(("contributions", "contribution_mean"), (*OUTPUT, "shock"))
    coords, working = {"shock": as_labels(shocks)}, words_of_history(fitted.system)
    title = "Splitting the past"
    return scheme.results(task, dims, coords, numbers, title, random_seed, progressbar, working)
