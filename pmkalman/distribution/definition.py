"""What a `StateSpace` variable remembers of how it was made."""

from dataclasses import dataclass

from pmkalman.core.arrays import Array
from pmkalman.data.observations import Observations
from pmkalman.graph.blueprint import Blueprint
from pmkalman.latent_scales.scaling import Scaling
from pmkalman.system import System


@dataclass(frozen=True, eq=False)
class Definition:
    system: System  # aligned with the data
    data: Observations  # NaN if the variable is not observed
    blueprint: Blueprint
    arrays: tuple[Array, ...]  # those of `Assembled`, in the model that it was made in
    engine: str
    labelled: bool = False  # the labels of the data are final; else the model may supply them
    by_position: bool = False  # a parameter has an entry for each series, but no labels
    scalings: tuple[Scaling, ...] = ()  # `system` is without them, and `blueprint` with
    added: tuple[str, ...] = ()  # the names of its default priors and latent scales
    helpers: tuple[str, ...] = ()  # those among them that only serve to make others
