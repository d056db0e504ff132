"""The labels along the axes of an argument. Where two things have labels, they meet by label."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmkalman._support.aliases import Label
from pmkalman.core.arrays import Array, is_symbolic
from pmkalman.core.origins import model_labels


def labels_by_axis(given: Any, array: Array) -> list[pd.Index | None]:
    """The labels of each axis of an argument, which `array` holds the values of."""
    if isinstance(given, pd.Series | pd.DataFrame):
        found = list(given.axes)
    elif isinstance(given, xr.DataArray):
        found = [given.indexes.get(dim, pd.RangeIndex(size)) for dim, size in given.sizes.items()]
    elif is_symbolic(array):
        return [model_labels(array, axis) for axis in range(array.ndim)]
    else:
        return [None] * array.ndim
    is_default = [isinstance(i, pd.RangeIndex) and only_count(i) and i.name is None for i in found]
    return [None if default else index for default, index in zip(is_default, found)]


def only_count(labels: pd.Index) -> bool:
    """Whether the labels are 0, 1, 2 and so on, which may be positions."""
    return labels.dtype.kind in "iu" and labels.equals(pd.RangeIndex(len(labels)))


def _as_text(labels: pd.Index) -> pd.Index:
    return pd.Index(["/".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in labels])


def locate_labels(own: pd.Index, wanted: pd.Index) -> np.ndarray:
    """The place of each wanted label among our own, or -1. Labels that read alike match too."""
    if own.equals(wanted) or not own.is_unique:
        same = len(own) == len(wanted) and own.equals(wanted)
        return np.arange(len(wanted)) if same else np.full(len(wanted), -1)
    found = own.to_flat_index().get_indexer(wanted.to_flat_index())
    if found.min(initial=0) < 0 and (text := _as_text(own)).is_unique:
        return np.maximum(found, text.get_indexer(_as_text(wanted)))
    return found


def listed(labels: Sequence[Label] | pd.Index) -> str:
    return str(list(labels)[:6]).removesuffix("]") + (", ...]" if len(labels) > 6 else "]")


def order_for(
    own: pd.Index | None, wanted: pd.Index | None, name: str, what: str, renamed: bool = False
) -> np.ndarray | None:
    """The entries to take, so that an axis follows the wanted labels. None leaves it as it is.

    With `renamed`, labels that have nothing in common are other names for the same positions.
    """
    if own is None or wanted is None or own.equals(wanted):
        return None
    found = locate_labels(own, wanted)
    if found.min() >= 0:
        return None if np.array_equal(found, np.arange(len(own))) else found
    in_place = ((found < 0) | (found == np.arange(len(found)))).all()
    if (renamed and in_place) or only_count(own) or only_count(wanted):
        return None
    raise ValueError(
        f"{name} is labelled {listed(own)}, but {what} are {listed(wanted)}, so "
        f"{wanted[found.argmin()]!r} has no entry. Use the same labels on both sides, or leave "
        "them out on one to match by position."
    )


def take_along(array: Array, order: np.ndarray | None, axis: int) -> Array:
    return array if order is None else array[(slice(None),) * (axis % array.ndim) + (order,)]


class Axis:
    """An axis that several arguments share, such as the outputs.

    If it has no labels of its own, it takes those of the first argument that has any.
    """

    def __init__(self, size: int, what: str, labels: Sequence[Label] | pd.Index | None = None):
        self.size, self.what = size, what
        index = None if labels is None else pd.Index(list(labels), tupleize_cols=False)
        self.labels = None if index is None or only_count(index) else index

    def order_of(self, found: pd.Index | None, name: str) -> np.ndarray | None:
        if self.labels is None and found is not None and len(found) == self.size:
            self.labels = None if only_count(found) else found
        return order_for(found, self.labels, name, self.what, renamed=True)


@dataclass(frozen=True, eq=False)
class LeadingLabels:
    """The labels of a field's batch axes and time axis, by their place: time is axis -3."""

    by_axis: tuple[tuple[int, pd.Index], ...] = ()
    mixed: frozenset[int] = frozenset()  # a term without labels lies along these axes too

    def at(self, axis: int) -> pd.Index | None:
        return dict(self.by_axis).get(axis)


TIME = -3
NO_LABELS = LeadingLabels()


def refuse_mixed(name: str) -> ValueError:
    return ValueError(
        f"{name} comes from one argument with labels in another order and one without labels, so "
        "its order is unclear. Give labels to both, or put both in the order of the data."
    )
