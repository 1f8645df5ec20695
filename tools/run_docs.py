"""Run the `python` code blocks of the Markdown files that are named on the command line.

`make docs` calls it. A page's blocks run in order as one script, in a process and a temporary
folder of their own. An exception stops the run, and so does a warning at one of the page's lines.
"""

import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

_WARNING_FILTER = "error:::__main__"  # A failed solve warns at the line that called it.


def run_page(page):
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    if not blocks:
        return
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, f"{page.stem}_page.py")
        script.write_text("\n".join(blocks))
        subprocess.run([sys.executable, "-W", _WARNING_FILTER, script], cwd=folder, check=True)
    seconds = time.perf_counter() - start
    print(f"{page}: {len(blocks)} blocks ran in {seconds:.0f} s", flush=True)


if __name__ == "__main__":
    for path in sys.argv[1:]:
        run_page(Path(path))
