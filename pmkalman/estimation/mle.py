"""Maximum likelihood."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pmkalman._support.aliases import Data
from pmkalman._support.docstrings import fill_docstring
from pmkalman._support.notes import note
from pmkalman.binding.alignment import align, read_data
from pmkalman.binding.repeats import with_repeats
from pmkalman.core.arrays import as_array, as_count, broadcast_batches
from pmkalman.core.initial import DIFFUSE
from pmkalman.core.part import densities_of
from pmkalman.core.validity import warn_of_huge_prior
from pmkalman.estimation.objective import objective_of
from pmkalman.estimation.optimiser import minimise
from pmkalman.families.custom.checks import custom_outputs, require_suitable
from pmkalman.families.laplace import as_gaussian
from pmkalman.families.part import Families, with_family
from pmkalman.graph.assembly import states_where
from pmkalman.numeric.passes import run_filter
from pmkalman.numeric.problem import Problem, evaluated, prepare
from pmkalman.system import System, parts_of


@dataclass(frozen=True, repr=False)
class MLEResult:
    """The result of a maximum-likelihood fit.

    `fit_mle` returns this object. Each of the parameters below is an attribute of it. To
    forecast or smooth at the estimates, pass its ``system`` to `forecast` or `smooth`.

    Parameters
    ----------
    params : dict
        The estimates, by the name of the parameter.
    std_errors : dict
        Their standard errors, from the observed information. They are NaN for a parameter at a
        bound.
    cov : pandas.DataFrame
        The covariance matrix of the estimates.
    loglik : float
        The maximised log-likelihood.
    aic : float
        Akaike's information criterion. As in statsmodels, it counts both the parameters and the
        diffuse states.
    converged : bool
        Whether the estimates are a strict local maximum, to within 1e-7 of the log-likelihood.
    message : str
        The report on convergence.
    iterations : int
        The number of iterations that the optimiser took.
    system : System
        The system at the estimates.

    See Also
    --------
    fit_mle : The function that returns this object.

    Examples
    --------
    >>> flow = pk.datasets.nile()
    >>> fit = pk.fit_mle(lambda a, b: pk.Level(a) + pk.Noise(b), {"a": 50, "b": 100}, flow)
    >>> fit.converged, round(float(fit.loglik), 2)
    (True, -633.46)
    >>> pk.table(pk.forecast(fit.system, 1, y=flow))["mean"].round().to_dict()
    {1971: 798.0}
    """

    params: dict[str, Any]
    std_errors: dict[str, Any]
    cov: pd.DataFrame
    loglik: float
    aic: float
    converged: bool
    message: str
    iterations: int
    system: System

    def summary(self) -> pd.DataFrame:
        """Tabulate the estimates and their standard errors.

        Returns
        -------
        pandas.DataFrame
            One row for each parameter, or for each entry of an array, with the columns
            ``estimate`` and ``std_error``.

        Examples
        --------
        >>> flow = pk.datasets.nile()
        >>> fit = pk.fit_mle(lambda a, b: pk.Level(a) + pk.Noise(b), {"a": 50, "b": 100}, flow)
        >>> fit.summary()["estimate"].round(1).to_dict()
        {'a': 38.3, 'b': 122.9}
        """
        columns = {"estimate": self.params, "std_error": self.std_errors}
        flat = {
            name: np.hstack([np.ravel(v) for v in values.values()])
            for name, values in columns.items()
        }
        return pd.DataFrame(flat, index=self.cov.index)

    def __repr__(self) -> str:
        return f"{self.message} loglik {self.loglik:.4f}, AIC {self.aic:.4f}\n{self.summary()}"


def _call(build: Callable[..., System], values: dict[str, Any]) -> System:
    signature = inspect.signature(build)
    try:
        signature.bind(**values)
    except TypeError:
        if len(signature.parameters) != 1:
            raise TypeError(
                f"build takes {signature}, but start has the parameters {list(values)}."
            ) from None
        return build(values)
    return build(**values)


def _named_by(function: Callable[..., Any], values: dict[str, Any]) -> dict[str, Any]:
    """All the values, if it names none of them."""
    names = inspect.signature(function).parameters
    return {name: value for name, value in values.items() if name in names} or values


def _model_at(
    build: Callable[..., System], family: Any, values: dict[str, Any]
) -> tuple[System, Any]:
    if not callable(family) or isinstance(family, type):
        return _call(build, values), family
    return _call(build, _named_by(build, values)), _call(family, _named_by(family, values))


def _read_bounds(bounds: Mapping[str, Any], start: dict[str, np.ndarray]) -> np.ndarray:
    if unknown := set(bounds) - set(start):
        raise ValueError(f"bounds names {sorted(unknown)}, which start does not have.")
    pairs = []
    for name, value in start.items():
        if len(given := bounds.get(name, (None, None))) != 2:
            raise ValueError(f"bounds[{name!r}] must be a pair (low, high); got {given!r}.")
        low, high = (
            np.broadcast_to(far if end is None else end, value.shape)
            for end, far in zip(given, (-np.inf, np.inf))
        )
        if not ((low <= value) & (value <= high)).all():
            raise ValueError(
                f"start[{name!r}] is {value}; expected a number within {tuple(given)}."
            )
        pairs.append([low.ravel(), high.ravel()])
    return np.hstack(pairs).astype(float)


@fill_docstring
def fit_mle(
    build: Callable[..., System],
    start: Mapping[str, ArrayLike],
    y: Data,
    bounds: Mapping[str, tuple[ArrayLike | None, ArrayLike | None]] | None = None,
    *,
    max_iterations: int = 2000,
    family: Families | Callable[..., Families] = None,
    repeats: bool = False,
) -> MLEResult:
    """Estimate the parameters of a system by maximum likelihood.

    The optimiser uses the exact likelihood and its exact gradient, and needs no PyMC model. A
    warning is given if it does not converge.

    Parameters
    ----------
    build : callable
        A function that takes the parameters, as keywords or as one dict, and returns a
        `System`. It is called with PyTensor variables, so use plain arithmetic and
        `pytensor.tensor` functions on them.
    start : dict
        The starting value of each parameter, by name, as a number or an array. It also tells
        the optimiser the scale of the parameter.
    $data

        The series of a panel are fitted together, by adding their log-likelihoods.
    bounds : dict, optional
        The limits ``(low, high)`` of any parameters, by name. Use None for an open end.
    max_iterations : int, default 2000
        The largest number of iterations of the optimiser.
    family : family, list, dict or callable, optional
        The distribution of the observations, such as ``pk.families.Poisson()``, or one for each
        output in a list or a dict. By default they are Gaussian. For a family without an exact
        likelihood, the Laplace approximation is maximised.

        To estimate parameters of the family, pass a function of them, such as
        ``lambda alpha: pk.families.Gamma(alpha)``. That function and `build` each receive the
        parameters that they name.
    $repeats

    Returns
    -------
    MLEResult
        The estimates ``params``, their ``std_errors`` and ``cov``, the maximised ``loglik``,
        the ``aic``, the ``system`` at the estimates, and a report on convergence in
        ``converged``, ``message`` and ``iterations``.

    See Also
    --------
    MLEResult : The attributes of the result.
    StateSpace : Bayesian inference for the same systems.

    References
    ----------
    $durbin_koopman

    Examples
    --------
    >>> fit = pk.fit_mle(
    ...     lambda level, noise: pk.Level(level) + pk.Noise(noise),
    ...     start={"level": 50, "noise": 100},
    ...     y=pk.datasets.nile(),
    ... )
    >>> fit.summary().round(1)
           estimate  std_error
    level      38.3       16.7
    noise     122.9       12.8
    """
    if not isinstance(start, Mapping) or not start:
        raise ValueError(
            f"start must be a dict with a value for each parameter; got {start!r:.80}."
        )
    opening = {name: as_array(value, f"start[{name!r}]") for name, value in start.items()}
    limits = _read_bounds(bounds or {}, opening)
    ends = np.cumsum([value.size for value in opening.values()])

    def unpack(x: np.ndarray) -> dict[str, Any]:
        return {
            name: piece.reshape(v.shape)[()]
            for (name, v), piece in zip(opening.items(), np.split(x, ends))
        }

    def whole(system: System, own_family: Families) -> System:
        return with_repeats(with_family(system, own_family, y), repeats)

    symbols = {
        name: pt.tensor(str(name), dtype="float64", shape=value.shape)
        for name, value in opening.items()
    }
    try:
        symbolic, symbolic_family = _model_at(build, family, symbols)
    except (TypeError, AttributeError) as error:
        error.add_note(
            "build gets PyTensor variables: use pytensor.tensor functions, not math or NumPy ones."
        )
        raise
    symbolic = whole(symbolic, symbolic_family)
    data = read_data(symbolic, y)
    aligned, values = align(symbolic, data), evaluated(data).values
    parts = parts_of(aligned)
    warn_of_huge_prior(parts)
    objective = objective_of(parts, list(symbols.values()), values)
    x = np.hstack([value.ravel() for value in opening.values()])
    if not np.isfinite(objective(x)[0]):
        system, at_start = _model_at(build, family, unpack(x))
        system, data = prepare(whole(system, at_start), y)
        run_filter(as_gaussian(Problem.of(system, data.values)))
        raise ValueError(
            "The likelihood or its gradient is not finite at start. Start inside the valid region."
        )
    found = minimise(objective, x, limits, as_count(max_iterations, "max_iterations", 1))
    best, its_family = _model_at(build, family, unpack(found.x))
    if any(custom_outputs(densities_of(parts))):
        require_suitable(parts_of(align(whole(best, its_family), data)), evaluated(data))
    labels = [
        f"{name}{list(i) if i else ''}" for name, v in opening.items() for i in np.ndindex(v.shape)
    ]
    bound = [label for label, stuck in zip(labels, found.at_bound) if stuck]
    message = found.message + (f" At a bound: {', '.join(bound)}." if bound else "")
    diffuse = sum(len(states_where(part, kind=DIFFUSE)) for part in parts)
    batch = broadcast_batches([("the system", aligned.batch_shape), ("y", values.shape[:-2])])
    series = math.prod(length or 1 for length in batch)
    informative = (~np.isnan(values)).sum() - diffuse * series
    if informative < len(x):
        message = (
            f"Not converged: the parameters are not identified. The diffuse start leaves "
            f"{max(informative, 0)} observations for {len(x)} parameters. Use more data, or fix "
            "some."
        )
        found = replace(found, converged=False, cov=np.nan * found.cov)
    if not found.converged:
        note(message)
    return MLEResult(
        params=unpack(found.x),
        std_errors=unpack(np.sqrt(found.cov.diagonal())),
        cov=pd.DataFrame(found.cov, labels, labels),
        loglik=-found.value,
        aic=2 * (found.value + len(x) + diffuse * series),
        converged=found.converged,
        message=message,
        iterations=found.iterations,
        system=best,
    )
