"""Large named tuples reach a kernel as a pointer, and are read like the tuples themselves.

Numba passes each number of a tuple as an argument of its own. For the memory of a filter run that
is over a hundred, which costs more than a small step of the filter, and is slow to compile.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_cast, lower_getattr_generic
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import models, register_model

_MOST_FIELDS_BY_VALUE = 5  # those of nested tuples count too


class Reference(types.Type):
    """Only the argument of a kernel has this type, so the tuple outlives it and never changes."""

    def __init__(self, target: Any) -> None:
        self.target = target
        kind = target.instance_class
        super().__init__(f"Reference({kind.__module__}.{kind.__qualname__})")

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if other == self.target else None

    def can_convert_to(self, context: Any, other: Any) -> Any:
        return Conversion.safe if other == self.target else None

    def unify(self, context: Any, other: Any) -> Any:
        return self.target if other == self.target else None


def _count_fields(kind: Any) -> int:
    return sum(map(_count_fields, kind)) if isinstance(kind, types.BaseTuple) else 1


def as_argument(kind: Any) -> Any:
    """The type in which a kernel receives a value."""
    is_named = isinstance(kind, types.BaseNamedTuple)
    return Reference(kind) if is_named and _count_fields(kind) > _MOST_FIELDS_BY_VALUE else kind


@register_model(Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, manager[kind.target].get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:
        fields = kind.target.fields
        return kind.target[fields.index(name)] if name in fields else None


def _read(builder: Any, pointer: Any) -> Any:
    """Marked as constant, so that LLVM may take the reading out of a loop that writes floats."""
    kind = pointer.type.pointee
    if isinstance(kind, ir.Aggregate):
        value = kind(ir.Undefined)
        for i in range(len(kind)):
            field = _read(builder, cgutils.gep_inbounds(builder, pointer, 0, i))
            value = builder.insert_value(value, field, i)
        return value
    value = builder.load(pointer)
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


@lower_getattr_generic(Reference)
def _field(context: Any, builder: Any, kind: Reference, pointer: Any, name: str) -> Any:
    return _read(builder, cgutils.gep_inbounds(builder, pointer, 0, kind.target.fields.index(name)))


@lower_cast(types.BaseNamedTuple, Reference)
def _refer(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    pointer = cgutils.alloca_once(builder, value.type)
    builder.store(value, pointer)
    return pointer


@lower_cast(Reference, types.BaseNamedTuple)
def _copy(context: Any, builder: Any, source: Any, target: Any, pointer: Any) -> Any:
    return builder.load(pointer)
