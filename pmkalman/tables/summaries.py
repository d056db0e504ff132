"""`summary`: the parameters of a fit, with its fixed regression coefficients."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from pymc import Model

from pmkalman._support.aliases import Fit, Seed
from pmkalman._support.docstrings import fill_docstring
from pmkalman.core.part import Part
from pmkalman.distribution.variable import definition_of, is_state_space
from pmkalman.families.particles import exact_paths
from pmkalman.numeric.labels import as_labels, warn_of_unidentified
from pmkalman.numeric.passes import VAR, run_smoother
from pmkalman.numeric.problem import Problem
from pmkalman.posterior.draws import Results, labelled, over_draws
from pmkalman.posterior.fitted import Fitted, load
from pmkalman.posterior.samples import SAMPLE_DIMS, diagnostic, entry_names
from pmkalman.system import System, parts_of
from pmkalman.tables.effects import effect_summary
from pmkalman.tables.intervals import intervals, read_levels


def is_fixed_coefficient(part: Part) -> np.ndarray:
    is_fixed = np.zeros(part.size, bool)
    if part.is_regression:
        is_fixed[: part.innermost.size] = ~part.innermost.Q.pattern.any(axis=1)
    return is_fixed


def fixed_coefficients(fitted: Fitted, random_seed: Seed, progressbar: bool) -> xr.Dataset | None:
    """A fixed coefficient is the same at every step, so the last one serves."""
    fixed = np.concatenate([is_fixed_coefficient(part) for part in parts_of(fitted.system)])
    if not len(chosen := np.flatnonzero(fixed)):
        return None

    def task(system: System, problem: Problem, rng: np.random.Generator) -> Results:
        end = problem.sizes[0] - 1
        if problem.family:
            return {"mean": exact_paths(problem, rng, 1, end).states[0, ..., 0, : len(fixed)]}
        last = run_smoother(problem, VAR, first=end).states
        return {"mean": last.mean[..., 0, : len(fixed)], "var": last.var[..., 0, : len(fixed)]}

    arrays = over_draws(fitted, task, 2 * len(fixed), "Coefficients", random_seed, progressbar)
    warn_of_unidentified(fitted.system, fitted.data, np.where(fixed, arrays["mean"], 0.0))
    states = as_labels(fitted.system.states)
    return labelled(fitted, arrays, dict.fromkeys(arrays, ("state",)), state=states).isel(
        state=chosen
    )


def _rows(
    name: str, mean: xr.DataArray, var: xr.DataArray | None, levels: list[float]
) -> pd.DataFrame:
    """A row for each entry of one variable, named as ArviZ names it."""
    rows = intervals(mean, None if var is None else var**0.5, levels, marks_means=False)
    between = mean.var(SAMPLE_DIMS, skipna=False)
    total = between if var is None else between + var.mean(SAMPLE_DIMS, skipna=False)
    rows.insert(1, "sd", np.sqrt(total.to_numpy().ravel()))
    return rows.assign(ess_bulk=diagnostic(mean, "ess"), r_hat=diagnostic(mean, "rhat")).set_axis(
        entry_names(mean, name)
    )


@fill_docstring
def summary(
    idata: Fit,
    levels: float | Sequence[float] = 0.95,
    *,
    model: Model | None = None,
    var_name: str | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Summarise the parameters and regression coefficients of a fit, or the effect of an event.

    The fixed coefficients of a `Regression` are integrated out, so the posterior has no draws
    of them and `az.summary` does not show them. This table lists them below the parameters.
    Their rows come from the exact moments at each draw, or with a family from one exact draw at
    each. Auxiliary variables of the default priors are left out.

    Parameters
    ----------
    idata : InferenceData, DataTree or xarray.Dataset
        The result of `pm.sample`. Pass the result of `impact` instead to get the average, total
        and relative effects, which need no model.
    levels : float or sequence of float, default 0.95
        The probabilities of the equal-tailed intervals.
    $model
    $var_name
    $random_seed
    $progressbar

    Returns
    -------
    pandas.DataFrame
        For a fit, one row for each parameter and coefficient. The columns are ``mean``, ``sd``,
        ``median``, the limits of each interval such as ``lower_95`` and ``upper_95``, and
        ArviZ's ``ess_bulk`` and ``r_hat``. For a fixed coefficient, the last two describe its
        conditional mean given each draw.

        For a result of `impact`, the rows are the average and the total of the actual data, of
        the counterfactual and of the effect, followed by the relative effect. The columns are
        ``mean``, ``median``, the limits of each interval, and ``tail_probability``, the
        probability that the effect has the opposite sign.

    See Also
    --------
    table : A table of forecasts, states or components.
    rank_regressors : The regressors in the order of their effects.

    Examples
    --------
    $spending_fit
    >>> pk.summary(idata, model=model).index.tolist()
    ['level_sigma', 'noise_sigma', 'realdpi', 'pop']
    """
    if isinstance(idata, xr.Dataset) and "counterfactual" in idata:
        return effect_summary(idata, read_levels(levels))
    if isinstance(idata, System):
        raise TypeError(
            "summary needs a fit. For a system of numbers, use pk.table(pk.smooth(...))."
        )
    fitted, listed = load(idata, model, var_name), read_levels(levels)
    names = [name for name in fitted.parameter_names if name in fitted.posterior]
    if isinstance(idata, xr.Dataset) and idata and fitted.parameter_names and not names:
        raise ValueError(
            "This has no draws of the model's parameters. summary takes the result of pm.sample or "
            "of pk.impact. For any other result, such as a forecast, use pk.table."
        )
    series = filter(is_state_space, fitted.model.basic_RVs)
    helpers = {name for rv in series for name in definition_of(rv).helpers}
    names = [name for name in names if name not in helpers] or names
    blocks = [_rows(name, fitted.posterior[name], None, listed) for name in names]
    if (fixed := fixed_coefficients(fitted, random_seed, progressbar)) is not None:
        for state in fixed.get_index("state"):
            own = fixed.sel(state=state)
            blocks.append(_rows(state, own["mean"], own.get("var"), listed))
    if not blocks:
        raise ValueError("The fit has no parameters and no fixed coefficients.")
    return pd.concat(blocks)
