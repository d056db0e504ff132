"""A panel in which each series has times of its own. Step t is the t-th row of each series.

A shorter series is padded with empty steps at its last time, over which its states stand still.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmkalman.data.stamps import storable


def occurrences(*keys: pd.Index | np.ndarray) -> np.ndarray:
    """For each row, how many earlier ones have the same keys."""
    frame = pd.DataFrame({at: pd.factorize(key)[0] for at, key in enumerate(keys)})
    return frame.groupby(list(frame)).cumcount().to_numpy()


@dataclass(frozen=True, eq=False)
class OwnTimes:
    stamps: pd.Index  # series after series
    is_real: np.ndarray  # (series, steps), and False for the padding

    @classmethod
    def of_rows(
        cls, series: np.ndarray, stamps: pd.Index, ends: pd.Index
    ) -> tuple["OwnTimes", np.ndarray]:
        """With the row at each step, or -1. A series without rows stays at its entry of `ends`."""
        order = np.lexsort((pd.factorize(stamps, sort=True)[0], series))
        counts = np.bincount(series, minlength=len(ends))
        is_real = np.arange(counts.max()) < counts[:, None]
        rows = np.full(is_real.shape, -1)
        rows[is_real] = order
        last = np.where(
            counts, rows[range(len(ends)), counts - 1], len(stamps) + np.arange(len(ends))
        )
        return cls(
            stamps.append(ends)[np.where(is_real, rows, last[:, None]).ravel()], is_real
        ), rows

    def at(self, steps: np.ndarray | slice) -> "OwnTimes":
        places = np.arange(len(self.stamps)).reshape(self.is_real.shape)[:, steps]
        return OwnTimes(self.stamps[places.ravel()], self.is_real[:, steps])

    def in_order(self, order: np.ndarray) -> "OwnTimes":
        """With the series in another order."""
        places = np.arange(len(self.stamps)).reshape(self.is_real.shape)[order]
        return OwnTimes(self.stamps[places.ravel()], self.is_real[order])

    def of_series(self, place: int) -> pd.Index:
        return self.stamps[self.series == place]

    @property
    def ends(self) -> pd.Index:
        return self.at(slice(-1, None)).stamps

    @property
    def series(self) -> np.ndarray:
        """The place of the series behind each stamp."""
        return np.arange(len(self.is_real)).repeat(self.is_real.shape[1])

    def later(self, stamps: pd.Index, is_real: np.ndarray) -> "OwnTimes":
        """Later steps, from the stamps of those that are real."""
        count = len(is_real)
        numbers = np.where(is_real, count + is_real.cumsum().reshape(is_real.shape) - 1, 0)
        latest = np.maximum(np.maximum.accumulate(numbers, axis=1), np.arange(count)[:, None])
        return OwnTimes(self.ends.append(stamps)[latest.ravel()], is_real)

    def followed_by(self, later: "OwnTimes") -> "OwnTimes":
        order = np.r_[self.series, later.series].argsort(kind="stable")
        is_real = np.hstack([self.is_real, later.is_real])
        return OwnTimes(self.stamps.append(later.stamps)[order], is_real)

    def as_array(self) -> np.ndarray:
        """As NetCDF holds them, with NaN or NaT for the padding."""
        stamps = storable(self.stamps).where(self.is_real.ravel())
        return stamps.to_numpy().reshape(self.is_real.shape)
