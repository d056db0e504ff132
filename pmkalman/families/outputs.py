"""A family's parameters, over the outputs of a system."""

from collections.abc import Sequence

import numpy as np

from pmkalman._support.aliases import Label, Parameter
from pmkalman.core import arguments
from pmkalman.core.axes import Axis
from pmkalman.core.field import Field, place


def for_outputs(value: Parameter, name: str, labels: Sequence[Label], served: range) -> Field:
    """A column with one entry, or with one for each output if the family serves them all."""
    if len(served) == 1:
        return arguments.number(value, name)
    axis = Axis(len(labels), "the outputs", labels)
    return arguments.vector(value, name, axis, ", one for each output")


def at_outputs(column: Field, served: range, count: int) -> Field:
    """From one entry for all the outputs that a family serves, or one for each."""
    column = column * np.ones((len(served), 1)) if column.rows < len(served) else column
    return place(count, 1, [(served.start, 0, column)])
