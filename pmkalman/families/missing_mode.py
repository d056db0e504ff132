"""An early warning of data that leave a family without a mode, where a sampler would only fail."""

from dataclasses import replace

import numpy as np

from pmkalman._support.notes import note
from pmkalman.core.arrays import is_symbolic
from pmkalman.core.field import Field
from pmkalman.core.initial import DIFFUSE, Start
from pmkalman.core.part import Part, densities_of
from pmkalman.core.power import PowerPart
from pmkalman.data.observations import Observations
from pmkalman.families.custom.checks import custom_outputs, with_typical_parameters
from pmkalman.families.laplace import approximate, explain
from pmkalman.families.outputs import FamilyPart, at_outputs
from pmkalman.kernels.families.mode import NO_MODE
from pmkalman.numeric.problem import Problem
from pmkalman.system import System, parts_of, system_of


def _only_diffuse(part: Part) -> Part:
    """Without shocks or intercepts, as only the diffuse directions decide if there is a mode."""
    starts = (s if s.kind == DIFFUSE else Start.at_zero(s.size) for s in part.start)
    ones = Field.of(np.ones((part.Z.rows, 1)))
    if any(custom_outputs(part.densities)):
        part = with_typical_parameters(part) or part
    elif isinstance(part, FamilyPart):
        part = replace(part, alpha=at_outputs(Field.of(1.0), part.served, part.Z.rows))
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
    if any(custom_outputs(densities_of(parts))):  # its edges are unknown
        at_edge = not any(part.alpha.symbolic for part in parts if isinstance(part, FamilyPart))
    if at_edge and (problem := Problem.of(system_of(*parts), data.values)).diffuse:
        found = approximate(problem, strict=False)
        if (found.outcome == NO_MODE).any():
            note(f"The logp of this variable is -inf. {explain(found, [*data.series.values()])}")
