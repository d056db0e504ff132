"""Run the notebooks with few draws, or with --write in full, saving their outputs."""

import argparse
import base64
import os
import re
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from tests.examples import small_png

ROOT = Path(__file__).parents[1]


def setup(size):
    """What the kernel runs before the first cell, so that a notebook needs no such lines."""
    return (
        f"import matplotlib, pandas, tests.examples as examples; "
        f"examples.make_repeatable(examples.{size}); "
        "matplotlib.rcParams['figure.dpi'] = 80; pandas.options.display.precision = 3"
    )


def tidied(notebook):
    for output in (output for cell in notebook.cells for output in cell.get("outputs", ())):
        if output.get("name") == "stderr":
            # A warning starts with the file that raised it, which says nothing to a reader.
            output["text"] = re.sub(r"^\S+\.py:\d+: ", "", output["text"], flags=re.MULTILINE)
        if png := output.get("data", {}).get("image/png"):
            output["data"]["image/png"] = base64.b64encode(
                small_png(base64.b64decode(png))
            ).decode()
    return notebook


if __name__ == "__main__":
    cli = argparse.ArgumentParser(description=__doc__)
    cli.add_argument("paths", nargs="*", type=Path)
    cli.add_argument("--write", action="store_true")
    args = cli.parse_args()
    if args.write:
        os.environ.pop("MPLBACKEND", None)  # or no picture would be kept
    first_lines = f"--IPKernelApp.exec_lines={setup('FULL' if args.write else 'FEWEST')}"
    for path in args.paths or sorted(ROOT.glob("notebooks/*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        client = NotebookClient(
            notebook, timeout=900, record_timing=False, extra_arguments=[first_lines]
        )
        client.execute(cwd=ROOT)
        if args.write:
            nbformat.write(tidied(notebook), path)
        print(f"{path.name} ran", flush=True)
