"""Regression, with the coefficients as states or as parameters."""

from dataclasses import replace
from functools import partial
from typing import Any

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
from pmkalman.core.arrays import Array, first_positive, is_symbolic, known_mean, library
from pmkalman.core.axes import Axis
from pmkalman.core.field import Field, kron, stacked
from pmkalman.core.initial import DIFFUSE, KNOWN, Initial, Start
from pmkalman.core.origins import model_labels
from pmkalman.core.part import Part
from pmkalman.data.categories import read_levels, with_dummies
from pmkalman.data.tables import read_table
from pmkalman.latent_scales.scaling import SHOCKS
from pmkalman.priors.context import Arguments, PriorContext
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


def _around_zero(shrinkage: Any, columns: Axis, served: Outputs) -> Start:
    """Independent normal priors. The states are each column's coefficient for each output."""
    why = ", one for each column of X"
    if served.copies > 1 and np.ndim(shrinkage) > 1:
        sd = arguments.matrix(shrinkage, "shrinkage", served.axis, columns, why)
        sd = stacked([sd.take(range(served.copies), [j]) for j in range(columns.size)])
    else:
        sd = arguments.vector(shrinkage, "shrinkage", columns, why)
        sd = kron(sd, Field.of(np.ones((served.copies, 1))))
    cov = arguments.variance(sd, "shrinkage") * np.eye(sd.rows)
    return Start(KNOWN, columns.size, Field.zeros(sd.rows, 1), cov)


def _sigma_prior(context: PriorContext, name: str) -> Array:
    X = context.rows[..., 0, :]
    step = context.sizes.step.mean(-1, keepdims=True)
    return context.scale(name, 0.1 * step / first_positive(known_mean(X**2) ** 0.5), outputs=False)


def _horseshoe(context: PriorContext, name: str) -> Array:
    """The regularised horseshoe of Piironen and Vehtari (2017), as the coefficients' prior sds.

    Only the scales are sampled. The filter integrates the coefficients out, which leaves no funnel.
    """
    X = DataSizes(context.rows[..., 0, :])
    count = context.draft.size // (context.draft.Z.rows if context.by_output else 1)
    useful = min(_USEFUL_COLUMNS, count / 2)
    overall = (
        pm.HalfCauchy(context.name("global_scale"), 1)
        * useful
        / (count - useful)
        / context.steps**0.5
    )
    free = overall * pm.HalfCauchy(context.name("local_scale"), 1, shape=count)
    share = free / pt.sqrt(1 + (free / _SLAB) ** 2)
    if context.by_output and context.draft.Z.rows > 1:
        return share * context.step[..., :, None] / X.step[..., None, :]
    return share * context.sizes.step.mean(-1, keepdims=True) / X.step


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
    sigma : number or (k,)
        The standard deviation of each coefficient's step. With 0 the coefficients are fixed, and
        integrated out exactly.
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
    table = read_table(with_dummies(given, levels, "X"), "X")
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
    Q = arguments.variance(arguments.vector(sigma, "sigma", columns, why), "sigma") * np.eye(k)
    rows = regressor_rows(table.values, k)
    table = with_model_labels(table, rows, columns.labels)
    if shrinkage is not None and (coef is not None or initial is not None):
        raise ValueError("shrinkage is a prior of the coefficients. Leave coef and initial out.")
    if coef is None:
        template = Part(
            T=Field.of(np.eye(k)),
            Z=rows,
            Q=kron(Q, Field.of(np.eye(served.copies))),
            start=(
                Start(DIFFUSE, k)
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
