import os
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import pmkalman as pk
from pmkalman.fleet import store
from pmkalman.fleet.pool import LocalPool

pytestmark = pytest.mark.slow

OPTIONS = {"draws": 150, "tune": 150, "chains": 1, "random_seed": 3, "progressbar": False}
NOISE = {"../up": 1.0, "a/b": 4.0, ("x", 1): 0.3, 7: 2.0}


def builder(prior=5.0, fuse=None):
    """A closure, so that workers need not import this file. With `fuse`, the first one dies."""
    parent = os.getpid()

    def build_model(y):
        if fuse and os.getpid() != parent and not os.path.exists(fuse):
            open(fuse, "w").close()
            os._exit(1)
        with pm.Model() as model:
            pk.StateSpace("y", pk.Level(0.1) + pk.Noise(pm.HalfNormal("sigma", prior)), observed=y)
        return model

    return build_model


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    series = {
        label: sigma * rng.normal(size=150 + 10 * i)
        for i, (label, sigma) in enumerate(NOISE.items())
    }
    series[7][5:9] = np.nan
    return series


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(2) as executor:
        yield executor


@pytest.fixture(scope="module")
def reference(data, threads):
    return pk.fit_many(builder(), data, threads, **OPTIONS)


def assert_same(fleet, reference):
    assert set(fleet) == set(reference)
    for label in reference:
        xr.testing.assert_equal(
            fleet[label].posterior["sigma"], reference[label].posterior["sigma"]
        )


def test_each_series_has_its_own_posterior(reference):
    assert list(reference) == list(NOISE) and not reference.failures
    for label, sigma in NOISE.items():
        draws = reference[label].posterior["sigma"]
        assert abs(draws.mean() - sigma) < 3.5 * draws.std() < 0.3 * sigma
    assert len(reference.summary()) == 4


def test_a_worker_compiles_once(data, threads, monkeypatch):
    import nutpie

    calls, compile_model = [], nutpie.compile_pymc_model
    monkeypatch.setattr(
        nutpie, "compile_pymc_model", lambda model: calls.append(1) or compile_model(model)
    )
    assert len(pk.fit_many(builder(), data, threads, **OPTIONS)) == 4 and len(calls) == 1


def test_the_local_pool_in_another_order_with_a_worker_that_dies(data, reference, tmp_path):
    fleet = pk.fit_many(
        builder(fuse=str(tmp_path / "fuse")), dict(reversed(data.items())), 1, **OPTIONS
    )
    assert (tmp_path / "fuse").exists()
    assert_same(fleet, reference)


def test_a_dask_cluster_with_a_worker_that_dies(data, reference, tmp_path):
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options, local_directory=tmp_path) as cluster, Client(cluster) as client:
        fleet = pk.fit_many(builder(fuse=str(tmp_path / "fuse")), data, client, **OPTIONS)
    assert (tmp_path / "fuse").exists()
    assert_same(fleet, reference)


def test_a_job_that_kills_its_process_takes_no_other():
    pool = LocalPool(2)
    slow, fatal, later = pool.submit(time.sleep, 1), pool.submit(os._exit, 1), pool.submit(abs, -2)
    assert fatal.exception() is not None and slow.exception() is None and later.result() == 2
    pool.close()


def test_failures_are_reported_and_a_rerun_resumes(data, reference, threads, tmp_path):
    folder, bad = (
        tmp_path / "fits",
        {"text": ["1", "n/a"], "overflow": [1e300, -1e300, 1e300], "none": [np.nan]},
    )
    with pytest.warns(UserWarning, match="3 of 7 series failed"):
        first = pk.fit_many(builder(), bad | data, threads, output=folder, **OPTIONS)
    assert set(first.failures) == set(bad) and "'n/a'" in first.failures["text"]
    assert_same(first, reference)
    files = sorted(folder.iterdir())
    assert (
        len(files) == 4
        and list(tmp_path.iterdir()) == [folder]
        and all(f.suffix == ".nc" for f in files)
    )
    files[0].write_bytes(files[0].read_bytes()[:500])
    written = [file.stat().st_mtime_ns for file in files[1:]]
    second = pk.fit_many(builder(), data, threads, output=folder, **OPTIONS)
    assert len(second.resumed) == 3 and written == [file.stat().st_mtime_ns for file in files[1:]]
    assert_same(second, reference)
    later = pd.Series(data[7], range(5, 5 + len(data[7])))
    for build, series in ((builder(6.0), data[7]), (builder(), data[7] + 1), (builder(), later)):
        assert not pk.fit_many(build, {7: series}, threads, output=folder, **OPTIONS).resumed


def test_frames_and_panels_are_split_by_label(threads):
    frame = pd.DataFrame(
        np.random.default_rng(0).normal(size=(20, 2)), pd.date_range("2020", periods=20), ["a", "b"]
    )
    wide = pk.fit_many(builder(), frame, threads, **OPTIONS)
    assert_same(pk.fit_many(builder(), frame.stack()[::-1], threads, **OPTIONS), wide)
    with builder()(frame["b"]):
        assert pk.forecast(wide["b"], 1, progressbar=False).indexes["time"][0] == pd.Timestamp(
            "2020-01-21"
        )


def test_mistakes_in_build_model_are_raised_at_once(data):
    with pytest.raises(TypeError, match="must return its pm.Model"):
        pk.fit_many(lambda y: None, data)
    with pytest.raises(ValueError, match="does not use its argument"):
        pk.fit_many(lambda y: builder()(np.ones(5)), data)


def scaled_by(scale):
    def build_model(y):
        with pm.Model() as model:
            sigma = pm.HalfNormal("sigma", scale(y))
            pm.Deterministic("standardised", y / sigma)
            pk.StateSpace("y", pk.Level(0.1) + pk.Noise(sigma), observed=2 * y)
        return model

    return build_model


@pytest.mark.parametrize("scale", [lambda y: y.std().eval(), lambda y: len(y.get_value())])
def test_a_model_that_reads_the_placeholder_is_refused(scale, data):
    with pytest.raises(ValueError, match=r"reads the values.*y\.std\(\)"):
        pk.fit_many(scaled_by(scale), data)


def test_a_deterministic_as_long_as_the_series(data, threads):
    build_model, some = scaled_by(lambda y: y.std()), {key: data[key] for key in ("a/b", "../up")}
    fleet = pk.fit_many(build_model, some, threads, **OPTIONS)
    for label, y in some.items():
        draws = fleet[label].posterior
        np.testing.assert_allclose(draws["standardised"][0, 0] * draws["sigma"][0, 0], y)
    pk.forecast(fleet["a/b"], 1, model=build_model(data["a/b"]), progressbar=False)
    with pytest.warns(UserWarning, match="not those that this idata was fitted to"):
        pk.forecast(fleet["a/b"], 1, model=build_model(data["../up"]), progressbar=False)


def test_a_series_indexed_by_years_is_recognised(threads):
    flow, build_model = pk.datasets.nile() / 100, builder()
    fit = pk.fit_many(build_model, {"flow": flow}, threads, **OPTIONS)["flow"]
    future = pk.forecast(fit, 1, model=build_model(flow), progressbar=False)
    assert future["time"].item() == 1971
    with pytest.warns(UserWarning, match="not those that this idata was fitted to"):
        pk.forecast(fit, 1, model=build_model(flow + 1), progressbar=False)


def test_finished_fits_outlive_a_closed_client(data, tmp_path, monkeypatch):
    many = {i: data[7] + i for i in range(40)}
    options = {
        "processes": False,
        "protocol": "tcp://",
        "n_workers": 1,
        "threads_per_worker": 1,
        "dashboard_address": None,
    }
    with LocalCluster(**options, host="127.0.0.1", local_directory=tmp_path) as cluster:
        client, write = Client(cluster), store.write
        monkeypatch.setattr(store, "write", lambda *args: (write(*args), client.close()))
        with pytest.warns(UserWarning, match="of 40 series failed"):
            fleet = pk.fit_many(builder(), many, client, output=tmp_path / "fits", **OPTIONS)
    assert len(fleet) >= 1 and len(fleet) + len(fleet.failures) == 40


def test_each_series_has_its_own_regressors():
    def build_model(y, X):
        with pm.Model() as model:
            beta = pm.Normal("beta", 0, 10, shape=2)
            pk.StateSpace("y", pk.Regression(X, coef=beta) + pk.Noise(0.01), observed=y)
        return model

    rng, months = np.random.default_rng(0), pd.date_range("2020", periods=40, freq="MS")
    X = {k: pd.DataFrame(rng.normal(size=(40, 2)), months, ["price", "heat"]) for k in "abc"}
    truth = {"a": [1, -2], "b": [3, 0.5], "c": [0, 0]}
    data = {k: (X[k] @ truth[k]).iloc[: 30 + i] for i, k in enumerate(X)}
    given = {"b": X["b"].iloc[::-1, ::-1], "a": X["a"]}
    with ThreadPoolExecutor(1) as executor, pytest.warns(UserWarning) as warned:
        options = {"draws": 100, "tune": 200, "chains": 1, "random_seed": 1}
        fleet = pk.fit_many(build_model, data, executor, regressors=given, **options)
    assert "reordered" in str(warned[0].message) and "no entry" in fleet.failures["c"]
    for label in "ab":
        found = fleet[label].posterior["beta"].mean(["chain", "draw"])
        np.testing.assert_allclose(found, truth[label], atol=2e-3)
