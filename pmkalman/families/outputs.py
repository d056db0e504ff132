"""A family and its parameters, over the outputs of a system."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from pmkalman._support.aliases import Label, Parameter
from pmkalman.components.common import Outputs, stateless
from pmkalman.core import arguments
from pmkalman.core.axes import Axis
from pmkalman.core.field import Field, place
from pmkalman.core.part import ARGUMENT_OF, Density, Part, densities_of
from pmkalman.core.power import PowerPart
from pmkalman.data.observations import Observations
from pmkalman.data.tables import locate_cell
from pmkalman.families.base import Kind, classes_of
from pmkalman.system import System, parts_of


@dataclass(frozen=True, eq=False, kw_only=True)
class FamilyPart(Part):
    kind: Kind
    served: range  # its outputs; at the others, its arrays are 0
    exposure: Field  # or the number of trials
    alpha: Field  # with a column for each parameter of a custom family

    argument_of = ARGUMENT_OF | {"exposure": "exposure", "alpha": "alpha"}

    @property
    def densities(self) -> tuple[Density | None, ...]:
        return tuple(self.kind if at in self.served else None for at in range(self.Z.rows))

    def require_support(self, data: Observations, forecast: np.ndarray | bool = False) -> None:
        y, is_own = data.values, np.isin(range(self.Z.rows), self.served)
        exposure = np.array(np.nan)
        if not self.exposure.symbolic and self.exposure.steps in (1, data.steps):
            exposure = self.exposure.value[..., 0]
            is_bad, expected = self.kind.bad_exposures(exposure)
            if (bad := is_bad & is_own & (forecast | ~np.isnan(y))).any():
                found = np.broadcast_to(exposure, bad.shape)[bad][0]
                raise ValueError(
                    f"{self.kind.exposure_name} is {found:g} {locate_cell(data, bad)}; expected "
                    f"{expected}, 0 or more. It may be missing only where the data are."
                )
        for expected, is_bad in self.kind.unsupported(y, exposure).items():
            if (bad := is_bad & is_own).any():
                raise ValueError(
                    f"The data have {np.broadcast_to(y, bad.shape)[bad][0]:g} "
                    f"{locate_cell(data, bad)}; expected {expected}. Use NaN for a missing value."
                )


_AnyPart = TypeVar("_AnyPart", bound=FamilyPart)


def blank_part(
    part: type[_AnyPart], kind: Kind, outputs: int, served: range, width: int = 1, **more: Any
) -> _AnyPart:
    """With zeros for its exposure and its parameters."""
    zeros = {"exposure": Field.zeros(outputs, 1), "alpha": Field.zeros(outputs, width)}
    return stateless(
        Outputs.read(outputs), part, name=kind.label, kind=kind, served=served, **zeros, **more
    )


def for_outputs(value: Parameter, name: str, labels: Sequence[Label], served: range) -> Field:
    """A column with one entry, or with one for each output if the family serves them all."""
    if len(served) == 1:
        return arguments.number(value, name)
    axis = Axis(len(labels), "the outputs", labels)
    return arguments.vector(value, name, axis, ", one for each output")


def at_outputs(column: Field, served: range, count: int) -> Field:
    """From one entry for all the outputs that a family serves, or one for each."""
    column = column * np.ones((len(served), 1)) if column.rows < len(served) else column
    return place(count, 1, [(served.start, 0, column)])


def family_attributes(system: System) -> dict[str, int]:
    """What a result records about its families, for tables and plots.

    It is ``linked`` if every output has a link or a transform, so no state has the data's units.
    """
    powers = [part for part in parts_of(system) if isinstance(part, PowerPart)]
    is_linked, attributes = np.zeros(system.n_outputs, bool), {}
    for part in powers:
        is_linked |= part.reference.pattern[:, 0]
        attributes["transformed"] = 1
    if densities := densities_of(parts_of(system)):
        is_linked |= [kind.has_link for kind in classes_of(densities)]
        attributes["gaussian"] = 0
    return attributes | {"linked": 1} if is_linked.all() else attributes
