"""The effect of an event, its placebos, and the news in a nowcast."""

import numpy as np
import pandas as pd
import xarray as xr

from pmkalman._support.aliases import Data, Label, Labels, Panels, Probabilities, Transform
from pmkalman._support.docstrings import fill_docstring
from pmkalman.core.arrays import as_count
from pmkalman.core.axes import listed
from pmkalman.plots.bands import Distribution, Style, draw_band, draw_data, draw_forest, draw_rows
from pmkalman.plots.drawing import (
    GUIDE,
    axes_for,
    finish,
    listed_series,
    literal,
    observed_values,
    one_series,
    panels_for,
    pick,
    recent,
    require,
    times,
)
from pmkalman.posterior.samples import sample_dims
from pmkalman.questions.impact import in_window

_MOST_RELEASES = _MOST_REGRESSORS = 20
_VAGUE = 4.0  # times the usual sd of a prediction
_SETTLED = 5  # usual predictions, after which a wide one is no effect of the start


def _earlier(result: xr.Dataset, history: int) -> xr.Dataset | None:
    """The last steps before the event. A result of an earlier release has none."""
    if "earlier_prediction" not in result or not as_count(history, "history"):
        return None
    names = {"earlier_prediction": "prediction", "earlier_actual": "actual", "fitted_time": "time"}
    own = result[["earlier_prediction", "earlier_actual"]].reset_coords(drop=True)
    return own.rename(names).isel(time=slice(-history, None))


def _draw_earlier(axes: np.ndarray, earlier: xr.Dataset, style: Style) -> None:
    """The first predictions of a short series are vague. They do not set the height of a panel."""
    predicted = earlier["prediction"]
    width = predicted.std(sample_dims(predicted), skipna=False)
    is_usual = width <= _VAGUE * width.median()
    shown = predicted.where(is_usual | (is_usual.cumsum("time") >= _SETTLED))
    errors = (earlier["actual"] - shown).transpose(*shown.dims)
    for axis, draws in zip(axes, (shown, errors)):
        draw_band(axis, Distribution.of_draws(draws), style, "one step ahead", "C2")


@fill_docstring
def plot_impact(
    result: xr.Dataset,
    observed: Data | None = None,
    *,
    history: int | None = None,
    output: Label = None,
    series: Labels = None,
    prob: Probabilities = 0.95,
    transform: Transform | None = None,
    ax: Panels | None = None,
) -> np.ndarray:
    """Plot the data against the counterfactual, the effect at each step, and its running total.

    Before the event, the plot shows how well each step was predicted from those before it. If
    you pass `ax`, give three for each series.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `impact`.
    observed : array_like or pandas object, optional
        The data before the event. Give them only to show more steps than the result keeps.
    history : int, optional
        The number of steps to show before the event. By default it is three times the number of
        steps after it, and at least 50.
    $one_output
    $some_series
    $effect_prob
    transform : callable, optional
        A function to apply to `observed`. If you passed a transform to `impact`, pass the same
        one here.
    $ax

    Returns
    -------
    $axes

    See Also
    --------
    summary : The total effect as numbers.
    plot_placebo : Compare the effect with those of pretended events.

    Examples
    --------
    $nile_system
    >>> effect = pk.impact(system, flow.loc[1899:1915], y=flow.loc[:1898])
    >>> axes = pk.plot_impact(effect)
    """
    require(result, ("counterfactual",), "pk.impact")
    outputs, name = pick(result, "output", None), pick(result, "output", output)[0]
    style, labels, index = Style.read(prob), listed_series(series), result["time"].to_index()
    each = [in_window(one_series(result, label)).sel(output=name) for label in labels]
    history = max(3 * len(index), 50) if history is None else history
    panels = panels_for(ax, labels, 3)
    for axes, one, label in zip(panels, each, labels):
        x, data = index, one["actual"].to_numpy()
        earlier = _earlier(one_series(result, label).sel(output=name), history)
        # A selection of times may begin after the event.
        is_later = earlier is not None and result.attrs.get("event", str(index[0])) != str(index[0])
        event = earlier.get_index("time")[-1:] if earlier is not None and is_later else index
        if earlier is not None and observed is None:
            before, gap = earlier.get_index("time"), [np.nan] * is_later
            x = before.append([before[-1:]] * is_later + [index])
            data = np.r_[earlier["actual"], gap, data]
        if observed is not None:
            past, values = recent(*observed_values(observed, outputs, label), index, history)
            first = style.centre(one["counterfactual"].isel(time=0))
            before = values[past < index[0], outputs.index(name)]
            before = Style.read(prob, transform).of_data(before, first)
            x, data = pd.Index(past[past < index[0]]).append(index), np.r_[before, data]
        draw_data(axes[0], x, data, joined=True)
        if earlier is not None:
            _draw_earlier(axes, earlier, style)
        for axis, variable in zip(axes, ("counterfactual", "effect", "cumulative_effect")):
            draw_band(axis, Distribution.of_draws(one[variable]), style, variable)
            axis.axvline(times(event)[0], **GUIDE)
            axis.set_ylabel(variable.replace("_", " "))
        for axis in axes[1:]:
            axis.axhline(0, **GUIDE)
        axes[0].set_ylabel("data" if name == 0 else literal(name))
        finish(axes, index)
    return panels.ravel()


@fill_docstring
def plot_placebo(
    result: xr.Dataset,
    effect: xr.Dataset | None = None,
    *,
    output: Label = None,
    series: Label = None,
    prob: Probabilities = 0.95,
    ax: Panels | None = None,
) -> np.ndarray:
    """Plot the total effect of each pretended event, with its interval.

    If the model is sound, most of the intervals contain zero. If you pass `ax`, give one.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `placebo`.
    effect : xarray.Dataset, optional
        The result of `impact`. It adds the real event to the plot, summed over as many steps as
        the pretended ones.
    $one_output
    $one_series
    $effect_prob
    $ax

    Returns
    -------
    $axes

    See Also
    --------
    plot_impact : Plot the real event over time.

    Examples
    --------
    $nile_fit
    >>> axes = pk.plot_placebo(pk.placebo(idata, [1960, 1965], steps=5, model=model))
    """
    require(result, ("refit",), "pk.placebo")
    name = pick(result, "output", output)[0]
    totals, style = (
        one_series(result, series).sel(output=name)["cumulative_effect"],
        Style.read(prob),
    )
    real = None if effect is None else _real_total(effect, result.attrs.get("steps"), series, name)
    axes, label = axes_for(ax, 1), "total effect" + " of a placebo" * (real is None)
    draw_forest(axes[0], Distribution.of_draws(totals), style, "origin", label)
    if real is not None:
        draw_forest(axes[0], Distribution.of_draws(real), style, "origin", label, "C3", below=True)
    return axes


def _real_total(
    effect: xr.Dataset, steps: int | None, series: Label, output: Label
) -> xr.DataArray:
    require(effect, ("counterfactual",), "pk.impact")
    one = in_window(one_series(effect, series)).sel(output=output).isel(time=slice(steps))
    if steps is not None and one.sizes["time"] < steps:
        raise ValueError(
            f"The placebos last {steps} steps, but the event only {one.sizes['time']}, so their "
            "totals do not compare. Give pk.placebo the steps of the event."
        )
    is_cut = one.sizes["time"] < effect.sizes.get("time", 1)
    total = one["cumulative_effect"].isel(time=-1).reset_coords(drop=True)
    return total.expand_dims(origin=["the event" + f", first {steps} steps" * is_cut])


@fill_docstring
def plot_regressors(
    ranking: pd.DataFrame, *, output: Label = None, series: Label = None, ax: Panels | None = None
) -> np.ndarray:
    """Plot what one standard deviation of each regressor adds to the data.

    The 20 largest effects are drawn with their intervals, the largest first. If you pass `ax`,
    give one.

    Parameters
    ----------
    ranking : pandas.DataFrame
        The result of `rank_regressors`.
    $one_output
    series : label, optional
        The series of a panel to draw. By default it is the first.
    $ax

    Returns
    -------
    $axes

    See Also
    --------
    rank_regressors : Compute the effects.

    Examples
    --------
    $spending_fit
    >>> axes = pk.plot_regressors(pk.rank_regressors(idata, model=model))
    """
    if not isinstance(ranking, pd.DataFrame) or not {"effect", "share"} <= set(ranking):
        raise TypeError("Expected the table that pk.rank_regressors gives.")
    chosen = []
    for level in ranking.index.names[:-1]:
        word, label = ("output", output) if level == "output" else ("series", series)
        known = ranking.index.unique(level)
        if label is not None and label not in known:
            raise ValueError(f"{word} must be one of {listed(known)}; got {label!r}.")
        chosen.append(known[0] if label is None else label)
        ranking = ranking.xs(chosen[-1], level=level)
    shown = ranking.iloc[:_MOST_REGRESSORS]
    ends = (shown.filter(regex=f"^{end}_").to_numpy().T for end in ("lower", "upper"))
    bands = sorted(map(np.array, zip(*ends)), key=lambda band: np.nansum(band[0] - band[1]))
    label = "effect of one sd of the regressor"
    if len(shown) < len(ranking):
        label += f" (the first {len(shown)} of {len(ranking)})"
    axes = axes_for(ax, 1, 1 + 0.28 * len(shown))
    draw_rows(axes[0], shown.index, shown["effect"].to_numpy(), bands, label)
    axes[0].axvline(0, **GUIDE)
    axes[0].set_title(literal(", ".join(map(str, chosen))))
    return axes


@fill_docstring
def plot_news(
    result: xr.Dataset,
    *,
    series: Label = None,
    prob: Probabilities = 0.94,
    ax: Panels | None = None,
) -> np.ndarray:
    """Plot the contribution of each release to the revision of a nowcast.

    The largest contribution comes first, and the whole revision last. If there are more than 20
    releases, the smallest are summed. If you pass `ax`, give one.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `news`.
    $one_series
    $prob
    $ax

    Returns
    -------
    $axes

    See Also
    --------
    table : The same contributions as numbers.

    Examples
    --------
    $nile_system
    >>> axes = pk.plot_news(pk.news(system, flow.loc[1966:], 1971, y=flow.loc[:1965]))
    """
    require(result, ("surprise",), "pk.news")
    one = one_series(result, series)
    shares = one["share"].reset_coords(drop=True)
    sizes = abs(shares.mean([dim for dim in shares.dims if dim != "release"])).to_numpy()
    shares = shares.isel(release=np.argsort(-sizes))
    sums = (
        {"all others": shares.isel(release=slice(_MOST_RELEASES, None)).sum("release")}
        if len(sizes) > _MOST_RELEASES
        else {}
    )
    sums["whole revision"] = one["revision"].reset_coords(drop=True)
    rows = [x.expand_dims(release=np.array([name], object)) for name, x in sums.items()]
    shown = xr.concat([shares.isel(release=slice(_MOST_RELEASES)), *rows], "release")
    axes = axes_for(ax, 1, 1 + 0.28 * shown.sizes["release"])
    label = "change in the estimate"
    draw_forest(axes[0], Distribution.of_draws(shown), Style.read(prob), "release", label)
    return axes
