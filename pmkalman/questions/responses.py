"""What each shock does to the future: its responses, and its share of the forecast variance."""

import numpy as np
import xarray as xr
from pymc import Model

from pmkalman._support.aliases import Data, Fit, Label, Seed
from pmkalman._support.docstrings import fill_docstring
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


@fill_docstring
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
    """Compute how the outputs and states respond to each shock over the following steps.

    By default correlated shocks are made orthogonal by a Cholesky factor, so their order
    matters. The first shock may move all the outputs at once, and the last shock only its own.
    Use `long_run` or `signs` to identify the shocks in another way.

    Parameters
    ----------
    $idata_or_system_alone
    steps : int
        The last lag to compute. The shock occurs at lag 0.
    orthogonal : bool, default True
        If True, the shocks are uncorrelated and have a size of one standard deviation. If
        False, each response is to a unit impulse in one of the model's own shocks.
    cumulative : bool, default False
        If True, sum the responses over the lags. For a model of growth rates, this gives the
        responses of the levels.
    $restrictions
    origin : label, optional
        The time of the shock, for a system that varies over time. By default it is the latest
        time that leaves room for `steps`, and ``attrs["origin"]`` records it. Under
        `HeavyTailed` or `Volatile`, the shock has the size that it had at that time.
    $y
    $family_of_y
    $model
    $var_name
    $rotation_seed
    $progressbar

    Returns
    -------
    xarray.Dataset
        The responses for each posterior draw:

        - ``response`` (chain, draw, lag, output, shock): the response of each output.
        - ``state_response`` (chain, draw, lag, state, shock): the response of each state.

        $shock_dims

        With `signs`, only the shocks that it names are returned.

        $restricted_result

    See Also
    --------
    plot_impulse_response : Plot the result.
    variance_decomposition : The share of each shock in the forecast variance.
    historical_decomposition : The contribution of each shock to the observed data.

    References
    ----------
    $lutkepohl
    $identification

    Examples
    --------
    $var_system
    >>> responses = pk.impulse_response(system, steps=12)
    >>> responses["response"].sel(lag=0).values.round(2)
    array([[ 2.45,  0.  ],
           [-0.08,  0.34]])

    A demand shock raises inflation and lowers unemployment:

    >>> signs = {"demand": {"infl": 1, "unemp": -1}}
    >>> pk.impulse_response(system, 12, signs=signs, random_seed=1)["response"].shape
    (1, 1000, 13, 2, 1)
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


@fill_docstring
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
    """Compute the share of each shock in the variance of the forecast errors.

    The forecast starts from a known state. By default correlated shocks are made orthogonal by
    a Cholesky factor, so their order matters. Use `long_run` or `signs` to identify them in
    another way. Observation noise counts as one more shock, named ``noise``.

    $only_gaussian

    Parameters
    ----------
    $idata_or_system_alone
    steps : int
        The longest forecast horizon.
    $restrictions
    origin : label, optional
        The time of the known state, for a system that varies over time. By default it is the
        latest time that leaves room for `steps`.
    $y
    $family_of_y
    $model
    $var_name
    $rotation_seed
    $progressbar

    Returns
    -------
    xarray.Dataset
        The decomposition for each posterior draw, at the horizons from 1 to `steps`:

        - ``share`` (chain, draw, horizon, output, shock): the share of each shock. The shares
          sum to 1 over the shocks.
        - ``variance`` (chain, draw, horizon, output): the whole variance of the forecast error.

        $shock_dims

        The shocks that `signs` does not name are summed under the label ``other``.

        $restricted_result

    See Also
    --------
    plot_variance_decomposition : Plot the result.
    impulse_response : The response to each shock.

    References
    ----------
    $lutkepohl
    $identification

    Examples
    --------
    $var_system
    >>> shares = pk.variance_decomposition(system, steps=12)["share"]
    >>> shares.sel(horizon=12).values.round(2)
    array([[1.  , 0.  ],
           [0.06, 0.94]])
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
