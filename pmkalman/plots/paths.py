"""States, components and forecasts over time."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmkalman._support.aliases import Data, Label, Labels, Panels, Probabilities, Transform
from pmkalman._support.docstrings import fill_docstring
from pmkalman._support.notes import note
from pmkalman.numeric.labels import OWN_TIME
from pmkalman.plots.bands import Distribution, Style, draw_band, draw_data, draw_forest, unchanged
from pmkalman.plots.drawing import (
    as_text,
    finish,
    first_few,
    listed_series,
    literal,
    observed_values,
    one_series,
    output_label,
    panels_for,
    pick,
    recent,
    require,
    times,
)
from pmkalman.posterior.data_scale import warn_of_second_exp
from pmkalman.posterior.samples import mean_over_draws

_MOST_CYCLES = 30  # more would merge into a solid block
_ON_THE_LINK = "components, on the family's transformed scale"
_BOOKKEEPING = r"_(?:lag|lead|carry|past|shock|cos|sin|derivative)\d|_quadrature"


def _main_states(result: xr.Dataset, without: list[Any]) -> list[Any]:
    names = result["state"].to_index().drop(without)
    main = names[~names.astype(str).str.contains(_BOOKKEEPING)]
    return first_few((main if len(main) else names).tolist(), "state", "states")


def _fixed_states(each: list[xr.Dataset]) -> list[Any]:
    """Those whose mean and sd do not move in any series. None if that is all of them."""
    is_fixed = np.ones(each[0].sizes["state"], bool)
    for one in each:
        first = one[["state_mean", "state_sd"]].isel(chain=0, draw=0, missing_dims="ignore")
        mean, sd = (values.transpose("time", "state").to_numpy() for values in first.values())
        is_fixed &= np.ptp(mean, axis=0) + np.ptp(sd, axis=0) < 1e-7 * (abs(mean[-1]) + sd[-1])
    return [] if is_fixed.all() else each[0]["state"].to_index()[is_fixed].tolist()


def _data_beside_state(data: np.ndarray, state: xr.Dataset, style: Style) -> np.ndarray:
    """Under a family they are drawn as they are, and the state may be on another scale."""
    if state.attrs.get("gaussian", 1) and not state.attrs.get("transformed"):
        return style.of_data(data, style.centre(state["state_mean"].isel(time=-1)))
    known = data[~np.isnan(data)]
    with np.errstate(all="ignore"):
        line = style.transform(mean_over_draws(state["state_mean"]).to_numpy())
    is_far = known.size and abs(known.mean() - line.mean()) > known.std() > 0
    if is_far or (state.attrs.get("linked") and style.transform is unchanged):
        note(
            "The states of this family are not on the scale of the data. To see the fit beside "
            "the data, use pk.plot_components(pk.decompose(idata))."
        )
    return data


def _require_one_column(observed: Data | None) -> None:
    shape: tuple[int, ...] = getattr(observed, "shape", ())
    if len(shape) == 2 and shape[1] > 1 and not isinstance(observed, xr.DataArray):
        raise ValueError(
            f"observed has {shape[1]} columns, but only one can be drawn beside a state. Pass that "
            "column. If each is a series of a panel, pass frame.unstack()."
        )


def _axes_above_others(series: int, rows: int, others: list[float]) -> np.ndarray:
    """Rows that share time, above panels of these heights that do not."""
    import matplotlib.pyplot as plt

    heights = [2.0] * rows + others
    size = (max(9, 6 * series), sum(heights) + 1)
    options: dict[str, Any] = {"height_ratios": heights, "layout": "constrained", "squeeze": False}
    axes = plt.subplots(len(heights), series, figsize=size, **options)[1].T
    for column in axes:
        for axis in column[: rows - 1]:
            axis.sharex(column[rows - 1])
            axis.tick_params(labelbottom=False)
    return axes


@fill_docstring
def plot_states(
    result: xr.Dataset,
    states: Labels = None,
    *,
    observed: Data | None = None,
    series: Labels = None,
    prob: Probabilities = 0.94,
    transform: Transform | None = None,
    ax: Panels | None = None,
) -> np.ndarray:
    """Plot the mean and the credible bands of each state over time.

    Each state is drawn in its own axes. If you pass `ax`, give one for each state, and for
    several series list those of the first series first.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `sample_states`, `smooth` or `filter`.
    states : label or list of labels, optional
        The states to draw. By default they are the first six, leaving out auxiliary states such
        as lagged copies. Fixed regression coefficients then share one further plot, unless `ax`
        is given.
    observed : array_like or pandas object, optional
        One column of data, to draw together with the first state. Under a family, states are
        not in the units of the data, so use `plot_components` to see the two together.
    $some_series
    $prob
    $plot_transform
        The data of a model with a family are drawn as they are.
    $ax

    Returns
    -------
    $axes

    See Also
    --------
    plot_components : Plot the contribution of each component.

    Examples
    --------
    $nile_system
    >>> axes = pk.plot_states(pk.smooth(system, flow), observed=flow)
    """
    require(
        result,
        ("states", "smoothed_mean", "filtered_mean"),
        "pk.sample_states, pk.smooth or pk.filter",
    )
    _require_one_column(observed)
    if "states" not in result:
        kind = "smoothed" if "smoothed_mean" in result else "filtered"
        result = result.assign(
            state_mean=result[f"{kind}_mean"], state_sd=result[f"{kind}_var"] ** 0.5
        )
    style, labels = Style.read(prob, transform), listed_series(series)
    each = [one_series(result, label) for label in labels]
    fixed = _fixed_states(each) if states is None and ax is None else []
    chosen = _main_states(result, fixed) if states is None else pick(result, "state", states)
    if fixed:
        ax = _axes_above_others(len(labels), len(chosen), [0.4 + 0.25 * len(fixed)])
    panels = panels_for(ax, labels, len(chosen) + bool(fixed))
    for axes, one, label in zip(panels, each, labels):
        index = one["time"].to_index()
        for axis, state in zip(axes, chosen):
            own_state = one.sel(state=state)
            if observed is not None and state == chosen[0]:
                own, values = observed_values(observed, [0], label, OWN_TIME in result.coords)
                data = _data_beside_state(values[:, 0], own_state, style)
                draw_data(axis, index if own is None else own, data)
            draw_band(axis, Distribution.of(own_state, "states"), style)
            axis.set_ylabel(literal(state))
        if fixed:
            draw_forest(
                axes[-1], Distribution.of(one.sel(state=fixed).isel(time=-1), "states"), style
            )
        finish(axes[: len(chosen)], index)
    return panels.ravel()


def _short_seasons(result: xr.Dataset) -> dict[Any, int]:
    """The period of each component that repeats too often to be drawn in full."""
    periods = result["period"].to_series().items() if "period" in result.coords else ()
    return {name: n for name, n in periods if 0 < n * _MOST_CYCLES < result.sizes["time"]}


def _last_period(component: xr.Dataset, period: int, axis: Any) -> xr.Dataset:
    """Its steps are counted, and the ticks say which they are."""
    last = component.isel(time=slice(-period, None))
    index = last["time"].to_index()
    stamps = index if isinstance(index, pd.TimedeltaIndex) else times(index)
    if isinstance(stamps, pd.DatetimeIndex):
        days = (stamps[-1] - stamps[0]) / pd.Timedelta(days=1)
        form = "%H:%M" if days < 1 else "%a" if days < 7 else "%b" if period <= 12 else "%d %b"
        stamps = stamps.strftime(form)
    every = -(-period // 12)
    axis.set_xticks(range(period)[::every], [literal(as_text(x)) for x in stamps[::every]])
    axis.set_xlabel("the last period")
    return last.assign_coords(time=np.arange(period))


def _draw_fit(axis: Any, one: xr.Dataset, style: Style) -> None:
    """With a family, this panel is on the scale of the data, and no transform applies."""
    first, word = one.isel(chain=0, draw=0, missing_dims="ignore"), "signal"
    data = first["observed"].where(first["observed_sd"] == 0).to_numpy()
    band, data_label, band_label = Distribution.of(one, "signal"), "observed", "mean"
    if "fitted" in one:
        style, band = Style(style.masses), Distribution.of_draws(one["fitted"])
        is_transformed = "reference" in one and (first["reference"] > 0).any()
        word = band_label = "median" if is_transformed else "mean"
        if one.get("is_volatility"):
            data, word = abs(data), "size and sd"
            data_label, band_label = "absolute value", "standard deviation"
    if not one.attrs.get("latent"):
        draw_data(axis, one["time"].to_index(), style.transform(data), label=data_label)
    draw_band(axis, band, style, band_label)
    axis.set_ylabel(output_label(one["output"].item(), word))


@fill_docstring
def plot_components(
    result: xr.Dataset,
    *,
    output: Label = None,
    series: Labels = None,
    prob: Probabilities = 0.94,
    transform: Transform | None = None,
    ax: Panels | None = None,
) -> np.ndarray:
    """Plot the data with the fitted signal, and each component below them.

    If you pass `ax`, give one for the data and one for each component, for each series in turn.
    Without `ax`, a season that repeats more than 30 times is shown by its last period only.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `decompose`.
    $one_output
    $some_series
    $prob
    $plot_transform
    $ax

    Returns
    -------
    $axes

    See Also
    --------
    plot_states : Plot the individual states.

    Examples
    --------
    >>> co2 = pk.datasets.co2().resample("MS").mean()
    >>> system = pk.Trend(0.2, 0.01) + pk.Seasonal(12, 0.02) + pk.Noise(0.15)
    >>> axes = pk.plot_components(pk.decompose(system, y=co2))
    """
    require(result, ("components",), "pk.decompose")
    result = result.sel(output=pick(result, "output", output)[0])
    style, labels = Style.read(prob, transform), listed_series(series)
    each = [one_series(result, label) for label in labels]
    names = pick(result, "component", None)
    short = _short_seasons(result) if ax is None else {}
    names = [name for name in names if name not in short]
    if short:
        ax = _axes_above_others(len(labels), 1 + len(names), [1.6] * len(short))
    panels = panels_for(ax, labels, 1 + len(names) + len(short), 2.0)
    for axes, one in zip(panels, each):
        index = one["time"].to_index()
        _draw_fit(axes[0], one, style)
        for axis, name in zip(axes[1:], [*names, *short]):
            own = one.sel(component=name)
            if name in short:
                own = _last_period(own, short[name], axis)
            draw_band(axis, Distribution.of(own, "components"), style)
            axis.set_ylabel(literal(name))
        if result.attrs.get("linked") and transform is None and len(axes) > 1:
            axes[1].set_title(_ON_THE_LINK, loc="left", fontsize="small")
        finish(axes[: 1 + len(names)], index)
    return panels.ravel()


@fill_docstring
def plot_forecast(
    result: xr.Dataset,
    observed: Data | None = None,
    *,
    history: int | None = None,
    output: Labels = None,
    series: Labels = None,
    prob: Probabilities = 0.94,
    transform: Transform | None = None,
    ax: Panels | None = None,
) -> np.ndarray:
    """Plot a fan chart of the forecast of each output.

    If the forecast has only states, those are drawn instead. If you pass `ax`, give one for
    each output, for each series in turn.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `forecast`.
    observed : array_like or pandas object, optional
        The data to draw together with the forecast.
    history : int, optional
        The number of steps of `observed` to show before the forecast. By default it is five
        times the length of the forecast, and at least 50.
    output : label or list of labels, optional
        The outputs to draw. By default they are the first six.
    $some_series
    $prob
    $plot_transform
    $ax

    Returns
    -------
    $axes

    See Also
    --------
    table : The same intervals as numbers.

    Examples
    --------
    $nile_system
    >>> axes = pk.plot_forecast(pk.forecast(system, 10, y=flow), flow, prob=[0.8, 0.95])
    """
    require(result, ("observed", "states"), "pk.forecast")
    if "observed" not in result:
        options: dict[str, Any] = {"series": series, "prob": prob, "transform": transform, "ax": ax}
        return plot_states(result, observed=observed, **options)
    warn_of_second_exp(result, transform)
    style, labels = Style.read(prob, transform), listed_series(series)
    each = [one_series(result, label) for label in labels]
    outputs = pick(result, "output", None)
    chosen = (
        first_few(outputs, "output", "output") if output is None else pick(result, "output", output)
    )
    history = max(5 * result.sizes["time"], 50) if history is None else history
    panels = panels_for(ax, labels, len(chosen))
    for axes, one, label in zip(panels, each, labels):
        index = one["time"].to_index()
        if observed is not None:
            given = observed_values(observed, outputs, label, OWN_TIME in result.coords)
            past, values = recent(*given, index, history)
            for axis, name in zip(axes, chosen):
                first = style.centre(one["observed"].sel(output=name).isel(time=0))
                data = style.of_data(values[:, outputs.index(name)], first)
                draw_data(axis, past, data, joined=True)
        for axis, name in zip(axes, chosen):
            draw_band(axis, Distribution.of(one.sel(output=name), "observed"), style, "forecast")
            axis.set_ylabel(output_label(name, "output"))
        finish(axes, index)
    return panels.ravel()
