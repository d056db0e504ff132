"""The log-likelihood as a differentiable tensor."""

from collections.abc import Sequence

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmkalman._support.aliases import Data
from pmkalman.binding.alignment import bind
from pmkalman.binding.families import Families, require_gaussian, with_family
from pmkalman.core.arrays import Array, choose, leading_shape, lengths
from pmkalman.core.lengths import expect_length
from pmkalman.core.validity import warn_of_huge_prior
from pmkalman.graph.blueprint import Blueprint, draw_up, flattened, one_batch_axis
from pmkalman.graph.compiled import KalmanLoglik
from pmkalman.graph.layout import ARGUMENTS
from pmkalman.graph.scan.filtering import scan_loglik
from pmkalman.system import System, parts_of

ENGINES = ("compiled", "scan")


def _by_scan(blueprint: Blueprint, inputs: Sequence[Array], y: Array) -> tuple[Array, tuple]:
    arrays = [*blueprint.arrays_from(inputs), y[..., None]]
    batch = leading_shape(arrays, 3)
    arrays = [one_batch_axis(array, batch) for array in arrays]
    for i in (i for i, varying in enumerate(blueprint.layout.varying[:8]) if varying):
        # A scan would silently stop at its shortest sequence.
        message = f"{ARGUMENTS[i]} has {{found}} time steps; expected {{wanted}}."
        arrays[i] = expect_length(arrays[i], 1, lengths(y)[-2], message)
    return scan_loglik(blueprint.layout, *arrays), batch


def _by_kernel(blueprint: Blueprint, inputs: Sequence[Array], y: Array) -> tuple[Array, tuple]:
    own_axes = max(array.ndim for array in blueprint.arrays) - 3
    if blueprint.program is None or not blueprint.fits(inputs) or (own_axes and y.ndim > 3):
        blueprint, inputs, batch = flattened(blueprint, inputs, y)
    else:
        batch = lengths(y)[:-2] if y.ndim > 2 else (None,) * own_axes
    return KalmanLoglik(blueprint)(one_batch_axis(y, batch, 2), *inputs), batch


def require_engine(engine: str, system: System) -> None:
    choose(engine, "engine", ENGINES)
    if engine == "scan" and isinstance(system, System):
        require_gaussian(system, 'engine="scan"', "Leave engine out.")


def loglik_graph(blueprint: Blueprint, inputs: Sequence[Array], y: Array, engine: str) -> Array:
    """y is shaped (batch..., n, p)."""
    route = _by_kernel if engine == "compiled" else _by_scan
    loglik, batch = route(blueprint, inputs, pt.as_tensor_variable(y))
    return loglik if len(batch) == 1 else loglik.reshape(batch) if batch else loglik[0]


def loglik(
    system: System, y: Data, engine: str = "compiled", *, family: Families = None
) -> TensorVariable:
    """The log-likelihood of each series, as a differentiable tensor.

    Impossible parameters, such as a negative variance, give -inf.

    Parameters
    ----------
    system : System
    y : array, pandas or xarray object, or tensor
        Shaped ``(n,)``, ``(n, p)`` or ``(..., n, p)``, with NaN for a missing value.
    engine : {"compiled", "scan"}
        A Numba kernel, or a plain `pytensor.scan`. They give the same numbers.
    family : family, list or dict, optional
        As for `StateSpace`. The result is then the Laplace approximation, and -inf without a mode.

    Returns
    -------
    TensorVariable
        One number for each series.
    """
    require_engine(engine, system := with_family(system, family, y))
    system, data = bind(system, y)
    warn_of_huge_prior(parts_of(system))
    blueprint, inputs, _ = draw_up(parts_of(system))
    return loglik_graph(blueprint, inputs, data.values, engine)
