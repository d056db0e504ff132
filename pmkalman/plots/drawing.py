"""What the plots share: axes, time, and credible bands."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from pmkalman.core.axes import Axis, take_along
from pmkalman.data.observations import read_observations

_CORE_DIMS = {"chain", "draw", "time", "row", "state", "output", "shock", "component", "regressor"}
_INNER = 0.5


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


def pick(result: xr.Dataset, dim: str, wanted: Any) -> list[Any]:
    labels = result[dim].to_index().tolist()
    chosen = (
        labels if wanted is None else list(wanted) if isinstance(wanted, list | tuple) else [wanted]
    )
    if unknown := [label for label in chosen if label not in labels]:
        raise ValueError(f"There is no {dim} {unknown[0]!r}; choose from {labels[:20]}.")
    return chosen


def one_series(result: xr.Dataset, series: Any) -> xr.Dataset:
    batch = [
        str(dim)
        for dim in result.dims
        if dim not in _CORE_DIMS and not str(dim).startswith("other_")
    ]
    if not batch:
        return result
    if len(batch) > 1 or (series is None and result.sizes[batch[0]] > 1):
        example = result[batch[0]].to_index()[:1].tolist()[0]
        raise ValueError(
            f"The result has several series, along {batch}. Pass series={example!r}, or use .sel "
            "first."
        )
    return result.sel({batch[0]: pick(result, batch[0], series)[0]})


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


def draw_data(ax: Any, x: Any, values: np.ndarray) -> None:
    size = 3.5 if len(values) < 400 else 1.2
    ax.plot(
        times(x),
        values,
        "o",
        color="0.2",
        markersize=size,
        alpha=0.7,
        markeredgewidth=0,
        label="observed",
        zorder=1.5,
    )


def draw_band(ax: Any, values: xr.DataArray, sd: Any, prob: float, label: str = "mean") -> None:
    """Equal-tailed bands from draws, or from an exact mean and its `sd`."""
    if not 0 < prob < 1:
        raise ValueError(f"prob must be between 0 and 1; got {prob!r}.")
    x, masses = times(values["time"].to_index()), [prob, _INNER][: 1 + (prob > _INNER)]
    draws = values.transpose(..., "time").to_numpy().reshape(-1, len(x))
    for mass, alpha in zip(masses, (0.2, 0.3)):
        tails = np.array([1 - mass, 1 + mass]) / 2
        low, high = (
            np.quantile(draws, tails, axis=0)
            if sd is None
            else draws + ndtri(tails)[:, None] * np.asarray(sd)
        )
        if len(x) == 1:
            ax.vlines(
                x, low, high, color="C0", alpha=alpha, linewidth=8, label=f"{mass:.0%} interval"
            )
        else:
            ax.fill_between(
                x, low, high, color="C0", alpha=alpha, linewidth=0, label=f"{mass:.0%} interval"
            )
    ax.plot(
        x, draws.mean(axis=0), color="C0", linewidth=1.4, marker="o" * (len(x) == 1), label=label
    )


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
