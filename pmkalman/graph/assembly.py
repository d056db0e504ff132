"""A system as the engines take it: one set of matrices, diagonal noise, and a start at step 1."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pmkalman.core.arrays import Array, broadcast_leading, lengths, library
from pmkalman.core.field import Field, block_diagonal, place, sandwich, side_by_side, stacked
from pmkalman.core.initial import DIFFUSE, STATIONARY, Start
from pmkalman.core.part import Part, densities_of, has_correlated_noise, passing_of
from pmkalman.core.sums import total
from pmkalman.core.validity import guarded
from pmkalman.graph.layout import Layout
from pmkalman.graph.stationary import solve_stationary
from pmkalman.kernels.families.sites import FAMILY_ARRAYS


@dataclass(frozen=True, eq=False)
class Assembled:
    arrays: dict[str, Array]  # those of the layout, each (batch..., steps, rows, cols)
    layout: Layout
    # Blocks of stationary states whose start the kernel solves, and P1 and a1 with zeros for them.
    blocks: tuple[tuple[int, ...], ...] = ()
    unsolved: dict[str, Array] = dataclasses.field(default_factory=dict)


def states_where(part: Part, *, kind: str | None = None, time: int | None = None) -> list[int]:
    """The positions of the states with one kind of start."""
    starts = [start for start in part.start for _ in range(start.size)]
    return [i for i, s in enumerate(starts) if kind in (None, s.kind) and time in (None, s.time)]


def _shock_cov(part: Part) -> Field:
    if part.R is None:
        return part.Q
    return sandwich(part.R, part.Q if part.trusted else guarded(part.Q))


def _embedded(mean: Field, cov: Field, states: list[int], size: int) -> tuple[Field, Field]:
    """The moments of some states, among zeros for the others."""
    if states == list(range(first := states[0], first + len(states))):
        return place(size, 1, [(first, 0, mean)]), place(size, size, [(first, first, cov)])
    embedding = Field.of(np.eye(size)[:, states])
    return embedding @ mean, embedding @ cov @ embedding.T


def _closed(part: Part, T: Field, states: list[int], start: str) -> Field:
    """The transition among some states, which the others must not drive."""
    others = [i for i in range(part.size) if i not in states]
    inner = T.take(states, states)
    if not T.pattern[np.ix_(states, others)].any():
        return inner
    if not T.symbolic:
        raise ValueError(
            f"States with a {start} start are driven, through {part.label('transition')}, by "
            "states with another start. Use Initial.known(..., time=1) or Initial.diffuse() for "
            "them."
        )
    return inner.valid_where(~(abs(T.take(states, others).value).max((-1, -2), keepdims=True) > 0))


def _stationary(T: Field, Q: Field, c: Field) -> tuple[Field, Field]:
    m = T.rows
    transition, driving = broadcast_leading([T.value, side_by_side([Q, c]).value], 2)
    solved = solve_stationary(transition.reshape((-1, m, m)), driving.reshape((-1, m, m + 1)))
    both = Field(solved.reshape(lengths(driving)), False, np.ones((m, m + 1), bool))
    mean = both.take(range(m), [m]) if c.pattern.any() else c
    return mean, both.take(range(m), range(m))


def first_state(part: Part, shock_cov: Field | None = None) -> tuple[Field, Field]:
    """The mean and covariance of x_1. Both are zero for a diffuse state."""
    m, T, c = part.size, part.T.first(), (part.c or Field.zeros(part.size, 1)).first()
    Q = (shock_cov or _shock_cov(part)).first()
    means: dict[int, list[tuple[int, int, Field]]] = {0: [], 1: []}
    covs: dict[int, list[tuple[int, int, Field]]] = {0: [], 1: []}
    for offset, start in zip(np.cumsum([0, *(s.size for s in part.start)]).tolist(), part.start):
        if start.mean is not None and start.cov is not None:
            means[start.time].append((offset, 0, start.mean))
            covs[start.time].append(
                (offset, offset, start.cov if start.time else guarded(start.cov))
            )
    if still := states_where(part, kind=STATIONARY, time=0):
        moments = _stationary(
            _closed(part, T, still, "stationary"), Q.take(still, still), c.take(still, [0])
        )
        mean, cov = _embedded(*moments, still, m)
        time = 0 if covs[0] else 1  # the same moments at both, but shocks may tie blocks together
        means[time].append((0, 0, mean))
        covs[time].append((0, 0, cov))
    if covs[0]:
        early = states_where(part, time=0)
        step = _closed(part, T, early, "time-0")
        mean = step @ place(m, 1, means[0]).take(early, [0]) + c.take(early, [0])
        cov = sandwich(step, place(m, m, covs[0]).take(early, early)) + Q.take(early, early)
        mean, cov = _embedded(mean, cov, early, m)
        means[1].append((0, 0, mean))
        covs[1].append((0, 0, cov))
    return place(m, 1, means[1]), place(m, m, covs[1])


def _left_to_the_kernel(part: Part, start: Field) -> list[int]:
    """The states whose stationary start depends on parameters, and on no other states."""
    still = states_where(part, kind=STATIONARY, time=0)
    others = [i for i in range(part.size) if i not in still]
    closed = not part.T.pattern[np.ix_(still, others)].any()
    return still if start.symbolic and closed and states_where(part, time=0) == still else []


def _unsolved(
    parts: Sequence[Part], a1: list[Field], P1: list[Field]
) -> tuple[tuple[tuple[int, ...], ...], dict[str, Array]]:
    a1, P1, blocks, offset = list(a1), list(P1), [], 0
    for i, part in enumerate(parts):
        if still := _left_to_the_kernel(part, P1[i]):
            starts = (Start(DIFFUSE, s.size) if s.time == 0 else s for s in part.start)
            a1[i], P1[i] = first_state(replace(part, start=tuple(starts)))
            blocks.append(tuple(offset + state for state in still))
        offset += part.size
    return tuple(blocks), {
        "P1": block_diagonal(P1).value,
        "a1": stacked(a1).value,
    } if blocks else {}


def _without_first_step(field: Field) -> Field:
    """Nothing reads the first step of the dynamics once the start is set, so it may be NaN."""
    if field.symbolic or not field.varying or np.isfinite(field.value[..., 0, :, :]).all():
        return field
    value = field.value.copy()
    value[..., 0, :, :] = 0.0
    return field.holding(value)


def _held(field: Field, passing: Field, diagonal: float = 1.0) -> Field:
    """With a multiple of the identity at the steps into which no time passes."""
    still = diagonal * np.eye(field.rows, field.cols)
    if not field.symbolic and (field.value == still).all():
        return field
    moving = field * (passing * field.pattern)
    return moving + (-passing + 1.0) * still if diagonal else moving


def _noise(parts: Sequence[Part]) -> tuple[Field, Field | None]:
    """The variances of independent noise, and the covariance of the rest."""
    if sum((part.h is not None) + (part.H is not None) for part in parts) > 1:
        parts = [
            part if part.trusted else part.map(lambda k, f: guarded(f) if k in "hH" else f)
            for part in parts
        ]
    if not has_correlated_noise(parts):
        return total(parts, "h"), None
    H = total(parts, "H")
    if H.varying:  # NaN on the diagonal marks a step where that output is missing
        xp = library(H.value)
        unknown = xp.isnan(H.diagonal().value)
        H = H.holding(xp.where(unknown | unknown.swapaxes(-1, -2), 0.0, H.value))
        return Field(xp.where(unknown, np.nan, 0.0), True, np.ones((H.rows, 1), bool)), H
    return Field.zeros(H.rows, 1), H


def assemble(parts: Sequence[Part]) -> Assembled:
    """Correlated observation noise becomes extra states, so that outputs update one at a time."""
    T, Z, c = ([total([part], letter) for part in parts] for letter in "TZc")
    Q = [_shock_cov(part) for part in parts]
    a1, P1 = map(list, zip(*map(first_state, parts, Q)))
    if (passing := passing_of(parts)) is not None:
        T, Q, c = ([_without_first_step(field) for field in fields] for fields in (T, Q, c))
        T = [_held(field, passing) for field in T]
        Q, c = ([_held(field, passing, 0.0) for field in fields] for fields in (Q, c))
    h, H = _noise(parts)
    if H is not None or not any(part.size for part in parts):
        H = H or Field.zeros(h.rows, h.rows)
        extra = (Field.zeros(H.rows, H.rows), Field.of(np.eye(H.rows)), H, H.first())
        for fields, field in zip((T, Z, Q, P1, c, a1), (*extra, *[Field.zeros(H.rows, 1)] * 2)):
            fields.append(field)
    T, Q, c = ([_without_first_step(field) for field in fields] for fields in (T, Q, c))
    whole = {
        "T": block_diagonal(T),
        "Z": side_by_side(Z),
        "Q": block_diagonal(Q),
        "h": h,
        "P1": block_diagonal(P1),
        "c": stacked(c),
        "d": total(parts, "d"),
        "a1": stacked(a1),
    }
    if family := densities_of(parts):
        whole |= {name: total(parts, name) for name in FAMILY_ARRAYS}
    offsets = np.cumsum([0, *(field.rows for field in T)])

    def free_entries(fields: list[Field]) -> tuple[tuple[int, int], ...]:
        found = [
            np.argwhere(f.pattern) + offset for f, offset in zip(fields, offsets) if f.symbolic
        ]
        return tuple((int(i), int(j)) for entries in found for i, j in entries)

    def started(**how: Any) -> tuple[int, ...]:
        pairs = zip(parts, offsets)
        return tuple(int(first + i) for part, first in pairs for i in states_where(part, **how))

    layout = Layout(
        states=whole["T"].rows,
        outputs=h.rows,
        varying=tuple(name for name, field in whole.items() if field.varying),
        diffuse=started(kind=DIFFUSE),
        stationary=started(kind=STATIONARY, time=0),
        free_T=free_entries(T),
        free_Q=free_entries(Q),
        family=family,
    )
    arrays = {name: whole[name].value for name in layout.arrays}
    return Assembled(arrays, layout, *_unsolved(parts, a1, P1))
