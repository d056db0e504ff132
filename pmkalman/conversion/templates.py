"""Parts whose matrices are expressions of exogenous data, or of the number of steps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pmkalman._support.aliases import Label
from pmkalman.binding.alignment import in_steps
from pmkalman.binding.horizon import Horizon
from pmkalman.binding.source import Source
from pmkalman.components.common import Outputs, stateless
from pmkalman.components.regressors import Regressors, Words, regressor_rows, with_model_labels
from pmkalman.core.arrays import INTERPRETED, Array, Tensor, current_length, is_symbolic, library
from pmkalman.core.field import Field
from pmkalman.core.origins import present_value
from pmkalman.core.part import OUTPUT_LETTERS, Part
from pmkalman.data.observations import Observations
from pmkalman.data.tables import Table, from_polars, read_table


class Exogenous(NamedTuple):
    name: str
    placeholder: Tensor  # shaped (steps,) or (steps, columns)
    values: Array  # (steps, columns)
    columns: list[Label]


@dataclass(frozen=True, eq=False)
class Template:
    """A part in terms of placeholders."""

    part: Part
    exogenous: tuple[Exogenous, ...]
    steps: Tensor
    examples: Mapping[Tensor, np.ndarray]  # a value for each parameter

    def _filled(self, rows: Array) -> dict[Tensor, Tensor]:
        values, filled, first = pt.as_tensor(rows)[:, 0], {}, 0
        for own in self.exogenous:
            columns = values[:, first : (first := first + len(own.columns))]
            columns = columns if own.placeholder.ndim == 2 else columns[:, 0]
            filled[own.placeholder] = columns.astype(own.placeholder.dtype)
        return filled | {self.steps: values.shape[0].astype(self.steps.dtype)}

    def over(self, rows: Field) -> Part:
        """NaN in the rows is kept out of the expressions, or it would poison the gradient."""
        if rows.batch:
            raise ValueError(
                f"The regressors of {self.part.name!r} have an axis of series, but a model of "
                "pymc-extras has one row for each step. Give them shaped (steps, columns)."
            )
        xp, now = library(rows.value), present_value(pt.as_tensor(rows.value))
        holes = xp.isnan(rows.value) if now is not None and np.isnan(now).any() else None
        filled = self._filled(rows.value if holes is None else xp.where(holes, 0.0, rows.value))

        def completed(letter: str, field: Field) -> Field:
            if not field.symbolic:
                return field
            value = graph_replace(field.value, filled, strict=False)
            if holes is not None and field.varying and letter in OUTPUT_LETTERS:
                value = pt.where(~holes.any(axis=-1, keepdims=True), value, np.nan)
            is_numbers = not rows.symbolic and not set(ancestors([value])) & set(self.examples)
            numbers = present_value(value) if is_numbers else None
            return field.holding(value if numbers is None else numbers)

        return self.part.map(completed)

    def require_continuation(self, past: Field, future: Field) -> None:
        """The expressions must give more steps, and leave the earlier ones as they are."""
        fields = [field.value for _, field in self.part.fields() if field.symbolic]
        if past.symbolic or future.symbolic or future.batch or not fields:
            return
        rows, n = np.nan_to_num(np.concatenate([past.value, future.value])), past.steps
        short = evaluated(fields, {**self.examples, **self._filled(rows[:n])})
        try:
            long = evaluated(fields, {**self.examples, **self._filled(rows)})
        except (ValueError, IndexError, AssertionError):
            long = None
        varying = [field for _, field in self.part.fields() if field.varying]
        if (
            long is None
            or any(not is_symbolic(field.steps) and field.steps == n for field in varying)
            or not all(np.allclose(a, b[:n], 1e-9, 0, equal_nan=True) for a, b in zip(short, long))
        ):
            raise ValueError(
                f"{self.part.name!r} cannot go on after the data: its matrices have a fixed number "
                "of steps, or later rows would change the earlier ones. Fit the model with the "
                "later steps as NaN in the data, and read them from pk.decompose."
            )


def evaluated(tensors: Sequence[Tensor], values: Mapping[Tensor, Any]) -> list[np.ndarray]:
    given = {variable: pt.as_tensor(value) for variable, value in values.items()}
    with np.errstate(all="ignore"):
        return pytensor.function([], graph_replace(tensors, given, strict=False), INTERPRETED)()


def _template_of(source: Source) -> Template:
    return cast(Template, source.build.args[0])


@dataclass(frozen=True, eq=False)
class Steps(Source):
    """Its rows only count the steps."""

    rows: Field
    build: partial[Part]

    follows_the_data = True

    def part(self, rows: Field) -> Part:
        part = self.build(rows)
        part = part if rows.varying else part.map(lambda _, field: field.first())
        return replace(part, source=replace(self, rows=rows))

    @staticmethod
    def _rows(steps: Any) -> Field:
        return Field(library(steps).zeros((steps, 1, 1)), True, np.ones((1, 1), bool))

    def aligned(self, part: Part, data: Observations) -> Part:
        return self.part(self._rows(data.steps))

    def future(self, part: Part, data: Observations, horizon: Horizon) -> Field:
        rows = self._rows(horizon.data.steps)
        _template_of(self).require_continuation(self.rows, rows)
        return rows


class ExogenousRows(Regressors):
    """The columns of all exogenous data of a part. Later rows may come under the data's names."""

    takes_regressors = False  # or `summary` would report its states as coefficients
    words = Words("the exogenous data", "regressors", "regressors")

    @property
    def _moves_the_states(self) -> bool:
        part = _template_of(self).part
        return any(field and field.varying for field in (part.T, part.Q, part.R, part.c))

    @property
    def keys(self) -> Sequence[Label]:
        return [*super().keys, *(own.name for own in _template_of(self).exogenous)]

    def aligned(self, part: Part, data: Observations) -> Part:
        if self._moves_the_states:
            in_steps(self.rows, part.label(self.words.past), data, gaps=False)
        return super().aligned(part, data)

    def _given(self, part: Part, horizon: Horizon) -> Any:
        given, all_data = horizon.regressors, _template_of(self).exogenous
        is_dict = isinstance(given, Mapping) and not isinstance(given, xr.Dataset)
        named = cast(Mapping[Label, Any], given) if is_dict else {}
        if not any(own.name in named for own in all_data):
            return super()._given(part, horizon)
        if lacking := [own.name for own in all_data if own.name not in named]:
            raise ValueError(f"regressors lacks {lacking}. Give later rows for all exogenous data.")
        if len(all_data) == 1:
            return named[all_data[0].name]
        frames = [_as_frame(named[own.name], own) for own in all_data]
        if not all(frame.index.equals(frames[0].index) for frame in frames):
            raise ValueError("The entries of regressors differ in their rows. Give all the same.")
        return pd.concat(frames, axis=1).set_axis(self.table.columns, axis=1)

    def future(self, part: Part, data: Observations, horizon: Horizon) -> Field:
        if self._moves_the_states:  # then every step matters, also one that is not asked for
            horizon = replace(horizon, needed=np.ones_like(horizon.needed))
        rows = super().future(part, data, horizon)
        _template_of(self).require_continuation(self.rows, rows)
        return rows


class RegressionRows(ExogenousRows):
    """Of a part with no states, or with a coefficient for each column."""

    takes_regressors = True


def _as_frame(given: Any, own: Exogenous) -> pd.DataFrame:
    frame = pd.DataFrame(from_polars(given))
    frame = frame[own.columns] if set(own.columns) <= set(frame.columns) else frame
    if frame.shape[1] != len(own.columns):
        raise ValueError(f"regressors[{own.name!r}] must have the columns {own.columns}.")
    return frame


def _table_of(exogenous: Sequence[Exogenous]) -> tuple[Table, Field]:
    labels = pd.Index([label for own in exogenous for label in own.columns])
    if not labels.is_unique:
        labels = pd.Index([f"{own.name}[{label}]" for own in exogenous for label in own.columns])
    pieces = [own.values for own in exogenous]
    if len({current_length(piece, 0) for piece in pieces}) > 1:
        names = [own.name for own in exogenous]
        raise ValueError(f"{names} differ in length. Give each a row for each row of the data.")
    values = pieces[0] if len(pieces) == 1 else library(*pieces).concatenate(pieces, axis=1)
    table = read_table(values, exogenous[0].name)
    rows = regressor_rows(table.values, len(labels))
    return replace(with_model_labels(table, rows, labels), columns=labels), rows


def with_source(template: Template) -> list[Part]:
    """The part, which follows the exogenous data and the steps if it depends on them.

    Where the data are no plain regressors, a second and empty part asks for their later rows.
    """
    part = template.part
    used = set(ancestors([field.value for _, field in part.fields() if field.symbolic]))
    own = tuple(data for data in template.exogenous if data.placeholder in used)
    build = partial(Template.over, template := replace(template, exogenous=own))
    if not own:
        return [Steps(Field.zeros(1, 1), build).unaligned() if template.steps in used else part]
    table, rows = _table_of(own)
    is_regression = own[0].name == f"data_{part.name}" and part.size == part.Q.rows == rows.cols
    if is_regression or not part.size:
        return [RegressionRows(table, rows, build).unaligned()]
    empty = stateless(Outputs.read(part.Z.rows), Part, name=f"{part.name}_data")
    asking = partial(Template.over, replace(template, part=replace(empty, outputs=part.outputs)))
    return [
        ExogenousRows(table, rows, build).unaligned(),
        RegressionRows(table, rows, asking).unaligned(),
    ]
