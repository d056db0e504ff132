"""A user's `build_model`, called with a variable that stands for any series."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc import Model
from pytensor.graph.traversal import ancestors

from pmkalman.core.arrays import INTERPRETED
from pmkalman.fleet.identity import model_digest

# A series, and then its regressors if it has any. `NAMES` are those of their shared variables.
Values = tuple[np.ndarray, ...]
NAMES = ("pmkalman_series", "pmkalman_regressors")


def widths(values: Values) -> tuple[Any, ...]:
    """Series with the same widths share a model."""
    return tuple(array.shape[1:] for array in values)


def placeholder(values: Values, steps: int = 2) -> Values:
    """No series' own numbers enter a compiled model, so the order of the jobs cannot matter."""
    return tuple(np.arange(1.0 * steps * x[0].size).reshape(steps, *x.shape[1:]) for x in values)


@dataclass(frozen=True)
class Built:
    model: Model
    holders: list[Any]  # the shared variables

    def hold(self, values: Values) -> None:
        for holder, array in zip(self.holders, values):
            holder.set_value(array)

    def evaluator(self, expressions: list[Any]) -> Callable[..., list[np.ndarray]]:
        """A function from the arrays of a series to the values of some expressions."""
        inputs = {holder: holder.type() for holder in self.holders}
        mode = INTERPRETED.including("ShapeOpt", "canonicalize")
        return pytensor.function(
            list(inputs.values()), expressions, mode=mode, givens=inputs, on_unused_input="ignore"
        )


def build(build_model: Callable[..., Any], values: Values) -> Built:
    holders = [
        pytensor.shared(array, name, shape=(None, *array.shape[1:]))
        for array, name in zip(values, NAMES)
    ]
    holders[0].tag.is_placeholder = True  # its values are not checked against a family
    try:
        model = build_model(*holders)
    except Exception as error:
        error.add_note(
            "build_model gets each series as a PyTensor shared variable, and with regressors= its "
            "regressors as a second one. Pass the series straight to observed=, and use tensor "
            "operations on both."
        )
        raise
    if not isinstance(model, pm.Model):
        raise TypeError(f"build_model must return its pm.Model; got {type(model).__name__}.")
    observed = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    if holders[0] not in ancestors([*observed, *model.potentials]):
        raise ValueError("build_model does not use its argument as data. Pass it to observed=.")
    return Built(model, holders)


def build_for_all(build_model: Callable[..., Any], example: Values) -> Built:
    """The model on a placeholder, after checking that it has not read that placeholder's values."""

    def fingerprint(values: Values) -> str:
        probe = build(build_model, values)
        probe.hold(placeholder(example))
        return model_digest(probe.model)

    built = build(build_model, placeholder(example))
    own = model_digest(built.model)
    longer = placeholder(example, len(example[0]) + 1)
    others = (tuple(map(np.nan_to_num, example)), tuple(-7.0 - 3.0 * array for array in longer))
    # A model that differs from itself, as one with random starting values does, tells nothing.
    if (
        any(fingerprint(values) != own for values in others)
        and fingerprint(placeholder(example)) == own
    ):
        raise ValueError(
            "build_model reads the values of its argument, as y.std().eval() or y.get_value() do. "
            "It is called once for many series, so it would see a placeholder. Leave the "
            "expression as a tensor, such as y.std(), which follows each series."
        )
    return built
