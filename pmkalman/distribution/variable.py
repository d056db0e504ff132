"""The random variable behind `StateSpace`: its draws, its logp and its shape."""

import functools
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import (
    _change_dist_size,
    rv_size_is_none,
)
from pymc.logprob.abstract import _logprob
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.utils import normalize_size_param

from pmkalman._support import compat
from pmkalman.core.arrays import (
    Array,
    leading_shape,
    lengths,
)
from pmkalman.data.observations import require_outputs
from pmkalman.data.tables import Table
from pmkalman.distribution.definition import Definition
from pmkalman.distribution.observing import SeriesType
from pmkalman.distribution.random_paths import NO_NOISE, RandomPaths
from pmkalman.graph.loglik import loglik_graph


def _paths(definition: Definition, seed: Any, size: Any, inputs: Any, y: Array) -> Array:
    arrays = definition.blueprint.arrays_from(inputs)
    batch = leading_shape([*arrays, y[..., None]], 3) if rv_size_is_none(size) else tuple(size)
    shaped = pt.broadcast_to(y, (*batch, *lengths(y)[-2:]))
    paths = RandomPaths(definition.blueprint.layout)(seed, *arrays, shaped)
    return paths[..., 0] if definition.data.flat else paths


class StateSpaceRV(SymbolicRandomVariable):
    """Its parameters are the inputs of its blueprint, and the data that anchor a diffuse start."""

    _print_name = ("StateSpace", "\\operatorname{StateSpace}")
    definition: Definition

    @classmethod
    def build(
        cls, definition: Definition, *parameters: Any, size: Any = None, rng: Any = None
    ) -> Array:
        rng = pytensor.shared(np.random.default_rng()) if rng is None else rng
        given = [rng, normalize_size_param(size), *map(pt.as_tensor_variable, parameters)]
        inner_rng, inner_size, *inputs, y = inner = [value.type() for value in given]
        next_rng, seed = compat.draw(pt.random.integers, 0, 2**62, rng=inner_rng)
        size = given[1] if rv_size_is_none(given[1]) else inner_size
        paths = _paths(definition, seed, size, inputs, y)
        paths = pt.specify_shape(
            paths, _paths(definition, 0, given[1], given[2:-1], given[-1]).type.shape
        )
        axes = (
            ",".join(f"x{i}_{axis}" for axis in range(x.ndim))
            for i, x in enumerate(definition.blueprint.free)
        )
        cores = ",".join(f"({names})" for names in (*axes, "n,p"))
        signature = f"[rng],[size],{cores}->[rng],{'(n)' if definition.data.flat else '(n,p)'}"
        op = cls(inputs=inner, outputs=[next_rng, paths], extended_signature=signature)
        op.definition = definition
        return op(*given)

    def make_node(self, *inputs: Any) -> Apply:
        node = super().make_node(*inputs)
        series = node.outputs[1]
        series.type = SeriesType(getattr(series.type, "plain", series.type), self.definition)
        return node

    def rebuild_rv(self, *parameters: Any, size: Any = None, rng: Any = None) -> Array:
        return self.build(self.definition, *parameters, size=size, rng=rng)


def _unscaled(rv: Array) -> Array:
    """With `total_size`, PyMC wraps a variable in one that scales its logp."""
    return rv.owner.inputs[0] if isinstance(rv.owner.op, MinibatchRandomVariable) else rv


def is_state_space(rv: Array) -> bool:
    return isinstance(_unscaled(rv).owner.op, StateSpaceRV)


def definition_of(rv: Array) -> Definition:
    return _unscaled(rv).owner.op.definition


@_logprob.register(StateSpaceRV)
def _logp(op: StateSpaceRV, values: Any, rng: Any, size: Any, *parameters: Any, **_: Any) -> Array:
    [value], definition = values, op.definition
    y = value[..., None] if definition.data.flat or value.ndim == 1 else value
    y = require_outputs(
        Table(y.astype("float64")), definition.blueprint.layout.outputs, "The value"
    )
    return loglik_graph(definition.blueprint, parameters[:-1], y, definition.engine)


@_support_point.register(StateSpaceRV)
def _mean_path(op: StateSpaceRV, rv: Array, rng: Any, size: Any, *parameters: Any) -> Array:
    if op.definition.blueprint.layout.family:
        raise ValueError(
            "A pk.StateSpace with a family cannot be sampled by MCMC without data. Give it "
            "observed=, with NaN for the values to predict, or draw it with "
            "pm.sample_prior_predictive."
        )
    return _paths(op.definition, NO_NOISE, size, parameters[:-1], parameters[-1])


@_change_dist_size.register(StateSpaceRV)
def _resize(op: StateSpaceRV, rv: Array, new_size: Any, expand: bool) -> Array:
    own = lengths(rv)[: rv.ndim - op.ndim_supp] if expand else ()
    return op.rebuild_rv(*op.dist_params(rv.owner), size=(*new_size, *own))


def _anchor_on(rv: Array, value: Array) -> None:
    """Make a variable's diffuse start follow the data that it is observed with."""
    *others, anchor = rv.owner.inputs
    y = value[..., None] if rv.owner.op.definition.data.flat else value
    if isinstance(value, Constant):
        y = pt.constant(value.data.reshape(y.type.shape))
        if isinstance(anchor, Constant) and np.array_equal(anchor.data, y.data, equal_nan=True):
            return
    elif value in ancestors([anchor]):
        return
    rng, size, *inputs = others
    node = rv.owner.op.rebuild_rv(*inputs, y, size=size, rng=rng).owner
    rv.owner.op, rv.owner.inputs = node.op, node.inputs


def _follow_observations(create_value_var: Any) -> Any:
    """`pm.observe` changes a variable's value, and has no way to tell the variable.

    Draws of a diffuse start depend on the data. So this wraps the method by which any model pairs
    a variable with its value. It acts on `StateSpace` variables only.
    """

    @functools.wraps(create_value_var)
    def paired(model: Any, rv_var: Array, *args: Any, **kwargs: Any) -> Array:
        value = create_value_var(model, rv_var, *args, **kwargs)
        if (
            rv_var.owner
            and isinstance(rv_var.owner.op, StateSpaceRV)
            and rv_var in model.observed_RVs
        ):
            _anchor_on(rv_var, value)
        return value

    return paired


pm.Model.create_value_var = _follow_observations(pm.Model.create_value_var)
