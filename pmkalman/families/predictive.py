"""The distribution of each observation of a family, given the past or given all the others.

θ is taken to be normal given those data, and the observation's own density is integrated over it.
The pseudo-observations of the Laplace approximation match each site at the mode. Here they are
refined to match its mean and variance instead, as in expectation propagation, to predict better.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, roots_hermitenorm, roots_legendre

from pmkalman.families.base import Family
from pmkalman.families.laplace import Approximation, loaded_codes, with_pseudo_observations
from pmkalman.families.observations import each_output, randomised
from pmkalman.kernels.families.quadrature import integrate_sites
from pmkalman.kernels.tolerances import FLATTEST, RUNAWAY_VARIANCE
from pmkalman.numeric.passes import VAR, run_filter, run_smoother
from pmkalman.numeric.problem import Problem

_NODES, _WEIGHTS = roots_hermitenorm(16)
_RULE = np.array([_NODES, _WEIGHTS * np.exp(_NODES**2 / 2)])
_CDF_NODES, _CDF_WEIGHTS = roots_hermitenorm(10)
_PANEL_EDGES, _PANEL_RULE = (-4.5, -2.0, 0.0, 2.0, 4.5), roots_legendre(3)  # in sds
_SMALLEST_TAIL = 1e-15

# From a Gaussian problem, the mean and variance of Z x at each step, without that step's value.
Cavity = Callable[[Problem], tuple[np.ndarray, np.ndarray]]


def _given_past(gaussian: Problem) -> tuple[np.ndarray, np.ndarray]:
    expected = run_filter(gaussian, expected=VAR).expected
    return expected.mean, expected.var


def _given_others(gaussian: Problem) -> tuple[np.ndarray, np.ndarray]:
    """In a form that cancels neither for a precise pseudo-observation nor for a vague one."""
    smoothed = run_smoother(gaussian, signal=VAR, scores=True)
    with np.errstate(all="ignore"):
        var = smoothed.signal.var / (gaussian.h[..., 0] * smoothed.scores.var)
        return smoothed.signal.mean - var * smoothed.scores.mean, var


def _cdf_by_panels(
    own: Family,
    y: np.ndarray,
    mean: np.ndarray,
    sd: np.ndarray,
    place: np.ndarray,
    width: np.ndarray,
) -> np.ndarray:
    """For a cdf that may be a step at about this place in θ, of about this width."""
    steps = [np.nan_to_num((place + k * width - mean) / sd).clip(-8, 8) for k in _PANEL_EDGES]
    edges = np.sort(np.broadcast_arrays(*steps, *_PANEL_EDGES, -8.0, 8.0), axis=0)
    total = mass = np.zeros(edges.shape[1:])
    for low, high in zip(edges[:-1], edges[1:]):
        for node, weight in zip(*_PANEL_RULE):
            z = low + (high - low) * (node + 1) / 2
            own_mass = weight * (high - low) * np.exp(-z * z / 2)
            total, mass = (
                total + own_mass * np.nan_to_num(own.cdf(y, mean + z * sd)),
                mass + own_mass,
            )
    return total / mass


@dataclass(frozen=True, eq=False)
class Predictive:
    """Arrays are shaped (batch..., n, p)."""

    found: Approximation
    gaussian: Problem  # with the refined pseudo-observations
    mean: np.ndarray  # of θ
    var: np.ndarray
    is_proper: np.ndarray  # False for a gap, a Gaussian output, and where θ is still diffuse
    log_density: np.ndarray
    excess: np.ndarray  # the log-density, less that of the pseudo-observation

    def _cdf(self, own: Family, y: np.ndarray, *normals: np.ndarray) -> np.ndarray:
        """Where the cdf is nearly a step in θ, the integral runs over the place of that step.

        `normals` are the mean and sd of θ, where it is sharp, and those of the pseudo-observation.
        """
        mean, sd, is_sharp, *site = normals
        if not own.has_known_steps:
            return _cdf_by_panels(own, y, mean, sd, *site)
        rule = list(zip(_CDF_NODES, _CDF_WEIGHTS / _CDF_WEIGHTS.sum()))
        total = sum(weight * own.cdf(y, mean + node * sd) for node, weight in rule)
        if is_sharp.any():
            sharp_y = y if own.at.alpha.size == 1 else np.where(is_sharp, y, np.nan)
            by_step = sum(w * ndtr((own.theta_at(sharp_y, ndtr(x)) - mean) / sd) for x, w in rule)
            total = np.where(is_sharp & ~np.isnan(by_step), by_step, total)
        return np.asarray(total)

    def quantile_residuals(self, shares: np.ndarray) -> np.ndarray:
        """Standard normal under the model (Dunn and Smyth, 1996). `shares` are uniform draws."""

        def pit(own: Family, y: np.ndarray, share: np.ndarray, *normal: np.ndarray) -> np.ndarray:
            return randomised(lambda values: self._cdf(own, values, *normal), own, y, share)

        problem, is_sharp = self.found.problem, self.is_proper & (self.var > self.found.pseudo_var)
        y = problem.y[..., 0]
        y = y[:1] if len(problem.batch) and (y.strides[0] == 0) else y  # the same for all draws
        site = self.gaussian.y[..., 0], np.sqrt(self.gaussian.h - problem.h)[..., 0]
        values = each_output(problem, pit, y, shares, self.mean, np.sqrt(self.var), is_sharp, *site)
        residuals = ndtri(np.clip(values, _SMALLEST_TAIL, 1 - _SMALLEST_TAIL))
        return np.where(self.is_proper, residuals, np.nan)


def _integrate(found: Approximation, mean: np.ndarray, var: np.ndarray) -> np.ndarray:
    """The log-density of each site, and the mean and variance of its θ, along a first axis."""
    problem = found.problem
    site = (loaded_codes(problem) * 1.0, problem.y[..., 0], problem.exposure[..., 0])
    parameters = np.moveaxis(problem.alpha, -1, 0)
    columns = np.broadcast_arrays(mean, var, found.theta, found.steepness, *site, *parameters)
    out = np.empty((mean.size, 3))
    integrate_sites(np.stack(columns, axis=-1).reshape(mean.size, -1), _RULE, out)
    return out.T.reshape(3, *mean.shape)


def _refined(found: Approximation, cavity: Cavity, sweeps: int) -> Predictive:
    problem = found.problem
    values, pseudo_var, is_site = found.pseudo_y, found.pseudo_var, found.pseudo_var > 0
    for sweep in range(sweeps + 1):
        mean, var = cavity(gaussian := with_pseudo_observations(problem, values, pseudo_var))
        is_proper = is_site & (var < RUNAWAY_VARIANCE * found.unit**2) & ~np.isnan(mean)
        mean = np.where(is_proper, mean + problem.d[..., 0], found.theta)
        var = np.where(is_proper, var + problem.h[..., 0], 0.0)
        log_density, own_mean, own_var = _integrate(found, mean, var)
        if sweep < sweeps:
            with np.errstate(all="ignore"):
                matched = own_var * var / (var - own_var)
                is_clear = is_proper & (var - own_var > 1e-6 * var)
                is_clear &= matched * FLATTEST < found.unit**2
                pseudo_var = np.where(is_clear, matched, pseudo_var)
                values = np.where(
                    is_clear, mean + (own_mean - mean) * (1 + pseudo_var / var), values
                )
    total = np.where(is_site, var + pseudo_var, 1.0)
    log_normal = -0.5 * (np.log(2 * np.pi * total) + (values - mean) ** 2 / total)
    excess = np.where(is_site, log_density - log_normal, 0.0)
    return Predictive(found, gaussian, mean, var, is_proper, log_density, excess)


def given_past(found: Approximation) -> Predictive:
    return _refined(found, _given_past, 3)


def given_others(found: Approximation) -> Predictive:
    return _refined(found, _given_others, 2)
