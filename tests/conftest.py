import os

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)
# The suite's time is compile time. The tests that start a process run fully optimised.
jax.config.update("jax_disable_most_optimizations", True)
os.environ.setdefault("MPLBACKEND", "Agg")
