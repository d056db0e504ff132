"""The period of each output: a quarterly one on monthly steps has a value in every third.

It is read from where the values stand, so it survives a file, a selection and `pm.Data`.
"""

import numpy as np
import pandas as pd

from pmkalman.core.arrays import is_symbolic
from pmkalman.data.observations import Observations
from pmkalman.data.periods import as_periods, ends_of_periods, has_periods, shown_frequency
from pmkalman.system import System, parts_of

# So many values show a period. For an output that sums its lags, one does.
_FEWEST_VALUES = 3


def output_frequencies(system: System, data: Observations) -> dict[int, str]:
    """Of the outputs whose periods are longer than a step."""
    if not has_periods(data) or is_symbolic(data.values):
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


def outputs_with(periods: pd.PeriodIndex, frequencies: dict[int, str]) -> list[int]:
    """Those whose own periods these are."""

    def are_same(own: pd.PeriodIndex) -> bool:
        return own.start_time.equals(periods.start_time) and own.end_time.equals(periods.end_time)

    return [output for output, own in frequencies.items() if are_same(as_periods(periods, own))]
