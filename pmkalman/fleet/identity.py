"""A fingerprint of a model, so that a rerun never takes the fits of another for its own."""

import hashlib
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc import Model
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import clone_replace

from pmkalman.core.arrays import INTERPRETED
from pmkalman.distribution.variable import StateSpaceRV

Describe = Callable[[Any], list[Any]]


def digest(*pieces: Any) -> str:
    texts = (piece if isinstance(piece, bytes) else repr(piece).encode() for piece in pieces)
    hashes = b"".join(hashlib.sha256(text).digest() for text in texts)
    return hashlib.sha256(hashes).hexdigest()[:32]


def _content(leaf: Any) -> bytes:
    value = leaf.get_value() if isinstance(leaf, SharedVariable) else getattr(leaf, "data", None)
    return value.tobytes() if isinstance(value, np.ndarray | np.number) else b""


def _graphs_digest(graphs: Iterable[Any], describe: Describe, inputs: Describe) -> str:
    """`describe` gives what an Op's name leaves out."""
    seen: dict[Any, str] = {}

    def visit(variable: Any) -> str:
        if variable not in seen:
            parts: list[Any] = [_content(variable)]
            if node := variable.owner:
                own = [visit(x) if isinstance(x, Variable) else x for x in describe(node.op)]
                parts = [str(node.op), *own, variable.index, *map(visit, inputs(node))]
            seen[variable] = digest(variable.name, *parts)
        return seen[variable]

    return digest(*map(visit, graphs))


def _inner_graph(op: Any) -> list[Any]:
    if isinstance(op, StateSpaceRV):
        return [op.definition.blueprint.layout.diffuse]
    return list(getattr(op, "inner_outputs", ()))


def _settings(op: Any) -> list[Any]:
    props = [repr(getattr(op, name)) for name in getattr(op, "__props__", ())]
    return [*_inner_graph(op), *(re.sub(r"0x[0-9a-f]+", "", text) for text in props)]


def _model_graphs(model: Model) -> list[Any]:
    observed = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    return [*model.basic_RVs, *observed, *model.deterministics, *model.potentials]


def model_digest(model: Model) -> str:
    """Covers the variables, the whole graph of the logp, the starting values and the labels."""
    starts = [model.rvs_to_initial_values.get(rv) for rv in model.free_RVs]
    graphs = [*_model_graphs(model), model.logp(), *(x for x in starts if isinstance(x, Variable))]
    plain = [np.asarray(x).tolist() for x in starts if not isinstance(x, Variable)]
    labels = (dict(model.coords), dict(model.named_vars_to_dims))
    return digest(_graphs_digest(graphs, _settings, lambda node: node.inputs), plain, labels)


def _format_1_inputs(node: Apply) -> list[Any]:
    """In that format a variable's parameters are its assembled arrays."""
    if not isinstance(node.op, StateSpaceRV):
        return node.inputs
    return [
        *node.inputs[:2],
        *map(pt.as_tensor_variable, node.op.definition.arrays),
        node.inputs[-1],
    ]


def format_1_digest(model: Model) -> str:
    """What names the files of format 1. It misses transforms, so see `explains`."""
    return _graphs_digest(_model_graphs(model), _inner_graph, _format_1_inputs)


def explains(model: Model, posterior: xr.Dataset, stats: xr.Dataset) -> bool:
    """Whether the model's logp at a few draws is the one that the sampler recorded."""
    drawn = {rv: rv.type() for rv in model.free_RVs}
    unconstrained = [
        rv
        if (transform := model.rvs_to_transforms[rv]) is None
        else transform.forward(rv, *rv.owner.inputs)
        for rv in drawn
    ]
    values = dict(zip(model.value_vars, clone_replace(unconstrained, drawn)))
    logp = pytensor.function(
        list(drawn.values()),
        clone_replace(model.logp(), values),
        mode=INTERPRETED,
        on_unused_input="ignore",
    )
    for at in ({"chain": 0, "draw": 0}, {"chain": -1, "draw": -1}):
        with np.errstate(all="ignore"):
            found = logp(*(posterior[rv.name].isel(at).to_numpy() for rv in drawn))
        if not np.isclose(found, stats["logp"].isel(at), rtol=1e-8):
            return False
    return True
