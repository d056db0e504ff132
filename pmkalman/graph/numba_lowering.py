"""The Ops in PyTensor's Numba backend. Each returns its function and a version for the cache."""

import hashlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import (
    generate_fallback_impl,
    numba_funcify,
    numba_njit,
    register_funcify_and_cache_key,
    register_funcify_default_op_cache_key,
)

from pmkalman._support.internals import cache_slice_error
from pmkalman.core.lengths import ExpectLength, LengthError
from pmkalman.graph.compiled import KalmanCurvature, KalmanLoglik
from pmkalman.graph.interpreted.merging import WRONG_SHAPE, Interpreted
from pmkalman.graph.layout import load_families
from pmkalman.graph.measures import Measure
from pmkalman.graph.recursion import Recursion
from pmkalman.graph.stationary import Stationary
from pmkalman.kernels.evaluation.evaluate import likelihood
from pmkalman.kernels.evaluation.interpreter import interpret
from pmkalman.kernels.evaluation.lyapunov import stationary
from pmkalman.kernels.measures import MEASURES, measure_columns
from pmkalman.kernels.native.descriptors import COLUMNS, describe
from pmkalman.kernels.native.jit import digest_of

# PyTensor caches the functions below, which hold the kernels' symbols and a layout's constants.
_VERSION = int(digest_of(__name__), 16)
_MOST_CACHED_BYTES = 10**6  # Numba cannot cache a function that holds a larger array, and warns


def _caller(op: KalmanLoglik) -> str:
    """The source of `KalmanLoglik.run`, for this Op's number of inputs."""
    count, wanted = op.count, np.flatnonzero(op.wanted).tolist()
    inputs = [f"x{i}" for i in range(1 + len(op.blueprint.free))] + ["weights"] * bool(op.wanted)
    lines = [f"table = np.zeros(({2 * count + 1}, {COLUMNS}), np.int64)"]
    lines += [f"describe(table, {i}, x{i})" for i in range(count)]
    for i in wanted:
        lines += [f"g{i} = np.empty(x{i}.shape)", f"describe(table, {count + i}, g{i})"]
    if wanted:
        lines.append(f"describe(table, {2 * count}, weights)")
    lines.append(
        ", ".join(["return likelihood(table, program, constants)", *(f"g{i}" for i in wanted)])
    )
    return "\n    ".join([f"def kalman({', '.join(inputs)}):", *lines])


def _with_constants(
    source: str, name: str, kernels: dict[str, Any], constants: dict[str, Any]
) -> tuple[Any, str | None]:
    """The function that this source defines, and its key in the cache."""
    names = {"np": np, "describe": describe} | kernels | constants
    function = compile_numba_function_src(source, name, names)
    pieces = [np.asarray(value).tobytes() for value in constants.values()]
    key = hashlib.sha256(b"".join([source.encode(), *pieces, str(_VERSION).encode()])).hexdigest()
    return numba_njit(function), key if max(map(len, pieces)) <= _MOST_CACHED_BYTES else None


@register_funcify_and_cache_key(KalmanLoglik)
def _loglik(op: KalmanLoglik, **_: Any) -> Any:
    cache_slice_error()
    if not likelihood.anticipate():
        likelihood.load()
    load_families(op.blueprint.layout.family)
    constants = dict(zip(("program", "constants"), op.constants))
    return _with_constants(_caller(op), "kalman", {"likelihood": likelihood}, constants)


@register_funcify_and_cache_key(Interpreted)
def _interpreted(op: Interpreted, **_: Any) -> Any:
    cache_slice_error()
    interpret.load()
    inputs = [f"x{i}" for i in range(len(op.input_shapes))]
    outputs = [f"y{i}" for i in range(len(op.shapes))]
    lines = [f"table = np.empty(({len(inputs + outputs)}, {COLUMNS}), np.int64)"]
    for x, shape in zip(inputs, op.input_shapes):  # the kernel trusts them
        for axis, length in enumerate(shape):
            lines.append(f"if {x}.shape[{axis}] != {length}: raise ValueError({WRONG_SHAPE!r})")
    lines += [f"{y} = np.empty({shape})" for y, shape in zip(outputs, op.shapes)]
    lines += [f"describe(table, {i}, {x})" for i, x in enumerate(inputs + outputs)]
    lines += ["interpret(table, steps, places, constants, y0)", f"return {', '.join(outputs)}"]
    source = "\n    ".join([f"def interpreted({', '.join(inputs)}):", *lines])
    program = dict(zip(("steps", "places", "constants"), op.program))
    return _with_constants(source, "interpreted", {"interpret": interpret}, program)


@register_funcify_default_op_cache_key(Stationary)
def _stationary(op: Stationary, **_: Any) -> Any:
    stationary.load()

    def stationary_moments(T: Any, driving: Any) -> Any:
        return stationary(T, driving)

    return numba_njit(stationary_moments), _VERSION


@register_funcify_default_op_cache_key(Recursion)
def _recursion(op: Recursion, **_: Any) -> Any:
    def recursion(factors: Any, x: Any) -> Any:
        out = x.copy()
        for i in range(x.shape[0]):
            for t in range(1, x.shape[1]):
                out[i, t] += factors[i] * out[i, t - 1]
        return out

    return numba_njit(recursion), _VERSION


@register_funcify_default_op_cache_key(Measure)
def _measure(op: Measure, **_: Any) -> Any:
    measure_columns.load()
    rows = len(MEASURES)

    def measure(columns: Any) -> Any:
        out = np.empty((rows, columns.shape[1]))
        measure_columns(columns.copy(), out)
        return out

    return numba_njit(measure), _VERSION


@register_funcify_default_op_cache_key(ExpectLength)
def _expect_length(op: ExpectLength, **_: Any) -> Any:
    message = op.message

    def expect_length(value: Any, found: Any, wanted: Any) -> Any:
        if found.item() != wanted.item():
            raise LengthError(message, found.item(), wanted.item())
        return value

    return numba_njit(expect_length), _VERSION


@numba_funcify.register(KalmanCurvature)
def in_object_mode(op: Op, node: Apply, **_: object) -> Callable[..., object]:
    """Call `perform`, without PyTensor's warning: for these Ops that is the intended way."""
    with warnings.catch_warnings(action="ignore"):
        return generate_fallback_impl(op, node)
