"""`filter`."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from pmkalman._support.aliases import Data
from pmkalman._support.docstrings import fill_docstring
from pmkalman.binding.repeats import with_repeats
from pmkalman.core.arrays import choose
from pmkalman.core.part import has_correlated_noise
from pmkalman.core.sums import total
from pmkalman.core.validity import warn_of_huge_prior
from pmkalman.numeric.labels import (
    OUTPUT,
    OUTPUT_COV,
    STATE,
    dataset,
    state_moments,
    warn_of_unidentified,
)
from pmkalman.numeric.passes import COV, VAR, run_filter, whitened
from pmkalman.numeric.prediction import output_moments
from pmkalman.numeric.problem import Problem, prepare
from pmkalman.system import System, parts_of, system_of

# With more outputs than this, p-by-p covariances are only computed when they are read.
_MANY_OUTPUTS = 32


class _Deferred(BackendArray):
    def __init__(self, shape: tuple[int, ...], compute: Callable[[], np.ndarray]) -> None:
        self.shape, self.dtype, self.compute = shape, np.dtype(float), compute
        self.values: np.ndarray | None = None

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        self.values = self.compute() if self.values is None else self.values
        return self.values[key]

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, self._read
        )


def _innovation_cov(signal_cov: np.ndarray, noise: np.ndarray) -> np.ndarray:
    if noise.shape[-1] == noise.shape[-2]:
        return signal_cov + noise
    np.einsum("...ii->...i", signal_cov)[...] += noise[..., 0]
    return signal_cov


def _innovation_cov_anew(
    problem: Problem, noise: np.ndarray, options: dict[str, Any]
) -> np.ndarray:
    return _innovation_cov(run_filter(problem, expected=COV, **options).expected.cov, noise)


def _for_information_form(
    system: System, y: np.ndarray
) -> tuple[Problem, Problem, np.ndarray, Any]:
    """The problem as given, the one to run, the observation noise, and the whitening if any."""
    given = run = Problem.of(system_of(*(replace(part, H=None) for part in parts_of(system))), y)
    noise, whiten = given.h, None
    try:
        if has_correlated_noise(parts_of(system)):
            noise = total(parts_of(system), "H").value
            run, whiten = whitened(given, noise)
        if ((run.h == 0) & ~np.isnan(run.y)).any():
            raise np.linalg.LinAlgError
    except np.linalg.LinAlgError:
        raise ValueError(
            "The information form needs a positive definite obs_cov, as a noiseless observation "
            'holds infinite information. Use form="covariance".'
        ) from None
    return given, run, noise, whiten


@fill_docstring
def filter(
    system: System,
    y: Data,
    form: str = "covariance",
    *,
    covariances: bool = True,
    repeats: bool = False,
) -> xr.Dataset:
    """Run the Kalman filter for a system with known parameters.

    The filter estimates each state from the data up to its own time step. It needs no PyMC
    model. While the data have not yet identified a diffuse state, its mean is NaN and its
    variance is infinite.

    Parameters
    ----------
    $numeric_system
    $data
    form : {"covariance", "information"}, default "covariance"
        The form of the recursion. The square-root information form stays accurate when the
        initial variance is huge, but it needs a positive definite covariance of the observation
        noise.
    covariances : bool, default True
        If False, leave out the ``*_cov`` matrices and the gain, to save memory.
    $repeats

    Returns
    -------
    xarray.Dataset
        The filter's results at each time step:

        - ``predicted_mean``, ``predicted_var`` (time, state) and ``predicted_cov``
          (time, state, other_state): the moments of the state given the data before that step.
        - ``filtered_mean``, ``filtered_var`` (time, state) and ``filtered_cov``
          (time, state, other_state): its moments given the data up to and including that step.
        - ``innovation``, ``innovation_var`` (time, output) and ``innovation_cov``
          (time, output, other_output): the one-step prediction error, its variance and its
          covariance matrix.
        - ``gain`` (time, state, output): the Kalman gain, defined by
          ``filtered_mean = predicted_mean + gain @ innovation``.
        - ``loglik`` (time): each step's term of the log-likelihood.

        $panel_dim

    See Also
    --------
    smooth : Estimate the states from all the data.
    OnlineFilter : Filter one observation at a time.
    sample_states : The states under a posterior of the parameters.

    References
    ----------
    $kalman
    $durbin_koopman

    Examples
    --------
    $nile_system
    >>> filtered = pk.filter(system, flow)
    >>> round(filtered.filtered_mean.sel(time=1970).item())
    798
    >>> round(filtered.loglik.sum().item(), 2)
    -633.46
    """
    choose(form, "form", ("covariance", "information"))
    system, data = prepare(with_repeats(system, repeats), y)
    if form == "information":
        given, problem, noise, whiten = _for_information_form(system, data.values)
    else:
        warn_of_huge_prior(parts_of(system))
        given = problem = Problem.of(system, data.values)
        noise, whiten = given.h, None
    m, p, level = len(system.states), system.n_outputs, COV if covariances else VAR
    options: dict[str, Any] = {"information": form == "information", "design": given.Z}
    result = run_filter(
        problem, level, VAR if p > _MANY_OUTPUTS else level, level, gain=covariances, **options
    )
    expected, gain, terms = result.expected, result.gain, result.terms
    cov: Any = None
    if whiten is not None:
        terms = terms + np.log(np.einsum("...ii->...i", whiten)).sum(-1)
    if covariances:
        gain = gain if whiten is None else gain @ whiten
        gain = np.where(np.isnan(result.filtered.mean)[..., None], np.nan, gain)[..., :m, :]
        if p > _MANY_OUTPUTS:
            compute = functools.partial(_innovation_cov_anew, problem, noise, options)
            cov = indexing.LazilyIndexedArray(_Deferred((*expected.mean.shape, p), compute))
        else:
            cov = _innovation_cov(expected.cov, noise)
    warn_of_unidentified(system, data, result.filtered.mean[..., -1, :m])
    if whiten is not None:
        given = replace(given, h=np.einsum("...ii->...i", noise)[..., None])
    outputs = output_moments(given, expected)
    variables = {
        **state_moments("predicted", result.predicted, m),
        **state_moments("filtered", result.filtered, m),
        "innovation": (OUTPUT, data.values - outputs.mean),
        "innovation_var": (OUTPUT, outputs.var),
        "innovation_cov": (OUTPUT_COV, cov),
        "gain": ((*STATE, "output"), gain),
        "loglik": (("time",), terms),
    }
    return dataset(variables, system, data)
