"""Run the notebooks with few draws, or with --write in full, saving their outputs."""

import argparse
import os
from pathlib import Path

import nbformat
from nbclient import NotebookClient

if __name__ == "__main__":
    cli = argparse.ArgumentParser(description=__doc__)
    cli.add_argument("paths", nargs="*", type=Path)
    cli.add_argument("--write", action="store_true")
    args = cli.parse_args()
    if not args.write:
        os.environ.update(NOTEBOOK_DRAWS="100", NOTEBOOK_CHAINS="1")
    for path in args.paths or sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(notebook, timeout=900, record_timing=False).execute()
        if args.write:
            nbformat.write(notebook, path)
        print(f"{path.name} ran", flush=True)
