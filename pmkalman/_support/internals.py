"""Every reach into another library's internals. None of them acts at import.

Each has a test in tests/_support/test_internals.py, which fails if that library changes.
"""

import contextlib
import functools
import sys
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import pymc as pm
import xarray as xr
from numba import types
from pymc.model.fgraph import ModelObservedRV
from pymc.model.transform import conditioning
from pymc.sampling import forward
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.traversal import ancestors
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


@contextlib.contextmanager
def undone_on_error(model: pm.Model) -> Iterator[None]:
    """A model cannot drop a variable. It and its parents list theirs in plain lists and dicts."""
    saved: list[tuple[Any, list[Any]]] = []
    own = model
    while own is not None:
        saved += [(x, list(list.__iter__(x))) for x in vars(own).values() if isinstance(x, list)]
        saved += [(x, list(dict.items(x))) for x in vars(own).values() if isinstance(x, dict)]
        own = own.parent
    try:
        yield
    except BaseException:
        for container, entries in saved:
            kind: Any = list if isinstance(container, list) else dict
            kind.clear(container)
            kind.__init__(container, entries)
        raise


def is_data_size(variable: Variable) -> bool:
    return getattr(variable.tag, "is_pmkalman_size", False)


def mark_data_size(variable: Variable) -> None:
    """Note that a default prior reads this measure of some data, which may change."""
    variable.tag.is_pmkalman_size = True
    _overlook_data_sizes()


@functools.cache
def _overlook_data_sizes() -> None:
    """Predictive sampling distrusts the draws of a variable that depends on data that may change.

    A default prior only takes its size from them. This hides that link from PyMC's walk through the
    graph, and from PyMC 6's warning.
    """
    walk = forward.general_toposort

    @functools.wraps(walk)
    def general_toposort(*args: Any, **kwargs: Any) -> list[Variable]:
        return [variable for variable in walk(*args, **kwargs) if not is_data_size(variable)]

    forward.general_toposort = general_toposort
    if (warn := getattr(forward, "_maybe_warn_implicit_freeze", None)) is None:
        return

    @functools.wraps(warn)
    def maybe_warn(*, auto_frozen: Any, volatile_closure: Any, **others: Any) -> None:
        sizes = list(filter(is_data_size, ancestors(auto_frozen)))
        stale = [rv for rv in auto_frozen if volatile_closure.intersection(ancestors([rv], sizes))]
        warn(auto_frozen=stale, volatile_closure=volatile_closure, **others)

    forward._maybe_warn_implicit_freeze = maybe_warn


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


@contextlib.contextmanager
def jax_kept_unloaded() -> Iterator[None]:
    """nutpie leaves a JAX that loads at its first use, and SciPy's checks of array types use it.

    That takes a second. So it is hidden while SciPy runs, unless it has been loaded.
    """
    is_lazy = type(sys.modules.get("jax")).__name__ == "_LazyModule"
    lazy = sys.modules.pop("jax", None) if is_lazy else None
    try:
        yield
    finally:
        if lazy is not None:
            sys.modules.setdefault("jax", lazy)
