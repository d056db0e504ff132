"""Which shocks a sigma of a user's component drives, found by building it with two values."""

import numpy as np
import pymc as pm

from pmkalman.core.arrays import INTERPRETED, is_symbolic
from pmkalman.core.part import Part
from pmkalman.core.sums import total
from pmkalman.latent_scales.scaling import Target
from pmkalman.priors.kinds import PublicPrior
from pmkalman.priors.recipe import Recipe
from pmkalman.system import System, parts_of

_FACTOR = 3.0
Matrices = dict[str, np.ndarray]


def _matrices(*parts: Part) -> list[Matrices]:
    """Any random variable that is left in them has the same draw in all."""
    found = [{letter: total([part], letter).value for letter in "TZQRHcd"} for part in parts]
    tensors = [x for own in found for x in own.values() if is_symbolic(x)]
    draws = iter(pm.draw(tensors, random_seed=0, mode=INTERPRETED) if tensors else ())
    return [{k: next(draws) if is_symbolic(x) else x for k, x in own.items()} for own in found]


def _agree(a: np.ndarray, b: np.ndarray) -> bool:
    return np.allclose(a, b, rtol=1e-9, atol=0, equal_nan=True)


def _changed_columns(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    differs = ~np.isclose(a, b, rtol=1e-9, atol=0, equal_nan=True)
    return differs.any(axis=tuple(range(a.ndim - 1)))


def _driven(before: Matrices, after: Matrices) -> tuple[np.ndarray, np.ndarray] | None:
    """Masks of the shocks and of the noise that grew by the factor. None if anything else moved."""
    shocks, noise = (
        _changed_columns(*(x[k].diagonal(0, -2, -1) for x in (before, after))) for k in "QH"
    )
    shocks |= _changed_columns(before["R"], after["R"])
    R, scale = before["R"] * _FACTOR**shocks, _FACTOR**noise
    grown = R @ before["Q"] @ R.mT, before["H"] * np.outer(scale, scale)
    found = after["R"] @ after["Q"] @ after["R"].mT, after["H"]
    is_scaled = all(map(_agree, grown, found)) and all(_agree(before[x], after[x]) for x in "TZcd")
    return (shocks, noise) if is_scaled else None


def find_shocks(recipe: Recipe, draft: System, argument: str) -> tuple[Target, ...]:
    declaration, given = recipe.declaration, dict(recipe.arguments)
    for name, prior in declaration.priors.items():
        if isinstance(prior, PublicPrior) and not isinstance(given[name], int | float | None):
            given[name] = prior.example
    outputs = draft.n_outputs if declaration.is_by_output(given) else 1
    given |= {"outputs": None} if declaration.is_by_output(given) else {}
    probes = (parts_of(declaration.build(**given | {argument: size})) for size in (1.0, _FACTOR))
    masks = [_driven(*_matrices(*pair)) for pair in zip(*probes)]
    targets = tuple(
        Target(place, is_noise, tuple(path if on else -1 for path in range(outputs) for on in mask))
        for place, both in enumerate(masks)
        for is_noise, mask in zip((False, True), both or ())
        if mask.any()
    )
    if not targets or None in masks:
        raise ValueError(
            f"{argument} of {declaration.build.__name__} cannot have a latent scale. It must be "
            "the standard deviation of some shocks or of the noise, and act on nothing else. Where "
            "two sigmas reach one state, give each a shock of its own, with selection=."
        )
    return targets
