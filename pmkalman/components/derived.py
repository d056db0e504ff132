"""Systems that are made from another, part by part."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from pmkalman.binding.scalings import Scaling
from pmkalman.components.memory import noisy_outputs
from pmkalman.core.axes import listed
from pmkalman.core.field import Field
from pmkalman.core.part import Derivation, Part
from pmkalman.system import System, parts_of, require_system, system_of


def by_output(system: System, given: Any, name: str) -> list[Any]:
    """One value for all outputs, or from a dict each one's own, with None for those left out."""
    count = (system if isinstance(system, System) else require_system(system)).n_outputs
    if not isinstance(given, Mapping):
        return [given] * count
    own = next((part.outputs for part in parts_of(system) if part.outputs is not None), None)
    labels = list(range(count) if own is None else own)
    if unknown := [label for label in given if label not in labels]:
        raise ValueError(
            f"{name} names the output {unknown[0]!r}, but the system's are {listed(labels)}. Give "
            "its components their labels as outputs=."
        )
    return [given.get(label) for label in labels]


def _among_shocks(scaling: Scaling, shocks: int, moved: int) -> Scaling:
    """After the noise has become the last of the shocks."""
    if not scaling.is_noise:
        return replace(scaling, path_of=(*scaling.path_of, *[-1] * moved))
    return (
        replace(scaling, is_noise=False, path_of=(*[-1] * shocks, *scaling.path_of))
        if moved
        else scaling
    )


def derive(
    system: System,
    kind: Callable[..., Derivation],
    parameters: tuple[Field, ...],
    outputs: list[int],
) -> System:
    """`outputs` are those that remember their past."""

    def derived(part: Part) -> Part:
        moved = noisy_outputs(part, outputs) if outputs else []
        if moved and any(scaling.is_noise for scaling in part.scalings):
            moved = list(range(part.Z.rows))
        scalings = tuple(_among_shocks(own, part.Q.rows, len(moved)) for own in part.scalings)
        derivation = kind(replace(part, recipe=None, scalings=()), parameters, tuple(moved))
        return replace(part, scalings=scalings).derived_by(derivation, None)

    return system_of(*map(derived, parts_of(system)))
