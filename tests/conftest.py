import gc
import os

import jax

# Tracing makes millions of objects, which Python would search for cycles again and again.
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_include_full_tracebacks_in_locations", False)
os.environ.setdefault("MPLBACKEND", "Agg")
