"""Posterior draws in any of their usual forms, matched to a model by their labels."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from pymc import Model

from pmkalman._support import compat
from pmkalman._support.aliases import Fit, Label, Transform
from pmkalman.core.arrays import Shape
from pmkalman.core.axes import listed, locate_labels, only_count
from pmkalman.core.origins import coordinate
from pmkalman.priors.released import in_present_shape

SAMPLE_DIMS = ("chain", "draw")
_FEWEST_DRAWS = 4  # in a chain, for ArviZ's diagnostics
_FEWEST_TO_JUDGE, _FEW = 100, 200  # one draw in so many is "a few"
_Labelled = TypeVar("_Labelled", xr.DataArray, xr.Dataset)


def _from_point(point: Mapping[str, Any], model: Model) -> xr.Dataset:
    """One draw, as `pm.find_MAP` gives it."""
    values = {name: np.asarray(value) for name, value in point.items() if name in model.named_vars}
    return xr.Dataset(
        {name: ([f"{name}_dim_{i}" for i in range(x.ndim)], x) for name, x in values.items()}
    )


def read_posterior(idata: Fit, model: Model) -> xr.Dataset:
    """A Dataset with the dims chain and draw."""
    if compat.has_groups(idata):
        if (draws := compat.group(idata, "posterior")) is None:
            raise TypeError(
                "This idata has no posterior group. Pass the result of pm.sample, or for prior "
                "draws idata.prior."
            )
    elif isinstance(idata, xr.DataTree | xr.DataArray):
        draws = idata.to_dataset()
    elif isinstance(idata, Mapping):
        draws = idata if isinstance(idata, xr.Dataset) else _from_point(idata, model)
    else:
        raise TypeError(
            f"Expected the result of pm.sample, with a posterior group; got {type(idata).__name__}."
        )
    if not draws.data_vars and not draws.dims:
        draws = draws.assign_coords({dim: [0] for dim in SAMPLE_DIMS})
    if "sample" in draws.dims and "draw" not in draws.dims:  # as az.extract stacks them
        draws = draws.drop_vars(["sample", *SAMPLE_DIMS], errors="ignore").rename(sample="draw")
    draws = draws.expand_dims([dim for dim in SAMPLE_DIMS if dim not in draws.dims])
    return draws.assign_coords({dim: draws[dim] for dim in SAMPLE_DIMS})


def order_of_dim(stored: xr.DataArray, dim: Any, model: Model) -> np.ndarray | None:
    """The entries of a stored axis in the order of the model, with -1 for one that it lacks.

    None if either has no labels.
    """
    if dim not in stored.indexes:
        return None
    own, wanted = stored.indexes[dim], coordinate(model, dim)
    if wanted is None:  # ArviZ has numbered the entries
        return locate_labels(own, pd.RangeIndex(len(own))) if own.dtype.kind in "iu" else None
    if isinstance(own, pd.MultiIndex):
        own = own.to_flat_index()
    found = locate_labels(own, wanted)
    return None if only_count(own) and found.max() < 0 else found


def flat_draws(posterior: xr.Dataset, name: str, model: Model, shape: Shape) -> np.ndarray:
    """Shaped (draws, *shape), with each axis in the order of the model's coordinate."""
    if name not in posterior:
        raise ValueError(
            f"The posterior has no draws of {name!r}. Pass the idata of this model, with all its "
            "variables."
        )
    draws, dims = posterior[name], model.named_vars_to_dims.get(name) or ()
    named = dims if set(dims) == set(draws.dims) - set(SAMPLE_DIMS) else ()
    draws = draws.transpose(*SAMPLE_DIMS, *named, ...)
    for dim in draws.dims[2:]:
        if (order := order_of_dim(draws, dim, model)) is None:
            continue
        if order.min(initial=0) < 0:
            wanted = coordinate(model, dim)
            raise ValueError(
                f"The draws of {name!r} have the {dim} labels {listed(draws.indexes[dim])}, but "
                f"the model needs {'all entries' if wanted is None else listed(wanted)}. Pass the "
                "whole posterior of this model, and select from the result."
            )
        draws = draws.isel({dim: order})
    values = draws.to_numpy()
    if name in model.named_vars:
        values = in_present_shape(values, model.named_vars[name])
    found = values.shape[2:]
    if len(found) != len(shape) or any(n not in (None, own) for n, own in zip(shape, found)):
        raise ValueError(
            f"The draws of {name!r} have shape {found}, but the model's variable has {shape}. Pass "
            "the whole posterior of this model, and select from the result."
        )
    return values.reshape(-1, *found)


def pick_draws(posterior: xr.Dataset, picks: np.ndarray) -> xr.Dataset:
    """`picks` count through all chains, and are shaped (chains, draws) like the result."""
    places = np.unravel_index(picks, [posterior.sizes[dim] for dim in SAMPLE_DIMS])
    chosen = {dim: xr.Variable(SAMPLE_DIMS, at) for dim, at in zip(SAMPLE_DIMS, places)}
    return posterior.drop_vars(SAMPLE_DIMS, errors="ignore").isel(chosen)


def evenly_drawn(posterior: xr.Dataset, count: int) -> xr.Dataset:
    """One chain of `count` draws, in which all of the given ones are used about equally often."""
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    picked = pick_draws(posterior, (np.arange(count) * total // count)[None])
    return picked.assign_coords(chain=[0], draw=np.arange(count))


def sample_dims(values: xr.DataArray | xr.Dataset) -> list[str]:
    """Those that it has. The result for a system of numbers may have none."""
    return [dim for dim in SAMPLE_DIMS if dim in values.dims]


def mean_over_draws(values: _Labelled) -> _Labelled:
    return values.mean(sample_dims(values), skipna=False)


def flat_columns(values: xr.DataArray) -> np.ndarray:
    """A row for each label, and a column for each draw."""
    sample = sample_dims(values)
    count = int(np.prod([values.sizes[dim] for dim in sample]))
    return values.transpose(..., *sample).to_numpy().reshape(-1, count).astype(float)


def is_ruled_by_few(values: np.ndarray) -> np.ndarray:
    """For each row of draws, whether a few hold over half of their sum, or one is infinite.

    Rare counts are exempt while their mean is at most 1.
    """
    sizes, count = abs(values), values.shape[1]
    is_ruled = np.isinf(sizes).any(axis=1)
    if count >= _FEWEST_TO_JUDGE:
        few, whole = max(count // _FEW, 1), sizes.sum(axis=1)
        is_rare = (np.nan_to_num(sizes) % 1 == 0).all(axis=1) & (whole <= count)
        is_ruled |= (np.partition(sizes, -few, axis=1)[:, -few:].sum(axis=1) > whole / 2) & ~is_rare
    return is_ruled


def diagnostic(draws: xr.DataArray, name: str) -> np.ndarray:
    """ArviZ's "ess" or "rhat" for each entry. NaN where the draws are too few, or do not vary."""
    import arviz as az

    values = draws.transpose(*SAMPLE_DIMS, ...).to_numpy().astype(float)
    values = values.reshape(*values.shape[:2], -1)
    found = np.full(values.shape[-1], np.nan)
    varies = np.ptp(values, axis=(0, 1)) > 1e-12 * abs(values).max(axis=(0, 1))
    if varies.any() and values.shape[1] >= _FEWEST_DRAWS and (name == "ess" or len(values) > 1):
        entries = xr.Dataset({"x": ((*SAMPLE_DIMS, "entry"), values[..., varies])})
        found[varies] = getattr(az, name)(entries)["x"]
    return found


def entry_names(values: xr.DataArray, name: Label = None) -> list[str]:
    """For the rows of `flat_columns`, as ArviZ names them."""
    name = values.name if name is None else name
    indexes = [values.get_index(dim) for dim in values.dims if dim not in SAMPLE_DIMS]
    entries = pd.MultiIndex.from_product(indexes) if indexes else [()]
    return [f"{name}[{', '.join(map(str, entry))}]" if entry else str(name) for entry in entries]


def require_transform(transform: Transform | None) -> None:
    if transform is not None and not callable(transform):
        raise TypeError(f"transform must be a function, such as np.exp; got {transform!r}.")
