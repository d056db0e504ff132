"""Recursive, rolling and discounted least squares."""

import math
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from pmkalman._support.aliases import Data, Parameter
from pmkalman._support.docstrings import fill_docstring
from pmkalman._support.machine import require_memory
from pmkalman._support.notes import note
from pmkalman.core import arguments
from pmkalman.core.arrays import as_count
from pmkalman.data.categories import read_levels, with_dummies
from pmkalman.data.observations import take_steps
from pmkalman.data.stamps import holds_times, is_dated, require_unique, rows_at
from pmkalman.data.tables import Table, locate_cell, read_table
from pmkalman.estimation.equations import Equations, from_blocks, from_rows, is_blocked, weight_root
from pmkalman.kernels.triangular.regressions import recursive_fit
from pmkalman.numeric.labels import as_labels
from pmkalman.numeric.threads import run


def _read_rows(X: Any, y: Any, weights: Any) -> tuple[Equations, Table, pd.Index | None]:
    regressors = read_table(with_dummies(X, read_levels(X), "X"), "X")
    target = read_table(y, "y", 1)
    if regressors.values.ndim > 2 or target.values.shape[1:] != (1,):
        raise ValueError(
            f"X has shape {regressors.values.shape} and y {np.shape(y)}; expected (n, k) and (n,). "
            "For blocks of rows pass a list of matrices and a list of vectors."
        )
    index = regressors.index if target.index is None else target.index
    weighting = (
        Table(np.ones_like(target.values)) if weights is None else read_table(weights, "weights")
    )
    columns = []
    for name, table in (("X", regressors), ("y", target), ("weights", weighting)):
        found = (
            None
            if index is None or table.index is None or table.index.equals(index)
            else rows_at(table.index, index, name)
        )
        columns.append(take_steps(table.values, found, -2))
        if len(columns[-1]) != len(target.values) or (
            name == "weights" and table.values.shape[1:] != (1,)
        ):
            raise ValueError(
                f"{name} has shape {table.values.shape}; expected one row for each of the "
                f"{len(target.values)} of y."
            )
    if (bad := np.isnan(columns[0]) & ~np.isnan(columns[1])).any():
        where = locate_cell(replace(regressors, index=index), bad)
        raise ValueError(
            f"X is NaN or absent {where}. Fill it in, or set that y to NaN to skip the row."
        )
    unnamed_numbers = index is not None and not is_dated(index) and index.name is None
    if index is not None and holds_times(index) and (index.is_unique or not unnamed_numbers):
        require_unique(index, "y")
        order = index.argsort()
        index, columns = index[order], [values[order] for values in columns]
    return from_rows(columns[0], columns[1][:, 0], columns[2][:, 0], "weights"), regressors, index


def _prior_rows(prior: Any, k: int, noise_var: float) -> np.ndarray:
    if prior is None:
        return np.zeros((0, k + 1))
    if not isinstance(prior, tuple | list) or len(prior) != 2:
        raise ValueError(f"prior must be a pair (mean, cov); got {prior!r:.80}.")
    mean = arguments.vector(prior[0], "The prior mean", k).value[0]
    cov = np.eye(k) * prior[1] if np.ndim(prior[1]) == 0 else prior[1]
    root = weight_root(cov, "The prior cov", k, definite=True)
    return np.linalg.solve(root.T, np.c_[np.eye(k), mean]) * math.sqrt(noise_var)


def _effective_rows(counts: np.ndarray, window: int, discount: float) -> np.ndarray:
    if discount == 1:
        total = np.cumsum(counts, dtype=float)
    else:
        from scipy.signal import lfilter  # slow to import

        total = lfilter([1.0], [1.0, -discount], counts)
    total[window:] -= discount**window * total[: max(len(total) - window, 0)].copy()
    return total


def _stability_tests(residuals: np.ndarray) -> dict[str, np.ndarray]:
    """CUSUM statistics with their 5% bounds, counted over the residuals that exist."""
    known = ~np.isnan(residuals)
    count, values = np.cumsum(known), np.where(known, residuals, 0.0)
    total, started = count[-1], np.where(count > 0, 1.0, np.nan)
    half = total / 2 - 1 if total > 5 else math.nan
    # Brown, Durbin and Evans (1975), with the approximation of Edgerton and Wells (1994).
    margin = 1.3581015 / half**0.5 - 0.6701218 / half - 0.8858694 / half**1.5
    with np.errstate(all="ignore"):
        sd = residuals[known].std(ddof=1) if total > 1 else math.nan
        line, bound = started * count / total, started * 0.948 * (total + 2 * count) / total**0.5
        return {
            "cusum": started * np.cumsum(values) / sd,
            "cusum_lower": -bound,
            "cusum_upper": bound,
            "cusum_squares": started * np.cumsum(values**2) / (values**2).sum(),
            "cusum_squares_lower": line - margin,
            "cusum_squares_upper": line + margin,
        }


@fill_docstring
def recursive_least_squares(
    X: Data,
    y: Data,
    weights: Data | None = None,
    window: int | None = None,
    discount: float = 1.0,
    prior: tuple[Parameter, Parameter] | None = None,
    *,
    noise_var: float = 1.0,
) -> xr.Dataset:
    """Compute the least-squares estimate of a regression after every time step.

    Use it to see whether the coefficients are stable over time. By default each estimate uses
    all the rows so far. Set `window` for a rolling regression, or `discount` to let old rows
    fade.

    Parameters
    ----------
    X : array_like, DataFrame or list of arrays
        The design matrix, of shape (n, k), with one row for each step. If a step has several
        rows, pass a list with one block of shape (rows, k) for each step. Blocks may have any
        number of rows.
    y : array_like, Series or list of arrays
        The response, of shape (n,), or a list with one block of shape (rows,) for each step. A
        row where it is NaN is skipped. pandas objects are matched to `X` by index, and dates
        are sorted.
    weights : array_like or list, optional
        The weight of each row, of shape (n,). With blocks, pass a list with a number, a vector
        or a matrix for each block. The noise of a step has the covariance
        ``noise_var * inv(weights)``.
    window : int, optional
        Use only this many of the latest steps. Until there are that many, all the steps are
        used.
    discount : float, default 1.0
        The forgetting factor, above 0 and at most 1. The weight of a step that lies a steps in
        the past is multiplied by ``discount ** a``.
    prior : tuple of (mean, cov), optional
        A normal prior for the coefficients. It is discounted like a step before the first one,
        and never leaves the window. Without a prior, the estimates are NaN until the rows
        identify them.
    noise_var : float, default 1.0
        The variance of the noise, which is taken as known.

    Returns
    -------
    xarray.Dataset
        The results after each step:

        - ``coef`` (time, regressor): the estimates.
        - ``coef_cov`` (time, regressor, other_regressor): their covariance, which without a
          prior is ``noise_var * inv(Xᵀ W X)``.
        - ``residual_var`` (time): the estimate of the noise variance. The usual standard errors
          come from ``coef_cov * residual_var / noise_var``.
        - ``recursive_residual`` (time): the prediction error of each row, scaled to have the
          variance of the noise.
        - ``cusum``, ``cusum_squares`` (time): the CUSUM and CUSUM of squares statistics. Their
          5% bounds are ``cusum_lower``, ``cusum_upper``, ``cusum_squares_lower`` and
          ``cusum_squares_upper``.

        With blocks, the residuals and the CUSUM variables have the dim ``row`` in place of
        ``time``.

    See Also
    --------
    plot_recursive : Plot the result.
    Regression : Coefficients that follow random walks.

    References
    ----------
    $brown_durbin_evans

    Examples
    --------
    >>> macro = pk.datasets.macro().assign(const=1.0)
    >>> fit = pk.recursive_least_squares(macro[["const", "infl"]], macro["tbilrate"])
    >>> fit.coef.isel(time=-1).to_pandas().round(2).to_dict()
    {'const': 3.19, 'infl': 0.53}
    """
    if not (np.ndim(discount) == 0 and 0 < discount <= 1):
        raise ValueError(f"discount must be a number in (0, 1]; got {discount!r}.")
    noise_var = arguments.positive(noise_var, "noise_var").value.item()
    columns, index, blocked = None, None, is_blocked(X)
    if blocked:
        equations = from_blocks(X, y, weights, ("X", "y", "weights"))
        columns = getattr(cast(list[Any], X)[0], "columns", None)
    else:
        equations, table, index = _read_rows(X, y, weights)
        columns = table.columns
    steps, k = equations.steps, equations.width
    length = steps if window is None else min(as_count(window, "window", 1), steps)
    require_memory((steps + 2 * length) * k * k, "coef_cov", "Use fewer regressors or rows.")
    opening, scale = _prior_rows(prior, k, noise_var), equations.scale()
    coef, cov = np.full((steps, k), np.nan), np.full((steps, k, k), np.nan)
    squares, residuals = np.full((1, steps), np.nan), np.empty((1, len(equations.rows)))
    given = (
        equations.padded(equations.rows / scale),
        equations.bounds,
        equations.padded(opening / scale),
        length,
        float(discount),
    )
    run(recursive_fit, given, (coef, cov.reshape(steps, -1), squares, residuals))
    if np.isnan(coef).all():
        note(
            "The rows never identify the coefficients: the columns of X are collinear, or there "
            "are fewer rows than columns in the window. Drop a column, or give a prior."
        )
    coef *= scale[k] / scale[:k]
    cov *= noise_var / np.outer(scale[:k], scale[:k])
    residual = np.where(equations.used, residuals[0] * scale[k], np.nan)
    counts = np.diff(np.r_[0, np.cumsum(equations.used)][equations.bounds[0]])
    freedom = _effective_rows(counts, length, discount) - (k if prior is None else 0)
    by_row = {"recursive_residual": residual, **_stability_tests(residual)}
    labels = as_labels(range(k) if columns is None else columns)
    coords = {
        "time": ("time", pd.RangeIndex(steps) if index is None else index),
        "regressor": labels,
        "other_regressor": labels,
    }
    if blocked:
        coords["step"] = ("row", np.repeat(np.arange(steps), np.diff(equations.bounds[0])))
    variables = {
        "coef": (("time", "regressor"), coef),
        "coef_cov": (("time", "regressor", "other_regressor"), cov),
        "residual_var": (
            "time",
            squares[0] * scale[k] ** 2 / np.where(freedom > 1e-9, freedom, np.nan),
        ),
        **{name: ("row" if blocked else "time", values) for name, values in by_row.items()},
    }
    return xr.Dataset(
        variables, coords, {"noise_var": noise_var, "has_prior": int(prior is not None)}
    )
