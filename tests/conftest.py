import gc
import os

import jax
import pytest

# Tracing makes millions of objects, which Python would search for cycles again and again.
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)
# The suite's time is compile time. The tests that start a process run fully optimised.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_include_full_tracebacks_in_locations", False)
if jax.__version__.startswith("0.10."):  # As docs/scaling.md advises, for compiling under `jit`.
    os.environ["XLA_FLAGS"] = (
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
        "--xla_disable_hlo_passes=while-loop-invariant-code-motion"
    )
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture
def default_compiler(monkeypatch):
    """For a test that starts a process."""
    monkeypatch.delenv("XLA_FLAGS", raising=False)
