"""Positive data that are Gaussian once they are transformed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pymc as pm

from pmkalman._support.aliases import AUTO, Label, Parameter
from pmkalman.components.common import Outputs, stateless
from pmkalman.components.declaring import with_priors
from pmkalman.core.arrays import Array
from pmkalman.core.field import Field
from pmkalman.core.part import Part
from pmkalman.core.power import PowerPart, geometric_mean
from pmkalman.data.observations import Observations
from pmkalman.data.tables import locate_cell
from pmkalman.families.outputs import at_outputs, for_outputs
from pmkalman.priors.context import PriorContext
from pmkalman.system import System, system_of

_POWER_SHAPES = (1.5, 1.2)  # of its beta prior


class Transformed:
    """A family that needs no approximation: the system describes a transform of the data."""

    label: ClassVar[str]
    is_relative: ClassVar[bool]  # the data are first divided by their geometric mean
    power: Parameter


@dataclass(frozen=True, eq=False)
class LogNormal(Transformed):
    """Positive values whose logarithms follow the system, so that its components multiply.

    Pass the data as they are, and pass this family to `pmkalman.StateSpace` as ``family=``. The
    system still needs its `pmkalman.Noise` term. The likelihood is exact, and is that of the
    data themselves, with the Jacobian included. So forecasts are on the scale of the data, and
    the fit can be compared with one that takes no logarithms.

    See Also
    --------
    BoxCox : Estimate the transformation from the data.

    Examples
    --------
    >>> system = pk.Level(0.04) + pk.Noise(0.14)
    >>> future = pk.forecast(system, 1, y=pk.datasets.nile(), family=pk.families.LogNormal())
    >>> pk.table(future, levels=0.95).round()
           mean  median  lower_95  upper_95
    time
    1971  807.0   797.0     581.0    1093.0
    """

    label, is_relative, power = "log_normal", False, 0.0


@dataclass(frozen=True, eq=False)
class BoxCox(Transformed):
    """Positive values whose Box-Cox transformation follows the system.

    The system describes ``((y / g) ** power - 1) / power``. Here g is the geometric mean of
    each fitted series, or 1 if there are no data. Dividing by g makes the power independent of
    the units.

    Pass the data as they are, and pass this family to `pmkalman.StateSpace` as ``family=``. The
    system still needs its `pmkalman.Noise` term. The likelihood is exact, and is that of the
    data themselves. So forecasts are on the scale of the data, and the fit can be compared with
    one without a transformation.

    Parameters
    ----------
    power : float, array_like or tensor, default AUTO
        The power of the transformation. At 1 the components add, and at 0 they multiply. By
        default it is estimated between those two values.

    See Also
    --------
    LogNormal : The logarithm, without a power to estimate.

    References
    ----------
    - Box, G. E. P. and Cox, D. R. (1964). An analysis of transformations. *Journal of the Royal
      Statistical Society B* 26(2), 211-252.

    Examples
    --------
    >>> y = pk.datasets.macro()["realinv"]
    >>> with pm.Model() as model:
    ...     obs = pk.StateSpace("y", pk.structural(), observed=y, family=pk.families.BoxCox())
    >>> "box_cox_power" in model.named_vars
    True
    """

    power: Parameter = AUTO

    label, is_relative = "box_cox", True


@dataclass(frozen=True, eq=False, kw_only=True)
class _OfPositiveData(PowerPart):
    def for_data(self, data: Observations) -> Part:
        if not self.lacks_reference or data.is_blank:
            return self
        mean = geometric_mean(data.values)[..., None]
        reference = self.reference.holding(mean * self.reference.value)
        return replace(self, reference=reference, lacks_reference=False)

    def require_support(self, data: Observations, forecast: np.ndarray | bool = False) -> None:
        if (bad := (data.values <= 0) & self.reference.pattern[:, 0]).any():
            raise ValueError(
                f"The data have {data.values[bad][0]:g} {locate_cell(data, bad)}; expected a "
                "positive number, as the family takes logarithms or powers. Pass the data "
                "themselves, with NaN for a missing value. Counts with zeros suit NegativeBinomial."
            )


def _power_prior(context: PriorContext, name: str) -> Array:
    """One for each output, which the series of a panel share."""
    if (count := len(context.given["served"])) == 1:
        return context.share(name, *_POWER_SHAPES)
    axes = {"shape": count} if context.output_dim is None else {"dims": context.output_dim}
    return pm.Beta(context.name(name), *_POWER_SHAPES, **axes)


@with_priors({"power": _power_prior})
def power_part(
    kind: type[Transformed], labels: Sequence[Label], served: range, power: Parameter
) -> System:
    """It serves some of the outputs with these labels."""
    count, powers = len(labels), for_outputs(power, "power", labels, served)
    if powers.varying:
        raise ValueError("power must be constant in time.")
    return system_of(
        stateless(
            Outputs.read(count),
            _OfPositiveData,
            name=kind.label,
            power=at_outputs(powers, served, count),
            reference=at_outputs(Field.of(1.0), served, count),
            lacks_reference=kind.is_relative,
        )
    )
