"""Split a smooth game of one stage for ADMM.

ADMM cuts a game into *blocks*, and solves a small game for each. Every block here has a copy of all
of x, which a *penalty* draws towards the blocks' consensus. A splitting builds those blocks, and
translates between them and the points that the solver's loop checks. Such a point has x, and the
multipliers of only the *working set*, which is a few scenarios that the loop's memory names.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._admm.algorithm import Iterate
from .._admm.binding_penalty import BindingPenalty
from .._admm.blocks import Blocks
from .._admm.consensus import Consensus
from .._admm.penalty import Scales
from .._admm.splitting import Splitting
from .._admm.variables import UserVariables, scenario_blocks
from .._kkt.system import Vector
from .._newton.scaling import Scaling
from .._problem.formulation import Evaluation
from .._problem.problem import Problem
from .._problem.scenarios import Scenarios
from .._results.admm_state import ShownBlocks
from .._runtime.arrays import positive_or
from .memory import Memory
from .repeats import with_even_repeats
from .working_set import ScenarioMultipliers, WorkingSet

# A block of weight zero would have no cost, and so no penalty. It gets this over the number of
# blocks instead.
_LEAST_WEIGHT = 1e-9


class _OneStage(Splitting):
    """What both splittings of such a game share."""

    problem: Problem

    def blank_penalty(self) -> BindingPenalty:
        return BindingPenalty.blank(self.blocks)

    def scales(self, evaluation: Evaluation, scaling: Scaling) -> Scales:
        """The scales for the penalties, which come from the costs alone.

        Large penalties inflate the multipliers, so penalties that followed those could grow without
        limit. A variable's *cost scale* is the change of its player's cost when it moves by its own
        scale. One with no cost gets the largest cost scale of its player.
        """
        memory, system = evaluation.memory, evaluation.linearisation.system
        primal_scales = scaling.unknowns[: self.problem.num_variables]
        hessian = memory.cost_model.costs.hessian
        terms = memory.round.full_pass.gradient_size + jnp.abs(hessian) @ primal_scales
        cost_scales = terms * primal_scales
        (largest_of_player,) = system.by_player(jnp.max, [cost_scales])
        if_costless = positive_or(largest_of_player, positive_or(cost_scales.max(), 1))
        return Scales(
            primal_scales=primal_scales[None],
            equation_scales=(positive_or(cost_scales, if_costless) / primal_scales)[None],
            hessian=hessian,
        )

    def show(self, iterate: Iterate) -> tuple[PyTree, ShownBlocks]:
        return UserVariables(self.problem).show(self.blocks, iterate)

    def _copies_of_x(self, point: Vector) -> Array:
        n = self.problem.num_variables
        return jnp.broadcast_to(point[None, :n], (self.blocks.scenarios.padded_count, n))

    def _within_bounds(self, x: Array) -> Array:
        return jnp.clip(x, self.problem.model.lower, self.problem.model.upper)


class AllScenarios(_OneStage):
    """A block for each scenario, as in Li et al., "Scenario-Game ADMM"."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.blocks = scenario_blocks(problem)

    def copies_at(self, point: Vector, memory: Memory) -> tuple[Array, Array]:
        assert memory.multipliers is not None
        return self._copies_of_x(point), memory.multipliers

    def point_at(self, iterate: Iterate, memory: Memory) -> tuple[Vector, Memory]:
        """The loop's point and memory for an iterate of ADMM.

        The working set takes the scenarios with the largest multipliers. The memory keeps the
        multipliers of all scenarios.
        """
        x = self._within_bounds(iterate.x)
        table = self.blocks.consensus.without_padding(iterate.copies.multipliers)
        table = with_even_repeats(self.problem, x, table)
        working, multipliers = memory.round.working.with_scenarios(
            ScenarioMultipliers.largest(self.problem, table)
        )
        memory = _with_working_set(memory, working)._replace(multipliers=table)
        return jnp.concatenate([x, multipliers]), memory


class WorkingScenarios(_OneStage):
    """A block for each working scenario, with its constraints and a sampled scenario's costs.

    The costs are those of evenly spaced scenarios, which are a sample of all. They are shifted, so
    that their mean has the true gradient at the `evaluation`'s point.
    """

    def __init__(self, problem: Problem, evaluation: Evaluation) -> None:
        self.problem = problem
        model, linearisation = problem.model, evaluation.linearisation
        indices = evaluation.memory.round.working.indices
        x, size = linearisation.point[: problem.num_variables], len(indices)
        evenly_spaced = np.arange(size) * problem.num_scenarios // size
        (sample,) = problem.scenarios.take(jnp.asarray(evenly_spaced, jnp.int32))
        (working,) = problem.scenarios.take(indices)

        weights = positive_or(sample.weights / sample.weights.sum(), _LEAST_WEIGHT / size)
        gradient = weights @ sample.map(lambda theta: model.gradient(x, theta))
        pairs = Scenarios(
            data=(sample.data, working.data), weights=weights, index=indices, count=size
        )
        self.blocks = Blocks(
            model=model,
            consensus=Consensus(pairs),
            shared=tuple(range(problem.num_variables)),
            is_affine=model.has_quadratic_costs and model.has_affine_constraints,
            can_prove_infeasible=False,
            gradient_shift=(linearisation.gradient - gradient) / weights.sum(),
        )

    def copies_at(self, point: Vector, memory: Memory) -> tuple[Array, Array]:
        multipliers = memory.round.working.selection.to_table(point[self.problem.num_variables :])
        return self._copies_of_x(point), multipliers

    def point_at(self, iterate: Iterate, memory: Memory) -> tuple[Vector, Memory]:
        """The loop's point and memory for an iterate of ADMM.

        The working scenarios stay. Among their constraints, those with the largest multipliers are
        selected.
        """
        old = memory.round.working
        chosen = ScenarioMultipliers(indices=old.indices, multipliers=iterate.copies.multipliers)
        working, multipliers = old.with_scenarios(chosen)
        memory = _with_working_set(memory, working._replace(recency=old.recency))
        return jnp.concatenate([self._within_bounds(iterate.x), multipliers]), memory


def _with_working_set(memory: Memory, working: WorkingSet) -> Memory:
    return memory._replace(round=memory.round._replace(working=working))
