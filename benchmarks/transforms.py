"""Cases that time gradients and warm starts."""

import jax
import numpy as np

import sgadmm_jax as sg

from .harness import medians, settle, timed
from .speed import example


def gradient(game, count):
    """Value and gradient in all scenario data, beside the solve alone; both under `jit`."""
    game, scenarios, x0 = example(game, count)
    scenarios = jax.device_put(scenarios)

    def loss(scenarios):
        solution = sg.solve(game, scenarios, x0)
        return sum((part**2).sum() for part in solution.x)

    programs, seconds = zip(
        *(timed(jax.jit(f).lower(scenarios).compile) for f in (loss, jax.value_and_grad(loss))),
        strict=True,
    )
    if not np.isfinite(jax.tree.leaves(programs[1](scenarios))[1]).all():
        raise RuntimeError("The solve failed.")
    alone, both = medians(*(lambda p=p: p(scenarios) for p in programs))
    return {
        "outcome": "ok",
        "solve": alone,
        "gradient": both,
        "compile": seconds,
        "temporary_mib": [p.memory_analysis().temp_size_in_bytes / 2**20 for p in programs],
    }


def warm_start(game, count):
    """After every number in the data has changed by 1%, up or down at random."""
    game, scenarios, x0 = example(game, count)
    earlier, rng = sg.solve(game, scenarios, x0), np.random.default_rng(0)
    changed = {name: a * rng.choice([0.99, 1.01], a.shape) for name, a in scenarios.items()}
    changed = jax.device_put(changed)
    runs = [lambda w=w: sg.solve(game, changed, x0, warm_start=w) for w in (None, earlier)]
    sweeps = [timed(run)[0].work.passes for run in runs]
    settle(*runs)
    cold, warm = medians(*runs)
    return {"outcome": "ok", "cold": cold, "warm": warm, "sweeps": sweeps}
