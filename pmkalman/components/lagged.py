"""`Lagged`: outputs that are weighted sums of their own lags.

Each lag of an output is one more state. Before the data, the lags of a diffuse state are diffuse
too, but they are not free: they follow from its first value, run backwards. So a lag state holds
only what is left after that backward run, and this remainder is stationary.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pmkalman._support.aliases import Parameter
from pmkalman._support.docstrings import fill_docstring
from pmkalman._support.machine import require_states
from pmkalman.components import memory
from pmkalman.components.derived import derive, for_each_output
from pmkalman.core import arguments
from pmkalman.core.arrays import library
from pmkalman.core.field import Field, place, sandwich, stacked
from pmkalman.core.initial import DIFFUSE, KNOWN, STATIONARY, Start
from pmkalman.core.part import Derivation, Part
from pmkalman.core.sums import total
from pmkalman.data.observations import Observations
from pmkalman.graph.assembly import first_state, states_where
from pmkalman.system import System

_EARLIER = "Set that value to NaN, or begin the data earlier with rows of NaN."


def _step_back(part: Part, diffuse: list[int]) -> Field:
    """The inverse of T among the diffuse states, with zeros for the others."""
    T, embedding = part.T.take(diffuse, diffuse), Field.of(np.eye(part.size)[:, diffuse])
    others = [i for i in range(part.size) if i not in diffuse]
    is_singular = not T.symbolic and (np.linalg.cond(T.value) > 1e12).any()
    if is_singular or part.T.pattern[np.ix_(others, diffuse)].any():
        raise ValueError(
            f"The diffuse states of {part.name!r} cannot be run backwards, so their lags have no "
            "start. Give it a stationary or a known start."
        )
    return embedding @ T.map(lambda xp, value: xp.linalg.inv(value)) @ embedding.T


def _run_in(inner: Part, whole: Part, steps: int) -> tuple[Start, ...]:
    """A known start moves back to the earliest lag, and the states run from there to the data."""
    k = len(diffuse := states_where(inner, kind=DIFFUSE))
    if diffuse != list(range(k)):
        raise ValueError(f"To be lagged, {inner.name!r} must have its diffuse states first.")
    rest, (mean, cov) = range(k, whole.size), first_state(inner)
    mean, cov = place(whole.size, 1, [(0, 0, mean)]), place(whole.size, whole.size, [(0, 0, cov)])
    mean, cov, T = mean.take(rest, [0]), cov.take(rest, rest), whole.T.take(rest, rest)
    shocks = sandwich(total([whole], "R").take(rest, range(whole.Q.rows)), whole.Q.first())
    for _ in range(steps):
        mean, cov = T @ mean + total([whole], "c").take(rest, [0]), sandwich(T, cov) + shocks
    return (*[Start(DIFFUSE, k)] * (k > 0), Start(KNOWN, len(rest), mean, cov))


def _with_lags(part: Part, present: Part, weights: dict[int, Field], is_constant: bool) -> Part:
    """`present` is the part with its outputs times their weights at lag 0.

    Lag j of an output is its state plus ``G x``, where G runs the diffuse states back j steps. A
    part that varies in time has no G, and its lags start at zero.
    """
    m, diffuse = part.size, states_where(part, kind=DIFFUSE) if is_constant else []
    is_proper = Field.of(~np.isin(np.arange(m), diffuse))
    back = _step_back(part, diffuse) if diffuse else None
    names: list[str] = []
    T, R, c, Z = [], [], [], [(0, 0, present.Z)]  # blocks, each after its top left corner
    for output, row_of_weights in weights.items():
        G, d = part.Z.take([output], range(m)), total([part], "d").take([output], [0])
        T.append((len(names), 0, memory.of_step_before(G) * is_proper))
        c.append((len(names), 0, memory.of_step_before(d)))
        for lag in range(1, row_of_weights.cols):
            row, weight = len(names), row_of_weights.take([0], [lag])
            names.append(memory.state_name(part, f"signal_lag{lag}", output))
            Z.append((output, m + row, weight))
            if lag > 1:
                T.append((row, m + row - 1, Field.of(1.0)))
            if back is not None:  # whatever moves G x in this step, the state takes back
                G = G @ back
                Z.append((output, 0, weight * G))
                T.append((row, 0, -G @ (part.T * is_proper)))
                R.append((row, 0, -G @ total([part], "R")))
                c.append((row, 0, -G @ total([part], "c")))
    added = len(names)
    start = Start(STATIONARY, added, time=0) if is_constant else Start.at_zero(added)
    rows = place(added, m + added, T), place(added, part.Q.rows, R), place(added, 1, c)
    whole = memory.with_states(present, names, *rows, start)
    return replace(whole, Z=place(part.Z.rows, m + added, Z))


@dataclass(frozen=True, eq=False)
class Lags(Derivation):
    """Its `parameters` are a row of weights for each output."""

    def gains(self, data: Observations) -> np.ndarray:
        sums = np.array([1.0 if w.symbolic else w.value.sum(-1).mean() for w in self.parameters])
        return np.where(abs(sums) > 1e-9, sums, 1.0)

    def firsts(self, data: Observations) -> dict[int, np.ndarray]:
        rows = enumerate(self.parameters)
        return {i: np.arange(data.steps) - (row.cols - 1) for i, row in rows if row.cols > 1}

    def make(self, data: Observations | None) -> Part:
        part = memory.with_noise_as_states(self.inner, list(self.moved_noise))
        weights = {
            output: row
            for output, row in enumerate(self.parameters)
            if row.cols > 1 and memory.contributes(part, output)
        }
        now = stacked([row.take([0], [0]) for row in self.parameters])
        present = replace(
            part,
            Z=now * part.Z,
            d=part.d and now * part.d,
            h=part.h and now * now * part.h,
            H=part.H and now * now.T * part.H,
        )
        if not weights:
            return present
        varying = [f for f in (part.T, part.Z, part.R, part.c, part.d) if f and f.varying]
        whole = _with_lags(part, present, weights, is_constant=not varying)
        if varying:
            steps = library(varying[0].steps).arange(varying[0].steps)
            firsts = {output: steps - (row.cols - 1) for output, row in weights.items()}
            whole = replace(whole, d=total([whole], "d") + memory.holes(part, firsts))
            memory.require_complete(whole, data, _EARLIER)
        elif states_where(part, kind=KNOWN):
            longest = max(row.cols for row in weights.values()) - 1
            whole = replace(whole, start=_run_in(part, whole, longest))
        return whole


def _read_weights(given: Any) -> Field:
    count = arguments.required_length("weights", (given, -1))
    if not count or (weights := arguments.vector(given, "weights", count).T).varying:
        raise ValueError(
            "weights must have an entry for each lag from 0 on, and be constant in time."
        )
    return weights


@fill_docstring
def Lagged(
    system: System, weights: Parameter | Mapping[Any, Parameter | Sequence[Parameter]]
) -> System:
    """Observe a weighted sum of the current and past outputs of a system.

    The new output at step t is the sum over j of ``weights[j] * output[t - j]``. Use it for a
    series of a lower frequency, such as quarterly GDP in a monthly model, or for a delayed
    effect. Noise inside `system` is lagged too. For noise in the sum itself, add `Noise` to the
    result.

    Stationary and diffuse starts stay exact, and a known start applies at the earliest lag. A
    system that varies over time, such as a `Regression`, has no values before the data. The
    first observations, which would need those values, must then be NaN.

    Parameters
    ----------
    system : System
        The model at the highest frequency.
    weights : array_like, tensor or dict
        The weights of the lags 0, 1, 2 and so on, as numbers or random variables. On monthly
        steps, a quarterly sum has the weights ``[1, 1, 1]``, and quarterly growth has
        ``[1, 2, 3, 2, 1]`` divided by 3. A dict gives weights by the name of the output, and
        leaves the other outputs unchanged.

    Returns
    -------
    $component

    See Also
    --------
    mix_frequencies : Put series of different frequencies into one table.
    Aggregated : Sums over calendar periods of unequal length.

    References
    ----------
    - Mariano, R. S. and Murasawa, Y. (2003). A new coincident index of business cycles based on
      monthly and quarterly series. *Journal of Applied Econometrics* 18(4), 427-443.

    Examples
    --------
    Estimate a monthly level from two quarterly totals:

    >>> totals = [np.nan, np.nan, 30.0, np.nan, np.nan, 39.0]
    >>> system = pk.Lagged(pk.Level(1.0), [1, 1, 1])
    >>> pk.smooth(system, totals).smoothed_mean.sel(state="level").values.round(1)
    array([ 9.4,  9.8, 10.8, 12.2, 13.2, 13.6])
    """
    rows = tuple(
        _read_weights([1.0] if own is None else own)
        for own in for_each_output(system, weights, "weights")
    )
    lags = sum(row.cols - 1 for row in rows)
    require_states(lags, "This Lagged", "For a sum over a long period, use pk.Aggregated.")
    return derive(system, Lags, rows, [i for i, row in enumerate(rows) if row.cols > 1])
