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
# The samplers' lists of variables, and the file and the source line that come with a warning.
NOISE = re.compile(r"^(NUTS|Sampling:|  ).*\n|^\S+\.py:\d+: ", re.MULTILINE)


def setup(size):
    """What the kernel runs before the first cell, so that a notebook needs no such lines."""
    return (
        f"import matplotlib, pandas, tests.examples as examples; "
        f"examples.make_repeatable(examples.{size}); "
        "matplotlib.rcParams['figure.dpi'] = 80; pandas.options.display.precision = 3"
    )


def tidied(notebook):
    """With small pictures, and without the messages that say nothing to a reader."""
    for cell in (cell for cell in notebook.cells if "outputs" in cell):
        for output in cell.outputs:
            if output.get("name") == "stderr":
                lines = NOISE.sub("", output["text"]).splitlines(keepends=True)
                output["text"] = "".join(dict.fromkeys(lines))
            if png := output.get("data", {}).get("image/png"):
                png = small_png(base64.b64decode(png))
                output["data"]["image/png"] = base64.b64encode(png).decode()
        cell.outputs = [output for output in cell.outputs if output.get("text") != ""]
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
            notebook,
            timeout=900,
            record_timing=False,
            coalesce_streams=True,
            extra_arguments=[first_lines],
        )
        client.execute(cwd=ROOT)
        if args.write:
            nbformat.write(tidied(notebook), path)
        print(f"{path.name} ran", flush=True)
