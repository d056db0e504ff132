"""Systems that are made from another, part by part."""

from collections.abc import Callable, Mapping
from typing import Any

from pmkalman.components.memory import noisy_outputs
from pmkalman.core.field import Field
from pmkalman.core.part import Derivation, Part
from pmkalman.latent_scales.scaling import scalings_of
from pmkalman.system import System, any_system, by_output, parts_of, requests_of, system_of


def for_each_output(system: System, given: Any, name: str) -> list[Any]:
    """One value for all outputs, or from a dict each one's own, with None for those left out."""
    count = any_system(system).n_outputs
    return by_output(system, given, name) if isinstance(given, Mapping) else [given] * count


def derive(
    system: System,
    kind: Callable[..., Derivation],
    parameters: tuple[Field, ...],
    outputs: list[int],
) -> System:
    """`outputs` are those that remember their past."""
    scaled_noise = {x.place for own in scalings_of(system) for x in own.targets if x.is_noise}

    def derived(place: int, part: Part) -> Part:
        moved = noisy_outputs(part, outputs) if outputs else []
        if moved and place in scaled_noise:
            moved = list(range(part.Z.rows))
        return part.derived_by(kind(part, parameters, tuple(moved)), None)

    parts = [derived(*pair) for pair in enumerate(parts_of(system))]
    return system_of(*parts, requests=[own.wrapped(parts) for own in requests_of(system)])
