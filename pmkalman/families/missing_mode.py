"""An early warning of data that leave a family without a mode, where a sampler would only fail."""

from dataclasses import replace

import numpy as np

from pmkalman._support.notes import note
from pmkalman.core.arrays import is_symbolic
from pmkalman.core.field import Field
from pmkalman.core.initial import DIFFUSE, Start
from pmkalman.core.part import Part
from pmkalman.core.power import PowerPart
from pmkalman.data.observations import Observations
from pmkalman.families.laplace import approximate, explain
from pmkalman.families.part import FamilyPart
from pmkalman.kernels.families.mode import NO_MODE
from pmkalman.numeric.problem import Problem
from pmkalman.system import System, parts_of, system_of


def _only_diffuse(part: Part) -> Part:
    """Without shocks or intercepts, as only the diffuse directions decide if there is a mode."""
    starts = (s if s.kind == DIFFUSE else Start.at_zero(s.size) for s in part.start)
    ones = Field.of(np.ones((part.Z.rows, 1)))
    part = replace(part, alpha=ones) if isinstance(part, FamilyPart) else part
    return replace(
        part,
        Q=Field.zeros(part.size, part.size),
        R=None,
        shocks=None,
        c=None,
        d=None,
        H=None,
        h=ones if part.densities else None,
        start=tuple(starts),
    )


def warn_of_missing_mode(system: System, data: Observations) -> None:
    """Parts whose T or Z has parameters are left out, which can only hide a fault."""
    exposures = [part.exposure for part in parts_of(system) if isinstance(part, FamilyPart)]
    if not exposures or is_symbolic(data.values) or any(field.symbolic for field in exposures):
        return
    at_edge = (data.values == 0).any() or any(
        (data.values == x.value[..., 0]).any() for x in exposures
    )
    parts = [x for x in parts_of(system) if not (x.T.symbolic or x.Z.symbolic)]
    parts = [_only_diffuse(part) for part in parts if not isinstance(part, PowerPart)]
    if at_edge and (problem := Problem.of(system_of(*parts), data.values)).diffuse:
        found = approximate(problem, strict=False)
        if (found.outcome == NO_MODE).any():
            note(f"The logp of this variable is -inf. {explain(found, [*data.series.values()])}")
