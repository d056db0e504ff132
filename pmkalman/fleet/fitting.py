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
from pmkalman._support.docstrings import fill_docstring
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


@fill_docstring
class Fleet(store.Fits):
    """The fits of many series, as a mapping from the label of each series to its ``idata``.

    `fit_many` returns this object. Use it like a dict. Fits that were saved to a folder are
    read when you ask for them. `failures` and `resumed` are attributes of it.

    Parameters
    ----------
    found : dict
        The finished fits, or the paths of their files, by label.
    failures : dict
        The reason for each series that could not be fitted, by label.
    resumed : list
        The labels of the fits that were already in the output folder.

    See Also
    --------
    fit_many : The function that returns this object.

    Examples
    --------
    $fleet_fit
    >>> list(fleet), fleet.failures
    (['infl', 'realint'], {})
    """

    def __init__(self, found: dict[Any, Any], failures: dict[Any, str], resumed: list[Any]) -> None:
        super().__init__(found)
        self.failures, self.resumed = failures, resumed

    @fill_docstring
    def summary(self, **kwargs: Any) -> pd.DataFrame:
        """Summarise the posteriors of all the fits in one table.

        Check it for convergence, because a fit that mixes badly does not count as a failure.

        Parameters
        ----------
        **kwargs : dict, optional
            Keyword arguments that are passed on to `az.summary` for each fit. For example,
            ``var_names`` selects variables, ``kind`` chooses between ``"stats"`` and
            ``"diagnostics"``, and ``round_to`` sets the rounding.

        Returns
        -------
        pandas.DataFrame
            The columns of `az.summary`, such as ``mean``, ``sd``, ``ess_bulk`` and ``r_hat``,
            with a (series, variable) index.

        Examples
        --------
        $fleet_fit
        >>> fleet.summary(var_names=["level_sigma"]).index.tolist()
        [('infl', 'level_sigma'), ('realint', 'level_sigma')]
        """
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


@fill_docstring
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
    """Fit the same model separately to each of many series, in parallel.

    Each series gets its own posterior, sampled with nutpie. If a series cannot be fitted, the
    reason is recorded and the others go on. To share information between the series instead,
    pass them to `StateSpace` as one panel.

    Parameters
    ----------
    build_model : callable
        A function that takes one series and returns a `pm.Model` that observes it. The series
        arrives as a PyTensor shared variable of any length, so that each worker compiles the
        model once and then swaps the data. Pass it to ``observed=`` as it is.
    data : dict, DataFrame, Series, DataArray, list or array
        The series. Pass a dict by label, a frame with a column for each series, a pandas object
        with a (series, time) MultiIndex, or an array with the series along its first axis.
    executor : int, dask.distributed.Client or concurrent.futures.Executor, optional
        Where the fits run. By default there is one local process for each core. An integer sets
        the number of local processes.
    regressors : dict, DataFrame, DataArray or array, optional
        One design matrix for all the series, or one for each under the labels of `data`. Its
        rows are matched to each series by index if both have one. `build_model` receives it as
        a second argument, of shape (steps, columns).
    output : str or pathlib.Path, optional
        A folder in which each fit is saved as soon as it finishes. A later call skips the fits
        that it finds there for the same label, data, model and settings.
    draws : int, default 1000
        The number of posterior draws in each chain.
    tune : int, default 1000
        The number of tuning steps in each chain.
    chains : int, default 4
        The number of chains for each series.
    random_seed : int, optional
        The seed of the sampler. With a seed, the draws of a series depend only on its label and
        its data, and not on the executor or the order of the series.
    $progressbar
    **sampler_options : dict, optional
        Further keyword arguments, which are passed on to `nutpie.sample`. The usual ones are
        ``target_accept``, the acceptance rate that tuning aims for, and ``maxdepth``, the
        largest depth of a NUTS tree.

    Returns
    -------
    Fleet
        A mapping from the label of each fitted series to its ``idata``. Its attribute
        ``failures`` gives the reason for each series that could not be fitted.

    See Also
    --------
    Fleet : The attributes of the result.
    load : Read one of the saved fits.

    Examples
    --------
    $fleet_fit
    >>> fleet
    Fleet(2 fits, 0 resumed, 0 failed)

    To use a fit, build the model with its series:

    >>> future = pk.forecast(fleet["infl"], steps=4, model=build_model(rates["infl"]))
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
