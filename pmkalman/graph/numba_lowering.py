"""The Ops in PyTensor's Numba backend. Each returns its function and a version for the cache."""

import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from pytensor.link.numba.dispatch.basic import (
    generate_fallback_impl,
    numba_funcify,
    numba_njit,
    register_funcify_default_op_cache_key,
)

from pmkalman.core.lengths import ExpectLength, LengthError
from pmkalman.graph.compiled import KalmanCurvature, KalmanGradient, KalmanLoglik
from pmkalman.graph.numba_cache import cache_slice_error
from pmkalman.graph.stationary import Stationary
from pmkalman.kernels.likelihood.batch import likelihood
from pmkalman.kernels.likelihood.lyapunov import stationary
from pmkalman.kernels.native.jit import digest_of

# PyTensor caches the functions below, which hold the kernels' symbols and a layout's constants.
_VERSION = int(digest_of(__name__), 16) ^ zlib.crc32(
    Path(__file__).with_name("layout.py").read_bytes()
)


@register_funcify_default_op_cache_key(KalmanLoglik)
def _loglik(op: KalmanLoglik, **_: Any) -> Any:
    cache_slice_error()
    if not likelihood.anticipate():
        likelihood.load()
    layout, entries = op.constants
    no_weights = np.zeros(1)

    def kalman_loglik(*arrays: Any) -> Any:
        return likelihood(arrays, no_weights, layout, entries)[0]

    def kalman_gradient(*inputs: Any) -> Any:
        loglik, gradients = likelihood(inputs[:9], inputs[9], layout, entries)
        return (loglik,) + gradients

    return numba_njit(
        kalman_gradient if isinstance(op, KalmanGradient) else kalman_loglik
    ), _VERSION


@register_funcify_default_op_cache_key(Stationary)
def _stationary(op: Stationary, **_: Any) -> Any:
    stationary.load()

    def stationary_moments(T: Any, driving: Any) -> Any:
        return stationary(T, driving)

    return numba_njit(stationary_moments), _VERSION


@register_funcify_default_op_cache_key(ExpectLength)
def _expect_length(op: ExpectLength, **_: Any) -> Any:
    message = op.message

    def expect_length(value: Any, found: Any, wanted: Any) -> Any:
        if found.item() != wanted.item():
            raise LengthError(message, found.item(), wanted.item())
        return value

    return numba_njit(expect_length), _VERSION


@numba_funcify.register(KalmanCurvature)
def in_object_mode(op: Any, node: Any, **_: Any) -> Any:
    """Call `perform`, without PyTensor's warning: for these Ops that is the intended way."""
    with warnings.catch_warnings(action="ignore"):
        return generate_fallback_impl(op, node)
