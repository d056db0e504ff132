"""Each public name has a complete docstring, an example that runs, and a page in the reference."""

import doctest
import inspect
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from operator import attrgetter
from pathlib import Path

import arviz as az
import matplotlib
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpydoc.docscrape import NumpyDocString
from numpydoc.validate import Validator, validate

import pmkalman as pk
from pmkalman._support.docstrings import PASSAGES
from pmkalman.fleet.identity import model_digest

ROOT = Path(__file__).parents[1]
MODULES = ["datasets", "families", "priors"]
NAMES = [
    *pk.__all__,
    *(f"{module}.{name}" for module in MODULES for name in getattr(pk, module).__all__),
]
# Users only construct families, priors and scales. Their methods are for the package itself.
WITH_MEMBERS = ["Fleet", "Initial", "MLEResult", "OnlineFilter", "StateSpace", "System"]
MEMBERS = [
    f"{owner}.{name}"
    for owner in WITH_MEMBERS
    for name, member in vars(getattr(pk, owner)).items()
    if not name.startswith("_")
    and name != "rv_op"  # PyMC puts it there
    and (inspect.isroutine(member) or isinstance(member, property))
]
FEW_DRAWS = {"draws": 300, "tune": 200, "chains": 2, "progressbar": False}
PUBLIC = {name: attrgetter(name)(pk) for name in NAMES + MEMBERS}
DOCSTRINGS = {name: inspect.getdoc(found) for name, found in PUBLIC.items()}


def waived_checks(name):
    if name in MODULES:  # each of its names has the example and the links
        return {"EX01", "SA01"}
    if isinstance(PUBLIC[name], property):  # one sentence says what it holds
        return {"ES01", "EX01", "SA01"}
    if name in MEMBERS:  # it is shown on the page of its class, which has the background and links
        return {"ES01", "SA01"}
    return set()


@pytest.mark.parametrize("name", PUBLIC)
def test_numpydoc_accepts_the_docstring(name, monkeypatch):
    # Its search for this line fails in a module that defines nothing.
    monkeypatch.setattr(Validator, "source_file_def_line", None)
    path = "pmkalman._support.aliases.Automatic" if name == "AUTO" else f"pmkalman.{name}"
    errors = dict(validate(path)["errors"])
    if "PR01" in errors:  # it does not know which arguments are private
        missing = re.findall(r"'([*\w]+)'", errors["PR01"])
        if all(own.startswith("_") for own in missing) or (name, missing) == ("AUTO", ["shape"]):
            del errors["PR01"]
    assert not {code: text for code, text in errors.items() if code not in waived_checks(name)}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_stands_alone(name):
    text = " ".join(DOCSTRINGS[name].split())
    assert not re.findall(r"\$\w+|doctest:|[Aa]s for `|arguments are as|keywords are those", text)


@pytest.mark.parametrize("name", NAMES)
def test_see_also_names_public_objects(name):
    module = name.partition(".")[0]
    for names, _ in NumpyDocString(DOCSTRINGS[name])["See Also"]:
        for target, _ in names:
            own = f"{module}.{target}" if module in MODULES else target
            assert own in NAMES or (target.startswith("pmkalman.") and target[9:] in NAMES)


def test_every_shared_passage_is_used():
    source = "\n".join(path.read_text() for path in ROOT.glob("pmkalman/**/*.py"))
    assert set(re.findall(r"^ *\$(\w+)$", source, re.MULTILINE)) == set(PASSAGES)


@pytest.mark.slow
def test_the_decorator_works_without_docstrings():
    path = ROOT / "pmkalman/_support/docstrings.py"
    code = (
        f"import runpy\n@runpy.run_path({str(path)!r})['fill_docstring']\n"
        "def f(): '$model'\nprint(f.__doc__)"
    )
    assert subprocess.check_output([sys.executable, "-OO", "-c", code]).strip() == b"None"


def test_the_api_reference_lists_exactly_the_public_names():
    listed = re.findall(r"^   ([\w.]+)$", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(NAMES)


def test_the_pages_of_the_reference_differ_in_more_than_case():
    assert len({name.lower() for name in NAMES}) == len(NAMES)


@pytest.fixture(scope="module")
def cheap_sampling():
    """The samplers take few draws, and fit each model once for all the examples."""
    sample, fit_many, fits = pm.sample, pk.fit_many, {}

    def sample_once(**options):
        if options:  # a refit, which has its own settings
            return sample(**options | {"nuts_sampler": "nutpie"})
        if (key := model_digest(pm.modelcontext(None))) not in fits:
            fits[key] = sample(nuts_sampler="nutpie", random_seed=1, **FEW_DRAWS)
        return fits[key].copy()

    def fit_many_once(build_model, data, **options):
        if (key := tuple(model_digest(build_model(data[label])) for label in data)) not in fits:
            with ThreadPoolExecutor(1) as executor:
                fits[key] = fit_many(build_model, data, executor, **FEW_DRAWS, **options)
        return fits[key]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pm, "sample", sample_once)
        patch.setattr(pk, "fit_many", fit_many_once)
        yield


@pytest.mark.slow
@pytest.mark.parametrize("name", [x for x in PUBLIC if "EX01" not in waived_checks(x)])
def test_the_example_runs(name, cheap_sampling, monkeypatch, tmp_path):
    if name == "from_pymc_extras":
        pytest.importorskip("pymc_extras", exc_type=ModuleNotFoundError)
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    imports = {"pm": pm, "pk": pk, "az": az, "np": np, "pd": pd, "pt": pt}
    example = doctest.DocTestParser().get_doctest(DOCSTRINGS[name], imports, name, None, 0)
    runner, report = (
        doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE),
        [],
    )
    failed, attempted = runner.run(example, out=report.append)
    assert attempted and not failed, "".join(report)
