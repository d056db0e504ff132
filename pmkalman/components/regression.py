"""Regression, with the coefficients as states or as parameters."""

from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmkalman._support.aliases import AUTO, Data, Parameter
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
    """Regression on the columns of X. The coefficients are states with a diffuse start.

    `outputs`, `shared`, `name` and `initial` are as for `Level`.

    Parameters
    ----------
    X : array, frame or tensor
        Shaped ``(n,)``, ``(n, k)`` or ``(series, n, k)``. Its rows are matched to the data by index
        if both have one. Its columns name the states. It may be NaN where the data are missing.
        A text or categorical column becomes a dummy for each level but the first. Where most
        rows are blank, as in a column of holidays, each name gets one.
    sigma : number, (k,) or (p, k)
        The standard deviation of each coefficient's step. With 0 the coefficients are fixed, and
        integrated out exactly. With `outputs` and without `shared`, each output may have a row.
    coef : (k,), optional
        Use these coefficients, typically random variables with priors of your own, and no states.
        With `outputs` and without `shared`, shaped ``(p, k)``.
    shrinkage : bool, number or (k,), optional
        True gives the coefficients a horseshoe prior, for many candidate columns of which few
        matter. Numbers or random variables are the standard deviations of normal priors around 0.
    centre : bool
        Subtract from each column its mean over the steps of the data, also in forecasts. A level
        beside the regression then stays near the data.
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
