"""Priors whose coordinates follow other variables, so that the sampler meets a simple shape.

Those other variables are only guides. The prior itself does not depend on them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pmkalman._support.internals import mark_data_size
from pmkalman.core.arrays import Array


def _parameters(inputs: Sequence[Array]) -> list[Array]:
    """Without the size and the random generator."""
    return [x for x in inputs if getattr(x, "dtype", "").startswith("float")]


@dataclass(frozen=True)
class _AddedToRivals(Transform):
    """A power of a scale plus that of its rivals, which acts like a logarithm below a bend.

    Two shocks that can stand in for each other have an L-shaped posterior in logarithms. In the
    first sigma and the sum of both variances, the ridge lies along an axis.
    """

    power: int
    bend: float  # as a share of the prior mean

    name = "relative"
    ndim_supp = 0

    def _unit_and_rivals(self, inputs: Sequence[Array]) -> tuple[Array, Array]:
        mean, rivals = _parameters(inputs)
        return self.bend * mean, rivals / (self.bend * mean) ** 2

    def forward(self, value: Array, *inputs: Array) -> Array:
        unit, rivals = self._unit_and_rivals(inputs)
        own = (value / unit) ** self.power
        return (own + pt.log1mexp(-own) + rivals).astype(value.dtype)

    def backward(self, value: Array, *inputs: Array) -> Array:
        unit, rivals = self._unit_and_rivals(inputs)
        return (unit * pt.softplus(value - rivals) ** (1 / self.power)).astype(value.dtype)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        unit, rivals = self._unit_and_rivals(inputs)
        own = value - rivals
        bent = (1 / self.power - 1) * pt.log(pt.softplus(own)) - pt.softplus(-own)
        return pt.log(unit / self.power) + bent


class _PartlyCentred(Transform):
    """A series' offset in a panel, around what pooling would make of its own evidence.

    Where that is weak this is the offset itself, and where it is strong the series' own log-ratio.
    """

    name = "centred"
    ndim_supp = 0

    @staticmethod
    def _centre_and_sd(inputs: Sequence[Array]) -> tuple[Array, Array]:
        log_typical, spread, error = _parameters(inputs)
        variance = spread**2 + error**2
        return -spread * log_typical / variance, error / variance**0.5

    def forward(self, value: Array, *inputs: Array) -> Array:
        centre, sd = self._centre_and_sd(inputs)
        return ((value - centre) / sd).astype(value.dtype)

    def backward(self, value: Array, *inputs: Array) -> Array:
        centre, sd = self._centre_and_sd(inputs)
        return (centre + sd * value).astype(value.dtype)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return pt.zeros_like(value) + pt.log(self._centre_and_sd(inputs)[1])


def _gamma(alpha: float, mean: Array, rivals: Array, size: Array | None = None) -> Array:
    return pm.Gamma.dist(alpha, alpha / mean, size=size)


def _normal(log_typical: Array, spread: Array, error: Array, size: Array | None = None) -> Array:
    return pm.Normal.dist(size=size)


def _logp(law: Callable[..., Array], value: Array, *parameters: Array) -> Array:
    return pm.logp(law(*parameters), value)


def _guide(value: Array) -> Array:
    """Predictive sampling must not take a variable for stale when its guide changes."""
    mark_data_size(value := pt.as_tensor(value).astype("float64").copy())
    return value


def rival_gamma(
    name: str, alpha: float, mean: Array, rivals: Sequence[Array], **axes: Any
) -> Array:
    """`rivals` are the earlier sigmas that can stand in for this one."""
    law = partial(_gamma, alpha)
    return pm.CustomDist(
        name,
        pt.as_tensor(mean).astype("float64"),
        _guide(sum(sigma**2 for sigma in rivals)),
        dist=law,
        logp=partial(_logp, law),
        support_point=lambda sigma, size, mean, rivals: mean * pt.ones_like(sigma),
        default_transform=_AddedToRivals(2, 0.5) if rivals else _AddedToRivals(1, 0.2),
        class_name="Gamma",
        **axes,
    )


def pooled_offset(name: str, typical: Array, spread: Array, error: Array, **axes: Any) -> Array:
    """A standard normal. `error` is about how well a series knows the logarithm of its scale."""
    return pm.CustomDist(
        name,
        *map(_guide, (pt.log(typical), spread, error)),
        dist=_normal,
        logp=partial(_logp, _normal),
        support_point=lambda offset, *_: pt.zeros_like(offset),
        default_transform=_PartlyCentred(),
        class_name="Normal",
        **axes,
    )
