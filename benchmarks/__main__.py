"""Run the benchmarks, and write their data, tables and figures."""

import argparse
import io
import json
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from . import figures, tables
from .harness import in_process
from .suites import SUITES, Budget

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; all by default")
parser.add_argument("--quick", action="store_true", help="one small case of each kind")
parser.add_argument("--limit", type=float, default=15, help="seconds for one solve (default 15)")
parser.add_argument("--output", type=Path, help="default: benchmarks/output/full or /quick")
parser.add_argument("--against", metavar="COMMIT", help="also time this commit, where suites can")
parser.add_argument("--maros", metavar="FOLDER", help="the problems of the suite `maros`")
parser.add_argument("--two-stage", metavar="FOLDER", help="20term and ssn, for the suite `large`")
options = parser.parse_args()
if unknown := set(options.suites) - set(SUITES):
    parser.error(f"expected suites from {', '.join(SUITES)}, got {', '.join(unknown)}")
output = options.output or Path(__file__).parent / "output" / ("quick" if options.quick else "full")
output.mkdir(parents=True, exist_ok=True)
against = None
if options.against:
    against = tempfile.TemporaryDirectory()
    command = ["git", "archive", options.against, "sgadmm_jax"]
    archive = subprocess.run(command, cwd=Path(__file__).parent.parent, stdout=subprocess.PIPE)
    if archive.returncode:
        parser.error(f"--against: expected a commit of this repository, got {options.against}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(against.name, filter="data")
limit = min(options.limit, 5) if options.quick else options.limit
budget = Budget(options.quick, limit, against and against.name, options.maros, options.two_stage)

environment, faults = in_process("harness.environment", 0) | {"limit": budget.limit}, 0
environment.pop("peak_mib")
for name in options.suites or SUITES:
    records = []
    for record in SUITES[name](budget):
        records.append(record)
        faults += record["outcome"] == "crashed" or bool(record.get("false"))
        brief = {k: v for k, v in record.items() if not isinstance(v, list) or len(v) < 9}
        print(name, brief, flush=True)
    (output / f"{name}.json").write_text(
        json.dumps({"environment": environment, "records": records})
    )

# Suites from earlier runs into the same folder are reported too.
paths = [output / f"{name}.json" for name in SUITES]
results = {path.stem: json.loads(path.read_text()) for path in paths if path.exists()}
(output / "tables.md").write_text(tables.report(results))
figures.draw({name: result["records"] for name, result in results.items()}, output)
print(f"Wrote data, tables.md and figures to {output}")
sys.exit(1 if faults else 0)
