"""What a release stored opens with the same numbers, and its calls are still accepted.

`stored.py` made the files in `format_1` under the release c31ccb9, once on each stack.
"""

import inspect
import json
import pickle
import shutil
from pathlib import Path
from typing import Any

import arviz as az
import pymc as pm
import pytest
from pymc.model.transform.conditioning import remove_value_transforms

import pmkalman as pk
from pmkalman.fleet.identity import explains
from tests.compatibility import stored
from tests.reference import close

FORMAT_1 = Path(__file__).with_name("format_1")
SIGNATURES = [
    pytest.param(name, parameters, id=f"{path.parent.name}-{name}")
    for path in sorted(Path(__file__).parent.glob("*/signatures.json"))
    for name, parameters in json.loads(path.read_text()).items()
]

# Their default is now None, which stands for the released one.
DEFAULTS_BY_NONE = {("forecast", "draws"), ("Factors", "sigma")}


@pytest.fixture(params=["pymc5", "pymc6"])
def folder(request):
    return FORMAT_1 / request.param


@pytest.fixture
def numbers(folder):
    return json.loads((folder / "numbers.json").read_text())


def test_pickled_systems(folder, numbers):
    systems = pickle.loads((folder / "systems.pickle").read_bytes())
    assert systems.keys() == numbers["systems"].keys()
    for name, system in systems.items():
        assert repr(system) == repr(stored.systems()[name])
        close(stored.numbers_of(system), numbers["systems"][name], 1e-11)


def test_pickled_online_filters_carry_on(folder, numbers):
    filters = pickle.loads((folder / "online.pickle").read_bytes())
    for count, wanted in numbers["online"].items():
        close(stored.carried_on(filters[int(count)]), wanted, 1e-11)


def test_a_filter_saved_after_one_observation_carries_on():
    online = pickle.loads((FORMAT_1 / "online_diffuse.pickle").read_bytes())
    y = [1.0, 2.5, 2.0]
    for number in y[1:]:
        online.update(number)
    close(online.filtered_mean, pk.filter(pk.Trend(1.0, 0.1) + pk.Noise(1.0), y).filtered_mean[-1])


def test_an_updated_fit_forecasts_from_its_new_data(folder, numbers):
    updated = az.from_netcdf(folder / "updated.nc")
    close(stored.forecast_after(updated), numbers["updated"], 1e-11)


def test_the_files_of_a_fleet_open(folder, numbers):
    posteriors = [az.from_netcdf(path).posterior for path in (folder / "fleet").iterdir()]
    found = {fit.attrs["series"]: fit["level"].values.ravel().tolist() for fit in posteriors}
    assert found == numbers["fleet"]


def test_a_fleet_resumes(folder, numbers, tmp_path):
    if numbers["pymc"] != pm.__version__:
        pytest.skip("The names of the files depend on the version of PyMC.")
    fleet = stored.fit_fleet(shutil.copytree(folder / "fleet", tmp_path / "fleet"))
    assert fleet.resumed == list(numbers["fleet"])
    for label, draws in numbers["fleet"].items():
        assert fleet[label].posterior["level"].values.ravel().tolist() == draws


def test_a_stored_fit_is_recognised_by_its_logp(folder):
    """The names of format 1 miss a change of transform, so the name alone is no proof."""
    [fit] = [
        fit
        for fit in map(pk.load, (folder / "fleet").iterdir())
        if fit.posterior.attrs["series"] == "north"
    ]
    model = stored.level_model(stored.FLEET["north"])
    other = remove_value_transforms(model)
    assert explains(model, fit.posterior, fit.sample_stats)
    assert not explains(other, fit.posterior, fit.sample_stats)


@pytest.mark.parametrize(("name", "released"), SIGNATURES)
def test_a_released_signature_still_accepts_its_arguments(name, released):
    present = stored.parameters_of(stored.public_callables()[name])

    def positional(parameters):
        return [name for name, kind, _ in parameters if kind == "POSITIONAL_OR_KEYWORD"]

    assert positional(present)[: len(positional(released))] == positional(released)
    defaults = {name: default for name, _, default in present}
    for parameter, _, default in released:
        now = defaults.pop(parameter)
        assert default in (now, None) or (name, parameter) in DEFAULTS_BY_NONE
    new_and_required = [name for name, default in defaults.items() if default is None]
    assert not new_and_required


@pytest.mark.parametrize("name", stored.public_callables())
def test_public_arguments_have_named_types(name):
    parameters = inspect.signature(stored.public_callables()[name]).parameters.values()
    public = [p for p in parameters if p.kind != p.VAR_KEYWORD and not p.name.startswith("_")]
    assert not [p.name for p in public if p.annotation is Any]
