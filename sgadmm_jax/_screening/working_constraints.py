"""Evaluate and differentiate the r selected constraints of the k working scenarios.

The *working scenarios* are the few whose constraints the solver imposes. Each has m constraints,
and r of all those are selected. Newton's method needs their values, their Jacobian, and the
Jacobian of their *multiplier term*, which is the sum of their gradients times their multipliers.
That last matrix is their part of the Hessian.

The plain way is forward mode through all k scenarios, which takes a tangent for each of the n
variables, however few constraints are selected. `linearise_in_forward_mode` does that, and can
itself be differentiated.

A solve calls `linearise_for_solve` instead. In a large working set, that takes each constraint's
gradient in reverse mode. Forward mode then visits only the scenarios that add curvature, or in
which reverse mode gave a NaN.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._problem.model import unlimited_constraint_value
from .._problem.problem import Problem
from .._problem.scenarios import Scenarios
from .._runtime.arrays import finite_part, positions_among, take_rows
from .._runtime.control import cond, fori_loop, vmap_keeping_constants
from .._runtime.platform import by_chunk_budget
from .._runtime.scalars import AnyFlag, Count, Flag
from .selection import Selection
from .working_set import num_working_constraints, working_size

_LEAST_BATCH = 4  # The fewest scenarios in a *batch*, which forward mode visits at once.
# If the Jacobian has more entries than this, a branch skips the Hessian whenever that is zero.
_WORTH_A_BRANCH = 2**15
# Reverse mode pays if there are over so many times more variables than constraints in a scenario.
_FEW_CONSTRAINTS = 4


class LinearisedConstraints(NamedTuple):
    """The selected constraints at a point.

    Attributes:
        values: Their values.
        jacobian: Their gradients.
        hessian: The Jacobian of their multiplier term.
    """

    values: Float[Array, " r"]
    jacobian: Float[Array, "r n"]
    hessian: Float[Array, "n n"]


def uses_reverse_mode(problem: Problem) -> bool:
    """Whether a solve takes each selected constraint's gradient by itself.

    That pays if the working scenarios take several batches, and either only some of their
    constraints are selected, or each scenario has far fewer constraints than variables.
    """
    k, m = working_size(problem), problem.num_constraints
    selects_some = num_working_constraints(problem) < k * m
    has_few_constraints = 0 < _FEW_CONSTRAINTS * m < problem.num_variables
    return _batch_size(problem) < k and (selects_some or has_few_constraints)


class WorkingConstraints:
    """The selected constraints of the working scenarios, with their multipliers.

    Each way to linearise them takes `shares_multipliers`. If that is set, every multiplier acts on
    all players, whoever owns its constraint.
    """

    def __init__(
        self,
        problem: Problem,
        scenarios: Scenarios,
        selection: Selection,
        multipliers: Float[Array, " r"],
    ) -> None:
        self.problem = problem
        self.model = problem.model
        self.scenarios = scenarios
        self.selection = selection
        self.multipliers = multipliers

    def linearise_in_forward_mode(
        self, x: Float[Array, " n"], shares_multipliers: AnyFlag, needs_hessian: Flag | None = None
    ) -> LinearisedConstraints:
        """Differentiate all working scenarios in forward mode.

        If `needs_hessian` is given and false, the Hessian may be skipped and returned as zero.
        """

        def evaluate(z: Array) -> tuple[Array, Array]:
            table = self.selection.to_table(self.multipliers)
            values, multiplier_term = self.model.constraints_and_multiplier_term(
                z, self.scenarios.data, table, shares_multipliers, needs_hessian
            )
            return self.selection.take(values), multiplier_term

        return self._differentiate(evaluate, x)

    def linearise_for_solve(
        self,
        x: Float[Array, " n"],
        shares_multipliers: AnyFlag,
        *,
        old_jacobian: Float[Array, "r n"] | None,
        is_new: Flag,
    ) -> LinearisedConstraints:
        """The result of `linearise_in_forward_mode` with less work. It has no derivative itself.

        An `old_jacobian` is given only for affine constraints. It serves again unless the selection
        `is_new`.
        """
        k, m = self.selection.shape
        is_curved = self.selection.by_constraint(jnp.asarray(self.model.is_curved))
        adds_curvature = (self.multipliers != 0) & is_curved
        if not uses_reverse_mode(self.problem):
            is_large = len(x) * k * m > _WORTH_A_BRANCH
            needs_hessian = adds_curvature.any() if is_large else None
            return self.linearise_in_forward_mode(x, shares_multipliers, needs_hessian)

        values, gradients = self._gradients_in_reverse_mode(x, old_jacobian, is_new)
        # Reverse mode gives a NaN if any other constraint of the scenario has no derivative.
        is_finite = jnp.isfinite(gradients.sum(1))
        forward = self._forward_mode_where(
            x,
            shares_multipliers,
            is_wanted=~is_finite | adds_curvature,
            needs_jacobian=~is_finite.all(),
        )
        jacobian = jnp.where(is_finite[:, None], gradients, forward.jacobian)
        # An inequality with an infinite limit has a constant stand-in for its value, and so no
        # gradient.
        has_no_limit = values[:, None] == unlimited_constraint_value(values.dtype)
        return LinearisedConstraints(
            values=values, jacobian=jnp.where(has_no_limit, 0, jacobian), hessian=forward.hessian
        )

    def _gradients_in_reverse_mode(
        self, x: Float[Array, " n"], old_jacobian: Float[Array, "r n"] | None, is_new: Flag
    ) -> tuple[Float[Array, " r"], Float[Array, "r n"]]:
        """The selected constraints' values, and their gradients from each scenario's pullback."""
        # An array of the pullbacks that is the same in all scenarios has just one row.
        values, pullbacks = vmap_keeping_constants(
            lambda _, theta: self.model.constraints_and_pullback(x, theta),
            self.scenarios.index,
            self.scenarios.data,
        )

        def gradient(entry: tuple[Int[Array, ""], Int[Array, ""]]) -> Float[Array, " n"]:
            scenario, constraint = entry
            pullback: PyTree = jax.tree.map(
                lambda rows: rows[0] if len(rows) == 1 else take_rows(rows, scenario), pullbacks
            )
            return self.model.constraint_gradient(pullback, constraint)

        def all_gradients() -> Float[Array, "r n"]:
            # The entries pose as scenarios, so that a sweep takes them a chunk at a time.
            entries = (self.selection.scenario, self.selection.constraint)
            as_scenarios = Scenarios.build(entries, None, len(self.multipliers), (), x.dtype)
            _, gradients = as_scenarios.sweep(
                lambda chunk: (None, chunk.map(gradient)),
                width=4 * self.problem.outputs_per_scenario,
            )
            return gradients

        if old_jacobian is None:
            return self.selection.take(values), all_gradients()
        return self.selection.take(values), cond(is_new, all_gradients, lambda: old_jacobian)

    def _forward_mode_where(
        self,
        x: Float[Array, " n"],
        shares_multipliers: AnyFlag,
        *,
        is_wanted: Bool[Array, " r"],
        needs_jacobian: Flag,
    ) -> LinearisedConstraints:
        """Differentiate only the scenarios that have a wanted constraint, a batch at a time.

        The Hessian is complete if all constraints that add curvature are wanted. The values and the
        Jacobian are right only for wanted constraints, and only if it `needs_jacobian`.
        """
        selection, size = self.selection, _batch_size(self.problem)
        k, m = selection.shape
        is_visited = jnp.zeros(k, jnp.float32).at[selection.scenario].max(is_wanted)
        _, visit_order = jax.lax.top_k(is_visited, k)
        num_batches = -(-is_visited.sum().astype(jnp.int32) // size)
        # For each selected constraint, when its scenario comes in that order.
        turn = take_rows(positions_among(visit_order, k), selection.scenario)

        def evaluate(z: Array) -> tuple[Array, Array]:
            table = selection.to_table(self.multipliers)

            def add_batch(batch: Count, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
                values, multiplier_term = so_far
                turns = batch * size + jnp.arange(size, dtype=jnp.int32)
                scenarios = take_rows(visit_order, turns)
                multipliers = jnp.where(turns[:, None] < k, take_rows(table, scenarios), 0)
                batch_values, batch_term = self.model.constraints_and_multiplier_term(
                    z, take_rows(self.scenarios.data, scenarios), multipliers, shares_multipliers
                )

                def with_batch_values() -> Array:
                    new = take_rows(batch_values.ravel(), turn % size * m + selection.constraint)
                    return jnp.where(turn // size == batch, new, values)

                new_values = cond(needs_jacobian, with_batch_values, lambda: values)
                return new_values, multiplier_term + batch_term

            zeros = (jnp.zeros_like(self.multipliers), jnp.zeros_like(z))
            return fori_loop(num_batches, add_batch, zeros)

        return self._differentiate(evaluate, x)

    def _differentiate(
        self, evaluate: Callable[[Array], tuple[Array, Array]], x: Float[Array, " n"]
    ) -> LinearisedConstraints:
        """Apply forward mode to a function that gives the values and the multiplier term."""

        def with_values(z: Array) -> tuple[tuple[Array, Array], Array]:
            values, multiplier_term = evaluate(z)
            return (values, multiplier_term), values

        (jacobian, hessian), values = jax.jacfwd(with_values, has_aux=True)(x)
        is_affine = self.model.has_affine_constraints
        hessian = jnp.zeros_like(hessian) if is_affine else finite_part(hessian)
        return LinearisedConstraints(values=values, jacobian=jacobian, hessian=hessian)


def _batch_size(problem: Problem) -> int:
    """How many scenarios forward mode visits at once.

    Their tangents should stay in cache, and yet they should share the work that depends on x alone.
    """
    per_scenario = 2 * problem.num_variables * problem.outputs_per_scenario
    k = working_size(problem)
    return by_chunk_budget(lambda budget: max(_LEAST_BATCH, min(budget // per_scenario, k)))
