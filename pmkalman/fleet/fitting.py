"""`fit_many`."""

import uuid
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, Protocol

import cloudpickle
import pandas as pd
import xarray as xr
from pymc import Model

from pmkalman._support import compat
from pmkalman._support.aliases import Data, Label
from pmkalman._support.notes import note, progress
from pmkalman.binding.alignment import require_support
from pmkalman.core.arrays import as_count
from pmkalman.data.observations import read_observations
from pmkalman.data.splitting import split_series
from pmkalman.distribution.variable import definition_of
from pmkalman.fleet import store, worker
from pmkalman.fleet.building import Built, build_for_all, widths
from pmkalman.fleet.dispatch import outcomes
from pmkalman.fleet.identity import digest, explains, format_1_digest, model_digest
from pmkalman.fleet.members import Member, read_members
from pmkalman.posterior.saving import load
from pmkalman.reweighting.likelihoods import with_families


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


class _SharedModel:
    """What the calling process needs of the model for series of one width."""

    def __init__(self, built: Built) -> None:
        self._built, model = built, built.model
        self.names = model_digest(model), format_1_digest(model)
        self._observed = [rv.name for rv in model.observed_RVs]
        self._systems = [
            definition_of(rv).system if rv.name in with_families(model) else None
            for rv in model.observed_RVs
        ]
        self._values = built.evaluator([model.rvs_to_values[rv] for rv in model.observed_RVs])

    def observed_data(self, member: Member) -> xr.Dataset:
        """The series as ``y``, and under each variable's name what it observes of the series."""
        series = member.series
        found = {"y": series}
        for name, values in zip(self._observed, self._values(*member.values)):
            if values.shape == series.shape:
                found[name] = series.copy(data=values)
            else:
                found[name] = xr.DataArray(
                    values, dims=[f"{name}_dim_{i}" for i in range(values.ndim)]
                )
        return xr.Dataset(found)

    def fault_in(self, member: Member) -> str | None:
        """Why a family cannot give this series, if so."""
        for system, values in zip(
            self._systems, self._values(*member.values) if any(self._systems) else ()
        ):
            if system is not None:
                try:
                    require_support(system, read_observations(values, system.n_outputs, "y", False))
                except ValueError as error:
                    return str(error)
        return None

    def explains(self, path: Path, member: Member) -> bool:
        self._built.hold(member.values)
        groups = compat.all_groups(load(path))
        return explains(self._built.model, groups["posterior"], groups["sample_stats"])


def _file(folder: Path, label: Any, member: Member, *identity: Any) -> Path:
    return (folder / f"{digest(label, *member.contents, *identity)}.nc").absolute()


def fit_many(
    build_model: Callable[..., Model],
    data: Data | Mapping[Label, Data],
    executor: int | Executor | Client | None = None,
    *,
    regressors: Data | Mapping[Label, Data] | None = None,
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
    regressors : dict, frame, DataArray or array, optional
        One X for all series, or each one's own, by the labels of `data`. Its rows are matched to
        the series as in `Regression`. `build_model` gets it as a second argument, shaped (steps,
        columns).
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
    everything = split_series(data)
    members, failures = read_members(everything, regressors)
    examples = {widths(member.values): member.values for member in members.values()}
    by_width = {key: _SharedModel(build_for_all(build_model, x)) for key, x in examples.items()}
    models = {label: by_width[widths(member.values)] for label, member in members.items()}
    for label, model in models.items():
        if fault := model.fault_in(members[label]):
            failures[label] = fault
            del members[label]
    paths: dict[Any, Path] = {}
    found: dict[Any, Any] = {}
    if output is not None:
        Path(output).mkdir(parents=True, exist_ok=True)
        for label, member in members.items():
            model, settings = models[label], (sorted(options.items()), random_seed)
            paths[label], old = (
                _file(Path(output), label, member, name, *settings) for name in model.names
            )
            if store.is_finished(paths[label]):
                found[label] = paths[label]
            elif store.is_finished(old) and model.explains(old, member):
                found[label] = old
    resumed, run, pickled = list(found), uuid.uuid4().hex, cloudpickle.dumps(build_model)
    jobs = {
        label: worker.Job(
            run, pickled, member.values, int(digest(entropy, label)[:15], 16), options
        )
        for label, member in members.items()
        if label not in found
    }
    with outcomes(executor, jobs) as finished:
        for label, outcome in progress(finished, len(jobs), "Fitting", progressbar):
            if isinstance(outcome, str):
                failures[label] = outcome
                continue
            outcome["posterior"].attrs.update(series=str(label), format=store.FORMAT)
            as_observed = models[label].observed_data(members[label])
            found[label] = outcome | {"observed_data": as_observed}
            if label in paths:
                try:
                    store.write(paths[label], found[label])
                    found[label] = paths[label]
                except OSError as error:
                    note(f"The fit of {label!r} is kept in memory only, as writing failed: {error}")
    if failures:
        label, reason = next(iter(failures.items()))
        note(
            f"{len(failures)} of {len(everything)} series failed; see .failures. {label!r}: "
            f"{reason}"
        )
    return Fleet({label: found[label] for label in everything if label in found}, failures, resumed)
