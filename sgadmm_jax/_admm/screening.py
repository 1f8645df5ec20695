"""Pick the working set: the scenarios whose constraints get a Newton solver's attention."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._control import positive_or
from .._problem import Problem
from .._subgame.subgame import Linearisation
from .._survey import Survey


def working_set(problem: Problem, seen: Survey, row_weight: Float[Array, " m"]) -> Int[Array, " k"]:
    """First each violated row's worst scenario, then those with multipliers, then the rest."""
    size = problem.working_size
    if size == problem.scenarios.count or not problem.rows:
        return jnp.arange(size, dtype=jnp.int32)
    priority, index = problem.scenarios.top(seen.priority, size)
    # Newcomers take only the spare places, so they never push out a scenario that binds.
    violation = (seen.worst * positive_or(row_weight, 1)).astype(jnp.float32)
    violation, row = jax.lax.top_k(violation, min(problem.rows, size - problem.variables))
    priority = jnp.concatenate([jnp.where(violation > 0, 4, -2), priority])
    index = jnp.concatenate([seen.worst_scenario[row], index])
    order = jnp.arange(len(index))
    better = (priority[None, :] > priority[:, None]) | (
        (priority[None, :] == priority[:, None]) & (order[None, :] < order[:, None])
    )
    repeated = ((index[:, None] == index[None, :]) & better).any(1)
    return index[jax.lax.top_k(jnp.where(repeated, -jnp.inf, priority), size)[1]]


def row_weights(at: Linearisation, length: Array, shape: tuple[int, int]) -> Float[Array, " m"]:
    """One over each row's change across a length.

    A row that is the same in every scenario gets zero: it cannot tell scenarios apart, and when
    it binds it would hide the rows that can.
    """
    rows = at.rows.reshape(shape)
    change = (jnp.abs(at.jacobian) @ length).reshape(shape)
    varies = ((rows != rows[:1]) | (change != change[:1])).any(0)
    unit = positive_or(change.max(0), positive_or(jnp.abs(rows).max(0), 1))
    return jnp.where(varies, 1 / unit, 0)


def merge_duplicates(
    at: Linearisation, multipliers: Float[Array, "k m"], length: Array
) -> tuple[Bool[Array, "k m"], Float[Array, "k m"]]:
    """Keep the first copy of each repeated row, with the multipliers of all copies.

    Otherwise a constraint that every scenario repeats would fill the working set.
    """
    irregular = jnp.sin(1.0 + jnp.arange(len(length), dtype=length.dtype) ** 2)
    slope = (at.jacobian * (irregular * length)[None, :]).sum(1).reshape(multipliers.shape)
    rows = at.rows.reshape(multipliers.shape)
    same = (rows[:, None] == rows[None, :]) & (slope[:, None] == slope[None, :])
    slot = jnp.arange(len(rows))
    first = ~(same & (slot[None, :] < slot[:, None])[:, :, None]).any(1)
    return first, jnp.where(first, jnp.where(same, multipliers[None], 0).sum(1), 0)
