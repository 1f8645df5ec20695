"""Split a smooth game of one stage for ADMM. Every block has a copy of all of x."""

import jax.numpy as jnp
import numpy as np

from .._admm.algorithm import Admm
from .._admm.blocks import Blocks
from .._admm.method import ADMM
from .._admm.penalty import Scales
from .._admm.splitting import Splitting, variable_columns
from .._kkt.system import Vector
from .._newton.scaling import Units
from .._problem.formulation import Evaluation
from .._problem.scenarios import Scenarios
from .._runtime.arrays import positive_or
from .formulation import Screened
from .memory import Memory
from .screening import Held, WorkingSet

_LEAST_WEIGHT = 1e-9  # Of all blocks together. A block with no cost would have no penalty.


class _OneStage(Splitting):
    """What both splittings of such a game share."""

    def __init__(self, formulation: Screened, evaluation: Evaluation, units: Units) -> None:
        self.problem = formulation.problem
        self.linearisation = evaluation.linearisation
        self.memory: Memory = evaluation.memory
        self.units = units
        self.x, self.multipliers = jnp.split(self.linearisation.point, [self.problem.variables])

    def scales(self, memory: Memory) -> Scales:
        n = self.problem.variables
        return Scales(
            length=self.units.point[:n],
            force=self.units.values[:n],
            row=positive_or(memory.scales.unit, 1),
            curvature=variable_columns(self.linearisation.system)[:n],
        )

    def _point(self, admm: Admm, multipliers: Vector) -> Vector:
        model = self.problem.model
        return jnp.concatenate([jnp.clip(admm.answer, model.lower, model.upper), multipliers])


class AllScenarios(_OneStage):
    """The paper's splitting: a block for each scenario."""

    def blocks(self) -> Blocks:
        return Blocks(self.problem.model, self.problem.scenarios)

    def start(self, method: ADMM, scales: Scales) -> Admm:
        return Admm.start(self.blocks(), method, self.x, self.memory.multipliers, scales)

    def adopt(self, memory: Memory, admm: Admm) -> tuple[Vector, Memory]:
        """The working set takes the largest multipliers, and the memory keeps them all."""
        table = jnp.where(self.problem.scenarios.real[:, None], admm.copies.multipliers, 0)
        working, multipliers = memory.round.working.holding(Held.heaviest(self.problem, table))
        memory = _with_working_set(memory, working)._replace(multipliers=table)
        return self._point(admm, multipliers), memory


class WorkingScenarios(_OneStage):
    """A block has the constraints of one working scenario, and the costs of one sampled one."""

    def blocks(self) -> Blocks:
        """The costs are shifted, so that their mean has the true gradient at the point."""
        problem, index = self.problem, self.memory.round.working.index
        scenarios, size = problem.scenarios, len(index)
        evenly_spaced = np.arange(size) * problem.count // size
        (sample,) = scenarios.take(jnp.asarray(evenly_spaced, jnp.int32))
        (working,) = scenarios.take(index)

        weights = positive_or(sample.weights / sample.weights.sum(), _LEAST_WEIGHT / size)
        gradient = weights @ sample.map(lambda theta: problem.model.gradient(self.x, theta))
        shift = (self.linearisation.gradient - gradient) / weights.sum()
        pairs = Scenarios(
            data=(sample.data, working.data), weights=weights, index=index, count=size
        )
        return Blocks(problem.model, pairs, shift)

    def start(self, method: ADMM, scales: Scales) -> Admm:
        table = self.memory.round.working.selection.spread(self.multipliers)
        return Admm.start(self.blocks(), method, self.x, table, scales)

    def adopt(self, memory: Memory, admm: Admm) -> tuple[Vector, Memory]:
        old = memory.round.working
        held = Held(index=old.index, multipliers=admm.copies.multipliers)
        working, multipliers = old.holding(held)
        memory = _with_working_set(memory, working._replace(memory=old.memory))
        return self._point(admm, multipliers), memory


def _with_working_set(memory: Memory, working: WorkingSet) -> Memory:
    return memory._replace(round=memory.round._replace(working=working))
