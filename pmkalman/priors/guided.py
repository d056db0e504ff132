"""Priors whose coordinates follow other variables, so that the sampler meets a simple shape.

Those other variables are only guides. The prior itself does not depend on them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pmkalman._support.internals import mark_data_size
from pmkalman.core.arrays import Array

Law = Callable[..., Array]  # from a prior mean, a guide and a size to a distribution
WEIBULL_MEAN = 0.89  # over its scale, to about 1% for the shapes from 1.5 to 3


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


@dataclass(frozen=True)
class _PartlyCentred(Transform):
    """The offsets of a panel, whose differences shrink as the spread outgrows their errors.

    So where a series says little, the sampler sees its offset, and where it says much, its own
    scale. Their weighted mean stays as it is.
    """

    axes: tuple[int, ...]  # of the series

    name = "centred"
    ndim_supp = 0

    @staticmethod
    def _shrinkage_and_weights(inputs: Sequence[Array]) -> tuple[Array, Array]:
        spread, error, weights = _parameters(inputs)[2:]
        return error / (spread**2 + error**2) ** 0.5, weights

    def forward(self, value: Array, *inputs: Array) -> Array:
        kept, weights = self._shrinkage_and_weights(inputs)
        mean = (weights / kept * value).sum(self.axes) / (weights / kept).sum(self.axes)
        return (mean + (value - mean) / kept).astype(value.dtype)

    def backward(self, value: Array, *inputs: Array) -> Array:
        kept, weights = self._shrinkage_and_weights(inputs)
        mean = (weights * value).sum(self.axes)
        return (mean + kept * (value - mean)).astype(value.dtype)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        kept, weights = self._shrinkage_and_weights(inputs)
        of_mean = weights * pt.log((weights / kept).sum(self.axes))
        return pt.zeros_like(value) + pt.log(kept) + of_mean


@dataclass(frozen=True, eq=False)
class AlongLoadings(Transform):
    """The means of a factor model: first along each factor's loadings, and then across them all.

    The factors move all means together, so the data know them far less well in those directions.
    """

    along: np.ndarray  # (k, p): a lower triangle when multiplied by the loadings
    across: np.ndarray  # (p - k, p): the other axes, each about as long as the posterior's sd
    common: np.ndarray  # (k, k): a root of the covariance of the factors' own means

    name = "standardised"
    ndim_supp = 0

    def _axes(self, inputs: Sequence[Array]) -> tuple[Array, Array, Array]:
        mean, sd, *loadings = _parameters(inputs)
        return mean, sd, pt.stack(loadings, axis=1)

    def forward(self, value: Array, *inputs: Array) -> Array:
        mean, sd, loadings = self._axes(inputs)
        change = (value - mean) / sd
        factors = pt.linalg.solve_triangular(self.along @ loadings, self.along @ change, lower=True)
        others = np.linalg.pinv(self.across.T) @ (change - loadings @ factors)
        return pt.concatenate([np.linalg.inv(self.common) @ factors, others]).astype(value.dtype)

    def backward(self, value: Array, *inputs: Array) -> Array:
        (mean, sd, loadings), count = self._axes(inputs), len(self.common)
        change = loadings @ (self.common @ value[:count]) + value[count:] @ self.across
        return (mean + sd * change).astype(value.dtype)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        _, sd, loadings = self._axes(inputs)
        fixed = np.c_[np.linalg.pinv(self.along) @ self.common, self.across.T]
        whole = np.linalg.slogdet(fixed)[1] + pt.log(abs((self.along * loadings.T).sum(1))).sum()
        return pt.zeros_like(value) + pt.log(sd) + whole / len(fixed)


@dataclass(frozen=True, eq=False)
class Turned(Transform):
    """A normal vector around its guide, in prior sds, along some orthogonal axes."""

    axes: np.ndarray

    name = "standardised"
    ndim_supp = 0

    def forward(self, value: Array, *inputs: Array) -> Array:
        _, sd, guide = _parameters(inputs)
        return ((value - guide) / sd @ self.axes).astype(value.dtype)

    def backward(self, value: Array, *inputs: Array) -> Array:
        _, sd, guide = _parameters(inputs)
        return (guide + sd * (value @ self.axes.T)).astype(value.dtype)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return pt.zeros_like(value) + pt.log(_parameters(inputs)[1])


class LogOverGuide(Transform):
    """The logarithm of a scale, over its prior mean times its guide."""

    name = "relative"
    ndim_supp = 0

    def forward(self, value: Array, *inputs: Array) -> Array:
        return pt.log(value / math.prod(_parameters(inputs))).astype(value.dtype)

    def backward(self, value: Array, *inputs: Array) -> Array:
        return (pt.exp(value) * math.prod(_parameters(inputs))).astype(value.dtype)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return value + pt.log(math.prod(_parameters(inputs)))


class InUnitsOfGuide(Transform):
    """A normal variable around its prior mean. The guide is about its posterior sd."""

    name = "standardised"
    ndim_supp = 0

    def forward(self, value: Array, *inputs: Array) -> Array:
        mean, _, unit = _parameters(inputs)
        return ((value - mean) / unit).astype(value.dtype)

    def backward(self, value: Array, *inputs: Array) -> Array:
        mean, _, unit = _parameters(inputs)
        return (mean + value * unit).astype(value.dtype)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return pt.zeros_like(value) + pt.log(_parameters(inputs)[2])


def gamma_law(shape: float, mean: Array, guide: Array, size: Array | None = None) -> Array:
    return pm.Gamma.dist(shape, shape / mean, size=size)


def weibull_law(shape: float, mean: Array, guide: Array, size: Array | None = None) -> Array:
    return pm.Weibull.dist(shape, mean / WEIBULL_MEAN, size=size)


def _normal(mean: Array, sd: Array, *guides_and_size: Array) -> Array:
    return pm.Normal.dist(mean, sd, size=guides_and_size[-1])


def _logp(law: Callable[..., Array], value: Array, *parameters: Array) -> Array:
    return pm.logp(law(*parameters, None), value)


def _guide(value: Array) -> Array:
    """Predictive sampling must not take a variable for stale when its guide changes."""
    mark_data_size(value := pt.as_tensor(value).astype("float64").copy())
    return value


def guided_scale(
    name: str, law: Law, mean: Array, guide: Array, transform: Transform, **axes: Any
) -> Array:
    return pm.CustomDist(
        name,
        pt.as_tensor(mean).astype("float64"),
        _guide(guide),
        dist=law,
        logp=partial(_logp, law),
        support_point=lambda sigma, size, mean, guide: mean * pt.ones_like(sigma),
        default_transform=transform,
        class_name="Scale",
        **axes,
    )


def rival_gamma(
    name: str, alpha: float, mean: Array, rivals: Sequence[Array], **axes: Any
) -> Array:
    """`rivals` are the earlier sigmas that can stand in for this one."""
    transform = _AddedToRivals(2, 0.5) if rivals else _AddedToRivals(1, 0.2)
    law = partial(gamma_law, alpha)
    return guided_scale(name, law, mean, sum(x**2 for x in rivals), transform, **axes)


def guided_normal(
    name: str, mean: Array, sd: Array, guides: Sequence[Array], transform: Transform, **axes: Any
) -> Array:
    return pm.CustomDist(
        name,
        *(pt.as_tensor(x).astype("float64") for x in (mean, sd)),
        *map(_guide, guides),
        dist=_normal,
        logp=partial(_logp, _normal),
        support_point=lambda value, size, mean, *_: mean * pt.ones_like(value),
        default_transform=transform,
        class_name="Normal",
        **axes,
    )


def starting_at(
    name: str, law: Callable[..., Array], start: np.ndarray, transform: Transform
) -> Array:
    """A variable whose chains begin at `start`. `law` takes only a size.

    With PyMC's ``initval``, `pm.observe` and `pm.do` would refuse the model.
    """
    return pm.CustomDist(
        name,
        dist=lambda size: law(size=size),
        logp=lambda value: pm.logp(law(size=start.shape), value),
        support_point=lambda *_: pt.as_tensor(start),
        default_transform=transform,
        shape=start.shape,
    )


def pooled_offsets(
    name: str, spread: Array, errors: np.ndarray, count: int, **axes: Any
) -> tuple[Array, Array]:
    """Standard normals, and what they add to the part of a scale that all series share.

    The first `count` axes are those of the series. `errors` say about how well each knows the
    logarithm of its scale.
    """
    series, weights = tuple(range(count)), 1 / (errors**2 + 0.25)
    weights, evidence = weights / weights.sum(), (errors**-2).sum()
    guides, transform = (spread, errors, weights), _PartlyCentred(series)
    offsets = guided_normal(name, np.zeros(()), np.ones(()), guides, transform, **axes)
    return offsets, evidence / (evidence + 2) * spread * (weights * offsets).sum(series)
