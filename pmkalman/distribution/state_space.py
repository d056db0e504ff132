"""`StateSpace`: the distribution of whole series."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import (
    _change_dist_size,
    convert_dims,
    convert_shape,
    rv_size_is_none,
    shape_from_dims,
)
from pymc.logprob.abstract import _logprob
from pymc.model.core import modelcontext
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pmkalman._support import compat
from pmkalman._support.aliases import (
    Data,
    Length,
)
from pmkalman.binding.alignment import align, read_data
from pmkalman.core.arrays import (
    Array,
    as_count,
    choose,
    is_symbolic,
    leading_shape,
    lengths,
    static_shape,
)
from pmkalman.core.part import varying_steps
from pmkalman.core.validity import require_covariances, warn_of_huge_prior
from pmkalman.data.observations import Observations, require_outputs
from pmkalman.data.tables import Table
from pmkalman.distribution.coordinates import label_from_model, register_dims
from pmkalman.distribution.random_paths import NO_NOISE, RandomPaths
from pmkalman.graph.assembly import assemble
from pmkalman.graph.layout import Layout
from pmkalman.graph.loglik import ENGINES, loglik_graph
from pmkalman.kernels.likelihood.batch import likelihood
from pmkalman.system import System, parts_of, require_system


@dataclass(frozen=True, eq=False)
class Definition:
    """What a variable remembers of how it was made."""

    system: System  # aligned with the data
    data: Observations  # NaN if the variable is not observed
    layout: Layout
    engine: str
    labelled: bool = False  # the labels of the data are final; else the model may supply them


def _paths(definition: Definition, seed: Any, size: Any, arrays: Any, y: Array) -> Array:
    batch = leading_shape([*arrays, y[..., None]], 3) if rv_size_is_none(size) else tuple(size)
    shaped = pt.broadcast_to(y, (*batch, *lengths(y)[-2:]))
    paths = RandomPaths(definition.layout.diffuse)(seed, *arrays, shaped)
    return paths[..., 0] if definition.data.flat else paths


class StateSpaceRV(SymbolicRandomVariable):
    """Its parameters are the arrays of `Assembled`, and the data that anchor a diffuse start."""

    _print_name = ("StateSpace", "\\operatorname{StateSpace}")
    definition: Definition

    @classmethod
    def build(
        cls, definition: Definition, *parameters: Any, size: Any = None, rng: Any = None
    ) -> Array:
        rng = pytensor.shared(np.random.default_rng()) if rng is None else rng
        given = [rng, normalize_size_param(size), *map(pt.as_tensor_variable, parameters)]
        inner_rng, inner_size, *arrays, y = inner = [value.type() for value in given]
        next_rng, seed = compat.draw(pt.random.integers, 0, 2**62, rng=inner_rng)
        size = given[1] if rv_size_is_none(given[1]) else inner_size
        paths = _paths(definition, seed, size, arrays, y)
        paths = pt.specify_shape(
            paths, _paths(definition, 0, given[1], given[2:-1], given[-1]).type.shape
        )
        cores = "(i,m,m),(j,p,m),(k,m,m),(l,p,o),(o,m,m),(q,m,o),(r,p,o),(o,m,o),(n,p)"
        signature = f"[rng],[size],{cores}->[rng],{'(n)' if definition.data.flat else '(n,p)'}"
        op = cls(inputs=inner, outputs=[next_rng, paths], extended_signature=signature)
        op.definition = definition
        return op(*given)

    def rebuild_rv(self, *parameters: Any, size: Any = None, rng: Any = None) -> Array:
        return self.build(self.definition, *parameters, size=size, rng=rng)


@_logprob.register(StateSpaceRV)
def _logp(op: StateSpaceRV, values: Any, rng: Any, size: Any, *parameters: Any, **_: Any) -> Array:
    [value], definition = values, op.definition
    y = value[..., None] if definition.data.flat or value.ndim == 1 else value
    y = require_outputs(Table(y.astype("float64")), definition.layout.outputs, "The value")
    return loglik_graph(definition.layout, parameters[:-1], y, definition.engine)


@_support_point.register(StateSpaceRV)
def _mean_path(op: StateSpaceRV, rv: Array, rng: Any, size: Any, *parameters: Any) -> Array:
    return _paths(op.definition, NO_NOISE, size, parameters[:-1], parameters[-1])


@_change_dist_size.register(StateSpaceRV)
def _resize(op: StateSpaceRV, rv: Array, new_size: Any, expand: bool) -> Array:
    own = lengths(rv)[: rv.ndim - op.ndim_supp] if expand else ()
    return op.rebuild_rv(*op.dist_params(rv.owner), size=(*new_size, *own))


def _unobserved(system: System, steps: Any, shape: Any) -> tuple[Observations, Any]:
    """Data that are all missing, and the size that the shape asks for."""
    p, flat, size = system.n_outputs, False, None
    if shape is not None:
        shape = tuple(convert_shape(shape))
        flat = len(shape) == 1 and p == 1
        *batch, length, width = (*shape, 1) if len(shape) == 1 else shape
        for found, wanted in ((width, p), (length, steps)):
            if wanted is not None and not is_symbolic(found, wanted) and found != wanted:
                raise ValueError(
                    f"shape is {shape}; expected (..., {steps or 'n'}, {p}), steps by outputs."
                )
        steps, size = length, tuple(batch) or None
    if steps is None and (steps := varying_steps(parts_of(system))) is None:
        raise ValueError(
            "The length of the series is unknown. Give observed=, steps=, shape= or dims=."
        )
    if is_symbolic(steps):
        return Observations(pt.alloc(np.float64(np.nan), steps, p), flat=flat), size
    return Observations(np.full((as_count(steps, "steps", 1), p), np.nan), flat=flat), size


def _require_room(system: System, batch: tuple[Any, ...], what: str) -> None:
    own = system.batch_shape
    extra = [n for n, room in zip(own[::-1], batch[::-1]) if room == 1 and n not in (1, None)]
    if len(own) > len(batch) or extra:
        raise ValueError(
            f"The system has batch shape {own}, but {what} has {batch or 'one series'}. Leading "
            "axes of a parameter count series. Wrap it in pk.TimeVarying if its axis is time, or "
            "give the component outputs= if its axis counts outputs."
        )


class StateSpace(Continuous):
    """The distribution of whole series under a linear Gaussian state-space model.

    The states are integrated out by the Kalman filter, and `pm.logp` is one number for each series.

    Draws are generative paths. A diffuse state has no prior, so with observed data it starts from
    a draw of its smoothed first value. Without data it needs `Initial.known`.

    Parameters
    ----------
    name : str
    system : System
    observed : array, pandas or xarray object, or `pm.Data`, optional
        Shaped ``(n,)``, ``(n, p)`` or ``(series, n, p)``, or with a (series, time) MultiIndex. NaN
        is a missing value, and is integrated out.
    steps : int, optional
        The length of a series that is not observed.
    engine : {"compiled", "scan"}
        Both give the same numbers. JAX samplers and Hessians use the scan by themselves.
    dims : tuple of str, optional
        By default the data's labels go into the model as ``{name}_time`` and so on.
    """

    rv_type = StateSpaceRV

    def __new__(
        cls,
        name: str,
        system: System,
        steps: Length | None = None,
        *,
        observed: Data | None = None,
        dims: str | Sequence[str | None] | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        model, dims = modelcontext(None), convert_dims(dims)
        require_covariances(parts_of(require_system(system)))
        if observed is None:
            if (
                dims is not None
                and kwargs.get("shape") is None
                and all(dim in model.dim_lengths for dim in dims)
            ):
                kwargs["shape"] = shape_from_dims(dims, model)
            return super().__new__(cls, name, system, steps, dims=dims, **kwargs)
        data = read_data(system, observed, "observed")
        _require_room(system, static_shape(data.values)[:-2], "observed")
        if steps is not None and not is_symbolic(steps, data.steps) and steps != data.given_steps:
            raise ValueError(
                f"steps is {steps}, but observed has {data.given_steps} rows. Leave steps out."
            )
        dims = dims or model.named_vars_to_dims.get(
            getattr(observed, "name", None) if is_symbolic(observed) else None
        )
        data = label_from_model(data, system, model, dims)
        aligned = align(system, data)
        warn_of_huge_prior(parts_of(aligned))
        if not is_symbolic(data.values):
            # PyMC would impute the NaN in an array, but takes a constant as it is.
            observed = pt.constant(data.values[..., 0] if data.flat else data.values)
        dims = register_dims(data, model, model.name_for(name), dims)
        kwargs.pop("shape", None)
        return super().__new__(
            cls, name, aligned, _data=data, observed=observed, dims=dims, shape=(), **kwargs
        )

    @classmethod
    def dist(
        cls,
        system: System,
        steps: Length | None = None,
        *,
        engine: str = "compiled",
        shape: Length | Sequence[Length] | None = None,
        size: Length | Sequence[Length] | None = None,
        rng: Variable | None = None,
        _data: Observations | None = None,
    ) -> TensorVariable:
        """The distribution outside a model, of series shaped ``(..., steps, p)``."""
        choose(engine, "engine", ENGINES)
        if _data is None:
            data, batch = _unobserved(require_system(system), steps, shape)
            system, size = align(system, data), batch if size is None else size
            if size is not None or shape is not None:
                room = () if size is None else convert_shape(size)
                _require_room(
                    system, tuple(None if is_symbolic(n) else n for n in room), "its shape"
                )
        else:
            data = _data
        if engine == "compiled":
            likelihood.anticipate()
        assembled = assemble(parts_of(system))
        labelled = data.index is not None or (_data is not None and not is_symbolic(data.values))
        definition = Definition(system, data, assembled.layout, engine, labelled)
        return StateSpaceRV.build(definition, *assembled.arrays, data.values, size=size, rng=rng)
