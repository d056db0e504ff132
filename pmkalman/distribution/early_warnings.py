"""Warnings of data and sums that leave no proper posterior, before a sampler misbehaves."""

from collections.abc import Iterator, Sequence

import numpy as np
from pymc.pytensorf import rvs_in_graph

from pmkalman._support.notes import note
from pmkalman.core.axes import listed
from pmkalman.core.field import Field
from pmkalman.core.initial import DIFFUSE, KNOWN, Role
from pmkalman.core.part import Part, densities_of
from pmkalman.data.observations import Observations
from pmkalman.families.base import classes_of
from pmkalman.families.custom.density import CustomDensity
from pmkalman.families.part import measure
from pmkalman.graph.fixed_blocks import fixed_block
from pmkalman.system import System, parts_of

_MOST_WORK = 2e8  # multiplications, beyond which the paths are not examined
_MOST_GAP_PATTERNS = 200
_EXACT = 1e-11  # a relative error that is only rounding
_SPARE_VALUES = 4  # beyond those that a path takes to fix
# The share of exact zeros that ruins a model of the variance: a family, and a latent scale.
_ZEROS_IN_RETURNS, _ZEROS_UNDER_SCALES = 0.01, 0.1


def _free_states(part: Part) -> list[int]:
    """Those with a diffuse start, or with the weak prior that stands in for one."""
    starts = [start for start in part.start for _ in range(start.size)]
    return [i for i, s in enumerate(starts) if s.kind == DIFFUSE or (s.kind == KNOWN and s.role)]


def _paths(part: Part, steps: int) -> np.ndarray | None:
    """What each free state adds to the outputs without any shock, shaped (steps, outputs, states).

    None if that depends on a parameter or on the series.
    """
    free = _free_states(part)
    T, Z = fixed_block(part.T, free, free), fixed_block(part.Z, range(part.Z.rows), free)
    if T is None or Z is None or max(T.ndim, Z.ndim) > 3 or {len(T), len(Z)} - {1, steps}:
        return None
    if len(T) == len(Z) == 1:
        paths, power = Z, T[0]
        while len(paths) < steps:
            paths, power = np.concatenate([paths, paths @ power]), power @ power
        return paths[:steps]
    # Each pass doubles the number of transitions in the product that leads to a step.
    moves, reach = np.array(np.broadcast_to(T, (steps, *T.shape[1:]))), 1
    moves[0] = np.eye(len(free))
    while reach < steps and not (moves == moves[0]).all():
        moves[reach:], reach = moves[reach:] @ moves[:-reach], 2 * reach
    return Z @ moves


def _without_shared_harmonics(part: Part, overlaps: np.ndarray) -> str:
    if [s.role for s in part.start] != [Role.WAVES] or part.T.symbolic or part.Z.rows > 1:
        return ""
    numbers = np.arccos(np.clip(part.T.value[0].diagonal()[::2], -1, 1)) * part.season / (2 * np.pi)
    kept = [round(j) for j, is_shared in zip(numbers, overlaps[::2]) if not is_shared]
    return f" Here, give {part.name!r} harmonics={kept}." if kept and part.season else ""


def _collinear(X: np.ndarray) -> np.ndarray:
    """The columns that are a combination of others. One with only zeros does not count."""
    lengths = np.linalg.norm(X, axis=0)
    _, sizes, axes = np.linalg.svd(np.linalg.qr(X / np.where(lengths > 0, lengths, 1), "r"))
    return (np.linalg.norm(axes[sizes < _EXACT * len(X) ** 0.5], axis=0) > 1e-4) & (lengths > 0)


def _warn_of_overlap(parts: Sequence[Part], paths: Sequence[np.ndarray]) -> None:
    X = np.concatenate(paths, axis=-1)
    X = X.reshape(-1, X.shape[-1])
    X = X[np.isfinite(X).all(axis=1)]
    if len(X) < 2 * X.shape[1]:
        return
    overlaps = _collinear(X)
    each = np.split(overlaps, np.cumsum([own.shape[-1] for own in paths])[:-1])
    found = [(part, own) for part, own in zip(parts, each) if own.any()]
    if len(found) < 2 and not (found and found[0][0].is_regression):
        return
    states = [part.states[i] for part, own in found for i in np.array(_free_states(part))[own]]
    note(
        f"The states {listed(states)} of {' and '.join(repr(part.name) for part, _ in found)} "
        "overlap: some can stand in exactly for the others, so the data identify only their sum. "
        "Forecasts hold, but those components will be unknown. Drop a second level, a redundant "
        "column, or a harmonic that two seasons share."
        + _without_shared_harmonics(*max(found, key=lambda pair: pair[0].season))
    )


def _is_fitted_exactly(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each row of y, whether a constant and the columns of X leave only rounding."""
    seen = ~np.isnan(y)
    y = np.where(seen, y, 0.0)
    spread = np.where(seen, y, -np.inf).max(1) - np.where(seen, y, np.inf).min(1)
    exact = (seen.sum(1) > _SPARE_VALUES) & (spread <= 1e-14 * abs(y).max(1))
    X = np.c_[np.ones(len(X)), X]
    patterns, owner = np.unique(np.packbits(seen, axis=1), axis=0, return_inverse=True)
    for rows in (owner.ravel() == at for at in range(min(len(patterns), _MOST_GAP_PATTERNS))):
        own, values = X[seen[rows][0]], y[rows][:, seen[rows][0]].T
        if len(own) >= X.shape[1] + _SPARE_VALUES and np.isfinite(own).all():
            own = own / np.maximum(np.linalg.norm(own, axis=0), np.finfo(float).tiny)
            left = values - own @ np.linalg.lstsq(own, values)[0]
            exact[rows] |= abs(left).max(0) <= _EXACT * spread[rows] + 1e-14 * abs(values).max(0)
    return exact


def _is_sampled(field: Field) -> bool:
    return field.symbolic and bool(rvs_in_graph([field.value]))


def _noise_can_vanish(parts: Sequence[Part]) -> bool:
    """Whether the size of every shock is sampled."""
    # The shocks of factors have a fixed size, and their loadings are sampled.
    shocks = (part.Z if _is_sampled(part.Z) else part.Q for part in parts)
    noises = (field for part in parts for field in (part.h, part.H))
    fields = [field for field in (*shocks, *noises) if field and field.pattern.any()]
    return bool(fields) and all(map(_is_sampled, fields))


def _on_own_scale(system: System, data: Observations) -> np.ndarray | None:
    """The data on the scale of the system. None if that depends on a parameter."""
    exposures = (getattr(part, "exposure", None) for part in parts_of(system))
    if any(map(_is_sampled, filter(None, exposures))):
        return None
    sizes = measure(system, data).at_present
    return None if sizes is None or sizes.y.shape != data.values.shape else sizes.y


def _name_of(data: Observations, row: int, output: int) -> str:
    where = np.unravel_index(row, batch := data.values.shape[:-2])
    labels = [index[at] for index, at in zip(data.series.values(), where)] or [*map(int, where)]
    words = [f"series {', '.join(map(repr, map(str, labels)))}"] * bool(batch)
    words += [f"output {str(data.output_labels[output])!r}"] * (len(data.output_labels) > 1)
    return f"The data of {' and '.join(words)}" if words else "The data"


def _too_many_zeros(data: Observations, output: int, most: float) -> Iterator[str]:
    y = data.values[..., output].reshape(-1, data.steps)
    zeros, count = (y == 0).sum(1), (~np.isnan(y)).sum(1)
    if len(rows := np.flatnonzero(zeros > np.maximum(most * count, 1))):
        yield (
            f"{_name_of(data, rows[0], output)} are exactly 0 at {zeros[rows[0]]} of "
            f"{count[rows[0]]} steps. A variance that shrinks to nothing fits those infinitely "
            "well, so the volatility can come out absurd. If they mark days without trading, set "
            "them to NaN or drop them. If they are real, subtract the mean."
        )


def _exact_fit(data: Observations, output: int, y: np.ndarray, X: np.ndarray) -> Iterator[str]:
    """y is that output, on the scale of the system."""
    if len(rows := np.flatnonzero(_is_fitted_exactly(X, y.reshape(-1, data.steps)))):
        own = data.values[..., output].reshape(-1, data.steps)[rows[0]]
        is_constant = np.nanmin(own) == np.nanmax(own)
        cause = "are constant" if is_constant else "follow a trend, season or regressor exactly"
        yield (
            f"{_name_of(data, rows[0], output)} {cause}. With no noise to measure, each sigma "
            "shrinks towards 0 without end, and the posterior is improper. Leave these data out, "
            "give the noise a fixed sigma, or for counts use a family such as Poisson."
        )


def _tied_outputs(parts: Sequence[Part], data: Observations, y: np.ndarray) -> Iterator[str]:
    """Where sampled correlations or loadings could reproduce an exact relation among them."""
    reach = [part.Q.rows + 1 for part in parts if _is_sampled(part.Z) and part.Z.rows > 1]
    covs = (field for part in parts for field in (part.Q, part.H) if field and part.Z.rows > 1)
    reach += [y.shape[-1] for field in covs if _is_sampled(field) and not field.is_diagonal]
    rows = y[~np.isnan(y).any(-1)]
    if reach and y.ndim == 2 and len(rows) >= y.shape[-1] + _SPARE_VALUES:
        tied = _collinear(rows - rows.mean(0))
        if 1 < tied.sum() <= max(reach):
            yield (
                f"The outputs {listed(data.output_labels[tied])} are tied exactly, as a total is "
                "to its parts. So some noise shrinks towards 0 without end, and the posterior is "
                "improper. Leave one of them out."
            )


def warn_of_improper_posterior(system: System, data: Observations, has_scales: bool) -> None:
    """`system` is aligned with the data, which are numbers."""
    parts, (steps, outputs) = parts_of(system), data.values.shape[-2:]
    free = [part for part in parts if _free_states(part)]
    work = steps * outputs * sum(len(_free_states(part)) for part in free) ** 2
    with np.errstate(all="ignore"):
        paths = {part: _paths(part, steps) for part in free if work < _MOST_WORK}
    known = {part: own for part, own in paths.items() if own is not None}
    if known:
        _warn_of_overlap(list(known), list(known.values()))
    X = np.concatenate([np.zeros((steps, outputs, 0)), *known.values()], axis=-1)
    if any(part.c or Role.SLOPE in (start.role for start in part.start) for part in parts):
        line = np.broadcast_to(np.arange(steps)[:, None, None], (steps, outputs, 1))
        X = np.concatenate([X, line], axis=-1)  # a drift, or a damping near 1, can follow it
    y = _on_own_scale(system, data) if _noise_can_vanish(parts) else None
    faults: list[str] = []
    for output, kind in enumerate(classes_of(densities_of(parts) or [None] * outputs)):
        if kind.is_count or isinstance(kind, CustomDensity):
            continue
        if kind.fits_the_sd or (has_scales and not free):
            most = _ZEROS_IN_RETURNS if kind.fits_the_sd else _ZEROS_UNDER_SCALES
            faults += _too_many_zeros(data, output, most)
        if y is not None and not kind.fits_the_sd:
            faults += _exact_fit(data, output, y[..., output], X[:, output, X[:, output].any(0)])
    if y is not None and not faults:
        faults += _tied_outputs(parts, data, y)
    if faults:
        note(faults[0] + f" Of the other outputs, {len(faults) - 1} fail too." * (len(faults) > 1))
