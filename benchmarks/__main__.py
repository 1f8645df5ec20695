"""Run the benchmarks, and write their data, tables and figures.

Each suite's records go to a JSON file in the output folder. The tables and figures are then made
from all such files, including those of earlier runs. The exit status is 1 if a case crashed or
found a false verdict.
"""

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

_HERE = Path(__file__).parent
_QUICK_LIMIT = 5  # The most seconds for one solve, under `--quick`.
_LONGEST_PRINTED_LIST = 8  # A record's longer lists go only to its file.


def main():
    parser = _make_parser()
    options = parser.parse_args()
    unknown = set(options.suites) - set(SUITES)
    if unknown:
        parser.error(f"expected suites from {', '.join(SUITES)}, got {', '.join(unknown)}")
    output = options.output or _HERE / "output" / ("quick" if options.quick else "full")
    output.mkdir(parents=True, exist_ok=True)

    with tempfile.TemporaryDirectory() as other_package:
        if options.against:
            try:
                _extract_package(options.against, other_package)
            except subprocess.CalledProcessError:
                parser.error(
                    f"--against: expected a commit of this repository, got {options.against}"
                )
        budget = Budget(
            quick=options.quick,
            limit=min(options.limit, _QUICK_LIMIT) if options.quick else options.limit,
            other_package=other_package if options.against else None,
            maros_folder=options.maros,
            two_stage_folder=options.two_stage,
        )
        faults = _run_suites(options.suites or SUITES, budget, output)

    _write_report(output)
    sys.exit(1 if faults else 0)


def _make_parser():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("suites", nargs="*", help=f"any of {', '.join(SUITES)}; all by default")
    add("--quick", action="store_true", help="one small case of each kind")
    add("--limit", type=float, default=15, help="seconds for one solve (default 15)")
    add("--output", type=Path, help="default: benchmarks/output/full or /quick")
    add("--against", metavar="COMMIT", help="also time this commit, where suites can")
    add("--maros", metavar="FOLDER", help="the problems of the suite `maros`")
    add("--two-stage", metavar="FOLDER", help="20term and ssn, for the suite `large`")
    return parser


def _extract_package(commit, folder):
    """Put `sgadmm_jax`, as it was at that commit, into the folder."""
    command = ["git", "archive", commit, "sgadmm_jax"]
    archive = subprocess.run(command, cwd=_HERE.parent, stdout=subprocess.PIPE, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")


def _run_suites(names, budget, output):
    """Write a file of records for each suite. Return how many cases crashed or were false."""
    environment = in_process("harness.environment", 0) | {"limit": budget.limit}
    environment.pop("peak_mib")
    faults = 0
    for name in names:
        records = []
        for record in SUITES[name](budget):
            records.append(record)
            if record["outcome"] == "crashed" or record.get("false"):
                faults += 1
            print(name, _without_long_lists(record), flush=True)
        result = {"environment": environment, "records": records}
        (output / f"{name}.json").write_text(json.dumps(result))
    return faults


def _without_long_lists(record):
    return {
        key: value
        for key, value in record.items()
        if not isinstance(value, list) or len(value) <= _LONGEST_PRINTED_LIST
    }


def _write_report(output):
    """Write the tables and figures of all suites whose records are in this folder."""
    paths = [output / f"{name}.json" for name in SUITES]
    results = {path.stem: json.loads(path.read_text()) for path in paths if path.exists()}
    (output / "tables.md").write_text(tables.report(results))
    figures.draw({name: result["records"] for name, result in results.items()}, output)
    print(f"Wrote data, tables.md and figures to {output}")


if __name__ == "__main__":
    main()
