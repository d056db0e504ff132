"""What components share: names, several outputs, and shocks."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from pmkalman._support.aliases import Label, Parameter
from pmkalman._support.machine import require_memory, require_states
from pmkalman.core import arguments
from pmkalman.core.arrays import as_count
from pmkalman.core.axes import Axis
from pmkalman.core.field import Field, kron
from pmkalman.core.initial import Initial, read_initial
from pmkalman.core.part import Part
from pmkalman.core.validity import require_covariance

_AnyPart = TypeVar("_AnyPart", bound=Part)
OutputLabels = int | Sequence[Label] | None
_AS_PANEL = "For separate series, use a panel or pk.fit_many."


@dataclass(frozen=True)
class Outputs:
    """How a one-output component serves several."""

    labels: tuple[Label, ...] | None
    shared: bool = False
    corr: Parameter | None = None

    @classmethod
    def read(
        cls, outputs: OutputLabels, shared: bool = False, corr: Parameter | None = None
    ) -> "Outputs":
        if corr is not None and (shared or outputs is None):
            raise ValueError("corr needs a shock for each output: give outputs=, and shared=False.")
        if outputs is None:
            return cls(None)
        given: Any = outputs
        listed = np.ndim(given) == 1 and len(given) > 0
        count = len(given) if listed else as_count(given, "outputs", 1)
        require_memory(32 * count, f"{count:,} outputs", _AS_PANEL)
        return cls(tuple(given if listed else range(count)), shared, corr)

    @property
    def count(self) -> int:
        return 1 if self.labels is None else len(self.labels)

    @cached_property
    def axis(self) -> Axis:
        return Axis(self.count, "the outputs", self.labels)

    @property
    def copies(self) -> int:
        return 1 if self.shared else self.count

    def shock_cov(self, sigma: Parameter | None, name: str, gaps: bool = False) -> Field:
        """The covariance of one shock across the copies."""
        if self.labels is None or self.shared:
            return arguments.variance(arguments.number(sigma, name, gaps), name)
        require_memory(4.0 * self.count**2, f"The covariance of {self.count:,} outputs", _AS_PANEL)
        sigmas = arguments.vector(sigma, name, self.axis, ", one for each output", gaps)
        if self.corr is None:
            return arguments.variance(sigmas, name) * np.eye(self.count)
        sigmas = arguments.standard_deviation(sigmas, name)
        corr = arguments.covariance(self.corr, "corr", self.axis)
        if not corr.symbolic and not np.allclose(corr.diagonal().value, 1.0):
            raise ValueError("corr must have ones on its diagonal. Put the scale in sigma.")
        if sigmas.symbolic:  # the product is no number, so nothing would check it later
            require_covariance(corr, "corr")
        return sigmas * sigmas.T * corr

    def names(self, names: Sequence[Label]) -> tuple[Label, ...]:
        if self.labels is None or self.shared:
            return tuple(names)
        return tuple(f"{name}[{label}]" for name in names for label in self.labels)

    def copied(self, part: Part, initial: Initial | None) -> Part:
        """Copy each state of a one-output part. Its Q must be that of the copies already."""
        require_states(part.size * self.copies, repr(part.name), _AS_PANEL)
        same = Field.of(np.eye(self.copies))
        starts = tuple(replace(start, size=start.size * self.copies) for start in part.start)
        return replace(
            part,
            T=kron(part.T, same) if self.copies > 1 else part.T,
            Z=kron(part.Z, Field.of(np.ones((self.count, 1))) if self.shared else same),
            R=part.R and kron(part.R, same),
            start=starts if initial is None else read_initial(initial, self.names(part.states)),
            states=self.names(part.states),
            shocks=part.shocks and self.names(part.shocks),
            trusted=self.corr is None,
            outputs=self.axis.labels,
        )


def naming(name: str | None, default: str) -> dict[str, Any]:
    return {"name": default if name is None else str(name), "named": name is not None}


def snake_case(word: str) -> str:
    return (
        re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", word).strip("<>_").lower()
    )


def stateless(served: Outputs, kind: type[_AnyPart], /, **fields: Any) -> _AnyPart:
    empty = Field.zeros(0, 0)
    Z, outputs = Field.zeros(served.count, 0), served.axis.labels
    return kind(T=empty, Z=Z, Q=empty, start=(), states=(), outputs=outputs, **fields)
