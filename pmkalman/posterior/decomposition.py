"""Each component's share of the outputs, and the missing values."""

import numpy as np
import xarray as xr
from pymc import Model

from pmkalman._support.aliases import Data, Fit, Seed
from pmkalman._support.docstrings import fill_docstring
from pmkalman.core.part import Part, densities_of, has_correlated_noise
from pmkalman.core.power import Power
from pmkalman.core.sums import total
from pmkalman.families.base import classes_of
from pmkalman.families.part import Families
from pmkalman.families.particles import Paths, exact_paths, mean_and_sd
from pmkalman.numeric.labels import OUTPUT, as_labels, warn_of_unidentified
from pmkalman.numeric.passes import MEAN, VAR, run_smoother
from pmkalman.numeric.problem import Problem, power_of
from pmkalman.numeric.simulation import mean_and_draw, observation_noise, with_error_lane
from pmkalman.posterior.data_scale import on_data_scale
from pmkalman.posterior.draws import Results, labelled, over_draws
from pmkalman.posterior.fitted import load
from pmkalman.system import System, parts_of

_LONGEST_SHORT_SEASON = 60


def _loose_states(problem: Problem, components: np.ndarray) -> np.ndarray:
    """NaN for the states that the data leave free, if that leaves a component free."""
    if np.isnan(components).any():
        return run_smoother(problem, MEAN).states.mean.sum(axis=-2)
    return np.zeros((*problem.batch, problem.sizes[1]))


def _from_paths(
    system: System, paths: Paths, shown: list[int], rng: np.random.Generator
) -> Results:
    """For a family. The data may leave states free, and yet identify their sum."""
    problem, ends = paths.problem, np.cumsum([0, *(part.size for part in parts_of(system))])
    shares = []
    for i in shown:
        own = slice(ends[i], ends[i + 1])
        design, offset = problem.Z[..., own], total([parts_of(system)[i]], "d").value
        is_free = (design != 0) @ np.isnan(paths.states[..., own, None])
        shares.append(
            np.where(is_free, np.nan, design @ paths.anchored[..., own, None] + offset)[..., 0]
        )
    components = np.stack(shares, axis=-2)
    result = {
        "components": components[0],
        "signal": paths.signal[0],
        "observed": paths.observed(rng, 1)[0],
    }
    moments = {
        "component": mean_and_sd(components),
        "signal": mean_and_sd(paths.signal),
        "observed": paths.observed_moments(rng),
    }
    for stem, (mean, sd) in moments.items():
        result |= {f"{stem}_mean": mean, f"{stem}_sd": sd}
    loose = paths.states[0].sum(axis=-2)[..., : len(system.states)]
    has_units = [
        bool(own) and not kind.has_link
        for own, kind in zip(problem.family, classes_of(problem.family))
    ]
    return result | {
        "fitted": paths.fitted(1)[0],
        "component_factors": np.exp(np.where(has_units, np.nan, components[0])),
        "loose": loose,
    }


def _factors(result: Results, power: Power) -> np.ndarray:
    """How many times larger the median is with each component than without it."""
    signal, each = result["signal"][..., None, :], Power(*(x[..., None, :] for x in power))
    with np.errstate(all="ignore"):
        ratio = each.inverse(signal) / each.inverse(signal - result["components"])
        return np.where(each.reference > 0, ratio, np.exp(result["components"]))


def _period(part: Part) -> int:
    """The steps after which a short season repeats, or 0 for any other part."""
    if part.T.symbolic or part.T.varying or part.T.batch or part.Z.varying or not part.size:
        return 0
    power = T = part.T.value[0]
    for steps in range(1, _LONGEST_SHORT_SEASON + 1):
        if np.allclose(power, np.eye(part.size)):
            return steps if steps > 1 else 0
        power = np.clip(power @ T, -1e9, 1e9)
    return 0


@fill_docstring
def decompose(
    idata: Fit | System,
    *,
    y: Data | None = None,
    family: Families = None,
    model: Model | None = None,
    var_name: str | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Split the fitted series into its components, and fill in the missing observations.

    The result shows how much the trend, the season, the regression and so on each add to the
    data. For each posterior draw it has one joint draw of all the components, and their exact
    moments.

    Parameters
    ----------
    $idata_or_system
    $y
    $family_of_y
    $model
    $var_name
    $random_seed
    $progressbar

    Returns
    -------
    xarray.Dataset
        The decomposition for each posterior draw:

        - ``components`` (chain, draw, time, component, output): a draw of each component's
          contribution. Its exact moments are ``component_mean`` and ``component_sd``.
        - ``signal`` (chain, draw, time, output): the sum of the components, which is the series
          without its noise. Its exact moments are ``signal_mean`` and ``signal_sd``.
        - ``observed`` (chain, draw, time, output): the data, with a draw in each gap. Its exact
          moments are ``observed_mean`` and ``observed_sd``.

        The coordinate ``period`` (component) is the period of a season of up to 60 steps, and 0
        for any other component.

        $draw_dims

        With a family, the components and the signal are on the scale of the linear predictor,
        and two more draws are on the scale of the data:

        - ``fitted`` (chain, draw, time, output): the mean of the family at the signal. For
          stochastic volatility it is the standard deviation, and for `families.LogNormal` and
          `families.BoxCox` the median.
        - ``component_factors`` (chain, draw, time, component, output): how many times larger
          ``fitted`` is with each component than without it. For a binomial it compares the odds,
          and for stochastic volatility the variance. Under `families.BoxCox` the components do
          not quite multiply, so neither do their factors. It is NaN for a `families.Custom`
          family without a link function, whose components add.

        $transformed_result

    See Also
    --------
    sample_states : The individual states behind the components.
    plot_components : Plot the result.

    References
    ----------
    $simulation_smoother

    Examples
    --------
    >>> co2 = pk.datasets.co2().resample("MS").mean()
    >>> system = pk.Trend(0.2, 0.01) + pk.Seasonal(12, 0.02) + pk.Noise(0.15)
    >>> parts = pk.decompose(system, y=co2)
    >>> parts.component_mean.sel(time="2000-05-01").squeeze().to_pandas().round(1).to_dict()
    {'trend': 368.9, 'seasonal_12': 2.9}
    """
    fitted = load(idata, model, var_name, y, family)
    parts, p = parts_of(fitted.system), fitted.system.n_outputs
    shown = [i for i, part in enumerate(parts) if part.size or part.d]
    noisy_states, signal = has_correlated_noise(parts), len(shown)

    def on_link(system: System, problem: Problem, rng: np.random.Generator) -> Results:
        if problem.family:
            return _from_paths(system, exact_paths(problem, rng, fitted.paths_per_draw), shown, rng)
        owner = np.repeat(
            np.arange(len(parts) + 1),
            [*(part.size for part in parts), problem.sizes[1] - len(system.states)],
        )
        # Rows: each component, the signal, and then with it any noise that is among the states.
        masks = [*(owner == i for i in shown), owner < len(parts), *[owner >= 0] * noisy_states]
        offsets = [total([parts_of(system)[i]], "d").value for i in shown]
        offsets += [problem.d] * (1 + noisy_states)
        design = np.concatenate([np.where(mask, problem.Z, 0.0) for mask in masks], axis=-2)
        result = run_smoother(
            with_error_lane(problem, rng),
            signal=VAR,
            design=design[..., None, :, :, :],
            paired=True,
        )
        offset = np.concatenate(np.broadcast_arrays(*offsets), axis=-2)[..., 0]
        mean, draw = (values + offset for values in mean_and_draw(result.signal.mean))
        mean, draw, var = (a.reshape(*a.shape[:-1], -1, p) for a in (mean, draw, result.signal.var))
        data, noise = problem.y[..., 0], observation_noise(problem, slice(None), rng)
        gap = np.isnan(data)
        return {
            "components": draw[..., :signal, :],
            "component_mean": mean[..., :signal, :],
            "component_sd": np.sqrt(var[..., :signal, :]),
            "signal": draw[..., signal, :],
            "signal_mean": mean[..., signal, :],
            "signal_sd": np.sqrt(var[..., signal, :]),
            "observed": np.where(gap, draw[..., -1, :] + noise, data),
            "observed_mean": np.where(gap, mean[..., -1, :], data),
            "observed_sd": np.where(gap, np.sqrt(var[..., -1, :] + problem.h[..., 0]), 0.0),
            "loose": _loose_states(problem, mean)[..., : len(system.states)],
        }

    def task(system: System, problem: Problem, rng: np.random.Generator) -> Results:
        result, power = on_link(system, problem, rng), power_of(system)
        if not power.is_identity:
            result["component_factors"] = _factors(result, power)
        data = np.array(np.nan) if fitted.is_latent else fitted.data.values
        return on_data_scale(result, power, data)

    numbers = (3 + fitted.has_family) * fitted.data.steps * p * (len(shown) + 2)
    arrays = over_draws(fitted, task, numbers, "Decomposing", random_seed, progressbar)
    warn_of_unidentified(fitted.system, fitted.data, arrays.pop("loose"))
    dims = {
        name: ("time", "component", "output") if "component" in name else OUTPUT for name in arrays
    }
    result = labelled(fitted, arrays, dims, component=as_labels([parts[i].name for i in shown]))
    result = result.assign_coords(period=("component", [_period(parts[i]) for i in shown]))
    if fitted.has_family:
        result = result.assign_coords(
            is_volatility=("output", [kind.fits_the_sd for kind in classes_of(densities_of(parts))])
        )
    return result.assign_attrs(latent=1) if fitted.is_latent else result
