"""Pick the working set: the scenarios whose constraints get a Newton solver's attention."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._control import positive_or
from .._problem import Problem
from .._survey import Survey


class WorkingSet(NamedTuple):
    """Distinct scenarios with their multipliers.

    `memory` is 1 for those that had a multiplier when the set was chosen, and halves with each
    round without one.
    """

    index: Int[Array, " k"]  # type: ignore[assignment]
    multipliers: Float[Array, "k m"]
    memory: Float[Array, " k"]

    @classmethod
    def empty(cls, problem: Problem) -> "WorkingSet":
        size, dtype = problem.working_size, problem.model.lower.dtype
        index = jnp.arange(size, dtype=jnp.int32)
        return cls(index, jnp.zeros((size, problem.rows), dtype), jnp.zeros(size, jnp.float32))

    @classmethod
    def heaviest(
        cls, problem: Problem, multipliers: Float[Array, "S m"], row_weight: Float[Array, " m"]
    ) -> "WorkingSet":
        """The scenarios whose multipliers exert the most force."""
        _, index = problem.scenarios.top(_mass(multipliers, row_weight), problem.working_size)
        _, multipliers = problem.scenarios.take(index, multipliers)
        return cls(index, multipliers, jnp.zeros(len(index), jnp.float32))


def screen(
    problem: Problem, old: WorkingSet, seen: Survey, row_weight: Float[Array, " m"]
) -> WorkingSet:
    """The next working set. Its places go, in this order, to:

    1. each violated row's worst scenario, up to the places that n binding scenarios leave;
    2. scenarios with a multiplier;
    3. the most violated ones, up to half as many as in 1;
    4. those that had a multiplier lately, without which a rotational game can cycle;
    5. the rest, by violation.
    """
    size, spare = problem.working_size, problem.working_size - problem.variables
    if size == problem.scenarios.count or not problem.rows:
        return old
    violation = (seen.worst * positive_or(row_weight, 1)).astype(jnp.float32)
    violation, row = jax.lax.top_k(violation, min(problem.rows, max(spare, 1)))
    score, ranked = problem.scenarios.top(seen.violation, size)
    mass, rank = _mass(old.multipliers, row_weight), np.arange(size, dtype=np.float32)
    memory = jnp.where(mass > 0, 1, old.memory / 2)
    priority = jnp.concatenate(
        [
            jnp.where(violation > 0, 6, -1).astype(jnp.float32),
            jnp.where(mass > 0, 4 + mass, jnp.where(memory > 0, 1 + memory, -1)),
            jnp.where((score > 0) & (rank < spare / 2), 3, 0) + 1 / (2 + rank),
        ]
    )
    index = jnp.concatenate([seen.worst_scenario[row], old.index, ranked])
    order = np.arange(len(index))
    better = (priority[None, :] > priority[:, None]) | (
        (priority[None, :] == priority[:, None]) & (order[None, :] < order[:, None])
    )
    repeated = ((index[:, None] == index[None, :]) & better).any(1)
    index = index[jax.lax.top_k(jnp.where(repeated, -jnp.inf, priority), size)[1]]
    stays = index[:, None] == old.index[None, :]
    return WorkingSet(
        index,
        stays.astype(old.multipliers.dtype) @ old.multipliers,
        jnp.where(stays, memory[None, :], 0).sum(1),
    )


def _mass(multipliers: Float[Array, "k m"], row_weight: Float[Array, " m"]) -> Float[Array, " k"]:
    """Zero without multipliers, else within (0, 1): a logarithm, to fit in single precision."""
    mass = jnp.abs(multipliers) @ jnp.where(row_weight > 0, 1 / row_weight, 1e-9)
    squeezed = jnp.clip(0.5 + jnp.log(mass) / 200, 0.1, 0.9)
    return jnp.where(mass > 0, squeezed, 0).astype(jnp.float32)
