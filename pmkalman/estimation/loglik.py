"""`loglik`."""

from pytensor.tensor import TensorVariable

from pmkalman._support.aliases import Data
from pmkalman._support.docstrings import fill_docstring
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


@fill_docstring
def loglik(
    system: System,
    y: Data,
    engine: str = "compiled",
    *,
    family: Families = None,
    repeats: bool = False,
) -> TensorVariable:
    """Compute the log-likelihood of each series, as a differentiable tensor.

    Use it in a `pm.Potential` or with an optimiser. It is the number that `StateSpace`
    contributes to a model. Impossible parameter values, such as a negative variance, give -inf.
    With a family that has no exact likelihood, the result is the Laplace approximation, which
    is also -inf if the states have no mode.

    Parameters
    ----------
    system : System
        The state-space model. Its parameters may be numbers or tensors, but not `AUTO`.
    y : array_like, pandas object, xarray object or tensor
        The data, of shape (n,) or (n, p) for n time steps and p outputs. A panel has the shape
        (..., n, p), or a (series, time) MultiIndex. NaN marks a missing value.
    $engine
    $family
    $repeats

    Returns
    -------
    TensorVariable
        A scalar for one series, or one number for each series of a panel.

    See Also
    --------
    filter : The term of each time step, as plain numbers.
    fit_mle : Maximise the likelihood.

    References
    ----------
    $durbin_koopman

    Examples
    --------
    $nile_system
    >>> round(float(pk.loglik(system, flow).eval()), 2)
    -633.46
    """
    require_engine(engine, system := with_repeats(with_family(system, family, y), repeats))
    system = align(system, data := read_data(system, y))
    warn_of_huge_prior(parts_of(system))
    require_suitable(parts_of(system), data)
    blueprint, inputs, _ = draw_up(parts_of(system))
    return loglik_graph(blueprint, inputs, data.values, engine, Power.of(parts_of(system)))
