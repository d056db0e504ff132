"""A system written for one series, with parameters that differ by series, output or step."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from pmkalman._support.aliases import Parameter
from pmkalman.components.common import Outputs
from pmkalman.core import arguments
from pmkalman.core.arguments import TimeVarying
from pmkalman.core.arrays import Array, as_array, broadcast_batches, is_symbolic, static_shape
from pmkalman.core.axes import Axis, LeadingLabels, labels_by_axis, only_count
from pmkalman.core.field import Field, together
from pmkalman.core.part import Part
from pmkalman.priors.context import Arguments
from pmkalman.priors.kinds import PublicPrior, Scale


def is_plain(part: Part) -> bool:
    """Whether its matrices are all there is to it."""
    return part.source is None and part.derivation is None


def for_each_copy(
    value: Parameter, name: str, prior: PublicPrior, axes: list[Axis], copies: Outputs
) -> list[Field]:
    """`axes` come before the parameter's own. Or else one that counts the copies may come there."""
    ndim = prior.example().ndim
    sizes = [*axes, *(arguments.required_length(name, (value, at)) for at in range(-ndim, 0))]
    if len(sizes) > 2:
        raise ValueError(f"{name} has {len(sizes)} axes for one series; expected at most a matrix.")
    read: list[Callable[..., Field]] = [arguments.number, arguments.vector, arguments.matrix]
    if copies.labels and ndim < min(arguments.count_axes(value, name), 2):
        field = read[ndim + 1](value, name, copies.axis, *sizes, why=", one for each output")
        each = [field.take([copy], range(field.cols)).T for copy in range(copies.count)]
    else:
        each = [read[len(sizes)](value, name, *sizes)] * copies.count
    is_sigma = isinstance(prior, Scale)
    return [arguments.standard_deviation(x, name) if is_sigma else x for x in each]


def with_own_labels(
    given: Arguments,
    fields: Mapping[str, list[Field]],
    priors: Mapping[str, PublicPrior],
    what: str,
) -> Arguments:
    """A vector or a matrix with labels reaches the function as it was given, or is refused."""
    kept = {}
    for name in fields:
        value, ndim = given[name], priors[name].example().ndim
        plain = value.values if isinstance(value, TimeVarying) else value
        labels = labels_by_axis(plain, as_array(plain, name))
        if ndim and any(own is not None and not only_count(own) for own in labels[-ndim:]):
            if len(labels) > ndim:
                raise ValueError(
                    f"{name} has labels on its last axis, which {what} cannot match, as {name} "
                    "also differs by series, output or step. Put the entries in the order that "
                    f"{what} expects, and leave those labels out."
                )
            kept[name] = value
    return kept


def _as_given(value: Array, ndim: int) -> Array:
    """A field's value, whose core is a number, a vector or a matrix."""
    return (value[..., 0, 0], value[..., 0], value)[ndim]


class OneSeries:
    """`values` has each parameter for one series. One that has several gets a free tensor."""

    def __init__(self, parameters: Mapping[str, tuple[Field, int]], what: str) -> None:
        """Each parameter comes with the number of axes that it has for one series."""
        self._parameters, self._what = parameters, what
        self._free = {
            name: pt.tensor(dtype="float64", shape=field.pattern.shape[:ndim])
            for name, (field, ndim) in parameters.items()
            if field.batch or field.varying
        }
        single = {
            name: _as_given(field.value, ndim)[0] for name, (field, ndim) in parameters.items()
        }
        self.values = single | self._free

    def _used_by(self, field: Field) -> list[str]:
        found = set(ancestors([field.value])) if field.symbolic else set()
        return [name for name, free in self._free.items() if free in found]

    def _refuse(self, used: list[str], what: str) -> ValueError:
        return ValueError(f"{' or '.join(used)} of {self._what} must be one value {what}.")

    def _vectorised(self, may_vary: bool, letter: str, field: Field) -> Field:
        if not (used := self._used_by(field)):
            return field
        values, frame = together([self._parameters[name][0] for name in used])
        if field.batch:
            raise self._refuse(used, "for all series, as it meets an array that has its own series")
        if frame.varying and (field.varying or not may_vary or letter in ("a1", "P1")):
            raise self._refuse(
                used, "for all steps, as it meets a start, regressors, times or a TimeVarying array"
            )
        leading = broadcast_batches([(name, static_shape(x)[:-2]) for name, x in zip(used, values)])
        changes = {
            self._free[name]: pt.as_tensor(_as_given(x, self._parameters[name][1]))
            for name, x in zip(used, values)
        }
        value = vectorize_graph(field.value, changes)
        value = pt.specify_shape(value, (*leading, *static_shape(field.value)))
        # Of the two axes of time, the parameter's and the field's own, one has length 1.
        value = as_array(value.squeeze(-4 if field.varying else -3), self._what)
        if not is_symbolic(value) and not field.varying and not np.isfinite(value).all():
            raise ValueError(
                f"{' or '.join(used)} of {self._what} has a value that is out of range."
            )
        labels = LeadingLabels(
            frame.labels.by_axis + field.labels.by_axis, frame.labels.mixed | field.labels.mixed
        )
        return Field(value, frame.varying or field.varying, field.pattern, labels)

    def for_all_series(self, part: Part, rename: Callable[[Part], Part]) -> Part:
        """With the parameters in place of the free tensors, also in what the part is made from."""
        if is_plain(part):
            return rename(part.map(partial(self._vectorised, True)))
        change = partial(self._vectorised, False)
        if (own := part.derivation) is not None:
            parameters = tuple(change("Z", field) for field in own.parameters)
            own = replace(own, inner=self.for_all_series(own.inner, rename), parameters=parameters)
            return rename(part).derived_by(own, None)
        assert part.source is not None
        if used := self._used_by(part.source.rows):
            raise self._refuse(used, "for all series and steps, as the regressors or times use it")
        return part.source.with_parameters(change, rename).unaligned()
