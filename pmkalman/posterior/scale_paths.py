"""The paths of `HeavyTailed` and `Volatile` scales."""

import numpy as np
import xarray as xr
from pymc import Model

from pmkalman._support.aliases import Fit
from pmkalman._support.docstrings import fill_docstring
from pmkalman.latent_scales.scaling import Scaling, scalings_of
from pmkalman.numeric.labels import as_labels
from pmkalman.numeric.problem import Problem
from pmkalman.posterior.draws import Results, labelled, over_draws
from pmkalman.posterior.fitted import Fitted, load
from pmkalman.posterior.samples import SAMPLE_DIMS
from pmkalman.system import System, parts_of

_OUTLYING = 2.0


def _labels(fitted: Fitted, scaling: Scaling) -> list[str]:
    columns = fitted.data.output_labels
    return (
        [f"{scaling.name}[{label}]" for label in columns] if scaling.paths > 1 else [scaling.name]
    )


@fill_docstring
def scales(
    idata: Fit, *, model: Model | None = None, var_name: str | None = None, progressbar: bool = True
) -> xr.Dataset:
    """Get the standard deviation at each time step of the heavy-tailed and volatile shocks.

    Use it after fitting a model with `HeavyTailed` or `Volatile`, to find the outliers and
    breaks, or to see how the volatility changed.

    Parameters
    ----------
    $idata
    $model
    $var_name
    $progressbar

    Returns
    -------
    xarray.Dataset
        The scales of each such shock:

        - ``scale`` (chain, draw, time, shock): the standard deviation at that step.
        - ``multiplier`` (chain, draw, time, shock): the ratio of that scale to the shock's
          ``sigma``.
        - ``outlier_probability`` (time, shock): for a heavy-tailed shock, the share of draws
          whose multiplier is above 2, and otherwise NaN. An outlier in a state shock is a break
          that leads into that step.

        $panel_dim

    See Also
    --------
    plot_scales : Plot the result.

    Examples
    --------
    $outlier_fit
    >>> found = pk.scales(idata, model=model)
    >>> found["outlier_probability"].dims
    ('time', 'shock')
    """
    fitted = load(idata, model, var_name)
    if not fitted.scalings:
        raise ValueError("No sigma of this model is pk.HeavyTailed or pk.Volatile.")

    def task(system: System, problem: Problem, rng: np.random.Generator) -> Results:
        own = [(x.sds(parts_of(system)), x.multipliers.value) for x in scalings_of(system)]
        scale, multiplier = (np.concatenate(columns, axis=-2)[..., 0] for columns in zip(*own))
        return {"scale": scale, "multiplier": multiplier}

    labels = [label for scaling in fitted.scalings for label in _labels(fitted, scaling)]
    numbers = 2 * fitted.data.steps * len(labels)
    arrays = over_draws(fitted, task, numbers, "Scales", progressbar=progressbar)
    result = labelled(
        fitted, arrays, dict.fromkeys(arrays, ("time", "shock")), shock=as_labels(labels)
    )
    is_heavy = xr.Variable(
        "shock", [s.scale.has_outliers for s in fitted.scalings for _ in range(s.paths)]
    )
    share = (result["multiplier"] > _OUTLYING).mean(SAMPLE_DIMS)
    return result.assign(outlier_probability=share.where(is_heavy))
