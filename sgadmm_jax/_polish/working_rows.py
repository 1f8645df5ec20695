"""Evaluate the selected rows of the working set, and find the copies among them."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._problem.linearisation import Linearisation
from .._problem.problem import Problem
from .._problem.scenarios import chunk_budget
from .._runtime.arrays import irregular, take_rows
from .._runtime.control import repeat
from .screening import WorkingSet
from .selection import Selection


class WorkingRows:
    """The selected rows as a function of x. Scenarios that own none of them cost nothing."""

    def __init__(self, problem: Problem, working: WorkingSet) -> None:
        self.model, self.selection = problem.model, working.selection
        (k, m), r = self.selection.shape, len(self.selection.entries)
        self.data = problem.scenarios.take(working.index)[0].data
        # A block's tangents should stay in cache, yet share the work that depends on x alone.
        # Each block also rewrites the whole Jacobian, so it should fill a good part of that.
        cached = chunk_budget() // (problem.variables * problem.width)
        self.block = max(8, cached, r // max(4 * m, 1))
        if self.block < k:
            used = self.selection.spread(jnp.ones(r, jnp.float32)).max(1, initial=0)
            self.order = jnp.argsort(-used).astype(jnp.int32)
            self.rank = jnp.argsort(self.order).astype(jnp.int32)[self.selection.scenario]
            self.blocks = self.rank.max(initial=0) // self.block + 1

    def terms(
        self, z: Float[Array, " n"], multipliers: Float[Array, " r"], joint: Bool[Array, ""]
    ) -> tuple[Float[Array, " r"], Float[Array, " n"]]:
        """The rows, and their total force. `joint` shares every multiplier."""
        selection, block, (k, m) = self.selection, self.block, self.selection.shape
        table = selection.spread(multipliers)
        if block >= k or not m:
            rows, force = self.model.rows_and_force(z, self.data, table, joint)
            return selection.take(rows), force

        def add(b: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            at = b * block + jnp.arange(block, dtype=jnp.int32)
            lines = take_rows(self.order, at)
            own = jnp.where(at[:, None] < k, take_rows(table, lines), 0)
            rows, force = self.model.rows_and_force(z, take_rows(self.data, lines), own, joint)
            rows = take_rows(rows.ravel(), self.rank % block * m + selection.row)
            return jnp.where(self.rank // block == b, rows, sums[0]), sums[1] + force

        return repeat(self.blocks, add, (jnp.zeros_like(multipliers), jnp.zeros_like(z)))


def merge_duplicates(
    selection: Selection, at: Linearisation, multipliers: Float[Array, " r"], length: Array
) -> tuple[Bool[Array, " r"] | bool, Float[Array, " r"]]:
    """Keep the first copy of each repeated row, with the multipliers of all copies.

    Otherwise a constraint that every scenario repeats would fill the working set.
    """
    if selection.shape[0] == 1 or not selection.shape[1]:
        return True, multipliers

    def copies(values: Array, otherwise: float) -> Array:
        """For each entry, the values of its row in all the scenarios."""
        return take_rows(selection.spread(values, otherwise).T, jnp.asarray(selection.row))

    slope = (at.jacobian * (irregular(length) * length)[None, :]).sum(1)
    same = (copies(at.rows, np.nan) == at.rows[:, None]) & (copies(slope, np.nan) == slope[:, None])
    line = np.arange(selection.shape[0], dtype=np.int32)
    first = ~(same & (line[None, :] < selection.scenario[:, None])).any(1)
    return first, jnp.where(first, jnp.where(same, copies(multipliers, 0), 0).sum(1), 0)
