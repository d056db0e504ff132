"""Means with their credible bands, and the data beside them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pmkalman._support.aliases import Label, Probabilities, Transform
from pmkalman._support.notes import note
from pmkalman.plots.drawing import GUIDE, as_text, literal, times
from pmkalman.posterior.samples import flat_columns, require_transform
from pmkalman.tables.intervals import exact_moments, expected_values, intervals, is_untouched
from pmkalman.tables.means import led_by_median

_INNER = 0.5
_MOST_DOTS = 150
_MOST_HEIGHT = 5.0  # of a band with far tails, over that of the data and the median
_MOST_EXACT = 300_000  # draws times steps, beyond which exact bands would take seconds


def unchanged(values: np.ndarray) -> np.ndarray:
    return values


class Distribution(NamedTuple):
    draws: xr.DataArray | None
    mean: xr.DataArray  # for each draw, or without an `sd` the draws themselves
    sd: xr.DataArray | None
    expected: xr.DataArray | None = None  # the mean of a family's observation, given each draw

    @classmethod
    def of(cls, result: xr.Dataset, name: str) -> "Distribution":
        """By its exact moments, where the result has those."""
        draws = result[name] if name in result and "draw" in result[name].dims else None
        moments = exact_moments(result, name)
        if moments is None or (draws is not None and not is_untouched(draws, *moments)):
            return cls(None, result[name], None, expected_values(result, name))
        return cls(draws, *moments)

    @classmethod
    def of_draws(cls, draws: xr.DataArray) -> "Distribution":
        return cls(None, draws, None)


@dataclass(frozen=True)
class Style:
    """Which intervals to draw, and on what scale."""

    masses: tuple[float, ...]  # the widest first
    transform: Transform = unchanged

    @classmethod
    def read(cls, prob: Probabilities, transform: Transform | None = None) -> "Style":
        """A single probability gets an inner band too."""
        masses = sorted(np.atleast_1d(prob).tolist(), reverse=True)
        if not masses or not all(isinstance(mass, float) and 0 < mass < 1 for mass in masses):
            raise ValueError(f"prob must be between 0 and 1; got {prob!r}.")
        require_transform(transform)
        inner = [_INNER] if np.ndim(prob) == 0 and masses[0] > _INNER else []
        return cls((*masses, *inner), transform or unchanged)

    def summarise(self, values: Distribution) -> tuple[np.ndarray, list[np.ndarray], bool]:
        """The centre and the intervals as `table` has them, and whether that is the median."""
        transform = None if self.transform is unchanged else self.transform
        draws, mean, sd, expected = values
        is_large = draws is not None and mean.size > _MOST_EXACT
        centres, sd = (draws, None) if draws is not None and is_large else (mean, sd)
        rows = intervals(centres, sd, list(self.masses), transform, expected=expected)
        rows = led_by_median(rows, names_the_row=False)  # so that a picture warns only once
        ends = [
            rows[[f"{end}_{100 * mass:g}" for end in ("lower", "upper")]] for mass in self.masses
        ]
        is_median = rows.columns[0] == "median"
        is_plain = not (transform or is_median or "reference" in mean.coords)
        line = flat_columns(mean).mean(1) if is_large and is_plain else rows.iloc[:, 0].to_numpy()
        return line, [pair.to_numpy().T for pair in ends], is_median

    def centre(self, values: xr.DataArray) -> float:
        return float(self.transform(np.median(values.to_numpy(), keepdims=True)).item())

    def of_data(self, values: np.ndarray, near: float) -> np.ndarray:
        """Transformed data. `near` is about where the picture has its last ones."""
        with np.errstate(all="ignore"):
            moved = self.transform(values)
        if (known := np.flatnonzero(~np.isnan(values))[-12:]).size:
            raw, own = (abs(np.median(x[known]) - near) for x in (values, moved))
            if np.isfinite(near) and not own <= max(10 * raw, abs(near)):
                note(
                    "The observed data seem to be on the original scale already, and transform= "
                    "applies to them too. Pass them as they were fitted, such as their logarithms."
                )
        return moved


def joinable(x: Any, values: np.ndarray) -> tuple[Any, np.ndarray]:
    """Without the gaps if most values stand alone, as those of a coarser output do."""
    known = np.flatnonzero(~np.isnan(values))
    is_sparse = len(known) > 2 and np.median(np.diff(known)) > 1
    return (x[known], values[known]) if is_sparse else (x, values)


def draw_data(
    ax: Any, x: Any, values: np.ndarray, joined: bool = False, label: str = "observed"
) -> None:
    """Dots, or a line if there are so many that dots would hide a season."""
    look: dict[str, Any] = {"markersize": 3.5, "linestyle": "none"}
    x, values = joinable(x, values)
    is_line = (joined or len(values) > _MOST_DOTS) and not getattr(x, "has_duplicates", False)
    if is_line:  # a value between two gaps still needs its dot
        beside = np.pad(~np.isnan(values), 1)
        alone = np.flatnonzero(~beside[:-2] & ~beside[2:]).tolist()
        look = {"markersize": 2.5, "linewidth": 0.9, "markevery": alone}
    plain = {"color": "0.2", "alpha": 0.7, "marker": "o", "markeredgewidth": 0, "zorder": 1.5}
    ax.plot(times(x), values, label=label, **plain, **look)


def draw_band(
    ax: Any, values: Distribution, style: Style, label: str = "mean", color: str = "C0"
) -> None:
    """Equal-tailed bands. A coarser output is drawn where its periods end."""
    x, (mean, bands, is_median) = times(values.mean["time"].to_index()), style.summarise(values)
    if is_median:
        label = "median" if label == "mean" else f"median {label}"
    if (
        "output_period" in values.mean.coords
        and (ends := values.mean["output_period"].values != "").any()
    ):
        x, mean, bands = x[ends], mean[ends], [band[:, ends] for band in bands]
    if len(known := joinable(np.arange(len(x)), mean)[0]) < len(x):  # as between polls
        x, mean, bands = x[known], mean[known], [band[:, known] for band in bands]
    before = ax.dataLim.intervaly.copy()
    for at, (mass, (low, high)) in enumerate(zip(style.masses, bands)):
        look = {
            "color": color,
            "alpha": min(0.2 + 0.1 * at, 1),
            "label": f"{100 * mass:g}% interval" if color == "C0" else None,
        }
        if len(x) == 1:
            ax.vlines(x, low, high, linewidth=8, **look)
        else:
            ax.fill_between(x, low, high, linewidth=0, **look)
    ax.plot(x, mean, color=color, linewidth=1.4, marker="o" * (len(x) == 1), label=label)
    if is_median:
        _cut_far_tails(ax, np.r_[before, mean, bands[0][:, 0]])


def _cut_far_tails(ax: Any, essential: np.ndarray) -> None:
    """Let bands run off the axes, before they flatten the data and the median."""
    if farthest := _MOST_HEIGHT * abs(essential[np.isfinite(essential)]).max(initial=0):
        ax.dataLim.intervaly = ax.dataLim.intervaly.clip(-farthest, farthest)
        ax.autoscale_view(scalex=False)


def draw_forest(
    ax: Any,
    values: Distribution,
    style: Style,
    dim: str = "state",
    label: str = "states that do not change",
    color: str = "C0",
    below: bool = False,
) -> None:
    """A row for each entry of `dim`, with its mean and its intervals."""
    mean, bands, is_median = style.summarise(values)
    label = f"{label} (medians)" if is_median else label
    draw_rows(ax, values.mean.get_index(dim), mean, bands, label, color, below)
    ax.axvline(style.transform(np.zeros(1))[0], **GUIDE)


def draw_rows(
    ax: Any,
    names: Iterable[Label],
    centres: np.ndarray,
    bands: list[np.ndarray],
    label: str,
    color: str = "C0",
    below: bool = False,
) -> None:
    """The widest band comes first. With `below`, the rows follow those that the axes have."""
    above = [tick.get_text() for tick in ax.get_yticklabels()] if below else []
    rows = np.arange(len(above), count := len(above) + len(centres))
    for at, (low, high) in enumerate(bands):
        ax.hlines(rows, low, high, color=color, linewidth=1 + 2 * at)
    ax.plot(centres, rows, "o", color=color, markerfacecolor="white")
    ax.set_yticks(range(count), above + [literal(as_text(name)) for name in names])
    ax.set(ylim=(count - 0.5, -0.5), xlabel=label)
