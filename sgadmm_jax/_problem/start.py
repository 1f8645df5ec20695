"""Where a solve sets out from.

The solver knows one kind of start, `Start`, which has flat vectors in its own variables. Those may
be the variables of a *lifted* game, which has more than the user's, for its kinks and its CVaRs. A
user's `warm_start` first becomes a `WarmStart`, which has the parts of a solution that fit this
game and is still shaped as the user wrote it. `one_stage_start` completes that to a `Start`, or for
a lifted game `_reformulate.lifted_points` does.

In shapes, n counts the first stage's variables and S the scenarios. Each scenario has k variables
and m constraints.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._runtime.mesh import PerScenario
from .._runtime.scalars import AnyFlag
from .layout import flatten
from .problem import Problem


class Start(NamedTuple):
    """A point in the variables of the problem that is solved, which may be a lifted one.

    Attributes:
        x: The first stage.
        per_scenario: The pair of `y` and `multipliers`, marked so that a mesh shards them.
    """

    x: Float[Array, " n"]
    per_scenario: PerScenario

    @classmethod
    def of(cls, *, x: Array, y: Array | None, multipliers: Array | None) -> "Start":
        return cls(x=x, per_scenario=PerScenario((y, multipliers)))

    @property
    def y(self) -> Float[Array, "S k"]:
        """The second stage, or `None` in a game of one stage."""
        return self.per_scenario.arrays[0]

    @property
    def multipliers(self) -> Float[Array, "S m"]:
        """The multipliers of the constraints, or `None` if they are all zero."""
        return self.per_scenario.arrays[1]


class WarmStart(NamedTuple):
    """The parts of an earlier solution that fit this game. A part that does not fit is `None`.

    Attributes:
        x: Each player's first stage.
        is_solved: Whether that solve succeeded. If not, its multipliers are not used.
        multipliers: The multipliers of each constraint function. They belong to the costs as the
            solver weighs them.
        recourse: The second stage.
        added: The variables and the multipliers that the lifted game has beyond the user's.
    """

    x: tuple[PyTree, ...]
    is_solved: AnyFlag
    multipliers: PerScenario | None = None
    recourse: PerScenario | None = None
    added: tuple[Array, PerScenario] | None = None


def multipliers_of(problem: Problem, warm: WarmStart) -> Float[Array, "S m"] | None:
    """A warm start's multipliers as one table, or `None` if it has none.

    They are all zero unless its solve succeeded. Padding scenarios get zeros, and so do any
    constraints that the problem has after those of the warm start.
    """
    if warm.multipliers is None:
        return None
    scenarios = problem.scenarios
    table = flatten(warm.multipliers.arrays, problem.dtype, (scenarios.padded_count,))
    table = jnp.pad(table, ((0, 0), (0, problem.num_constraints - table.shape[1])))
    # An inequality's multiplier must not be negative, whatever game it came from.
    has_right_sign = problem.model.is_equality[None, :] | (table > 0)
    is_usable = warm.is_solved & has_right_sign & scenarios.is_real[:, None]
    return jnp.where(is_usable, table, 0)


def one_stage_start(problem: Problem, x0: Float[Array, " n"], warm: WarmStart | None) -> Start:
    """The start of a smooth game of one stage. A warm start that is not finite gives way to x0."""
    if warm is None:
        return Start.of(x=jnp.asarray(x0), y=None, multipliers=None)
    warm_x = problem.model.flatten(warm.x)
    x = jnp.where(jnp.isfinite(warm_x).all(), warm_x, x0)
    return Start.of(x=x, y=None, multipliers=multipliers_of(problem, warm))
