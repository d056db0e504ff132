"""`Holidays`: a regression on days of the calendar, whose effects are pooled."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
import pymc as pm

from pmkalman._support.aliases import AUTO, Label, Parameter, Times
from pmkalman._support.docstrings import fill_docstring
from pmkalman._support.machine import require_states
from pmkalman.binding.horizon import Horizon
from pmkalman.binding.source import Source
from pmkalman.components.common import OutputLabels, Outputs, naming
from pmkalman.components.declaring import with_priors
from pmkalman.components.regression import for_each_state
from pmkalman.core import arguments
from pmkalman.core.arrays import Array, as_count, choose
from pmkalman.core.axes import Axis
from pmkalman.core.field import Field
from pmkalman.core.initial import KNOWN, Start
from pmkalman.core.part import Part
from pmkalman.data import holiday_dates
from pmkalman.data.holiday_dates import HolidayDates, Step, is_weekend
from pmkalman.data.observations import Observations
from pmkalman.data.periods import is_on_dates
from pmkalman.priors.context import PriorContext
from pmkalman.system import System, system_of

if TYPE_CHECKING:
    from holidays import HolidayBase

_OTHERS = "other holidays"  # stands for those of a country that the data have not seen
Effect = tuple[str, int]  # a holiday, and the days after it


def _with_effects(
    served: Outputs,
    names: dict[str, Any],
    shifts: range,
    sigmas: Field,
    weekend: Field,
    effects: tuple[Effect, ...],
    rows: Field,
) -> Part:
    """`sigmas` has a row for each shift and output. The effects of one shift have a common part."""
    count, copies = len(effects), np.eye(served.copies)
    has_shift = np.equal.outer([shift for _, shift in effects], shifts) * 1.0
    sds = Field.of(np.kron(has_shift, copies)) @ sigmas
    cov = sds * sds.T * np.kron(np.eye(count) + has_shift @ has_shift.T, copies)
    prefix = f"{names['name']}_" * names["named"]
    states = tuple(f"{prefix}{name} {shift:+}".removesuffix(" +0") for name, shift in effects)
    start = Start(KNOWN, count, Field.zeros(cov.rows, 1), cov)
    still: dict[str, Any] = {"T": Field.of(np.eye(count)), "Q": Field.zeros(cov.rows, cov.rows)}
    design, less = rows.take([0], range(count)), weekend - 1.0
    if less.symbolic or less.value.any():
        design = design + rows.take([1], range(count)) * less
    return served.copied(Part(Z=design, start=(start,), states=states, **still, **names), None)


@dataclass(frozen=True, eq=False)
class _HolidayCounts(Source):
    dates: HolidayDates
    stamps: str | None
    effects: tuple[Effect, ...]
    rows: Field  # the days of each effect in a step, above those of them on a weekend
    build: partial[Part]  # from the effects and the rows
    step: Step = Step()
    index: pd.Index | None = None  # of the data, once it has met them

    takes_regressors = follows_the_data = True

    def part(self, rows: Field) -> Part:
        return replace(self.build(self.effects, rows), source=replace(self, rows=rows))

    def row_labels(self) -> pd.Index | None:
        return self.index

    def _days(self, data: Observations) -> tuple[np.ndarray, np.ndarray]:
        stamps = data.time if data.own_times is None else data.own_times.stamps
        return self.step.first_and_last(stamps)

    def _counts(self, data: Observations) -> Field:
        """How many days of each effect fall in each step."""
        first, last = self._days(data)
        places = {own: at for at, own in enumerate(self.effects)}
        counts = np.zeros((len(first), 2, len(places)))
        found = self.dates.between(first.min(), last.max())
        for (name, shift), own in found.groupby(["name", "shift"])["day"]:
            days, at = np.sort(own), places.get((name, shift), places.get((_OTHERS, shift)))
            for row, some in enumerate((days, days[is_weekend(days)])):
                counts[:, row, at] += some.searchsorted(last, "right") - some.searchsorted(first)
        shape = first.shape if data.own_times is None else data.own_times.is_real.shape
        return Field(counts.reshape(*shape, 2, -1), True, np.ones(counts.shape[1:], bool))

    def aligned(self, part: Part, data: Observations) -> Part:
        if not is_on_dates(data.index if data.own_times is None else data.own_times.stamps):
            raise ValueError(
                f"{part.name!r} needs data with dates. Pass a pandas object with a DatetimeIndex "
                "or a PeriodIndex. Inside fit_many the data have no dates, so pass a column of "
                "holiday names as regressors= there."
            )
        own = replace(self, step=Step.of(data, self.stamps), index=data.index)
        first, last = own._days(data)
        found = self.dates.between(first.min(), last.max())
        effects = dict.fromkeys(zip(found["name"], found["shift"].tolist()))
        if self.dates.country is not None:
            effects |= {(_OTHERS, x): None for x in range(-self.dates.before, self.dates.after + 1)}
        require_states(len(effects), repr(part.name), "Take fewer days before and after.")
        order = {name: at for at, name in enumerate(dict.fromkeys(name for name, _ in effects))}
        own = replace(own, effects=tuple(sorted(effects, key=lambda x: (order[x[0]], x[1]))))
        if not (rows := own._counts(data)).value.any():
            raise ValueError(
                f"No day of {part.name!r} falls within the data, so nothing tells their effects. "
                "Give the past dates too, or leave the component out."
            )
        return own.part(rows)

    def future(self, part: Part, data: Observations, horizon: Horizon) -> Field:
        first, last = self._days(horizon.data)
        self.dates.warn_of_ended(first.min(), last.max())
        return self._counts(horizon.data)


def _sigma_prior(context: PriorContext, name: str) -> Array:
    """A holiday may move the data by more than a usual step, but seldom by more than their sd."""
    context = replace(context, by_output=context.by_output and context.draft.Z.rows > 1)
    source, sizes = cast(_HolidayCounts, context.draft.source), context.sizes
    size, shifts = context.own((sizes.step * sizes.sd) ** 0.5), source.dates.shifts
    if len(shifts) == 1 and not context.by_output:
        return context.scale(name, size)[..., None]
    shares = np.where(np.array(shifts) == 0, 1.0, 0.5)
    return context.scale(name, size[..., None] * shares, context.dim("day", shifts))


def _weekend_prior(context: PriorContext, name: str) -> Array:
    return pm.HalfNormal(context.name(name), 1)


@fill_docstring
@with_priors({"sigma": _sigma_prior, "weekend": _weekend_prior})
def Holidays(
    country: "str | HolidayBase | None" = None,
    dates: Times | Mapping[Label, Times | Label] | pd.DataFrame | None = None,
    before: int = 0,
    after: int = 0,
    *,
    sigma: Parameter = AUTO,
    weekend: Parameter = 1,
    stamps: str | None = None,
    outputs: OutputLabels = None,
    shared: bool = False,
    name: str | None = None,
) -> System:
    """Model the effect of each holiday, and of the days around it.

    The component knows the future dates of the holidays, so forecasts need no further input.
    The effects are fixed states, which `summary` lists by name. On weekly or monthly data, an
    effect counts once for each of its days that falls in the time step.

    The effects are partially pooled. Each is the sum of a part common to all holidays and a
    part of its own, and both parts are normal with the standard deviation `sigma`. So a holiday
    that was seen only once or twice stays close to the others.

    Parameters
    ----------
    country : str or holidays.HolidayBase, optional
        A country code such as ``"US"``, a code with a region such as ``"DE-BY"``, or any
        calendar of the ``holidays`` package. Holidays that first occur after the end of the
        data share one effect, named ``other holidays``. Give `country`, `dates` or both.
    dates : list, dict, Series or DataFrame, optional
        Your own special days, both past and future. Pass a list of dates, a dict from each name
        to its dates, or a table of dates and names. Prophet's columns ``lower_window`` and
        ``upper_window`` are understood.
    before : int, default 0
        The number of days before each holiday that get effects of their own.
    after : int, default 0
        The number of days after each holiday that get effects of their own.
    sigma : float, array_like or tensor, default AUTO
        The prior standard deviation of both parts of an effect. Give one value, or one for each
        day from ``-before`` to ``after``.
    weekend : float or tensor, default 1
        A factor for the effects that fall on a Saturday or a Sunday. Pass `AUTO` to estimate it
        when holidays act mostly as days off, since those change little on a weekend.
    stamps : {"start", "end"}, optional
        For time steps of several days, whether the date of a step is its first or its last day.
        By default dates are read as pandas' ``resample`` writes them, except that a Monday
        starts a week.
    $outputs
    $shared
    $name

    Returns
    -------
    $component

    See Also
    --------
    Seasonal : A pattern with a fixed period, such as the days of the week.
    Regression : Effects of any other known events.

    Examples
    --------
    >>> sales = pd.Series(100.0, pd.date_range("2022-01-01", "2023-12-31"))
    >>> sales[["2022-12-25", "2023-12-25"]] = 60.0
    >>> system = pk.Level(0.1) + pk.Holidays("US", after=1, sigma=20) + pk.Noise(1.0)
    >>> effects = pk.smooth(system, sales).smoothed_mean.isel(time=-1)
    >>> round(effects.sel(state="Christmas Day").item())
    -40
    """
    if country is None and dates is None:
        raise ValueError('Holidays needs a country, such as "US", or dates=, or both.')
    choose(stamps, "stamps", (None, "start", "end"))
    own = HolidayDates(
        None if country is None else holiday_dates.read_country(country),
        None if dates is None else holiday_dates.read_dates(dates),
        as_count(before, "before"),
        as_count(after, "after"),
    )
    served, days = Outputs.read(outputs, shared), Axis(len(own.shifts), "the days")
    sigmas = for_each_state(sigma, "sigma", days, served, ", one for each day around a holiday")
    sigmas = arguments.standard_deviation(sigmas, "sigma")
    build = partial(
        _with_effects,
        served,
        naming(name, "holidays"),
        own.shifts,
        sigmas,
        arguments.number(weekend, "weekend"),
    )
    rows = Field.zeros(2, len(own.shifts))
    provisional = tuple((_OTHERS, shift) for shift in own.shifts)
    return system_of(_HolidayCounts(own, stamps, provisional, rows, build).unaligned())
