"""`fit_many`."""

import uuid
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, Protocol

import cloudpickle
import numpy as np
import pandas as pd
import xarray as xr

from pmkalman._support.aliases import (
    Data,
    Label,
    Model,
)
from pmkalman._support.notes import note, progress
from pmkalman.core.arrays import as_count
from pmkalman.data.observations import read_observations
from pmkalman.data.splitting import split_series
from pmkalman.data.stamps import storable
from pmkalman.fleet import store, worker
from pmkalman.fleet.dispatch import outcomes
from pmkalman.fleet.identity import digest, model_digest


class Client(Protocol):
    """A `dask.distributed.Client`."""

    def get_executor(self) -> Executor: ...


class Fleet(store.Fits):
    """The result of `fit_many`: a mapping from each fitted series' label to its `idata`.

    Attributes
    ----------
    failures : dict
        For each series that could not be fitted, the reason.
    resumed : list
        The labels whose fits were already in the output folder.
    """

    def __init__(self, found: dict[Any, Any], failures: dict[Any, str], resumed: list[Any]) -> None:
        super().__init__(found)
        self.failures, self.resumed = failures, resumed

    def summary(self, **kwargs: Any) -> pd.DataFrame:
        """`az.summary` of each fit, with a (series, variable) index."""
        import arviz as az

        tables = [pd.DataFrame(az.summary(fit, **kwargs)) for fit in self.values()]
        return pd.concat(
            tables, keys=pd.Index(list(self), tupleize_cols=False), names=["series", "variable"]
        )

    def __repr__(self) -> str:
        return f"Fleet({len(self)} fits, {len(self.resumed)} resumed, {len(self.failures)} failed)"


def _observed(label: Any, series: Any) -> xr.DataArray:
    name = f"Series {label!r}"
    data = read_observations(series, None, name, regular=True)
    if data.values.ndim > 2 or np.isnan(data.values).all():
        raise ValueError(
            f"{name} has shape {data.values.shape}, with {(~np.isnan(data.values)).sum()} "
            "observations; expected one series with some."
        )
    values = data.values[:, 0] if data.values.shape[1] == 1 else data.values
    return xr.DataArray(
        values, {"time": ("time", storable(data.time))}, ("time", "output")[: values.ndim]
    )


def fit_many(
    build_model: Callable[[Data], Model],
    data: Data | Mapping[Label, Data],
    executor: int | Executor | Client | None = None,
    *,
    output: str | Path | None = None,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    random_seed: int | None = None,
    progressbar: bool = True,
    **sampler_options: Any,
) -> Fleet:
    """Fit one model to each of many series, with nutpie. A series that fails loses no other.

    Parameters
    ----------
    build_model : callable
        Takes a series and returns a `pm.Model` that observes it. The series comes as a PyTensor
        shared variable of any length, so that a worker compiles once and then swaps the data.
    data : dict, frame, DataArray, list or array
        Series by label; a frame with a column for each, or a (series, time) MultiIndex; or an
        array with series on its first axis.
    executor : int, dask.distributed.Client or concurrent.futures.Executor, optional
        By default a local process for each core, or as many as the int says.
    output : path, optional
        A folder that gets each fit as it finishes. A rerun skips the fits that it finds there for
        the same label, data, model and settings.
    draws, tune, chains : int
    random_seed : int, optional
        With it a series' draws depend on its label and data alone, not on the executor or order.
    progressbar : bool
    **sampler_options
        For `nutpie.sample`, such as ``target_accept``.

    Returns
    -------
    Fleet
        The fits by label, and ``failures``.
    """
    options = {
        "draws": as_count(draws, "draws", 1),
        "tune": as_count(tune, "tune"),
        "chains": as_count(chains, "chains", 1),
        **sampler_options,
    }
    entropy = uuid.uuid4().int if random_seed is None else as_count(random_seed, "random_seed")
    everything, observed, failures = split_series(data), {}, {}
    for label, series in everything.items():
        try:
            observed[label] = _observed(label, series)
        except ValueError as error:
            failures[label] = str(error)
    shapes = {
        values.shape[1:]: worker.placeholder(values.to_numpy()) for values in observed.values()
    }
    models = {
        shape: model_digest(worker.build(build_model, values)) for shape, values in shapes.items()
    }
    paths = {}
    if output is not None:
        Path(output).mkdir(parents=True, exist_ok=True)
        for label, values in observed.items():
            numbers = (values.to_numpy().tobytes(), values["time"].to_numpy().astype(str).tobytes())
            identity = (label, *numbers, models[values.shape[1:]], sorted(options.items()))
            paths[label] = Path(output, f"{digest(*identity, random_seed)}.nc").absolute()
    found: dict[Any, Any] = {
        label: path for label, path in paths.items() if store.is_finished(path)
    }
    resumed, run, pickled = list(found), uuid.uuid4().hex, cloudpickle.dumps(build_model)
    jobs = {
        label: worker.Job(
            run, pickled, values.to_numpy(), int(digest(entropy, label)[:15], 16), options
        )
        for label, values in observed.items()
        if label not in found
    }
    with outcomes(executor, jobs) as finished:
        for label, outcome in progress(finished, len(jobs), "Fitting", progressbar):
            if isinstance(outcome, str):
                failures[label] = outcome
                continue
            outcome["posterior"].attrs["series"] = str(label)
            found[label] = outcome | {"observed_data": observed[label].to_dataset(name="y")}
            if label in paths:
                store.write(paths[label], found[label])
                found[label] = paths[label]
    if failures:
        label, reason = next(iter(failures.items()))
        note(
            f"{len(failures)} of {len(everything)} series failed; see .failures. {label!r}: "
            f"{reason}"
        )
    return Fleet({label: found[label] for label in everything if label in found}, failures, resumed)
