"""Expressions as the integer matrices of a tape. `kernels.evaluation.filling` describes them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmkalman.graph.tape.expressions import LOAD, Expr, expressions_in, is_differentiable


@dataclass(frozen=True, eq=False)
class Target:
    """An array that a tape fills: the entries of one step, or else a constant input."""

    entries: np.ndarray
    varying: bool
    by_series: bool
    inputs: int  # a bit for each input that it has a derivative in
    constant_input: int = -1

    @classmethod
    def of(cls, entries: np.ndarray, varying: bool = False) -> "Target":
        found, inputs = expressions_in(entries.flat), 0
        for entry in found:
            inputs |= entry.inputs
        return cls(entries, varying, any(entry.by_series for entry in found), inputs)


def _needed(roots: list[Expr]) -> list[Expr]:
    """Each after its operands."""
    found, waiting = set(roots), list(roots)
    while waiting:
        for operand in expressions_in(waiting.pop().operands):
            if operand not in found:
                found.add(operand)
                waiting.append(operand)
    return sorted(found, key=lambda entry: entry.birth)


class _Half:
    """Hands out a slot for each distinct value. Slots are named first, and numbered at the end."""

    def __init__(self) -> None:
        self.given: dict[Any, int] = {}
        self.loads: dict[Any, int] = {}
        self.code: dict[Any, int] = {}
        self.inputs: dict[tuple[int, int], int] = {}
        self.outputs: list[tuple[int, int, tuple[int, int]]] = []

    def slot(self, kind: int, key: Any, inputs: int) -> tuple[int, int]:
        known = (self.given, self.loads, self.code)[kind]
        name = kind, known.setdefault(key, len(known))
        self.inputs[name] = inputs
        return name

    def number(self, name: tuple[int, int]) -> int:
        return (0, len(self.given), len(self.given) + len(self.loads))[name[0]] + name[1]


@dataclass(frozen=True, eq=False)
class Encoded:
    """A tape, with a mask of inputs wherever it matters which gradients are wanted."""

    targets: list[tuple[int, ...]]
    constants: list[float]
    passed: list[tuple[int, int]]
    halves: list[tuple[Any, Any, Any, Any]]  # loads, code, masks of the operands, outputs

    def sections(self, wanted: int, first_constant: int) -> list[Any]:
        targets = [
            (size, *flags, bool(inputs & wanted), direct)
            for size, *flags, inputs, direct in self.targets
        ]
        found = [targets, [(first_constant, len(self.constants))]]
        found.append([(slot, bool(inputs & wanted)) for slot, inputs in self.passed])
        for loads, code, masks, outputs in self.halves:
            needed = [
                sum(bool(mask & wanted) << at for at, mask in enumerate(row)) for row in masks
            ]
            found += [loads, [(*row, bits) for row, bits in zip(code, needed)], outputs]
        return found


def encode(targets: Sequence[Target]) -> Encoded:
    numbers, rows = _Half(), _Half()
    names: dict[Expr, tuple[int, int]] = {}

    def name_in(half: _Half, value: Any) -> tuple[int, int]:
        if not isinstance(value, Expr):
            name = numbers.slot(0, float(value).hex(), 0)
        elif value.timed:
            return names[value]
        else:
            name = names[value]
        return name if half is numbers else rows.slot(0, name, numbers.inputs[name])

    for value in _needed(
        expressions_in(entry for target in targets for entry in target.entries.flat)
    ):
        half = rows if value.timed else numbers
        if value.code == LOAD:
            names[value] = half.slot(1, value.operands, value.inputs)
        else:
            operands = tuple(name_in(half, operand) for operand in value.operands)
            names[value] = half.slot(2, (value.code, operands), value.inputs)
    for at, target in enumerate(targets):
        flat = target.entries.ravel()
        for place in np.flatnonzero(flat.astype(bool)).tolist():
            half = rows if getattr(flat[place], "timed", False) else numbers
            half.outputs.append((at, place, name_in(half, flat[place])))

    def finished(half: _Half) -> tuple[Any, Any, Any, Any]:
        code = [
            (op, *map(half.number, (*operands, *operands[:1] * 2)[:3]))
            for op, operands in half.code
        ]
        masks = [
            [half.inputs[name] * is_differentiable(op, at) for at, name in enumerate(operands)]
            for op, operands in half.code
        ]
        return (
            list(half.loads),
            code,
            masks,
            [(*where, half.number(name)) for *where, name in half.outputs],
        )

    return Encoded(
        [(t.entries.size, t.varying, t.by_series, t.inputs, t.constant_input) for t in targets],
        [float.fromhex(text) for text in numbers.given],
        [(numbers.number(name), numbers.inputs[name]) for name in rows.given],
        [finished(numbers), finished(rows)],
    )
