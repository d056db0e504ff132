"""Which orthogonal shocks are meant: those in their order, or those that meet restrictions."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pmkalman._support.aliases import Label, Seed
from pmkalman._support.machine import require_memory
from pmkalman._support.notes import note
from pmkalman.core.arrays import as_count, choose
from pmkalman.core.sums import total
from pmkalman.numeric.labels import as_labels
from pmkalman.numeric.problem import Problem
from pmkalman.posterior.draws import Results, as_generator, labelled, over_draws
from pmkalman.posterior.fitted import Fitted
from pmkalman.posterior.samples import SAMPLE_DIMS, evenly_drawn, pick_draws
from pmkalman.questions.rotations import MOST_TRIES, long_run_rotation, sign_rotations
from pmkalman.questions.shocks import Matrices, ordered_root, words_of_history
from pmkalman.questions.signs import Signs, read_signs
from pmkalman.system import System, output_labels, parts_of

Task = Callable[[Matrices, Problem, np.random.Generator], Results]
_DRAWS_OF_A_SYSTEM, _AT_A_TIME = 1000, 50


class InOrder:
    """By the Cholesky factor."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted = fitted
        self.shocks: list[Label] = list(fitted.system.shocks)
        self.has_unnamed = False  # these come after the named ones

    def labels(self, *others: str) -> list[Label]:
        """The shocks, and then other sources under names that differ from theirs."""
        names = (*["other"] * self.has_unnamed, *others)
        return [*self.shocks, *(f"({name})" if name in self.shocks else name for name in names)]

    def merged(self, parts: np.ndarray) -> np.ndarray:
        """Only the sum of the unnamed shocks' parts means anything."""
        if not self.has_unnamed:
            return parts
        return np.add.reduceat(parts, np.arange(len(self.shocks) + 1), axis=-1)

    def results(
        self, task: Task, dims: Mapping[str, tuple[str, ...]], coords: Mapping[str, Any], *how: Any
    ) -> xr.Dataset:
        """The task over all draws. `how` are the further arguments of `over_draws`."""
        arrays = over_draws(self.fitted, lambda own, *rest: task(Matrices(own), *rest), *how)
        return labelled(self.fitted, arrays, dims, **coords)


class _Restricted(InOrder, ABC):
    """By a rotation of that factor. Shocks that are always zero take no part in it."""

    argument: str
    fails_because: str

    def __init__(self, fitted: Fitted) -> None:
        super().__init__(fitted)
        columns = fitted.data.columns
        self._outputs = output_labels(fitted.system) if columns is None else list(columns)
        T, R, Q = (total(parts_of(fitted.system), letter).pattern for letter in "TRQ")
        self._active = np.flatnonzero(Q.diagonal() & R.any(axis=0))
        if not len(self._active):
            raise ValueError(
                f"{self.argument} needs shocks, and all those of this system are zero."
            )
        self.shocks = [self.shocks[at] for at in self._active]
        self._moved = R[:, self._active].any(axis=1)  # the states that the shocks ever reach
        for _ in T:
            self._moved |= T @ self._moved

    @abstractmethod
    def _rotation(
        self, T: np.ndarray, Z: np.ndarray, impulses: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, Results]:
        """With ``found``, which is False for a draw that has none. All have an axis of steps."""

    def _constant(self, matrices: np.ndarray, what: str) -> np.ndarray:
        last = matrices[..., -1:, :, :]
        if (matrices[..., 1:, :, :] != last).any():
            raise ValueError(
                f"{self.argument} needs responses that are the same at all times, but {what} "
                f"varies. Keep that constant, or leave {self.argument} out."
            )
        return last

    def _rotated(
        self, system: System, batch: tuple[int, ...], rng: np.random.Generator
    ) -> tuple[Matrices, Results]:
        own, moved, active = Matrices(system), self._moved, self._active
        T = self._constant(own.whole("T")[..., moved, :][..., moved], "the transition")
        Z = self._constant(own.whole("Z")[..., moved], "the design")
        root = ordered_root(own.whole("Q")[..., active, :][..., active])
        if (root.diagonal(0, -2, -1) == 0).any():
            raise ValueError(
                f"{self.argument} needs shocks whose covariance is not singular. Give the system "
                "only as many shocks as are independent, with selection=."
            )
        impulses = own.whole("R")[..., active] @ root
        own_rows = np.broadcast_to(impulses, (*batch, *impulses.shape[-3:]))[..., moved, :]
        rotation, more = self._rotation(T, Z, own_rows, rng)
        return Matrices(system, impulses @ rotation), more

    def results(
        self, task: Task, dims: Mapping[str, tuple[str, ...]], coords: Mapping[str, Any], *how: Any
    ) -> xr.Dataset:
        def rotated(system: System, problem: Problem, rng: np.random.Generator) -> Results:
            own, more = self._rotated(system, problem.batch, rng)
            return task(own, problem, rng) | more

        fitted, arrays = self._over_draws(rotated, *how[:4])
        if fitted.data.columns is None:
            coords = {**coords, "output": as_labels(self._outputs)}
        result = labelled(fitted, arrays, {**dims, "acceptance": ()}, **coords)
        result = result.assign_attrs(identified_by=self.argument)
        if "acceptance" in arrays:
            result = result.assign_attrs(acceptance=float(arrays["acceptance"].mean()))
        return self._without_failures(result, arrays["found"].astype(bool))

    def _over_draws(
        self, task: Any, numbers: int, title: str, seed: Seed, progressbar: bool
    ) -> tuple[Fitted, Results]:
        """All three functions work in the same chunks, so a seed gives them the same rotations."""
        working = words_of_history(self.fitted.system)
        return self.fitted, over_draws(
            self.fitted, task, numbers, title, seed, progressbar, working
        )

    def _without_failures(self, result: xr.Dataset, found: np.ndarray) -> xr.Dataset:
        if found.all():
            return result
        has_draws = "draw" in result.dims
        is_kept = found.reshape(*found.shape[: 2 * has_draws], -1).all(axis=-1)
        which = ", for one or more series," if found.size > is_kept.size else ","
        if not is_kept.any():
            raise ValueError(
                f"{'In every draw' if has_draws else 'In this system'}{which} {self.fails_because}"
            )
        note(
            f"The result leaves out {(~is_kept).sum():,} of {is_kept.size:,} draws, and has the "
            f"rest as one chain. In each of those{which} {self.fails_because}"
        )
        kept = np.flatnonzero(is_kept)
        origins = zip(SAMPLE_DIMS, np.nonzero(is_kept))
        coords = {f"posterior_{dim}": ("draw", result[dim].to_numpy()[at]) for dim, at in origins}
        return pick_draws(result, kept[None]).assign_coords({"chain": [0], "draw": kept} | coords)


class _LongRun(_Restricted):
    argument = "long_run"
    fails_because = (
        "the long-run effects do not identify the shocks: a unit or explosive root makes them "
        "infinite, or they are singular. Model a series with a trend by its growth rate, and "
        "difference no other."
    )

    def __init__(self, fitted: Fitted) -> None:
        super().__init__(fitted)
        if len(self.shocks) > (outputs := fitted.system.n_outputs):
            raise ValueError(
                f"long_run identifies at most one shock for each output, but there are "
                f"{len(self.shocks)} shocks for {outputs}. Use a VARMA with no other shocks."
            )

    def _rotation(
        self, T: np.ndarray, Z: np.ndarray, impulses: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, Results]:
        rotation, found = long_run_rotation(T, Z, np.nan_to_num(impulses))
        is_unused = np.isnan(impulses).any(axis=(-1, -2))  # as the first step may be
        return rotation, {"found": (found | is_unused).all(axis=-1)}


class _BySigns(_Restricted):
    argument = "signs"
    fails_because = (
        f"none of {MOST_TRIES:,} rotations met the signs. They contradict each other or the "
        "model, or nearly so: use fewer signs, or a smaller sign_steps."
    )

    def __init__(self, fitted: Fitted, signs: Signs, steps: int) -> None:
        super().__init__(fitted)
        self._table, self._steps = read_signs(signs, self._outputs, len(self.shocks)), steps
        self.shocks, self.has_unnamed = list(signs), len(signs) < len(self.shocks)
        require_memory(1000 * steps * self._table.size, "This sign_steps", "Ask for fewer steps.")

    def _over_draws(
        self, task: Any, numbers: int, title: str, seed: Seed, progressbar: bool
    ) -> tuple[Fitted, Results]:
        """Signs leave a set of answers even for a system of numbers, so that gets draws too."""
        if (fitted := self.fitted).posterior is not None:
            if fitted.draws == 1:  # a point estimate
                self.fitted = replace(
                    fitted, posterior=evenly_drawn(fitted.posterior, _DRAWS_OF_A_SYSTEM)
                )
            return super()._over_draws(task, numbers, title, seed, progressbar)
        y, rng = fitted.data.values, as_generator(seed)
        batch, count = Problem.of(fitted.system, y).batch, _DRAWS_OF_A_SYSTEM
        require_memory(count * math.prod(batch) * numbers, "The result", "Ask for fewer steps.")
        data = replace(fitted.data, values=np.broadcast_to(y, (_AT_A_TIME, *batch, *y.shape[-2:])))
        chunks = [
            over_draws(replace(fitted, data=data), task, numbers, title, own)
            for own in rng.integers(2**63, size=count // _AT_A_TIME)
        ]
        arrays = {name: np.concatenate([x[name] for x in chunks])[None] for name in chunks[0]}
        draws = xr.Dataset(coords={"chain": [0], "draw": np.arange(count)})
        return replace(fitted, posterior=draws), arrays

    def _rotation(
        self, T: np.ndarray, Z: np.ndarray, impulses: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, Results]:
        states = [self._constant(impulses, "the size of the shocks")]
        for _ in range(1, self._steps):
            states.append(T @ states[-1])
        responses = np.stack([Z @ state for state in states], axis=-2)
        *batch, _, outputs, steps, size = responses.shape
        responses = responses.reshape(-1, outputs, steps, size)
        if not responses[:, self._table.any(axis=0)].any(axis=(-1, -2)).all():
            raise ValueError(
                f"signs names an output that no shock moves within sign_steps={steps}. Leave "
                "that output out, or take more steps."
            )
        restricted = [
            (row[:, None, None] * responses)[:, row != 0].reshape(len(responses), -1, size)
            for row in self._table
        ]
        rotations, shares = sign_rotations(restricted, rng)
        shares = shares.reshape(batch)
        return rotations.reshape(*batch, 1, size, size), {"found": shares > 0, "acceptance": shares}


def identify(fitted: Fitted, long_run: bool, signs: Signs | None, sign_steps: int) -> InOrder:
    choose(long_run, "long_run", (True, False))
    sign_steps = as_count(sign_steps, "sign_steps", 1)
    if signs is None and sign_steps > 1:
        raise ValueError("sign_steps says how long signs hold. Give signs= too, or leave it out.")
    if signs is None:
        return _LongRun(fitted) if long_run else InOrder(fitted)
    if long_run:
        raise ValueError("long_run leaves no freedom for signs to settle. Give only one of them.")
    return _BySigns(fitted, signs, sign_steps)
