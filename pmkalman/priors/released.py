"""Draws that a release stored under its own default priors."""

import numpy as np
from pytensor.tensor import TensorVariable

from pmkalman.core.arrays import current_length


def mark_once_shared(variable: TensorVariable) -> TensorVariable:
    """Its last axis but one counts outputs. In a fit of format 1, they all had the same values."""
    variable.tag.was_shared_by_outputs = True
    return variable


def in_present_shape(draws: np.ndarray, variable: TensorVariable) -> np.ndarray:
    """`draws` begin with the axes of chain and draw."""
    if getattr(variable.tag, "was_shared_by_outputs", False) and draws.ndim == variable.ndim + 1:
        return draws[..., None, :].repeat(current_length(variable, -2) or 1, -2)
    return draws
