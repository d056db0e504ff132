"""A user's `build_model`, called with a variable that stands for any series."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.traversal import ancestors

from pmkalman.core.arrays import INTERPRETED
from pmkalman.fleet.identity import model_digest

DATA = "pmkalman_series"


def placeholder(values: np.ndarray, steps: int = 2) -> np.ndarray:
    """No series' own numbers enter a compiled model, so the order of the jobs cannot matter."""
    return np.arange(1.0 * steps * values[0].size).reshape(steps, *values.shape[1:])


@dataclass(frozen=True)
class Built:
    model: Any
    y: Any  # the shared variable that holds the series

    def evaluator(self, expressions: list[Any]) -> Callable[[np.ndarray], list[np.ndarray]]:
        """A function from a series to the values of some expressions."""
        series = self.y.type()
        mode = INTERPRETED.including("ShapeOpt", "canonicalize")
        return pytensor.function(
            [series], expressions, mode=mode, givens={self.y: series}, on_unused_input="ignore"
        )


def build(build_model: Callable[[Any], Any], values: np.ndarray) -> Built:
    y = pytensor.shared(values, DATA, shape=(None, *values.shape[1:]))
    try:
        model = build_model(y)
    except Exception as error:
        error.add_note(
            "build_model gets each series as a PyTensor shared variable. Pass it straight to "
            "observed=, and use tensor operations on it."
        )
        raise
    if not isinstance(model, pm.Model):
        raise TypeError(f"build_model must return its pm.Model; got {type(model).__name__}.")
    observed = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    if y not in ancestors([*observed, *model.potentials]):
        raise ValueError("build_model does not use its argument as data. Pass it to observed=.")
    return Built(model, y)


def build_for_all(build_model: Callable[[Any], Any], example: np.ndarray) -> Built:
    """The model on a placeholder, after checking that it has not read that placeholder's values."""

    def fingerprint(values: np.ndarray) -> str:
        probe = build(build_model, values)
        probe.y.set_value(placeholder(example))
        return model_digest(probe.model)

    built = build(build_model, placeholder(example))
    own = model_digest(built.model)
    others = (np.nan_to_num(example), -7.0 - 3.0 * placeholder(example, len(example) + 1))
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
