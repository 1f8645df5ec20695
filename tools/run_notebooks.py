"""Execute notebooks. With --store, write their outputs back."""

import sys
import time

import nbformat
from nbclient import NotebookClient

for path in [argument for argument in sys.argv[1:] if argument != "--store"]:
    notebook, start = nbformat.read(path, as_version=4), time.perf_counter()
    NotebookClient(notebook, timeout=900, record_timing=False).execute()
    print(f"{path} ran in {time.perf_counter() - start:.0f} s", flush=True)
    if "--store" in sys.argv:
        notebook.metadata.pop("widgets", None)
        nbformat.write(notebook, path)
