"""The working set: the few scenarios, and the constraints among theirs, that the solver imposes.

This module has the record of a working set. It also says how large one is and how often it moves,
which both follow from the sizes of the game. `screening` chooses what goes into it. A game has n
variables, and S scenarios of m constraints each. Its working set has k scenarios, and r of their k
m constraints are selected.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._problem.problem import Problem
from .._runtime.arrays import positive_or
from .priorities import as_fraction, multiplier_size
from .selection import Selection

# Selecting among the constraints pays only if there are so many times more than are wanted.
_SELECTION_GAIN = 2
_LEAST_NEWCOMERS = 8  # Places for scenarios beyond the n that can bind.

# The constants below were measured on a CPU, with the suites `affine` and `grids`. No answer
# depends on them. In the first two, the unit of time is what a pass takes for one output of one
# scenario.
_FIXED_STEP_COST = 8000  # What a Newton step takes, however small it is.
_PRODUCTS_PER_ENTRY = 120  # The multiplications that a matrix product does in one unit.
_STEPS_FOR_PASS = 0.4  # The steps between two passes take this part of the time of a pass.
_LEAST_STEPS = 3  # With fewer between two passes, the iterate does not get near the constraints.
_STEPS_IN_CHEAP_PASS = 8  # A pass that costs g times as many steps earns g times the room.
_MOST_GROWTH = 3  # The largest such g.


def working_size(problem: Problem) -> int:
    """k, which is room for n binding scenarios, and for max(8, n / 2) newcomers beside them.

    Scenarios with few constraints are cheap, and each says little. So more of them come in, for as
    long as all their constraints can be imposed with no selection.
    """
    n, m = problem.num_variables, problem.num_constraints
    if m == 0:
        return 1
    needed = n + max(_LEAST_NEWCOMERS, n // 2)
    cheap = _SELECTION_GAIN * _constraints_wanted(problem) // max(m, _SELECTION_GAIN)
    return min(problem.num_scenarios, max(needed, cheap))


def num_working_constraints(problem: Problem) -> int:
    """r, which is how many of the working scenarios' constraints enter the KKT matrix.

    It is all k m of them, unless that is more than twice as many as are wanted.
    """
    wanted = _constraints_wanted(problem)
    available = working_size(problem) * problem.num_constraints
    return wanted if available > _SELECTION_GAIN * wanted else available


def steps_between_passes(problem: Problem) -> int:
    """How many Newton steps to take on a working set that is still moving.

    Fewer steps between two passes save many steps in all, but take a few more passes. So the number
    grows with what a pass costs. If only some of the working scenarios' constraints are selected,
    choosing and differentiating them takes several steps' time too, so the number is doubled.
    """
    r = num_working_constraints(problem)
    steps = max(_LEAST_STEPS, int(_STEPS_FOR_PASS * _pass_in_steps(problem, r)))
    is_selected = r < working_size(problem) * problem.num_constraints
    return 2 * steps if is_selected else steps


def _constraints_wanted(problem: Problem) -> int:
    """Room for each constraint's worst scenario, and for a few times the n that can bind.

    A larger working set needs fewer passes. An affine game linearises it only once for each pass,
    so it gets more room if passes are most of its work.
    """
    model, m = problem.model, problem.num_constraints
    room = 3 * problem.num_variables + 16
    if model.has_quadratic_costs and model.has_affine_constraints:
        growth = int(_pass_in_steps(problem, m + room) / _STEPS_IN_CHEAP_PASS)
        room *= min(max(growth, 1), _MOST_GROWTH)
    return m + room


def _pass_in_steps(problem: Problem, r: int) -> float:
    """A rough count of the Newton steps on r constraints that take as long as one full pass.

    A step has a fixed cost, reads the r by n Jacobian a few times, and multiplies it by itself. A
    pass computes n + m outputs in each of S scenarios. So the count is

        S (n + m) / (fixed cost + r n (1 + n / products per entry)).
    """
    n = problem.num_variables
    one_step = _FIXED_STEP_COST + r * n * (1 + n / _PRODUCTS_PER_ENTRY)
    return problem.num_scenarios * problem.outputs_per_scenario / one_step


class ScenarioMultipliers(NamedTuple):
    """Distinct scenarios, with the multipliers of all their constraints.

    Attributes:
        indices: Which scenarios they are.
        multipliers: A row for each.
    """

    indices: Int[Array, " k"]
    multipliers: Float[Array, "k m"]

    @classmethod
    def largest(cls, problem: Problem, multipliers: Float[Array, "S m"]) -> "ScenarioMultipliers":
        """The k scenarios whose multipliers are largest.

        Each multiplier counts relative to the largest that its constraint has in any scenario.
        """
        scenarios = problem.scenarios
        sizes = multiplier_size(multipliers, scenarios.max(jnp.abs(multipliers)))
        _, indices = scenarios.top(sizes, working_size(problem))
        _, of_chosen = scenarios.take(indices, multipliers)
        return cls(indices=indices, multipliers=of_chosen)


class WorkingSet(NamedTuple):
    """Distinct scenarios, and a selection of their constraints.

    Attributes:
        indices: Which scenarios they are.
        selection: The constraints that are imposed.
        recency: It is 1 for a scenario that had a multiplier when the set was chosen, and halves
            with each choice at which it has none.
        varies: Whether each constraint is known to differ between these scenarios. It is `None` if
            all their constraints are selected.
        is_newcomer: Which selected constraints were not imposed before the set was last chosen.
    """

    indices: Int[Array, " k"]
    selection: Selection
    recency: Float[Array, " k"]
    varies: Bool[Array, " m"] | None
    is_newcomer: Bool[Array, " r"]

    @classmethod
    def first(cls, problem: Problem) -> "WorkingSet":
        """A placeholder with the first k scenarios, and the first r of their constraints."""
        k, m = working_size(problem), problem.num_constraints
        r = num_working_constraints(problem)
        selection = Selection.everything((k, m))
        varies = None
        if r < k * m:
            position = np.minimum(np.arange(k * m, dtype=np.int32), r)
            selection = Selection(
                chosen=jnp.asarray(position[:r]), position=jnp.asarray(position), shape=(k, m)
            )
            varies = jnp.ones(m, bool)
        return cls(
            indices=jnp.arange(k, dtype=jnp.int32),
            selection=selection,
            recency=jnp.zeros(k, jnp.float32),
            varies=varies,
            is_newcomer=jnp.zeros(r, bool),
        )

    def with_scenarios(self, new: ScenarioMultipliers) -> tuple["WorkingSet", Float[Array, " r"]]:
        """A working set of the `new` scenarios, and the multipliers of its selected constraints.

        It selects the r constraints whose multipliers are largest. Every recency starts from zero.
        """
        selection = self.selection
        if selection.chosen is not None:
            priority = as_fraction(jnp.abs(new.multipliers)).ravel()
            _, chosen = jax.lax.top_k(priority, len(selection.chosen))
            selection = Selection.of(chosen, selection.shape)
        working = self._replace(
            indices=new.indices, selection=selection, recency=jnp.zeros_like(self.recency)
        )
        return working, selection.take(new.multipliers)

    def constraint_weights(self, scales: Float[Array, " r"]) -> Float[Array, " m"]:
        """The factors that make violations comparable: one over each constraint's largest scale.

        A constraint that is the same in every scenario gets zero. It cannot tell scenarios apart,
        and when it binds it would hide the constraints that can. A constraint is taken to be such
        if its `scales` are equal wherever it is selected, unless `varies` says otherwise.
        """
        largest, minus_smallest = self.selection.largest_by_constraint(
            [scales, -scales], least=-np.inf
        )
        varies = (largest > -minus_smallest) | (largest == 0)
        if self.varies is not None:
            varies |= self.varies
        return jnp.where(varies, 1 / positive_or(largest, 1), 0)
