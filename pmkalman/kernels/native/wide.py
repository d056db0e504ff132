"""`Wide`, a floating-point number with 57 digits and no overflow. It has no NaN and no infinity.

It is a signed integer of 192 bits times a power of two. LLVM does the long arithmetic. Wide numbers
take ``+``, ``-`` and ``*``, and are about fifty times slower than floats.
"""

import math
import operator
from collections.abc import Callable
from typing import Annotated, Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from pmkalman.kernels.native.jit import inline, linked
from pmkalman.kernels.native.matrix import MatrixType, retyped

WORDS = 4  # floats that one takes the room of
_BITS = 192
_USED = _BITS - 2  # a mantissa is below 2 to this power, so that a sum has room
_ZERO_EXPONENT = -(2**60)
_INT, _LONG, _DOUBLE_LONG = ir.IntType(64), ir.IntType(_BITS), ir.IntType(2 * _BITS)
_STORED = ir.ArrayType(_INT, WORDS)


class WideType(types.Type):
    def __init__(self) -> None:
        super().__init__("Wide")


@register_model(WideType)
class _WideModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: WideType) -> None:
        super().__init__(manager, kind, _STORED)


_WIDE = WideType()
Wide = Annotated[Any, _WIDE]
WideMatrix = Annotated[Any, MatrixType(_WIDE)]


def _unpack(builder: Any, number: Any) -> tuple[Any, Any]:
    *words, exponent = (builder.extract_value(number, i) for i in range(WORDS))
    mantissa = _LONG(0)
    for i, word in enumerate(words):
        mantissa = builder.or_(mantissa, builder.shl(builder.zext(word, _LONG), _LONG(64 * i)))
    return mantissa, exponent


def _pack(builder: Any, mantissa: Any, exponent: Any) -> Any:
    """Shift the mantissa up until it uses all its bits."""
    is_zero = builder.icmp_signed("==", mantissa, _LONG(0))
    size = builder.xor(mantissa, builder.ashr(mantissa, _LONG(_BITS - 1)))
    spare = builder.sub(builder.ctlz(size, ir.IntType(1)(0)), _LONG(_BITS - _USED))
    mantissa = builder.shl(mantissa, spare)
    exponent = builder.sub(exponent, builder.trunc(spare, _INT))
    words = [builder.trunc(builder.lshr(mantissa, _LONG(64 * i)), _INT) for i in range(WORDS - 1)]
    return cgutils.pack_array(
        builder, [*words, builder.select(is_zero, _INT(_ZERO_EXPONENT), exponent)]
    )


def _sum(builder: Any, left: Any, right: Any, subtract: bool = False) -> Any:
    terms = [_unpack(builder, left), _unpack(builder, right)]
    first_is_larger = builder.icmp_signed(">", terms[0][1], terms[1][1])
    exponent = builder.add(builder.select(first_is_larger, terms[0][1], terms[1][1]), _INT(2))
    aligned = []
    for mantissa, own in terms:
        gap = builder.sub(exponent, own)
        gap = builder.select(builder.icmp_signed("<", gap, _INT(_BITS)), gap, _INT(_BITS - 1))
        aligned.append(builder.ashr(mantissa, builder.zext(gap, _LONG)))
    return _pack(builder, (builder.sub if subtract else builder.add)(*aligned), exponent)


def _product(builder: Any, left: Any, right: Any) -> Any:
    (a, first), (b, second) = _unpack(builder, left), _unpack(builder, right)
    whole = builder.mul(builder.sext(a, _DOUBLE_LONG), builder.sext(b, _DOUBLE_LONG))
    mantissa = builder.trunc(builder.ashr(whole, _DOUBLE_LONG(_USED + 1)), _LONG)
    return _pack(builder, mantissa, builder.add(builder.add(first, second), _INT(_USED + 1)))


def _define(operators: tuple[Any, ...], emit: Callable[..., Any]) -> None:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        prototype, name = ir.FunctionType(_STORED, [_STORED] * 2), f"wide_{operators[0].__name__}"
        function = cgutils.get_or_insert_function(builder.module, prototype, name)
        if function.is_declaration:  # one copy in a module keeps the compilation short
            function.linkage = "internal"
            function.attributes.add("noinline")
            inner = ir.IRBuilder(function.append_basic_block())
            inner.ret(emit(inner, *function.args))
        return builder.call(function, args)

    for function in operators:
        cases = {"cases": [_WIDE(_WIDE, _WIDE)]}
        infer_global(function)(type("WideOperator", (ConcreteTemplate,), cases))
        lower_builtin(function, WideType, WideType)(generate)


_define((operator.add, operator.iadd), _sum)
_define((operator.sub, operator.isub), lambda builder, a, b: _sum(builder, a, b, subtract=True))
_define((operator.mul,), _product)


@intrinsic
def _compose(context: Any, mantissa: Any, exponent: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _pack(builder, builder.sext(args[0], _LONG), args[1])

    return _WIDE(types.int64, types.int64), generate


@intrinsic
def _leading(context: Any, number: Any) -> Any:
    """The highest word of the mantissa, and the power of two that it is multiplied by."""
    kind = types.UniTuple(types.int64, 2)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word, exponent = (builder.extract_value(args[0], i) for i in (WORDS - 2, WORDS - 1))
        return context.make_tuple(builder, kind, [word, builder.add(exponent, _INT(_BITS - 64))])

    return kind(_WIDE), generate


@intrinsic
def as_wide(context: Any, matrix: Any) -> Any:
    """The same memory, to hold wide numbers. Take a `window` of the result."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return retyped(builder, args[0], _STORED, WORDS)

    return MatrixType(_WIDE)(matrix), generate


@linked
def widen(value: float) -> Wide:
    fraction, exponent = math.frexp(value)
    return _compose(int(fraction * 2.0**53), exponent - 53)


@linked
def rounded(number: Wide) -> float:
    word, exponent = _leading(number)
    return math.ldexp(float(word), max(min(exponent, 2000), -2000))


@inline
def is_zero(number: Wide) -> bool:
    return _leading(number)[0] == 0


@linked
def reciprocal(number: Wide) -> Wide:
    """Two steps of Newton's method take a float's 16 digits beyond 57."""
    word, exponent = _leading(number)
    guess, two = widen(1.0 / word) * _compose(1, -exponent), _compose(2, 0)
    for _ in range(2):
        guess = guess * (two - number * guess)
    return guess
