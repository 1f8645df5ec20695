"""How the answer to a game with a second stage, kinks or risk moves with its data.

`_solve.implicit` uses this module for the derivative of a solve. `_newton.sensitivity`
differentiates the KKT conditions, and this module lays the changes out as users see them. The game
has been *lifted* to make it smooth, so the subgradients at its kinks and the thresholds of its
CVaRs are among the variables.

There are n first-stage variables x, and S *blocks*, each with k variables y and m constraints. A
block is one scenario, one node of a scenario tree, or one member of an aggregative game. The blocks
lie in T *tiles* of c. Their equations and multipliers are divided by their *block weights*, which
are about their probabilities.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kkt.system import Vector
from .._kkt.tiles import to_tiles
from .._newton.sensitivity import Barrier, partial_jvp, sensitivity
from .._problem.formulation import Answer, Values
from .._problem.structure import Members
from .._reformulate.lifted import TwoStageProblem
from .._reformulate.lifted_points import LiftedMultipliers, WithBounds, mean_costs, values_of
from .._runtime.scalars import AnyFlag
from .block_layout import BlockLayout
from .formulation import Extensive
from .game import ExtensiveGame


def tangents_of(
    problem: TwoStageProblem, moving: TwoStageProblem, answer: Answer, barrier: Barrier
) -> tuple[Values, AnyFlag]:
    """The change of the answer's values when the problem changes, and whether it was found.

    `moving` is the problem's change, with `None` for each leaf that stays. The `barrier` says how
    slack constraints and bounds resist, if they do.
    """
    formulation, duals = Extensive(problem), answer.for_derivatives
    assert answer.values.lifted is not None
    x, per_scenario = answer.values.lifted
    y, multipliers, multipliers_alone = per_scenario.arrays
    barrier = Barrier(
        smoothing=_barrier_by_entry(
            problem, formulation.layout, barrier.smoothing, covers_added=False
        ),
        relaxation=_barrier_by_entry(
            problem, formulation.layout, barrier.relaxation, covers_added=True
        ),
    )
    tangent = sensitivity(
        ExtensiveGame,
        data=problem,
        moving=moving,
        point=formulation.as_point(x, y, multipliers),
        bound_duals=formulation.as_point(duals.x, duals.y.arrays, 0 * multipliers),
        barrier=barrier,
    )
    x, y, _ = formulation.by_scenario(tangent.point)
    dx, dy, d_multipliers = formulation.by_scenario(tangent.change)

    d_alone = None if multipliers_alone is None else 0 * d_multipliers
    if formulation.negligible and barrier.relaxation is None:
        dy, d_alone = _move_negligible(formulation, moving, answer, barrier, dx=dx, dy=dy)

    d_costs = partial_jvp(lambda moved: mean_costs(moved, x, y), problem, moving)
    d_costs += jax.jvp(lambda x, y: mean_costs(problem, x, y), (x, y), (dx, dy))[1]
    block_weights = formulation.untile(formulation.layout.block_weights)
    dx_lower, dy_lower, _ = formulation.by_scenario(tangent.bound_duals[0])
    dx_upper, dy_upper, _ = formulation.by_scenario(tangent.bound_duals[1])
    changes = values_of(
        problem,
        costs=d_costs,
        x=WithBounds(variables=dx, lower=dx_lower, upper=dx_upper),
        y=WithBounds(variables=dy, lower=block_weights * dy_lower, upper=block_weights * dy_upper),
        multipliers=LiftedMultipliers(
            for_users=block_weights * d_multipliers, scaled=d_multipliers, alone=d_alone
        ),
    )
    return changes, tangent.is_found


def _move_negligible(
    formulation: Extensive,
    moving: TwoStageProblem,
    answer: Answer,
    barrier: Barrier,
    *,
    dx: Float[Array, " n"],
    dy: Float[Array, "S k"],
) -> tuple[Float[Array, "S k"], Float[Array, "S m"]]:
    """Let each negligible second stage move as it does by itself, while x moves by `dx`.

    A scenario is *negligible* if its costs count for so little that its second stage was solved
    again by itself, at a fixed x. So that separate solve is differentiated too. The result is `dy`
    with those changes, and the changes of the separate solve's multipliers.
    """
    negligible, duals, lifted = formulation.negligible, answer.for_derivatives, answer.values.lifted
    assert negligible is not None and lifted is not None
    y, _, multipliers = lifted[1].arrays
    point = negligible.with_even_tail(formulation.as_point(lifted[0], y, multipliers))
    is_tail_weight = formulation.layout.is_tail_weight[0].T
    d_tail_weights = jnp.where(is_tail_weight & (not negligible.has_lone_averse_player), dy, 0)

    def second_stages(data: tuple[TwoStageProblem, Vector]) -> ExtensiveGame:
        return ExtensiveGame(data[0], is_recourse_only=True, fixed_at=data[1])

    tangent = sensitivity(
        second_stages,
        data=(formulation.problem, point),
        moving=(moving, formulation.as_point(dx, d_tail_weights, 0 * multipliers)),
        point=point,
        bound_duals=formulation.as_point(duals.x, duals.y_alone.arrays, 0 * multipliers),
        barrier=barrier,
    )
    _, dy_alone, d_multipliers = formulation.by_scenario(tangent.change)
    return jnp.where(duals.is_negligible.arrays & ~is_tail_weight, dy_alone, dy), d_multipliers


def _barrier_by_entry(
    problem: TwoStageProblem, layout: BlockLayout, coefficient: Array | None, *, covers_added: bool
) -> Vector | None:
    """A barrier's coefficient for each unknown, in the weighting of the blocks' own equations.

    A block's equations are divided by its weight, and so is its coefficient. In an aggregative game
    it is only divided among the copies of each constraint. The subgradients and the constraints
    that lifting added get a barrier only if it `covers_added`.
    """
    if coefficient is None:
        return None
    in_x = jnp.where(layout.stages.x.is_subgradient & (not covers_added), 0, coefficient)
    in_y = jnp.where(layout.stages.y.is_subgradient & (not covers_added), 0, coefficient)
    in_constraints = jnp.where(
        layout.is_user_constraint[None, :, None] | covers_added, coefficient, 0
    )
    members = problem.lifted.base.members
    if members is not None:
        copies = _copies_of_constraints(problem, layout, members)
        return layout.tiles.join(in_x, in_y, in_constraints / copies)
    weights = layout.padded_weights
    return layout.tiles.join(in_x, in_y / weights, in_constraints / weights)


def _copies_of_constraints(
    problem: TwoStageProblem, layout: BlockLayout, members: Members
) -> Float[Array, "T m c"]:
    """How many members hold a copy of each constraint. The copies share one barrier.

    Each member's block has slots for the shared constraints of a few scenarios. The scenarios are
    dealt to all slots in order, and start over when they run out.
    """
    slot = np.array(members.scenario_of_constraint, np.int32)[None, :]
    num_slots = slot.max(initial=0) + 1
    scenario = (
        problem.scenarios.original_index[:, None] * num_slots + slot
    ) % members.num_scenarios
    copies = (members.num_members * num_slots - 1 - scenario) // members.num_scenarios + 1
    copies = jnp.pad(copies, ((0, 0), (0, problem.num_constraints - slot.size)), constant_values=1)
    return to_tiles(copies.astype(problem.dtype), layout.tiles.shape)
