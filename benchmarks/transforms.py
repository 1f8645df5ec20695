"""The cases of the suite `transforms`, which time gradients and warm starts."""

import functools

import jax
import numpy as np

import sgadmm_jax as sg

from .harness import medians, timed, warm_up
from .speed import example


def gradient(game, count):
    """Time a loss and its gradient in all the scenarios' data, beside the loss alone, under `jit`.

    Each pair in the record has the figure of the loss alone first.
    """
    game, scenarios, x0 = example(game, count)
    scenarios = jax.device_put(scenarios)

    def loss(scenarios):
        solution = sg.solve(game, scenarios, x0)
        return sum((part**2).sum() for part in solution.x)

    alone, compile_alone = timed(jax.jit(loss).lower(scenarios).compile)
    both, compile_both = timed(jax.jit(jax.value_and_grad(loss)).lower(scenarios).compile)
    _, derivatives = both(scenarios)
    if not np.isfinite(jax.tree.leaves(derivatives)[0]).all():
        raise RuntimeError("The solve failed.")
    seconds_alone, seconds_both = medians(lambda: alone(scenarios), lambda: both(scenarios))
    return {
        "outcome": "ok",
        "solve": seconds_alone,
        "gradient": seconds_both,
        "compile": [compile_alone, compile_both],
        "temporary_mib": [p.memory_analysis().temp_size_in_bytes / 2**20 for p in (alone, both)],
    }


def warm_start(game, count):
    """Time a cold and a warm start, after each number in the data has moved up or down by 1%.

    "sweeps" has the full passes of each.
    """
    game, scenarios, x0 = example(game, count)
    earlier = sg.solve(game, scenarios, x0)
    rng = np.random.default_rng(0)
    changed = {name: a * rng.choice([0.99, 1.01], a.shape) for name, a in scenarios.items()}
    solve_cold = functools.partial(sg.solve, game, jax.device_put(changed), x0)
    solve_warm = functools.partial(solve_cold, warm_start=earlier)
    passes = [timed(solve)[0].work.passes for solve in (solve_cold, solve_warm)]
    warm_up(solve_cold, solve_warm)
    cold, warm = medians(solve_cold, solve_warm)
    return {"outcome": "ok", "cold": cold, "warm": warm, "sweeps": passes}
