"""A system in words, as text and as HTML."""

from collections.abc import Sequence
from html import escape
from typing import Any

from pytensor.graph.basic import Constant

from pmkalman._support.aliases import Label
from pmkalman.core.arrays import Shape, Tensor
from pmkalman.core.part import Part
from pmkalman.core.requests import Request

_HEADER = ("component", "states", "start", "parameters", "varies in time")


def _parameters(part: Part, missing: list[str]) -> list[str]:
    """The nearest named variables that the part depends on."""
    waiting: list[Tensor] = [field.value for _, field in part.fields() if field.symbolic]
    names: dict[str, None] = {}
    seen = set()
    while waiting:
        variable = waiting.pop(0)
        if variable not in seen:
            seen.add(variable)
            if variable.name and not isinstance(variable, Constant):
                names[variable.name] = None
            elif variable.owner:
                waiting.extend(variable.owner.inputs)
    if missing:
        return [*names, *(f"{name}=AUTO" for name in missing)]
    if names or seen:
        return list(names) or ["(unnamed expressions)"]
    numbers = (("state sd", part.Q.diagonal()), ("noise sd", part.h))
    return [
        f"{label} {_shorten([f'{abs(v) ** 0.5:.4g}' for v in field.value.ravel()])}"
        for label, field in numbers
        if field is not None and field.value.size == field.rows and field.pattern.any()
    ]


def _shorten(items: Sequence[Any]) -> str:
    shown = items if len(items) <= 4 else [*items[:2], "...", f"{items[-1]} ({len(items)} in all)"]
    return ", ".join(map(str, shown))


def _rows(
    parts: Sequence[Part], requests: Sequence[Request], states: Sequence[Label]
) -> list[tuple[str, ...]]:
    rows, used = [], 0
    for place, part in enumerate(parts):
        missing = [name for request in requests for name in request.missing_at(place)]
        several = len({s.describe() for s in part.start}) > 1
        starts = [f"{s.size} {s.describe()}" if several else s.describe() for s in part.start]
        starts = starts if several else starts[:1]
        varying = dict.fromkeys(name for name, field in part.fields() if field.varying)
        cells = (
            _shorten(states[used : used + part.size]),
            *map(", ".join, (starts, _parameters(part, missing), varying)),
        )
        rows.append((part.name, *(cell or "-" for cell in cells)))
        used += part.size
    return rows


def _title(parts: Sequence[Part], states: Sequence[Label], batch: Shape) -> str:
    counts = ((len(states), "state"), (parts[0].Z.rows, "output"))
    title = "System with " + " and ".join(f"{n} {word}{'s' * (n != 1)}" for n, word in counts)
    return title + (f", batch shape {batch}".replace("None", "?") if batch else "")


def as_text(
    parts: Sequence[Part], requests: Sequence[Request], states: Sequence[Label], batch: Shape
) -> str:
    rows = [_HEADER, *_rows(parts, requests, states)]
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([_title(parts, states, batch), *lines])


def as_html(
    parts: Sequence[Part], requests: Sequence[Request], states: Sequence[Label], batch: Shape
) -> str:
    def line(tag: str, row: Sequence[str]) -> str:
        cells = (f'<{tag} style="text-align:left">{escape(cell)}</{tag}>' for cell in row)
        return f"<tr>{''.join(cells)}</tr>"

    body = "".join(line("td", row) for row in _rows(parts, requests, states))
    return (
        f'<table class="tex2jax_ignore mathjax_ignore"><caption>{_title(parts, states, batch)}'
        f"</caption><thead>{line('th', _HEADER)}</thead><tbody>{body}</tbody></table>"
    )
