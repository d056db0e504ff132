"""A fingerprint of a model, so that a rerun never takes the fits of another for its own."""

import hashlib
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant


def digest(*pieces: Any) -> str:
    texts = (piece if isinstance(piece, bytes) else repr(piece).encode() for piece in pieces)
    return hashlib.sha256(b"".join(hashlib.sha256(text).digest() for text in texts)).hexdigest()[
        :32
    ]


def model_digest(model: Any) -> str:
    """Covers each variable's name, distribution and every number that feeds it."""
    seen: dict[Any, str] = {}

    def visit(variable: Any) -> str:
        if variable not in seen:
            if variable.owner:
                op = variable.owner.op
                content = (type(op).__name__, str(op), *map(visit, variable.owner.inputs))
            else:
                value = (
                    variable.get_value()
                    if isinstance(variable, SharedVariable)
                    else variable.data
                    if isinstance(variable, Constant)
                    else None
                )
                content = (
                    (np.asarray(value).tobytes(),)
                    if isinstance(value, np.ndarray | np.number)
                    else ()
                )
            seen[variable] = digest(variable.name, *content)
        return seen[variable]

    return digest(*map(visit, (*model.basic_RVs, *model.deterministics, *model.potentials)))
