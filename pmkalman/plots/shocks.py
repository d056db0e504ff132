"""Impulse responses, variance shares, and the past by its shocks."""

from typing import Any

import numpy as np
import xarray as xr

from pmkalman._support.aliases import Label, Labels, Panels, Probabilities
from pmkalman.plots.bands import Distribution, Style, draw_band
from pmkalman.plots.drawing import (
    axes_for,
    finish,
    first_few,
    legend,
    legend_label,
    literal,
    one_series,
    output_label,
    pick,
    require,
    times,
)
from pmkalman.posterior.samples import mean_over_draws

_MOST_SHOCKS, _MOST_SERIES = 9, 12


def _some(result: xr.Dataset, dim: str, wanted: Labels) -> list[Any]:
    labels = pick(result, dim, wanted)
    return first_few(labels, dim, dim, _MOST_SERIES) if wanted is None else labels


def _layers(values: xr.DataArray, along: str) -> dict[str, np.ndarray]:
    """By shock, without those that do nothing, and with the smallest summed if there are many."""
    values = values.fillna(0.0)
    sizes = abs(values).mean([dim for dim in values.dims if dim != "shock"]).to_numpy()
    order = np.argsort(-sizes)[: (sizes > 1e-12 * sizes.max()).sum()]
    rows = values.transpose("shock", "output", along).to_numpy()
    found = {
        legend_label(values["shock"].values[at]): rows[at] for at in sorted(order[:_MOST_SHOCKS])
    }
    return found | (
        {"others": rows[order[_MOST_SHOCKS:]].sum(0)} if len(order) > _MOST_SHOCKS else {}
    )


def plot_impulse_response(
    result: xr.Dataset,
    *,
    output: Labels = None,
    shock: Labels = None,
    series: Label = None,
    prob: Probabilities = 0.94,
    ax: Panels | None = None,
) -> np.ndarray:
    """A row for each output, and a column for each shock: by default up to 12 of each.

    `result` comes from `impulse_response`. The other arguments are as for `plot_states`.
    """
    require(result, ("response",), "pk.impulse_response")
    responses = one_series(result, series)["response"].rename(lag="time")
    outputs, shocks = _some(result, "output", output), _some(result, "shock", shock)
    if ax is None:
        import matplotlib.pyplot as plt

        size = (max(3 * len(shocks), 6), 2.2 * len(outputs) + 0.6)
        ax = plt.subplots(
            len(outputs), len(shocks), sharex=True, sharey="row", figsize=size, layout="constrained"
        )[1]
    grid = axes_for(ax, len(outputs) * len(shocks)).reshape(len(outputs), -1)
    for row, name in zip(grid, outputs):
        for axis, cause in zip(row, shocks):
            own = Distribution.of_draws(responses.sel(output=name, shock=cause))
            draw_band(axis, own, Style.read(prob))
            axis.axhline(0, color="0.4", linewidth=0.8)
            axis.locator_params(axis="x", integer=True)
        row[0].set_ylabel(
            "cumulative " * ("cumulative" in result.attrs) + output_label(name, "output")
        )
    for top, bottom, cause in zip(grid[0], grid[-1], shocks):
        title = "{} shock" if "identified_by" in result.attrs else "shock to {}"
        top.set_title(title.format(literal(cause)), fontsize="medium")
        bottom.set_xlabel("lag")
    return grid.ravel()


def plot_variance_decomposition(
    result: xr.Dataset, *, output: Labels = None, series: Label = None, ax: Panels | None = None
) -> np.ndarray:
    """The mean shares of the shocks at each horizon, stacked, for each output.

    `result` comes from `variance_decomposition`. The other arguments are as for `plot_forecast`.
    """
    require(result, ("variance",), "pk.variance_decomposition")
    outputs = _some(result, "output", output)
    layers = _layers(
        mean_over_draws(one_series(result, series)["share"].sel(output=outputs)), "horizon"
    )
    axes, horizons = axes_for(ax, len(outputs), 2.0), result["horizon"].to_numpy()
    for at, (axis, name) in enumerate(zip(axes, outputs)):
        below = np.zeros(len(horizons))
        for label, shares in layers.items():
            axis.bar(horizons, shares[at], 0.9, below, label=label)
            below = below + shares[at]
        axis.set(ylim=(0, 1), ylabel=output_label(name, "output"))
    axes[-1].set_xlabel("horizon")
    axes[-1].locator_params(axis="x", integer=True)
    legend(axes[0])
    return axes


def plot_historical_decomposition(
    result: xr.Dataset, *, output: Labels = None, series: Label = None, ax: Panels | None = None
) -> np.ndarray:
    """Each output's distance from its baseline, and the mean contributions that make it up.

    `result` comes from `historical_decomposition`. The other arguments are as for `plot_forecast`.
    """
    require(result, ("contribution_mean",), "pk.historical_decomposition")
    outputs, index = _some(result, "output", output), result["time"].to_index()
    means = mean_over_draws(one_series(result, series)["contribution_mean"].sel(output=outputs))
    layers = _layers(means.isel(shock=slice(-1)), "time")
    axes, x = axes_for(ax, len(outputs)), times(index)
    for at, (axis, name) in enumerate(zip(axes, outputs)):
        above, below = np.zeros((2, len(index)))
        for number, (label, rows) in enumerate(layers.items()):
            up, down = np.maximum(rows[at], 0), np.minimum(rows[at], 0)
            look = {"step": "mid", "color": f"C{number}", "linewidth": 0, "alpha": 0.8}
            axis.fill_between(x, above, above + up, label=label, **look)
            axis.fill_between(x, below, below + down, **look)
            above, below = above + up, below + down
        axis.plot(x, above + below, color="0.1", linewidth=0.9, label="data less baseline")
        axis.set_ylabel(output_label(name, "output"))
    finish(axes, index)
    return axes
