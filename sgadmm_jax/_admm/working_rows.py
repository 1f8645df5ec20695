"""Pick the rows of the working set that enter the Newton system, and evaluate only those."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._control import irregular, positive_or
from .._problem import Problem
from .._scenarios import chunk_budget
from .._selection import Selection
from .._subgame.subgame import Linearisation
from .._survey import violations
from .screening import WorkingSet


class WorkingRows:
    """The selected rows at a point. Scenarios that own none of them cost nothing."""

    def __init__(
        self, problem: Problem, x: Float[Array, " n"], working: WorkingSet, row_weight: Array
    ) -> None:
        self.model = model = problem.model
        (self.scenarios,) = problem.scenarios.take(working.index)
        k, m = working.multipliers.shape
        self.table: Float[Array, "k m"] | None = None
        self.selection = Selection.everything((k, m))
        if problem.working_rows < k * m:
            self.table = self.scenarios.map(lambda theta: model.rows(x, theta))
            priority = _priority(problem, self.table, working, row_weight)
            entries = jax.lax.top_k(priority.ravel(), problem.working_rows)[1]
            self.selection = Selection.of(entries, (k, m))
        # A block's tangents should stay in cache, yet share the work that depends on x alone.
        # Each block also rewrites the whole Jacobian, so it should fill a good part of that.
        cached = chunk_budget() // (problem.variables * problem.width)
        self.block = max(8, cached, problem.working_rows // max(4 * m, 1))
        if self.block < k:
            used = self.selection.spread(jnp.ones(problem.working_rows, jnp.float32)).max(1)
            self.order = jnp.argsort(-used).astype(jnp.int32)
            self.rank = jnp.argsort(self.order).astype(jnp.int32)[self.selection.scenario]
            self.blocks = self.rank.max() // self.block + 1

    def terms(
        self, z: Float[Array, " n"], multipliers: Float[Array, " r"], joint: Bool[Array, ""]
    ) -> tuple[Float[Array, " r"], Float[Array, " n"]]:
        """The rows, and their total force. `joint` shares every multiplier."""
        selection, block, (k, m) = self.selection, self.block, self.selection.shape
        table = selection.spread(multipliers)
        if block >= k:
            rows, force = self.model.rows_and_force(z, self.scenarios.data, table, joint)
            return selection.take(rows), force

        def add(b: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            at = b * block + jnp.arange(block, dtype=jnp.int32)
            lines = self.order[jnp.minimum(at, k - 1)]
            data = jax.tree.map(lambda a: a[lines], self.scenarios.data)
            own = jnp.where(at[:, None] < k, table[lines], 0)
            rows, force = self.model.rows_and_force(z, data, own, joint)
            rows = rows.ravel()[self.rank % block * m + selection.row]
            return jnp.where(self.rank // block == b, rows, sums[0]), sums[1] + force

        sums = (jnp.zeros_like(multipliers), jnp.zeros_like(z))
        return jax.lax.fori_loop(jnp.int32(0), self.blocks, add, sums)

    def weights(self, at: Linearisation, length: Float[Array, " n"]) -> Float[Array, " m"]:
        """One over each row's change across a length.

        A row that is the same in every scenario gets zero: it cannot tell scenarios apart, and
        when it binds it would hide the rows that can.
        """
        rows = self.selection.spread(at.rows) if self.table is None else self.table
        change = self.selection.spread(jnp.abs(at.jacobian) @ length, -1)
        most = change.max(0)
        varies = ((rows != rows[:1]) | ((change >= 0) & (change != most[None, :]))).any(0)
        return jnp.where(varies, 1 / positive_or(most, positive_or(jnp.abs(rows).max(0), 1)), 0)

    def merge_duplicates(
        self, at: Linearisation, multipliers: Float[Array, " r"], length: Float[Array, " n"]
    ) -> tuple[Bool[Array, " r"], Float[Array, " r"]]:
        """Keep the first copy of each repeated row, with the multipliers of all copies.

        Otherwise a constraint that every scenario repeats would fill the working set.
        """
        selection, slope = self.selection, at.jacobian * (irregular(length) * length)[None, :]
        same = jnp.array(True)
        for values in (at.rows, slope.sum(1)):
            same &= selection.spread(values, np.nan)[:, selection.row] == values[None, :]
        line = np.arange(selection.shape[0], dtype=np.int32)
        first = ~(same & (line[:, None] < selection.scenario[None, :])).any(0)
        copies = jnp.where(same, selection.spread(multipliers)[:, selection.row], 0)
        return first, jnp.where(first, copies.sum(0), 0)


def _priority(
    problem: Problem, rows: Float[Array, "k m"], working: WorkingSet, row_weight: Array
) -> Float[Array, "k m"]:
    """Places go, in this order, to:

    1. each row's worst scenario, so that no row is ever left out altogether;
    2. inequalities with a multiplier, then equalities with one;
    3. the worst row of each scenario that had a multiplier lately;
    4. the rest, by violation.
    """
    violation, weight = violations(problem.model, rows), positive_or(row_weight, 1)[None, :]
    line = np.arange(len(rows), dtype=np.int32)[:, None]
    worst = jnp.where(violation == violation.max(0)[None, :], line, len(rows)).min(0)
    score = jnp.where(row_weight[None, :] > 0, _squeezed(violation * weight), -1)
    recent = (working.memory[:, None] > 0) & (score == score.max(1)[:, None])
    mass = _squeezed(jnp.abs(working.multipliers) / weight)
    tier = np.where(problem.model.is_equality, 3, 4).astype(np.float32)[None, :]
    priority = jnp.where(working.multipliers != 0, tier + mass, jnp.where(recent, 2 + score, score))
    return jnp.where(line == worst[None, :], 6, priority)


def _squeezed(values: Array) -> Array:
    """In the same order, but within (-1, 1) and in single precision, for its fast sort."""
    return jnp.clip(jnp.arcsinh(values.astype(jnp.float32)) / 100, -0.9, 0.9)
