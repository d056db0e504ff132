"""Checking the data against custom families before a fit, at likely values of their parameters."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pymc as pm
from pymc.distributions.distribution import support_point
from pymc.pytensorf import rvs_in_graph
from pytensor.graph.replace import clone_replace

from pmkalman.core.arrays import INTERPRETED, Array, is_symbolic
from pmkalman.core.origins import present_value
from pmkalman.core.part import Density, Part, densities_of
from pmkalman.core.sums import total
from pmkalman.data.observations import Observations
from pmkalman.data.tables import locate_cell
from pmkalman.families.custom.density import CustomDensity
from pmkalman.families.custom.shapes import require_one_mode
from pmkalman.families.outputs import FamilyPart
from pmkalman.kernels.families.custom import CDF, VALUE
from pmkalman.numeric.problem import Problem

_PRIOR_DRAWS, _ROUNDING = 30, 2e-7
_IMPOSSIBLE = (
    "the Custom family cannot give at any theta, or its parameters are out of range. A censored "
    "value must equal its limit, and a share must lie strictly between 0 and 1. Use NaN for a "
    "missing value"
)
_ROUNDED = (
    "misses a limit of the Custom family only by rounding, as float32 data do. So it would not "
    "count as censored. Convert the data to float64, and set such values to the limit"
)


def custom_outputs(densities: Sequence[Density | None]) -> Iterator[tuple[int, CustomDensity]]:
    return ((at, own) for at, own in enumerate(densities) if isinstance(own, CustomDensity))


def _at_start(value: Array) -> np.ndarray | None:
    """With each random variable where a sampler starts. None if the value has free inputs."""
    while is_symbolic(value) and (rvs := rvs_in_graph([value])):
        value = clone_replace(value, {rv: rv.type.filter_variable(support_point(rv)) for rv in rvs})
    return present_value(value) if is_symbolic(value) else value


def with_typical_parameters(part: Part) -> Part | None:
    """The part of a custom family with numbers for its parameters, if it has any."""
    assert isinstance(part, FamilyPart)
    values = _at_start(part.alpha.value)
    return None if values is None else replace(part, alpha=part.alpha.holding(values), source=None)


def typical_parameters(parts: Sequence[Part]) -> np.ndarray | None:
    """Those of the custom families, shaped (batch..., steps, p, width)."""
    own = [with_typical_parameters(part) for part in parts if any(custom_outputs(part.densities))]
    return None if None in own else total([part for part in own if part], "alpha").value


def _prior_draws(parts: Sequence[Part]) -> np.ndarray | None:
    value = total([part for part in parts if any(custom_outputs(part.densities))], "alpha").value
    if not is_symbolic(value) or not rvs_in_graph([value]):
        return None
    try:
        return pm.draw(value, _PRIOR_DRAWS, random_seed=0, mode=INTERPRETED)
    except NotImplementedError:  # a flat prior
        return None


def _is_beside_a_limit(
    density: CustomDensity, y: np.ndarray, theta: np.ndarray, own: np.ndarray
) -> np.ndarray:
    """Whether a value misses one with a probability of its own by single-precision rounding."""

    def mass(reach: float) -> np.ndarray:
        low, high = (density.evaluate(CDF, y + x * abs(y), theta, own)[0] for x in (-reach, reach))
        return high - low

    near, wider = mass(_ROUNDING), mass(2 * _ROUNDING)
    is_jump = (near > 0.98 * wider) & (wider > 0.01) & (wider < 0.95)
    return is_jump & ~density.is_at_limit(y, own)


def _require_possible(
    density: CustomDensity, y: np.ndarray, own: np.ndarray, data: Observations, output: int
) -> None:
    theta = density.guess(y, own)[0]
    faults = {_IMPOSSIBLE: ~np.isfinite(density.evaluate(VALUE, y, theta, own)[0])}
    if not density.is_count:
        faults[_ROUNDED] = _is_beside_a_limit(density, y, theta, own)
    for words, is_bad in faults.items():
        if (is_bad := is_bad & ~np.isnan(y)).any():
            bad = is_bad[..., None] & (np.arange(data.values.shape[-1]) == output)
            found = np.broadcast_to(y, is_bad.shape)[is_bad][0]
            raise ValueError(f"The data have {found:.10g} {locate_cell(data, bad)}, which {words}.")


def require_suitable(parts: Sequence[Part], data: Observations) -> None:
    """The parts are aligned with the data."""
    if not (outputs := list(custom_outputs(densities_of(parts)))) or is_symbolic(data.values):
        return
    if (typical := typical_parameters(parts)) is None:
        return
    draws = _prior_draws(parts)
    for at, density in outputs:
        y, own = data.values[..., at], typical[..., at, :]
        _require_possible(density, y, own, data, at)
        require_one_mode(density, y, own)
        if draws is not None:
            lacking = range(1, y.ndim + 4 - draws.ndim)
            require_one_mode(density, y, np.expand_dims(draws, tuple(lacking))[..., at, :], True)


def require_suitable_at(problem: Problem) -> None:
    """At the numbers of a problem, such as posterior draws."""
    for at, density in custom_outputs(problem.family):
        y, own = problem.y[..., at, 0], problem.alpha[..., at, :]
        require_one_mode(density, y, own, may_be_extreme=len(problem.batch) > 0)
