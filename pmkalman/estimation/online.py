"""A filter that takes one observation at a time."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pmkalman._support.aliases import Data, Parameter
from pmkalman._support.docstrings import fill_docstring
from pmkalman._support.machine import require_memory
from pmkalman._support.notes import note
from pmkalman.core.arguments import TimeVarying
from pmkalman.core.arrays import as_count, by_step
from pmkalman.core.axes import Axis, take_along
from pmkalman.core.initial import DIFFUSE, KNOWN, Initial, Start
from pmkalman.core.part import ARGUMENT_OF
from pmkalman.core.sums import total
from pmkalman.core.validity import require_covariances, warn_of_huge_prior
from pmkalman.data.cells import array_cells
from pmkalman.graph.assembly import first_state
from pmkalman.kernels.moments.single_step import online_step, online_words
from pmkalman.numeric.labels import OUTPUT, OUTPUT_COV, STATE, STATE_COV, dataset
from pmkalman.numeric.problem import require_numbers, require_possible
from pmkalman.system import System, parts_of, require_matrices

_FORMAT = 1
_MOST_LOSS = 1e9
_LETTERS = {ARGUMENT_OF[letter]: letter for letter in "TZQRcdH"}


class OnlineStep(NamedTuple):
    filtered_mean: np.ndarray
    filtered_cov: np.ndarray
    loglik: float  # this step's term


def _plain(start: Start) -> tuple[Any, ...]:
    if start.mean is None or start.cov is None:
        return start.size, start.kind
    return start.size, KNOWN, start.mean.value[0, :, 0], start.cov.value[0], start.time


@fill_docstring
class OnlineFilter:
    """A Kalman filter for data that arrive one time step at a time.

    Call `update` with each new observation, and `predict` for a forecast. The memory that it
    uses does not grow, it can be pickled, and its results equal those of `pmkalman.filter`.

    Parameters
    ----------
    system : System
        The state-space model for one series, with plain numbers as its parameters and no batch
        axes. A `TimeVarying` array is read one row for each update. Once its rows run out, pass
        that matrix to `update`.

    Attributes
    ----------
    steps : int
        The number of observations taken so far.
    loglik : float
        Their log-likelihood.

    See Also
    --------
    filter : Filter a whole series at once.
    pmkalman.update : Update a posterior of the parameters with new data.

    References
    ----------
    $kalman

    Examples
    --------
    $nile_system
    >>> online = pk.OnlineFilter(system)
    >>> for value in flow:
    ...     step = online.update(value)
    >>> online.steps, online.filtered_mean.round()
    (100, array([798.]))
    """

    def __init__(self, system: System) -> None:
        require_numbers(require_matrices(system), "Build the system from point values.")
        if system.batch_shape or not system.states:
            raise ValueError(
                "OnlineFilter needs at least one state and no batch axes; got "
                f"{len(system.states)} states and batch shape {system.batch_shape}."
            )
        require_possible(system)
        warn_of_huge_prior(parts_of(system))
        fields = {name: total(parts_of(system), letter) for name, letter in _LETTERS.items()}
        self.__setstate__(
            {
                "format": _FORMAT,
                "matrices": {
                    name: f.value[..., 0] if "intercept" in name else f.value
                    for name, f in fields.items()
                },
                "varying": [name for name, field in fields.items() if field.varying],
                "start": [_plain(start) for part in parts_of(system) for start in part.start],
                "states": system.states,
                "outputs": next(
                    (list(p.outputs) for p in parts_of(system) if p.outputs is not None), None
                ),
                "steps": 0,
                "loglik": 0.0,
                "carried": None,
                "moments": None,
            }
        )

    def __getstate__(self) -> dict[str, Any]:
        """Plain Python and NumPy objects only, so that later releases can read them."""
        moving = {
            "steps": self.steps,
            "loglik": self.loglik,
            "carried": self._carried.copy(),
            "moments": self._out.copy(),
        }
        return self._fixed | moving

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] != _FORMAT:
            raise ValueError("This OnlineFilter was saved by a newer pmkalman. Upgrade to read it.")
        self._fixed, self._matrices, self._varying = state, state["matrices"], state["varying"]
        self.steps: int = state["steps"]
        self.loglik: float = state["loglik"]
        p, m = self._matrices["design"].shape[1:]
        shapes = {  # in the order that the kernel reads them
            "transition": (m, m),
            "design": (p, m),
            "shocks": (m, m),
            "obs_cov": (p, p),
            "P1": (m, m),
            "state_intercept": (m,),
            "obs_intercept": (p,),
            "a1": (m,),
            "y": (p,),
        }
        ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
        self._given = np.zeros((1, ends[-1]))
        pieces = zip(shapes, np.split(self._given[0], ends))
        self._slots = {name: piece.reshape(shapes[name]) for name, piece in pieces}
        kinds = [kind for size, kind, *_ in state["start"] for _ in range(size)]
        self._sizes = np.array(
            [[m, p, *(i for i, kind in enumerate(kinds) if kind == DIFFUSE)]], np.int64
        )
        carried, scratch = online_words(self._given, self._sizes)
        self._scratch, self._kernel = np.empty((1, scratch)), online_step.load()
        self._carried = (
            np.zeros((1, carried)) if state["carried"] is None else state["carried"].copy()
        )
        self._out = (
            np.zeros((1, m + m * m)) if state["moments"] is None else state["moments"].copy()
        )
        self._mean, self._cov = self._out[0, :m], self._out[0, m:].reshape(m, m)
        self._lowest_precision = math.inf
        self._changed = set(_LETTERS)  # the slots that do not hold the system's own values

    def _matrix(self, name: str, given: dict[str, Any], step: int) -> np.ndarray:
        own = self._matrices[name]
        if (value := given.get(name)) is None:
            if name in self._varying and step >= len(own):
                raise ValueError(
                    f"{name} varies in time and has run out at step {step}. Pass {name}= for this "
                    "step."
                )
            return own[step if name in self._varying else 0]
        if type(value) is not np.ndarray or value.dtype.char != "d":
            value = array_cells(value, name)
        if value.shape != own.shape[1:]:
            if value.size != own[0].size or value.ndim > 1 or (own.ndim == 3 and own.shape[1] > 1):
                raise ValueError(f"{name} has shape {value.shape}; expected {own.shape[1:]}.")
            value = value.reshape(own.shape[1:])
        return value

    def _system(self, given: dict[str, Any], step: int) -> System:
        """This step's matrices, checked as any system's are."""
        blocks = [
            (size, getattr(Initial, kind)(*rest)) for size, kind, *rest in self._fixed["start"]
        ]
        matrices: dict[str, Any] = {
            name: TimeVarying(self._matrix(name, given, step)[None]) for name in _LETTERS
        }
        return System(**matrices, initial=Initial.blocks(*blocks), states=self._fixed["states"])

    def _load(self, given: dict[str, Any], step: int) -> None:
        if not given.keys() <= _LETTERS.keys():
            raise TypeError(
                f"Unknown matrices {sorted(given.keys() - _LETTERS)}; expected some of "
                f"{list(_LETTERS)}."
            )
        names, slots = self._changed.union(given, self._varying), self._slots
        self._changed = names  # stays so if an error comes in between
        for name in names & slots.keys():
            slots[name][...] = self._matrix(name, given, step)
        if "state_cov" in names or "selection" in names:
            R = self._matrix("selection", given, step)
            slots["shocks"][...] = R @ self._matrix("state_cov", given, step) @ R.T
        if step == 0:
            system = self._system(given, step)
            require_possible(system)
            mean, cov = first_state(parts_of(system)[0])
            slots["a1"][...], slots["P1"][...] = mean.value[0, :, 0], cov.value[0]
            for unread in ("transition", "shocks", "state_intercept"):
                np.nan_to_num(slots[unread], copy=False)
        self._changed = set(given) if step else set(_LETTERS)

    def _step(
        self, given: dict[str, Any], step: int, carried: np.ndarray, out: np.ndarray
    ) -> float:
        if given or self._changed or self._varying:
            self._load(given, step)
        term = self._kernel(self._given, self._sizes, step > 0, carried, self._scratch, out)
        if math.isfinite(term):
            return term
        require_covariances(parts_of(self._system(given, step)))
        raise ValueError(
            f"The observation {self._slots['y']} is rejected at step {step}, and the filter is "
            "unchanged. Use finite matrices and data (NaN for a missing value), and allow some "
            "variance for an observation that can miss its prediction."
        )

    def update(self, y: Data, **matrices: Parameter) -> OnlineStep:
        """Take in the observation of the next time step.

        If the observation is rejected with an error, the filter stays as it was.

        Parameters
        ----------
        y : float, array_like or Series
            The observation, with one value for each output. NaN marks a missing value.
        **matrices : array_like
            Matrices that replace those of the system for this step only. The keywords are
            ``transition``, ``design``, ``state_cov``, ``obs_cov``, ``selection``,
            ``state_intercept`` and ``obs_intercept``, each in the shape that it has in the
            system.

        Returns
        -------
        OnlineStep
            A named tuple with ``filtered_mean`` of shape (m,), ``filtered_cov`` of shape (m,
            m), and ``loglik``, this step's term of the log-likelihood.

        Examples
        --------
        >>> online = pk.OnlineFilter(pk.Level(1.0) + pk.Noise(1.0))
        >>> online.update(10.0).filtered_mean
        array([10.])
        >>> online.update(14.0, obs_cov=2.0).filtered_mean
        array([12.])
        """
        slot = self._slots["y"]
        if isinstance(y, pd.Series):
            outputs = Axis(slot.size, "the outputs", self._fixed.get("outputs"))
            y = take_along(array_cells(y, "y"), outputs.order_of(y.index, "y"), 0)
            self._fixed["outputs"] = None if outputs.labels is None else list(outputs.labels)
        if not (isinstance(y, float) and slot.size == 1):
            if type(y) is not np.ndarray or y.dtype.char != "d":
                y = array_cells(y, "y")
            if y.size != slot.size or y.ndim > 1:
                raise ValueError(
                    f"y has shape {y.shape}; expected {slot.shape}, one step's outputs."
                )
        slot[...] = y
        term = self._step(matrices, self.steps, self._carried, self._out)
        self._watch_digits()
        self.steps += 1
        self.loglik += term
        return OnlineStep(self._mean.copy(), self._cov.copy(), term)

    def _watch_digits(self) -> None:
        """Accuracy is lost by the factor by which the first output's variance falls."""
        precision = self._scratch[0, 0]
        if precision > 0:
            if 0 < self._lowest_precision * _MOST_LOSS < precision:
                note(
                    "The variance fell so far, as after a long gap, that the filter has lost half "
                    "its digits for some steps. pk.filter keeps them."
                )
                self._lowest_precision = precision
            self._lowest_precision = min(self._lowest_precision, precision)

    def _latest(self, moment: np.ndarray) -> np.ndarray:
        if not self.steps:
            raise ValueError(
                "There is no observation yet. Use update(y), or predict(1) for the prior."
            )
        return moment.copy()

    @property
    def filtered_mean(self) -> np.ndarray:
        """The mean of the current state given the observations so far, of shape (m,)."""
        return self._latest(self._mean)

    @property
    def filtered_cov(self) -> np.ndarray:
        """The covariance of the current state given the observations so far, of shape (m, m)."""
        return self._latest(self._cov)

    def predict(self, steps: int = 1, **matrices: Parameter) -> xr.Dataset:
        """Forecast the next time steps, without changing the filter.

        Parameters
        ----------
        steps : int, default 1
            The number of steps to forecast.
        **matrices : array_like or TimeVarying
            Matrices that replace those of the system for these steps. The keywords are
            ``transition``, ``design``, ``state_cov``, ``obs_cov``, ``selection``,
            ``state_intercept`` and ``obs_intercept``. Give one matrix for all the steps, or a
            `TimeVarying` array with one for each.

        Returns
        -------
        xarray.Dataset
            The moments at each future step, where ``time`` counts on from the observations
            taken:

            - ``state_mean`` (time, state) and ``state_cov`` (time, state, other_state): those
              of the state.
            - ``observed_mean``, ``observed_sd`` (time, output) and ``observed_cov``
              (time, output, other_output): those of the observation.

        Examples
        --------
        >>> online = pk.OnlineFilter(pk.Level(1.0) + pk.Noise(1.0))
        >>> step = online.update(10.0)
        >>> online.predict(2).observed_cov.values.ravel()
        array([3., 4.])
        """
        steps, (p, m) = as_count(steps, "steps", 1), self._slots["design"].shape
        require_memory(steps * (m + p + 1) ** 2, f"A forecast of {steps:,} steps", "Ask for fewer.")
        carried, out = self._carried.copy(), np.empty((steps, m + m * m + p + p * p))
        self._slots["y"][...] = np.nan
        for ahead in range(steps):
            given = {
                name: by_step(value.values, steps, name)[ahead]
                if isinstance(value, TimeVarying)
                else value
                for name, value in matrices.items()
            }
            self._step(given, self.steps + ahead, carried, out[ahead : ahead + 1])
            out[ahead, m + m * m :] += np.r_[
                self._slots["obs_intercept"], self._slots["obs_cov"].ravel()
            ]
        mean, cov, output, output_cov = np.split(out, np.cumsum([m, m * m, p]), axis=1)
        variables = {
            "state_mean": (STATE, mean),
            "state_cov": (STATE_COV, cov.reshape(steps, m, m)),
            "observed_mean": (OUTPUT, output),
            "observed_sd": (OUTPUT, np.sqrt(output_cov[:, :: p + 1])),
            "observed_cov": (OUTPUT_COV, output_cov.reshape(steps, p, p)),
        }
        return dataset(variables, self._system({}, 0), None, time=self.steps + np.arange(steps))
