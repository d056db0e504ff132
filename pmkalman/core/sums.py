"""The matrices of a sum of parts."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from pmkalman.core.field import Field, block_diagonal, side_by_side, stacked
from pmkalman.core.part import Part


def total(parts: Sequence[Part], letter: str) -> Field:
    """One matrix of the whole system. For H that is all the observation noise."""
    fields: list[Any] = [getattr(part, letter, None) for part in parts]
    p = parts[0].Z.rows
    if letter in ("T", "Q"):
        return block_diagonal(fields)
    if letter == "Z":
        return side_by_side(fields)
    if letter == "R":
        return block_diagonal([f or Field.of(np.eye(x.size)) for f, x in zip(fields, parts)])
    if letter == "c":
        return stacked([f or Field.zeros(x.size, 1) for f, x in zip(fields, parts)])
    if letter == "H":
        fields += [part.h * np.eye(p) for part in parts if part.h is not None]
    present = [field for field in fields if field is not None]
    return functools.reduce(operator.add, present or [Field.zeros(p, p if letter == "H" else 1)])


def as_one_part(parts: Sequence[Part]) -> Part:
    """The sum of parts that have neither a source nor a derivation."""
    if len(parts) == 1:
        return parts[0]
    used = [letter for letter in "TZQRcdHh" if any(getattr(part, letter) for part in parts)]
    fields: dict[str, Any] = {x: total(parts, x) for x in used if x != "h" or "H" not in used}
    shocks = (part.states if part.shocks is None else part.shocks for part in parts)
    return Part(
        name=parts[0].name,
        start=tuple(start for part in parts for start in part.start),
        states=tuple(state for part in parts for state in part.states),
        shocks=sum(shocks, ()) if "R" in used else None,
        season=max(part.season for part in parts),
        trusted=all(part.trusted for part in parts),
        outputs=next((part.outputs for part in parts if part.outputs is not None), None),
        **fields,
    )
