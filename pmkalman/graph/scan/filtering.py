"""The scan engine: the same filter as the kernels, in plain PyTensor.

One symmetric matrix ``S = [[P, A], [Aᵀ, *]]`` is carried along. The first column of A is the mean
of the state, and the others are the effects of the diffuse states' unknown start. With z, T and Q
padded to match, each half of a step is a line or two. docs/architecture.md derives the method.

Arrays have a leading axis of series only if there are several. The step is kept small, because
PyTensor's compile time grows with it.
"""

from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from pmkalman.core.arrays import Tensor, leading_shape, lengths
from pmkalman.graph.layout import Layout
from pmkalman.graph.scan.diffuse import integrate_diffuse, padding
from pmkalman.graph.scan.waiting import may_wait, plan_wait
from pmkalman.graph.stacks import diagonal, flush, product, scan
from pmkalman.kernels.tolerances import COVARIANCE_SLACK, MISMATCH, VANISHED


def _update(
    S: Tensor, y: Tensor, z: Tensor, h: Tensor, floor: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """``F = z P z + h``, ``K = P z / F``, ``a += K v`` and ``P -= K F Kᵀ``; u is ``[P z, -v]``."""
    moved = product(z, S)
    F, u = (moved * z).sum(-1, keepdims=True) + h, moved - y
    precision = pt.reciprocal(pt.where(floor < F, F, np.inf))
    return S - u.mT * u * precision, u, precision


def _predict(S: Tensor, T: Tensor, Q: Tensor) -> Tensor:
    """``P = T P Tᵀ + Q`` and ``a = T a + c``."""
    S = product(product(T, S), T.mT) + Q
    return 0.5 * (S + S.mT)


def _step(
    layout: Layout,
    varies: list[bool],
    can_wait: bool,
    closes: Tensor,
    y: Tensor,
    z: Tensor,
    h: Tensor,
    noiseless: Tensor,
    waits: Tensor,
    *rest: Tensor,
) -> Any:
    """Take one observation, and move on in time if it `closes` its step."""
    given, (S, prior, *constant) = list(rest[: sum(varies)]), rest[sum(varies) :]
    T, Q = ((given if varying else constant).pop(0) for varying in varies)
    m, reach = layout.states, abs(disconnected_grad(z))
    is_state = np.arange(m + 1 + len(layout.diffuse))[:, None] < m
    variances = diagonal(S) * is_state
    size = product(
        reach, abs(disconnected_grad(S)[..., m : m + 1]) + pt.sqrt(pt.maximum(variances, prior))
    )

    updated, u, precision = _update(
        S, y, z, h, VANISHED * pt.eq(h, 0) * product(reach**2, variances)
    )
    S, scale = _predict(updated, T, Q), product(disconnected_grad(T) ** 2, variances)
    if layout.outputs > 1:
        S, scale = pt.where(closes, S, updated), pt.where(closes, scale, variances)
    if can_wait:
        is_diffuse = np.isin(np.arange(len(is_state)), layout.diffuse)[:, None]
        S = pt.where(waits & (is_diffuse | is_diffuse.T), updated, S)

    # After a noiseless output, a state that is known must not keep a rounding error's variance.
    known = (diagonal(S) < VANISHED * scale * noiseless) & (pt.eq(diagonal(Q), 0) | ~closes)
    return (
        flush(S, (known | known.mT) & (is_state & is_state.T)),
        u,
        precision,
        disconnected_grad(size),
    )


def _is_covariance(A: Tensor) -> Tensor:
    if (m := A.type.shape[-1]) == 1:
        return ((A >= 0) & (np.inf > A)).all((-1, -2, -3))
    scale, identity = pt.sqrt(diagonal(A := disconnected_grad(A))), np.eye(m, dtype=bool)
    scale = scale * scale.mT
    good = (scale < np.inf) & (abs(A - A.mT) <= COVARIANCE_SLACK * scale)
    correlation = pt.where(scale > 0, A / scale, 2.0 * pt.neq(A, 0))
    raised = pt.where(good & ~identity, correlation, identity * (1 + COVARIANCE_SLACK))
    return (good & ~pt.isnan(pt.linalg.cholesky(raised))).all((-1, -2, -3))


def _innovations(
    layout: Layout, waits: Tensor | None, arrays: dict[str, Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """A row for each observation: its innovation and effects, 1 / F, and whether it is possible."""
    T, Z, Q, h, y = (arrays[name] for name in "TZQhy")
    c, d, a1, P1 = arrays["c"], arrays["d"], arrays["a1"], arrays["P1"]
    m, p, k = layout.states, layout.outputs, len(layout.diffuse)
    batch, n, size = leading_shape(list(arrays.values()), 3), lengths(y)[-3], m + 1 + k
    states, mean, seen = np.eye(m, size), np.eye(1, size, m), ~pt.isnan(y)

    def padded(cov: Tensor, column: Tensor) -> Tensor:  # right once it is made symmetric
        return product(states.T, product(cov, states) + 2 * column * mean)

    def by_observation(x: Tensor) -> Tensor:  # missing ones become zeros
        x = pt.broadcast_to(pt.where(seen, x, 0.0), (*batch, n, p, x.type.shape[-1]))
        return pt.moveaxis(x.reshape((*batch, n * p, 1, x.type.shape[-1])), -3, 0)

    def following(x: Tensor) -> Tensor:  # for each observation, the matrix into the next step
        return pt.moveaxis(x[..., pt.minimum(pt.arange(n * p) // p + 1, n - 1), :, :], -3, 0)

    P1 = P1[..., 0, :, :] + (padding(layout, T, Z, Q, h, seen) if k else 0.0)
    S = padded(P1, a1[..., 0, :, :]) + 2 * states.T[:, list(layout.diffuse)] @ np.eye(
        k, size, m + 1
    )
    S = pt.broadcast_to(0.5 * (S + S.mT), (*batch, size, size))
    dynamics = [
        product(states.T, product(T, states)) + np.eye(size) - states.T @ states,
        padded(Q, c),
    ]
    varies = ["T" in layout.varying, "Q" in layout.varying or "c" in layout.varying]
    closes = pt.eq(pt.arange(n * p) % p, p - 1)
    rows = [
        closes,
        *map(
            by_observation,
            ((y - d) * mean, product(Z, states), h, pt.eq(h, 0).any(-2, keepdims=True)),
        ),
        closes if waits is None else pt.moveaxis(waits.repeat(p, -1), -1, 0)[..., None, None],
        *(following(x) for x, varying in zip(dynamics, varies) if varying),
    ]
    fixed = [diagonal(S), *(x[..., 0, :, :] for x, varying in zip(dynamics, varies) if not varying)]
    _, u, precision, terms = scan(
        partial(_step, layout, varies, waits is not None), rows, [S, None, None, None], fixed
    )
    terms += by_observation(abs(y - d) + abs(y))
    u, precision, terms = (pt.moveaxis(x[..., 0, :], 0, -2) for x in (u, precision, terms))
    V = pt.specify_shape(u[..., m:], (*[None] * (u.ndim - 1), 1 + k))
    return V, precision, (precision > 0) | (abs(V[..., :1]) <= MISMATCH * terms)


def scan_loglik(layout: Layout, arrays: dict[str, Tensor]) -> Tensor:
    """Each series' log-likelihood, from the arrays of the layout and the data y."""
    single = all(x.type.shape[0] == 1 for x in arrays.values())
    shaped = {
        name: pt.specify_shape(x, (None, None, *layout.core(name))) for name, x in arrays.items()
    }
    arrays = {name: x[0] if single else x for name, x in shaped.items()}
    T, y = arrays["T"], arrays["y"]
    waits, volume = plan_wait(layout, T, y) if may_wait(layout, y) else (None, 0.0)
    V, precision, possible = _innovations(layout, waits, arrays)
    used = precision > 0
    precision = pt.where(used, precision, 2 * np.pi)
    V = V * pt.sqrt(precision) * used
    residual, logdet = integrate_diffuse(V) if layout.diffuse else (V, 0.0)
    loglik = 0.5 * ((pt.log(precision / (2 * np.pi)) - residual**2).sum((-1, -2)) - logdet) - volume
    Q, h, P1 = arrays["Q"], arrays["h"], arrays["P1"]
    valid = _is_covariance(Q) & _is_covariance(P1) & ~(h < 0).any((-1, -2, -3))
    return pt.atleast_1d(
        pt.where(valid & possible.all((-1, -2)) & (abs(loglik) < np.inf), loglik, -np.inf)
    )
