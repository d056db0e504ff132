"""Regression, with the coefficients as states or as parameters."""

from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmkalman._support.aliases import AUTO, Data, Parameter
from pmkalman._support.docstrings import fill_docstring
from pmkalman._support.machine import require_states
from pmkalman.components.common import OutputLabels, Outputs, naming, stateless
from pmkalman.components.declaring import with_priors
from pmkalman.components.regressors import (
    Regressors,
    column_means,
    regressor_rows,
    with_model_labels,
)
from pmkalman.core import arguments
from pmkalman.core.arguments import TimeVarying
from pmkalman.core.arrays import Array, first_positive, is_symbolic, library
from pmkalman.core.axes import Axis
from pmkalman.core.field import Field, kron, stacked
from pmkalman.core.initial import DIFFUSE, KNOWN, Initial, Role, Start
from pmkalman.core.origins import model_labels
from pmkalman.core.part import Part
from pmkalman.data.categories import read_levels, with_dummies
from pmkalman.data.tables import read_table
from pmkalman.graph.measures import measures_of
from pmkalman.latent_scales.scaling import SHOCKS
from pmkalman.priors.context import Arguments, PriorContext
from pmkalman.priors.released import mark_once_shared
from pmkalman.priors.sizes import DataSizes
from pmkalman.system import System, system_of

# Of the horseshoe: how many columns are expected to matter, and a large effect in data steps.
_USEFUL_COLUMNS, _SLAB = 3, 2.0


def _with_states(template: Part, served: Outputs, initial: Initial | None, rows: Field) -> Part:
    return served.copied(replace(template, Z=rows), initial)


def _with_coefficients(template: Part, coef: Field, rows: Field) -> Part:
    xp = library(rows.value)
    unknown = xp.isnan(rows.value)  # kept out of the product, or it would poison the gradient
    terms = rows.holding(xp.where(unknown, 0.0, rows.value)) * coef
    holes = xp.where(unknown.any(axis=-1, keepdims=True), np.nan, 0.0)
    mean = terms.value.sum(axis=-1, keepdims=True) + holes
    return replace(template, d=replace(terms, value=mean, pattern=np.ones((coef.rows, 1), bool)))


def _read_shrinkage(given: Arguments) -> Arguments:
    if isinstance(shrinkage := given["shrinkage"], bool | np.bool_):
        return given | {"shrinkage": AUTO if shrinkage else None}
    return given


def for_each_state(
    value: Any, name: str, columns: Axis, served: Outputs, why: str = ", one for each column of X"
) -> Field:
    """The states are each column's coefficient for each output."""
    if served.copies > 1 and np.ndim(value) > 1:
        matrix = arguments.matrix(value, name, served.axis, columns, why)
        return stacked([matrix.take(range(served.copies), [j]) for j in range(columns.size)])
    return kron(arguments.vector(value, name, columns, why), Field.of(np.ones((served.copies, 1))))


def _around_zero(shrinkage: Any, columns: Axis, served: Outputs) -> Start:
    """Independent normal priors."""
    sd = for_each_state(shrinkage, "shrinkage", columns, served)
    cov = arguments.variance(sd, "shrinkage") * np.eye(sd.rows)
    return Start(KNOWN, columns.size, Field.zeros(sd.rows, 1), cov)


def _sigma_prior(context: PriorContext, name: str) -> Array:
    """For each column, and for each output that has coefficients of its own."""
    context = replace(context, by_output=context.by_output and context.draft.Z.rows > 1)
    X = measures_of(context.rows[..., 0, :])
    size = first_positive((X["mean"] ** 2 + X["sd"] ** 2) ** 0.5)
    size = size[..., None, :] if context.by_output else size
    source = cast(Regressors, context.draft.source)
    labels = source.table.columns
    columns = context.dim("column", range(source.rows.cols) if labels is None else labels)
    sigma = context.scale(name, 0.1 * context.walk()[..., None] / size, columns)
    return mark_once_shared(sigma) if context.by_output else sigma


def _horseshoe_unit(sizes: DataSizes) -> Array:
    """Among many gaps, the few adjacent values may say nothing."""
    return library(sizes.step).maximum(sizes.plain.step, sizes.step / 2)


def _horseshoe(context: PriorContext, name: str) -> Array:
    """The regularised horseshoe of Piironen and Vehtari (2017), as the coefficients' prior sds.

    Only the scales are sampled. The filter integrates the coefficients out, which leaves no funnel.
    """
    sizes, X = context.sizes, DataSizes(context.rows[..., 0, :])
    unit, of_column = _horseshoe_unit(sizes), _horseshoe_unit(X)
    count = context.draft.size // (context.draft.Z.rows if context.by_output else 1)
    useful = min(_USEFUL_COLUMNS, count / 2)
    # This takes out of the prior what outliers and gaps add to the units.
    usual = (sizes.step / unit * (context.steps / sizes.count) ** 0.5).mean()
    overall = pm.HalfCauchy(context.helper("global_scale"), usual)
    overall = overall * useful / (count - useful) / context.steps**0.5
    free = overall * pm.HalfCauchy(context.helper("local_scale"), 1, shape=count)
    share = free / pt.sqrt(1 + (free / _SLAB) ** 2)
    if context.by_output and context.draft.Z.rows > 1:
        return share * unit[..., :, None] / of_column[..., None, :]
    return share * unit.mean(-1, keepdims=True) / of_column


@fill_docstring
@with_priors(
    {"sigma": _sigma_prior, "shrinkage": _horseshoe}, {"sigma": SHOCKS}, read=_read_shrinkage
)
def Regression(
    X: Data,
    sigma: Parameter = 0,
    *,
    coef: Parameter | None = None,
    shrinkage: bool | Parameter | None = None,
    centre: bool = False,
    outputs: OutputLabels = None,
    shared: bool = False,
    name: str | None = None,
    initial: Initial | None = None,
) -> System:
    """Model the effect of regressors, with fixed or time-varying coefficients.

    By default the coefficients are fixed states with a flat prior, and the Kalman filter
    integrates them out exactly. They are then not in the posterior, so use `summary` to see
    them. Give `sigma` to let them follow random walks, or `coef` to sample them with priors of
    your own.

    Parameters
    ----------
    X : array_like, pandas object or tensor
        The design matrix, of shape (n,), (n, k) or (series, n, k). Its columns name the states,
        and need no scaling. Leave out the column of ones if the model has a level. Rows are
        matched to the data by index if both have one, and rows after the data are used in
        forecasts. A value may be NaN only where the data are missing.

        A text or categorical column becomes a dummy for each level except the first. If most of
        its rows are blank, as in a column of holiday names, every name gets a dummy.
    sigma : float, array_like or tensor, default 0
        The standard deviation of each coefficient's change in one step: one number, one for
        each column, or `AUTO` for a default prior. With 0 the coefficients are fixed. With
        `outputs` and without `shared`, the shape (p, k) gives each output its own row.
    coef : array_like or tensor of shape (k,), optional
        The coefficients, typically random variables with your own priors. The component then
        has no states, so `sigma` and `initial` do not apply. With `outputs` and without
        `shared`, the shape is (p, k).
    shrinkage : bool, float, array_like or tensor, optional
        True gives the coefficients a regularised horseshoe prior, which suits many candidate
        regressors of which few matter. A number or a random variable, or one for each column,
        is the standard deviation of a normal prior around 0. It cannot be combined with `coef`
        or `initial`.
    centre : bool, default False
        If True, subtract from each column its mean over the time steps of the data. Forecasts
        subtract the same means. A level in the same model then stays close to the data.
    $outputs
    $shared
    $name
    $initial

    Returns
    -------
    $component

    See Also
    --------
    summary : List the fixed coefficients of a fit.
    rank_regressors : Order the regressors by the size of their effects.

    References
    ----------
    $durbin_koopman
    - Piironen, J. and Vehtari, A. (2017). Sparsity information and regularization in the
      horseshoe and other shrinkage priors. *Electronic Journal of Statistics* 11(2), 5018-5051.

    Examples
    --------
    >>> macro = pk.datasets.macro()
    >>> system = pk.Level(0.5) + pk.Regression(macro[["unemp", "tbilrate"]]) + pk.Noise(2.0)
    >>> states = pk.smooth(system, macro["infl"]).smoothed_mean
    >>> states.isel(time=-1).to_pandas().round(2).to_dict()
    {'level': 4.12, 'unemp': -0.42, 'tbilrate': 0.62}
    """
    given = X.values if isinstance(X, TimeVarying) else X
    levels = read_levels(given)
    table = read_table(with_dummies(given, levels, "X"), "X", repeats=True, own_times=None)
    served, names = Outputs.read(outputs, shared), naming(name, "regression")
    k = arguments.required_length("X", (table.values, -1))
    if coef is None:
        require_states(k * served.copies, "This Regression", "Drop some columns, or give coef=.")
    labels = [f"{names['name']}_{j}" for j in range(k)] if table.columns is None else table.columns
    if table.columns is not None and not table.columns.is_unique:
        repeated = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"X has the duplicate column name {repeated!r}. Give each its own.")
    why = ", one for each column of X"
    known = model_labels(table.values, -1) if is_symbolic(table.values) else table.columns
    columns = Axis(k, "the columns of X", known)
    variances = arguments.variance(for_each_state(sigma, "sigma", columns, served), "sigma")
    Q = variances * np.eye(variances.rows)
    rows = regressor_rows(table.values, k)
    table = with_model_labels(table, rows, columns.labels)
    if shrinkage is not None and (coef is not None or initial is not None):
        raise ValueError("shrinkage is a prior of the coefficients. Leave coef and initial out.")
    if coef is None:
        template = Part(
            T=Field.of(np.eye(k)),
            Z=rows,
            Q=Q,
            start=(
                Start(DIFFUSE, k, role=Role.COEFFICIENT)
                if shrinkage is None
                else _around_zero(shrinkage, columns, served),
            ),
            states=tuple(map(str, labels)),
            **names,
        )
        build = partial(_with_states, template, served, initial)
    elif Q.pattern.any() or initial is not None:
        raise ValueError(
            "With coef= the coefficients are not states, so sigma and initial do not apply. "
            "For drift around them, add a second Regression."
        )
    else:
        if served.labels is None or shared:
            coefs = arguments.vector(coef, "coef", columns, why).T * np.ones((served.count, 1))
        else:
            coefs = arguments.matrix(
                coef, "coef", served.axis, columns, ", outputs by columns of X"
            )
        build = partial(_with_coefficients, stateless(served, Part, **names), coefs)
    centres = column_means(rows) if centre else None
    return system_of(Regressors(table, rows, build, levels, centres).part(rows))
