"""Every reach into another library's internals. None of them acts at import.

Each has a test in tests/_support/test_internals.py, which fails if that library changes.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import pymc as pm
import xarray as xr
from numba import types
from pymc.model.fgraph import ModelObservedRV
from pymc.model.transform import conditioning
from pytensor.graph.fg import FunctionGraph
from pytensor.tensor import TensorVariable

from pmkalman._support.numba_files import cache_files, drop_damaged

# From a variable and its data, to the variable that should be observed in its place.
Pairing = Callable[[TensorVariable, TensorVariable], TensorVariable]


@functools.cache
def follow_observe(paired: Pairing) -> None:
    """`pm.observe` gives a variable other data, and has no way to tell the variable.

    This wraps the step in which it turns its copy of the graph into a model.
    """
    to_model = conditioning.model_from_fgraph

    @functools.wraps(to_model)
    def model_from_fgraph(graph: FunctionGraph, *args: Any, **kwargs: Any) -> pm.Model:
        for node in graph.toposort():
            if isinstance(node.op, ModelObservedRV):
                rv, value = node.inputs[:2]
                if (new := paired(rv, value)) is not rv:
                    graph.replace(rv, new, import_missing=True)
        return to_model(graph, *args, **kwargs)

    conditioning.model_from_fgraph = model_from_fgraph


@functools.cache
def follow_register_rv(paired: Pairing) -> None:
    """The same for a ``.dist()`` that is observed through `pm.Model.register_rv`."""
    observe = pm.Model.make_obs_var

    @functools.wraps(observe)
    def make_obs_var(
        model: pm.Model, rv: TensorVariable, data: Any, *args: Any, **kwargs: Any
    ) -> TensorVariable:
        return observe(model, paired(rv, data), data, *args, **kwargs)

    pm.Model.make_obs_var = make_obs_var


def with_other_data(model: pm.Model, rv: TensorVariable, value: TensorVariable) -> pm.Model:
    """A shallow copy of a model. `pm.observe` would lose its starting values, or refuse them."""
    copy = object.__new__(type(model))
    vars(copy).update(vars(model))
    vars(copy).pop("_cache", None)  # a frozen model keeps its compiled logp there
    copy.rvs_to_values = {**model.rvs_to_values, rv: value}
    copy.observed_RVs = list(dict.fromkeys(model.observed_RVs))  # PyMC 5 lists some twice
    copy.values_to_rvs = {value: rv for rv, value in copy.rvs_to_values.items()}
    return copy


@functools.cache
def cache_slice_error() -> None:
    """Keep one of Numba's own helpers in its disk cache, which changes no generated code.

    Any compiled ``a[:] = b`` includes a function that words the error for mismatched shapes. Numba
    takes seconds to compile it in each process, and nutpie's wrapper of a model needs it. Nothing
    happens if this Numba is laid out differently, or has no folder for its cache.
    """
    shape = types.UniTuple(types.int64, 1)
    with contextlib.suppress(ImportError, AttributeError, TypeError):
        from numba.core.typing.templates import builtin_registry
        from numba.np.arrayobj import ol_raise_with_shape_context_cpu as overload

        if (files := cache_files(overload(shape, shape))) is None:
            return
        drop_damaged(files)
        for template in builtin_registry.functions:
            if getattr(template, "_overload_func", None) is overload:
                template._jit_options = template._jit_options | {"cache": True}


def checked_dataset(
    arrays: Mapping[str, xr.Variable],
    axes: Mapping[str, xr.Variable],
    indexes: dict[Hashable, xr.Index],
) -> xr.Dataset:
    """A Dataset of variables that already agree. Merging them costs more than a short filter."""
    if (construct := getattr(xr.Dataset, "_construct_direct", None)) is None:
        return xr.Dataset(arrays, xr.Coordinates(axes, indexes))
    return construct({**arrays, **axes}, set(axes), indexes=indexes)
