"""The effect of an event, its placebos, and the news in a nowcast."""

import numpy as np
import pandas as pd
import xarray as xr

from pmkalman._support.aliases import Data, Label, Labels, Panels, Probabilities, Transform
from pmkalman.plots.bands import Distribution, Style, draw_band, draw_data, draw_forest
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
from pmkalman.questions.impact import in_window

_MOST_RELEASES = 20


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
    """The data against the counterfactual, the effect at each step, and its running total.

    `result` comes from `impact`, and `output` picks one of several, by default the first.
    `observed` adds the data before the event. If `impact` had a `transform`, pass it here too, for
    those data. The other arguments are as for `plot_forecast`.
    """
    require(result, ("counterfactual",), "pk.impact")
    outputs, name = pick(result, "output", None), pick(result, "output", output)[0]
    style, labels, index = Style.read(prob), listed_series(series), result["time"].to_index()
    each = [in_window(one_series(result, label)).sel(output=name) for label in labels]
    history = max(3 * len(index), 50) if history is None else history
    panels = panels_for(ax, labels, 3)
    for axes, one, label in zip(panels, each, labels):
        x, data = index, one["actual"].to_numpy()
        if observed is not None:
            past, values = recent(*observed_values(observed, outputs, label), index, history)
            first = style.centre(one["counterfactual"].isel(time=0))
            before = values[past < index[0], outputs.index(name)]
            before = Style.read(prob, transform).of_data(before, first)
            x, data = pd.Index(past[past < index[0]]).append(index), np.r_[before, data]
        draw_data(axes[0], x, data, joined=True)
        for axis, variable in zip(axes, ("counterfactual", "effect", "cumulative_effect")):
            draw_band(axis, Distribution.of_draws(one[variable]), style, variable)
            axis.axvline(times(index)[0], **GUIDE)
            axis.set_ylabel(variable.replace("_", " "))
        for axis in axes[1:]:
            axis.axhline(0, **GUIDE)
        axes[0].set_ylabel("data" if name == 0 else literal(name))
        finish(axes, index)
    return panels.ravel()


def plot_placebo(
    result: xr.Dataset,
    *,
    output: Label = None,
    series: Label = None,
    prob: Probabilities = 0.95,
    ax: Panels | None = None,
) -> np.ndarray:
    """The total effect of each pretended event. Its interval should mostly hold zero.

    `result` comes from `placebo`. The other arguments are as for `plot_impact`.
    """
    require(result, ("refit",), "pk.placebo")
    one = one_series(result, series).sel(output=pick(result, "output", output)[0])
    axes = axes_for(ax, 1)
    draw_forest(
        axes[0],
        Distribution.of_draws(one["cumulative_effect"]),
        Style.read(prob),
        "origin",
        "total effect of a placebo",
    )
    return axes


def plot_news(
    result: xr.Dataset,
    *,
    series: Label = None,
    prob: Probabilities = 0.94,
    ax: Panels | None = None,
) -> np.ndarray:
    """Each release's share in the revision, largest first, and then the whole revision.

    `result` comes from `news`. Beyond 20 releases, the smallest are summed. The other arguments are
    as for `plot_states`.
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
    draw_forest(
        axes[0], Distribution.of_draws(shown), Style.read(prob), "release", "share in the revision"
    )
    return axes
