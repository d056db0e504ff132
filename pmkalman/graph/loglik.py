"""The log-likelihood as a differentiable tensor."""

import math
from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmkalman._support.aliases import (
    Data,
)
from pmkalman.binding.alignment import bind
from pmkalman.core.arrays import Array, choose, leading_shape, lengths, static_shape
from pmkalman.core.lengths import expect_length
from pmkalman.core.validity import warn_of_huge_prior
from pmkalman.graph.assembly import assemble
from pmkalman.graph.compiled import KalmanLoglik
from pmkalman.graph.layout import Layout
from pmkalman.graph.scan import scan_loglik
from pmkalman.kernels.likelihood.batch import ARGUMENTS
from pmkalman.system import System, parts_of

ENGINES = ("compiled", "scan")


def _one_batch_axis(array: Array, batch: tuple[Any, ...]) -> Array:
    core, own = lengths(array)[-3:], static_shape(array)[:-3]
    if all(length == 1 for length in own):
        return array[(0,) * len(own)][None]
    if len(batch) == 1:
        return array
    return pt.broadcast_to(array, (*batch, *core)).reshape((math.prod(batch), *core))


def loglik_graph(layout: Layout, arrays: Sequence[Array], y: Array, engine: str) -> Array:
    """`arrays` are those of `Assembled`, and y is shaped (batch..., n, p)."""
    arrays = [pt.as_tensor_variable(array) for array in (*arrays, y[..., None])]
    batch = leading_shape(arrays, 3)
    arrays = [_one_batch_axis(array, batch) for array in arrays]
    if engine == "compiled":
        loglik = KalmanLoglik(layout)(*arrays)
    else:  # a scan would silently stop at its shortest sequence
        for i in (i for i, varying in enumerate(layout.varying[:8]) if varying):
            message = f"{ARGUMENTS[i]} has {{found}} time steps; expected {{wanted}}."
            arrays[i] = expect_length(arrays[i], 1, lengths(y)[-2], message)
        loglik = scan_loglik(layout, *arrays)
    return loglik if len(batch) == 1 else loglik.reshape(batch) if batch else loglik[0]


def loglik(system: System, y: Data, engine: str = "compiled") -> TensorVariable:
    """The log-likelihood of each series, as a differentiable tensor.

    Impossible parameters, such as a negative variance, give -inf.

    Parameters
    ----------
    system : System
    y : array, pandas or xarray object, or tensor
        Shaped ``(n,)``, ``(n, p)`` or ``(..., n, p)``, with NaN for a missing value.
    engine : {"compiled", "scan"}
        A Numba kernel, or a plain `pytensor.scan`. They give the same numbers.

    Returns
    -------
    TensorVariable
        One number for each series.
    """
    choose(engine, "engine", ENGINES)
    system, data = bind(system, y)
    warn_of_huge_prior(parts_of(system))
    assembled = assemble(parts_of(system))
    return loglik_graph(assembled.layout, assembled.arrays, data.values, engine)
