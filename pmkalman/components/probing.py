"""What a user's component does, found by building it with trial values."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pmkalman.components.common import Outputs
from pmkalman.core.arrays import INTERPRETED, is_symbolic
from pmkalman.core.field import Field
from pmkalman.core.part import Part
from pmkalman.core.sums import total
from pmkalman.latent_scales.scaling import Target
from pmkalman.priors.context import Arguments
from pmkalman.priors.recipe import Recipe
from pmkalman.system import System, parts_of

_FIRST_FACTOR = 2  # the paths count from it, so a shock that stays gets the path -1
Matrices = dict[str, np.ndarray]


def _matrices(*parts: Part) -> list[Matrices]:
    """Any random variable that is left in them has the same draw in all."""
    found = [{letter: total([part], letter).value for letter in "TZQRHcd"} for part in parts]
    tensors = [x for own in found for x in own.values() if is_symbolic(x)]
    draws = iter(pm.draw(tensors, random_seed=0, mode=INTERPRETED) if tensors else ())
    return [{k: next(draws) if is_symbolic(x) else x for k, x in own.items()} for own in found]


def _agree(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-9, atol=0, equal_nan=True)


def _sizes(x: Matrices) -> tuple[np.ndarray, np.ndarray]:
    """Of each shock and of each output's noise, summed over any series and steps."""
    shocks = x["Q"].diagonal(0, -2, -1) * (x["R"] ** 2).sum(-2)
    both = (shocks, x["H"].diagonal(0, -2, -1))
    first, second = (np.nansum(v, axis=tuple(range(v.ndim - 1))) ** 0.5 for v in both)
    return first, second


def _growth(before: Matrices, after: Matrices) -> tuple[np.ndarray, np.ndarray] | None:
    """The whole factor by which each shock and each noise grew. None if anything else moved."""
    shocks, noise = (
        np.round(np.divide(new, old, out=np.ones_like(old), where=old > 0)).astype(int)
        for old, new in zip(_sizes(before), _sizes(after))
    )
    R = before["R"] * shocks
    grown = R @ before["Q"] @ R.mT, before["H"] * np.outer(noise, noise)
    found = after["R"] @ after["Q"] @ after["R"].mT, after["H"]
    is_scaled = all(map(_agree, grown, found)) and all(_agree(before[x], after[x]) for x in "TZcd")
    return (shocks, noise) if is_scaled else None


def find_shocks(
    examples: Callable[[Arguments], Arguments], recipe: Recipe, draft: System, argument: str
) -> tuple[Target, ...]:
    """The sigma of each output grows by a factor of its own, which tells its shocks apart."""
    declaration, given = recipe.declaration, dict(recipe.arguments)
    given |= {k: x for k, x in examples(given).items() if not isinstance(given[k], Real | None)}
    is_by_output = declaration.is_by_output(given)
    paths = np.arange(Outputs.read(given["outputs"]).count)
    sigmas = (1.0, _FIRST_FACTOR + (paths if is_by_output else 0))
    probes = (parts_of(declaration.build(**given | {argument: sigma})) for sigma in sigmas)
    factors = [_growth(*_matrices(*pair)) for pair in zip(*probes)]
    targets = tuple(
        Target(place, is_noise, tuple((own - _FIRST_FACTOR).tolist()))
        for place, both in enumerate(factors)
        for is_noise, own in zip((False, True), both or ())
        if (own != 1).any()
    )
    if not targets or None in factors or any({*x.path_of, -1} != {*paths, -1} for x in targets):
        raise ValueError(
            f"{argument} of {declaration.build.__name__} cannot have a latent scale. It must be "
            "the standard deviation of some shocks or of the noise, and act on nothing else. Where "
            "two sigmas reach one state, give each a shock of its own, with selection=."
        )
    return targets


def _meaning(part: Part) -> list[pd.Index | None]:
    """The labels that only a whole part has."""
    source = part.innermost.source
    return [part.outputs, source and source.row_labels()]


def _with_labels_of(numeric: Part, letter: str, field: Field) -> Field:
    own = getattr(numeric, letter, None) or (letter in "hH" and (numeric.h or numeric.H))
    return replace(field, labels=own.labels) if own and not field.labels.by_axis else field


def with_lost_labels(
    parts: list[Part],
    call: Callable[[Arguments], list[Part]],
    given: Arguments,
    examples: Mapping[str, np.ndarray],
    what: str,
) -> list[Part]:
    """A tensor times a pandas object has no index, where a number times it has. This restores it.

    `examples` are numbers for the parameters that are tensors.
    """
    constants = {name: pt.as_tensor(value) for name, value in examples.items()}
    try:
        with warnings.catch_warnings(action="ignore"):
            by_label, by_position = call(given | dict(examples)), call(given | constants)
    except (TypeError, ValueError):  # the examples are out of its range
        return parts
    for numeric, plain in zip(by_label, by_position):
        fields = zip(numeric.fields(), plain.fields())
        values = [(a.value, b.value) for (_, a), (_, b) in fields if not (a.symbolic or b.symbolic)]
        labels = zip(_meaning(numeric), _meaning(plain))
        if not all(_agree(*x) for x in values) or any(
            a is not None and b is None for a, b in labels
        ):
            raise ValueError(
                f"{what} computes with a parameter and a pandas object, which loses the labels "
                "that the result needs. Give pk.Regression the plain regressors and the parameter "
                "as coef=, or put the inputs in one order and use .to_numpy()."
            )
    return [part.map(partial(_with_labels_of, numeric)) for part, numeric in zip(parts, by_label)]
