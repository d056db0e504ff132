"""Impulse responses, variance shares, and the past by its shocks."""

from typing import Any

import numpy as np
import xarray as xr

from pmkalman._support.aliases import Label, Labels, Panels, Probabilities
from pmkalman._support.docstrings import fill_docstring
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


@fill_docstring
def plot_impulse_response(
    result: xr.Dataset,
    *,
    output: Labels = None,
    shock: Labels = None,
    series: Label = None,
    prob: Probabilities = 0.94,
    ax: Panels | None = None,
) -> np.ndarray:
    """Plot the impulse responses, with a row for each output and a column for each shock.

    If you pass `ax`, give one for each pair of an output and a shock, row by row.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `impulse_response`.
    $some_outputs
    shock : label or list of labels, optional
        The shocks to draw. By default they are the first 12.
    $one_series
    $prob
    $ax

    Returns
    -------
    $axes

    See Also
    --------
    plot_variance_decomposition : Plot the importance of each shock.

    Examples
    --------
    $var_system
    >>> axes = pk.plot_impulse_response(pk.impulse_response(system, 12))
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


@fill_docstring
def plot_variance_decomposition(
    result: xr.Dataset, *, output: Labels = None, series: Label = None, ax: Panels | None = None
) -> np.ndarray:
    """Plot the share of each shock in the forecast variance, as stacked bars by horizon.

    The bars are the posterior means of the shares. If you pass `ax`, give one for each output.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `variance_decomposition`.
    $some_outputs
    $one_series
    $ax

    Returns
    -------
    $axes

    See Also
    --------
    plot_impulse_response : Plot the response to each shock.

    Examples
    --------
    $var_system
    >>> axes = pk.plot_variance_decomposition(pk.variance_decomposition(system, 12))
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


@fill_docstring
def plot_historical_decomposition(
    result: xr.Dataset, *, output: Labels = None, series: Label = None, ax: Panels | None = None
) -> np.ndarray:
    """Plot the contributions of the shocks to each output over time.

    The line is the distance of the output from its baseline. The stacked areas are the
    posterior means of the contributions that add up to it. If you pass `ax`, give one for each
    output.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `historical_decomposition`.
    $some_outputs
    $one_series
    $ax

    Returns
    -------
    $axes

    See Also
    --------
    plot_impulse_response : Plot the response to each shock.

    Examples
    --------
    $var_system
    >>> y = pk.datasets.macro()[["infl", "unemp"]]
    >>> history = pk.historical_decomposition(system, y=y - y.mean())
    >>> axes = pk.plot_historical_decomposition(history)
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
