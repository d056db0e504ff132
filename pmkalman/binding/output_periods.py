"""The period of each output: a quarterly one on monthly steps has a value in every third.

It is read from where the values stand, so it survives a file, a selection and `pm.Data`.
"""

import numpy as np
import pandas as pd

from pmkalman.core.arrays import is_symbolic
from pmkalman.data.matching import joined
from pmkalman.data.observations import Observations
from pmkalman.data.periods import (
    as_periods,
    ends_of_periods,
    has_periods,
    shown_frequency,
    steps_within,
)
from pmkalman.data.tables import Table
from pmkalman.system import System, parts_of

# So many values show a period. For an output that sums its lags, one does.
_FEWEST_VALUES = 3


def output_frequencies(system: System, data: Observations) -> dict[int, str]:
    """Of the outputs whose periods are longer than a step."""
    if not has_periods(data) or is_symbolic(data.values) or data.repeats:
        return {}
    derivations = [own for part in parts_of(system) for own in part.derivations]
    if not derivations and not np.isnan(data.values).any():
        return {}
    summed, found = {output for own in derivations for output in own.firsts(data)}, {}
    for output in range(system.n_outputs):
        stated = next(filter(None, (own.stated_frequency(output) for own in derivations)), None)
        fewest = 1 if output in summed else _FEWEST_VALUES
        if frequency := stated or shown_frequency(data, output, fewest):
            found[output] = frequency
    return found


def period_labels(frequencies: dict[int, str], data: Observations) -> np.ndarray:
    """Shaped (steps, outputs): the name of the period that an output ends there, or else ""."""
    labels = np.full(data.values.shape[-2:], "", object)
    for output, frequency in frequencies.items():
        is_last = ends_of_periods(data, frequency)
        labels[is_last, output] = as_periods(data.time[is_last], frequency).astype(str)
    return labels


def outputs_with(
    periods: pd.PeriodIndex, frequencies: dict[int, str], data: Observations
) -> list[int]:
    """Those whose own periods have the same steps as these."""
    if not all(map(len, steps := steps_within(periods, data))):
        return []

    def are_same(frequency: str) -> bool:
        own = steps_within(as_periods(joined([x[-1:] for x in steps]), frequency), data)
        return all(map(pd.Index.equals, own, steps))

    return [output for output, frequency in frequencies.items() if are_same(frequency)]


def spacing_of(data: Observations, output: int) -> np.ndarray | None:
    """The steps of an output's values, if those are all equally far apart, but not adjacent."""
    seen = np.flatnonzero(Table(data.values[..., output : output + 1]).has_values)
    is_even = len(seen) >= _FEWEST_VALUES and np.ptp(np.diff(seen)) == 0 and seen[1] - seen[0] > 1
    return seen if is_even else None
