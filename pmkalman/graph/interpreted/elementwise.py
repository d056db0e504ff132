"""PyTensor's scalar Ops as instructions. A truth value is 0 or 1."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from pytensor import scalar

from pmkalman.graph.interpreted.writer import Writer, is_constant
from pmkalman.kernels.evaluation.instructions import (
    ABS,
    ADD,
    AT_MOST,
    COS,
    DIVIDE,
    EQUAL,
    EXP,
    EXPM1,
    LESS,
    MULTIPLY,
    SIN,
    SQRT,
    SUBTRACT,
    WHERE,
)
from pmkalman.kernels.evaluation.interpreter import LOG, LOG1P, LOG_GAMMA, POWER, TANH

Rule = Callable[..., np.ndarray]


def _plain(code: int) -> Rule:
    return lambda w, *values: w.each(code, *values)


def _chained(code: int) -> Rule:
    return lambda w, *values: reduce(lambda a, b: w.each(code, a, b), values)


def _negated(w: Writer, x: Any) -> np.ndarray:
    return w.each(MULTIPLY, x, -1.0)


def _is_zero(w: Writer, x: Any) -> np.ndarray:
    return w.each(EQUAL, x, 0.0)


def _extreme(w: Writer, a: Any, b: Any, if_less: Any, otherwise: Any) -> np.ndarray:
    """NaN if a or b is."""
    ordered = w.each(WHERE, w.each(AT_MOST, b, a), otherwise, math.nan)
    return w.each(WHERE, w.each(LESS, a, b), if_less, ordered)


def _clip(w: Writer, x: Any, low: Any, high: Any) -> np.ndarray:
    return w.each(WHERE, w.each(LESS, x, low), low, w.each(WHERE, w.each(LESS, high, x), high, x))


def _sign(w: Writer, x: Any) -> np.ndarray:
    return w.each(WHERE, w.each(LESS, 0.0, x), 1.0, w.each(WHERE, w.each(LESS, x, 0.0), -1.0, x))


def _sigmoid(w: Writer, x: Any) -> np.ndarray:
    return w.each(DIVIDE, 1.0, w.each(ADD, 1.0, w.each(EXP, _negated(w, x))))


def _softplus(w: Writer, x: Any) -> np.ndarray:
    bend = w.each(LOG1P, w.each(EXP, _negated(w, w.each(ABS, x))))
    return w.each(WHERE, w.each(LESS, 0.0, x), w.each(ADD, x, bend), bend)


def _log1mexp(w: Writer, x: Any) -> np.ndarray:
    far = w.each(LOG1P, _negated(w, w.each(EXP, x)))
    near = w.each(LOG, _negated(w, w.each(EXPM1, x)))
    return w.each(WHERE, w.each(LESS, x, -math.log(2)), far, near)


def _power(w: Writer, x: Any, exponent: Any) -> np.ndarray:
    is_square = is_constant(exponent) and (exponent == 2).all()
    return w.each(MULTIPLY, x, x) if is_square else w.each(POWER, x, exponent)


# These round nothing, so they serve for a result of any type.
_EXACT: dict[type, Any] = {
    scalar.Switch: _plain(WHERE),
    scalar.Second: lambda w, like, x: x,
    scalar.Identity: lambda w, x: x,
}
_LOGIC: dict[type, Any] = {
    scalar.LT: _plain(LESS),
    scalar.LE: _plain(AT_MOST),
    scalar.GT: lambda w, a, b: w.each(LESS, b, a),
    scalar.GE: lambda w, a, b: w.each(AT_MOST, b, a),
    scalar.EQ: _plain(EQUAL),
    scalar.NEQ: lambda w, a, b: _is_zero(w, w.each(EQUAL, a, b)),
    scalar.AND: _chained(MULTIPLY),
    scalar.OR: lambda w, *values: w.each(LESS, 0.0, _chained(ADD)(w, *values)),
    scalar.Invert: _is_zero,
    scalar.IsNan: lambda w, x: _is_zero(w, w.each(EQUAL, x, x)),
    scalar.IsInf: lambda w, x: w.each(EQUAL, w.each(ABS, x), math.inf),
}
_ARITHMETIC: dict[type, Any] = {
    scalar.Cast: lambda w, x: x,
    scalar.Add: _chained(ADD),
    scalar.Mul: _chained(MULTIPLY),
    scalar.Sub: _plain(SUBTRACT),
    scalar.TrueDiv: _plain(DIVIDE),
    scalar.Neg: _negated,
    scalar.Reciprocal: lambda w, x: w.each(DIVIDE, 1.0, x),
    scalar.Sqr: lambda w, x: w.each(MULTIPLY, x, x),
    scalar.Sqrt: _plain(SQRT),
    scalar.Pow: _power,
    scalar.Abs: _plain(ABS),
    scalar.Sign: _sign,
    scalar.Maximum: lambda w, a, b: _extreme(w, a, b, b, a),
    scalar.Minimum: lambda w, a, b: _extreme(w, a, b, a, b),
    scalar.Clip: _clip,
    scalar.Exp: _plain(EXP),
    scalar.Expm1: _plain(EXPM1),
    scalar.Log: _plain(LOG),
    scalar.Log1p: _plain(LOG1P),
    scalar.Log1mexp: _log1mexp,
    scalar.Sigmoid: _sigmoid,
    scalar.Softplus: _softplus,
    scalar.Sin: _plain(SIN),
    scalar.Cos: _plain(COS),
    scalar.Tanh: _plain(TANH),
    scalar.GammaLn: _plain(LOG_GAMMA),
}
_BY_RESULT = {"float64": _ARITHMETIC | _EXACT, "bool": _LOGIC | _EXACT}


def scalar_rule(op: scalar.ScalarOp, dtype: str) -> Rule | None:
    """`dtype` is that of the result."""
    return _BY_RESULT.get(dtype, _EXACT).get(type(op))
