"""The past of each output, split among the shocks."""

import numpy as np
import xarray as xr
from pymc import Model

from pmkalman._support.aliases import Data, Fit, Seed
from pmkalman._support.docstrings import fill_docstring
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


@fill_docstring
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
    """Split the past of each output into the accumulated effects of each shock.

    By default correlated shocks are made orthogonal by a Cholesky factor, so their order
    matters. Use `long_run` or `signs` to identify them in another way.

    Two more terms follow the shocks. ``noise`` is the observation noise, if the model has any.
    ``baseline`` is the path that the first state would have taken with the intercepts but
    without shocks.

    $only_gaussian

    Parameters
    ----------
    $idata_or_system
    $restrictions
    $y
    $family_of_y
    $model
    $var_name
    $rotation_seed
    $progressbar

    Returns
    -------
    xarray.Dataset
        The decomposition for each posterior draw:

        - ``contributions`` (chain, draw, time, output, shock): one joint draw of all the terms.
        - ``contribution_mean`` (chain, draw, time, output, shock): their exact mean given that
          draw's parameters.

        Summed over ``shock``, each of the two equals the data, with the gaps filled in. With a
        family, that holds on the transformed scale.

        $shock_dims

        The shocks that `signs` does not name are summed under the label ``other``.

        $restricted_result

    See Also
    --------
    plot_historical_decomposition : Plot the result.
    decompose : Split the data by component instead of by shock.

    References
    ----------
    $identification

    Examples
    --------
    $var_system
    >>> y = pk.datasets.macro()[["infl", "unemp"]]
    >>> history = pk.historical_decomposition(system, y=y - y.mean())
    >>> history["shock"].values.tolist()
    ['varma[infl]', 'varma[unemp]', 'baseline']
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
