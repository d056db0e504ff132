"""Seasons that last several steps each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmkalman.binding.horizon import Horizon
from pmkalman.binding.source import Source
from pmkalman.core.arrays import as_count, is_symbolic
from pmkalman.core.field import Field
from pmkalman.core.part import Part
from pmkalman.data.observations import Observations

_LONGEST_ROUND = 10**8


def _held(template: Part, turns: Field) -> Part:
    """The states move at a step whose turn is 1, and stand still where it is 0."""
    still = (-turns + 1.0) * np.eye(template.size)
    return replace(template, T=turns * template.T + still, Q=turns * template.Q)


@dataclass(frozen=True, eq=False)
class Turns(Source):
    pattern: np.ndarray  # over one round of seasons, 1 at the first step of each
    rows: Field
    build: partial[Part]

    follows_the_data = True

    def _between(self, first: int, stop: Any) -> Field:
        if is_symbolic(stop):
            turns = pt.as_tensor(self.pattern)[pt.arange(first, stop) % len(self.pattern)]
        else:
            turns = self.pattern[np.arange(first, stop) % len(self.pattern)]
        return Field(turns[:, None, None], True, np.ones((1, 1), bool))

    def part(self, rows: Field) -> Part:
        return replace(self.build(rows), source=replace(self, rows=rows))

    def aligned(self, part: Part, data: Observations) -> Part:
        return self.part(self._between(0, data.steps))

    def future(self, part: Part, data: Observations, horizon: Horizon) -> Field:
        return self._between(horizon.keep, horizon.keep + horizon.data.steps)


def held_for(part: Part, duration: int | Sequence[int], seasons: float | None) -> Part:
    """`seasons` is their number, if that is one plain number."""
    listed: Any = duration if np.ndim(duration) else [duration]
    lengths = [as_count(steps, "duration", 1) for steps in listed]
    if np.ndim(duration) and len(lengths) != seasons:
        raise ValueError(
            f"duration has {len(lengths)} entries; expected one number, or one for each season."
        )
    if set(lengths) == {1}:
        return part
    if part.T.varying or part.Q.varying:
        raise ValueError("With duration=, sigma and period must be constant in time.")
    if sum(lengths) > _LONGEST_ROUND:
        raise ValueError(
            f"duration comes to {sum(lengths):,} steps; expected at most {_LONGEST_ROUND:,}. It "
            "counts steps of the data, and not seconds."
        )
    pattern = np.concatenate([np.eye(1, steps)[0] for steps in lengths])
    held = replace(part, season=part.season * np.mean(lengths))
    turns = Turns(pattern, Field.of(1.0), partial(_held, held))
    return turns.part(turns.rows)
