"""A family joins a system as one more part, without states.

Its exposures and parameters then take the same routes as every other array.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from pmkalman.core.axes import listed
from pmkalman.core.part import Part, family_kinds
from pmkalman.core.sums import total
from pmkalman.data.observations import Observations
from pmkalman.data.tables import locate_cell
from pmkalman.kernels.families.densities import BINOMIAL, COUNTS, GAMMA
from pmkalman.system import System, parts_of, system_of


class Family(ABC):
    """The distribution of an observation, given the system's output θ."""

    @abstractmethod
    def _part(self, outputs: list[Any], served: range) -> Part:
        """For some of the outputs with these labels."""


Families: TypeAlias = Family | Sequence[Family | None] | Mapping[Any, Family | None] | None
"""One family for all outputs, or one for each, in a list or by label. None is Gaussian."""


def _output_labels(system: System, y: Any) -> list[Any]:
    own = next((part.outputs for part in parts_of(system) if part.outputs is not None), None)
    labels = list(getattr(y, "columns", ()) if own is None else own)
    return labels if len(labels) == system.n_outputs else list(range(system.n_outputs))


def _by_output(system: System, family: Any, y: Any) -> list[Any]:
    count = system.n_outputs
    if not isinstance(family, Mapping):
        if len(family) != count:
            raise ValueError(
                f"family has {len(family)} entries; expected {count}, one for each output. Use "
                "None for a Gaussian one."
            )
        return list(family)
    labels = _output_labels(system, y)
    if unknown := [label for label in family if label not in labels]:
        raise ValueError(f"family names {unknown[0]!r}, but the outputs are {listed(labels)}.")
    return [family.get(label) for label in labels]


def with_family(system: System, family: Families, y: Any = None) -> System:
    """The data `y` only supply the labels of the outputs, if the system has none."""
    if family is None or not isinstance(system, System):
        return system
    count = system.n_outputs
    if isinstance(family, list | tuple | Mapping):
        each = enumerate(_by_output(system, family, y))
        pairs = [(own, range(at, at + 1)) for at, own in each if own is not None]
    else:
        pairs = [(family, range(count))]
    for own, _ in pairs:
        if not isinstance(own, Family):
            raise TypeError(
                f"family must be such as pk.families.Poisson(), with its parentheses; got {own!r}."
            )
    labels = _output_labels(system, y)
    return system_of(*parts_of(system), *(own._part(labels, served) for own, served in pairs))


def require_gaussian(system: System, what: str, instead: str = "") -> None:
    if family_kinds(parts_of(system)):
        raise ValueError(
            f"{what} needs Gaussian outputs, and these have a family. {instead}".strip()
        )


def require_exposures(system: System, data: Observations, needed: np.ndarray) -> None:
    """`needed` is shaped like the data."""
    if not (kinds := np.array(family_kinds(parts_of(system)))).size:
        return
    field = total(parts_of(system), "exposure")
    if field.symbolic or field.steps not in (1, data.steps):
        return
    exposure = field.value[..., 0]
    is_bad = ~(exposure >= 0) | ((kinds == BINOMIAL) & (exposure % 1 != 0))
    if (bad := is_bad & needed).any():
        found = np.broadcast_to(exposure, bad.shape)[bad][0]
        is_binomial = kinds[np.argwhere(bad)[0][-1]] == BINOMIAL
        name, kind = ("n", "a whole number") if is_binomial else ("exposure", "a number")
        raise ValueError(
            f"{name} is {found:g} {locate_cell(data, bad)}; expected {kind}, 0 or more. It may be "
            "missing only where the data are."
        )


def require_support(system: System, data: Observations) -> None:
    """Refuse the first value that its family cannot give."""
    if not (kinds := np.array(family_kinds(parts_of(system)))).size:
        return
    y, field = data.values, total(parts_of(system), "exposure")
    require_exposures(system, data, ~np.isnan(y))
    is_known = not field.symbolic and field.steps in (1, data.steps)
    exposure = field.value[..., 0] if is_known else np.nan
    is_count = np.isin(kinds, COUNTS)
    faults = {
        "a count, which is a whole number and not negative. For a rate, pass the count, and its "
        "denominator as exposure= or n=": is_count & ((y < 0) | (y % 1 > 0)),
        "at most the number of trials, n": (kinds == BINOMIAL) & (y > exposure),
        "0, as the exposure is 0 there": is_count & (exposure == 0) & (y > 0),
        "a positive number, as the family is Gamma": (kinds == GAMMA) & (y <= 0),
    }
    for expected, bad in faults.items():
        if bad.any():
            raise ValueError(
                f"The data have {np.broadcast_to(y, bad.shape)[bad][0]:g} "
                f"{locate_cell(data, bad)}; expected {expected}. Use NaN for a missing value."
            )
