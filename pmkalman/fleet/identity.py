"""A fingerprint of a model, so that a rerun never takes the fits of another for its own."""

import hashlib
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable


def digest(*pieces: Any) -> str:
    texts = (piece if isinstance(piece, bytes) else repr(piece).encode() for piece in pieces)
    return hashlib.sha256(b"".join(hashlib.sha256(text).digest() for text in texts)).hexdigest()[
        :32
    ]


def _content(leaf: Any) -> bytes:
    value = leaf.get_value() if isinstance(leaf, SharedVariable) else getattr(leaf, "data", None)
    return value.tobytes() if isinstance(value, np.ndarray | np.number) else b""


def model_digest(model: Any) -> str:
    """Covers each variable's name, distribution and every number that feeds it."""
    seen: dict[Any, str] = {}

    def visit(variable: Any) -> str:
        if variable not in seen:
            node = variable.owner
            parts: list[Any] = (
                [str(node.op), *map(visit, node.inputs)] if node else [_content(variable)]
            )
            seen[variable] = digest(variable.name, *parts)
        return seen[variable]

    return digest(*map(visit, (*model.basic_RVs, *model.deterministics, *model.potentials)))
