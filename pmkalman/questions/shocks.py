"""The shocks of a system, made orthogonal."""

import functools

import numpy as np
from pymc import Model

from pmkalman._support.aliases import Data, Fit
from pmkalman.core.part import varying_steps
from pmkalman.core.sums import total
from pmkalman.families.part import Families
from pmkalman.posterior.fitted import Fitted, load
from pmkalman.system import System, parts_of


def ordered_root(Q: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor of semidefinite matrices."""
    rest, columns = Q, []
    for j in range(Q.shape[-1]):
        left = rest[..., j : j + 1, j]
        columns.append(
            rest[..., j] / np.sqrt(np.where(left > 1e-12 * Q[..., j : j + 1, j], left, np.inf))
        )
        columns[-1][..., :j] = 0.0
        rest = rest - columns[-1][..., :, None] * columns[-1][..., None, :]
    return np.stack(columns, axis=-1)


class Matrices:
    """Those of a system of numbers, without the states that the engine adds."""

    def __init__(self, system: System, impulses: np.ndarray | None = None) -> None:
        self.whole = functools.cache(lambda letter: total(parts_of(system), letter).value)
        self._impulses = impulses  # by default those of the Cholesky factor

    def at(self, letter: str, step: int) -> np.ndarray:
        return _at_step(self.whole(letter), step)

    def impulses(self, step: int | None = None) -> np.ndarray:
        """A column for each orthogonal shock of one standard deviation, at one step or at all."""
        if self._impulses is not None:
            return _at_step(self._impulses, step)
        return _at_step(self.whole("R"), step) @ ordered_root(_at_step(self.whole("Q"), step))


def _at_step(matrices: np.ndarray, step: int | None) -> np.ndarray:
    """Beyond the last step, only what does not vary is read."""
    return matrices if step is None else matrices[..., min(step, matrices.shape[-3] - 1), :, :]


def load_with_shocks(
    idata: Fit | System,
    model: Model | None,
    var_name: str | None,
    y: Data | None,
    family: Families = None,
) -> Fitted:
    if isinstance(idata, System) and y is None:
        y = np.full((varying_steps(parts_of(idata)) or 1, idata.n_outputs), np.nan)
    return with_shocks(load(idata, model, var_name, y, family))


def with_shocks(fitted: Fitted) -> Fitted:
    if not fitted.system.shocks:
        raise ValueError("The system has no states, and so no shocks.")
    return fitted


def words_of_history(system: System) -> int:
    """The working memory that splitting the past needs for each step."""
    return 3 * len(system.states) * (len(system.shocks) + is_noisy(system) + 1)


def is_noisy(system: System) -> bool:
    return any(f and f.pattern.any() for part in parts_of(system) for f in (part.h, part.H))
