"""`Matrix`, a bare view of row-major memory: ``A[i, j]``, ``A[j]``, ``A.rows``, ``A.cols``.

It has no reference count and no negative indices, so it compiles and runs much faster than an
array. It does not keep its memory alive: view an array that the caller holds, or call
`keep_alive` on it after the last use of the view.
With ``NUMBA_BOUNDSCHECK=1`` each access is checked against the extent of the view.
"""

import operator
from typing import Annotated, Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, make_attribute_wrapper, models, register_model

_CHECKED = bool(numba.config.BOUNDSCHECK)
_INT = ir.IntType(64)


class MatrixType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Matrix({dtype})")


@register_model(MatrixType)
class _MatrixModel(models.StructModel):
    def __init__(self, manager: Any, kind: MatrixType) -> None:
        sizes = [(name, types.int64) for name in ("rows", "cols", "extent")[: 2 + _CHECKED]]
        super().__init__(manager, kind, [("data", types.CPointer(kind.dtype)), *sizes])


make_attribute_wrapper(MatrixType, "rows", "rows")
make_attribute_wrapper(MatrixType, "cols", "cols")

Matrix = Annotated[Any, MatrixType(types.float64)]
IntMatrix = Annotated[Any, MatrixType(types.int64)]


def _offset(builder: Any, matrix: Any, i: Any, j: Any) -> Any:
    return builder.add(builder.mul(i, builder.extract_value(matrix, 2)), j)


def address(context: Any, builder: Any, matrix: Any, i: Any, j: Any, count: int = 1) -> Any:
    """Emit the pointer to `count` numbers from ``matrix[i, j]`` on."""
    offset = _offset(builder, matrix, i, j)
    if _CHECKED:
        late = builder.icmp_signed(
            ">", builder.add(offset, _INT(count)), builder.extract_value(matrix, 3)
        )
        with builder.if_then(builder.or_(late, builder.icmp_signed("<", offset, _INT(0)))):
            context.call_conv.return_user_exc(builder, IndexError, ("outside a kernel matrix",))
    return builder.gep(builder.extract_value(matrix, 0), [offset])


def _build(builder: Any, data: Any, rows: Any, cols: Any, extent: Any) -> Any:
    return cgutils.make_anonymous_struct(builder, [data, rows, cols, extent][: 3 + _CHECKED])


def _part(builder: Any, matrix: Any, offset: Any, rows: Any, cols: Any, size: Any = None) -> Any:
    extent = None
    if _CHECKED:
        extent = builder.sub(builder.extract_value(matrix, 3), offset)
        if size is not None:
            extent = builder.select(builder.icmp_signed("<", size, extent), size, extent)
    data = builder.gep(builder.extract_value(matrix, 0), [offset])
    return _build(builder, data, rows, cols, extent)


def _index_type(index: Any) -> Any:
    return types.int64 if isinstance(index, types.Integer) else types.UniTuple(types.int64, 2)


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, args: Any, keywords: Any) -> Any:
        if isinstance(args[0], MatrixType):
            return args[0].dtype(args[0], _index_type(args[1]))
        return None


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, args: Any, keywords: Any) -> Any:
        if isinstance(args[0], MatrixType):
            return types.none(args[0], _index_type(args[1]), args[0].dtype)
        return None


@lower_builtin(operator.getitem, MatrixType, types.Any)
@lower_builtin(operator.setitem, MatrixType, types.Any, types.Any)
def _access(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    matrix, index, *value = args
    i, j = (_INT(0), index) if index.type == _INT else cgutils.unpack_tuple(builder, index)
    pointer = address(context, builder, matrix, i, j)
    if not value:
        return builder.load(pointer)
    builder.store(value[0], pointer)
    return context.get_dummy_value()


@intrinsic
def view(context: Any, array: Any) -> Any:
    """A C-contiguous array as a matrix: its first axis by all the others."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = context.make_array(array)(context, builder, args[0])
        rows, *others = cgutils.unpack_tuple(builder, source.shape)
        cols = _INT(1)
        for length in others:
            cols = builder.mul(cols, length)
        return _build(builder, source.data, rows, cols, source.nitems)

    return (MatrixType(array.dtype)(array), generate) if array.layout == "C" else None


@intrinsic
def keep_alive(context: Any, *arrays: Any) -> Any:
    """Numba frees an array after its last use, and a view is no use. This call is one."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_dummy_value()

    return types.none(types.StarArgTuple.from_types(arrays)), generate


@intrinsic
def shift(context: Any, matrix: Any, i: Any, j: Any) -> Any:
    """The same matrix with ``[i, j]`` as its origin."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows, cols = (builder.extract_value(args[0], field) for field in (1, 2))
        return _part(builder, args[0], _offset(builder, *args), rows, cols)

    return matrix(matrix, types.int64, types.int64), generate


@intrinsic
def window(context: Any, matrix: Any, offset: Any, rows: Any, cols: Any) -> Any:
    """A new rows-by-cols matrix over the memory that starts at `offset`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source, offset, rows, cols = args
        return _part(builder, source, offset, rows, cols, builder.mul(rows, cols))

    return matrix(matrix, types.int64, types.int64, types.int64), generate


def retyped(builder: Any, matrix: Any, kind: Any, words: int = 1) -> Any:
    """Emit the same view, of entries that take so many floats' room."""
    data, rows, cols, *extent = cgutils.unpack_tuple(builder, matrix, 3 + _CHECKED)
    extent = [builder.sdiv(size, _INT(words)) for size in extent]
    data = builder.bitcast(data, kind.as_pointer())
    return cgutils.make_anonymous_struct(builder, [data, rows, cols, *extent])


@intrinsic
def as_integers(context: Any, matrix: Any) -> Any:
    """The same memory, to hold integers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return retyped(builder, args[0], _INT)

    return MatrixType(types.int64)(matrix), generate


def at_address(builder: Any, address: Any, rows: Any, cols: Any) -> Any:
    """Emit a view of floats from an address on."""
    data = builder.inttoptr(address, ir.DoubleType().as_pointer())
    return _build(builder, data, rows, cols, builder.mul(rows, cols))


@intrinsic(prefer_literal=True)
def local(context: Any, rows: Any, cols: Any) -> Any:
    """A small matrix on the stack, which LLVM can keep in registers. Its size must be constant."""
    if not isinstance(rows, types.IntegerLiteral) or not isinstance(cols, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        size = rows.literal_value * cols.literal_value
        data = cgutils.alloca_once(builder, ir.ArrayType(ir.DoubleType(), size))
        data = builder.bitcast(data, ir.DoubleType().as_pointer())
        return _build(builder, data, _INT(rows.literal_value), _INT(cols.literal_value), _INT(size))

    return MatrixType(types.float64)(rows, cols), generate
