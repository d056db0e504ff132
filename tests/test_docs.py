"""The examples in the README and the manual run, with few draws."""

import ast
import functools
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import arviz as az
import matplotlib
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pmkalman as pk

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    page.name: blocks
    for page in [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
}


@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_run(page, monkeypatch, tmp_path):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    few = {"draws": 300, "tune": 200, "chains": 2}
    monkeypatch.setattr(
        pm, "sample", functools.partial(pm.sample, nuts_sampler="nutpie", random_seed=1, **few)
    )
    names = {"pm": pm, "pk": pk, "az": az, "np": np, "pd": pd, "pt": pt}
    with ThreadPoolExecutor(1) as executor:
        monkeypatch.setattr(
            pk, "fit_many", functools.partial(pk.fit_many, executor=executor, **few)
        )
        for block in EXAMPLES[page]:
            exec(compile(block, page, "exec"), names)


def test_the_api_reference_lists_exactly_the_public_names():
    listed = re.findall(r":: (?:pmkalman\.)?(\w+)", (ROOT / "docs/api.md").read_text())
    assert sorted(set(listed) - {"pmkalman"}) == sorted(pk.__all__)


def test_the_quoted_warnings_are_in_the_source():
    trees = (ast.parse(path.read_text()) for path in ROOT.glob("pmkalman/**/*.py"))
    constants = (
        node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant)
    )
    texts = [node.value for node in constants if isinstance(node.value, str)]
    quotes = re.findall(r'^\| "(.*?)" \|', (ROOT / "docs/troubleshooting.md").read_text(), re.M)
    assert quotes and not [quote for quote in quotes if not any(quote in text for text in texts)]
