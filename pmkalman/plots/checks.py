"""Residual diagnostics, and recursive coefficients with their stability tests."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from pmkalman._support.aliases import Label, Labels, Panels
from pmkalman.numeric.labels import OWN_TIME
from pmkalman.plots.bands import Distribution, Style, draw_band, joinable
from pmkalman.plots.drawing import (
    GUIDE,
    as_text,
    axes_for,
    finish,
    legend,
    literal,
    one_series,
    pick,
    require,
    times,
)
from pmkalman.posterior.samples import mean_over_draws
from pmkalman.tables.checks import usual_lags, without_regular_gaps


def _autocorrelation(ax: Any, values: np.ndarray, season: float) -> None:
    known = ~np.isnan(values)
    centred = np.where(known, values - values[known].mean(), 0.0)
    lags = np.arange(1, max(min(len(values) // 4, 30), usual_lags(known.sum(), season)) + 1)
    ax.bar(lags, [centred[lag:] @ centred[:-lag] / (centred @ centred) for lag in lags], width=0.6)
    for sign in (1, -1):
        ax.axhline(sign * 1.96 / known.sum() ** 0.5, **GUIDE)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="lag", ylabel="autocorrelation")


def plot_residuals(
    result: xr.Dataset, *, output: Label = None, series: Label = None, ax: Panels | None = None
) -> np.ndarray:
    """Four checks on the posterior mean of the residuals. Dashed lines hold 95% under the model.

    They are the one-step residuals over time, the auxiliary residuals with the largest marked, the
    autocorrelation of the one-step residuals, and their normal quantile plot. `result` comes from
    `residuals`, and `output` picks one of several, by default the first.
    """
    require(result, ("one_step",), "pk.residuals")
    result = one_series(result, series).sel(output=pick(result, "output", output)[0])
    result, season = mean_over_draws(result), result.attrs.get("season", 0)
    index, values = result["time"].to_index(), result["one_step"].to_numpy()
    if np.isnan(values).all():
        raise ValueError("There is no residual to plot: every step is missing or diffuse.")
    if ax is None:
        import matplotlib.pyplot as plt

        ax = list(plt.subplot_mosaic("aa;bb;cd", figsize=(9, 8), layout="constrained")[1].values())
    axes, x = axes_for(ax, 4), times(index)
    axes[0].plot(*joinable(x, values), linewidth=0.9, label="one-step residual")
    shocks = result["state_auxiliary"].dropna("shock", how="all")
    lines = {"outlier": result["obs_auxiliary"].to_numpy()}
    for at in np.argsort(-abs(shocks).max("time").to_numpy())[:3] if shocks.size else ():
        lines[f"break in {literal(shocks['shock'][at].item())}"] = shocks.isel(shock=at).to_numpy()
    for label, line in lines.items():
        if not np.isnan(line).all():
            [drawn] = axes[1].plot(*joinable(x, line), linewidth=0.9, label=label)
            peak = int(np.nanargmax(abs(line)))
            if abs(line[peak]) > 2.5:
                text = as_text(index[peak])
                axes[1].annotate(
                    text,
                    (x[peak], line[peak]),
                    (5, -3),
                    textcoords="offset points",
                    color=drawn.get_color(),
                    fontsize="small",
                )
    for axis in axes[:2]:
        for sign in (1, -1):
            axis.axhline(sign * 1.96, **GUIDE)
        axis.set_ylabel("standard deviations")
    axes[1].sharex(axes[0])
    finish(axes[:2], index)
    legend(axes[1])
    _autocorrelation(axes[2], *without_regular_gaps(values, season))
    ordered = np.sort(values[~np.isnan(values)])
    axes[3].plot(ndtri((np.arange(len(ordered)) + 0.5) / len(ordered)), ordered, "o", markersize=3)
    axes[3].axline((0, 0), slope=1, color="0.4", linewidth=0.8)
    axes[3].set(xlabel="normal quantile", ylabel="one-step residual")
    return axes


def plot_loo_pit(
    result: xr.Dataset, *, output: Labels = None, series: Label = None, ax: Panels | None = None
) -> np.ndarray:
    """The leave-one-out PIT values over time, and how far their distribution is from uniform.

    The second panel shows the share of values below each level, less that level. Independent
    uniform values stay between the dashed lines 95% of the time. A curve that starts above zero and
    ends below it means that the predictions are too narrow; the reverse, that they are too wide.
    `result` comes from `loo_pit`. By default all its outputs and series are pooled.
    """
    from scipy.stats import kstwo  # slow to import

    require(result, ("pit",), "pk.loo_pit")
    result = result if series is None else one_series(result, series)
    pit = result["pit"].sel(output=pick(result, "output", output)).transpose("time", ...)
    index, values = pit["time"].to_index(), pit.to_numpy().reshape(pit.sizes["time"], -1)
    if OWN_TIME in pit.coords:
        own = pit[OWN_TIME].broadcast_like(pit).transpose(*pit.dims)
        index, values = pd.Index(own.to_numpy().ravel()), values.reshape(-1, 1)
    if not len(ordered := np.sort(values[~np.isnan(values)])):
        raise ValueError("There is no value to plot: every step is missing or diffuse.")
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(2, figsize=(9, 6), layout="constrained")[1]
    axes = axes_for(ax, 2)
    dots = axes[0].plot(times(index), values, "o", color="C0", markersize=3, alpha=0.7)
    dots[0].set_label("leave-one-out PIT")
    axes[0].set(ylim=(-0.03, 1.03), ylabel="PIT")
    finish(axes[:1], index)
    levels = np.linspace(0, 1, 401)
    axes[1].plot(levels, np.searchsorted(ordered, levels, "right") / len(ordered) - levels)
    for sign, label in ((1, "95% bounds"), (-1, None)):
        axes[1].axhline(sign * kstwo.ppf(0.95, len(ordered)), label=label, **GUIDE)
    axes[1].axhline(0, color="0.4", linewidth=0.8)
    axes[1].set(xlim=(0, 1), xlabel="PIT", ylabel="excess share below")
    legend(axes[1])
    return axes


def plot_recursive(
    result: xr.Dataset, regressors: Labels = None, *, prob: float = 0.94, ax: Panels | None = None
) -> np.ndarray:
    """Each coefficient over time, and then CUSUM and CUSUM of squares with their 5% bounds.

    `result` comes from `recursive_least_squares`. Without a prior the bands use the estimated
    noise variance. The axes are scaled to leave out the first, wildest estimates.
    """
    require(result, ("coef",), "pk.recursive_least_squares")
    chosen, index = pick(result, "regressor", regressors), result["time"].to_index()
    axes = axes_for(ax, len(chosen) + 2, 1.9)
    scale = 1.0 if result.attrs["has_prior"] else result["residual_var"] / result.attrs["noise_var"]
    for axis, name in zip(axes, chosen):
        coef = result["coef"].sel(regressor=name)
        sd = (result["coef_cov"].sel(regressor=name, other_regressor=name) * scale) ** 0.5
        draw_band(axis, Distribution(None, coef, sd), Style.read(prob), "estimate")
        axis.set_ylabel(literal(name) if isinstance(name, str) else f"coefficient {name}")
        ends = np.array([coef - 2.2 * sd, coef + 2.2 * sd])[:, np.isfinite(sd)]
        if (ends := ends[:, ends.shape[1] // 10 :]).size and np.ptp(ends) > 0:
            axis.set_ylim(ends.min() - 0.05 * np.ptp(ends), ends.max() + 0.05 * np.ptp(ends))
    x = times(index[result["step"].to_numpy()] if "step" in result.coords else index)
    for axis, name, label in zip(
        axes[-2:], ("cusum", "cusum_squares"), ("CUSUM", "CUSUM of squares")
    ):
        axis.plot(x, result[name], color="C1")
        axis.plot(x, result[f"{name}_lower"], **GUIDE, label="5% bounds")
        axis.plot(x, result[f"{name}_upper"], **GUIDE)
        axis.set_ylabel(label)
    finish(axes, index)
    legend(axes[-2])
    return axes
