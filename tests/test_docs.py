"""The manual keeps to the code: its examples run, and give the tables that it shows."""

import ast
import functools
import re
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import pytest

import pmkalman as pk
from tests.examples import FEW, make_repeatable
from tests.manual import PAGES, ROOT, can_run, examples_of


def columns_of_tables(markdown):
    return [set(head.split("|")) for head in re.findall(r"^(\|.*)\n\| ---", markdown, re.M)]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_example_runs_and_the_page_shows_its_results(page, monkeypatch, tmp_path):
    if not can_run(page):
        pytest.skip("It needs pymc-extras.")
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    make_repeatable(FEW, monkeypatch.setattr)
    with ThreadPoolExecutor(1) as executor:
        monkeypatch.setattr(pk, "fit_many", functools.partial(pk.fit_many, executor=executor))
        for example, result, figures in examples_of(page):
            shown = example["result"] or ""
            assert columns_of_tables(result) == columns_of_tables(shown)
            assert shown or "print(" not in example["code"]
            assert all(path.is_file() for path in figures)


def test_every_picture_is_shown_and_small():
    text = "".join(
        page.read_text("utf-8") for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    )
    sizes = {path.name: path.stat().st_size for path in ROOT.glob("docs/pictures/*")}
    assert set(re.findall(r"pictures/([\w-]+\.png)", text)) == set(sizes)
    assert max(sizes.values()) < 60_000


def test_the_quoted_warnings_are_in_the_source():
    trees = (ast.parse(path.read_text()) for path in ROOT.glob("pmkalman/**/*.py"))
    constants = (
        node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant)
    )
    texts = [node.value for node in constants if isinstance(node.value, str)]
    quotes = re.findall(r'^\| "(.*?)" \|', (ROOT / "docs/troubleshooting.md").read_text(), re.M)
    assert quotes and not [quote for quote in quotes if not any(quote in text for text in texts)]
