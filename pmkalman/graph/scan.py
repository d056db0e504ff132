"""The scan engine: the same filter as the kernels, in plain PyTensor.

One symmetric matrix ``S = [[P, A], [Aᵀ, *]]`` is carried along. The first column of A is the state's
mean, and the others are the effects of the diffuse states' unknown start. With z, T and Q padded to
match, both steps are a line each. docs/architecture.md derives the method.

Arrays have a leading axis of series only if there are several. The step is kept small, because
PyTensor's compile time grows with it.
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
    """A matrix product. For stacks of small matrices a broadcast sum beats a loop over BLAS."""
    return A @ B if A.ndim == B.ndim == 2 else (A[..., :, :, None] * B[..., None, :, :]).sum(-2)


def _diagonal(A: Array) -> Array:
    return (A * np.eye(A.type.shape[-1])).sum(-1, keepdims=True)


def _flush(value: Array, rounding: Array) -> Array:
    """Make rounding error an exact zero, and keep the derivative."""
    return value - disconnected_grad(value * rounding)


def _update(S: Array, y: Array, z: Array, h: Array, floor: Array) -> tuple[Array, Array, Array]:
    """``F = z P z + h``, ``K = P z / F``, ``a += K v`` and ``P -= K F Kᵀ``. Here ``u = [P z, -v]``."""
    moved = product(z, S)
    F, u = (moved * z).sum(-1, keepdims=True) + h, moved - y
    precision = pt.reciprocal(pt.where(floor < F, F, np.inf))
    return S - u.mT * u * precision, u, precision


def _predict(S: Array, T: Array, Q: Array) -> Array:
    """``P = T P Tᵀ + Q`` and ``a = T a + c``."""
    S = product(product(T, S), T.mT) + Q
    return 0.5 * (S + S.mT)


def _scan(
    step: Callable[..., Any], rows: list[Array], state: list[Array], fixed: list[Array]
) -> Any:
    return pytensor.scan(step, rows, state, fixed, strict=True, return_updates=False)


def _regress(V: Array, norms: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """Gram-Schmidt on all columns but the first: its residuals, the log-determinant, the null space.

    Below V go the rows of an identity, which record the combination that each column has become.
    """
    *batch, rows, width = lengths(V)
    identity = pt.broadcast_to(np.eye(width), (*batch, width, width))
    counted = (pt.arange(rows + width) < rows)[None, :]

    def step(
        own: Array, later: Array, V: Array, summary: Array, counted: Array, norms: Array
    ) -> list[Array]:
        column = product(V, own.mT)
        slopes = product(column.mT * counted, V)
        length = product(slopes, own.mT)
        size = product(norms, abs(disconnected_grad(column)[..., -width:, :]))
        dependent = length <= (tolerance * size) ** 2
        V = V - column * slopes * later / pt.where(dependent, np.inf, length)
        return [V, summary + own * pt.where(dependent, 0.0, length)]

    own = np.eye(width)[1:, None]
    later = (np.triu(np.ones((width, width)), 1) + np.eye(1, width))[1:, None]
    state, fixed = [pt.concatenate([V, identity], -2), 0.0 * identity[..., :1, :]], [counted, norms]
    if width == 2:
        V, found = step(own[0], later[0], *state, *fixed)
    else:
        V, found = (
            x[-1] for x in _scan(step, [pt.constant(own), pt.constant(later)], state, fixed)
        )
    null = V[..., -width:, :] * pt.eq(found, 0) * (np.arange(width) > 0)
    return V[..., :-width, :1], pt.log(pt.where(found > 0, found, 1.0)).sum((-1, -2)), null


def _integrate_diffuse(V: Array) -> tuple[Array, Array]:
    """The residuals of the weighted innovations, and the log pseudo-determinant."""
    width = V.type.shape[-1]
    norms = pt.sqrt((disconnected_grad(V) ** 2).sum(-2, keepdims=True))
    residual, logdet, null = _regress(V, norms, tol.DEPENDENT)
    if width > 2:
        terms = abs(null) * norms.mT
        null = _flush(
            null,
            (terms < tol.CANCELLED * terms.sum(-2, keepdims=True)) & ~np.eye(width, dtype=bool),
        )
        logdet += _regress(
            pt.specify_shape(null, (*[None] * (V.ndim - 2), width, width)), 0.0 * norms, 0.0
        )[1]
    return residual, logdet


def _padding(layout: Layout, T: Array, Z: Array, Q: Array, h: Array, seen: Array) -> Array:
    """A proper variance on top of the flat prior. It changes no result, and keeps F positive."""
    T, Q = T.mean(-3), Q.mean(-3)
    effects = pt.where(seen, abs(Z), 0.0).max(-3)
    largest = effects**2
    for _ in range(layout.states - 1):
        effects = product(effects, T)
        largest = pt.maximum(largest, effects**2)
    noise = pt.where(seen, h, np.inf).min(-3) + product(largest, _diagonal(Q))
    information = (largest / pt.where(noise > 0, noise, 1.0)).max(-2, keepdims=True)
    mask = np.diag(np.isin(np.arange(layout.states), layout.diffuse))
    return disconnected_grad(mask * tol.PADDING / pt.where(information > 0, information, np.inf))


def _is_covariance(A: Array) -> Array:
    if (m := A.type.shape[-1]) == 1:
        return ((A >= 0) & (np.inf > A)).all((-1, -2, -3))
    scale = pt.sqrt(_diagonal(A := disconnected_grad(A)))
    scale = scale * scale.mT
    good = (scale < np.inf) & (abs(A - A.mT) <= tol.COVARIANCE_SLACK * scale)
    correlation = pt.where(scale > 0, A / scale, 2.0 * pt.neq(A, 0))
    raised = pt.where(
        good & ~np.eye(m, dtype=bool), correlation, np.eye(m) * (1 + tol.COVARIANCE_SLACK)
    )
    return (good & ~pt.isnan(pt.linalg.cholesky(raised))).all((-1, -2, -3))


def scan_loglik(layout: Layout, *arrays: Array) -> Array:
    """Each series' log-likelihood. The arrays are those that `KalmanLoglik` takes."""
    m, p, k = layout.states, layout.outputs, len(layout.diffuse)
    cores = ((m, m), (p, m), (m, m), (p, 1), (m, m), (m, 1), (p, 1), (m, 1), (p, 1))
    arrays = tuple(pt.specify_shape(x, (None, None, *core)) for x, core in zip(arrays, cores))
    single = all(x.type.shape[0] == 1 for x in arrays)
    T, Z, Q, h, P1, c, d, a1, y = (x[0] if single else x for x in arrays)
    batch, n, size = () if single else leading_shape(list(arrays), 3), lengths(y)[-3], m + 1 + k
    states, mean, seen = np.eye(m, size), np.eye(1, size, m), ~pt.isnan(y)

    def padded(cov: Array, column: Array) -> Array:  # `_predict` makes it symmetric
        return product(states.T, product(cov, states) + 2 * column * mean)

    def by_observation(x: Array) -> Array:  # missing ones become zeros
        x = pt.broadcast_to(pt.where(seen, x, 0.0), (*batch, n, p, x.type.shape[-1]))
        return pt.moveaxis(x.reshape((*batch, n * p, 1, x.type.shape[-1])), -3, 0)

    def following(x: Array) -> Array:  # for each observation, the matrix into the next step
        return pt.moveaxis(x[..., pt.minimum(pt.arange(n * p) // p + 1, n - 1), :, :], -3, 0)

    dynamics = [
        product(states.T, product(T, states)) + np.eye(size) - states.T @ states,
        padded(Q, c),
    ]
    varies = [layout.varying[0], layout.varying[2] or layout.varying[5]]
    P1 = P1[..., 0, :, :] + (_padding(layout, T, Z, Q, h, seen) if k else 0.0)
    S = padded(P1, a1[..., 0, :, :]) + 2 * states.T[:, list(layout.diffuse)] @ np.eye(
        k, size, m + 1
    )
    S = pt.broadcast_to(0.5 * (S + S.mT), (*batch, size, size))
    fixed = [
        disconnected_grad(_diagonal(S)),
        *(x[..., 0, :, :] for x, varying in zip(dynamics, varies) if not varying),
    ]

    def step(closes: Array, y: Array, z: Array, h: Array, exact: Array, *rest: Array) -> Any:
        given, (S, prior, *constant) = list(rest[: sum(varies)]), rest[sum(varies) :]
        T, Q = ((given if varying else constant).pop(0) for varying in varies)
        before, reach = disconnected_grad(S), abs(disconnected_grad(z))
        variances = _diagonal(before) * states.sum(0)[:, None]
        updated, u, precision = _update(
            S, y, z, h, product(reach**2, variances) * tol.VANISHED * pt.eq(h, 0)
        )
        S, scale = _predict(updated, T, Q), product(disconnected_grad(T) ** 2, variances)
        if p > 1:
            S, scale = pt.where(closes, S, updated), pt.where(closes, scale, variances)
        # After a noiseless output, a state that is known must not keep a rounding error's variance.
        known = (_diagonal(disconnected_grad(S)) < tol.VANISHED * scale * exact) & (scale > 0)
        known &= pt.eq(_diagonal(disconnected_grad(Q)), 0) | ~closes
        S = _flush(S, (known | known.mT) & np.outer(*[states.any(0)] * 2))
        terms = product(reach, abs(before[..., m : m + 1]) + pt.sqrt(pt.maximum(variances, prior)))
        return S, u, precision, disconnected_grad(terms)

    residuals = y - d
    sequences = [
        pt.eq(pt.arange(n * p) % p, p - 1), by_observation(residuals * mean), by_observation(product(Z, states)),
        by_observation(h), by_observation(pt.eq(h, 0).any(-2, keepdims=True)),
        *(following(x) for x, varying in zip(dynamics, varies) if varying),
    ]  # fmt: skip
    _, *found = _scan(step, sequences, [S, None, None, None], fixed)
    u, precision, terms, level = (
        pt.moveaxis(x[..., 0, :], 0, -2) for x in (*found, by_observation(abs(residuals) + abs(y)))
    )
    V, used = pt.specify_shape(u[..., m:], (*[None] * (u.ndim - 1), 1 + k)), precision > 0
    matches = used | (abs(V[..., :1]) <= tol.MISMATCH * (terms + level))
    precision = pt.where(used, precision, 2 * np.pi)
    V = V * pt.sqrt(precision) * used
    residual, logdet = _integrate_diffuse(V) if k else (V, 0.0)
    loglik = 0.5 * ((pt.log(precision / (2 * np.pi)) - residual**2).sum((-1, -2)) - logdet)
    valid = matches.all((-1, -2)) & (abs(loglik) < np.inf) & ~(h < 0).any((-1, -2, -3))
    valid &= _is_covariance(Q) & _is_covariance(arrays[4][0] if single else arrays[4])
    return pt.atleast_1d(pt.where(valid, loglik, -np.inf))
