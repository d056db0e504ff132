"""What b7061b7 stored of default priors, scales and families gives the same numbers.

`stored_defaults.py` made the files under that release, once on each stack.
"""

import json
import pickle
import shutil
from pathlib import Path

import pymc as pm
import pytest
import xarray as xr

import pmkalman as pk
from tests.compatibility import stored, stored_defaults
from tests.compatibility.stored_defaults import cases, forecast_from, model_of, one_draw
from tests.reference import close

RELEASE = Path(__file__).with_name("b7061b7")
OWN_STACK = RELEASE / f"pymc{min(int(pm.__version__[0]), 6)}"
OTHER_STACK = next(path for path in RELEASE.glob("pymc*") if path != OWN_STACK)


def numbers_in(folder):
    return json.loads((folder / "numbers.json").read_text())


@pytest.mark.parametrize("name", cases())
def test_a_pickled_system_gets_the_same_priors_and_forecasts(name):
    system, family = pickle.loads((OTHER_STACK / "systems.pickle").read_bytes())[name]
    fresh, _, y = cases()[name]
    assert repr(system) == repr(fresh)
    wanted = numbers_in(OWN_STACK)["cases"][name]
    logp, draw = one_draw(model := model_of(pickle.loads(pickle.dumps(system)), family, y))
    close(logp, wanted["logp"], 1e-11)
    assert list(draw) == list(wanted["draw"])
    for variable, values in draw.items():
        close(values, wanted["draw"][variable], 1e-11)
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


@pytest.mark.parametrize("name", stored_defaults.FLEETS)
def test_a_fleet_resumes(name, tmp_path):
    numbers = numbers_in(OWN_STACK)
    if numbers["pymc"] != pm.__version__ or not numbers["fleets"][name]:
        pytest.skip("The names of the files depend on the version of PyMC.")
    fleet = stored_defaults.fit_fleet(name, shutil.copytree(OWN_STACK / "fleet", tmp_path / "f"))
    assert fleet.resumed == list(fleet) != []
    assert stored_defaults.first_draws(fleet) == numbers["fleets"][name]
