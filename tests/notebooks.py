"""Run the notebooks with few draws, or with --write in full, saving their outputs."""

import argparse
import os
import re
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def without_paths(notebook):
    """A warning starts with the file that raised it, which says nothing to a reader."""
    for output in (output for cell in notebook.cells for output in cell.get("outputs", ())):
        if output.get("name") == "stderr":
            output["text"] = re.sub(r"^\S+\.py:\d+: ", "", output["text"], flags=re.MULTILINE)
    return notebook


if __name__ == "__main__":
    cli = argparse.ArgumentParser(description=__doc__)
    cli.add_argument("paths", nargs="*", type=Path)
    cli.add_argument("--write", action="store_true")
    args = cli.parse_args()
    if args.write:
        os.environ.pop("MPLBACKEND", None)  # or no picture would be kept
    else:
        os.environ.update(NOTEBOOK_DRAWS="100", NOTEBOOK_CHAINS="1")
    for path in args.paths or sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(notebook, timeout=900, record_timing=False).execute()
        if args.write:
            nbformat.write(without_paths(notebook), path)
        print(f"{path.name} ran", flush=True)
