"""Reading the arguments of systems and components into fields."""

from dataclasses import dataclass

import numpy as np

from pmkalman._support.aliases import Data, Parameter
from pmkalman.core.arrays import Array, as_array, current_length, is_symbolic, static_shape
from pmkalman.core.axes import TIME, Axis, LeadingLabels, labels_by_axis, take_along
from pmkalman.core.field import Field
from pmkalman.core.lengths import expect_length
from pmkalman.core.patterns import nonzero_pattern
from pmkalman.kernels.tolerances import COVARIANCE_SLACK

Size = int | Axis  # with an Axis, an argument's labels are matched to it


@dataclass(frozen=True, eq=False)
class TimeVarying:
    """Mark a matrix or a parameter as changing over time.

    Time is never guessed from a shape, so wrap every array that has a time axis. Row t belongs
    to row t of the data, which means that ``transition[t]`` leads from step t - 1 *into* step
    t. If both the array and the data have time labels, the rows are matched by those labels.

    Parameters
    ----------
    values : array_like, pandas object or tensor
        The values for all n time steps. Time is the axis just before the parameter's own axes,
        so the shape is (..., n, rows, cols) for a matrix, (..., n, size) for a vector and (...,
        n) for a number.

    See Also
    --------
    System : The matrices that may vary.
    forecast : Pass the future values as ``matrices=``.

    Examples
    --------
    Let the level of the Nile change only in 1899:

    >>> flow = pk.datasets.nile()
    >>> sigma = pd.Series(0.0, flow.index).mask(flow.index == 1899, 300.0)
    >>> system = pk.Level(pk.TimeVarying(sigma)) + pk.Noise(125.0)
    >>> pk.smooth(system, flow).smoothed_mean.sel(time=[1898, 1899]).values.round().ravel()
    array([1096.,  851.])
    """

    values: Data


def _plain(value: Parameter) -> Parameter | Data:
    return value.values if isinstance(value, TimeVarying) else value


def _unwrap(value: Parameter, name: str) -> tuple[Array, bool]:
    varying = isinstance(value, TimeVarying)
    array = as_array(_plain(value), name)
    if varying and (array.ndim == 0 or 0 in static_shape(array)):
        raise ValueError(
            f"{name} is marked TimeVarying but has shape {static_shape(array)}; expected a time "
            "axis with one row for each row of the data."
        )
    return array, varying


def count_axes(value: Parameter, name: str) -> int:
    """Without that of time."""
    array, varying = _unwrap(value, name)
    return array.ndim - varying


def length_of(value: Parameter, name: str, axis: int = -1) -> int | None:
    """The length of a core axis; 1 where the argument has too few axes to have it."""
    array, varying = _unwrap(value, name)
    return current_length(array, axis) if array.ndim - varying >= -axis else 1


def required_length(name: str, *candidates: tuple[Parameter | None, int]) -> int:
    """The first length that is known among some (argument, axis) pairs."""
    for value, axis in candidates:
        if value is not None and (length := length_of(value, name, axis)) is not None:
            return length
    raise ValueError(
        f"The size of {name} is unknown. Give the tensor a static shape, "
        "as in pt.tensor(shape=(2, 2)) or pt.specify_shape."
    )


def _by_labels(
    value: Parameter, name: str, axes: tuple[Size, ...]
) -> tuple[Array, bool, LeadingLabels]:
    """The array with its core axes in the order of `axes`, and the labels of the others."""
    array, varying = _unwrap(value, name)
    labels = labels_by_axis(_plain(value), array)
    leading = max(array.ndim - len(axes), varying)
    for at in range(leading - array.ndim, 0):
        if isinstance(axis := axes[at], Axis):
            array = take_along(array, axis.order_of(labels[at], name), at)
    last = TIME if varying else TIME - 1
    found = ((last - back, index) for back, index in enumerate(labels[:leading][::-1]))
    return array, varying, LeadingLabels(tuple(pair for pair in found if pair[1] is not None))


def _length(size: Size) -> int:
    return size.size if isinstance(size, Axis) else size


def _read(value: Parameter, name: str, axes: tuple[Size, ...], why: str, gaps: bool) -> Field:
    array, varying, labels = _by_labels(value, name, axes)
    given, core = static_shape(array), tuple(map(_length, axes))
    lacking = len(core) + varying - array.ndim
    if lacking > 0 and all(length == 1 for length in core[:lacking]):
        array = array[(slice(None),) * varying + (None,) * lacking]
    found = static_shape(array)[array.ndim - len(core) :]
    if array.ndim < len(core) + varying or any(
        n not in (None, want) for n, want in zip(found, core)
    ):
        expected = ", ".join(["...", *["n"] * varying, *map(str, core)])
        raise ValueError(f"{name} has shape {given}; expected ({expected}){why}.")
    rows, cols = (*core, 1, 1)[:2]
    array = array[(..., *(None,) * (2 - len(core)))] if len(core) < 2 else array
    pattern = nonzero_pattern(array, rows, cols)
    for axis, unit, length in ((-2, "rows", rows), (-1, "columns", cols)):
        message = f"{name} has {{found}} {unit}; expected {{wanted}}{why}."
        array = expect_length(array, axis, length, message)
    field = Field(array if varying else array[..., None, :, :], varying, pattern, labels)
    if not field.symbolic:
        bad = np.isinf(field.value) if varying and gaps else ~np.isfinite(field.value)
        if varying and not gaps:
            bad[..., 0, :, :] = False  # only a start at time 0 reads the first step
        if bad.any():
            raise ValueError(
                f"{name} is {field.value[bad][0]}{locate(field, bad.any(axis=(-1, -2)))}; "
                "expected finite numbers."
            )
    return field


def locate(field: Field, bad: np.ndarray) -> str:
    """Words for the first True in an array shaped (batch..., steps)."""
    *series, step = np.argwhere(bad)[0].tolist()
    return (f" at step {step}" if field.varying else "") + (
        f" for series {', '.join(map(str, series))}" if series else ""
    )


def matrix(
    value: Parameter, name: str, rows: Size, cols: Size, why: str = "", gaps: bool = False
) -> Field:
    """`why` explains the expected shape. `gaps` allows NaN, for where the data are missing."""
    return _read(value, name, (rows, cols), why, gaps)


def vector(value: Parameter, name: str, size: Size, why: str = "", gaps: bool = False) -> Field:
    """A column. One number stands for every entry."""
    array, varying = _unwrap(value, name)
    if array.ndim == varying:
        return number(value, name, gaps) * np.ones((_length(size), 1))
    return _read(value, name, (size,), why, gaps)


def number(value: Parameter, name: str, gaps: bool = False) -> Field:
    return _read(value, name, (), "", gaps)


def covariance(value: Parameter, name: str, size: Size, why: str = "", gaps: bool = False) -> Field:
    field = matrix(value, name, size, size, why, gaps)
    if not field.symbolic and not field.is_diagonal:
        scale = np.sqrt(abs(field.diagonal().value))
        bad = abs(field.value - field.T.value) > COVARIANCE_SLACK * scale * scale.swapaxes(-1, -2)
        if bad.any():
            i, j = np.argwhere(bad)[0][-2:]
            raise ValueError(
                f"{name} is not symmetric{locate(field, bad.any(axis=(-1, -2)))}: entry [{i}, {j}] "
                f"is {field.value[bad][0]:.6g} and [{j}, {i}] is {field.T.value[bad][0]:.6g}. "
                "Expected a covariance matrix; for a Cholesky factor L pass L @ L.T."
            )
    return field


def require(field: Field, allowed: Array, name: str, expected: str) -> Field:
    """Raise for numbers out of range. An expression gets a log-likelihood of -inf there."""
    if is_symbolic(allowed):
        return field.valid_where(allowed)
    bad = ~allowed & ~np.isnan(field.value)
    if bad.any():
        where = locate(field, bad.any(axis=(-1, -2)))
        raise ValueError(f"{name} is {field.value[bad][0]:g}{where}; expected {expected}.")
    return field


def standard_deviation(sigma: Field, name: str) -> Field:
    return require(sigma, sigma.value >= 0, name, "a standard deviation, which is not negative")


def variance(sigma: Field, name: str) -> Field:
    return sigma.holding(standard_deviation(sigma, name).value ** 2)


def require_positive(field: Field, name: str) -> Field:
    return require(field, field.value > 0, name, "a positive number")


def positive(value: Parameter, name: str) -> Field:
    return require_positive(number(value, name), name)
