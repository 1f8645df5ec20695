"""Run a benchmark's case in a process of its own, and time calls within it.

A fresh process has compiled nothing, has a peak memory of its own, and can be stopped at a time
limit. `in_process` starts this module as that process, and sends it the name and the arguments of
the case. The process answers with the case's record, as one line of JSON. Cases run in float64
unless they change that themselves.

This module must not import `sgadmm_jax`, since the process may be told to use another commit's.
"""

import importlib
import json
import os
import platform
import resource
import statistics
import subprocess
import sys
import time
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

_RESULT_PREFIX = "RESULT "  # It marks the record among whatever else a case prints.
# Imports, sampling and compilation get this long, on top of the limit on solving.
_SET_UP_SECONDS = 50
_MOST_REPEATS = 200  # Of one function, for a median.

# A call that takes more seconds than this is timed once, and a quicker one by a median.
LONG_CALL_SECONDS = 3


class SelfTimed(NamedTuple):
    """A result with the seconds that count, from a peer that must set itself up on every call."""

    value: object
    seconds: float


def in_process(function, seconds, /, package=None, **arguments):
    """Run a case in a new process, and return its record, with its peak memory added.

    If the case does not finish, the record has only the outcome "time-out", or "crashed" and the
    exit code.

    Args:
        function: The case, as "module.function" within `benchmarks`.
        seconds: The time that it may take, beyond that for setting up.
        package: A folder with another commit's `sgadmm_jax`, to use instead of this one.
        arguments: The case's keyword arguments, which are sent as JSON.
    """
    try:
        process = subprocess.run(
            [sys.executable, "-m", __name__],
            input=json.dumps([function, arguments, package]),
            timeout=seconds + _SET_UP_SECONDS,
            capture_output=True,
            text=True,
            cwd=Path(__file__).parent.parent,
        )
    except subprocess.TimeoutExpired:
        return {"outcome": "time-out"}
    for line in process.stdout.splitlines():
        if line.startswith(_RESULT_PREFIX):
            return json.loads(line.removeprefix(_RESULT_PREFIX))
    print(process.stderr, file=sys.stderr)
    return {"outcome": "crashed", "code": process.returncode}


def timed(function):
    """Call the function, and return its result and the seconds until that was ready.

    If the result is `SelfTimed`, its own value and seconds are returned.
    """
    import jax

    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result if isinstance(result, SelfTimed) else (result, time.perf_counter() - start)


def warm_up(*functions):
    """Call each function twice, so that it has compiled and touched its memory."""
    for function in functions:
        for _ in range(2):
            timed(function)


def jitted(solve, *arguments):
    """`solve(*arguments)` as a compiled call with no arguments, and the seconds of its first."""
    import jax

    program = jax.jit(solve)
    arguments = jax.device_put(arguments)

    def run():
        return program(*arguments)

    _, first_seconds = timed(run)
    return run, first_seconds


def medians(*functions, budget=1.5):
    """Each function's median time, over as many calls as fit in `budget` seconds, and at least one.

    The functions take turns, so that all meet the same machine noise.
    """
    times = [[] for _ in functions]
    start = time.perf_counter()
    for _ in range(_MOST_REPEATS):
        for function, samples in zip(functions, times, strict=True):
            samples.append(timed(function)[1])
        if time.perf_counter() - start >= budget:
            break
    return [statistics.median(samples) for samples in times]


def environment():
    """The versions and the hardware, which are stored with each suite's records."""
    import jax

    packages = ("jax", "equinox", "numpy", "scipy", "clarabel", "casadi", "nashopt")
    return {
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in packages},
        "processor": f"{_processor_name()}, {os.cpu_count()} cores",
        "device": f"{jax.device_count()} x {jax.devices()[0].device_kind}",
    }


def _processor_name():
    for line in _lines_if_present("/proc/cpuinfo"):
        if line.startswith("model name"):
            return line.split(": ")[1]
    return platform.processor()


def _peak_mib():
    """The peak memory of this process alone.

    On Linux, `ru_maxrss` starts from the parent's peak, so it is only the second choice.
    """
    for line in _lines_if_present("/proc/self/status"):
        if line.startswith("VmHWM"):
            return int(line.split()[1]) / 1024
    units_per_mib = 2**20 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / units_per_mib


def _lines_if_present(path):
    return Path(path).read_text().splitlines() if Path(path).exists() else []


def _run_requested_case():
    """Read the request of `in_process` from the standard input, and print the case's record."""
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    function, arguments, package = json.load(sys.stdin)
    if package:
        sys.path.insert(0, package)
    module, name = function.rsplit(".", 1)
    case = getattr(importlib.import_module(f"benchmarks.{module}"), name)

    record = case(**arguments)
    record["peak_mib"] = _peak_mib()
    device_memory = jax.devices()[0].memory_stats()
    if device_memory:
        record["device_peak_mib"] = device_memory.get("peak_bytes_in_use", 0) / 2**20
    print(_RESULT_PREFIX + json.dumps(record, default=lambda array: array.tolist()))


if __name__ == "__main__":
    _run_requested_case()
