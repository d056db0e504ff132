"""Run the examples of the manual, and write their tables and pictures into its pages.

    python -m tests.manual [page ...]

What a block of Python prints or warns of goes between two comments below it. Its figures are saved
to the pictures that the page links to next, one for each figure.
"""

import argparse
import contextlib
import io
import re
import tempfile
import textwrap
import warnings
from importlib.util import find_spec
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pmkalman as pk
from tests.examples import FULL, make_repeatable, small_png

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(
    r"(?P<block>^```python\n(?P<code>.*?)^```\n)"
    r"(?:\n<!-- result -->\n\n(?P<result>.*?)\n\n<!-- end -->\n)?"
    r"(?P<pictures>(?:\n!\[[^\n]*\)\n)*)",
    re.DOTALL | re.MULTILINE,
)
PAGES = [
    page
    for page in [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
    if EXAMPLE.search(page.read_text(encoding="utf-8"))
]


def column_text(values):
    """Numbers get enough decimals to show three digits of each, but no more than three."""
    if not pd.api.types.is_float_dtype(values):
        return [str(value).removesuffix(" 00:00:00") for value in values]
    sizes = np.abs(values[np.isfinite(values) & (values != values.round())])
    decimals = 0
    if len(sizes):
        first_digit = np.floor(np.log10(1.01 * sizes.min()))  # 0.999 will be shown as 1.00
        decimals = int(np.clip(2 - first_digit, sizes.max() < 1000, 3))
    return [f"{value:.{decimals}f}".replace("nan", "NaN") for value in values]


def as_markdown(table):
    frame = table.to_frame() if isinstance(table, pd.Series) else table
    index = frame.index.to_frame()
    names = [name or "" for name in frame.index.names] + [str(name) for name in frame.columns]
    columns = [column_text(values) for _, values in (*index.items(), *frame.items())]
    rule = ["---"] * index.shape[1] + ["--:"] * frame.shape[1]
    return "\n".join(f"| {' | '.join(row)} |" for row in (names, rule, *zip(*columns)))


def run(code, names):
    """The Markdown of what this code prints and warns of, and its figures."""
    shown = []

    def show_text(text):
        if shown and shown[-1].startswith("```text"):
            text = shown.pop().removeprefix("```text\n").removesuffix("```") + text
        shown.append(f"```text\n{text}\n```")

    def show(*values):
        if isinstance(values[0], pd.DataFrame | pd.Series):
            shown.append(as_markdown(values[0]))
        else:
            show_text(" ".join(map(str, values)))

    def show_warning(message, category, *_):
        show_text(textwrap.fill(f"{category.__name__}: {message}", 90))

    with warnings.catch_warnings():
        warnings.showwarning = show_warning
        names["print"] = show
        exec(code, names)
    figures = [plt.figure(number) for number in plt.get_fignums()]
    plt.close("all")
    return "\n\n".join(shown), figures


def examples_of(page):
    """Run a page. Each example comes with its new result, and its figures by their paths."""
    names = {"pm": pm, "pk": pk, "az": az, "np": np, "pd": pd, "pt": pt}
    for example in EXAMPLE.finditer(page.read_text(encoding="utf-8")):
        result, figures = run(compile(example["code"], page.name, "exec"), names)
        paths = [page.parent / path for path in re.findall(r"\]\((.*)\)", example["pictures"])]
        if len(paths) != len(figures):
            raise ValueError(
                f"{page.name} links to {len(paths)} pictures below this example, which draws "
                f"{len(figures)}:\n{example['code']}"
            )
        yield example, result, dict(zip(paths, figures))


def can_run(page):
    """pymc-extras may need an older PyMC, so it is not installed with the tests."""
    return find_spec("pymc_extras") or "from pymc_extras" not in page.read_text(encoding="utf-8")


def write(page):
    texts = []
    for example, result, figures in examples_of(page):
        between_comments = f"\n<!-- result -->\n\n{result}\n\n<!-- end -->\n" if result else ""
        texts.append(example["block"] + between_comments + example["pictures"])
        for path, figure in figures.items():
            figure.savefig(png := io.BytesIO(), dpi=85)
            path.write_bytes(small_png(png.getvalue()))
    text = EXAMPLE.sub(lambda _: texts.pop(0), page.read_text(encoding="utf-8"))
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    cli = argparse.ArgumentParser(description=__doc__)
    cli.add_argument("pages", nargs="*", type=lambda path: Path(path).resolve(), default=PAGES)
    pages = cli.parse_args().pages
    plt.switch_backend("agg")
    make_repeatable(FULL)
    for page in pages:
        if not can_run(page):
            print(f"{page.name} is left as it is, since it needs pymc-extras")
            continue
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            write(page)
        print(f"{page.name} is written", flush=True)
