"""`Program`: all that the likelihood kernel is told about a system."""

import hashlib
import zlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmkalman.core.arrays import Array, Tensor, is_symbolic, mark_argument, static_shape
from pmkalman.core.field import Field, side_by_side
from pmkalman.core.part import Part, passing_of
from pmkalman.graph.assembly import Assembled
from pmkalman.graph.frame import find_frame, steady
from pmkalman.graph.layout import Layout, argument_of, family_codes, starts_row
from pmkalman.graph.tape import expressions as ex
from pmkalman.graph.tape.encoding import Encoded, Target, encode
from pmkalman.graph.tape.reduction import Unsuited, reduce_to_arma
from pmkalman.graph.tape.tracing import ALL, SERIES, STEPS, Tracer, Want
from pmkalman.kernels.evaluation.filling import EACH_SERIES, EACH_STEP, MESSAGES

_REMEDY = (
    " Give the data and every array of the system matching shapes, also when changing them with "
    "pm.set_data."
)


@dataclass(frozen=True, eq=False)
class Program:
    layout: Layout
    checks: list[tuple[int, int, int, str]]  # an input, an axis, its length, and the words if not
    blocks: tuple[tuple[int, ...], ...]  # of states whose stationary start the kernel solves
    free: list[list[tuple[int, int, int]]]  # the entries of T and of Q, each with its inputs' bits
    matrices: Encoded
    frame: Callable[[int], tuple[int, ...]]  # for the bits of the inputs whose gradient is wanted
    differenced: Encoded | None = None
    differencing: tuple[float, ...] = ()  # the log-volume, and then the polynomial

    def for_kernel(
        self, wanted: Sequence[bool] = (), framed: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The kernel's last two arguments, for these wanted gradients."""
        layout, bits = self.layout, sum(flag << i for i, flag in enumerate(wanted))
        checks = [(*check, zlib.crc32(message.encode())) for *check, message in self.checks]
        MESSAGES.update({check[-1]: own[-1] for check, own in zip(checks, self.checks)})
        tapes = [self.matrices]
        if self.differenced and not self.differenced.targets[-1][3] & bits:  # no gradient in X
            tapes.append(self.differenced)
        sections: list[Any] = [
            [
                (
                    layout.states,
                    layout.outputs,
                    len(tapes) - 1,
                    len(self.differencing) - 1,
                    *family_codes(layout.family),
                )
            ],
            checks,
            [starts_row(layout.diffuse, layout.stationary, self.frame(bits) if framed else ())],
            [[entry for block in self.blocks for entry in (len(block), *block)]],
            *([(i, j) for i, j, inputs in entries if inputs & bits] for entries in self.free),
        ]
        constants = list(self.differencing)
        for tape in tapes:
            sections += tape.sections(bits, len(constants))
            constants += tape.constants
        matrices = [
            np.array(rows, np.int64).reshape(len(rows), len(rows[0]) if rows else 0)
            for rows in sections
        ]
        offsets = 3 * len(matrices) + np.cumsum([0, *(matrix.size for matrix in matrices)])
        directory = [(offset, *matrix.shape) for offset, matrix in zip(offsets, matrices)]
        flat = np.concatenate([np.ravel(directory), *(matrix.ravel() for matrix in matrices)])
        return flat[None], np.array([[*constants, 0.0]])

    @cached_property
    def digest(self) -> str:
        """The names of a fleet's files depend on it. The frame changes no result."""
        inputs = 1 + max(check[0] for check in self.checks)
        everything = self.for_kernel([True] * inputs, framed=False)
        return hashlib.sha256(b"".join(array.tobytes() for array in everything)).hexdigest()[:32]


class _Builder:
    def __init__(self, y: Array, outputs: int, sees_through_maps: bool) -> None:
        self.tracer = Tracer(y, sees_through_maps)
        self._names = dict.fromkeys([0], "the data")
        self.tracer.checks |= {
            (0, axis, n): None for axis, n in enumerate((EACH_SERIES, EACH_STEP, outputs))
        }

    def entries(self, array: Array, varying: bool, core: tuple[int, int]) -> np.ndarray:
        array = pt.as_tensor_variable(array)
        wants = (SERIES, STEPS if varying else Want(1), *map(Want, core))[-array.ndim :]
        return self.tracer.trace(array, wants).reshape(core)

    def of_field(self, field: Field) -> np.ndarray:
        return self.entries(field.value, field.varying, field.pattern.shape)

    def target(
        self, array: Array, varying: bool, core: tuple[int, int], name: str, direct: bool = True
    ) -> Target:
        if direct and not is_symbolic(array) and array.size > np.prod(core):
            whole = pt.constant(np.ascontiguousarray(array.reshape(-1, *array.shape[-3:])))
            wants = (SERIES, STEPS if varying else Want(1), ALL, ALL)
            found = Target(
                ex.entries(np.zeros(core)), varying, False, 0, self.tracer.add_input(whole, wants)
            )
        else:
            found = Target.of(self.entries(array, varying, core), varying)
        self._names |= dict.fromkeys(range(len(self._names), len(self.tracer.inputs)), name)
        return found

    def checks(self) -> list[tuple[int, int, int, str]]:
        found = []
        for (at, axis, length), message in self.tracer.checks.items():
            unit = {EACH_SERIES: "series", EACH_STEP: "time steps"}.get(
                length, f"entries on axis {axis}"
            )
            name = self._names.get(at, "An argument")
            found.append(
                (
                    at,
                    axis,
                    length,
                    message or f"{name} has {{found}} {unit}, expected {{wanted}}.{_REMEDY}",
                )
            )
        return found


def _with_solved_start(targets: dict[str, Target]) -> None:
    """The start that the kernel solves depends on all that T, Q and c do."""
    inputs = targets["T"].inputs | targets["Q"].inputs | targets["c"].inputs
    by_series = any(targets[name].by_series for name in ("T", "Q", "c", "P1", "a1"))
    for name in ("P1", "a1"):
        own = targets[name]
        targets[name] = replace(own, inputs=own.inputs | inputs, by_series=by_series)


def _known_entries(array: Array, target: Target) -> np.ndarray:
    """With NaN for those that are not one fixed number."""
    if not is_symbolic(array):
        return steady(array)
    return np.where(_has_bits(target, -1), np.nan, target.entries).astype(float)


def _has_bits(target: Target, bits: int) -> np.ndarray:
    """Whether each entry depends on some of these inputs. -1 stands for any expression."""
    found = [isinstance(x, ex.Expr) and (bits < 0 or x.inputs & bits) for x in target.entries.flat]
    return np.array(found, bool).reshape(target.entries.shape)


def _frame(
    layout: Layout, arrays: dict[str, Array], targets: dict[str, Target], bits: int
) -> tuple[int, ...]:
    is_pinned = np.isin(np.arange(layout.states), layout.stationary)
    is_pinned |= _has_bits(targets["Z"], bits).any(axis=0)
    for name in ("P1", "a1", "c"):
        is_pinned |= _has_bits(targets[name], bits).any(axis=1)
    known = {name: _known_entries(arrays[name], targets[name]) for name in ("T", "Q", "P1", "c")}
    Q = arrays["Q"]
    variances = [
        _spelled(entry) if is_symbolic(Q) else Q[..., i, i].tobytes()
        for i, entry in enumerate(targets["Q"].entries.diagonal())
    ]
    return find_frame(known, layout.diffuse, is_pinned, variances, "c" in layout.varying)


def _spelled(entry: Any, depth: int = 6) -> Hashable:
    """Equal for two expressions only if they are. Deep within, they must be one object."""
    if not isinstance(entry, ex.Expr) or not depth:
        return entry
    return (entry.code, *(_spelled(operand, depth - 1) for operand in entry.operands))


def _differenced(
    builder: _Builder, parts: Sequence[Part], targets: dict[str, Target]
) -> dict[str, Any]:
    states = sum(part.size for part in parts)
    if states < 3 and not targets["T"].inputs:  # the filter keeps so few in registers
        return {}
    try:
        with np.errstate(all="ignore"):  # a unit root divides by zero, and the kernel falls back
            found = reduce_to_arma(parts, builder.of_field)
    except Unsuited:
        return {}
    X = side_by_side([part.Z for part in found.regressions] or [Field.zeros(1, 0)])
    arrays = (found.A, found.B, found.ar, np.array([found.mean], object))
    own = [
        *map(Target.of, arrays),
        targets["d"],
        builder.target(X.value, X.varying, X.pattern.shape, "X"),
    ]
    return {"differenced": encode(own), "differencing": (found.log_volume, *found.differencing)}


def write_program(
    assembled: Assembled, y: Array, parts: Sequence[Part] = (), sees_through_maps: bool = False
) -> tuple[Program, list[Tensor]]:
    """The program, and its inputs after y. Arrays have at most one batch axis.

    Without the `parts` that they were assembled from, the arrays themselves are the inputs.
    """
    layout = assembled.layout
    arrays = assembled.arrays | assembled.unsolved
    blocks = assembled.blocks
    builder, targets = _Builder(y, layout.outputs, sees_through_maps), {}
    for name, array in arrays.items():
        array = mark_argument(array) if is_symbolic(array) and not parts else array
        varying, is_solved = name in layout.varying, name in assembled.unsolved
        targets[name] = builder.target(
            array, varying, layout.core(name), argument_of(name), not is_solved
        )
        if not is_symbolic(array) and static_shape(array)[:-3] not in ((), (1,)):
            targets[name] = replace(targets[name], by_series=True)
    if blocks:
        _with_solved_start(targets)
    free = [
        [(i, j, getattr(targets[name].entries[i, j], "inputs", 0)) for i, j in entries]
        for name, entries in (("T", layout.free_T), ("Q", layout.free_Q))
    ]
    is_plain = parts and not layout.family and passing_of(parts) is None
    shortcut = _differenced(builder, parts, targets) if is_plain else {}
    matrices, frame = encode(list(targets.values())), partial(_frame, layout, arrays, targets)
    program = Program(layout, builder.checks(), blocks, free, matrices, frame, **shortcut)
    return program, builder.tracer.inputs[1:]
