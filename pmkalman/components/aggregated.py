"""`Aggregated`: sums and means over calendar periods, whose lengths may differ."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pmkalman._support.docstrings import fill_docstring
from pmkalman.components import memory
from pmkalman.components.derived import derive, for_each_output
from pmkalman.core.arrays import choose, is_symbolic
from pmkalman.core.field import Field, place, stacked
from pmkalman.core.initial import Start
from pmkalman.core.part import Derivation, Part
from pmkalman.core.sums import total
from pmkalman.data.observations import Observations
from pmkalman.data.periods import period_numbers, read_frequency
from pmkalman.system import System

_EARLIER = "Begin the data with the whole period, as pk.mix_frequencies does."


class _Periods(NamedTuple):
    first: np.ndarray  # for each step, the first of its period; -1 if that is before the data
    is_last: np.ndarray

    @classmethod
    def of(cls, data: Observations, frequency: str) -> "_Periods":
        numbers = period_numbers(data, frequency)
        steps, begins = np.arange(len(numbers) - 2), np.diff(numbers) != 0
        return cls(np.maximum.accumulate(np.where(begins[:-1], steps, -1)), begins[1:])

    @property
    def so_far(self) -> np.ndarray:
        return np.arange(len(self.first)) - np.maximum(self.first, 0) + 1.0


def _by_step(values: np.ndarray) -> Field:
    return Field(values[:, None, None] * 1.0, True, np.ones((1, 1), bool))


@dataclass(frozen=True, eq=False)
class Sums(Derivation):
    """One state for each output holds its sum over the earlier steps of the present period."""

    frequencies: tuple[str | None, ...] = ()
    are_means: tuple[bool, ...] = ()

    follows_the_data = True

    def _periods(self, data: Observations) -> dict[int, _Periods]:
        return {i: _Periods.of(data, own) for i, own in enumerate(self.frequencies) if own}

    def gains(self, data: Observations) -> np.ndarray:
        gains = np.ones(len(self.frequencies))
        for i, periods in self._periods(data).items():
            gains[i] = 1.0 if self.are_means[i] else periods.so_far.max()
        return gains

    def firsts(self, data: Observations) -> dict[int, np.ndarray]:
        return {i: periods.first for i, periods in self._periods(data).items()}

    def stated_frequency(self, output: int) -> str | None:
        return self.frequencies[output]

    def _require_last_steps(self, data: Observations, periods: dict[int, _Periods]) -> None:
        for i, own in periods.items():
            if (bad := ~np.isnan(data.values[..., i]) & ~own.is_last).any():
                raise ValueError(
                    f"Output {i} has a value at {data.time[np.argwhere(bad)[0][-1]]}, but a total "
                    f"over the period {self.frequencies[i]!r} belongs at its last step. "
                    "pk.mix_frequencies puts it there."
                )

    def make(self, data: Observations | None) -> Part:
        part = memory.with_noise_as_states(self.inner, list(self.moved_noise))
        (p, m), periods = part.Z.pattern.shape, {} if data is None else self._periods(data)
        summed = [
            i for i, own in enumerate(self.frequencies) if own and memory.contributes(part, i)
        ]
        if not (count := len(summed)):
            return part
        T, c, Z = [], [], np.zeros((p, m + count))
        for row, i in enumerate(summed):
            goes_on = _by_step(periods[i].so_far > 1) if periods else Field.of(1.0)
            T += [
                (row, 0, goes_on * memory.of_step_before(part.Z.take([i], range(m)))),
                (row, m + row, goes_on),
            ]
            c.append((row, 0, goes_on * memory.of_step_before(total([part], "d").take([i], [0]))))
            Z[i, m + row] = 1.0
        names = [memory.state_name(part, "sum_carry1", i) for i in summed]
        rows = place(count, m + count, T), Field.zeros(count, part.Q.rows), place(count, 1, c)
        whole = memory.with_states(part, names, *rows, Start.at_zero(count))
        if data is None:
            return replace(whole, Z=whole.Z + Z)
        shares = [
            _by_step(1 / periods[i].so_far) if i in summed and self.are_means[i] else Field.of(1.0)
            for i in range(p)
        ]
        d = stacked(shares) * total([part], "d")
        firsts = {i: periods[i].first for i in summed}
        whole = replace(whole, Z=stacked(shares) * (whole.Z + Z), d=d + memory.holes(part, firsts))
        if not is_symbolic(data.values):
            self._require_last_steps(data, periods)
        memory.require_complete(whole, data, _EARLIER)
        return whole


@fill_docstring
def Aggregated(
    system: System, periods: str | Mapping[Any, str], how: str | Mapping[Any, str] = "sum"
) -> System:
    """Observe the sums or means of a system's outputs over calendar periods.

    Use it when the periods have unequal lengths, such as monthly totals in a daily model. The
    data need dates, and the value of a period belongs at its last time step, where
    `mix_frequencies` puts it. At the other steps the output is the sum or the mean of the
    period so far. Noise inside `system` is summed too.

    Parameters
    ----------
    system : System
        The model at the highest frequency.
    periods : str or dict
        A pandas period such as ``"W"``, ``"M"``, ``"Q"`` or ``"Y"``. A dict gives periods by
        the name of the output, and leaves the other outputs unchanged.
    how : {"sum", "mean"} or dict, default "sum"
        Whether a value is the sum or the mean over its period. A dict chooses by the name of
        the output.

    Returns
    -------
    $component

    See Also
    --------
    mix_frequencies : Put series of different frequencies into one table.
    Lagged : Weighted sums over a fixed number of steps.

    References
    ----------
    $harvey

    Examples
    --------
    >>> sales = pd.Series([310.0, 290.0], pd.period_range("2024-01", periods=2, freq="M"))
    >>> visits = pd.Series(10.0, pd.date_range("2024-01-01", "2024-03-10"))
    >>> y = pk.mix_frequencies({"visits": visits, "sales": sales})
    >>> daily = pk.Level(0.1, outputs=list(y), shared=True) + pk.Noise([1, 2], outputs=list(y))
    >>> march = pk.forecast(pk.Aggregated(daily, {"sales": "M"}), ["2024-03"], y=y)
    >>> pk.table(march)["mean"].round().tolist()
    [310.0]
    """
    frequencies = tuple(
        own and read_frequency(own) for own in for_each_output(system, periods, "periods")
    )
    ways = [way or "sum" for way in for_each_output(system, how, "how")]
    for way in ways:
        choose(way, "how", ("sum", "mean"))
    kind = partial(Sums, frequencies=frequencies, are_means=tuple(way == "mean" for way in ways))
    return derive(system, kind, (), [i for i, own in enumerate(frequencies) if own])
