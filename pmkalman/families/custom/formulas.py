"""What PyMC knows of a distribution, as scalar terms in y, θ and the parameters."""

from collections.abc import Callable, Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.moments.means import mean
from pymc.exceptions import UndefinedMomentException
from pytensor.tensor import TensorVariable

from pmkalman.families.custom.terms import Derivative, Value, depends_on, without_constants
from pmkalman.families.custom.tracing import Untraceable, trace
from pmkalman.kernels.families import custom

Y, THETA = "y", "theta"
_UNKNOWN = (NotImplementedError, UndefinedMomentException, Untraceable)


def input_names(count: int) -> list[str]:
    return [Y, THETA, *(f"parameter {at}" for at in range(count))]


def _mean(rv: TensorVariable) -> TensorVariable:
    """PyMC has none for a hurdle, whose counts it truncates at 1."""
    if type(rv.owner.op).__name__ != "_HurdleRV":
        return mean(rv)
    *_, weights, _, positive = rv.owner.inputs
    if (untruncated := getattr(positive.owner.op, "base_rv_op", None)) is None:
        return weights[1] * mean(positive)
    counts = untruncated.make_node(*positive.owner.inputs[:-2]).default_output()
    return weights[1] * mean(counts) / -pt.expm1(pm.logp(counts, 0))


def formulas_of(
    rv: TensorVariable, inputs: Sequence[TensorVariable], is_varied: Sequence[bool], is_count: bool
) -> list[list[Value]]:
    """The functions of `kernels.families.custom`. One that PyMC lacks has no results.

    `inputs` are θ and the parameters. Only those that `is_varied` marks get derivatives.
    """
    y, names = pt.dscalar(), input_names(len(is_varied))
    named = dict(zip([y, *inputs], names))

    def if_known(formula: Callable[[], Any]) -> list[Value]:
        try:
            return [trace(formula(), named)]
        except _UNKNOWN:
            return []

    try:
        logp = trace(pm.logp(rv, y), named)
    except _UNKNOWN as error:
        raise ValueError(
            f"Custom cannot use this distribution, as its logp is unknown or needs {error}. Write "
            "the density in elementary functions, with pm.CustomDist.dist(..., logp=, random=)."
        ) from None
    if not depends_on(first := (in_theta := Derivative(THETA))(logp), THETA):
        raise ValueError(
            "The density of a Custom family must depend smoothly on its first argument, theta, "
            "as in lambda theta: pm.Poisson.dist(pt.exp(theta))."
        )

    def effects(name: str, is_wanted: bool) -> list[Value]:
        return [*map(Derivative(name), (logp, first, in_theta(first)))] if is_wanted else []

    found = {
        custom.VALUE: [logp],
        custom.KERNEL: [without_constants(logp, THETA)],
        custom.DERIVATIVES: [first, in_theta(first), in_theta(in_theta(first))],
        custom.CDF: if_known(lambda: pt.exp(pm.logcdf(rv, y))),
        custom.MEAN: if_known(lambda: _mean(rv)),
        custom.IN_DATA: effects(Y, not is_count),
    }
    return [*(found[at] for at in sorted(found)), *map(effects, names[2:], is_varied)]
