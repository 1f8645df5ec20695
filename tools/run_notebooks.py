"""Execute the notebooks that are named on the command line. With --store, write back their outputs.

`make notebooks` calls it. An exception in a cell stops the run.
"""

import sys
import time

import nbformat
from nbclient import NotebookClient

_SECONDS_PER_CELL = 900


def run_notebook(path, *, store):
    notebook = nbformat.read(path, as_version=4)
    start = time.perf_counter()
    NotebookClient(notebook, timeout=_SECONDS_PER_CELL, record_timing=False).execute()
    print(f"{path} ran in {time.perf_counter() - start:.0f} s", flush=True)
    if store:
        notebook.metadata.pop("widgets", None)
        nbformat.write(notebook, path)


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        if argument != "--store":
            run_notebook(argument, store="--store" in sys.argv)
