"""Evaluate the selected rows of the working set, and find the copies among them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._problem.model import unlimited_constraint_value
from .._problem.problem import Problem
from .._problem.scenarios import Scenarios
from .._runtime.arrays import (
    finite_part,
    generic_direction,
    max_along_axis,
    positions_among,
    positive_or,
    take_rows,
)
from .._runtime.control import cond, fori_loop, vmap_keeping_constants
from .._runtime.platform import by_chunk_budget
from .._runtime.reductions import maxima_and_sums
from .._runtime.scalars import AnyFlag
from .screening import num_working_constraints, working_size
from .selection import Selection

_LEAST_BLOCK = 4
_WORTH_A_BRANCH = 2**15  # Entries of the Jacobian, to skip the curvature of rows that add none.


class WorkingRows:
    """The selected constraints near x, with their multipliers.

    As it is built, it differentiates them all in forward mode, and can itself be differentiated.
    A solve does not need that, and calls `skip_what_is_not_needed` first.
    """

    def __init__(
        self,
        problem: Problem,
        scenarios: Scenarios,
        selection: Selection,
        multipliers: Float[Array, " r"],
    ) -> None:
        self.problem, self.model = problem, problem.model
        self.scenarios, self.selection, self.multipliers = scenarios, selection, multipliers
        self.block, self.by_row = _block(problem), False
        self.bent: Bool[Array, " r"] | None = None

    def skip_what_is_not_needed(
        self, x: Float[Array, " n"], *, old: Float[Array, "r n"] | None, is_new: Bool[Array, ""]
    ) -> None:
        """Let `linearised` leave out the constraints that add no curvature.

        Forward mode takes a pass for each variable, however few constraints are selected. So a
        large set has each one's gradient from reverse mode, and forward mode visits only the
        scenarios that add curvature, or in which reverse mode broke down. Affine constraints keep
        their `old` gradients until the selection `is_new`.
        """
        problem, k, r = self.problem, self.selection.shape[0], len(self.multipliers)
        self.by_row = self.goes_by_row(problem)
        is_curved = self.selection.by_row(jnp.asarray(self.model.is_curved))
        self.bent = (self.multipliers != 0) & is_curved
        if not self.by_row:
            return
        scenario, row = self.selection.scenario, self.selection.row
        rows, pulls = vmap_keeping_constants(
            lambda _, theta: self.model.constraints_and_pullback(x, theta),
            self.scenarios.index,
            self.scenarios.data,
        )

        def gradient(pair: tuple[Array, Array]) -> Array:
            pull = jax.tree.map(lambda a: a[0] if len(a) == 1 else take_rows(a, pair[0]), pulls)
            return self.model.constraint_gradient(pull, pair[1])

        def gradients() -> Array:
            pairs = Scenarios.build((scenario, row), None, r, (), x.dtype)
            return pairs.sweep(
                lambda c: (None, c.map(gradient)), width=4 * problem.outputs_per_scenario
            )[1]

        self.gradients = gradients() if old is None else cond(is_new, gradients, lambda: old)
        self.values = self.selection.take(rows)
        self.sound = jnp.isfinite(self.gradients.sum(1))
        used = self.selection.spread((~self.sound | self.bent).astype(jnp.float32)).max(1)
        self.order = jax.lax.top_k(used, k)[1]
        self.rank = take_rows(positions_among(self.order, k), scenario)
        self.blocks = -(-used.sum().astype(jnp.int32) // self.block)

    @staticmethod
    def goes_by_row(problem: Problem) -> bool:
        k, m = working_size(problem), problem.num_constraints
        return _block(problem) < k and (
            num_working_constraints(problem) < k * m or 0 < 4 * m < problem.num_variables
        )

    def linearised(self, x: Float[Array, " n"], joint: AnyFlag) -> tuple[Array, ...]:
        """The rows, their Jacobian, and that of their force. `joint` shares every multiplier."""

        def terms(z: Array) -> tuple[tuple[Array, Array], Array]:
            values, force = self._terms(z, joint)
            return (values, force), values

        (jacobian, bending), values = jax.jacfwd(terms, has_aux=True)(x)
        bending = (
            jnp.zeros_like(bending) if self.model.has_affine_constraints else finite_part(bending)
        )
        if not self.by_row:
            return values, jacobian, bending
        jacobian = jnp.where(self.sound[:, None], self.gradients, jacobian)
        limitless = self.values[:, None] == unlimited_constraint_value(values.dtype)
        return self.values, jnp.where(limitless, 0, jacobian), bending

    def _terms(
        self, z: Float[Array, " n"], joint: Any
    ) -> tuple[Float[Array, " r"], Float[Array, " n"]]:
        """For forward mode: the rows, and their total force."""
        selection, block, (k, m) = self.selection, self.block, self.selection.shape
        table, data = selection.spread(self.multipliers), self.scenarios.data
        if not self.by_row:
            is_large = len(z) * table.size > _WORTH_A_BRANCH
            needed = self.bent.any() if is_large and self.bent is not None else None
            rows, force = self.model.constraints_and_multiplier_term(z, data, table, joint, needed)
            return selection.take(rows), force

        def add(b: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            at = b * block + jnp.arange(block, dtype=jnp.int32)
            lines = take_rows(self.order, at)
            own = jnp.where(at[:, None] < k, take_rows(table, lines), 0)
            rows, force = self.model.constraints_and_multiplier_term(
                z, take_rows(data, lines), own, joint
            )

            def with_these() -> Array:
                found = take_rows(rows.ravel(), self.rank % block * m + selection.row)
                return jnp.where(self.rank // block == b, found, sums[0])

            return cond(~self.sound.all(), with_these, lambda: sums[0]), sums[1] + force

        return fori_loop(self.blocks, add, (jnp.zeros_like(self.multipliers), jnp.zeros_like(z)))


def _block(problem: Problem) -> int:
    """A block's tangents should stay in cache, yet share the work that depends on x alone."""
    each, most = 2 * problem.num_variables * problem.outputs_per_scenario, working_size(problem)
    return by_chunk_budget(lambda budget: max(_LEAST_BLOCK, min(budget // each, most)))


def merge_duplicates(
    selection: Selection, rows: Array, jacobian: Array, multipliers: Float[Array, " r"]
) -> tuple[Bool[Array, " r"] | bool, Float[Array, " r"]]:
    """Keep the first copy of each repeated row, with the multipliers of all copies.

    Otherwise a constraint that every scenario repeats would fill the working set.
    """
    if selection.shape[0] == 1 or not selection.shape[1]:
        return True, multipliers

    def copies(values: Array, otherwise: float) -> Array:
        """For each entry, the values of its row in all the scenarios."""
        return take_rows(selection.spread(values, otherwise).T, jnp.asarray(selection.row))

    weight = generic_direction(jacobian[0]) / positive_or(max_along_axis(jnp.abs(jacobian), 0), 1)
    slope = (jacobian * weight[None, :]).sum(1)
    same = (copies(rows, np.nan) == rows[:, None]) & (copies(slope, np.nan) == slope[:, None])
    line = np.arange(selection.shape[0], dtype=np.int32)
    earlier = same & (line[None, :] < selection.scenario[:, None])
    repeated, total = maxima_and_sums(
        [earlier], [jnp.where(same, copies(multipliers, 0), 0)], axis=1
    )
    return ~repeated, jnp.where(repeated, 0, total)
