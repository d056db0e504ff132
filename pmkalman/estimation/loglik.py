"""`loglik`."""

from pytensor.tensor import TensorVariable

from pmkalman._support.aliases import Data
from pmkalman.binding.alignment import align, read_data
from pmkalman.binding.repeats import with_repeats
from pmkalman.core.arrays import choose
from pmkalman.core.power import Power
from pmkalman.core.validity import warn_of_huge_prior
from pmkalman.families.custom.checks import require_suitable
from pmkalman.families.part import Families, require_gaussian, with_family
from pmkalman.graph.blueprint import draw_up
from pmkalman.graph.engines import ENGINES, loglik_graph
from pmkalman.system import System, parts_of


def require_engine(engine: str, system: System) -> None:
    choose(engine, "engine", ENGINES)
    if engine == "scan":
        require_gaussian(system, 'engine="scan"', "Leave engine out.")


def loglik(
    system: System,
    y: Data,
    engine: str = "compiled",
    *,
    family: Families = None,
    repeats: bool = False,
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
        As for `StateSpace`. A Laplace approximation is -inf without a mode.
    repeats : bool
        As for `StateSpace`.

    Returns
    -------
    TensorVariable
        One number for each series.
    """
    require_engine(engine, system := with_repeats(with_family(system, family, y), repeats))
    system = align(system, data := read_data(system, y))
    warn_of_huge_prior(parts_of(system))
    require_suitable(parts_of(system), data)
    blueprint, inputs, _ = draw_up(parts_of(system))
    return loglik_graph(blueprint, inputs, data.values, engine, Power.of(parts_of(system)))
