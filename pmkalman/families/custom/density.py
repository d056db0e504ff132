"""`CustomDensity`: for one custom family, what its class is for a built-in one."""

import functools
import hashlib
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pymc.pytensorf import compile as compile_draws
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pytensor import scalar
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan
from pytensor.tensor import TensorVariable

from pmkalman.core.arrays import INTERPRETED, Array, library
from pmkalman.families.base import Family, OutputArrays, not_counts
from pmkalman.families.custom.formulas import formulas_of, input_names
from pmkalman.families.custom.machine_code import compile_functions
from pmkalman.families.custom.terms import key_of
from pmkalman.kernels.families import custom
from pmkalman.kernels.families.custom import DERIVATIVES, IN_DATA, VALUE, evaluate, guess_near
from pmkalman.kernels.families.sites import CUSTOM, WIDTHS, Curve, Site, Triple
from pmkalman.kernels.native.registry import register
from pmkalman.kernels.native.virtual import CHOICES

_LINKS = (scalar.Exp, scalar.Sigmoid, scalar.Erf, scalar.Erfc)
_DRAWS_FOR_A_MEAN = 100
_compiled: set[int] = set()
_lock = threading.RLock()  # a PyTensor function serves one caller at a time


def _is_count(rv: TensorVariable) -> bool:
    """Censoring makes a count a float."""
    is_censored = type(rv.owner.op).__name__ == "CensoredRV"
    return not rv.dtype.startswith("float") or (is_censored and _is_count(rv.owner.inputs[0]))


def _ops_within(variables: Sequence[TensorVariable]) -> list[Any]:
    ops = [x.owner.op for x in ancestors(variables) if x.owner]
    return ops + [inner for op in ops for inner in _ops_within(getattr(op, "inner_outputs", ()))]


class CustomDensity:
    """`rv` is the distribution at scalar `inputs`, which are θ and the parameters.

    `in_bulk` has the same for vectors, as its inputs and then its draw, or is empty.
    """

    label, exposure_name, fits_the_sd = "custom", "exposure", False

    def __init__(
        self,
        rv: TensorVariable,
        inputs: Sequence[TensorVariable],
        is_varied: Sequence[bool],
        in_bulk: Sequence[TensorVariable],
    ) -> None:
        self._arguments = rv, inputs, is_varied, in_bulk
        self.count, self.is_count = len(is_varied), _is_count(rv)
        self._formulas = formulas_of(rv, inputs, is_varied, self.is_count)
        keys = [[key_of(value) for value in results] for results in self._formulas]
        digest = int(hashlib.sha1(repr(keys).encode()).hexdigest()[:10], 16)
        self.code = CUSTOM + CHOICES * (self.count + WIDTHS * digest)
        self.has_link = self.is_count or any(
            isinstance(getattr(x.owner.op, "scalar_op", None), _LINKS)
            and inputs[0] in ancestors([x])
            for x in ancestors([rv])
            if x.owner
        )
        # PyMC draws truncated counts by rejection, which fails where the rate is small.
        is_rejected = any(isinstance(op, Scan) for op in _ops_within([rv]))
        is_stacked = any(getattr(x, "ndim", 0) for x in ancestors([rv]))
        is_inverted = self.is_count and self.knows(custom.CDF) and (is_rejected or is_stacked)
        self._in_bulk = () if is_inverted else in_bulk

    def __reduce__(self) -> tuple[Any, ...]:
        return CustomDensity, self._arguments

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CustomDensity) and self.code == other.code

    def __hash__(self) -> int:
        return self.code

    def __repr__(self) -> str:
        return f"CustomDensity({self.code})"

    def knows(self, which: int) -> bool:
        return bool(self._formulas[which])

    def load_kernels(self) -> None:
        if self.code not in _compiled:
            CustomSites.load_kernels()
            with _lock:
                register(self.code, compile_functions(self._formulas, input_names(self.count)))
                _compiled.add(self.code)

    def run(
        self, kernel: Any, which: int, y: Any, theta: Any, parameters: np.ndarray
    ) -> np.ndarray:
        """A kernel over rows. The parameters are on a last axis, and its results on a first."""
        self.load_kernels()
        own = np.moveaxis(parameters[..., : self.count], -1, 0)
        rows = np.stack(np.broadcast_arrays(y, theta, *own, 0.0), axis=-1, dtype=float)
        out = np.empty((rows[..., 0].size, 3))
        kernel(self.code, which, rows.reshape(len(out), self.count + 3), out)
        return out.T.reshape(3, *rows.shape[:-1])

    def evaluate(self, which: int, y: Any, theta: Any, parameters: np.ndarray) -> np.ndarray:
        return self.run(custom.evaluate_rows, which, y, theta, parameters)

    def guess(self, y: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """A θ near the peak of each density, or NaN if there is none, and the curvature there."""
        return self.run(custom.guess_rows, 0, y, np.nan, parameters)[:2]

    def is_at_limit(self, y: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Whether a continuous value has a probability of its own, as a censored one has."""
        theta = self.guess(y, parameters)[0]
        ends = (
            self.evaluate(custom.CDF, x, theta, parameters)[0]
            for x in (y, np.nextafter(y, -np.inf))
        )
        return (np.subtract(*ends) > 1e-3) & (not self.is_count)

    def quantile(self, share: Any, theta: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return self.run(custom.quantile_rows, int(self.is_count), share, theta, parameters)[0]

    @functools.cached_property
    def _draws(self) -> tuple[Callable[..., np.ndarray], list[Any]]:
        *inputs, draw = self._in_bulk
        function = compile_draws(inputs, draw, mode=INTERPRETED, on_unused_input="ignore")
        return function, find_rng_nodes([draw])

    def draw(self, theta: np.ndarray, parameters: np.ndarray, rng: np.random.Generator) -> Any:
        """For a vector of θ, and a row of parameters for each."""
        cause, seed = "it takes no vectors", int(rng.integers(2**62))
        if self._in_bulk:
            try:
                with _lock:
                    function, generators = self._draws
                    reseed_rngs(generators, seed)
                    return function(theta, *parameters.T[: self.count]).reshape(theta.shape)
            except Exception as error:  # as for a rate that overflows
                cause = str(error).splitlines()[0]
        if not self.knows(custom.CDF):
            raise ValueError(
                f"PyMC cannot draw from the Custom family ({cause}), and it has no logcdf to "
                "invert. Give pm.CustomDist.dist a random= or a logcdf= function."
            )
        return self.quantile(rng.random(theta.shape), theta, parameters)

    def holding(self, exposure: np.ndarray, parameters: np.ndarray) -> "CustomSites":
        family = CustomSites()
        family.density, family.at = self, OutputArrays(exposure, parameters)
        family.is_count = self.is_count
        return family

    def unsupported(self, y: np.ndarray, exposure: np.ndarray) -> dict[str, np.ndarray]:
        """Only a count is known to be whole. `shapes` finds what else is impossible."""
        return not_counts(abs(y)) if self.is_count else {}

    def bad_exposures(self, exposure: np.ndarray) -> tuple[np.ndarray, str]:
        return np.isnan(exposure), "a number"

    def link(self, y: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Near the peak of each density. It is NaN where θ does not move that.

        A series that is wholly censored shows no change.
        """
        theta, curvature = self.guess(y, parameters)
        theta = np.where(curvature > 0, theta, np.nan)
        is_blind = (self.is_at_limit(y, parameters) | np.isnan(y)).all(-1, keepdims=True)
        return np.where(is_blind, np.fmax.reduce(theta, -1, keepdims=True) + 0 * y, theta)

    def counts(self, y: Array, exposure: Array) -> tuple[Array, Array]:
        unlimited = 0 * y + np.inf
        return (library(y).abs(y) if self.is_count else unlimited), unlimited


class CustomSites(Family):
    """The kernels that all custom families share, and one of those at an output."""

    code, label, has_known_steps = CUSTOM, "custom", False
    density: CustomDensity

    @staticmethod
    def supports(site: Site) -> bool:
        return True

    @staticmethod
    def first_guess(site: Site, mean_square: float) -> float:
        return guess_near(site, np.nan)[0]

    @staticmethod
    def log_density(site: Site, theta: float) -> float:
        return evaluate(site, VALUE, theta)[0]

    @staticmethod
    def derivatives(site: Site, theta: float) -> Triple:
        return evaluate(site, DERIVATIVES, theta)

    @staticmethod
    def curve_at(site: Site, theta: float) -> Curve:
        return Curve(0.0, 0.0, 1.0, 0.0)  # `custom_gain` adds the whole change

    @staticmethod
    def in_data(site: Site, theta: float) -> Triple:
        return evaluate(site, IN_DATA, theta)

    def mean(self, theta: np.ndarray) -> np.ndarray:
        """Where PyMC knows none, the median stands for it."""
        if self.density.knows(custom.MEAN):
            return self.density.evaluate(custom.MEAN, 0.0, theta, self.at.parameters)[0]
        if self.density.knows(custom.CDF):
            return self.density.quantile(0.5, theta, self.at.parameters)
        rng = np.random.default_rng(0)
        return np.mean([self.draw(theta, rng) for _ in range(_DRAWS_FOR_A_MEAN)], axis=0)

    def moments(self, theta: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """From one draw. Over many θ, they give the right mean and variance."""
        draw = self.draw(theta, rng)
        mean = self.mean(theta) if self.density.knows(custom.MEAN) else draw
        return mean, (draw - mean) ** 2

    def draw(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        shape = np.broadcast_shapes(theta.shape, (parameters := self.at.parameters).shape[:-1])
        theta, result = np.broadcast_to(theta, shape), np.full(shape, np.nan)
        parameters = np.broadcast_to(parameters, (*shape, parameters.shape[-1]))
        if (is_known := np.isfinite(theta + parameters.sum(-1))).any():
            result[is_known] = self.density.draw(theta[is_known], parameters[is_known], rng)
        return result

    def cdf(self, y: np.ndarray, theta: np.ndarray) -> np.ndarray:
        if not self.density.knows(custom.CDF):
            raise ValueError(
                "This needs the distribution function of the Custom family, and PyMC has no logcdf "
                "for it in closed form. Give one to pm.CustomDist.dist, or check the fit with "
                "pk.log_likelihood or pm.sample_posterior_predictive."
            )
        return self.density.evaluate(custom.CDF, y, theta, self.at.parameters)[0] + 0 * y

    def below(self, y: np.ndarray) -> np.ndarray:
        """A limit or a hurdle gives a continuous value a probability of its own too."""
        return y - 1 if self.is_count else np.nextafter(y, -np.inf)
