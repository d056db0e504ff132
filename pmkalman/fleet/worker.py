"""What a worker does: compile a model once, and sample it for one series after another."""

import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import xarray as xr

from pmkalman._support import compat

DATA = "pmkalman_series"
_compiled: dict[tuple[Any, ...], tuple[Any, list[str]]] = {}
_lock = threading.Lock()


@dataclass(frozen=True)
class Job:
    run: str  # tells one call of `fit_many` from the next
    build_model: bytes
    values: np.ndarray
    seed: int
    options: dict[str, Any]


def build(build_model: Callable[[Any], Any], values: np.ndarray) -> Any:
    y = pytensor.shared(values, DATA, shape=(None, *values.shape[1:]))
    try:
        model = build_model(y)
    except Exception as error:
        error.add_note(
            "build_model gets each series as a PyTensor shared variable. Pass it straight to "
            "observed=, and use tensor operations on it."
        )
        raise
    if not isinstance(model, pm.Model):
        raise TypeError(f"build_model must return its pm.Model; got {type(model).__name__}.")
    observed = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    if y not in pytensor.graph.ancestors([*observed, *model.potentials]):
        raise ValueError("build_model does not use its argument as data. Pass it to observed=.")
    return model


def _sample(job: Job) -> dict[str, xr.Dataset]:
    import nutpie

    with _lock:
        if (key := (job.run, job.values.shape[1:])) not in _compiled:
            for old in [old for old in _compiled if old[0] != job.run]:
                del _compiled[old]
            # No series' own numbers enter the compiled model, so the order of jobs cannot matter.
            model = build(cloudpickle.loads(job.build_model), placeholder(job.values))
            names = [variable.name for variable in (*model.free_RVs, *model.deterministics)]
            _compiled[key] = nutpie.compile_pymc_model(model), names
        compiled, names = _compiled[key]
    options = {"cores": 1, "progress_bar": False, "save_warmup": False, **job.options}
    trace = nutpie.sample(compiled.with_data(**{DATA: job.values}), seed=job.seed, **options)
    posterior, stats = (compat.group(trace, name) for name in ("posterior", "sample_stats"))
    return {"posterior": posterior[names].drop_attrs(), "sample_stats": stats.drop_attrs()}


def placeholder(values: np.ndarray) -> np.ndarray:
    return np.arange(2.0 * np.prod(values.shape[1:], dtype=int)).reshape(2, *values.shape[1:])


def fit(job: Job) -> dict[str, xr.Dataset] | str:
    """The groups of the fit, or why it failed."""
    try:
        return _sample(job)
    except Exception as error:
        return "".join(traceback.format_exception_only(error)).strip()
