"""Where a solve sets out from.

The solver knows one kind of start, `Start`, which has flat vectors in its own variables. A user's
`warm_start` first becomes a `WarmStart`, which has the parts of a solution that fit this game and
is still shaped as the user wrote it. The formulation completes that to a `Start`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._runtime.mesh import PerScenario
from .._runtime.scalars import Flag
from .layout import flatten
from .problem import Problem


class Start(NamedTuple):
    """A point in the variables of the problem that is solved, which may be a lifted one.

    Attributes:
        x: The first stage.
        per_scenario: The pair of `y` and `multipliers`, marked as having a row for each scenario.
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
        """Those of the constraints, or `None` if they are all zero."""
        return self.per_scenario.arrays[1]


class WarmStart(NamedTuple):
    """The parts of an earlier solution that fit this game. A part that does not fit is `None`.

    Attributes:
        x: Each player's first stage.
        is_solved: Whether that solve succeeded. If not, its multipliers are not used.
        multipliers: Those of each constraint function, for the costs as the solver weighs them.
        recourse: The second stage.
        added: The variables and the multipliers that lifting added.
    """

    x: tuple[PyTree, ...]
    is_solved: Flag | Any
    multipliers: PerScenario | None = None
    recourse: PerScenario | None = None
    added: tuple[Array, PerScenario] | None = None


def multipliers_of(problem: Problem, warm: WarmStart) -> Float[Array, "S m"] | None:
    """A warm start's multipliers as one table. They are zero unless its solve succeeded."""
    if warm.multipliers is None:
        return None
    scenarios = problem.scenarios
    given = flatten(warm.multipliers.arrays, problem.dtype, (scenarios.padded_count,))
    given = jnp.pad(given, ((0, 0), (0, problem.num_constraints - given.shape[1])))
    # An inequality's multiplier must not be negative, whatever game it came from.
    has_right_sign = problem.model.is_equality[None, :] | (given > 0)
    return jnp.where(warm.is_solved & has_right_sign & scenarios.is_real[:, None], given, 0)


def one_stage_start(problem: Problem, x0: Float[Array, " n"], warm: WarmStart | None) -> Start:
    """The start of a smooth game of one stage. A warm start that is not finite gives way to x0."""
    if warm is None:
        return Start.of(x=jnp.asarray(x0), y=None, multipliers=None)
    warm_x = problem.model.flatten(warm.x)
    x = jnp.where(jnp.isfinite(warm_x).all(), warm_x, x0)
    return Start.of(x=x, y=None, multipliers=multipliers_of(problem, warm))
