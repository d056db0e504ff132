"""A family joins a system as one more part, without states.

Its exposures and parameters then take the same routes as every other array.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from pymc.pytensorf import rvs_in_graph

from pmkalman._support.aliases import Data, Label, Parameter
from pmkalman._support.notes import note
from pmkalman.binding.alignment import align
from pmkalman.components.declaring import with_priors
from pmkalman.core import arguments
from pmkalman.core.arrays import Array, is_symbolic, library
from pmkalman.core.field import Field
from pmkalman.core.origins import model_labels
from pmkalman.core.part import Part, densities_of
from pmkalman.core.power import Power, PowerPart
from pmkalman.core.sums import total
from pmkalman.data.observations import Observations
from pmkalman.data.stamps import is_ordered
from pmkalman.data.tables import read_table
from pmkalman.families.base import Family, classes_of
from pmkalman.families.custom.checks import custom_outputs, typical_parameters
from pmkalman.families.custom.family import Custom, custom_parts
from pmkalman.families.exposures import with_exposure
from pmkalman.families.outputs import FamilyPart, at_outputs, blank_part, for_outputs
from pmkalman.families.powers import Transformed, power_part
from pmkalman.priors.context import PriorContext
from pmkalman.priors.sizes import DataSizes
from pmkalman.system import System, any_system, by_output, output_labels, parts_of, system_of

_TYPICAL_POWER = 0.5  # by which default priors measure the data, while the power is unknown

_One: TypeAlias = Family | Custom | Transformed | None
Families: TypeAlias = _One | Sequence[_One] | Mapping[Label, _One]
"""One family for all outputs, or one for each, in a list or by label. None is Gaussian."""


def _from_rows(template: FamilyPart, rows: Field) -> Part:
    everywhere = replace(rows, pattern=np.ones_like(rows.pattern))
    return replace(template, exposure=at_outputs(everywhere.T, template.served, template.Z.rows))


def _alpha_prior(context: PriorContext, name: str) -> Array:
    """The prior is on 1 / sqrt(alpha), which acts like the sigma of noise on the log scale."""
    served = context.given["served"]
    context = replace(context, by_output=len(served) > 1)
    step = context.own(context.sizes.step[..., served.start : served.stop])
    dims = (context.output_dim,) * context.by_output
    return context.record(name, context.scale("dispersion", 0.6 * step) ** -2, dims)


@with_priors({"alpha": _alpha_prior})
def family_part(
    kind: type[Family],
    labels: list[Label],
    served: range,
    alpha: Parameter,
    exposure: Data,
    series: pd.Index | None = None,
) -> System:
    """It serves some of the outputs with these labels, in a panel of these series."""
    count, shape = len(labels), for_outputs(alpha, "alpha", labels, served)
    shape = at_outputs(arguments.require_positive(shape, "alpha"), served, count)
    template = replace(blank_part(FamilyPart, kind, count, served), alpha=shape)
    exposed = served if kind.is_count else ()
    outputs = pd.Index([labels[at] for at in served], tupleize_cols=False)
    build = partial(_from_rows, template)
    return system_of(with_exposure(build, exposure, outputs, series, exposed))


def _series_of(y: Data | None, exposure: Data) -> pd.Index | None:
    """The labels of a panel, where an exposure might be given by them."""
    if y is None or np.ndim(exposure) != 1 or not isinstance(exposure, pd.Series | xr.DataArray):
        return None
    if is_symbolic(y):
        return model_labels(y, -3) if y.ndim > 2 else None
    table = read_table(y, "The data", repeats=True, own_times=None)
    if table.values.ndim > 2 and not table.series:  # the labels may come through dims
        own = exposure.index if isinstance(exposure, pd.Series) else exposure.to_series().index
        return own if len(own) == table.values.shape[-3] and not is_ordered(own) else None
    return next(reversed(table.series.values()), None)


def with_family(system: System, family: Families, y: Data | None = None) -> System:
    """The data `y` only supply labels: of the series, and of the outputs if the system has none."""
    count, labels = any_system(system).n_outputs, output_labels(system, y)
    if isinstance(family, Mapping):
        family = by_output(system, family, "family", y)
    if not isinstance(family, list | tuple):
        pairs = [(family, range(count))]
    elif len(family) == count:
        pairs = [(own, range(at, at + 1)) for at, own in enumerate(family)]
    else:
        raise ValueError(
            f"family has {len(family)} entries; expected {count}, one for each output. Use None "
            "for a Gaussian one."
        )
    width = max([1, *(len(own.parameters) for own, _ in pairs if isinstance(own, Custom))])
    for own, served in pairs:
        if isinstance(own, Custom):
            system += system_of(*custom_parts(own, labels, served, width, partial(_series_of, y)))
        elif isinstance(own, Family) and hasattr(own, "code"):
            exposure = getattr(own, own.exposure_name)
            system += family_part(
                type(own), labels, served, own.alpha, exposure, _series_of(y, exposure)
            )
        elif isinstance(own, Transformed):
            system += power_part(type(own), labels, served, own.power)
        elif own is not None:
            raise TypeError(
                f"family must be such as pk.families.Poisson(), with its parentheses; got {own!r}."
            )
    return system


def warn_of_sums(system: System, data: Observations) -> None:
    """`Aggregated` sums what the system describes, which under a family is not the data."""
    served = [at for at, own in enumerate(densities_of(parts_of(system))) if own]
    for part in parts_of(system):
        served += [*np.flatnonzero(part.reference.pattern)] if isinstance(part, PowerPart) else []
    for own in (own for part in parts_of(system) for own in part.derivations):
        if any(own.stated_frequency(at) and own.gains(data)[at] > 1 for at in served):
            note(
                "Aggregated sums the system's output, and under this family that is a logarithm or "
                'the like. So the steps of a period would multiply. Use how="mean" instead: each '
                "step then stands for a whole period's total, at the rate of that step."
            )
            return


def require_gaussian(system: System, what: str, instead: str = "") -> None:
    if densities_of(parts_of(system)):
        raise ValueError(
            f"{what} needs Gaussian outputs, and these have a family. {instead}".strip()
        )


def aligned_families(system: System, data: Observations) -> System:
    """Only the parts that `measure` needs, or else the whole system as it is."""
    own = [part for part in parts_of(system) if part.densities or isinstance(part, PowerPart)]
    return align(system_of(*own), data) if own else system


def _as_numbers(y: Array, exposure: Array, parts: Sequence[Part]) -> tuple[np.ndarray, ...]:
    """The link of a custom family is found by a search, which needs the data as they are now."""
    sizes, parameters = DataSizes(y, counts=(exposure,)).at_present, typical_parameters(parts)
    if sizes is None or parameters is None:
        raise ValueError(
            "With a Custom family, default priors need the data themselves, and these only stand "
            "for a series. Give each parameter of the components a prior."
        )
    return sizes.y, sizes.counts[0], parameters


def measure(system: System, data: Observations) -> DataSizes:
    """The sizes of the data, on the scale of the link for each output that has a family."""
    y, power = data.values, Power.of(parts_of(system))
    if has_power := not power.is_identity:
        is_known = not is_symbolic(power.power) and power.power.ndim <= y.ndim
        y = Power(power.power if is_known else _TYPICAL_POWER, power.reference).forward(y)
    if not (parts := [part for part in parts_of(system) if part.densities]):
        return DataSizes(y, has_power=has_power)
    exposure, kinds = total(parts, "exposure").value[..., 0], classes_of(densities_of(parts))
    if is_symbolic(exposure) and rvs_in_graph([exposure]):
        raise ValueError("Default priors and latent scales need exposures that are data.")
    links: dict[int, Array] = {}
    is_censored = np.zeros(1, bool)
    if custom := dict(custom_outputs(densities_of(parts))):
        y, exposure, parameters = _as_numbers(y, exposure, parts)
        is_censored = np.zeros(y.shape, bool)
        for at, own in custom.items():
            given = y[..., at], parameters[..., at, :]
            is_censored[..., at], links[at] = own.is_at_limit(*given), own.link(*given)[..., None]
    xp = library(y, exposure)
    each: Any = [
        (kind, y[..., i : i + 1], exposure[..., i : i + 1]) for i, kind in enumerate(kinds)
    ]
    link = xp.concatenate(
        [links[i] if i in links else kind.link(*own) for i, (kind, *own) in enumerate(each)],
        axis=-1,
    )
    is_count = [kind.is_count for kind in kinds]
    counts = zip(*(kind.counts(*own) for kind, *own in each)) if any(is_count) else ()
    has_link = [kind.has_link for kind in kinds]
    joined = tuple(xp.concatenate(x, axis=-1) for x in counts)
    return DataSizes(
        link, has_link, is_count, joined, has_power, is_censored if is_censored.any() else None
    )
