"""Fitting the model again, to the data up to some time."""

import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor

from pmkalman._support import compat
from pmkalman.posterior import new_data
from pmkalman.posterior.fitted import Fitted, load, require_observed
from pmkalman.reweighting.weights import as_sampled


def load_as_sampled(idata: Any, model: Any, var_name: str | None, caller: str) -> Fitted:
    if compat.group(idata, new_data.GROUP) is not None:
        raise ValueError(
            f"{caller} needs a fit to the model's own data, not the result of pk.update."
        )
    require_observed(fitted := load(idata, model, var_name))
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


class Refitter:
    """Samples one shallow copy of the model, in which the later data can be hidden."""

    def __init__(self, fitted: Fitted, options: Mapping[str, Any] | None) -> None:
        sizes = fitted.posterior.sizes
        usual = {"chains": sizes["chain"], "draws": sizes["draw"], "progressbar": False}
        self._options = usual | dict(options or {})
        self._fitted, y = fitted, fitted.data.values
        self._y = y[..., 0] if fitted.data.flat else y
        self._so_far = pytensor.shared(self._y, f"{fitted.rv.name}_so_far", shape=self._y.shape)
        self._model = model = object.__new__(type(fitted.model))
        vars(model).update(vars(fitted.model))
        vars(model).pop("_cache", None)  # a frozen model keeps its compiled logp there
        model.rvs_to_values = {**model.rvs_to_values, fitted.rv: self._so_far}
        model.observed_RVs = list(dict.fromkeys(model.observed_RVs))  # PyMC 5 lists some twice
        model.values_to_rvs = {value: rv for rv, value in model.rvs_to_values.items()}

    def __call__(self, known: int, rng: np.random.Generator) -> Fitted:
        """The fit to the first `known` steps."""
        options = {"random_seed": int(rng.integers(2**31)), **self._options}
        y = self._fitted.data.values.copy()
        y[..., known:, :] = np.nan
        self._so_far.set_value(y.reshape(self._y.shape))
        with _passing_on_interrupts():
            posterior = compat.group(pm.sample(model=self._model, **options), "posterior")
        cut_off = posterior is None or posterior.sizes["draw"] < options["draws"]
        if cut_off or posterior.sizes["chain"] < options["chains"]:
            raise KeyboardInterrupt
        return replace(self._fitted, posterior=posterior)
