"""Run the `python` code blocks of Markdown files, each file in a process of its own."""

import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

for page in map(Path, sys.argv[1:]):
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    if blocks:
        start = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            script = Path(folder, f"{page.stem}_page.py")
            script.write_text("\n".join(blocks))
            warnings = "error:::__main__"  # A failed solve warns at the line that called it.
            subprocess.run([sys.executable, "-W", warnings, script], cwd=folder, check=True)
        print(
            f"{page}: {len(blocks)} blocks ran in {time.perf_counter() - start:.0f} s", flush=True
        )
