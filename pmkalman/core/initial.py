"""`Initial`: what is known of the state before the data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmkalman._support.aliases import Label, Parameter
from pmkalman.core import arguments
from pmkalman.core.arrays import as_array, as_count, choose
from pmkalman.core.axes import Axis
from pmkalman.core.field import Field

KNOWN, STATIONARY, DIFFUSE = "known", "stationary", "diffuse"


class Role(Enum):
    """What diffuse states stand for, so that default priors can give them a proper start."""

    LEVEL = "level"
    SLOPE = "slope"
    SEASONS = "seasons"  # the effects of all seasons but one
    WAVES = "waves"  # the cosines and sines of harmonics
    COEFFICIENT = "coefficient"


@dataclass(frozen=True, eq=False)
class Start:
    """The start of a run of adjacent states. A stationary one may bring its moments, at time 1."""

    kind: str
    size: int
    mean: Field | None = None
    cov: Field | None = None
    time: int = 1
    role: Role | None = None

    @classmethod
    def at_zero(cls, size: int) -> "Start":
        return cls(KNOWN, size, Field.zeros(size, 1), Field.zeros(size, size))

    def describe(self) -> str:
        return f"known at time {self.time}" if self.kind == KNOWN else self.kind


LEVEL_START = Start(DIFFUSE, 1, role=Role.LEVEL)


def _kept(value: Any, name: str) -> Any:
    """A checked copy, with any labels still on it."""
    array = as_array(value, name)
    return value.copy() if isinstance(value, pd.Series | pd.DataFrame | xr.DataArray) else array


@dataclass(frozen=True, eq=False, repr=False)
class Initial:
    """The start of the state. Make one with `known`, `stationary`, `diffuse` or `blocks`."""

    _kind: str
    _mean: Any = None
    _cov: Any = None
    _time: int = 1
    _blocks: tuple[tuple[int, "Initial"], ...] = ()

    @classmethod
    def known(cls, mean: Parameter, cov: Parameter, time: int = 0) -> "Initial":
        """A Gaussian prior.

        Parameters
        ----------
        mean : array or tensor
            Shaped ``(..., m)``. One number stands for every state.
        cov : array or tensor
            Shaped ``(..., m, m)``, possibly singular. One number is the variance of every state.
        time : {0, 1}
            0 puts the prior one transition before the first observation, 1 at that observation.
        """
        choose(time, "time", (0, 1))
        return cls(KNOWN, _kept(mean, "the initial mean"), _kept(cov, "the initial cov"), time)

    @classmethod
    def stationary(cls) -> "Initial":
        """The distribution that the first step's matrices leave unchanged."""
        return cls(STATIONARY, _time=0)

    @classmethod
    def diffuse(cls) -> "Initial":
        """An exactly flat prior on the first state."""
        return cls(DIFFUSE)

    @classmethod
    def blocks(cls, *blocks: tuple[int, "Initial"]) -> "Initial":
        """Different starts for runs of adjacent states, as pairs ``(number of states, start)``.

        Examples
        --------
        >>> start = Initial.blocks((2, Initial.diffuse()), (1, Initial.stationary()))
        """
        for block in blocks:
            if not (isinstance(block, tuple) and len(block) == 2 and isinstance(block[1], Initial)):
                raise ValueError(
                    f"Each block must be a pair such as (2, Initial.diffuse()); got {block!r:.80}."
                )
        sized = tuple((as_count(size, "A block's size"), start) for size, start in blocks)
        return cls("blocks", _blocks=sized)

    def __repr__(self) -> str:
        if self._kind == KNOWN:
            return f"Initial.known({self._mean!r}, {self._cov!r}, time={self._time})"
        return f"Initial.{self._kind}({', '.join(map(repr, self._blocks))})"


def read_initial(initial: object, states: int | Sequence[Label]) -> tuple[Start, ...]:
    """`states` is their number, or their names."""
    size, names = (states, None) if isinstance(states, int) else (len(states), states)
    if not isinstance(initial, Initial):
        raise TypeError(
            "initial must be Initial.known(mean, cov), Initial.stationary(), Initial.diffuse() "
            f"or Initial.blocks(...); got {initial!r:.80}."
        )
    if initial._kind == "blocks":
        covered = sum(count for count, _ in initial._blocks)
        if covered != size:
            raise ValueError(f"The blocks of initial cover {covered} states; expected {size}.")
        starts: list[Start] = []
        for count, block in initial._blocks:
            first = sum(start.size for start in starts)
            starts += read_initial(block, count if names is None else names[first : first + count])
        return tuple(starts)
    start = Start(initial._kind, size, time=initial._time)
    if initial._kind == KNOWN:
        why, axis = f" for {size} states", Axis(size, "the states", names)
        mean = arguments.vector(initial._mean, "the initial mean", axis, why)
        if initial._cov.ndim == 0:
            cov = arguments.number(initial._cov, "the initial cov") * np.eye(size)
        else:
            cov = arguments.covariance(initial._cov, "the initial cov", axis, why)
        start = replace(start, mean=mean, cov=cov)
    return (start,) if size else ()
