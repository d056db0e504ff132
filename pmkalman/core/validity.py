"""Checks on the numbers in a system."""

from collections.abc import Sequence

import numpy as np

from pmkalman._support.notes import note
from pmkalman.core.arguments import locate
from pmkalman.core.field import Field, sandwich, stacked
from pmkalman.core.initial import KNOWN
from pmkalman.core.part import Part, all_fields
from pmkalman.kernels.tolerances import COVARIANCE_SLACK

_COVARIANCES = ("state_cov", "obs_cov", "the initial cov")
_HUGE = 1e8


def indefinite(cov: Field) -> np.ndarray:
    """Which steps of a covariance, or of a column of variances, are not semidefinite."""
    variances = (cov if cov.cols == 1 else cov.diagonal()).value[..., 0]
    bad = (variances < 0).any(axis=-1)
    if cov.cols > 1 and not cov.is_diagonal:
        scale = np.sqrt(abs(variances))
        with np.errstate(all="ignore"):
            correlation = np.nan_to_num(
                cov.value / scale[..., None] / scale[..., None, :], posinf=2, neginf=2
            )
        bad |= np.linalg.eigvalsh(correlation)[..., 0] < -COVARIANCE_SLACK
    return bad


def guarded(cov: Field) -> Field:
    """NaN in place of an impossible covariance, so that sums and products cannot hide it."""
    if not cov.symbolic:
        return cov.valid_where(~indefinite(cov)[..., None, None])
    return cov.valid_where(~((cov if cov.cols == 1 else cov.diagonal()).value < 0))


def require_covariance(cov: Field, name: str) -> None:
    """Raise if it is given as numbers, and is not semidefinite."""
    if not cov.symbolic and (bad := indefinite(cov)).any():
        value = cov.value[bad][0]
        lowest = value.min() if cov.cols == 1 else np.linalg.eigvalsh(np.nan_to_num(value))[0]
        kind = "variance" if cov.cols == 1 or cov.is_diagonal else "eigenvalue"
        raise ValueError(
            f"{name} is not positive semidefinite{locate(cov, bad)}: it has the negative {kind} "
            f"{lowest:.6g}. Expected a covariance matrix."
        )


def require_covariances(parts: Sequence[Part]) -> None:
    for part in parts:
        for name, field in part.fields():
            if name in _COVARIANCES:
                require_covariance(field, part.label(name))


def warn_of_huge_prior(parts: Sequence[Part]) -> None:
    """The covariance form loses as many digits as a known start's variance exceeds the noise."""
    # A start with a role is a default prior's, and not the user's.
    covs = [s.cov for part in parts for s in part.start if s.kind == KNOWN and not s.role]
    if not covs or any(field.symbolic for _, field in all_fields(parts)):
        return

    def seen(part: Part, variances: Field) -> np.ndarray:
        reach = np.nan_to_num(part.Z.value**2).max(axis=-3, keepdims=True)
        return reach @ np.nan_to_num(variances.value).mean(axis=-3, keepdims=True)

    prior, noise = np.zeros(()), np.zeros(())
    for part in parts:
        shocks = part.Q if part.R is None else sandwich(part.R, part.Q)
        known = [
            Field.zeros(s.size, 1) if s.cov is None or s.role else s.cov.diagonal()
            for s in part.start
        ]
        if part.size:
            prior, noise = prior + seen(part, stacked(known)), noise + seen(part, shocks.diagonal())
        for variances in (part.h, part.H and part.H.diagonal()):
            if variances:
                noise = noise + np.nan_to_num(variances.value).mean(axis=-3, keepdims=True)
    ratio = np.max(prior / np.where(noise > 0, noise, np.inf))
    if ratio > _HUGE:
        note(
            f"The initial variance is {ratio:.0e} times the noise, which costs about "
            f"{np.log10(ratio):.0f} of 16 digits. So the first steps need slow arithmetic, which "
            "OnlineFilter and the scan engine lack. Use Initial.diffuse() for an exactly flat "
            "start."
        )
