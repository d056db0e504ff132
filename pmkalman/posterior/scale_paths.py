"""The paths of `HeavyTailed` and `Volatile` scales."""

import numpy as np
import xarray as xr
from pymc import Model

from pmkalman._support.aliases import Fit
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


def scales(
    idata: Fit, *, model: Model | None = None, var_name: str | None = None, progressbar: bool = True
) -> xr.Dataset:
    """The standard deviation at each step, for each `HeavyTailed` or `Volatile` sigma.

    The arguments are as for `sample_states`.

    Returns
    -------
    xarray.Dataset
        For each draw, time and ``shock``: the ``scale``, and the ``multiplier`` by which it exceeds
        its sigma. For a heavy-tailed shock, ``outlier_probability`` is the share of draws with a
        multiplier above 2. In a state, such an outlier is a break that leads into that step.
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
