"""Settings for all tests: float64, no silent broadcasting of ranks, and four devices on the CPU."""

import gc
import os
from pathlib import Path

import jax
import pytest

# Tracing makes millions of objects, which Python would search for cycles again and again.
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_include_full_tracebacks_in_locations", False)
os.environ.setdefault("MPLBACKEND", "Agg")

_MAPPINGS = Path("/proc/self/maps")
_MOST_MAPPINGS = 45_000


@pytest.fixture(autouse=True)
def release_compiled_programs():
    """Clear JAX's caches when they hold most of the 65,530 memory mappings that Linux allows.

    Each compiled kernel takes three, and XLA crashes when they run out.
    """
    if _MAPPINGS.exists() and _MAPPINGS.read_bytes().count(b"\n") > _MOST_MAPPINGS:
        jax.clear_caches()
        gc.collect()
