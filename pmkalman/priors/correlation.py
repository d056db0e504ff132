"""The default prior of a correlation matrix."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmkalman.core.arrays import Array
from pmkalman.priors.context import PriorContext
from pmkalman.priors.kinds import Rule

_LKJ_SHAPE = 2.0


def _lkj(context: PriorContext, name: str) -> Array:
    """The LKJ prior, from independent partial correlations (Lewandowski and others, 2009)."""
    if not context.by_output or (size := context.draft.Z.rows) < 2:
        raise ValueError("corr needs a shock for each of several outputs: give outputs=.")
    rows, cols = np.tril_indices(size, -1)
    shape = _LKJ_SHAPE + (size - 2 - cols) / 2
    partial = 2 * pm.Beta(context.helper("partial_corr"), shape, shape) - 1
    partial = pt.set_subtensor(pt.zeros((size, size))[rows, cols], partial)
    # Each row of the Cholesky factor spends its unit length column by column.
    log_left = pt.log1p(-(partial**2)) @ np.triu(np.ones((size, size)), 1)
    root = (partial + np.eye(size)) * pt.exp(log_left / 2)
    return context.record(name, root @ root.T, context.output_dims())


CORRELATION = Rule(_lkj, is_optional=True)
