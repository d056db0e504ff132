"""Scalar expressions. Constants are plain floats, and are folded as an expression is built."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import special

from pmkalman.kernels.evaluation import instructions as codes
from pmkalman.kernels.evaluation.filling import EACH_SERIES, EACH_STEP
from pmkalman.kernels.native.functions import MOST_GAMMA_ORDER

LOAD = -1
_births = itertools.count()


class Expr:
    """An instruction on other expressions, or the load of one entry of an input."""

    __slots__ = ("birth", "by_series", "code", "inputs", "operands", "timed")
    __array_priority__ = -1.0

    def __init__(self, code: int, *operands: Any) -> None:
        self.code, self.operands, self.birth = code, operands, next(_births)
        if code == LOAD:  # the input, and an index for each of its axes
            self.inputs = 1 << operands[0]  # a bit for each input that it has a derivative in
            self.timed, self.by_series = EACH_STEP in operands, EACH_SERIES in operands
            return
        self.inputs, self.timed, self.by_series = 0, False, False
        for at, operand in enumerate(operands):
            if isinstance(operand, Expr):
                self.timed |= operand.timed
                self.by_series |= operand.by_series
                self.inputs |= operand.inputs if is_differentiable(code, at) else 0

    def __add__(self, other: Any) -> Any:
        return _binary(codes.ADD, self, other) if other else self

    def __sub__(self, other: Any) -> Any:
        return _binary(codes.SUBTRACT, self, other) if other else self

    def __rsub__(self, other: Any) -> Any:
        return _binary(codes.SUBTRACT, other, self)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, Expr) or other not in (0, 1):
            return _binary(codes.MULTIPLY, self, other)
        return self if other else 0.0

    def __truediv__(self, other: Any) -> Any:
        return (
            Expr(codes.DIVIDE, self, other)
            if isinstance(other, Expr)
            else self * (1 / np.float64(other))
        )

    def __rtruediv__(self, other: Any) -> Any:
        return _binary(codes.DIVIDE, other, self) if other else 0.0

    def __neg__(self) -> Any:
        return self * -1.0

    __radd__, __rmul__ = __add__, __mul__


def is_differentiable(code: int, operand: int) -> bool:
    return (
        operand > 0 if code == codes.WHERE else code not in (codes.LESS, codes.AT_MOST, codes.EQUAL)
    )


def _binary(code: int, a: Any, b: Any) -> Expr:
    return Expr(code, *(x if isinstance(x, Expr) else float(x) for x in (a, b)))


def _folded(code: int, function: Callable[..., Any]) -> Callable[..., Any]:
    def apply(*operands: Any) -> Any:
        if any(isinstance(operand, Expr) for operand in operands):
            return Expr(code, *operands)
        return float(function(*operands))

    return apply


less, at_most = _folded(codes.LESS, np.less), _folded(codes.AT_MOST, np.less_equal)
equal, absolute = _folded(codes.EQUAL, np.equal), _folded(codes.ABS, np.abs)
sqrt = _folded(codes.SQRT, np.sqrt)
sin = _folded(codes.SIN, np.sin)
cos = _folded(codes.COS, np.cos)
exp, expm1 = _folded(codes.EXP, np.exp), _folded(codes.EXPM1, np.expm1)


def gammainc(order: Any, z: Any) -> Any:
    if isinstance(order, Expr) or order not in range(1, MOST_GAMMA_ORDER + 1):
        raise NotImplementedError
    return Expr(codes.GAMMA, z, order) if isinstance(z, Expr) else float(special.gammainc(order, z))


def where(condition: Any, a: Any, b: Any) -> Any:
    if isinstance(condition, Expr):
        return Expr(codes.WHERE, condition, a, b)
    return a if condition else b


def valid_where(condition: Any, value: Any) -> Any:
    """NaN elsewhere. A constant zero stays one, as its neighbours carry the NaN."""
    return where(condition, value, math.nan) if value else value


def divide(a: Any, b: Any) -> Any:
    return a / b if isinstance(a, Expr) or isinstance(b, Expr) else float(np.divide(a, b))


def power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, Expr) or exponent not in range(9):
        raise NotImplementedError
    return math.prod([base] * int(exponent), start=1.0)


def entries(values: Any) -> np.ndarray:
    """Numbers as an array that can hold expressions too."""
    return np.asarray(values, float).astype(object)


def expressions_in(values: Iterable[Any]) -> list[Expr]:
    return [value for value in values if isinstance(value, Expr)]


def matmul(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Zeros cost nothing."""
    leading = np.broadcast_shapes(A.shape[:-2], B.shape[:-2])
    A, B = (np.broadcast_to(X, (*leading, *X.shape[-2:])) for X in (A, B))
    result = entries(np.zeros((*leading, A.shape[-2], B.shape[-1])))
    for *at, i, inner in np.argwhere(A.astype(bool)):
        result[*at, i] += A[*at, i, inner : inner + 1] * B[*at, inner]
    return result


def cholesky(A: np.ndarray) -> np.ndarray:
    L = entries(np.zeros(A.shape))
    for i, j in zip(*np.tril_indices(len(A))):
        left = A[i, j] - sum(L[i, :j] * L[j, :j])
        L[i, j] = sqrt(left) if i == j else divide(left, L[j, j])
    return L


def triangular_inverse(A: np.ndarray) -> np.ndarray:
    if np.triu(A.astype(bool), 1).any():
        if np.tril(A.astype(bool), -1).any():
            raise NotImplementedError
        return triangular_inverse(A.T).T
    inverse = entries(np.zeros(A.shape))
    for i, j in zip(*np.tril_indices(len(A))):
        inverse[i, j] = divide(float(i == j) - sum(A[i, j:i] * inverse[j:i, j]), A[i, i])
    return inverse
