"""From a small PyTensor graph to scalar terms. Each tensor becomes an array of those."""

import math
from collections.abc import Callable, Mapping
from functools import partial, reduce
from itertools import accumulate
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pmkalman.families.custom import terms
from pmkalman.families.custom.terms import Term, Value, apply, equal, exp, less, log, where


class Untraceable(Exception):
    """Its argument names the operation."""


def _whole(x: Value) -> Value:
    return where(less(x, 0.0), -apply("floor", -x), apply("floor", x))


def _larger(a: Value, b: Value) -> Value:
    return where(less(a, b), b, a)


def _smaller(a: Value, b: Value) -> Value:
    return where(less(b, a), b, a)


_SAME_NAME = ("exp", "expm1", "log1p", "sqrt", "sin", "cos", "tanh", "floor", "i0e", "i1e")
_SAME_NAME_TOO = ("erf", "erfc", "erfcx", "erfinv", "erfcinv", "gammainc")
# By the name of the scalar Op's class, in lower case.
_SCALAR_RULES: dict[str, Callable[..., Any]] = {
    **{name: partial(apply, name) for name in (*_SAME_NAME, *_SAME_NAME_TOO)},
    "add": lambda *x: sum(x),
    "mul": lambda *x: math.prod(x),
    "sub": lambda a, b: a - b,
    "neg": lambda x: -x,
    "truediv": partial(apply, "divide"),
    "reciprocal": terms.inverse,
    "sqr": lambda x: x * x,
    "pow": terms.power,
    "log": log,
    "log10": lambda x: log(x) * (1 / math.log(10)),
    "log2": lambda x: log(x) * (1 / math.log(2)),
    "log1mexp": terms.log1mexp,
    "sigmoid": terms.sigmoid,
    "softplus": terms.softplus,
    "sinh": lambda x: 0.5 * (apply("expm1", x) - apply("expm1", -x)),
    "cosh": lambda x: 0.5 * (exp(x) + exp(-x)),
    "arctan": partial(apply, "atan"),
    "gammaln": partial(apply, "lgamma"),
    "gamma": lambda x: exp(apply("lgamma", x)),
    "psi": terms.digamma,
    "i0": lambda x: apply("i0e", x) * exp(apply("fabs", x)),
    "gammaincc": terms.upper_gamma,
    "betainc": terms.incomplete_beta,
    "abs": partial(apply, "fabs"),
    "sign": lambda x: less(0.0, x) - less(x, 0.0),
    "ceil": lambda x: -apply("floor", -x),
    "maximum": lambda *x: reduce(_larger, x),
    "minimum": lambda *x: reduce(_smaller, x),
    "clip": lambda x, low, high: _smaller(_larger(x, low), high),
    "switch": where,
    "second": lambda shape, x: x,
    "identity": lambda x: x,
    "lt": less,
    "gt": lambda a, b: less(b, a),
    "le": partial(apply, "less_equal"),
    "ge": lambda a, b: apply("less_equal", b, a),
    "eq": equal,
    "neq": lambda a, b: 1 - equal(a, b),
    "isnan": lambda x: 1 - equal(x, x),
    "isinf": lambda x: equal(apply("fabs", x), math.inf),
    "and": lambda *x: math.prod(x),
    "or": lambda *x: less(0.0, sum(x)),
    "invert": lambda x: 1 - x,
}


def _scalar_rule(op: Any) -> Callable[..., Any]:
    name = type(op).__name__.lower().removeprefix("scalar")
    if name == "cast":
        return _whole if "int" in op.o_type.dtype else _SCALAR_RULES["identity"]
    if name not in _SCALAR_RULES:
        raise Untraceable(op)
    return _SCALAR_RULES[name]


def _reduced(op: CAReduce, x: np.ndarray) -> Any:
    axes = range(x.ndim) if op.axis is None else op.axis
    return np.frompyfunc(_scalar_rule(op.scalar_op), 2, 1, identity=None).reduce(x, tuple(axes))


def _rearranged(node: Apply, x: np.ndarray, *indices: np.ndarray) -> Any:
    """For an Op that only moves entries. One index into a vector may be unknown."""
    if any(isinstance(entry, Term) for index in indices for entry in index.flat):
        if "Subtensor" not in type(node.op).__name__ or x.ndim != 1 or len(indices) > 1:
            raise Untraceable(node.op)

        def entry(index: Value) -> Value:
            return sum(where(equal(index, float(at)), own, 0.0) for at, own in enumerate(x))

        return np.frompyfunc(entry, 1, 1)(indices[0])
    places, storage = np.arange(x.size, dtype=float).reshape(x.shape), [[None]]
    node.op.perform(node, [places, *(index.astype(np.int64) for index in indices)], storage)
    return x.ravel()[np.asarray(storage[0][0], int)]


def _results(node: Apply, given: list[np.ndarray]) -> list[Any]:
    op, name = node.op, type(node.op).__name__
    if isinstance(op, Elemwise):
        return [np.frompyfunc(_scalar_rule(op.scalar_op), len(given), 1)(*given)]
    if isinstance(op, CAReduce):
        return [_reduced(op, given[0])]
    if isinstance(op, CheckAndRaise):
        is_valid = math.prod(condition.item() for condition in given[1:])
        return [np.frompyfunc(lambda x: where(is_valid, x, -math.inf), 1, 1)(given[0])]
    if isinstance(op, OpFromGraph):
        return _traced(op.inner_outputs, dict(zip(op.inner_inputs, given)))
    if name in ("ScalarFromTensor", "TensorFromScalar", "SpecifyShape", "ViewOp"):
        return given[:1]
    if name in ("Shape", "Shape_i"):
        return [np.array(given[0].shape, float)[getattr(op, "i", ...)]]
    if name == "MakeVector":
        return [np.stack(given)]
    if name == "Join" and node.outputs[0].ndim == 1:
        return [np.concatenate([x for x in given if x.ndim])]
    if name == "CumOp" and op.mode == "add" and given[0].ndim == 1:
        return [list(accumulate(given[0]))]
    if name in ("DimShuffle", "Reshape", "Alloc", "Subtensor", "AdvancedSubtensor"):
        return [_rearranged(node, *given)]
    raise Untraceable(op)


def _traced(outputs: list[Variable], inputs: Mapping[Variable, np.ndarray]) -> list[np.ndarray]:
    found = dict(inputs)

    def entries(x: Variable) -> np.ndarray:
        if x not in found and not isinstance(x, Constant):
            raise Untraceable(x)
        return found[x] if x in found else np.asarray(x.data, float).astype(object)

    for node in toposort(outputs, blockers=list(inputs)):
        results = _results(node, [entries(x) for x in node.inputs])
        found |= {x: np.asarray(result, object) for x, result in zip(node.outputs, results)}
    return [entries(x) for x in outputs]


def trace(output: Variable, inputs: Mapping[Variable, str]) -> Value:
    """A scalar in terms of named scalar inputs. PyTensor first makes it numerically stable."""
    stable = rewrite_graph(
        pt.as_tensor(output).copy(), include=("canonicalize", "stabilize"), clone=False
    )
    with np.errstate(all="ignore"):
        named = {x: np.asarray(apply(name), object) for x, name in inputs.items()}
        return _traced([stable], named)[0].item()
