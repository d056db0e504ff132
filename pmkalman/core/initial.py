"""`Initial`: what is known of the state before the data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmkalman._support.aliases import Label, Parameter
from pmkalman._support.docstrings import fill_docstring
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


@fill_docstring
@dataclass(frozen=True, eq=False, repr=False)
class Initial:
    """The distribution of the initial state of a system.

    Do not call this class directly. Make a start with `Initial.known`, `Initial.stationary`,
    `Initial.diffuse` or `Initial.blocks`, and pass it to a `System` or a component as
    ``initial=``.

    See Also
    --------
    System : A model given by its matrices.

    References
    ----------
    $durbin_koopman

    Examples
    --------
    >>> level = pk.Level(sigma=40.0, initial=pk.Initial.known(mean=1000, cov=200**2))
    """

    _kind: str
    _mean: Any = None
    _cov: Any = None
    _time: int = 1
    _blocks: tuple[tuple[int, "Initial"], ...] = ()

    @classmethod
    def known(cls, mean: Parameter, cov: Parameter, time: int = 0) -> "Initial":
        """Start from a normal distribution with a given mean and covariance.

        Parameters
        ----------
        mean : float, array_like or tensor
            The mean of the m states, of shape (..., m). A single number applies to every state.
        cov : float, array_like or tensor
            Their covariance matrix, of shape (..., m, m). It may be singular. A single number
            is the variance of every state.
        time : {0, 1}, default 0
            With 0, this is the distribution of the state one transition before the first
            observation. With 1, it is that of the state at the first observation, as in
            statsmodels.

        Returns
        -------
        Initial
            The start, to pass as ``initial=``.

        Examples
        --------
        >>> level = pk.Level(sigma=1.0, initial=pk.Initial.known(10, 4))
        >>> pk.filter(level + pk.Noise(1.0), [12.0]).predicted_var.item()
        5.0
        """
        choose(time, "time", (0, 1))
        return cls(KNOWN, _kept(mean, "the initial mean"), _kept(cov, "the initial cov"), time)

    @classmethod
    def stationary(cls) -> "Initial":
        """Start from the stationary distribution of the states.

        This is the distribution that the matrices of the first time step leave unchanged. It
        exists only if the transition matrix is stable.

        Returns
        -------
        Initial
            The start, to pass as ``initial=``.

        Examples
        --------
        >>> start = pk.Initial.stationary()
        >>> system = pk.System(transition=0.5, design=1, state_cov=3.0, initial=start)
        >>> round(pk.filter(system, [1.0]).predicted_var.item(), 6)
        4.0
        """
        return cls(STATIONARY, _time=0)

    @classmethod
    def diffuse(cls) -> "Initial":
        """Start from an exactly flat prior on the first state.

        Use it for states that have no stationary distribution, such as a level, when you know
        nothing about their first value.

        Returns
        -------
        Initial
            The start, to pass as ``initial=``.

        Examples
        --------
        >>> system = pk.Level(1.0, initial=pk.Initial.diffuse()) + pk.Noise(1.0)
        >>> pk.filter(system, [12.0]).filtered_mean.item()
        12.0
        """
        return cls(DIFFUSE)

    @classmethod
    def blocks(cls, *blocks: tuple[int, "Initial"]) -> "Initial":
        """Give different starts to groups of adjacent states.

        Parameters
        ----------
        *blocks : tuple of (int, Initial)
            For each group, in the order of the states, the number of its states and their
            start.

        Returns
        -------
        Initial
            The start, to pass as ``initial=``.

        Examples
        --------
        >>> pk.Initial.blocks((2, pk.Initial.diffuse()), (1, pk.Initial.stationary()))
        Initial.blocks((2, Initial.diffuse()), (1, Initial.stationary()))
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
