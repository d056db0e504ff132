"""The diffuse start in the scan engine: a regression of the innovations on its effects."""

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from pmkalman.core.arrays import Tensor, lengths
from pmkalman.graph.layout import Layout
from pmkalman.graph.stacks import diagonal, flush, product, scan
from pmkalman.kernels.tolerances import CANCELLED, DEPENDENT, PADDING


def padding(layout: Layout, T: Tensor, Z: Tensor, Q: Tensor, h: Tensor, seen: Tensor) -> Tensor:
    """A proper variance on top of the flat prior. It changes no result, and keeps F positive."""
    T, Q = T.mean(-3), Q.mean(-3)
    effects = pt.where(seen, abs(Z), 0.0).max(-3)
    largest = effects**2
    for _ in range(layout.states - 1):
        effects = product(effects, T)
        largest = pt.maximum(largest, effects**2)
    noise = pt.where(seen, h, np.inf).min(-3) + product(largest, diagonal(Q))
    information = (largest / pt.where(noise > 0, noise, 1.0)).max(-2, keepdims=True)
    mask = np.diag(np.isin(np.arange(layout.states), layout.diffuse))
    return disconnected_grad(mask * PADDING / pt.where(information > 0, information, np.inf))


def _orthogonalise(V: Tensor, norms: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Gram-Schmidt on all columns but the first: its residual, log det VᵀV, and the null space.

    Below V go the rows of an identity, which record the combination that each column has become.
    """
    *batch, rows, width = lengths(V)
    identity = pt.broadcast_to(np.eye(width), (*batch, width, width))

    def step(
        own: Tensor, later: Tensor, V: Tensor, found: Tensor, counted: Tensor, norms: Tensor
    ) -> list[Tensor]:
        column = product(V, own.mT)
        slopes = product(column.mT * counted, V)
        length = product(slopes, own.mT)
        size = product(norms, abs(disconnected_grad(column)[..., -width:, :]))
        dependent = length <= (DEPENDENT * size) ** 2
        V = V - column * slopes * later / pt.where(dependent, np.inf, length)
        return [V, found + own * pt.where(dependent, 0.0, length)]

    own = np.eye(width)[1:, None]
    later = (np.triu(np.ones((width, width)), 1) + np.eye(1, width))[1:, None]
    state = [pt.concatenate([V, identity], -2), 0.0 * identity[..., :1, :]]
    fixed = [(pt.arange(rows + width) < rows)[None, :], norms]
    if width == 2:
        V, found = step(own[0], later[0], *state, *fixed)
    else:
        V, found = (x[-1] for x in scan(step, [pt.constant(own), pt.constant(later)], state, fixed))
    null = V[..., -width:, :] * pt.eq(found, 0) * (np.arange(width) > 0)
    return V[..., :-width, :1], pt.log(pt.where(found > 0, found, 1.0)).sum((-1, -2)), null


def integrate_diffuse(V: Tensor) -> tuple[Tensor, Tensor]:
    """From weighted innovations and effects, the residuals and the log pseudo-determinant."""
    width = V.type.shape[-1]
    norms = pt.sqrt((disconnected_grad(V) ** 2).sum(-2, keepdims=True))
    residual, logdet, null = _orthogonalise(V, norms)
    if width > 2:
        terms = abs(null) * norms.mT
        rounding = terms < CANCELLED * terms.sum(-2, keepdims=True)
        null = flush(null, rounding & ~np.eye(width, dtype=bool))
        null = pt.specify_shape(null, (*[None] * (V.ndim - 2), width, width))
        logdet += _orthogonalise(null, 0.0 * norms)[1]
    return residual, logdet
