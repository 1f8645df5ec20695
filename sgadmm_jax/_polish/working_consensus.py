"""ADMM over the working set alone, which takes the polish's place when that is switched off."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._admm.algorithm import Admm, Rules, iterate
from .._admm.blocks import Blocks
from .._admm.penalty import Scales
from .._problem.problem import Problem
from .._problem.scenarios import Scenarios
from .._runtime.arrays import positive_or
from .._runtime.control import loop
from .screening import Held

_MOST_ITERATIONS = 200
_REDUCTION = 1e-3


def working_consensus(
    problem: Problem,
    rules: Rules,
    x: Float[Array, " n"],
    gradient: Float[Array, " n"],
    held: Held,
    scales: Scales,
    active: Bool[Array, ""],
) -> tuple[Float[Array, " n"], Held, Int[Array, ""], Int[Array, ""]]:
    """The next x and multipliers, the iterations, and the Newton steps.

    Each working scenario's constraints are paired with the costs of a sampled one, shifted so
    that their mean has the true `gradient` at `x`.
    """
    everything, model, k = problem.scenarios, problem.model, len(held.index)
    (sample,) = everything.take(jnp.asarray(np.arange(k) * problem.count // k, jnp.int32))
    (working,) = everything.take(held.index)
    weights = positive_or(sample.weights / sample.weights.sum(), 1e-9 / k)
    sampled = weights @ sample.map(lambda theta: model.gradient(x, theta))
    pairs = Scenarios((sample.data, working.data), weights, held.index, k)
    blocks = Blocks(model, pairs, (gradient - sampled) / weights.sum())

    def unfinished(carry: tuple[Admm, Array]) -> Array:
        state, peak = carry
        apart = ~(state.report.metric < _REDUCTION * peak)
        return active & apart & (state.iterations < _MOST_ITERATIONS) & (peak < jnp.inf)

    def step(carry: tuple[Admm, Array]) -> tuple[Admm, Array]:
        state = iterate(blocks, rules, carry[0])
        return state, jnp.maximum(carry[1], state.report.metric)

    first = Admm.start(blocks, rules, x, held.multipliers, scales)
    state, _ = loop(unfinished, step, (first, jnp.zeros((), x.dtype)))
    x = jnp.clip(state.answer, model.lower, model.upper)
    return x, Held(held.index, state.copies.multipliers), state.iterations, state.newton_steps
