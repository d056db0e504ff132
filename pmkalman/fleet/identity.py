"""A fingerprint of a model, so that a rerun never takes the fits of another for its own."""

import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable

from pmkalman.distribution.state_space import StateSpaceRV


def digest(*pieces: Any) -> str:
    texts = (piece if isinstance(piece, bytes) else repr(piece).encode() for piece in pieces)
    hashes = b"".join(hashlib.sha256(text).digest() for text in texts)
    return hashlib.sha256(hashes).hexdigest()[:32]


def _content(leaf: Any) -> bytes:
    value = leaf.get_value() if isinstance(leaf, SharedVariable) else getattr(leaf, "data", None)
    return value.tobytes() if isinstance(value, np.ndarray | np.number) else b""


def _identity(op: Any, visit: Callable[[Any], str]) -> list[Any]:
    """What an Op's name leaves out: which states start diffuse, and any graph inside it."""
    if isinstance(op, StateSpaceRV):
        return [str(op), op.definition.layout.diffuse]
    return [str(op), *map(visit, getattr(op, "inner_outputs", ()))]


def model_digest(model: Any) -> str:
    """Covers each variable's name, distribution and data, and every number that feeds them."""
    seen: dict[Any, str] = {}

    def visit(variable: Any) -> str:
        if variable not in seen:
            parts: list[Any] = [_content(variable)]
            if node := variable.owner:
                parts = [*_identity(node.op, visit), variable.index, *map(visit, node.inputs)]
            seen[variable] = digest(variable.name, *parts)
        return seen[variable]

    observed = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    graphs = (*model.basic_RVs, *observed, *model.deterministics, *model.potentials)
    return digest(*map(visit, graphs))
