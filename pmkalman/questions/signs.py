"""Reading the signs that a user asks of the responses."""

import itertools
from collections.abc import Mapping
from numbers import Real
from typing import TypeAlias

import numpy as np

from pmkalman._support.aliases import Label
from pmkalman._support.notes import note

Signs: TypeAlias = Mapping[Label, Mapping[Label, int]]


def _require_distinct(names: list[Label], table: np.ndarray) -> None:
    """Two shocks differ for sure if they move one output the same way, and another apart."""
    alike = []
    for (one, first), (other, second) in itertools.combinations(zip(names, table), 2):
        if (first == second).all() or (first == -second).all():
            raise ValueError(
                f"The signs cannot tell {one!r} from {other!r}: they are the same, or all "
                "reversed, as for a negative shock of the same kind. Drop one, or add a sign."
            )
        if not {-1, 1} <= set(first * second):
            alike.append(f"{one!r} and {other!r}")
    if alike:
        note(
            f"One shock can have the signs of both {', or both '.join(alike)}, so their results "
            "may be mixed. To part two shocks, give them the same sign for one output, and "
            "opposite signs for another."
        )


def read_signs(signs: object, outputs: list[Label], shocks: int) -> np.ndarray:
    """A row for each named shock and a column for each output, with 0 where it is free."""
    is_nested = isinstance(signs, Mapping) and all(isinstance(x, Mapping) for x in signs.values())
    if not (isinstance(signs, Mapping) and signs and is_nested):
        raise TypeError(
            "signs must give each shock a name and the signs of some outputs, as in "
            f'{{"policy": {{"rate": 1, "prices": -1}}}}; got {signs!r:.80}.'
        )
    if len(signs) > shocks:
        raise ValueError(f"signs names {len(signs)} shocks, but the system has {shocks}.")
    table = np.zeros((len(signs), len(outputs)), int)
    for row, (shock, own) in zip(table, signs.items()):
        if not own:
            raise ValueError(f"signs[{shock!r}] is empty. Give it a sign, or leave that shock out.")
        for output, sign in own.items():
            if output not in outputs:
                raise ValueError(
                    f"signs[{shock!r}] names {output!r}, but the outputs are {outputs}."
                )
            if isinstance(sign, bool) or not isinstance(sign, Real) or sign not in (1, -1):
                raise ValueError(
                    f"signs[{shock!r}][{output!r}] must be 1 or -1; got {sign!r}. Leave out an "
                    "output that may move either way. A response cannot be restricted to zero."
                )
            row[outputs.index(output)] = sign
    _require_distinct(list(signs), table)
    return table
