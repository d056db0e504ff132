"""Fitting the model again, to the data up to some time."""

import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import pymc as pm
import pytensor
from pymc import Model

from pmkalman._support import compat
from pmkalman._support.aliases import Fit
from pmkalman._support.internals import with_other_data
from pmkalman.posterior.fitted import Fitted, load, require_observed
from pmkalman.posterior.samples import SAMPLE_DIMS
from pmkalman.reweighting.weights import Weights, as_sampled


def load_as_sampled(idata: Fit, model: Model, var_name: str | None, caller: str) -> Fitted:
    require_observed(fitted := load(idata, model, var_name))
    if fitted.new_data is not None:
        raise ValueError(
            f"{caller} needs a fit to the model's own data, not the result of pk.update."
        )
    return replace(fitted, posterior=as_sampled(idata, fitted))


@contextmanager
def _passing_on_interrupts() -> Iterator[None]:
    """A sampler swallows Ctrl-C, and returns the draws that it has. This raises it again."""
    handler, interrupts = signal.getsignal(signal.SIGINT), []
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return

    def record(*args: Any) -> None:
        interrupts.append(args)
        handler(*args)

    signal.signal(signal.SIGINT, record)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if interrupts:
            raise KeyboardInterrupt


class _Refitter:
    """Samples one shallow copy of the model, in which the later data can be hidden."""

    def __init__(self, fitted: Fitted, options: Mapping[str, Any] | None) -> None:
        sizes = fitted.posterior.sizes
        usual = {"chains": sizes["chain"], "draws": sizes["draw"], "progressbar": False}
        self._options = usual | dict(options or {})
        self._fitted, y = fitted, fitted.data.values
        self._y = y[..., 0] if fitted.data.flat else y
        self._so_far = pytensor.shared(self._y, f"{fitted.rv.name}_so_far", shape=self._y.shape)
        self._model = with_other_data(fitted.model, fitted.rv, self._so_far)

    def __call__(self, known: int, rng: np.random.Generator) -> Fitted:
        """The fit to the first `known` steps."""
        options = {"random_seed": int(rng.integers(2**31)), **self._options}
        y = self._fitted.data.values.copy()
        y[..., known:, :] = np.nan
        self._so_far.set_value(y.reshape(self._y.shape))
        with _passing_on_interrupts():
            posterior = compat.group(pm.sample(model=self._model, **options), "posterior")
        if posterior is None or any(posterior.sizes[x] < options[f"{x}s"] for x in SAMPLE_DIMS):
            raise KeyboardInterrupt
        return replace(self._fitted, posterior=posterior)


class _Ratios(Protocol):
    def log_ratios(self, known: int) -> np.ndarray: ...


_Source = TypeVar("_Source", bound=_Ratios)


class AtOrigin(NamedTuple, Generic[_Source]):
    known: int  # the steps up to it
    source: _Source
    weights: Weights
    k_hat: float  # before any refit
    is_refitted: bool


def at_each_origin(
    fitted: Fitted,
    origins: Iterable[int],
    source_of: Callable[[Fitted, int, np.random.Generator], _Source],
    options: Mapping[str, Any] | None,
    rng: np.random.Generator,
    k_threshold: float | None = None,
) -> Iterator[AtOrigin[_Source]]:
    """The latest fit is reweighted to each, or else the model is fitted again there.

    `source_of` gets each fit, and the number of steps that it has seen.
    """
    refitter, source = _Refitter(fitted, options), source_of(fitted, fitted.data.steps, rng)
    for known in origins:
        weights = Weights.smoothed(source.log_ratios(known))
        k_hat = weights.k_hat
        if is_refitted := k_hat > (weights.threshold if k_threshold is None else k_threshold):
            source = source_of(refitter(known, rng), known, rng)
            weights = Weights.smoothed(source.log_ratios(known))
        yield AtOrigin(known, source, weights, k_hat, is_refitted)
