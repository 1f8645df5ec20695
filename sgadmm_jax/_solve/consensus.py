"""ADMM as the loop's move: over all scenarios, over the working set, or as progressive hedging."""

import abc
import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._admm.algorithm import Admm, run
from .._admm.blocks import Blocks
from .._admm.history import Reference, admm_entries
from .._admm.penalty import Penalty, Scales
from .._extensive.paths import Paths
from .._extensive.terms import joined, pick
from .._kkt.arrow import Arrow
from .._kkt.dense import Dense
from .._kkt.system import System, Vector
from .._kkt.tiles import untiled
from .._newton.linearisation import Linearisation
from .._newton.scaling import Units
from .._newton.stopping import Errors
from .._problem.scenarios import Scenarios
from .._problem.view import Aim
from .._problem.warm import multipliers_of
from .._runtime.arrays import positive_or
from .._runtime.control import choose, when
from .._runtime.mesh import agree
from .._screening.screening import Held
from .plan import Verdict
from .settings import start_of
from .state import Scene, State

# ADMM takes an iteration for each digit that is missing before it is judged again. As printed
# it gains them more slowly.
_STRIDE_AS_PRINTED, _LONGEST_STRIDE = 5, 100
_SLICE = 2**24  # Entries of all copies, times the iterations between two looks at the clock.
_ROUND, _REDUCTION = 200, 1e-3  # The most iterations on a working set, and what they aim for.
# After so many idle rounds, each further one softens the penalties by a factor, down to a limit.
_IDLE_BEFORE_SOFTENING, _SOFTENING, _SOFTEST = 5, 0.8, 1e-4
_UNBALANCED = 100  # The residual is so many times the violation, if the penalties are too stiff.


def consensus_for(scene: Scene) -> "Consensus":
    if scene.view.staged:
        return (_Hedging if scene.view.problem.links is None else _OnPaths)(scene)  # type: ignore[attr-defined]
    return (_OnWorkingSet if scene.settings.screening else _OnAll)(scene)


def _softening(errors: Errors, idle: Array) -> Array:
    """The factor on the forces from which adaptive penalties take their least value.

    Those forces include the multipliers, which stiff penalties inflate in turn. ADMM then crawls,
    with the constraints met and the costs far from stationary. This balances the two residuals.
    """
    factor = _SOFTENING ** jnp.maximum(idle - _IDLE_BEFORE_SOFTENING, 0)
    is_too_stiff = errors.residual > _UNBALANCED * errors.violation
    return jnp.where(is_too_stiff, jnp.maximum(factor, _SOFTEST), 1)


class Consensus(abc.ABC):
    """It turns a point into ADMM's state, and that into the next point."""

    def __init__(self, scene: Scene) -> None:
        self.scene, self.problem, self.settings = scene, scene.problem, scene.settings
        self.at, self.rules = scene.at, scene.settings.rules
        self.view: Any = scene.view

    @abc.abstractmethod
    def blocks(self) -> Blocks:
        """Those that are brought to consensus."""

    @abc.abstractmethod
    def scales(self, memory: Any) -> Scales:
        """What ADMM needs to know of the point."""

    @abc.abstractmethod
    def started(self, scales: Scales) -> Admm:
        """With the duals that balance the point's multipliers."""

    @abc.abstractmethod
    def adopted(self, memory: Any, admm: Admm) -> tuple[Vector, Any]:
        """ADMM's latest point, and the view's memory."""

    def carried(self) -> Admm | None:
        """A state like that which the loop carries."""
        return self.started(self.scales(self.scene.look.memory))

    def iterated(
        self, state: State, seen: Verdict, running: Array, usable: Array, otherwise: Vector
    ) -> State:
        """Once under way it goes on while `running`, even if its last point was not `usable`."""
        problem, settings, blocks, plan = self.problem, self.settings, self.blocks(), state.plan
        scales, fresh = self.scales(state.memory), plan.full_iterations == 0
        if state.admm.penalty.stiffness is not None:
            scales = scales._replace(force=scales.force * _softening(self.scene.errors, plan.idle))
        scales = agree(scales, problem.axes)
        admm = when(fresh | plan.forget, lambda _: self.started(scales), state.admm)
        finite = usable & jnp.isfinite(sum(part.sum() for part in scales))
        admm = admm.rescaled(choose(finite, scales, admm.scales))
        if state.history is not None:
            entries = admm_entries(blocks, admm, self._reference(blocks))
            state = state._replace(history=state.history.at[plan.iterations, -5:].set(entries))
        steps = jnp.log10(seen.residual / settings.tol)
        steps *= _STRIDE_AS_PRINTED if self.rules.as_printed else 1
        longest = min(max(_SLICE // (blocks.scenarios.padded * problem.width), 1), _LONGEST_STRIDE)
        steps = jnp.where(usable, jnp.clip(steps, 1, 1 if settings.history else longest), 1)
        moved = running & (usable | ~fresh)
        steps = jnp.minimum(steps.astype(jnp.int32), plan.limit - plan.iterations) * moved
        new = run(blocks, self.rules, admm, agree(steps, problem.axes), settings.stop_below)
        taken, newton_steps = new.iterations - admm.iterations, new.newton_steps - admm.newton_steps
        plan = plan.plus(iterations=taken, full_iterations=taken, newton_steps=newton_steps)
        plan = plan._replace(forget=(plan.aim == Aim.RECOURSE) & ~moved)
        return self._moved(state._replace(plan=plan, admm=new), new, moved, otherwise)

    def _moved(self, state: State, admm: Admm, moved: Array, otherwise: Vector) -> State:
        point, memory = choose(moved, self.adopted(state.memory, admm), (otherwise, state.memory))
        return state._replace(search=state.search._replace(trial=point), memory=memory)

    def _reference(self, blocks: Blocks) -> Reference | None:
        """The equilibrium that the Lyapunov function measures the distance to."""
        if (given := self.settings.reference) is None:
            return None
        multipliers = multipliers_of(self.problem, given._replace(status=0))
        assert multipliers is not None
        return Reference.at(blocks, self.problem.model.flatten(given.x), multipliers)


class _OnAll(Consensus):
    def blocks(self) -> Blocks:
        return Blocks(self.problem.model, self.problem.scenarios)

    def scales(self, memory: Any) -> Scales:
        n, (length, force) = self.view.variables, self.scene.units
        curvature = _columns(self.at.system)[:n]
        return Scales(length[:n], force[:n], positive_or(memory.rows[0], 1), curvature)

    def started(self, scales: Scales) -> Admm:
        x, multipliers = self.at.point[: self.view.variables], self.scene.look.memory.multipliers
        if self.rules.as_printed:  # From x0 itself, with duals of zero unless it is a warm start.
            x, ((_, multipliers),) = start_of(self.problem, self.settings)
        return Admm.start(self.blocks(), self.rules, x, multipliers, scales)

    def _point(self, memory: Any, admm: Admm, held: Held) -> tuple[Vector, Any]:
        model, old = self.problem.model, memory.round.working
        working, multipliers = old.holding(held)
        if self.settings.screening:
            working = working._replace(memory=old.memory)
        point = jnp.concatenate([jnp.clip(admm.answer, model.lower, model.upper), multipliers])
        return point, memory._replace(round=memory.round._replace(working=working))

    def adopted(self, memory: Any, admm: Admm) -> tuple[Vector, Any]:
        multipliers = jnp.where(self.problem.scenarios.real[:, None], admm.copies.multipliers, 0)
        point, memory = self._point(memory, admm, Held.heaviest(self.problem, multipliers))
        return point, memory._replace(multipliers=multipliers)


class _OnWorkingSet(_OnAll):
    """Each round starts afresh, and pairs a working scenario's rows with a sampled one's costs."""

    def blocks(self) -> Blocks:
        """The costs are shifted, so that their mean has the true gradient at the point."""
        problem, index = self.problem, self.scene.look.memory.round.working.index
        everything, k, x = problem.scenarios, len(index), self.at.point[: self.view.variables]
        (sample,) = everything.take(jnp.asarray(np.arange(k) * problem.count // k, jnp.int32))
        weights = positive_or(sample.weights / sample.weights.sum(), 1e-9 / k)
        sampled = weights @ sample.map(lambda theta: problem.model.gradient(x, theta))
        pairs = Scenarios((sample.data, everything.take(index)[0].data), weights, index, k)
        return Blocks(problem.model, pairs, (self.at.gradient - sampled) / weights.sum())

    def started(self, scales: Scales) -> Admm:
        x, multipliers = jnp.split(self.at.point, [self.view.variables])
        multipliers = self.scene.look.memory.round.working.selection.spread(multipliers)
        return Admm.start(self.blocks(), self.rules, x, multipliers, scales)

    def adopted(self, memory: Any, admm: Admm) -> tuple[Vector, Any]:
        return self._point(memory, admm, Held(memory.round.working.index, admm.copies.multipliers))

    def carried(self) -> None:
        return None

    def iterated(
        self, state: State, seen: Verdict, running: Array, usable: Array, otherwise: Vector
    ) -> State:
        first = self.started(agree(self.scales(state.memory), self.problem.axes))
        new = run(self.blocks(), self.rules, first, _ROUND * usable, None, _REDUCTION)
        plan = state.plan.plus(iterations=usable, rounds=usable, newton_steps=new.newton_steps)
        state = state._replace(plan=plan.plus(working_iterations=new.iterations))
        return self._moved(state, new, usable, otherwise)


def _columns(system: System) -> Array:
    """Those of the matrix, or of its mean block. ADMM never has a sparse one."""
    matrix = system.mean_block() if isinstance(system, Arrow) else system
    assert isinstance(matrix, Dense)
    return matrix.columns.T


def _in_model_order(problem: Any, first: int, values: Array) -> Array:
    return joined(problem, values[:first], values[first:])


def hedging_stiffness(at: Linearisation, units: Units) -> Array:
    """Watson and Woodruff's penalty: a variable's cost, over the range that its rows give it.

    The units of Newton's method are generous, and would make hedging crawl.
    """
    slopes = _columns(at.sizes)
    n = slopes.shape[1]
    ranges = jnp.log(units.values[n:, None] / positive_or(slopes[n:], 1))
    rows = jnp.maximum((slopes[n:] > 0).sum(0), 1).astype(slopes.dtype)
    length = jnp.exp(jnp.where(slopes[n:] > 0, ranges, 0).sum(0) / rows)
    length = jnp.where(
        (slopes[n:] > 0).any(0), jnp.maximum(length, units.point[:n]), units.point[:n]
    )
    own = at.system.pool(at.size)[:n] / length + jnp.diagonal(slopes[:n])
    return positive_or(own, units.values[:n] / length)


class _Hedging(Consensus):
    """The consensus is on the first stage alone, with diagonal penalties."""

    def _rows(self, tiles: Array) -> Array:
        return untiled(tiles, self.problem.scenarios.padded)

    def blocks(self) -> Blocks:
        problem, arena = self.problem, self.view.arena
        weights = self._rows(arena.tiles.weight * arena.cost)[:, 0]
        scenarios = dataclasses.replace(problem.scenarios, weights=weights)
        return Blocks(problem.model, scenarios, shared=~self.view.problem.lifted.roles.later)

    def scales(self, memory: Any) -> Scales:
        (n, k, _), (length, force) = self.view.arena.sizes, self.scene.pooled_units
        order = functools.partial(_in_model_order, self.view.problem, n)
        stiffness = hedging_stiffness(self.at, self.scene.pooled_units)
        if d := self.view.prices:  # A mean is as stiff as a member, and a price the reverse.
            own = stiffness[n : n + d] + _columns(self.at.sizes)[n : n + d, d : 2 * d].sum(1)
            stiffness = jnp.concatenate([1 / own, own, stiffness[2 * d :]])
        stiffness = order(stiffness)
        return Scales(
            order(length[: n + k]), order(force[: n + k]), force[n + k :], jnp.diag(stiffness)
        )

    def copies(self) -> tuple[Array, Array]:
        """Each block's variables and multipliers at the point."""
        x, y, multipliers = self.view.rows_of(self.at.point)
        return joined(self.view.problem, x, y), self._rows(self.view.arena.share) * multipliers

    def started(self, scales: Scales) -> Admm:
        (copies, multipliers), blocks = self.copies(), self.blocks()
        if self.rules.rho is None:
            penalty = Penalty.diagonal(blocks, scales)
        else:
            penalty = Penalty.fixed(blocks.scenarios, self.rules.rho, len(scales.length))
        penalty = penalty._replace(base=jnp.where(blocks.shared, penalty.base, 0))  # type: ignore[arg-type]
        admm = Admm.of_copies(blocks, self.rules, copies, multipliers, penalty, scales)
        warm = blocks.scenarios.max(multipliers.any(1))
        return admm._replace(duals=jnp.where(warm, admm.duals, 0))

    def adopted(self, memory: Any, admm: Admm) -> tuple[Vector, Any]:
        (first, later), copies = self.view.arena.places, admm.copies
        scaled = copies.multipliers / positive_or(self._rows(self.view.arena.share), jnp.inf)
        point = self.view.flat(pick(admm.answer, first), pick(copies.decisions, later), scaled)
        return jnp.clip(point, self.at.low, self.at.high), memory


class _OnPaths(_Hedging):
    """On a tree, each path is a block, and the paths through a node agree on its variables."""

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        self.paths, self.first = Paths(self.view.problem), self.view.arena.sizes[0]

    def blocks(self) -> Blocks:
        return self.paths.blocks(self.at.point[: self.first])

    def scales(self, memory: Any) -> Scales:
        (n, k, _), units, tiled = self.view.arena.sizes, self.scene.pooled_units, self.paths.tiled
        given = (units.point, units.values, hedging_stiffness(self.at, units))
        length, force, stiffness = (tiled(own[n : n + k]) for own in given)
        return Scales(length, force, tiled(units.values[n + k :], 1), jnp.diag(stiffness))

    def copies(self) -> tuple[Array, Array]:
        return self.paths.copies(*self.view.rows_of(self.at.point)[1:])

    def adopted(self, memory: Any, admm: Admm) -> tuple[Vector, Any]:
        nodes = self.paths.by_node(admm.answer, admm.copies.multipliers)
        point = self.view.flat(self.at.point[: self.first], *nodes)
        return jnp.clip(point, self.at.low, self.at.high), memory
