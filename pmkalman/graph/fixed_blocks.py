"""Blocks of a matrix that no parameter moves, though others of its entries depend on some."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import rvs_in_graph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import explicit_graph_inputs

from pmkalman.core.arrays import Array, is_symbolic, lengths
from pmkalman.core.field import Field
from pmkalman.core.origins import present_value


def with_parameters_at(value: Array, number: float) -> np.ndarray | None:
    """With every placeholder and random variable set to this number."""
    if not is_symbolic(value):
        return value
    unknown = [*explicit_graph_inputs([value]), *rvs_in_graph([value])]
    if any(None in x.type.shape for x in unknown if hasattr(x.type, "shape")):
        return None
    numbers = {
        x: pt.full(lengths(x), number, x.dtype) for x in unknown if isinstance(x, pt.TensorVariable)
    }
    with np.errstate(all="ignore"):
        return present_value(clone_replace(value, numbers))


def fixed_block(field: Field, rows: Sequence[int], cols: Sequence[int]) -> np.ndarray | None:
    value = field.take(rows, cols).value
    first, second = (with_parameters_at(value, number) for number in (0.5, 0.25))
    if first is None or second is None or (is_symbolic(value) and np.isnan(first).all()):
        return None
    return first if np.array_equal(first, second, equal_nan=True) else None
