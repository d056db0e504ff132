"""Each reach into another library. A failure here means that the library has changed."""

import importlib.abc
import importlib.util
import sys
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import stats

import pmkalman as pk
from pmkalman._support import internals
from pmkalman._support.internals import (
    checked_dataset,
    mark_data_size,
    undone_on_error,
    with_other_data,
)
from tests.processes import python
from tests.reference import close, interpret, posterior

IMPORT = """
import inspect, sys
import arviz, numba, numba.np.arrayobj, pymc, pymc.model.transform.conditioning, pytensor, xarray
from numba.core.typing.templates import builtin_registry

def contents():
    roots = ("pymc", "numba", "pytensor", "xarray")
    modules = [m for name, m in list(sys.modules.items()) if name.split(".")[0] in roots]
    classes = [x for m in modules for x in list(vars(m).values()) if isinstance(x, type)]
    found = {
        (repr(owner), name): value
        for owner in modules + classes
        for name, value in list(vars(owner).items())
        if inspect.isfunction(value) or isinstance(value, (property, classmethod, staticmethod))
    }
    options = [(t, getattr(t, "_jit_options", None)) for t in builtin_registry.functions]
    return found | {(id(t), "options"): own for t, own in options}

before = contents()
from pmkalman import *
after = contents()
assert len(before) > 10_000
print([key for key in before if after[key] is not before[key]])
"""
FAR = 5000.0 + np.arange(6)


@pytest.mark.slow
def test_importing_replaces_nothing():
    assert python(IMPORT) == "[]\n"


@pytest.mark.slow
def test_importing_loads_a_library_only_when_a_name_needs_it():
    loaded = "print(*(name in sys.modules for name in ('numba', 'jax', 'matplotlib.pyplot')))"
    code = f"import sys, pmkalman as pk; {loaded}; pk.loglik(pk.Level(1), [1., 2.]); {loaded}"
    before, after = python(code).splitlines()
    assert before == "False False False" and after.startswith("True False")


def first_values(rv):
    return pm.draw(rv, 200, random_seed=1, mode="FAST_COMPILE")[:, 0]


def test_pm_observe_still_turns_its_graph_into_a_model_in_one_call():
    with pm.Model() as model:
        pk.StateSpace("y", pk.Level(pm.HalfNormal("sigma")) + pk.Noise(1.0), 6)
    for given in ({"y": FAR}, {"sigma": 0.5, "y": FAR}):
        assert abs(first_values(pm.observe(model, given)["y"]).mean() - FAR[0]) < 10


def test_register_rv_still_observes_through_make_obs_var():
    with pm.Model() as model:
        dist = pk.StateSpace.dist(pk.Level(0.5) + pk.Noise(1.0), 6)
        y = model.register_rv(dist, "y", observed=FAR[:, None])
        other = pm.Normal("other", observed=FAR)
    assert abs(first_values(y).mean() - FAR[0]) < 10 and abs(first_values(other).mean()) < 1


def test_a_model_still_lists_all_that_it_has_in_lists_and_dicts():
    with pm.Model() as model:
        with pytest.raises(KeyError), undone_on_error(model):
            model.add_coord("day", [1, 2])
            pm.Deterministic("twice", 2 * pm.HalfNormal("x", dims="day", initval=[1, 1]))
            raise KeyError
        model.add_coord("day", [1, 2, 3])
        pm.Deterministic("twice", 2 * pm.Normal("x", dims="day"))
    assert [x.name for x in (*model.value_vars, *model.deterministics)] == ["x", "twice"]


def test_predictive_sampling_still_overlooks_only_what_is_marked():
    drawn = {}
    for is_marked in (True, False):
        with pm.Model(), warnings.catch_warnings(record=True, action="always") as caught:
            size = pytensor.shared(np.array([1.0, 2.0]), "data").sum()
            if is_marked:
                mark_data_size(size)
            pm.Normal("y", pm.Normal("mean", 0, size), observed=0.0)
            options = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
            found = pm.sample_posterior_predictive(posterior(mean=[1e3] * 5), **options)
        is_quiet = not any("implicitly frozen" in str(x.message) for x in caught)
        drawn[is_marked] = is_quiet and found.posterior_predictive["y"].min() > 900
    assert drawn[True] and not drawn[False]


def test_a_shallow_copy_of_a_model_still_takes_other_data():
    with pm.Model() as model:
        y = pm.Normal("y", pm.Flat("mean", initval=3.0), observed=[1.0, 2.0])
    copy = with_other_data(model, y, pytensor.shared(np.array([5.0, 7.0]), shape=(2,)))
    for own, data in ((copy, [5, 7]), (model, [1, 2])):
        close(interpret(own.value_vars, own.logp())(3.0), stats.norm.logpdf(data, 3).sum())
    assert copy.initial_point()["mean"] == 3


def test_xarray_still_builds_a_dataset_without_checks():
    assert hasattr(xr.Dataset, "_construct_direct"), "Results are still right, but slower."
    wanted = xr.Dataset({"x": ("time", FAR)}, {"time": pd.RangeIndex(6)})
    axes = {"time": wanted["time"].variable}
    found = checked_dataset({"x": wanted["x"].variable}, axes, dict(wanted.xindexes))
    xr.testing.assert_identical(found, wanted)


PROGRAM = """
import numba, numpy as np
from numba.core import caching, event

{before}
from pmkalman._support.internals import cache_slice_error
cache_slice_error()

@numba.njit
def assign(a, b):
    a[:] = b

with event.install_recorder("numba:compile") as compiled:
    assign(a := np.zeros(2), np.ones(2))
try:
    assign(a, np.ones(3))
except ValueError as error:
    assert "(2,)" in str(error) and "(3,)" in str(error) and a.sum() == 2
    print(any("shape_context" in str(e.data["dispatcher"]) for _, e in compiled.buffer))
"""


@pytest.mark.slow
def test_the_slice_error_is_compiled_once_and_keeps_its_words(tmp_path):
    runs = [python(PROGRAM.format(before=""), NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2)]
    assert runs == ["True\n", "False\n"]


@pytest.mark.slow
def test_slices_still_compile_where_no_cache_can_be_written():
    assert python(PROGRAM.format(before="caching.CacheImpl._locator_classes = []")) == "True\n"


@pytest.mark.slow
def test_a_numba_without_those_names_or_a_damaged_file_does_no_harm(tmp_path):
    gone = "import numba.np.arrayobj as a; del a.ol_raise_with_shape_context_cpu"
    for before in (gone, "", ""):
        code = PROGRAM.format(before=before)
        assert python(code, NUMBA_CACHE_DIR=str(tmp_path)) == "True\n"
        for path in tmp_path.rglob("*.nbc"):
            path.write_bytes(path.read_bytes()[:100])


def test_a_jax_that_waits_to_be_loaded_is_left_waiting():
    spec = importlib.util.spec_from_loader("jax", importlib.util.LazyLoader(Failing()))
    spec.loader.exec_module(lazy := importlib.util.module_from_spec(spec))
    with mock.patch.dict(sys.modules, jax=lazy):
        with internals.jax_kept_unloaded():
            assert "jax" not in sys.modules
        assert sys.modules["jax"] is lazy


class Failing(importlib.abc.Loader):
    def exec_module(self, module):
        raise AssertionError("JAX was loaded.")
