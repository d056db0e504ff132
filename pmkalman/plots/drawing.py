"""What the plots share: axes, labels and time."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmkalman._support.aliases import Label
from pmkalman._support.notes import note
from pmkalman.core.axes import Axis, take_along
from pmkalman.data.observations import read_observations
from pmkalman.data.periods import as_periods
from pmkalman.data.stamps import is_dated, is_ordered, like, storable
from pmkalman.numeric.labels import OWN_TIME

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
    return [
        dim
        for dim in dims
        if dim.removeprefix("fitted_") not in _CORE_DIMS and not dim.startswith("other_")
    ]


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
    """On its own times, if it has those."""
    if not (batch := _series_dims(result)):
        if OWN_TIME not in result.coords or "time" not in result.dims:
            return result
        result = result.isel(time=result[OWN_TIME].notnull().to_numpy())
        if not result.sizes["time"]:
            raise ValueError("The result has no time for this series. Choose another.")
        return result.assign_coords(time=result[OWN_TIME].to_numpy()).drop_vars(OWN_TIME)
    if len(batch) > 1 or (series is None and result.sizes[batch[0]] > 1):
        example = result[batch[0]].to_index()[:1].tolist()[0]
        raise ValueError(
            f"The result has several series, along {batch}. Pass series={example!r}, or use .sel "
            "first."
        )
    if isinstance(series, list):
        raise ValueError(f"This plot draws one series at a time. Pass one label; got {series!r}.")
    label = pick(result, batch[0], None if series is None else [series])[0]
    return one_series(result.sel({batch[0]: label}), None)


def times(index: pd.Index) -> Any:
    if isinstance(index, pd.TimedeltaIndex):
        return index.total_seconds()
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index


def observed_values(
    observed: Any, outputs: list[Any], series: Any, own_times: bool = False
) -> tuple[pd.Index | None, np.ndarray]:
    """The user's data for one series: its times, if it has any, and (n, outputs) values."""
    if isinstance(observed, pd.DataFrame) and all(x in observed and x != 0 for x in outputs):
        observed = observed[outputs]
    repeats = getattr(getattr(observed, "index", None), "has_duplicates", False)
    data = read_observations(observed, len(outputs), "observed", False, repeats, own_times)
    order = Axis(len(outputs), "the outputs", outputs).order_of(data.columns, "observed")
    values = take_along(data.values, order, -1)
    if values.ndim == 2:
        return data.index, values
    labels = next(iter(data.series.values()), pd.RangeIndex(len(data.values)))
    if series is not None and series not in labels:
        raise ValueError(f"observed has no series {series!r}. Pass the data with their labels.")
    at: Any = labels.get_loc(labels[0] if series is None else series)
    if (own := data.own_times) is None:
        return data.index, values[at]
    return storable(own.of_series(at)[own.is_real[at]]), values[at, own.is_real[at]]


def _count_durations(ax: Any, span: float) -> str:
    """Tick an axis of seconds in the largest unit that suits a span. Return its label."""
    from matplotlib import ticker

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
            label = _count_durations(ax, max(np.ptp(own.get_xlim()) for own in axes))
        elif index.dtype.kind == "f":
            ax.ticklabel_format(axis="x", useOffset=False)
    if axes[-1].xaxis.get_major_ticks(1)[0].label1.get_visible():  # or a panel below has the times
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
