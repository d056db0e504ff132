"""Extra states that let a part remember its own past outputs, for `Lagged` and `Aggregated`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pmkalman.core.arrays import Array, is_symbolic, library
from pmkalman.core.field import Field, block_diagonal, place, stacked
from pmkalman.core.initial import STATIONARY, Start
from pmkalman.core.part import Part
from pmkalman.core.sums import total
from pmkalman.data.observations import Observations


def state_name(part: Part, word: str, output: int) -> str:
    if part.Z.rows == 1:
        return f"{part.name}_{word}"
    return f"{part.name}_{word}[{output if part.outputs is None else part.outputs[output]}]"


def with_states(
    part: Part, names: Sequence[str], T: Field, R: Field, c: Field, start: Start
) -> Part:
    """More states, with their rows of T, R and c. The outputs do not see them yet."""
    m, size = part.size, part.size + len(names)
    return replace(
        part,
        T=place(size, size, [(0, 0, part.T), (m, 0, T)]),
        Z=place(part.Z.rows, size, [(0, 0, part.Z)]),
        R=place(size, R.cols, [(0, 0, total([part], "R")), (m, 0, R)]),
        c=place(size, 1, [(0, 0, total([part], "c")), (m, 0, c)]),
        start=(*part.start, start),
        states=(*part.states, *names),
        shocks=part.states if part.shocks is None else part.shocks,
    )


def noisy_outputs(part: Part, outputs: Sequence[int]) -> list[int]:
    """Those of the outputs whose noise must become states. Correlated noise moves as a whole."""
    if part.H is not None:
        return list(range(part.Z.rows))
    return [] if part.h is None else [i for i in outputs if part.h.pattern[i, 0]]


def with_noise_as_states(part: Part, moved: list[int]) -> Part:
    if not moved:
        return part
    (p, m), r, count = part.Z.pattern.shape, part.Q.rows, len(moved)
    names = [state_name(part, "noise", i) for i in moved]
    R = Field.of(np.eye(count, r + count, r))
    start = Start(STATIONARY, count, time=0)
    wider = with_states(part, names, Field.zeros(count, m + count), R, Field.zeros(count, 1), start)
    return replace(
        wider,
        Z=wider.Z + np.c_[np.zeros((p, m)), np.eye(p)[:, moved]],
        Q=block_diagonal([part.Q, total([part], "H").take(moved, moved)]),
        h=part.h and part.h * ~np.isin(np.arange(p), moved)[:, None],
        H=None,
        shocks=(*(wider.shocks or ()), *names),
    )


def contributes(part: Part, output: int) -> bool:
    return bool(part.Z.pattern[output].any() or (part.d and part.d.pattern[output, 0]))


def of_step_before(field: Field) -> Field:
    """With zeros for what is unknown. `holes` marks the outputs that would have needed it."""
    if not field.varying:
        return field
    xp, value = library(field.value), field.value
    value = xp.concatenate([0 * value[..., :1, :, :], value[..., :-1, :, :]], axis=-3)
    return field.holding(xp.where(xp.isnan(value), 0.0, value))


def holes(part: Part, firsts: dict[int, Array]) -> Field:
    """An intercept of NaN where an output needs a step before the data, or a row that is NaN.

    `firsts` has, for some outputs, the first step that each step needs.
    """
    rows = []
    for output in range(part.Z.rows):
        if output not in firsts:
            rows.append(Field.zeros(1, 1))
            continue
        first: Any = firsts[output]
        inputs = (field.take([output], range(field.cols)) for field in (part.Z, total([part], "d")))
        varying = [field.value[..., 0, :].sum(-1) for field in inputs if field.varying]
        xp = library(first, *varying)
        is_unknown = first < 0
        for values in varying:
            own, start = xp.isnan(values) * 1, xp.maximum(first, 0)
            so_far = own.cumsum(-1)
            is_unknown = is_unknown | (so_far - xp.take(so_far - own, start, axis=-1) > 0)
        value = xp.where(is_unknown, np.nan, 0.0).astype("float64")[..., None, None]
        rows.append(Field(value, True, np.ones((1, 1), bool)))
    return stacked(rows)


def require_complete(part: Part, data: Observations | None, remedy: str) -> None:
    """Refuse an observation that falls in a hole."""
    if data is None or is_symbolic(data.values) or part.d is None or part.d.symbolic:
        return
    if (bad := np.isnan(part.d.value[..., 0]) & ~np.isnan(data.values)).any():
        *_, step, output = np.argwhere(bad)[0]
        raise ValueError(
            f"The value of output {output} at {data.time[step]} needs {part.name!r} at earlier "
            f"times, which lie before the data or lack their regressors. {remedy}"
        )
