"""Scalar expressions and their derivatives. A constant is a plain float, and truth is 1 or 0.

Equal expressions are one object, which keeps third derivatives small.
"""

import hashlib
import math
from collections.abc import Callable
from typing import Any, TypeAlias
from weakref import WeakValueDictionary

import numpy as np
from scipy import special

Value: TypeAlias = "Term | float"
_known: WeakValueDictionary[str, "Term"] = WeakValueDictionary()
_UNDERFLOW = -700.0
_SHIFT = 8  # from here on, the asymptotic series of the digamma function is exact to rounding
_DIGAMMA_SERIES = [float(special.bernoulli(k)[k]) / k for k in range(14, 0, -2)]
_NUMPY_NAMES = {"lgamma": "gammaln", "pow": "power", "atan": "arctan"}


class Term:
    """An operation on other values. An input has none, and its name is the operation."""

    __array_priority__ = -1.0

    def __init__(self, operation: str, operands: tuple[Value, ...], key: str) -> None:
        self.operation, self.operands, self.key = operation, operands, key
        own = (x.inputs for x in operands if isinstance(x, Term))
        self.inputs: frozenset[str] = frozenset().union(*own) or frozenset([operation])

    def __add__(self, other: Value) -> Value:
        return self if other == 0 else apply("add", *sorted((self, other), key=key_of))

    def __mul__(self, other: Value) -> Value:
        if other in (0, 1):
            return self if other else 0.0
        return apply("multiply", *sorted((self, other), key=key_of))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Value:
        return self.operands[0] if self.operation == "negative" else apply("negative", self)

    def __sub__(self, other: Value) -> Value:
        return self + -other

    def __rsub__(self, other: Value) -> Value:
        return other + -self


def key_of(value: Value) -> str:
    return value.key if isinstance(value, Term) else float(value).hex()


def apply(operation: str, *operands: Value) -> Value:
    """An operation is named as in C, NumPy or `scipy.special`."""
    if operands and not any(isinstance(x, Term) for x in operands):
        name = _NUMPY_NAMES.get(operation, operation)
        with np.errstate(all="ignore"):
            return float((getattr(np, name, None) or getattr(special, name))(*operands))
    key = hashlib.sha1(" ".join([operation, *map(key_of, operands)]).encode()).hexdigest()
    return _known.setdefault(key, Term(operation, operands, key))


def _inside(value: Value, operation: str) -> tuple[Value, ...]:
    return value.operands if isinstance(value, Term) and value.operation == operation else ()


def depends_on(value: Value, name: str) -> bool:
    return isinstance(value, Term) and name in value.inputs


def where(condition: Value, a: Value, b: Value) -> Value:
    if not isinstance(condition, Term):
        return a if condition else b
    return a if key_of(a) == key_of(b) else apply("where", condition, a, b)


def equal(a: Value, b: Value) -> Value:
    """PyMC asks whether a logarithm is infinite, which its argument tells at less cost."""
    for value, other in ((a, b), (b, a)):
        if other in (-math.inf, math.inf) and (inner := _inside(value, "negative")):
            return equal(inner[0], -other)
        if other == -math.inf and (inner := _inside(value, "log_expit")):
            return equal(inner[0], other)
        if other == -math.inf and (inner := _inside(value, "log")):
            return equal(inner[0], 0.0)
    return apply("equal", a, b)


def less(a: Value, b: Value) -> Value:
    """A rate counts as positive even where it underflows."""
    if a == 0 and (inner := _inside(b, "exp")):
        return less(-math.inf, inner[0])
    return apply("less", a, b)


def plain_sigmoid(x: Value) -> Value:
    """In arithmetic, so that those of x and of -x share their exponential."""
    [size] = _inside(x, "negative") or [x]
    small = exp(-apply("fabs", size))
    return where(less(x, 0.0), small, 1.0) * inverse(1 + small)


def inverse(x: Value) -> Value:
    return apply("divide", 1.0, x)


def exp(x: Value) -> Value:
    return apply("exp", x)


def log(x: Value) -> Value:
    return inner[0] if (inner := _inside(x, "exp")) else apply("log", x)


def power(base: Value, exponent: Value) -> Value:
    if exponent in (0, 1, 2, 3):
        return math.prod([base] * int(exponent), start=1.0)  # type: ignore[arg-type]
    return apply("pow", base, exponent)


def sigmoid(x: Value) -> Value:
    return apply("expit", x)


def softplus(x: Value) -> Value:
    return -apply("log_expit", -x)


def _log1mexp(x: Value) -> Value:
    near, far = log(-apply("expm1", x)), apply("log1p", -exp(x))
    far = where(less(x, _UNDERFLOW), 0.0, far)  # or its derivatives could be 0 times infinity
    return where(less(x, -math.log(2)), far, near)


def log1mexp(x: Value) -> Value:
    """``log(1 - exp(x))``. Of a logcdf, it takes the other tail where that keeps more digits."""
    if choice := _inside(x, "where"):
        condition, a, b = choice
        if (sides := _inside(condition, "less")) and _log1mexp(sides[0]) is x:
            return sides[0]
        return where(condition, log1mexp(a), log1mexp(b))
    for probability in _inside(x, "log"):
        for own, other in (("gammainc", "gammaincc"), ("gammaincc", "gammainc")):
            if operands := _inside(probability, own):
                return log(apply(other, *operands))
        if operands := _inside(probability, "betainc"):
            return log(apply("betainc", operands[1], operands[0], 1 - operands[2]))
    return _log1mexp(x)


def digamma(x: Value) -> Value:
    """Of a positive number. It is plain arithmetic, so it has derivatives of any order."""
    small = inverse(x + _SHIFT)
    series: Value = 0.0
    for coefficient in _DIGAMMA_SERIES:
        series = (series + coefficient) * (small * small)
    return log(x + _SHIFT) - 0.5 * small - series - sum(inverse(x + k) for k in range(_SHIFT))


def upper_gamma(order: Value, x: Value) -> Value:
    """Order 1 is the chance of a zero count, whose logarithm must not underflow."""
    return exp(-x) if order == 1 else apply("gammaincc", order, x)


def incomplete_beta(a: Value, b: Value, x: Value) -> Value:
    return exp(a * log(x)) if b == 1 else apply("betainc", a, b, x)


def _gamma_density(order: Value, x: Value) -> Value:
    return exp((order - 1) * log(x) - x - apply("lgamma", order))


def _beta_density(a: Value, b: Value, x: Value) -> Value:
    constant = apply("lgamma", a + b) - apply("lgamma", a) - apply("lgamma", b)
    return exp((a - 1) * log(x) + (b - 1) * apply("log1p", -x) + constant)


def _by_differences(term: Term, at: int) -> Value:
    """For the shapes of the incomplete gamma and beta functions, which have no closed form."""
    before, shape, after = term.operands[:at], term.operands[at], term.operands[at + 1 :]
    step = 0.004 * shape * inverse(apply("sqrt", 1 + shape))

    def moved(steps: int) -> Value:
        return apply(term.operation, *before, shape + steps * step, *after)

    return (8 * (moved(1) - moved(-1)) - (moved(2) - moved(-2))) * inverse(12 * step)


# The derivative of each operation in its last operand, from its result f and its operands.
_SLOPES: dict[str, Callable[..., Any]] = {
    "negative": lambda f, x: -1.0,
    "divide": lambda f, a, b: -f * inverse(b),
    "pow": lambda f, a, b: where(apply("equal", a, 0.0), 0.0, f * log(a)),
    "exp": lambda f, x: f,
    "expm1": lambda f, x: exp(x),
    "log": lambda f, x: inverse(x),
    "log1p": lambda f, x: inverse(1 + x),
    "sqrt": lambda f, x: 0.5 * inverse(f),
    "fabs": lambda f, x: where(apply("less", x, 0.0), -1.0, 1.0),
    "expit": lambda f, x: f * sigmoid(-x),
    "log_expit": lambda f, x: sigmoid(-x),
    "sin": lambda f, x: apply("cos", x),
    "cos": lambda f, x: -apply("sin", x),
    "tanh": lambda f, x: 4 * sigmoid(2 * x) * sigmoid(-2 * x),
    "atan": lambda f, x: inverse(1 + x * x),
    "erf": lambda f, x: 2 / math.sqrt(math.pi) * exp(-x * x),
    "erfc": lambda f, x: -2 / math.sqrt(math.pi) * exp(-x * x),
    "erfcx": lambda f, x: 2 * x * f - 2 / math.sqrt(math.pi),
    "erfinv": lambda f, x: math.sqrt(math.pi) / 2 * exp(f * f),
    "erfcinv": lambda f, x: -math.sqrt(math.pi) / 2 * exp(f * f),
    "lgamma": lambda f, x: digamma(x),
    "i0e": lambda f, x: apply("i1e", x) - f,
    "i1e": lambda f, x: apply("i0e", x) - f * (1 + inverse(x)),
    "gammainc": lambda f, order, x: _gamma_density(order, x),
    "gammaincc": lambda f, order, x: -_gamma_density(order, x),
    "betainc": lambda f, a, b, x: _beta_density(a, b, x),
}
_STEPWISE = ("less", "less_equal", "equal", "floor")


def _slope(term: Term, at: int) -> Value:
    """In one of its operands."""
    operation, operands = term.operation, term.operands
    if operation in ("add", "multiply"):
        return 1.0 if operation == "add" else operands[1 - at]
    if at == len(operands) - 1:
        return _SLOPES[operation](term, *operands)
    if operation == "divide":
        return inverse(operands[1])
    if operation == "pow":
        return operands[1] * power(operands[0], operands[1] - 1)
    return _by_differences(term, at)


class Derivative:
    """In one input. It is called with a value, and remembers what it has found."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._found: dict[Term, Value] = {}

    def __call__(self, value: Value) -> Value:
        if not isinstance(value, Term) or self._name not in value.inputs:
            return 0.0
        if value not in self._found:
            self._found[value] = self._of(value)
        return self._found[value]

    def _of(self, term: Term) -> Value:
        if not term.operands or term.operation in _STEPWISE:
            return float(not term.operands)
        if term.operation == "where":  # so that a NaN in the other branch does no harm
            return where(term.operands[0], *map(self, term.operands[1:]))
        changes = [(at, self(x)) for at, x in enumerate(term.operands)]
        return sum((_slope(term, at) * change for at, change in changes if change != 0), 0.0)


def without_constants(value: Value, name: str) -> Value:
    """A log-density without the terms that one input does not move. What is impossible stays so."""
    if not isinstance(value, Term):
        return 0.0 if math.isfinite(value) else value
    operation, operands = value.operation, value.operands
    if operation == "where":
        condition, *branches = operands
        if not depends_on(condition, name) or -math.inf in branches:
            return where(condition, *(without_constants(x, name) for x in branches))
    if name not in value.inputs:
        return 0.0
    if operation in ("add", "negative"):
        return sum(without_constants(x, name) for x in operands) * (1 if operands[1:] else -1)
    return value
