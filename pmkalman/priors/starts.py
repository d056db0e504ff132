"""Weak priors in place of a diffuse start, for small counts.

A flat prior lets a state that sees only zeros run to minus infinity, and lets a few events set a
steep slope.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any, cast

import numpy as np

from pmkalman.binding.alignment import align
from pmkalman.core.arrays import (
    Array,
    first_positive,
    is_symbolic,
    known_mean,
    lengths,
    library,
    static_shape,
)
from pmkalman.core.field import Field
from pmkalman.core.initial import DIFFUSE, KNOWN, Role, Start
from pmkalman.core.part import Part
from pmkalman.data.observations import Observations
from pmkalman.priors.sizes import DataSizes
from pmkalman.system import parts_of, system_of

# Prior sds, in sds of the data on the link.
_EMPTY_LEVEL = 1.5  # of a series with only zeros
_SEASON = 1.5
_SLOWEST_WAVE = 6.0  # once the data span it: an epidemic all but vanishes between its seasons
_WHOLE_TREND = 0.7  # what the slope adds over the span of the data, at a mean count up to 1
_STEEPEST = 3.5  # and at most: a straight line that has all of their variance
_FEWEST_EVENTS = 40  # a series with fewer counts as long enough to have so many
_SMALL_COUNT = 10  # a mean, below which a slope needs its prior even without zeros
_WHOLE_EFFECT = 5.0  # what a coefficient adds over the range of its column
_PLENTY = 1e6  # the events that stand for a value that is not censored
_WIDE = 1e3  # where a flat prior would do, but other series need a proper one


def _may_hold(condition: Array) -> np.ndarray:
    """For each entry of the last axis, whether it holds in any series, now or with other data."""
    size = static_shape(condition)[-1] or 1
    return np.ones(size, bool) if is_symbolic(condition) else condition.reshape(-1, size).any(0)


def _moments(
    start: Start, count: int, part: Part, sizes: DataSizes, data: Observations
) -> tuple[Array, Array, np.ndarray]:
    """The mean and the sd, and where they are needed. Each ends in axes of states and outputs."""
    xp, is_count = library(sizes.y), np.array(sizes.is_count)
    sd, mean = sizes.sd[..., None, :], sizes.mean[..., None, :]
    if start.role is Role.LEVEL:
        is_empty = sizes.mean_count <= 0
        sd = sd * xp.where(is_empty, _EMPTY_LEVEL, _WIDE)[..., None, :]
        # Half an event in the whole series, and not at each step.
        no_events, no_failures = (known_mean(counts) <= 0 for counts in sizes.counts)
        mean = mean + ((1.0 * no_failures - no_events) * xp.log(sizes.count))[..., None, :]
        return mean, sd, is_count & _may_hold(is_empty)
    has_zero = reduce(xp.bitwise_or, [(counts <= 0).any(axis=-2) for counts in sizes.counts])
    needed = is_count & _may_hold(has_zero)
    if start.role is Role.SLOPE:
        span = xp.maximum(sizes.span, _FEWEST_EVENTS / sizes.root_count**2)
        per_step = xp.minimum(_WHOLE_TREND * sizes.root_count, _STEEPEST) / span
        needed = needed | (is_count & _may_hold(sizes.mean_count < _SMALL_COUNT))
        return 0 * mean, sd * (per_step / _time_of_a_step(part, data))[..., None, :], needed
    if start.role is Role.SEASONS:
        return 0 * mean, _SEASON * sd, needed
    if start.role is Role.WAVES:
        is_slowest = np.arange(count)[:, None] < 2
        is_seen = sizes.span[..., None, :] >= _first_period(part)
        each = _SEASON / np.ceil(count / 2) ** 0.5
        return 0 * mean, xp.where(is_seen & is_slowest, _SLOWEST_WAVE, each) * sd, needed
    source: Any = parts_of(align(system_of(part), data))[0].source
    X, own = source.rows.value[..., 0, :], library(source.rows.value)
    highest, lowest = (own.where(own.isnan(X), -np.inf, sign * X).max(-2) for sign in (1, -1))
    extent = highest + lowest
    per_unit = _WHOLE_EFFECT / first_positive(extent, abs(highest) / _WIDE)
    return 0 * mean, per_unit[..., None] * sd, _may_hold(extent > 0)[:, None] & needed


def _first_period(part: Part) -> float:
    """Of the first wave, in steps. It is infinite if it is not one fixed number."""
    if part.T.symbolic or part.T.varying or part.T.batch or part.source is not None:
        return np.inf
    return 2 * np.pi / np.arccos(part.T.value.flat[0])


def _time_of_a_step(part: Part, data: Observations) -> Array | float:
    if part.source is None or not part.source.continuous:
        return 1.0
    times = part.source.rows.value[..., 0, 0]
    return first_positive(times.max(-1) - times.min(-1))[..., None] / data.steps


def _shape_of_cov(role: Role | None, count: int) -> np.ndarray:
    if role is Role.SEASONS:  # they sum to zero, and all are alike
        return np.eye(count) - 1 / (count + 1)
    return np.eye(count)


def _proper(start: Start, part: Part, sizes: DataSizes, data: Observations) -> list[Start]:
    outputs = part.Z.rows
    is_shared = bool((part.Z.pattern.sum(0) > 1).any())
    if start.kind != DIFFUSE or start.role is None or (is_shared and not all(sizes.is_count)):
        return [start]
    count = start.size // (copies := 1 if is_shared else outputs)
    mean, sd, needed = _moments(start, count, part, sizes, data)
    needed = np.broadcast_to(needed, (count, outputs))
    if is_shared:  # one output with events holds a level
        needed = (np.all if start.role is Role.LEVEL else np.any)(needed, -1)
        mean, sd = mean.mean(-1, keepdims=True), sd.max(-1, keepdims=True)
    if not (needed := needed.ravel()).any():
        return [start]

    def column(values: Array) -> Field:
        values = values * np.ones((count, copies))
        shaped = values.reshape((*lengths(values)[:-2], 1, start.size, 1))
        return Field(shaped, False, np.ones((start.size, 1), bool))

    means, sds = column(mean), column(sd)
    cov = sds * sds.T * np.kron(_shape_of_cov(start.role, count), np.eye(copies))
    if needed.all():
        return [replace(start, kind=KNOWN, mean=means, cov=cov)]
    return [
        Start(KNOWN, 1, means.take([i], [0]), cov.take([i], [i]), role=start.role)
        if is_needed
        else Start(DIFFUSE, 1)
        for i, is_needed in enumerate(needed)
    ]


def _built_with(starts: tuple[Start, ...], build: Callable[..., Part], *arguments: Any) -> Part:
    return replace(build(*arguments), start=starts)


def as_if_counted(sizes: DataSizes) -> DataSizes:
    """A censored value holds a diffuse state as little as a count of zero does, on either side."""
    if sizes.is_censored is None:
        return sizes
    has_any = sizes.is_censored.any(axis=tuple(range(sizes.y.ndim - 1)))
    events = np.where(sizes.is_censored, 0.0, _PLENTY + 0 * sizes.y)
    counts = tuple(np.where(has_any, events, own) for own in sizes.counts or (np.inf, np.inf))
    return replace(sizes, is_count=(has_any | sizes.is_count).tolist(), counts=counts)


def with_proper_start(part: Part, sizes: DataSizes, data: Observations) -> Part:
    """A start that the user chose has no role, and stays."""
    inner = part.innermost
    starts = tuple(new for old in inner.start for new in _proper(old, inner, sizes, data))
    if starts == inner.start:
        return part
    if (source := inner.source) is not None:  # it builds the part again for other steps
        build = partial(_built_with, starts, source.build.func, *source.build.args)
        source = replace(cast(Any, source), build=build)
    return part.with_inner(replace(inner, start=starts, source=source), None)
