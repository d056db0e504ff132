"""Running a computation over all draws, a chunk at a time."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from pmkalman._support.aliases import Seed
from pmkalman._support.machine import require_memory
from pmkalman._support.notes import progress
from pmkalman.core.part import all_fields, has_correlated_noise
from pmkalman.core.validity import warn_of_huge_prior
from pmkalman.families.outputs import family_attributes
from pmkalman.latent_scales.scaling import Scaling, scaled
from pmkalman.numeric.labels import dataset, with_periods
from pmkalman.numeric.passes import ImpossibleData
from pmkalman.numeric.problem import Problem, require_possible
from pmkalman.numeric.threads import in_threads
from pmkalman.posterior.fitted import Fitted
from pmkalman.posterior.history import reweighted_by
from pmkalman.posterior.samples import flat_draws
from pmkalman.system import System, parts_of

Results = dict[str, np.ndarray]
Task = Callable[[System, Problem, np.random.Generator], Results]

# Chunks depend on the problem alone, so that a seed gives the same draws on any machine.
_CHUNK_WORDS, _MOST_DRAWS = 1_000_000, 500
_SQUARE_ARRAYS = {"transition", "selection", "state_cov", "obs_cov"}


def as_generator(random_seed: Seed) -> np.random.Generator:
    if isinstance(random_seed, np.random.RandomState):
        random_seed = random_seed.randint(2**31)
    return np.random.default_rng(random_seed)


def _words_per_draw(fitted: Fitted, working: int) -> int:
    """The working memory that one draw needs, roughly."""
    system, p = fitted.system, fitted.system.n_outputs
    m = len(system.states) + p * has_correlated_noise(parts_of(system))
    varying = {name for part in parts_of(system) for name, field in part.fields() if field.varying}
    varying |= {"state_cov"} if fitted.scalings else set()
    of_matrices = p * ("design" in varying) + m * bool(varying & _SQUARE_ARRAYS)
    per_step = (m + p) * (1 + 7 * fitted.has_family) + m * of_matrices
    return fitted.data.values[..., 0].size * (per_step + working) + m * m


def _require_in_range(system: System) -> None:
    for name, field in all_fields(parts_of(system)):
        if not field.varying and not np.isfinite(field.value).all():
            raise ValueError(
                f"{name} is not finite at some draws, as a parameter is out of its range there. "
                "Pass the posterior of this model."
            )
    try:
        require_possible(system)
    except ValueError as error:  # its first axis of series counts the draws of one chunk
        raise ValueError(re.sub(r" for series \d+(, \d+)*", " at some draws", str(error))) from None


def later_name(scaling: Scaling) -> str:
    """Under which an updated posterior keeps the multipliers of the new steps."""
    return f"{scaling.name}_later"


def _over_all_steps(
    fitted: Fitted, scaling: Scaling, chosen: slice, rng: np.random.Generator
) -> Scaling:
    """Steps that the posterior has no multipliers for get new ones."""
    known, name = scaling.multipliers.value, later_name(scaling)
    if name in fitted.posterior:
        later = flat_draws(fitted.posterior, name, fitted.model, (None,) * (known.ndim - 2))
        known = np.concatenate([known, later[chosen][..., None]], axis=-3)
    elif reweighted_by(fitted.posterior) and fitted.updated_steps:
        raise ValueError(f"These draws of pk.update lack {name!r}. Keep all its variables.")
    return scaling.continued(known[..., : fitted.own_steps, :, :], fitted.data.steps, rng)


def over_draws(
    fitted: Fitted,
    task: Task,
    numbers: int,
    title: str,
    random_seed: Seed = None,
    progressbar: bool = True,
    working: int = 0,
) -> Results:
    """Collect the task's arrays, shaped (chain, draw, ...). A system of numbers has no such axes.

    `numbers` is how many the task returns for each draw of each series. `working` is how many
    it needs for each step, besides those of the filter.
    """
    rng, y, posterior = as_generator(random_seed), fitted.data.values, fitted.posterior
    require_memory(
        y[..., 0].size * working,
        "The work on one draw",
        "Take fewer steps or series at a time, or a system with fewer states.",
    )
    if posterior is None:
        require_memory(math.prod(y.shape[:-2]) * numbers, "The result", "Ask for fewer steps.")
        return task(fitted.system, Problem.of(fitted.system, y), rng)
    shape = (posterior.sizes["chain"], posterior.sizes["draw"])
    if not (count := math.prod(shape)):
        raise ValueError("The posterior has no draws.")
    require_memory(
        count * math.prod(y.shape[:-2]) * numbers,
        f"The result for {count:,} draws",
        "Thin the posterior, as in idata.sel(draw=slice(None, None, 10)), and ask for full "
        "covariances only for a few draws.",
    )
    size = min(max(_CHUNK_WORDS // _words_per_draw(fitted, working), 1), _MOST_DRAWS)
    chunks = [slice(first, min(first + size, count)) for first in range(0, count, size)]
    at_draws, seed = fitted.at_draws, rng.integers(2**63)
    latent = (
        flat_draws(posterior, fitted.rv.name, fitted.model, fitted.rv.type.shape)
        if fitted.is_latent
        else None
    )
    warn_of_huge_prior(parts_of(at_draws(slice(1), y.ndim - 2)[0]))
    results: Results = {}

    def work(chosen: slice) -> None:
        system, scalings = at_draws(chosen, y.ndim - 2)
        own_rng = np.random.default_rng([seed, chosen.start])
        if scalings:
            scalings = [_over_all_steps(fitted, scaling, chosen, own_rng) for scaling in scalings]
            system = scaled(system, scalings)
        data = np.broadcast_to(y, (chosen.stop - chosen.start, *y.shape))
        if latent is not None:  # the steps of a forecast follow it
            own = latent[chosen].reshape(*data.shape[:-2], -1, y.shape[-1])[
                ..., : fitted.own_steps, :
            ]
            data = np.concatenate([own, data[..., own.shape[-2] :, :]], axis=-2)
        try:
            found = task(system, Problem.of(system, data), own_rng)
        except ImpossibleData:
            _require_in_range(system)
            raise
        for name, values in found.items():
            if name not in results:
                results.setdefault(name, np.empty((count, *values.shape[1:])))
            results[name][chosen] = values

    for _ in progress(in_threads(work, chunks), len(chunks), title, progressbar):
        pass
    return {name: values.reshape(*shape, *values.shape[1:]) for name, values in results.items()}


def labelled(
    fitted: Fitted, arrays: Results, dims: Mapping[str, tuple[str, ...]], **coords: Any
) -> xr.Dataset:
    posterior = fitted.posterior
    leading = (
        None if posterior is None else {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
    )
    variables = {name: (core, arrays.get(name)) for name, core in dims.items()}
    result = dataset(variables, fitted.system, fitted.data, leading, **coords)
    result = result if "time" in coords else with_periods(result, fitted.system, fitted.data)
    return result.assign_attrs(family_attributes(fitted.system))
