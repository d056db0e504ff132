"""A system of numbers with its data, laid out for the kernels."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from pmkalman._support.aliases import Data
from pmkalman.binding.alignment import align, read_data
from pmkalman.core.arguments import locate
from pmkalman.core.arrays import INTERPRETED, is_symbolic
from pmkalman.core.initial import STATIONARY
from pmkalman.core.part import Density, Part, all_fields
from pmkalman.core.power import Power
from pmkalman.core.validity import require_covariances
from pmkalman.data.observations import Observations
from pmkalman.graph.assembly import assemble, first_state, states_where
from pmkalman.graph.frame import find_frame, steady
from pmkalman.graph.layout import Layout, core_shape, starts_row
from pmkalman.kernels.families.sites import FAMILY_ARRAYS
from pmkalman.kernels.workspace import Arrays
from pmkalman.system import System, parts_of, require_system


def as_rows(array: np.ndarray, batch: tuple[int, ...], core: int = 3) -> np.ndarray:
    """One row a series. Trailing batch axes that the array lacks are left to the repeat rule."""
    own = (1,) * (len(batch) + core - array.ndim) + array.shape[: array.ndim - core]
    used = max((axis + 1 for axis, length in enumerate(own) if length != 1), default=0)
    if not used:
        return np.ascontiguousarray(array).reshape(1, -1)
    shape = (*batch[:used], *own[used:], *array.shape[array.ndim - core :])
    return np.ascontiguousarray(np.broadcast_to(array, shape)).reshape(math.prod(batch[:used]), -1)


def power_of(system: System) -> Power:
    return Power.of(parts_of(system))


def once_if_plain(function: Callable[[tuple[Part, ...]], Any]) -> Callable[..., Any]:
    """Keep the results for the last few small systems, which often serve many series in turn."""
    cached = lru_cache(maxsize=4)(function)

    def either(parts: tuple[Part, ...]) -> Any:
        small = all(own.value.size == own.pattern.size < 10_000 for _, own in all_fields(parts))
        return (cached if small else function)(parts)

    return either


FEWEST_TO_REFRAME = 20_000  # states at all steps: for fewer, the search for a frame does not pay
_assembled = once_if_plain(assemble)
_no_array = partial(np.empty, 0)
# The covariances of the filter depend on these alone.
COVARIANCE_ARRAYS = ("T", "Z", "Q", "h", "P1")


@dataclass(frozen=True, eq=False)
class Problem:
    """Each array is shaped (batch..., steps, rows, cols), as in `Assembled`."""

    T: np.ndarray
    Z: np.ndarray
    Q: np.ndarray
    h: np.ndarray
    P1: np.ndarray
    c: np.ndarray
    d: np.ndarray
    a1: np.ndarray
    y: np.ndarray
    diffuse: tuple[int, ...]
    stationary: tuple[int, ...] = ()
    family: tuple[Density | None, ...] = ()  # of each output, unless all are Gaussian
    exposure: np.ndarray = field(default_factory=_no_array)
    alpha: np.ndarray = field(default_factory=_no_array)

    @classmethod
    def of(cls, system: System, y: np.ndarray) -> "Problem":
        """Where a family transforms the data, the problem has the result."""
        return cls.of_transformed(system, power_of(system).forward(y))

    @classmethod
    def of_transformed(cls, system: System, y: np.ndarray) -> "Problem":
        assembled = _assembled(parts_of(system))
        return cls.from_arrays(assembled.arrays.values(), assembled.layout, y)

    @classmethod
    def from_arrays(cls, arrays: Iterable[np.ndarray], layout: Layout, y: np.ndarray) -> "Problem":
        named = dict(zip(layout.arrays, arrays), y=y[..., None])
        return cls(
            diffuse=layout.diffuse, stationary=layout.stationary, family=layout.family, **named
        )

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        names = Arrays._fields + FAMILY_ARRAYS * bool(self.family)
        return {name: getattr(self, name) for name in names}

    @cached_property
    def batch(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(array.shape[:-3] for array in self.arrays.values()))

    @property
    def sizes(self) -> tuple[int, int, int]:
        """n, m and p."""
        return self.y.shape[-3], self.T.shape[-1], self.y.shape[-2]

    @property
    def is_brief(self) -> bool:
        """Whether a pass takes a fraction of a second."""
        n, m, p = self.sizes
        return math.prod(self.batch) * n * (m + p + 4) ** 3 < 1e7

    @property
    def shares_covariances(self) -> bool:
        """Whether there are several series, with the same gaps and the same T, Z, Q, h and P1."""
        counts = (math.prod(getattr(self, name).shape[:-3]) for name in COVARIANCE_ARRAYS)
        if math.prod(self.batch) == 1 or max(counts) > 1:
            return False
        gaps = np.isnan(self.y).reshape(-1, *self.y.shape[-3:])
        return bool((gaps == gaps[0]).all())

    def steps(self, start: int, stop: int) -> "Problem":
        """Some of the steps, with the start as it is."""
        cut: dict[str, Any] = {
            name: array[..., start:stop, :, :]
            for name, array in self.arrays.items()
            if array.shape[-3] > 1
        }
        return replace(self, stationary=() if start else self.stationary, **cut)

    @cached_property
    def frame(self) -> tuple[int, ...]:
        """As the kernels read it. It is empty if it would gain nothing."""
        n, m, _ = self.sizes
        if m < 2 or math.prod(self.batch) * n * m * (1 + 7 * bool(self.family)) < FEWEST_TO_REFRAME:
            return ()
        return find_frame(
            {name: steady(getattr(self, name)) for name in ("T", "Q", "P1", "c")},
            self.diffuse,
            np.zeros(self.sizes[1], bool),
            [self.Q[..., i, i].tobytes() for i in range(m)],
            self.c.shape[-3] > 1,
        )

    def head(
        self, with_family: bool = False, framed: bool = False
    ) -> tuple[tuple[np.ndarray, ...], np.ndarray, int]:
        """The first arguments of a kernel. The kernels trust these shapes, so they are checked."""
        if self.family and not with_family:
            raise ValueError("This function needs Gaussian outputs, and these have a family.")
        n, m, p = self.sizes
        for name, array in self.arrays.items():
            core = core_shape(name, m, p, self.family)
            if array.shape[-2:] != core or array.shape[-3] not in (1, n):
                raise ValueError(
                    f"An array of the system has shape {array.shape}; expected {(n, *core)}."
                )
        inputs = tuple(as_rows(getattr(self, name), self.batch) for name in Arrays._fields)
        starts = starts_row(self.diffuse, self.stationary, self.frame if framed else ())
        return inputs, np.array([starts], np.int64), n


def require_numbers(system: System, instead: str) -> System:
    for name, own in all_fields(parts_of(require_system(system))):
        if own.symbolic:
            raise TypeError(
                f"{name} is a PyTensor expression, and this function needs plain numbers. {instead}"
            )
    return system


def require_possible(system: System) -> None:
    _require_possible(parts_of(system))


@once_if_plain
def _require_possible(parts: tuple[Part, ...]) -> None:
    require_covariances(parts)
    for part in parts:
        mean, cov = first_state(part)
        if not (bad := ~np.isfinite(cov.value + mean.value).all(axis=(-1, -2))).any():
            continue
        still = states_where(part, kind=STATIONARY)
        T = np.broadcast_to(
            part.T.first().take(still, still).value, (*bad.shape, len(still), len(still))
        )[bad][0]
        if (
            still
            and np.isfinite(T).all()
            and (radius := abs(np.linalg.eigvals(T)).max()) > 1 - 1e-4
        ):
            raise ValueError(
                f"{part.label('transition')} has an eigenvalue of modulus {radius:.6g}"
                f"{locate(cov, bad)}, so it has no stationary distribution. Make it stable, or use "
                "Initial.diffuse() or Initial.known(...)."
            )
        raise ValueError(
            f"The start of {part.name!r} is not finite. A stationary start, or one at time 0, "
            "reads step 0 of transition, state_cov and state_intercept: make those finite."
        )


def evaluated(data: Observations) -> Observations:
    """The data with the present value of a tensor in its place."""
    return (
        replace(data, values=data.values.eval(mode=INTERPRETED))
        if is_symbolic(data.values)
        else data
    )


def prepare(system: System, y: Data) -> tuple[System, Observations]:
    """Check a user's system of numbers, and align it with the data."""
    require_numbers(
        system, "For a fitted model use pk.sample_states(idata), or build it from point values."
    )
    data = evaluated(read_data(system, y))
    system = align(system, data)
    require_possible(system)
    return system, data


def log_jacobian(system: System, problem: Problem) -> np.ndarray:
    """For each value: what turns its log-density in the problem into that of the data."""
    return power_of(system).log_jacobian_at(problem.y[..., 0])
