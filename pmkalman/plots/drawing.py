"""What the plots share: axes, time, and credible bands."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pmkalman._support.aliases import Label, Probabilities, Transform
from pmkalman._support.notes import note
from pmkalman.core.axes import Axis, take_along
from pmkalman.data.observations import read_observations
from pmkalman.data.periods import as_periods
from pmkalman.data.stamps import is_dated, is_ordered, like
from pmkalman.posterior.samples import flat_columns, require_transform
from pmkalman.tables.intervals import exact_moments, intervals, is_untouched

_CORE_DIMS = {
    "lag",
    "horizon",
    "origin",
    "release",
    "chain",
    "draw",
    "time",
    "row",
    "state",
    "output",
    "shock",
    "component",
    "regressor",
}
MOST_PANELS = 6
GUIDE = {"color": "0.4", "linestyle": "--", "linewidth": 0.8}
_INNER = 0.5
_MOST_DOTS = 150
_MOST_EXACT = 300_000  # draws times steps, beyond which exact bands would take seconds
_SHIELD = "\N{ZERO WIDTH SPACE}"
_SECONDS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}


def require(result: Any, names: tuple[str, ...], maker: str) -> None:
    if not isinstance(result, xr.Dataset) or not any(name in result for name in names):
        raise TypeError(f"Expected the result of {maker}, a Dataset with {' or '.join(names)}.")


def axes_for(ax: Any, count: int, height: float = 2.4) -> np.ndarray:
    """The given axes as a flat array, or a new column of them that shares time."""
    if ax is None:
        import matplotlib.pyplot as plt

        size = (9, max(height * count, 3.6))
        ax = plt.subplots(count, sharex=True, figsize=size, layout="constrained")[1]
    axes = np.ravel(ax)
    if len(axes) != count:
        raise ValueError(f"ax has {len(axes)} axes; this plot needs {count}.")
    return axes


def literal(label: Any) -> str:
    """Text that matplotlib does not read as mathematics."""
    return str(label).replace("$", r"\$")


def legend_label(label: Any) -> str:
    """Matplotlib leaves out a label that begins with an underscore, so `legend` puts that back."""
    return _SHIELD * str(label).startswith("_") + literal(label)


def as_text(time: Any) -> str:
    return f"{time:.6g}" if isinstance(time, float) else str(time).removesuffix(" 00:00:00")


def output_label(output: Label, word: str) -> str:
    if output == 0:
        return word
    return f"{word} {output}" if isinstance(output, int) else literal(output)


def pick(result: xr.Dataset, dim: str, wanted: Any) -> list[Any]:
    labels = result[dim].to_index().tolist()
    chosen = (
        labels if wanted is None else list(wanted) if isinstance(wanted, list | tuple) else [wanted]
    )
    if unknown := [label for label in chosen if label not in labels]:
        raise ValueError(f"There is no {dim} {unknown[0]!r}; choose from {labels[:20]}.")
    return chosen


def first_few(labels: list[Any], dim: str, keyword: str, most: int = MOST_PANELS) -> list[Any]:
    if len(labels) > most:
        note(
            f"Only the first {most} of {len(labels)} {dim}s are drawn. Pass {keyword}= for the "
            f"others, such as {labels[most]!r}."
        )
    return labels[:most]


def _series_dims(result: xr.Dataset) -> list[str]:
    dims = map(str, result.dims)
    return [dim for dim in dims if dim not in _CORE_DIMS and not dim.startswith("other_")]


def listed_series(series: Any) -> list[Any]:
    """A tuple is one label."""
    if not isinstance(series, list | pd.Index | np.ndarray):
        return [series]
    if not len(series):
        raise ValueError("series is empty; expected at least one label.")
    return list(series)


def panels_for(ax: Any, series: list[Any], rows: int, height: float = 2.4) -> np.ndarray:
    """Axes shaped (series, rows), with each series' first one titled."""
    if ax is None and rows > 1 and len(series) > 1:
        import matplotlib.pyplot as plt

        size = (6 * len(series), height * rows)
        ax = plt.subplots(rows, len(series), sharex=True, figsize=size, layout="constrained")[1].T
    axes = axes_for(ax, rows * len(series), height).reshape(len(series), rows)
    for first, label in zip(axes[:, 0], series):
        if label is not None:
            first.set_title(literal(label), pad=20)  # above the legend
    return axes


def one_series(result: xr.Dataset, series: Any) -> xr.Dataset:
    if not (batch := _series_dims(result)):
        return result
    if len(batch) > 1 or (series is None and result.sizes[batch[0]] > 1):
        example = result[batch[0]].to_index()[:1].tolist()[0]
        raise ValueError(
            f"The result has several series, along {batch}. Pass series={example!r}, or use .sel "
            "first."
        )
    return result.sel({batch[0]: pick(result, batch[0], None if series is None else [series])[0]})


def times(index: pd.Index) -> Any:
    if isinstance(index, pd.TimedeltaIndex):
        return index.total_seconds()
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index


def observed_values(
    observed: Any, outputs: list[Any], series: Any
) -> tuple[pd.Index | None, np.ndarray]:
    """The user's data for one series: its times, if it has any, and (n, outputs) values."""
    if isinstance(observed, pd.DataFrame) and all(x in observed and x != 0 for x in outputs):
        observed = observed[outputs]
    data = read_observations(observed, len(outputs), "observed", regular=False)
    order = Axis(len(outputs), "the outputs", outputs).order_of(data.columns, "observed")
    values = take_along(data.values, order, -1)
    if values.ndim == 2:
        return data.index, values
    labels = next(iter(data.series.values()), pd.RangeIndex(len(data.values)))
    if series is not None and series not in labels:
        raise ValueError(f"observed has no series {series!r}. Pass the data with their labels.")
    return data.index, values[labels.get_loc(labels[0] if series is None else series)]


def unchanged(values: np.ndarray) -> np.ndarray:
    return values


class Distribution(NamedTuple):
    draws: xr.DataArray | None
    mean: xr.DataArray  # for each draw, or without an `sd` the draws themselves
    sd: xr.DataArray | None

    @classmethod
    def of(cls, result: xr.Dataset, name: str) -> "Distribution":
        """By its exact moments, where the result has those."""
        draws = result[name] if name in result and "draw" in result[name].dims else None
        moments = exact_moments(result, name)
        if moments is None or (draws is not None and not is_untouched(draws, *moments)):
            return cls.of_draws(result[name])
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

    def summarise(self, values: Distribution) -> tuple[np.ndarray, list[np.ndarray]]:
        """The mean and each interval's ends, as `table` has them."""
        transform = None if self.transform is unchanged else self.transform
        draws, mean, sd = values
        is_large = draws is not None and mean.size > _MOST_EXACT
        centres, sd = (draws, None) if draws is not None and is_large else (mean, sd)
        rows = intervals(centres, sd, list(self.masses), transform)
        ends = [
            rows[[f"{end}_{100 * mass:g}" for end in ("lower", "upper")]] for mass in self.masses
        ]
        line = flat_columns(mean).mean(1) if is_large and not transform else rows["mean"].to_numpy()
        return line, [pair.to_numpy().T for pair in ends]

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


def draw_data(ax: Any, x: Any, values: np.ndarray, joined: bool = False) -> None:
    """Dots, or a line if there are so many that dots would hide a season."""
    look: dict[str, Any] = {"markersize": 3.5, "linestyle": "none"}
    if len(known := np.flatnonzero(~np.isnan(values))) > 2 and np.diff(known).min() > 1:
        x, values = x[known], values[known]  # a coarser output
    if joined or len(values) > _MOST_DOTS:  # a value between two gaps still needs its dot
        beside = np.pad(~np.isnan(values), 1)
        alone = np.flatnonzero(~beside[:-2] & ~beside[2:]).tolist()
        look = {"markersize": 2.5, "linewidth": 0.9, "markevery": alone}
    plain = {"color": "0.2", "alpha": 0.7, "marker": "o", "markeredgewidth": 0, "zorder": 1.5}
    ax.plot(times(x), values, label="observed", **plain, **look)


def draw_band(ax: Any, values: Distribution, style: Style, label: str = "mean") -> None:
    """Equal-tailed bands. A coarser output is drawn where its periods end."""
    x, (mean, bands) = times(values.mean["time"].to_index()), style.summarise(values)
    if (
        "output_period" in values.mean.coords
        and (ends := values.mean["output_period"].values != "").any()
    ):
        x, mean, bands = x[ends], mean[ends], [band[:, ends] for band in bands]
    for at, (mass, (low, high)) in enumerate(zip(style.masses, bands)):
        look = {
            "color": "C0",
            "alpha": min(0.2 + 0.1 * at, 1),
            "label": f"{100 * mass:g}% interval",
        }
        if len(x) == 1:
            ax.vlines(x, low, high, linewidth=8, **look)
        else:
            ax.fill_between(x, low, high, linewidth=0, **look)
    ax.plot(x, mean, color="C0", linewidth=1.4, marker="o" * (len(x) == 1), label=label)


def draw_forest(
    ax: Any,
    values: Distribution,
    style: Style,
    dim: str = "state",
    label: str = "states that do not change",
) -> None:
    """A row for each entry of `dim`, with its mean and its intervals."""
    rows, (mean, bands) = np.arange(values.mean.sizes[dim]), style.summarise(values)
    for at, (low, high) in enumerate(bands):
        ax.hlines(rows, low, high, color="C0", linewidth=1 + 2 * at)
    ax.plot(mean, rows, "o", color="C0", markerfacecolor="white")
    ax.axvline(style.transform(np.zeros(1))[0], **GUIDE)
    ax.set_yticks(rows, [literal(as_text(x)) for x in values.mean.get_index(dim)])
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel=label)


def _count_durations(ax: Any) -> str:
    """Tick an axis of seconds in the largest unit that suits it. Return its label."""
    from matplotlib import ticker

    span = np.ptp(ax.get_xlim())
    word = next((word for word, size in _SECONDS.items() if span > 4 * size), "seconds")
    step = np.diff(ticker.MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(0, span / _SECONDS[word]))
    ax.xaxis.set_major_locator(ticker.MultipleLocator(step[0] * _SECONDS[word]))
    ax.xaxis.set_major_formatter(lambda seconds, _: f"{seconds / _SECONDS[word]:g}")
    return f"time, in {word}"


def finish(axes: np.ndarray, index: pd.Index) -> None:
    """Label time on the last axes, and put the legend above the first, clear of the data."""
    from matplotlib import dates, ticker

    label = "time"
    for ax in axes:
        ax.margins(x=0.01)
        if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
            zone = getattr(index, "tz", None)
            ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(tz=zone))
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))
        elif index.dtype.kind in "iu":
            ax.xaxis.set_major_locator(
                ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10])
            )
        elif isinstance(index, pd.TimedeltaIndex):
            label = _count_durations(ax)
        elif index.dtype.kind == "f":
            ax.ticklabel_format(axis="x", useOffset=False)
    axes[-1].set_xlabel(label)
    legend(axes[0])


def legend(ax: Any) -> None:
    box = ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=5,
        frameon=False,
        fontsize="small",
        borderaxespad=0.1,
    )
    for text in box.get_texts():
        text.set_text(text.get_text().removeprefix(_SHIELD))


def recent(own: Any, values: np.ndarray, future: Any, history: int) -> tuple[Any, np.ndarray]:
    """The data from some steps before a forecast on, with their times."""
    if own is None and is_dated(future):
        raise ValueError("observed needs its time index, to be drawn before a dated forecast.")
    past = pd.RangeIndex(len(values)) if own is None else own
    if isinstance(future, pd.PeriodIndex) and isinstance(past, pd.PeriodIndex | pd.DatetimeIndex):
        past = as_periods(past, future.freqstr)
        has_value = ~np.isnan(values).all(1) | ~past.duplicated(keep=False)
        past, values = past[has_value], values[has_value]
    elif is_dated(future) or is_dated(past):
        past = like(
            past.to_timestamp() if isinstance(past, pd.PeriodIndex) else past, future, "observed"
        )
    elif not is_ordered(past):
        past = pd.RangeIndex(len(values))
    shown = slice(max(int((past < future[0]).sum()) - history, 0), None)
    return past[shown], values[shown]
