"""The matrices of a sum of parts."""

import functools
import operator
from collections.abc import Sequence

import numpy as np

from pmkalman.core.field import Field, block_diagonal, side_by_side, stacked
from pmkalman.core.part import Part


def total(parts: Sequence[Part], letter: str) -> Field:
    """One matrix of the whole system. For H that is all the observation noise."""
    fields, p = [getattr(part, letter) for part in parts], parts[0].Z.rows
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
