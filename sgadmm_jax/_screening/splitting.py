"""Split a smooth game of one stage for ADMM. Every block has a copy of all of x."""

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
from .screening import Held, WorkingSet

_LEAST_WEIGHT = 1e-9  # Of all blocks together. A block with no cost would have no penalty.


class _OneStage(Splitting):
    """What both splittings of such a game share."""

    problem: Problem

    def blank_penalty(self) -> BindingPenalty:
        return BindingPenalty.blank(self.blocks)

    def scales(self, evaluation: Evaluation, units: Scaling) -> Scales:
        """They come from the costs alone.

        Stiff penalties inflate the multipliers, so penalties that followed those could grow without
        limit. A variable with no cost is taken to do as much work as any other of its player.
        """
        memory, system = evaluation.memory, evaluation.linearisation.system
        length, curvature = (
            units.unknowns[: self.problem.num_variables],
            memory.cost_model.costs.curvature,
        )
        work = (memory.round.survey.gradient_size + jnp.abs(curvature) @ length) * length
        (most_of_player,) = system.by_player(jnp.max, [work])
        work = positive_or(work, positive_or(most_of_player, positive_or(work.max(), 1)))
        return Scales(
            primal_scales=length[None], equation_scales=(work / length)[None], hessian=curvature
        )

    def show(self, iterate: Iterate) -> tuple[PyTree, ShownBlocks]:
        return UserVariables(self.problem).show(self.blocks, iterate)

    def _copies_of_x(self, point: Vector) -> Array:
        n = self.problem.num_variables
        return jnp.broadcast_to(point[None, :n], (self.blocks.scenarios.padded_count, n))

    def _within_bounds(self, x: Array) -> Array:
        return jnp.clip(x, self.problem.model.lower, self.problem.model.upper)


class AllScenarios(_OneStage):
    """The paper's splitting: a block for each scenario."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.blocks = scenario_blocks(problem)

    def copies_at(self, point: Vector, memory: Memory) -> tuple[Array, Array]:
        assert memory.multipliers is not None
        return self._copies_of_x(point), memory.multipliers

    def point_at(self, iterate: Iterate, memory: Memory) -> tuple[Vector, Memory]:
        """The working set takes the largest multipliers, and the memory keeps them all."""
        x = self._within_bounds(iterate.x)
        table = self.blocks.consensus.without_padding(iterate.copies.multipliers)
        table = with_even_repeats(self.problem, x, table)
        working, multipliers = memory.round.working.holding(Held.heaviest(self.problem, table))
        memory = _with_working_set(memory, working)._replace(multipliers=table)
        return jnp.concatenate([x, multipliers]), memory


class WorkingScenarios(_OneStage):
    """A block has the constraints of one working scenario, and the costs of one sampled one.

    The costs are shifted, so that their mean has the true gradient at the `evaluation`'s point.
    """

    def __init__(self, problem: Problem, evaluation: Evaluation) -> None:
        self.problem = problem
        model, linearisation = problem.model, evaluation.linearisation
        index = evaluation.memory.round.working.index
        x, size = linearisation.point[: problem.num_variables], len(index)
        evenly_spaced = np.arange(size) * problem.num_scenarios // size
        (sample,) = problem.scenarios.take(jnp.asarray(evenly_spaced, jnp.int32))
        (working,) = problem.scenarios.take(index)

        weights = positive_or(sample.weights / sample.weights.sum(), _LEAST_WEIGHT / size)
        gradient = weights @ sample.map(lambda theta: model.gradient(x, theta))
        pairs = Scenarios(
            data=(sample.data, working.data), weights=weights, index=index, count=size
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
        multipliers = memory.round.working.selection.spread(point[self.problem.num_variables :])
        return self._copies_of_x(point), multipliers

    def point_at(self, iterate: Iterate, memory: Memory) -> tuple[Vector, Memory]:
        old = memory.round.working
        held = Held(index=old.index, multipliers=iterate.copies.multipliers)
        working, multipliers = old.holding(held)
        memory = _with_working_set(memory, working._replace(memory=old.memory))
        return jnp.concatenate([self._within_bounds(iterate.x), multipliers]), memory


def _with_working_set(memory: Memory, working: WorkingSet) -> Memory:
    return memory._replace(round=memory.round._replace(working=working))
