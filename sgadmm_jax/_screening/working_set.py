"""The working set: the few scenarios, and the constraints among theirs, that the solver imposes.

This module has the record of a working set, and its size, which is fixed for a game. `screening`
chooses what goes into it. A game has n variables, and S scenarios of m constraints each. Its
working set has k scenarios, and r of their k m constraints are selected.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._problem.problem import Problem
from .._runtime.arrays import positive_or
from .._runtime.reductions import maxima_and_sums
from .priorities import as_fraction, multiplier_size
from .selection import Selection

# Selecting among the constraints pays only if there are so many times more than are wanted.
_SELECTION_GAIN = 2
_LEAST_NEWCOMERS = 8  # Places for scenarios beyond the n that can bind.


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


def _constraints_wanted(problem: Problem) -> int:
    """Room for each constraint's worst scenario, and for a few times the n that can bind."""
    return problem.num_constraints + 3 * problem.num_variables + 16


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
    """

    indices: Int[Array, " k"]
    selection: Selection
    recency: Float[Array, " k"]
    varies: Bool[Array, " m"] | None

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
        table = self.selection.to_table(scales, otherwise=-1)
        negated = jnp.where(table >= 0, -table, -jnp.inf)
        largest, minus_smallest = maxima_and_sums([table, negated], axis=0, least=-np.inf)
        varies = (largest > -minus_smallest) | (largest == 0)
        if self.varies is not None:
            varies |= self.varies
        return jnp.where(varies, 1 / positive_or(largest, 1), 0)
