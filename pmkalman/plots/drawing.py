"""What the plots share: axes, time, and credible bands."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from pmkalman._support.aliases import Label, Probabilities, Transform
from pmkalman.core.axes import Axis, take_along
from pmkalman.data.observations import read_observations
from pmkalman.data.stamps import is_dated
from pmkalman.posterior.samples import require_transform
from pmkalman.tables.mixtures import transformed_mean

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
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index


def observed_values(
    observed: Any, outputs: list[Any], series: Any
) -> tuple[pd.Index | None, np.ndarray]:
    """The user's data for one series: its times, if it has any, and (n, outputs) values."""
    data = read_observations(observed, len(outputs), "observed", regular=False)
    order = Axis(len(outputs), "the outputs", outputs).order_of(data.columns, "observed")
    values = take_along(data.values, order, -1)
    if values.ndim == 2:
        return data.index, values
    labels = next(iter(data.series.values()), pd.RangeIndex(len(data.values)))
    return data.index, values[labels.get_loc(labels[0] if series is None else series)]


def unchanged(values: np.ndarray) -> np.ndarray:
    return values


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

    def summarise(self, draws: np.ndarray, sd: Any) -> tuple[np.ndarray, list[np.ndarray]]:
        """The mean and each interval's ends: of the rows, or of one row of means with its `sd`."""
        tails = [np.array([1 - mass, 1 + mass]) / 2 for mass in self.masses]
        if sd is None:
            values = self.transform(draws)
            return values.mean(axis=0), list(np.quantile(values, tails, axis=0))
        sd = np.asarray(sd)
        ends = [self.transform(draws + ndtri(pair)[:, None] * sd) for pair in tails]
        if self.transform is unchanged:
            return draws[0], ends
        return transformed_mean(draws.T, sd[:, None], self.transform), ends


def draw_data(ax: Any, x: Any, values: np.ndarray, joined: bool = False) -> None:
    """Dots, or a line if there are so many that dots would hide a season."""
    look: dict[str, Any] = {"markersize": 3.5, "linestyle": "none"}
    if joined or len(values) > _MOST_DOTS:  # a value between two gaps still needs its dot
        beside = np.pad(~np.isnan(values), 1)
        alone = np.flatnonzero(~beside[:-2] & ~beside[2:]).tolist()
        look = {"markersize": 2.5, "linewidth": 0.9, "markevery": alone}
    plain = {"color": "0.2", "alpha": 0.7, "marker": "o", "markeredgewidth": 0, "zorder": 1.5}
    ax.plot(times(x), values, label="observed", **plain, **look)


def draw_band(ax: Any, values: xr.DataArray, sd: Any, style: Style, label: str = "mean") -> None:
    """Equal-tailed bands from draws, or from an exact mean and its `sd`."""
    x = times(values["time"].to_index())
    mean, bands = style.summarise(values.transpose(..., "time").to_numpy().reshape(-1, len(x)), sd)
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
    values: xr.DataArray,
    sd: Any,
    style: Style,
    dim: str = "state",
    label: str = "states that do not change",
) -> None:
    """A row for each entry of `dim`, with its mean and its intervals."""
    rows = np.arange(values.sizes[dim])
    draws = values.transpose(..., dim).to_numpy().reshape(-1, len(rows))
    mean, bands = style.summarise(draws, sd)
    for at, (low, high) in enumerate(bands):
        ax.hlines(rows, low, high, color="C0", linewidth=1 + 2 * at)
    ax.plot(mean, rows, "o", color="C0", markerfacecolor="white")
    ax.axvline(style.transform(np.zeros(1))[0], **GUIDE)
    ax.set_yticks(rows, [literal(x).removesuffix(" 00:00:00") for x in values.get_index(dim)])
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel=label)


def finish(axes: np.ndarray, index: pd.Index) -> None:
    """Label time on the last axes, and put the legend above the first, clear of the data."""
    from matplotlib import dates, ticker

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
    axes[-1].set_xlabel("time")
    legend(axes[0])


def legend(ax: Any) -> None:
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=5,
        frameon=False,
        fontsize="small",
        borderaxespad=0.1,
    )


def recent(own: Any, values: np.ndarray, future: Any, history: int) -> tuple[Any, np.ndarray]:
    """The data from some steps before a forecast on, with their times."""
    if own is None and is_dated(future):
        raise ValueError("observed needs its time index, to be drawn before a dated forecast.")
    past = np.arange(len(values)) if own is None else own
    shown = slice(max(int((past < future[0]).sum()) - history, 0), None)
    return past[shown], values[shown]
