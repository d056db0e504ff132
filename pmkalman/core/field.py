"""`Field`: a matrix with its batch axes, its time axis and its pattern of zeros."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pmkalman._support.aliases import Length
from pmkalman.core.arrays import (
    Array,
    Shape,
    broadcast_batches,
    is_symbolic,
    leading_shape,
    lengths,
    library,
    static_shape,
)
from pmkalman.core.axes import NO_LABELS, TIME, LeadingLabels, order_for, refuse_mixed, take_along
from pmkalman.core.lengths import expect_length

_UNEQUAL = (
    "One time-varying array has {found} steps and another {wanted}. "
    "Give each one row for every row of the data."
)


@dataclass(frozen=True, eq=False)
class Field:
    value: Array  # (batch..., steps, rows, cols); a constant has one step
    varying: bool
    pattern: np.ndarray  # (rows, cols), False where the entry is always zero
    labels: LeadingLabels = NO_LABELS  # until the field is aligned with the data

    __array_ufunc__ = None  # so that ``array * field`` comes here

    @classmethod
    def of(cls, value: "Field | ArrayLike") -> "Field":
        """A field as it is, or a constant matrix or number as one."""
        if isinstance(value, Field):
            return value
        matrix = np.atleast_2d(np.asarray(value, float))
        return cls(matrix[None], False, matrix != 0)

    @classmethod
    def zeros(cls, rows: int, cols: int) -> "Field":
        return cls(np.zeros((1, rows, cols)), False, np.zeros((rows, cols), bool))

    @property
    def rows(self) -> int:
        return self.pattern.shape[0]

    @property
    def cols(self) -> int:
        return self.pattern.shape[1]

    @property
    def batch(self) -> Shape:
        return static_shape(self.value)[:-3]

    @property
    def steps(self) -> Length:
        return lengths(self.value)[-3]

    @property
    def symbolic(self) -> bool:
        return is_symbolic(self.value)

    @property
    def is_diagonal(self) -> bool:
        return self.pattern.sum() == self.pattern.trace()

    @property
    def T(self) -> "Field":
        return replace(self, value=self.value.swapaxes(-1, -2), pattern=self.pattern.T)

    def holding(self, value: Array) -> "Field":
        """The same structure, with other values."""
        return Field(value, self.varying, self.pattern, self.labels)

    def map(self, function: Callable[[ModuleType, Array], Array]) -> "Field":
        """Apply ``function(library, value)`` entry by entry."""
        value = function(library(self.value), self.value)
        return replace(self, value=value, pattern=np.ones_like(self.pattern))

    def first(self) -> "Field":
        return Field(self.value[..., :1, :, :], False, self.pattern) if self.varying else self

    def repeated(self, steps: int) -> "Field":
        """A constant, for so many steps. One that varies stays as it is."""
        if self.varying:
            return self
        return replace(self, value=self.value * np.ones((steps, 1, 1)), varying=True)

    def diagonal(self) -> "Field":
        """The diagonal, as a column."""
        if self.rows == 1:
            return self
        value = self.value.diagonal(axis1=-2, axis2=-1)[..., None]
        return replace(self, value=value, pattern=self.pattern.diagonal()[:, None])

    def take(self, rows: Sequence[int], cols: Sequence[int]) -> "Field":
        down, across = _index(rows), _index(cols)
        if (down, across) == (slice(0, self.rows), slice(0, self.cols)):
            return self
        value = self.value[..., down, :][..., across]
        return replace(self, value=value, pattern=self.pattern[down][:, across])

    def valid_where(self, condition: Array) -> "Field":
        """NaN elsewhere, which makes the log-likelihood -inf."""
        return self.holding(library(self.value, condition).where(condition, self.value, np.nan))

    def __add__(self, other: "Field | ArrayLike") -> "Field":
        (a, b), frame = together([self, other := Field.of(other)])
        return frame.field(a + b, self.pattern | other.pattern)

    def __mul__(self, other: "Field | ArrayLike") -> "Field":
        (a, b), frame = together([self, other := Field.of(other)])
        return frame.field(a * b, self.pattern & other.pattern)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Field":
        return self.holding(-self.value)

    def __sub__(self, other: "Field | ArrayLike") -> "Field":
        return self + -Field.of(other)

    def __matmul__(self, other: "Field | ArrayLike") -> "Field":
        other = Field.of(other)
        if self.cols == 1:  # elementwise products compile and run faster
            return self * other
        (a, b), frame = together([self, other])
        pattern = self.pattern.astype(float) @ other.pattern.astype(float) > 0
        return frame.field(library(a, b).matmul(a, b), pattern)

    def __rmatmul__(self, other: "Field | ArrayLike") -> "Field":
        return Field.of(other) @ self


def _index(positions: Sequence[int]) -> Any:
    start = positions[0] if len(positions) else 0
    whole = list(positions) == list(range(start, start + len(positions)))
    return slice(start, start + len(positions)) if whole else list(positions)


class _Frame(NamedTuple):
    """The leading axes that some fields have in common."""

    varying: bool
    labels: LeadingLabels

    def field(self, value: Array, pattern: np.ndarray) -> Field:
        return Field(value, self.varying, pattern, self.labels)


def _in_one_order(fields: list[Field]) -> tuple[list[Field], LeadingLabels]:
    """Each labelled axis follows the first field that has labels for it."""
    leading = dict(pair for field in fields[::-1] for pair in field.labels.by_axis)
    if not leading:
        return fields, NO_LABELS
    ordered, mixed = [], set()
    for field in fields:
        for axis, wanted in leading.items():
            own, what = field.labels.at(axis), "times" if axis == TIME else "series"
            order = order_for(own, wanted, "One parameter", f"the {what} of another")
            if order is not None and axis in field.labels.mixed:
                raise refuse_mixed("A matrix")
            if own is None and field.value.ndim >= -axis and static_shape(field.value)[axis] != 1:
                mixed.add(axis)
            field = field.holding(take_along(field.value, order, axis))
        ordered.append(field)
        mixed |= field.labels.mixed
    return ordered, LeadingLabels(tuple(leading.items()), frozenset(mixed))


def together(fields: list[Field]) -> tuple[list[Array], _Frame]:
    """The values, checked to broadcast."""
    fields, labels = _in_one_order(fields)
    broadcast_batches([("a parameter has", field.batch) for field in fields])
    varying = [field for field in fields if field.varying]
    values = [
        expect_length(field.value, -3, varying[0].steps, _UNEQUAL)
        if field.varying and field is not varying[0]
        else field.value
        for field in fields
    ]
    return values, _Frame(bool(varying), labels)


def _place_constants(rows: int, cols: int, blocks: Sequence[tuple[int, int, Field]]) -> Field:
    result, pattern = np.zeros((1, rows, cols)), np.zeros((rows, cols), bool)
    for row, col, field in blocks:
        where = (..., slice(row, row + field.rows), slice(col, col + field.cols))
        result[where] += field.value
        pattern[where] |= field.pattern
    return Field(result, False, pattern)


def place(rows: int, cols: int, blocks: Sequence[tuple[int, int, Field]]) -> Field:
    """A matrix that is the sum of blocks, each given with its top left corner."""
    blocks = [(row, col, field) for row, col, field in blocks if field.pattern.any()]
    if not blocks:
        return Field.zeros(rows, cols)
    if len(blocks) == 1 and blocks[0][2].pattern.shape == (rows, cols):
        return blocks[0][2]
    if all(
        isinstance(f.value, np.ndarray) and f.value.ndim == 3 and not f.varying for *_, f in blocks
    ):
        return _place_constants(rows, cols, blocks)
    values, frame = together([field for _, _, field in blocks])
    numbers = [value for value in values if not is_symbolic(value)]
    result = np.zeros((*leading_shape([np.zeros((1, 1, 1)), *numbers], 2), rows, cols))
    pattern, later = np.zeros((rows, cols), bool), []
    for (row, col, field), value in zip(blocks, values):
        where = (..., slice(row, row + field.rows), slice(col, col + field.cols))
        pattern[where] |= field.pattern
        if is_symbolic(value):
            later.append((where, value))
        else:
            result[where] += value
    if later:
        shape = (*leading_shape([result, *values], 2), rows, cols)
        known = not is_symbolic(*shape) and shape == result.shape
        result = pt.as_tensor(result) if known else pt.broadcast_to(result, shape)
    for where, value in later:
        result = pt.inc_subtensor(result[where], value)
    return frame.field(result, pattern)


def block_diagonal(fields: Sequence[Field]) -> Field:
    rows, cols = np.cumsum([(0, 0), *((field.rows, field.cols) for field in fields)], axis=0).T
    return place(int(rows[-1]), int(cols[-1]), list(zip(rows.tolist(), cols.tolist(), fields)))


def stacked(fields: Sequence[Field]) -> Field:
    """One above the other."""
    rows = np.cumsum([0, *(field.rows for field in fields)]).tolist()
    return place(rows[-1], fields[0].cols, [(row, 0, field) for row, field in zip(rows, fields)])


def side_by_side(fields: Sequence[Field]) -> Field:
    cols = np.cumsum([0, *(field.cols for field in fields)]).tolist()
    return place(fields[0].rows, cols[-1], [(0, col, field) for col, field in zip(cols, fields)])


def kron(a: Field, b: Field) -> Field:
    if (1, 1) in (a.pattern.shape, b.pattern.shape):
        return a * b
    (left, right), frame = together([a, b])
    product = left[..., :, None, :, None] * right[..., None, :, None, :]
    pattern = np.kron(a.pattern, b.pattern)
    return frame.field(product.reshape((*lengths(product)[:-4], *pattern.shape)), pattern)


def sandwich(A: Field, cov: Field) -> Field:
    """A cov Aᵀ."""
    if cov.rows == 1:
        return A * A.T * cov
    result = A @ cov @ A.T
    if result.symbolic:
        return result
    # Where a variance cancels to rounding it is zero, not slightly negative.
    size = np.einsum("...ij,...jj->...i", A.value**2, cov.value)
    kept = ~(abs(np.einsum("...ii->...i", result.value)) < 1e-15 * size)
    return result.holding(result.value * kept[..., :, None] * kept[..., None, :])
