"""What b7061b7 stored of default priors, scales and families still serves.

The priors themselves may change. The variables keep their names, and stored draws their meaning.

`stored_defaults.py` made the files under that release, once on each stack.
"""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pmkalman as pk
from pmkalman.core.arrays import INTERPRETED
from tests.compatibility import stored, stored_defaults
from tests.compatibility.stored_defaults import cases, forecast_from, model_of, one_draw
from tests.reference import close, posterior

RELEASE = Path(__file__).with_name("b7061b7")
OWN_STACK = RELEASE / f"pymc{min(int(pm.__version__[0]), 6)}"
OTHER_STACK = next(path for path in RELEASE.glob("pymc*") if path != OWN_STACK)


def numbers_in(folder):
    return json.loads((folder / "numbers.json").read_text())


@pytest.mark.parametrize("name", cases())
def test_a_pickled_system_gets_the_same_variables_and_forecasts(name):
    system, family = pickle.loads((OTHER_STACK / "systems.pickle").read_bytes())[name]
    fresh, _, y = cases()[name]
    assert repr(system) == repr(fresh)
    wanted = numbers_in(OWN_STACK)["cases"][name]
    _, draw = one_draw(model := model_of(pickle.loads(pickle.dumps(system)), family, y))
    assert {x: np.shape(values) for x, values in draw.items()} == {
        x: np.shape(values) for x, values in wanted["draw"].items()
    }
    close(forecast_from(wanted["draw"], model), wanted["next"], 1e-9)


@pytest.mark.parametrize("folder", [OWN_STACK, OTHER_STACK])
def test_saved_fits_results_and_online_filters_open(folder):
    numbers = numbers_in(folder)
    for name, wanted in numbers["fits"].items():
        fit = pk.load(folder / f"{name}.nc")
        close(forecast_from(fit, model_of(*cases()[name])), wanted, 1e-9)
    for name, wanted in stored_defaults.labelled_results().items():
        xr.testing.assert_allclose(pk.load(folder / f"{name}.nc"), wanted, rtol=1e-10)
    for count, online in pickle.loads((folder / "online.pickle").read_bytes()).items():
        close(stored.carried_on(online), numbers["online"][str(count)], 1e-11)


def test_pymc_predicts_from_the_stored_loadings():
    """Their parents now mean something else, so PyMC must not compute them again."""
    stored_draw = numbers_in(OWN_STACK)["cases"]["factors"]["draw"]
    quiet = stored_draw | {"factors_loadings": np.zeros((2, 2)), "factors_sigma": [1e-9, 1e-9]}
    found = pm.sample_posterior_predictive(
        posterior(**{name: [values] for name, values in quiet.items()}),
        model_of(*cases()["factors"]),
        progressbar=False,
        compile_kwargs={"mode": INTERPRETED},
    )
    close(
        found.posterior_predictive["y"][0, 0], [stored_draw["factors_mean"]] * stored.FITTED, 1e-7
    )


def test_a_sigma_that_all_outputs_shared_serves_each():
    y, outputs = stored_defaults.TWO, {"outputs": stored_defaults.AB}
    model = model_of(pk.Regression(stored.X, pk.AUTO, **outputs) + pk.Noise(1, **outputs), None, y)
    system = pk.Regression(stored.X, [0.1, 0.3], **outputs) + pk.Noise(1, **outputs)
    found = pk.forecast(posterior(regression_sigma=[[0.1, 0.3]]), 3, model=model)
    close(found.observed_sd[0, 0], pk.forecast(system, 3, y=y).observed_sd)


@pytest.mark.parametrize("name", stored_defaults.FLEETS)
def test_a_fleet_under_other_priors_still_opens(name):
    if not (wanted := numbers_in(OWN_STACK)["fleets"][name]):
        pytest.skip("That release could not fit this fleet on this stack.")
    build, data, X = stored_defaults.FLEETS[name]
    files = (OWN_STACK / "fleet").iterdir()
    [(label, y)] = data.items()
    [fit] = (fit for fit in map(pk.load, files) if fit.posterior.attrs["series"] == label)
    assert stored_defaults.first_draws({label: fit}) == wanted
    assert np.isfinite(forecast_from(fit, build(y, *(X or {}).values()))).all()


@pytest.mark.slow
def test_a_fleet_under_other_priors_is_fitted_anew_beside_its_files(tmp_path):
    folder = shutil.copytree(OWN_STACK / "fleet", tmp_path / "f")
    files = {path: path.read_bytes() for path in folder.iterdir()}
    assert stored_defaults.fit_fleet("counts", folder).resumed == []
    assert all(path.read_bytes() == content for path, content in files.items())
