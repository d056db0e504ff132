"""What a worker does: compile a model once, and sample it for one series after another."""

import threading
import traceback
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import xarray as xr
from pytensor.graph.traversal import ancestors

from pmkalman._support import compat
from pmkalman.binding.alignment import require_support
from pmkalman.data.observations import Observations
from pmkalman.distribution.variable import definition_of, is_state_space
from pmkalman.fleet.building import NAMES, Values, build, placeholder, widths

_LONG = 1000  # steps


@dataclass(frozen=True)
class Job:
    run: str  # tells one call of `fit_many` from the next
    build_model: bytes
    values: Values
    seed: int
    options: dict[str, Any]


class _Sampler:
    """One model, compiled once for each size that its variables take."""

    def __init__(self, job: Job) -> None:
        self._build_model = cloudpickle.loads(job.build_model)
        self._built = build(self._build_model, placeholder(job.values))
        model = self._built.model
        saved = (*model.free_RVs, *model.deterministics)
        self.names = [variable.name for variable in saved]
        self._shapes = self._built.evaluator([variable.shape for variable in saved])
        self._used = {variable.name for variable in ancestors([model.logp(), *saved])}
        self._compiled: dict[str, Any] = {}
        series = list(filter(is_state_space, model.observed_RVs))
        self._definitions = [definition_of(rv) for rv in series]
        self._data = self._built.evaluator([model.rvs_to_values[rv] for rv in series])

    def require_support(self, values: Values) -> None:
        """The sampler would only report that it cannot start."""
        for definition, y in zip(self._definitions, self._data(*values)):
            data = Observations(y[..., None] if definition.data.flat else y)
            require_support(definition.system, data)

    def _size(self, values: Values) -> str:
        return str(self._shapes(*values))

    def compiled_for(self, values: Values) -> Any:
        import nutpie

        if (size := self._size(values)) not in self._compiled:
            lengths = (2, _LONG, len(values[0]))
            fillers = [x for n in lengths if self._serves(x := placeholder(values, n), size)]
            if not fillers:
                raise ValueError(
                    "The shape of a variable depends on the values of the series. Compute such a "
                    "Deterministic after the fit."
                )
            # A model of its own, since its starting values keep reading the series that it holds.
            own = build(self._build_model, placeholder(values))
            own.hold(next(filter(self._can_start, fillers), fillers[0]))
            self._compiled[size] = nutpie.compile_pymc_model(own.model)
        return self._compiled[size].with_data(
            **{name: x for name, x in zip(NAMES, values) if name in self._used}
        )

    def _can_start(self, filler: Values) -> bool:
        """A prior that follows the length of the series may be impossible for a short one."""
        self._built.hold(filler)
        with np.errstate(all="ignore"):
            return all(np.isfinite(x).all() for x in self._built.model.initial_point(0).values())

    def _serves(self, filler: Values, size: str) -> bool:
        try:
            return self._size(filler) == size
        except (ValueError, AssertionError):  # the model has other data of a fixed length
            return False


_samplers: dict[tuple[Any, ...], _Sampler] = {}
_lock = threading.Lock()


def _sample(job: Job) -> dict[str, xr.Dataset]:
    import nutpie

    with _lock:
        if (key := (job.run, widths(job.values))) not in _samplers:
            for old in [old for old in _samplers if old[0] != job.run]:
                del _samplers[old]
            _samplers[key] = _Sampler(job)
        sampler = _samplers[key]
        sampler.require_support(job.values)
        compiled = sampler.compiled_for(job.values)
    options = {"cores": 1, "progress_bar": False, "save_warmup": False, **job.options}
    groups = compat.all_groups(nutpie.sample(compiled, seed=job.seed, **options))
    posterior, stats = groups["posterior"], groups["sample_stats"]
    if posterior.sizes["draw"] < options["draws"]:
        raise RuntimeError("The sampler was interrupted.")
    return {"posterior": posterior[sampler.names].drop_attrs(), "sample_stats": stats.drop_attrs()}


def fit(job: Job) -> dict[str, xr.Dataset] | str:
    """The groups of the fit, or why it failed."""
    try:
        return _sample(job)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic of the sampler's Rust code is no Exception
        return "".join(traceback.format_exception_only(error)).strip()
