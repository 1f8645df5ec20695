"""Run each case in a process of its own, under a time limit, and keep the results."""

import importlib
import json
import resource
import statistics
import subprocess
import sys
import time
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

_MARK = "RESULT "
# Imports, sampling and compilation get this long, on top of the limit on solving.
_SET_UP_SECONDS = 50


class SelfTimed(NamedTuple):
    """A result with the seconds that count, from a peer that must set itself up on every call."""

    value: object
    seconds: float


def in_process(function, seconds, /, package=None, **arguments):
    """The dict that `benchmarks.<function>` returns, with its peak memory; or what stopped it.

    `package` is a folder with another commit's `sgadmm_jax`, to use instead of this one.
    """
    request = json.dumps([function, arguments, package])
    command = [sys.executable, "-m", __name__]
    options = {"capture_output": True, "text": True, "cwd": Path(__file__).parent.parent}
    try:
        done = subprocess.run(command, input=request, timeout=seconds + _SET_UP_SECONDS, **options)
    except subprocess.TimeoutExpired:
        return {"outcome": "time-out"}
    for line in done.stdout.splitlines():
        if line.startswith(_MARK):
            return json.loads(line.removeprefix(_MARK))
    print(done.stderr, file=sys.stderr)
    return {"outcome": "crashed", "code": done.returncode}


def timed(function):
    """The result, and the seconds until it was ready."""
    import jax

    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result if isinstance(result, SelfTimed) else (result, time.perf_counter() - start)


def settle(*functions):
    """Call each twice, so that it has compiled and touched its memory."""
    for function in functions:
        for _ in range(2):
            timed(function)


def jitted(solve, *arguments):
    """`solve(*arguments)` as a compiled call with no arguments, and the seconds of its first."""
    import jax

    program, arguments = jax.jit(solve), jax.device_put(arguments)
    first = timed(lambda: program(*arguments))[1]
    return lambda: program(*arguments), first


def medians(*functions, budget=1.5):
    """Each function's median time. They take turns, so that all meet the same machine noise."""
    times, start = [[] for _ in functions], time.perf_counter()
    while not times[0] or (time.perf_counter() - start < budget and len(times[0]) < 200):
        for function, own in zip(functions, times, strict=True):
            own.append(timed(function)[1])
    return [statistics.median(own) for own in times]


def environment():
    """Versions and hardware."""
    import os
    import platform

    import jax

    processor, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].split(": ")[1] if names else processor
    packages = ("jax", "equinox", "numpy", "scipy", "clarabel", "casadi", "nashopt")
    return {
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in packages},
        "processor": f"{processor}, {os.cpu_count()} cores",
        "device": f"{jax.device_count()} x {jax.devices()[0].device_kind}",
    }


def _peak_mib():
    """Of this process alone: on Linux, `ru_maxrss` starts from the parent's peak."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    for line in lines:
        if line.startswith("VmHWM"):
            return int(line.split()[1]) / 1024
    unit = 2**20 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def _work():
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    function, arguments, package = json.load(sys.stdin)
    sys.path[:0] = [package] if package else []
    module, name = function.rsplit(".", 1)
    result = getattr(importlib.import_module(f"benchmarks.{module}"), name)(**arguments)
    result["peak_mib"] = _peak_mib()
    if statistics_of_device := jax.devices()[0].memory_stats():
        result["device_peak_mib"] = statistics_of_device.get("peak_bytes_in_use", 0) / 2**20
    print(_MARK + json.dumps(result, default=lambda value: value.tolist()))


if __name__ == "__main__":
    _work()
