"""The graph of the log-likelihood, on either engine."""

from collections.abc import Sequence

import pytensor.tensor as pt

from pmkalman.core.arrays import Array, lengths
from pmkalman.core.lengths import expect_length
from pmkalman.core.power import Power
from pmkalman.graph.blueprint import Blueprint, flattened, for_scan, one_batch_axis
from pmkalman.graph.compiled import KalmanLoglik
from pmkalman.graph.layout import argument_of
from pmkalman.graph.scan.filtering import scan_loglik

ENGINES = ("compiled", "scan")


def _by_scan(blueprint: Blueprint, inputs: Sequence[Array], y: Array) -> tuple[Array, tuple]:
    arrays, batch = for_scan(blueprint, inputs, y)
    for name in blueprint.layout.varying:  # a scan would silently stop at its shortest sequence
        message = f"{argument_of(name)} has {{found}} time steps; expected {{wanted}}."
        arrays[name] = expect_length(arrays[name], 1, lengths(y)[-2], message)
    return scan_loglik(blueprint.layout, arrays), batch


def _by_kernel(blueprint: Blueprint, inputs: Sequence[Array], y: Array) -> tuple[Array, tuple]:
    own_axes = max(array.ndim for array in blueprint.arrays) - 3
    if blueprint.program is None or not blueprint.fits(inputs) or (own_axes and y.ndim > 3):
        blueprint, inputs, batch = flattened(blueprint, inputs, y)
    else:
        batch = lengths(y)[:-2] if y.ndim > 2 else (None,) * own_axes
    return KalmanLoglik(blueprint)(one_batch_axis(y, batch, 2), *inputs), batch


def loglik_graph(
    blueprint: Blueprint, inputs: Sequence[Array], y: Array, engine: str, power: Power
) -> Array:
    """y is shaped (batch..., n, p)."""
    route = _by_kernel if engine == "compiled" else _by_scan
    loglik, batch = route(blueprint, inputs, pt.as_tensor_variable(power.forward(y)))
    loglik = loglik if len(batch) == 1 else loglik.reshape(batch) if batch else loglik[0]
    return loglik if power.is_identity else loglik + power.log_jacobian(y).sum((-2, -1))
