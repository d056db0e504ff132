"""States, components and forecasts over time."""

from typing import Any

import numpy as np
import xarray as xr

from pmkalman._support.aliases import Data, Label, Labels, Panels
from pmkalman.data.stamps import is_dated
from pmkalman.plots.drawing import (
    axes_for,
    draw_band,
    draw_data,
    finish,
    literal,
    observed_values,
    one_series,
    pick,
    require,
)

_MOST_PANELS = 6
_BOOKKEEPING = r"_(?:lag|lead|carry|past|shock|cos|sin|derivative)\d|_quadrature"


def _band_of(result: xr.Dataset, draws: str, mean: str, sd: str) -> tuple[xr.DataArray, Any]:
    return (result[draws], None) if "draw" in result.dims else (result[mean], result[sd])


def plot_states(
    result: xr.Dataset,
    states: Labels = None,
    *,
    observed: Data | None = None,
    series: Label = None,
    prob: float = 0.94,
    ax: Panels | None = None,
) -> np.ndarray:
    """Each state's mean and credible bands.

    Parameters
    ----------
    result : xarray.Dataset
        From `sample_states`, `smooth` or `filter`.
    states : label or list, optional
        By default the first six, leaving out lagged copies and the like.
    observed : array or pandas object, optional
        Data with one output, drawn with the first state.
    series : label, optional
        Which series of a panel.
    prob : float
        The probability of the outer band. Bands are equal-tailed.
    ax : matplotlib axes, optional
        One for each state.

    Returns
    -------
    numpy.ndarray
        The axes.
    """
    require(
        result,
        ("states", "smoothed_mean", "filtered_mean"),
        "pk.sample_states, pk.smooth or pk.filter",
    )
    result = one_series(result, series)
    if "states" not in result:
        kind = "smoothed" if "smoothed_mean" in result else "filtered"
        result = result.assign(
            state_mean=result[f"{kind}_mean"], state_sd=result[f"{kind}_var"] ** 0.5
        )
    if states is None:
        names = result["state"].to_index()
        main = names[~names.astype(str).str.contains(_BOOKKEEPING)]
        states = (main if len(main) else names)[:_MOST_PANELS].tolist()
    chosen, index = pick(result, "state", states), result["time"].to_index()
    axes = axes_for(ax, len(chosen))
    if observed is not None:
        own, values = observed_values(observed, [0], series)
        draw_data(axes[0], index if own is None else own, values[:, 0])
    for axis, state in zip(axes, chosen):
        draw_band(
            axis, *_band_of(result.sel(state=state), "states", "state_mean", "state_sd"), prob
        )
        axis.set_ylabel(literal(state))
    finish(axes, index)
    return axes


def plot_components(
    result: xr.Dataset,
    *,
    output: Label = None,
    series: Label = None,
    prob: float = 0.94,
    ax: Panels | None = None,
) -> np.ndarray:
    """The data with the fitted signal, and below them each component.

    `result` comes from `decompose`, and `output` picks one of several, by default the first. The
    other arguments are as for `plot_states`.
    """
    require(result, ("components",), "pk.decompose")
    result = one_series(result, series).sel(output=pick(result, "output", output)[0])
    index, names = result["time"].to_index(), pick(result, "component", None)
    axes = axes_for(ax, 1 + len(names), 2.0)
    if not result.attrs.get("latent"):
        first = result.isel(chain=0, draw=0, missing_dims="ignore")
        draw_data(axes[0], index, first["observed"].where(first["observed_sd"] == 0).to_numpy())
    draw_band(axes[0], *_band_of(result, "signal", "signal_mean", "signal_sd"), prob)
    axes[0].set_ylabel(_output_label(result["output"].item(), "signal"))
    for axis, name in zip(axes[1:], names):
        draw_band(
            axis,
            *_band_of(result.sel(component=name), "components", "component_mean", "component_sd"),
            prob,
        )
        axis.set_ylabel(literal(name))
    finish(axes, index)
    return axes


def _output_label(output: Any, word: str) -> str:
    if output == 0:
        return word
    return f"{word} {output}" if isinstance(output, int) else literal(output)


def plot_forecast(
    result: xr.Dataset,
    observed: Data | None = None,
    *,
    history: int | None = None,
    output: Labels = None,
    series: Label = None,
    prob: float = 0.94,
    ax: Panels | None = None,
) -> np.ndarray:
    """A fan of the future observations, for each output.

    `series`, `prob` and `ax` are as for `plot_states`.

    Parameters
    ----------
    result : xarray.Dataset
        From `forecast`.
    observed : array or pandas object, optional
        Data to draw with it.
    history : int, optional
        How many steps of them to show before the forecast. By default five times its length, and
        at least 50.
    output : label or list, optional
        By default the first six.
    """
    require(result, ("observed",), "pk.forecast")
    result, labels = one_series(result, series), pick(result, "output", None)
    chosen = labels[:_MOST_PANELS] if output is None else pick(result, "output", output)
    axes, index = axes_for(ax, len(chosen)), result["time"].to_index()
    if observed is not None:
        own, values = observed_values(observed, labels, series)
        if own is None and is_dated(index):
            raise ValueError("observed needs its time index, to be drawn before a dated forecast.")
        past = np.arange(len(values)) if own is None else own
        history = max(5 * len(index), 50) if history is None else history
        shown = slice(max(int((past < index[0]).sum()) - history, 0), None)
    for axis, label in zip(axes, chosen):
        if observed is not None:
            draw_data(axis, past[shown], values[shown, labels.index(label)])
        draw_band(axis, result["observed"].sel(output=label), None, prob, "forecast")
        axis.set_ylabel(_output_label(label, "output"))
    finish(axes, index)
    return axes
