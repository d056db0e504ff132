"""Writing instructions for the interpreter.

A value is an array of floats if it is a constant, and otherwise an array of integers: the slots
that hold its entries. So indexing, reshaping and broadcasting cost no instruction.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pmkalman.kernels.evaluation import interpreter as codes


def is_constant(value: Any) -> bool:
    return np.asarray(value).dtype.kind == "f"


@dataclass
class Writer:
    steps: list[tuple[int, ...]] = field(default_factory=list)
    places: list[int] = field(default_factory=list)
    constants: list[float] = field(default_factory=list)
    slots: int = 0
    _rows: dict[tuple[bool, bytes], int] = field(default_factory=dict)

    def emit(self, code: int, shape: tuple[int, ...], count: int, *operands: int) -> np.ndarray:
        """Return the slots of the result."""
        first, self.slots = self.slots, self.slots + math.prod(shape)
        self.steps.append((code, first, count, *operands, 0, 0, 0, 0)[: codes.FIELDS])
        return np.arange(first, self.slots).reshape(shape)

    def row(self, value: Any) -> int:
        """The first of adjacent slots that hold these entries."""
        entries = np.ravel(value)
        if not entries.size or (not is_constant(entries) and (np.diff(entries) == 1).all()):
            return int(entries[0]) if entries.size else 0
        if (key := (is_constant(entries), entries.tobytes())) not in self._rows:
            if is_constant(entries):
                code, operand = codes.CONSTANTS, len(self.constants)
                self.constants += entries.tolist()
            elif (entries == entries[0]).all():
                code, operand = codes.FILL, int(entries[0])
            else:
                code, operand = codes.GATHER, len(self.places)
                self.places += entries.tolist()
            self._rows[key] = int(self.emit(code, entries.shape, entries.size, operand)[0])
        return self._rows[key]

    def in_slots(self, value: Any) -> np.ndarray:
        if not is_constant(value):
            return np.asarray(value)
        return self.row(value) + np.arange(np.size(value)).reshape(np.shape(value))

    def each(self, code: int, *values: Any) -> np.ndarray:
        """Entry by entry, with broadcasting."""
        shape = np.broadcast_shapes(*map(np.shape, values))
        rows = [self.row(np.broadcast_to(value, shape)) for value in values]
        return self.emit(code, shape, math.prod(shape), *rows)

    def sums(self, rows: np.ndarray) -> np.ndarray:
        """Along the last axis."""
        if (length := rows.shape[-1]) == 1:
            return rows[..., 0]
        shape = rows.shape[:-1]
        return self.emit(codes.SUMS, shape, math.prod(shape), self.row(rows), length)

    def read(self, place_in_table: int, shape: tuple[int, ...]) -> np.ndarray:
        return self.emit(codes.READ, shape, math.prod(shape), place_in_table)

    def write(self, place_in_table: int, value: np.ndarray) -> None:
        self.steps.append((codes.WRITE, self.row(value), value.size, place_in_table, 0, 0, 0))
