"""The scan engine: the same filter as the kernels, in plain PyTensor.

Every array has a leading axis of series. `lanes` holds the state's mean, and beside it the effect
of each diffuse state's unknown start. docs/architecture.md derives the method.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from pmkalman.core.arrays import Array, leading_shape, lengths
from pmkalman.graph.layout import Layout
from pmkalman.kernels import tolerances as tol


def product(A: Array, B: Array) -> Array:
    return (A[..., :, :, None] * B[..., None, :, :]).sum(-2)


def _diagonal(A: Array) -> Array:
    return (A * np.eye(A.type.shape[-1])).sum(-1)


def _flush(value: Array, rounding: Array) -> Array:
    """Make rounding error an exact zero, and keep the derivative."""
    return value - disconnected_grad(pt.where(rounding, value, 0.0))


def _predict(P: Array, lanes: Array, spread: Array, T: Array, Q: Array, c: Array) -> Any:
    """``P = T P Tᵀ + Q`` and ``a = T a + c``. `spread` is nonzero after a noiseless output."""
    P = product(product(T, P), T.mT) + Q
    P = 0.5 * (P + P.mT)
    known = pt.eq(_diagonal(Q), 0) & (
        _diagonal(P) <= tol.VANISHED * (T**2 * spread[:, None]).sum(-1)
    )
    P = _flush(P, known[:, :, None] | known[:, None, :])
    return P, product(T, lanes) + c * np.eye(1, lanes.type.shape[-1])


def _update(P: Array, lanes: Array, spread: Array, y: Array, z: Array, h: Array) -> Any:
    """One observation: ``F = z P z + h``, ``K = P z / F``, ``a += K v`` and ``P -= K F Kᵀ``."""
    M = (P * z[:, None]).sum(-1)
    F = (z * M).sum(-1)
    F = h + _flush(F, F <= pt.eq(h, 0) * tol.VANISHED * (z**2 * spread).sum(-1))
    precision = (F > 0) / pt.where(F > 0, F, 1.0)
    v = y[:, None] * np.eye(1, lanes.type.shape[-1]) - (z[:, :, None] * lanes).sum(1)
    K = (precision[:, None] * M)[:, :, None]
    return P - K * M[:, None], lanes + K * v[:, None], v, precision


def _fold(step: Callable[..., Any], rows: list[np.ndarray], state: list[Array]) -> list[Array]:
    """The state after a step for each row."""
    if len(rows[0]) > 2:
        return [s[-1] for s in pytensor.scan(step, rows, state, return_updates=False)]
    for row in zip(*rows):
        state = step(*row, *state)
    return state


def _regress(V: Array, weights: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """Gram-Schmidt on all lanes but the first: its residuals, the log-determinant, the null space."""
    width = V.type.shape[-1]
    norms = pt.sqrt(disconnected_grad((weights[:, :, None] * V**2).sum(1)))

    def step(own: Array, later: Array, V: Array, basis: Array, null: Array, logdet: Array) -> Any:
        column, combination = (V * own).sum(-1), (basis * own).sum(-1)
        slopes = ((weights * column)[:, :, None] * V).sum(1)
        length, terms = (slopes * own).sum(-1), abs(combination) * norms
        dependent = length <= (tolerance * terms.sum(-1)) ** 2
        length = pt.where(dependent, 1.0, length)
        slopes = (~dependent / length)[:, None, None] * (slopes * later)[:, None]
        rounding = (terms < tol.CANCELLED * terms.sum(-1, keepdims=True)) & pt.eq(own, 0)
        null += (dependent[:, None] * _flush(combination, rounding))[:, :, None] * own
        V, basis = V - column[:, :, None] * slopes, basis - combination[:, :, None] * slopes
        return [V, basis, null, logdet + pt.log(length)]

    own, later = np.eye(width)[1:], np.triu(np.ones((width, width)), 1)[1:] + np.eye(1, width)
    basis = pt.broadcast_to(np.eye(width), (lengths(V)[0], width, width))
    V, _, null, logdet = _fold(
        step, [own, later], [V, basis, 0.0 * basis, pt.zeros(lengths(V)[:1])]
    )
    return V[..., 0], logdet, null


def _padding(layout: Layout, T: Array, Z: Array, Q: Array, h: Array, seen: Array) -> Array:
    """A proper variance on top of the flat prior. It changes no result, and keeps F positive."""
    first = [slice(1, None) if varying else slice(None) for varying in layout.varying]
    T, Q = (
        pt.sum(x[:, at], 1) / pt.maximum(x[:, at].shape[1], 1)
        for x, at in ((T, first[0]), (Q, first[2]))
    )
    effects = pt.where(seen, abs(Z), 0.0).max(1)[:, None] + 0.0 * T[:, None, :1]
    for _ in range((layout.states - 1).bit_length()):
        effects, T = pt.concatenate([effects, product(effects, T[:, None])], 1), product(T, T)
    largest = (effects**2).max(1)
    noise = pt.where(seen, h, np.inf).min(1) + (largest * _diagonal(Q)[:, None]).sum(
        -1, keepdims=True
    )
    information = (largest / pt.where(noise > 0, noise, 1.0)).max(1)
    padding = pt.where(information > 0, tol.PADDING / information, 0.0)
    mask = np.diag(np.isin(np.arange(layout.states), layout.diffuse))
    return disconnected_grad(padding[:, None] * mask)


def _is_covariance(A: Array) -> Array:
    scale = pt.sqrt(_diagonal(A := disconnected_grad(A)))
    scale = scale[..., :, None] * scale[..., None, :]
    correlation = pt.where(scale > 0, A / scale, 2.0 * pt.neq(A, 0))
    good = (scale < np.inf) & (abs(A - A.mT) <= tol.COVARIANCE_SLACK * scale)
    if (m := A.type.shape[-1]) > 1:
        raised = pt.where(np.eye(m, dtype=bool), 1 + tol.COVARIANCE_SLACK, correlation)
        good &= ~pt.isnan(pt.linalg.cholesky(pt.where(good, raised, np.eye(m))))
    return good.all((1, 2, 3))


def scan_loglik(layout: Layout, *arrays: Array) -> Array:
    """Each series' log-likelihood. The arrays are those that `KalmanLoglik` takes."""
    m, p, k = layout.states, layout.outputs, len(layout.diffuse)
    cores = ((m, m), (p, m), (m, m), (p, 1), (m, m), (m, 1), (p, 1), (m, 1), (p, 1))
    T, Z, Q, h, P1, c, d, a1, y = (
        pt.specify_shape(array, (None, None, *core)) for array, core in zip(arrays, cores)
    )
    [series], n = leading_shape(list(arrays), 3), lengths(y)[1]
    seen = ~pt.isnan(y)

    def by_observation(array: Array, cols: int) -> Array:  # missing ones become zeros
        array = pt.broadcast_to(pt.where(seen, array, 0.0), (series, n, p, cols))
        return array.reshape((series, n * p, cols)).swapaxes(0, 1)

    def by_step(array: Array) -> Array:
        return (array if p == 1 else pt.repeat(array, p, axis=1)).swapaxes(0, 1)

    dynamics, varies = (T, Q, c), [layout.varying[i] for i in (0, 2, 5)]
    prior = _diagonal(P1[:, 0])

    def step(
        count: Array, data: Array, y: Array, z: Array, h: Array, noiseless: Array, *rest: Array
    ) -> Any:
        *given, P, lanes, spread = rest
        now = [given.pop(0) if varying else x[:, 0] for x, varying in zip(dynamics, varies)]
        predicted, opens = _predict(P, lanes, spread, *now), pt.eq(count % p, 0)
        P, lanes = (pt.where(opens & (count > 0), *pair) for pair in zip(predicted, (P, lanes)))
        spread = disconnected_grad(pt.where(opens, noiseless * _diagonal(P), spread))
        size = (abs(z) * (abs(lanes[..., 0]) + pt.sqrt(pt.maximum(spread, prior)))).sum(-1)
        P, lanes, v, precision = _update(P, lanes, spread, y[:, 0], z, h[:, 0])
        matches = abs(v[:, 0]) <= tol.MISMATCH * (size + abs(y[:, 0]) + abs(data[:, 0]))
        return P, lanes, spread, v, precision, (precision > 0) | matches

    P = 0.5 * (P1[:, 0] + P1[:, 0].mT) + (_padding(layout, T, Z, Q, h, seen) if k else 0.0)
    lanes = a1[:, 0] * np.eye(1, 1 + k) + np.c_[np.zeros(m), np.eye(m)[:, list(layout.diffuse)]]
    noiseless = pt.broadcast_to(pt.eq(h, 0).any(2), (series, n, 1))
    sequences = [
        pt.arange(n * p), by_observation(disconnected_grad(y), 1), by_observation(y - d, 1), by_observation(Z, m),
        by_observation(h, 1), by_step(noiseless),
        *(by_step(x) for x, varying in zip(dynamics, varies) if varying),
    ]  # fmt: skip
    state = [
        pt.broadcast_to(P, (series, m, m)),
        pt.broadcast_to(lanes, (series, m, 1 + k)),
        pt.zeros((series, m)),
    ]
    _, means, _, V, precision, possible = pytensor.scan(
        step, sequences, [*state, None, None, None], return_updates=False
    )
    V, precision = pt.specify_shape(V.swapaxes(0, 1), (None, None, 1 + k)), precision.T
    residual, logdet = V[..., 0], 0.0
    if k:
        residual, logdet, null = _regress(V, precision, tol.DEPENDENT)
        if k > 1:  # completes the pseudo-determinant
            null = pt.specify_shape(null, (None, 1 + k, 1 + k))
            logdet += _regress(null, pt.ones((series, 1 + k)), 0.0)[1]
    terms = pt.log(pt.where(precision > 0, precision / (2 * np.pi), 1.0)) - precision * residual**2
    loglik = 0.5 * (terms.sum(1) - logdet)
    finite = abs(loglik + 0.0 * means[-1, :, :, 0].sum(1) + 0.0 * T.sum((1, 2, 3))) < np.inf
    valid = _is_covariance(Q) & _is_covariance(P1) & ~(h < 0).any((1, 2, 3))
    return pt.where(possible.all(0) & finite & valid, loglik, -np.inf)
