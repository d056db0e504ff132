"""Names for the kinds of argument that the public functions take."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, Union

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Varying(Protocol):
    """A `TimeVarying` array."""

    @property
    def values(self) -> Any: ...


class InferenceData(Protocol):
    """What `pm.sample` returns under ArviZ 0."""

    attrs: dict[Hashable, Any]

    def groups(self) -> list[str]: ...

    def add_groups(self, groups: Mapping[str, xr.Dataset]) -> None: ...


@dataclass(frozen=True, repr=False)
class Automatic:
    """Ask for a default prior in place of a parameter.

    Pass ``pk.AUTO`` for a parameter of a component or a family. `StateSpace` then adds a
    variable to the model, with a :doc:`default prior </priors>` on the scale of the observed
    data. Most standard deviations are ``pk.AUTO`` unless you give them. Functions that take a
    system of plain numbers, such as `filter`, do not accept it.

    See Also
    --------
    StateSpace : The distribution that creates the default priors.
    component : Declare default priors for your own component.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     system = pk.Trend(level_sigma=30, slope_sigma=1, damping=pk.AUTO) + pk.Noise(120)
    ...     obs = pk.StateSpace("flow", system, observed=pk.datasets.nile())
    >>> model.free_RVs
    [trend_damping]
    """

    shape: tuple[int, ...] = ()

    def __repr__(self) -> str:
        return "pk.AUTO"


AUTO = Automatic()


class Changing(Protocol):
    """A `HeavyTailed` or `Volatile` scale."""

    @property
    def sigma(self) -> Any: ...


Parameter: TypeAlias = (
    ArrayLike | TensorVariable | Varying | Changing | Automatic | Sequence["Parameter"]
)
"""Numbers, a random variable or other tensor, nested lists of both, `TimeVarying` or `AUTO`."""

Data: TypeAlias = ArrayLike | pd.Series | pd.DataFrame | xr.DataArray | xr.Dataset | TensorVariable
"""A row for each time: an array, a pandas, polars or xarray object, or `pm.Data`."""

FutureRegressors: TypeAlias = Data | Mapping[str, Data]
"""Later rows of X, or a dict of them by the name of their component."""

Times: TypeAlias = ArrayLike | pd.Index | TensorVariable
"""Time stamps, as numbers or dates."""

Label: TypeAlias = Hashable
"""One entry of an index, such as a time or the name of a series."""

Labels: TypeAlias = Label | Sequence[Label]

Fit: TypeAlias = xr.DataTree | InferenceData | xr.Dataset | Mapping[str, ArrayLike]
"""The result of `pm.sample`, or its posterior."""

Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None

Dims: TypeAlias = Sequence[str | None] | None
"""The names of a variable's axes in a model."""

Length: TypeAlias = int | TensorVariable

Panels: TypeAlias = Union["Axes", Sequence["Axes"], np.ndarray]
"""The matplotlib axes to draw on, one for each panel."""

Probabilities: TypeAlias = float | Sequence[float]

Transform: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""Takes an array back to the original scale, as `numpy.exp` does after a fit to logarithms."""
