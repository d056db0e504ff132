"""Residual diagnostics, and recursive coefficients with their stability tests."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from pmkalman._support.aliases import Label, Labels, Panels
from pmkalman._support.docstrings import fill_docstring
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


def _draw_with_peaks(ax: Any, index: pd.Index, lines: dict[str, np.ndarray]) -> None:
    """The time of each large peak is written beside it, and after any others that are near."""
    x = times(index)
    written: list[tuple[int, float, Any]] = []
    for label, line in lines.items():
        if np.isnan(line).all():
            continue
        [drawn] = ax.plot(*joinable(x, line), linewidth=0.9, label=label)
        peak = int(np.nanargmax(abs(line)))
        if abs(height := line[peak]) <= 2.5:
            continue
        place: dict[str, Any] = {"xy": (x[peak], height), "xytext": (5, -3)}
        for step, other_height, text in written:
            if abs(step - peak) < len(x) / 10 and abs(other_height - height) < abs(height) / 4:
                place = {"xy": (1, 0), "xycoords": text, "xytext": (5, 0), "va": "bottom"}
        look = {"textcoords": "offset points", "color": drawn.get_color(), "fontsize": "small"}
        written.append((peak, height, ax.annotate(as_text(index[peak]), **place, **look)))


@fill_docstring
def plot_residuals(
    result: xr.Dataset, *, output: Label = None, series: Label = None, ax: Panels | None = None
) -> np.ndarray:
    """Plot four checks on the posterior mean of the residuals.

    The plots show the one-step residuals over time, the auxiliary residuals with the largest
    marked, the autocorrelation of the one-step residuals, and their normal quantile plot. If
    the model is right, 95% of the values lie between the dashed lines. If you pass `ax`, give
    four.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `residuals`.
    $one_output
    $one_series
    $ax

    Returns
    -------
    $axes

    See Also
    --------
    check_residuals : Formal tests of the same residuals.

    Examples
    --------
    $nile_system
    >>> axes = pk.plot_residuals(pk.residuals(system, y=flow))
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
    _draw_with_peaks(axes[1], index, lines)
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


@fill_docstring
def plot_loo_pit(
    result: xr.Dataset, *, output: Labels = None, series: Label = None, ax: Panels | None = None
) -> np.ndarray:
    """Plot the leave-one-out PIT values over time, and their departure from uniformity.

    The second plot shows the share of the values below each level, minus that level.
    Independent uniform values stay between the dashed lines 95% of the time. A curve that
    starts above zero and ends below it means that the predictions are too narrow, and the
    reverse means that they are too wide. If you pass `ax`, give two.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `loo_pit`.
    output : label or list of labels, optional
        The outputs to include. By default all are pooled.
    series : label, optional
        The series of a panel to draw. By default all are pooled.
    $ax

    Returns
    -------
    $axes

    See Also
    --------
    plot_residuals : Checks on the one-step predictions.

    Examples
    --------
    $nile_system
    >>> axes = pk.plot_loo_pit(pk.loo_pit(system, y=flow))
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


@fill_docstring
def plot_recursive(
    result: xr.Dataset, regressors: Labels = None, *, prob: float = 0.94, ax: Panels | None = None
) -> np.ndarray:
    """Plot recursive least-squares coefficients over time, with the CUSUM tests.

    Each coefficient is followed over time in its own axes. The last two plots show CUSUM and
    CUSUM of squares, with their 5% bounds. If you pass `ax`, give one for each coefficient and
    two more.

    If the fit had no prior, the bands use the estimated variance of the noise. The vertical
    axes are scaled to leave out the first estimates, which vary the most.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `recursive_least_squares`.
    regressors : label or list of labels, optional
        The regressors whose coefficients are drawn. By default all are.
    prob : float, default 0.94
        The probability of the bands. If it is above 0.5, a 50% band is drawn inside.
    $ax

    Returns
    -------
    $axes

    See Also
    --------
    recursive_least_squares : Compute the estimates.

    References
    ----------
    $brown_durbin_evans

    Examples
    --------
    >>> macro = pk.datasets.macro().assign(const=1.0)
    >>> fit = pk.recursive_least_squares(macro[["const", "infl"]], macro["tbilrate"])
    >>> axes = pk.plot_recursive(fit, regressors="infl")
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
