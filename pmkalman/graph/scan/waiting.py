"""A leading gap in the scan engine. `kernels.likelihood.waiting` gives the reasoning."""

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs

from pmkalman.core.arrays import INTERPRETED, Tensor
from pmkalman.graph.layout import Layout
from pmkalman.kernels.tolerances import LONG_WAIT, MILD_SHRINKAGE


def may_wait(layout: Layout, y: Tensor) -> bool:
    """False if it is already plain that the diffuse states will not wait."""
    diffuse = set(layout.diffuse)
    if not diffuse or any(j in diffuse and i not in diffuse for i, j in layout.free_T):
        return False
    if all(isinstance(x, Constant) for x in graph_inputs([y])):
        return bool(np.isnan(y.eval(mode=INTERPRETED)[..., 0, :, :]).all((-1, -2)).any())
    return True


def plan_wait(layout: Layout, T: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Whether the diffuse states wait after each step, and the log-volume that this leaves out."""
    diffuse = list(layout.diffuse)
    others = np.setdiff1d(np.arange(layout.states), diffuse)
    seen = ~pt.isnan(y).all((-1, -2))
    in_gap = pt.eq(seen.cumsum(-1), 0) & seen.any(-1, keepdims=True)

    if "T" in layout.varying:  # the matrix that leads out of each step
        T = pt.concatenate([T[..., 1:, :, :], T[..., -1:, :, :]], axis=-3)
    columns = T[..., diffuse]
    block = columns[..., diffuse, :]
    drives_none = pt.eq(columns[..., others, :], 0).all((-1, -2))
    allowed = drives_none & (abs(pt.linalg.det(disconnected_grad(block))) > 0)
    invertible = pt.where(allowed[..., None, None], block, np.eye(len(diffuse)))
    volumes = pt.log(abs(pt.linalg.det(invertible))) * in_gap

    needed = (in_gap.sum(-1) >= LONG_WAIT) | (abs(volumes).sum(-1) > MILD_SHRINKAGE)
    waits = needed & (allowed | ~in_gap).all(-1)
    return in_gap & waits[..., None], volumes.sum(-1) * waits
