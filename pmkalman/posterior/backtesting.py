"""Leave-future-out cross-validation."""

import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from scipy.special import logsumexp, ndtr

from pmkalman._support import compat
from pmkalman._support.aliases import Fit, Label, Model, Seed
from pmkalman._support.notes import progress
from pmkalman.binding.placing import steps_before
from pmkalman.core.arrays import as_count
from pmkalman.estimation.labels import OUTPUT, dataset
from pmkalman.estimation.prediction import predictions
from pmkalman.estimation.problem import Problem
from pmkalman.posterior import new_data
from pmkalman.posterior.draws import Arrays, as_generator, over_draws
from pmkalman.posterior.fitted import Fitted, load
from pmkalman.posterior.reweighting import Weights, require_observed, running_loglik
from pmkalman.system import System


class _Hindcasts(NamedTuple):
    """What each draw of one fit predicts from every origin."""

    seen: int  # the number of steps that were fitted
    loglik: np.ndarray  # (draws, n + 1), of the first so many steps
    mean: np.ndarray  # (draws, batch..., n, p), as `predictions` gives it
    sd: np.ndarray

    @classmethod
    def of(cls, fitted: Fitted, seen: int, steps: int) -> "_Hindcasts":
        def task(system: System, problem: Problem, rng: np.random.Generator) -> Arrays:
            return predictions(problem, steps)._asdict()

        numbers = (2 * fitted.system.n_outputs + 1) * fitted.data.steps
        found = over_draws(fitted, task, numbers, "", progressbar=False)
        mean, sd = (found[name].reshape(-1, *found[name].shape[2:]) for name in ("mean", "sd"))
        return cls(seen, running_loglik(found["terms"]), mean, sd)

    def weights(self, known: int) -> Weights:
        """From the fit to the posterior given the first `known` steps."""
        return Weights.smoothed(self.loglik[:, known] - self.loglik[:, self.seen])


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

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, y = fitted, fitted.data.values
        self._y = y[..., 0] if fitted.data.flat else y
        self._so_far = pytensor.shared(self._y, f"{fitted.rv.name}_so_far", shape=self._y.shape)
        self._model = model = object.__new__(type(fitted.model))
        vars(model).update(vars(fitted.model))
        vars(model).pop("_cache", None)  # a frozen model keeps its compiled logp there
        model.rvs_to_values = {**model.rvs_to_values, fitted.rv: self._so_far}
        model.observed_RVs = list(dict.fromkeys(model.observed_RVs))  # PyMC 5 lists some twice
        model.values_to_rvs = {value: rv for rv, value in model.rvs_to_values.items()}

    def __call__(self, known: int, options: dict[str, Any]) -> Fitted:
        """The fit to the first `known` steps."""
        y = self._fitted.data.values.copy()
        y[..., known:, :] = np.nan
        self._so_far.set_value(y.reshape(self._y.shape))
        with _passing_on_interrupts():
            posterior = compat.group(pm.sample(model=self._model, **options), "posterior")
        cut_off = posterior is None or posterior.sizes["draw"] < options["draws"]
        if cut_off or posterior.sizes["chain"] < options["chains"]:
            raise KeyboardInterrupt
        return replace(self._fitted, posterior=posterior)


def backtest(
    idata: Fit,
    origin: Label,
    steps: int = 1,
    *,
    prob: float = 0.9,
    k_threshold: float | None = None,
    sample_kwargs: Mapping[str, Any] | None = None,
    model: Model | None = None,
    var_name: str | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Score the forecasts that the model would have made from each time, with no hindsight.

    At each origin the latest fit is reweighted to the data up to then. When k-hat shows that
    reweighting fails, the model is refitted there. The other arguments are as for `sample_states`.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit to all the data.
    origin : label
        The first time to forecast from; its own data are used. Every later time follows.
    steps : int
        How far each forecast reaches.
    prob : float
        The probability of the central intervals whose coverage is counted.
    k_threshold : float, optional
        Refit above this k-hat. By default 0.7, or less with under 2,200 draws.
    sample_kwargs : dict, optional
        For `pm.sample`. By default a refit has the chains and draws of `idata`.

    Returns
    -------
    xarray.Dataset
        Along ``time``, the last step of each forecast: the joint ``log_score`` of its steps, the
        ``forecast_mean`` of that last step, the probability integral transform ``pit`` of its
        data, whether the interval ``covered`` them, and ``k_hat`` and ``refit`` at its ``origin``.
        In total: ``elpd``, the sum of the log scores, and the share ``coverage``.
    """
    if compat.group(idata, new_data.GROUP) is not None:
        raise ValueError(
            "backtest needs a fit to the model's own data, not the result of pk.update."
        )
    if not 0 < prob < 1:
        raise ValueError(f"prob must be between 0 and 1; got {prob!r}.")
    fit = load(idata, model, var_name)
    require_observed(fit)
    steps, rng = as_count(steps, "steps", 1), as_generator(random_seed)
    data, sizes = fit.data, fit.posterior.sizes
    origins = np.arange(steps_before(data, origin), data.steps - steps + 1)
    if not len(origins):
        raise ValueError(
            f"There are fewer than {steps} steps after the origin {origin!r}. Start earlier."
        )
    options = {
        "chains": sizes["chain"],
        "draws": sizes["draw"],
        "progressbar": False,
        **(sample_kwargs or {}),
    }
    refitter, hindcasts, rows = _Refitter(fit), _Hindcasts.of(fit, data.steps, steps), []
    for known in progress(origins, len(origins), "Backtesting", progressbar):
        weights = hindcasts.weights(known)
        k_hat = weights.k_hat
        if refit := k_hat > (weights.threshold if k_threshold is None else k_threshold):
            refitted = refitter(known, {"random_seed": int(rng.integers(2**31)), **options})
            hindcasts = _Hindcasts.of(refitted, known, steps)
            weights = hindcasts.weights(known)
        mean, sd = hindcasts.mean[..., known, :], hindcasts.sd[..., known, :]
        if np.isinf(sd[:, ~np.isnan(target := data.values[..., known + steps - 1, :])]).any():
            raise ValueError(
                f"The forecast from {data.time[known - 1]} is still diffuse, so it has no score. "
                "Start at a later origin, or use Initial.known."
            )
        density = hindcasts.loglik[:, known + steps] - hindcasts.loglik[:, known]
        score = logsumexp(weights.log + density)
        mixed = (
            np.tensordot(np.exp(weights.log), values, 1)
            for values in (mean, ndtr((target - mean) / sd))
        )
        rows.append((score, k_hat, refit, *mixed))
    score, k_hats, refits, means, pit = map(np.array, zip(*rows))
    pit = np.moveaxis(pit, 0, -2)
    covered = np.where(np.isnan(pit), np.nan, abs(pit - 0.5) <= prob / 2)
    by_output = {"forecast_mean": np.moveaxis(means, 0, -2), "pit": pit, "covered": covered}
    variables: dict[str, Any] = {name: (OUTPUT, values) for name, values in by_output.items()}
    variables |= {
        "log_score": (("time",), score),
        "k_hat": (("time",), k_hats),
        "refit": (("time",), refits),
    }
    result = dataset(variables, fit.system, data, time=data.time[origins + steps - 1])
    result = result.assign(elpd=score.sum(), coverage=result["covered"].mean())
    return result.assign_coords(origin=("time", data.time[origins - 1])).assign_attrs(
        prob=prob, steps=steps
    )
