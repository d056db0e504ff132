"""`Custom`, and how its parameters join a system."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from pmkalman._support.aliases import Automatic, Data, Label, Parameter
from pmkalman._support.docstrings import fill_docstring
from pmkalman.binding.horizon import Horizon
from pmkalman.components.regressors import Words
from pmkalman.core.arguments import TimeVarying
from pmkalman.core.arrays import is_symbolic, static_shape
from pmkalman.core.field import Field, place
from pmkalman.core.origins import present_value
from pmkalman.core.part import Part
from pmkalman.data.observations import Observations
from pmkalman.data.tables import locate_cell
from pmkalman.families.custom.density import CustomDensity
from pmkalman.families.exposures import Exposures, constant_rows, with_exposure
from pmkalman.families.outputs import FamilyPart, blank_part, for_outputs
from pmkalman.kernels.families.custom import MOST_PARAMETERS

_HUGE = 1e300
_EXAMPLE = "as in Custom(lambda theta, k: pm.Weibull.dist(k, pt.exp(theta)), k=k)"


def _built(dist: Callable[..., Any], names: Sequence[str], ndim: int) -> list[TensorVariable]:
    """θ, the parameters, and the distribution at them."""
    inputs = [pt.tensor(dtype="float64", shape=(None,) * ndim) for _ in range(1 + len(names))]
    return [*inputs, dist(inputs[0], **dict(zip(names, inputs[1:])))]


def _require_own_inputs(rv: Any, inputs: Sequence[TensorVariable]) -> None:
    if not isinstance(rv, TensorVariable) or rv.owner is None:
        raise TypeError(f"dist must return a PyMC distribution, {_EXAMPLE}; got {rv!r:.60}.")
    roots = (x for x in graph_inputs([rv]) if not isinstance(x.type, RandomType))
    foreign = [x for x in roots if isinstance(x, SharedVariable) or not hasattr(x, "data")]
    named = [x for x in ancestors([rv]) if x.name and x.owner and x.name in _names_in_context()]
    if outer := [x for x in (*named, *foreign) if x not in inputs]:
        raise ValueError(
            f"dist uses the variable {outer[0].name or outer[0]} from outside. Pass each variable "
            f"to Custom as a keyword, and take it as an argument, {_EXAMPLE}."
        )
    if rv.ndim:
        raise ValueError(
            f"dist must describe one observation, but its shape is {static_shape(rv)}. Pass an "
            f"array with a row for each step to Custom as a keyword, {_EXAMPLE}."
        )


def _names_in_context() -> Mapping[str, Any]:
    model = pm.Model.get_context(error_if_none=False)
    return {} if model is None else model.named_vars


@fill_docstring
class Custom:
    """Use any univariate PyMC distribution for the observations.

    You write a function from θ to the distribution of one observation. Its log-density gives
    the Laplace approximation and the exact weights of `pmkalman.correct`, and its random draws
    give the forecasts.

    $link

    The density must be smooth in θ, and must accept any real θ, so pass θ through a link
    function where needed. A density that stops falling far from its peak is refused, because
    the states would have several modes. Student's t and zero-inflated counts are of that kind.
    Use `pmkalman.HeavyTailed` noise or a hurdle distribution instead.

    Parameters
    ----------
    dist : callable
        A function that takes θ, and then the parameters by name, each as a scalar tensor. It
        returns an unnamed distribution, such as ``pm.Weibull.dist(k, pt.exp(theta))``. It must
        not use model variables from outside: pass those in `parameters`.
    **parameters : float, tensor, array_like or pandas object
        The other arguments of `dist`, by name, and at most 25. They have no default priors, so
        give each a number or a random variable. An array, a pandas object or `pm.Data` has a
        row for each time step, and is matched to the data by date, like regressors. Wrap a
        random variable with a row for each step in `pmkalman.TimeVarying`. A forecast takes
        later rows from the same object, or from its argument ``exposure={"name": values}``.

    See Also
    --------
    pmkalman.correct : Remove the error of the Laplace approximation.

    Examples
    --------
    Flows below 750 are only known to be at most 750:

    >>> def censored(theta, sigma):
    ...     return pm.Censored.dist(pm.Normal.dist(theta, sigma), 750, None)
    >>> flow = pk.datasets.nile().clip(750)
    >>> with pm.Model():
    ...     family = pk.families.Custom(censored, sigma=pm.Gamma("sigma", mu=130, sigma=40))
    ...     obs = pk.StateSpace("flow", pk.Level(), observed=flow, family=family)
    """

    def __init__(self, dist: Callable[..., TensorVariable], /, **parameters: Parameter | Data):
        if not callable(dist) or isinstance(dist, type):
            raise TypeError(f"dist must be a function of theta, {_EXAMPLE}; got {dist!r:.60}.")
        if automatic := [name for name, x in parameters.items() if isinstance(x, Automatic)]:
            raise TypeError(f"{automatic[0]} of Custom has no default prior. Give it one.")
        if len(parameters) > MOST_PARAMETERS:
            raise ValueError(f"Custom takes up to {MOST_PARAMETERS} parameters. Combine some.")
        try:
            *inputs, rv = _built(dist, list(parameters), 0)
        except Exception as error:
            error.add_note(
                f"dist gets theta and then {list(parameters)} by name, as PyTensor scalars, and "
                f"returns a distribution made with .dist, {_EXAMPLE}."
            )
            raise
        _require_own_inputs(rv, inputs)
        try:
            in_bulk = _built(dist, list(parameters), 1)
        except Exception:  # as when it stacks its parameters
            in_bulk = []
        is_varied = [is_symbolic(getattr(x, "values", x)) for x in parameters.values()]
        self.parameters, self._density = parameters, CustomDensity(rv, inputs, is_varied, in_bulk)

    def __repr__(self) -> str:
        return f"Custom({', '.join(['dist', *self.parameters])})"


@dataclass(frozen=True, eq=False, kw_only=True)
class ParameterPart(FamilyPart):
    """One parameter of a custom family. It adds a column to the `alpha` of the sum."""

    parameter: str

    def label(self, argument: str) -> str:
        return self.name

    def require_support(self, data: Observations, forecast: np.ndarray | bool = False) -> None:
        if self.alpha.symbolic or self.alpha.steps != data.steps:
            return
        if (bad := np.isnan(self.alpha.value).any(-1) & (forecast | ~np.isnan(data.values))).any():
            raise ValueError(
                f"{self.parameter} of Custom is missing {locate_cell(data, bad)}. It may be "
                "missing only where the data are: fill it in, or set that observation to NaN."
            )


@dataclass(frozen=True, eq=False)
class ParameterRows(Exposures):
    """A parameter with a row for each step."""

    parameter: str = ""

    @property
    def words(self) -> Words:  # type: ignore[override]
        return Words(self.parameter, "exposure", f"values of {self.parameter}")

    @property
    def parameter_names(self) -> Sequence[str]:
        return [self.parameter]

    @property
    def exposed_outputs(self) -> Sequence[int]:
        return ()

    def _given(self, part: Part, horizon: Horizon) -> Any:
        given = (horizon.parameters or {}).get(self.parameter)
        return super()._given(part, replace(horizon, exposure=_finite(given)))


def _with_column(template: ParameterPart, column: int, rows: Field) -> Part:
    """`rows` has an entry for all the outputs that the family serves, or one for each."""
    own = replace(rows, pattern=np.ones_like(rows.pattern)).T * np.ones((len(template.served), 1))
    blank, corner = template.alpha, (template.served.start, column, own)
    return replace(template, alpha=place(blank.rows, blank.cols, [corner]))


def _finite(value: Any) -> Any:
    """An infinite limit says that a row is not censored. Rows must be finite to be read."""
    if isinstance(value, TimeVarying):
        return TimeVarying(_finite(value.values))
    if (
        is_symbolic(value)
        or (array := np.asarray(value)).dtype.kind != "f"
        or not np.isinf(array).any()
    ):
        return value
    return np.clip(value, -_HUGE, _HUGE)


def _has_no_steps(value: Any, served: range) -> bool:
    """The leading axes of a random variable count outputs or series, as those of a sigma do."""
    if is_symbolic(value):
        return value.ndim == 0 or present_value(value) is None
    is_plain = isinstance(value, list | tuple | np.ndarray)
    return is_plain and len(served) > 1 and np.shape(value) == (len(served),)


def custom_parts(
    family: Custom,
    labels: list[Label],
    served: range,
    width: int,
    series_of: Callable[[Data], pd.Index | None],
) -> list[Part]:
    """`width` is the most parameters that any family of the system has."""
    blank = blank_part(FamilyPart, family._density, len(labels), served, width)
    ones = place(len(labels), 1, [(served.start, 0, Field.of(np.ones((len(served), 1))))])
    parts: list[Part] = [replace(blank, exposure=ones)]
    outputs = pd.Index([labels[at] for at in served], tupleize_cols=False)
    for column, (name, value) in enumerate(family.parameters.items()):
        template = blank_part(
            ParameterPart, family._density, len(labels), served, width, parameter=name
        )
        template, value = replace(template, name=f"{name} of Custom"), _finite(value)
        build, series = partial(_with_column, template, column), series_of(value)
        if not isinstance(value, TimeVarying) and _has_no_steps(value, served):
            parts.append(build(for_outputs(value, name, labels, served).T))
        elif (rows := constant_rows(value, outputs, series, name)) is not None:
            parts.append(build(rows))
        else:
            source = partial(ParameterRows, parameter=name)
            parts.append(with_exposure(build, value, outputs, series, served, name, source))
    return parts
