"""Residuals."""

import numpy as np
import xarray as xr
from pymc import Model

from pmkalman._support.aliases import Data, Fit, Seed
from pmkalman._support.docstrings import fill_docstring
from pmkalman.data.periods import DAY, is_on_dates, shortest_step, unit_of
from pmkalman.estimation.smoothing import shock_loadings
from pmkalman.families.laplace import approximate
from pmkalman.families.part import Families
from pmkalman.families.predictive import given_others, given_past
from pmkalman.numeric.labels import OUTPUT
from pmkalman.numeric.passes import run_smoother
from pmkalman.numeric.prediction import predictions
from pmkalman.numeric.problem import Problem
from pmkalman.posterior.draws import Results, as_generator, labelled, over_draws
from pmkalman.posterior.fitted import Fitted, load
from pmkalman.system import System, parts_of

_USUAL_SEASONS = {"D": 0.0, "W": 52.0, "M": 12.0, "Q": 4.0, "Y": 0.0}
_SHORTEST_STEP = DAY / 96  # for which a daily season is usual


def standardized(values: np.ndarray, var: np.ndarray) -> np.ndarray:
    """NaN where the variance is infinite, or only rounding beside that of the other steps."""
    largest = np.where(np.isfinite(var), var, 0.0).max(axis=-2, keepdims=True)
    return values / np.sqrt(np.where(var > 1e-13 * largest, var, np.nan))


def _one_step(problem: Problem) -> np.ndarray:
    ahead = predictions(problem)
    return (problem.y[..., 0] - ahead.mean) / np.where(ahead.sd > 0, ahead.sd, np.nan)


def _auxiliary(system: System, problem: Problem) -> Results:
    smoothed = run_smoother(problem, loadings=shock_loadings(system))
    return {
        "obs_auxiliary": standardized(smoothed.scores.mean, smoothed.scores.var),
        "state_auxiliary": standardized(smoothed.shocks.mean, smoothed.shocks.var),
    }


def _season(fitted: Fitted) -> float:
    """The steps of the model's longest season, or else of the one that the calendar suggests."""
    data, own = fitted.data, max(part.season for part in parts_of(fitted.system))
    if data.repeats:  # its steps are rows
        return 0.0
    if own or not is_on_dates(data.index) or data.steps < 2:
        return float(own)
    step = shortest_step(data.time)
    if (unit := unit_of(step)) is not None:
        return _USUAL_SEASONS[unit]
    return DAY / step if _SHORTEST_STEP <= step < DAY else 0.0


@fill_docstring
def residuals(
    idata: Fit | System,
    *,
    y: Data | None = None,
    family: Families = None,
    model: Model | None = None,
    var_name: str | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Compute the standardised one-step and auxiliary residuals.

    If the model is right, each residual is standard normal. Patterns in the one-step residuals
    show what the model lacks, and large auxiliary residuals show where outliers and breaks are.
    A residual is NaN where the data are missing or say nothing about it, as in the first steps
    after a diffuse start.

    With a family they are quantile residuals. Those of counts are randomised by `random_seed`,
    in the same way for all posterior draws.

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
        The residuals for each posterior draw:

        - ``one_step`` (chain, draw, time, output): the one-step prediction error. These are
          independent over time.
        - ``obs_auxiliary`` (chain, draw, time, output): the smoothed observation noise, which
          is large at an outlier.
        - ``state_auxiliary`` (chain, draw, time, shock): the smoothed state shock, which is
          large at the first step after a break.

        The auxiliary residuals are correlated over time.

        $draw_dims

    See Also
    --------
    check_residuals : Test the one-step residuals.
    plot_residuals : Plot the result.

    References
    ----------
    - Harvey, A. C. and Koopman, S. J. (1992). Diagnostic checking of unobserved-components time
      series models. *Journal of Business and Economic Statistics* 10(4), 377-389.

    Examples
    --------
    The Nile has an outlier in 1913, and a break in 1899:

    $nile_system
    >>> found = pk.residuals(system, y=flow).squeeze()
    >>> int(found.obs_auxiliary.idxmin()), int(found.state_auxiliary.idxmin())
    (1913, 1899)
    """
    fitted = load(idata, model, var_name, y, family)

    shares = as_generator(random_seed).random(fitted.data.values.shape)

    def task(system: System, problem: Problem, rng: np.random.Generator) -> Results:
        if not problem.family:
            return {"one_step": _one_step(problem), **_auxiliary(system, problem)}
        found = approximate(problem)
        past, others = given_past(found), given_others(found)
        result = {"one_step": _one_step(past.gaussian), **_auxiliary(system, others.gaussian)}
        for name, own in (("one_step", past), ("obs_auxiliary", others)):
            result[name] = np.where(
                own.found.pseudo_var > 0, own.quantile_residuals(shares), result[name]
            )
        return result

    numbers = fitted.data.steps * (2 * fitted.system.n_outputs + len(fitted.system.shocks))
    arrays = over_draws(fitted, task, numbers, "Residuals", progressbar=progressbar)
    dims = {"one_step": OUTPUT, "obs_auxiliary": OUTPUT, "state_auxiliary": ("time", "shock")}
    return labelled(fitted, arrays, dims).assign_attrs(season=_season(fitted))
