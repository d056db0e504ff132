"""The random variable behind `StateSpace`: its draws, its logp and its shape."""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import _change_dist_size, rv_size_is_none
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import convert_observed_data
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.utils import normalize_size_param

from pmkalman._support import compat
from pmkalman.core.arrays import Tensor, is_symbolic, leading_shape, lengths
from pmkalman.core.power import Power, PowerPart, geometric_mean
from pmkalman.data.observations import require_outputs
from pmkalman.data.tables import Table
from pmkalman.distribution.definition import Definition
from pmkalman.distribution.observing import SeriesType
from pmkalman.distribution.random_paths import NO_NOISE, RandomPaths
from pmkalman.graph.engines import loglik_graph
from pmkalman.system import parts_of


def _apart(definition: Definition, inputs: Any, anchor: Tensor) -> tuple[Any, Power]:
    """The inputs of the blueprint, and any transform that follows them."""
    count = len(definition.blueprint.free)
    power = Power(*inputs[count:])
    for part in parts_of(definition.system):
        if isinstance(part, PowerPart) and part.lacks_reference:  # `pm.observe` may bring data
            own = pt.where(part.reference.pattern[:, 0], geometric_mean(anchor), power.reference)
            power = power._replace(reference=own)
    return inputs[:count], power


def _paths(definition: Definition, seed: Any, size: Any, inputs: Any, y: Tensor) -> Tensor:
    inputs, power = _apart(definition, inputs, y)
    y = power.forward(y)
    arrays = definition.blueprint.arrays_from(inputs).values()
    batch = leading_shape([*arrays, y[..., None]], 3) if rv_size_is_none(size) else tuple(size)
    shaped = pt.broadcast_to(y, (*batch, *lengths(y)[-2:]))
    paths = power.inverse(RandomPaths(definition.blueprint.layout)(seed, *arrays, shaped))
    return paths[..., 0] if definition.data.flat else paths


class StateSpaceRV(SymbolicRandomVariable):
    """Its parameters are its blueprint's inputs, any `Power`, and the data that anchor it."""

    _print_name = ("StateSpace", "\\operatorname{StateSpace}")
    has_small_nodes_interpreted = True  # in the graphs of its model: see `graph.interpreted`
    definition: Definition

    @classmethod
    def build(
        cls,
        definition: Definition,
        *parameters: Tensor,
        size: Tensor | None = None,
        rng: Variable | None = None,
    ) -> Tensor:
        rng = pytensor.shared(np.random.default_rng()) if rng is None else rng
        given = [rng, normalize_size_param(size), *map(pt.as_tensor_variable, parameters)]
        inner_rng, inner_size, *inputs, y = inner = [value.type() for value in given]
        next_rng, seed = compat.draw(pt.random.integers, 0, 2**62, rng=inner_rng)
        size = given[1] if rv_size_is_none(given[1]) else inner_size
        paths = _paths(definition, seed, size, inputs, y)
        paths = pt.specify_shape(
            paths, _paths(definition, 0, given[1], given[2:-1], given[-1]).type.shape
        )
        axes = (",".join(f"x{i}_{axis}" for axis in range(x.ndim)) for i, x in enumerate(inputs))
        cores = ",".join(f"({names})" for names in (*axes, "n,p"))
        signature = f"[rng],[size],{cores}->[rng],{'(n)' if definition.data.flat else '(n,p)'}"
        op = cls(inputs=inner, outputs=[next_rng, paths], extended_signature=signature)
        op.definition = definition
        return op(*given)

    def make_node(self, *inputs: Variable) -> Apply:
        node = super().make_node(*inputs)
        rng, series = (output.type for output in node.outputs)
        own = SeriesType(getattr(series, "plain", series), self.definition, anchored_on)
        return Apply(node.op, node.inputs, [rng(), Tensor(own, None)])

    def rebuild_rv(
        self, *parameters: Tensor, size: Tensor | None = None, rng: Variable | None = None
    ) -> Tensor:
        return self.build(self.definition, *parameters, size=size, rng=rng)


def _unscaled(rv: Tensor) -> Tensor:
    """With `total_size`, PyMC wraps a variable in one that scales its logp."""
    return rv.owner.inputs[0] if isinstance(rv.owner.op, MinibatchRandomVariable) else rv


def is_state_space(rv: Tensor) -> bool:
    return isinstance(_unscaled(rv).owner.op, StateSpaceRV)


def definition_of(rv: Tensor) -> Definition:
    return _unscaled(rv).owner.op.definition


@_logprob.register(StateSpaceRV)
def _logp(op: StateSpaceRV, values: Any, rng: Any, size: Any, *parameters: Any, **_: Any) -> Tensor:
    [value], definition = values, op.definition
    y = value[..., None] if definition.data.flat or value.ndim == 1 else value
    y = require_outputs(
        Table(y.astype("float64")), definition.blueprint.layout.outputs, "The value"
    )
    inputs, power = _apart(definition, parameters[:-1], parameters[-1])
    return loglik_graph(definition.blueprint, inputs, y, definition.engine, power)


@_support_point.register(StateSpaceRV)
def _mean_path(op: StateSpaceRV, rv: Tensor, rng: Any, size: Any, *parameters: Any) -> Tensor:
    if op.definition.blueprint.layout.family:
        raise ValueError(
            "A pk.StateSpace with a family cannot be sampled by MCMC without data. Give it "
            "observed=, with NaN for the values to predict, or draw it with "
            "pm.sample_prior_predictive."
        )
    return _paths(op.definition, NO_NOISE, size, parameters[:-1], parameters[-1])


@_change_dist_size.register(StateSpaceRV)
def _resize(op: StateSpaceRV, rv: Tensor, new_size: Any, expand: bool) -> Tensor:
    own = lengths(rv)[: rv.ndim - op.ndim_supp] if expand else ()
    return op.rebuild_rv(*op.dist_params(rv.owner), size=(*new_size, *own))


def anchored_on(rv: Tensor, value: Tensor) -> Tensor:
    """The variable whose diffuse start follows these data. Any other variable stays as it is."""
    if not (rv.owner and isinstance(rv.owner.op, StateSpaceRV)):
        return rv
    if not is_symbolic(value):
        value = pt.constant(np.ma.filled(convert_observed_data(value).astype(float), np.nan))
    if value.ndim != rv.ndim:  # PyMC refuses that
        return rv
    rng, size, *inputs, anchor = rv.owner.inputs
    y = value[..., None] if rv.owner.op.definition.data.flat else value
    if isinstance(value, Constant):
        y = pt.constant(value.data.reshape(y.type.shape))
        if isinstance(anchor, Constant) and np.array_equal(anchor.data, y.data, equal_nan=True):
            return rv
    elif value in ancestors([anchor]):
        return rv
    anchored = rv.owner.op.rebuild_rv(*inputs, y, size=size, rng=rng)
    anchored.name = rv.name
    return anchored
