"""The negated log-likelihood and its gradient, as a function of one vector of parameters.

Making that function takes several times as long as a small fit. So the last few are kept, and one
serves again for any data of the same shape if the matrices are the same expressions.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from enum import Enum
from functools import lru_cache
from types import NoneType
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import toposort

from pmkalman.core.arrays import INTERPRETED, Tensor
from pmkalman.core.part import Part
from pmkalman.core.power import Power
from pmkalman.estimation.optimiser import Objective
from pmkalman.graph.blueprint import draw_up
from pmkalman.graph.engines import loglik_graph

_PLAIN = (str, int, float, np.generic, Enum, type, slice, range, frozenset, NoneType)


def _structure(parts: Sequence[Part], symbols: Sequence[Tensor]) -> list[object]:
    """Equal only for parts that follow from their symbols by the same operations and numbers."""
    places: dict[Variable, object] = {x: (i, x.type) for i, x in enumerate(symbols)}
    steps: list[object] = []

    def describe(x: Any) -> object:
        if isinstance(x, Constant):
            return x.type, describe(x.data)
        if isinstance(x, Variable):
            for node in toposort([x], blockers=places):
                steps.append((node.op, *map(describe, node.inputs)))
                places.update({y: (len(steps), i, y.type) for i, y in enumerate(node.outputs)})
            return places.get(x, x)  # a shared variable stands for itself
        if isinstance(x, np.ndarray):  # a copy, since its owner may change it
            return x.dtype, x.shape, x.tobytes()
        if isinstance(x, tuple | list | pd.Index):
            return [*map(describe, x)]
        if isinstance(x, _PLAIN):
            return x
        if is_dataclass(x):
            return type(x), [describe(getattr(x, own.name)) for own in fields(x)]
        return object()  # what is unknown equals nothing

    aligned = [replace(part, source=None, derivation=None) for part in parts]
    return [describe(symbols), describe(aligned), steps]


@dataclass(frozen=True)
class _Likelihood:
    shape: tuple[int, ...]  # of the data
    structure: list[object] = field(hash=False)
    parts: Sequence[Part] = field(compare=False)
    symbols: Sequence[Tensor] = field(compare=False)


@lru_cache(maxsize=4)
def _compiled(likelihood: _Likelihood, thread: int) -> Callable[..., list[np.ndarray]]:
    """A PyTensor function serves one `thread` at a time."""
    y, symbols = pt.tensor(dtype="float64", shape=likelihood.shape), list(likelihood.symbols)
    blueprint, inputs, _ = draw_up(likelihood.parts)
    loglik = loglik_graph(blueprint, inputs, y, "compiled", Power.of(likelihood.parts)).sum()
    gradients = pytensor.grad(loglik, symbols, disconnected_inputs="ignore")
    return pytensor.function(
        [y, *symbols],
        [loglik, *gradients],
        mode=INTERPRETED.including("local_mul_canonizer"),  # drops the factors of 1
        on_unused_input="ignore",
        trust_input=True,
    )


def objective_of(parts: Sequence[Part], symbols: Sequence[Tensor], y: np.ndarray) -> Objective:
    """The parts are aligned with y. The vector has the entries of one symbol after another."""
    likelihood = _Likelihood(y.shape, _structure(parts, symbols), parts, symbols)
    function, y = _compiled(likelihood, threading.get_ident()), np.ascontiguousarray(y, float)
    ends = np.cumsum([0, *(np.prod(x.type.shape, dtype=int) for x in symbols)]).tolist()
    pieces = [(slice(*own), x.type.shape) for x, *own in zip(symbols, ends, ends[1:])]

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            value, *slopes = function(y, *(x[own].reshape(shape) for own, shape in pieces))
        gradient = -np.concatenate(slopes, axis=None)
        return (-float(value) if np.isfinite(gradient).all() else np.inf), gradient

    return objective
