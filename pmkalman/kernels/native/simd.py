"""Packs of adjacent numbers that move through the processor together.

Rows are a few numbers long, where an auto-vectorised loop spends its time on set-up. Kernels pad
rows to a multiple of `PACK` and use these instead. Packs take ``+``, ``-`` and ``*``, with each
other or with a float on the left.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from pmkalman.kernels.native.matrix import address

PACK, LINE, WIDE, LONG = 4, 8, 16, 32  # a line is that of the processor's cache
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_READ_DATA_INTO_ALL_CACHES = (0, 3, 1)


class PackType(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Pack({width})")


def _vector(width: int) -> Any:
    return ir.VectorType(ir.DoubleType(), width)


@register_model(PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: PackType) -> None:
        super().__init__(manager, kind, _vector(kind.width))


def _shuffle(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT32, len(order)), order))


def _splat(builder: Any, value: Any, width: int) -> Any:
    first = builder.insert_element(_vector(width)(ir.Undefined), value, _INT32(0))
    return _shuffle(builder, first, first, [0] * width)


def _pointer(context: Any, builder: Any, matrix: Any, i: Any, j: Any, width: int) -> Any:
    start = address(context, builder, matrix, i, j, width)
    return builder.bitcast(start, _vector(width).as_pointer())


def _define(operators: tuple[Any, ...], instruction: str) -> None:
    def generic(self: Any, args: Any, keywords: Any) -> Any:
        left, right = args
        if isinstance(right, PackType):
            return right(right if left == right else types.float64, right)
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right = args
        if left.type != right.type:
            left = _splat(builder, left, right.type.count)
        return getattr(builder, instruction)(left, right, flags=("contract",))

    for function in operators:
        infer_global(function)(type("PackOperator", (AbstractTemplate,), {"generic": generic}))
        lower_builtin(function, PackType, PackType)(generate)
        lower_builtin(function, types.float64, PackType)(generate)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul,), "fmul")


@intrinsic(prefer_literal=True)
def zeros(context: Any, width: Any) -> Any:
    """A pack of zeros. Its width must be a constant."""
    if not isinstance(width, types.IntegerLiteral):
        return None
    return PackType(width.literal_value)(width), lambda *_: _vector(width.literal_value)(None)


def _loader(width: int) -> Any:
    return lambda context, builder, signature, args: builder.load(
        _pointer(context, builder, args[0], args[1], args[2], width), align=8
    )


@intrinsic
def load(context: Any, matrix: Any, i: Any, j: Any) -> Any:
    """The pack that starts at ``matrix[i, j]``."""
    return PackType(PACK)(matrix, types.int64, types.int64), _loader(PACK)


@intrinsic
def load_like(context: Any, matrix: Any, i: Any, j: Any, like: Any) -> Any:
    """As `load`, with the width of the pack `like`."""
    return like(matrix, types.int64, types.int64, like), _loader(like.width)


@intrinsic
def store(context: Any, matrix: Any, i: Any, j: Any, pack: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        target = _pointer(context, builder, args[0], args[1], args[2], pack.width)
        builder.store(args[3], target, align=8)
        return context.get_dummy_value()

    return types.none(matrix, types.int64, types.int64, pack), generate


@intrinsic
def prefetch(context: Any, matrix: Any, count: Any) -> Any:
    """Ask the processor to fetch so many numbers, which will soon be read."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first, bytes_ = builder.extract_value(args[0], 0), ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [bytes_, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        with cgutils.for_range_slice(builder, _INT64(0), args[1], _INT64(LINE)) as (at, _):
            line = builder.bitcast(builder.gep(first, [at]), bytes_)
            builder.call(function, [line, *map(_INT32, _READ_DATA_INTO_ALL_CACHES)])
        return context.get_dummy_value()

    return types.none(matrix, types.int64), generate


@intrinsic
def total(context: Any, pack: Any) -> Any:
    """The sum of a pack's numbers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        [sums] = args
        while (half := sums.type.count // 2) > 1:
            halves = (list(range(half)), list(range(half, 2 * half)))
            sums = builder.fadd(*(_shuffle(builder, sums, sums, own) for own in halves))
        return builder.fadd(*(builder.extract_element(sums, _INT32(i)) for i in (0, 1)))

    return types.float64(pack), generate


@intrinsic(prefer_literal=True)
def exchange(context: Any, pack: Any, k: Any) -> Any:
    """Entry i of the result is entry ``i ^ k`` of a pack of four. k must be a constant."""
    if not isinstance(k, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _shuffle(builder, args[0], args[0], [i ^ k.literal_value for i in range(PACK)])

    return pack(pack, k), generate


@intrinsic(prefer_literal=True)
def slide(context: Any, low: Any, high: Any, k: Any) -> Any:
    """The pack that starts at entry k of two adjacent packs. k must be a constant."""
    if not isinstance(k, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _shuffle(builder, args[0], args[1], [k.literal_value + i for i in range(PACK)])

    return low(low, high, k), generate


@intrinsic
def transpose_tile(context: Any, target: Any, source: Any, i: Any, j: Any) -> Any:
    """Write the transpose of the 4-by-4 tile at ``source[i, j]`` to ``target[j, i]``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        target, source, i, j = args

        def row(matrix: Any, first: Any, col: Any, step: int) -> Any:
            return _pointer(context, builder, matrix, builder.add(first, _INT64(step)), col, PACK)

        rows = [builder.load(row(source, i, j, step), align=8) for step in range(PACK)]
        for step in range(PACK):
            pick = [step % 2, step % 2 + 4, step % 2 + 2, step % 2 + 6]
            upper, lower = (_shuffle(builder, rows[i], rows[i + 1], pick) for i in (0, 2))
            column = _shuffle(builder, upper, lower, [0, 1, 4, 5] if step < 2 else [2, 3, 6, 7])
            builder.store(column, row(target, j, i, step), align=8)
        return context.get_dummy_value()

    return types.none(target, source, types.int64, types.int64), generate
