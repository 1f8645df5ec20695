"""A game with a second stage, kinks or risk, seen whole.

The game as a whole cares too little about a *faint* scenario to vouch for its second stage. That
is then solved again by itself, and merged into the answer.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._kkt.system import Vector
from .._kkt.tiles import tiled, untiled
from .._newton.affine import MOST_STEPS
from .._newton.linearisation import Linearisation
from .._newton.scaling import Units
from .._newton.stopping import Errors, relative
from .._newton.terms import terms_of
from .._problem.view import Aim, Answer, Cue, Look, Start, View
from .._reformulate.lifted import Staged
from .._runtime.arrays import leading
from .._runtime.mesh import Each, agree
from .._runtime.precision import Precision
from .arena import Arena
from .ends import among, mean_costs, values_of
from .linearise import box_of, linearise, values_at
from .terms import pick

_FAINT = 1e-2  # The weight of a scenario's costs, as a part of an even one.
_MINOR = 1e-4  # Violations this much less than the worst may be the barrier's doing.
_SLICE = 2**28  # Multiplications between two looks at the clock.


class Memory(NamedTuple):
    """What is known of each scenario.

    Attributes:
        conflict: Whether it cannot be made feasible.
        faint: Whether it is, if any can be.
        alone: The multipliers of the second stages that were solved by themselves: those of the
            bounds in the places of the variables.
    """

    conflict: Bool[Array, "T 1 c"]
    faint: Bool[Array, "T 1 c"] | None
    alone: Vector | None


class Whole(View):
    """See the module."""

    staged = True

    def __init__(self, problem: Staged, pauses: bool = False) -> None:
        self.problem, self.arena, lifted = problem, Arena(problem), problem.lifted
        (n, k, m), count = self.arena.sizes, self.arena.tiles.weight.size
        self.variables, self.pooled = n + k * count, n + k + m
        self.yields = np.pad(self.arena.written, (n + k, 0))
        self.affine, self.convex = lifted.affine, lifted.linear
        self.lone = lifted.averse == (True,)
        may_be_faint = problem.links is None and (problem.weights is not None or self.lone)
        self.reacts = self.arena.reacts and may_be_faint
        self.prices = lifted.base.crowd.size if lifted.base.crowd else 0
        steps = max(3, _SLICE // (count * (self.pooled + 20) * (n + k + 20)))
        self.pause = steps if pauses and steps < MOST_STEPS // 2 else None

    def begin(self, start: Start) -> tuple[Vector, Memory]:
        arena, (y, given) = self.arena, start.each.rows
        multipliers = jnp.zeros((1, arena.sizes[2], 1), y.dtype)
        if given is not None:
            multipliers = jnp.where(arena.real, tiled(given, arena.tiles.shape) / arena.worth, 0)
        point = arena.tiles.join(start.x[None, :, None], tiled(y, arena.tiles.shape), multipliers)
        none = jnp.zeros_like(arena.real)
        return point, Memory(none, none, 0 * point) if self.reacts else Memory(none, None, None)

    def look(self, point: Vector, memory: Memory, cue: Cue) -> Look:
        arena = self.arena.with_even_weights(cue.costless)
        apart = self.reacts and cue.aim == Aim.RECOURSE
        live = arena.real & ~memory.conflict
        if memory.faint is not None:
            live &= memory.faint | ~apart
        x, y, multipliers = arena.split(point)
        if self.prices:
            x = x.at[:, : self.prices].set(jnp.where(cue.forget, 0, x[:, : self.prices]))
        point = arena.tiles.join(x, y, jnp.where(live & ~cue.forget, multipliers, 0))
        cost = jnp.where(cue.costless, 0, jnp.where(apart, 1, arena.cost))
        box = box_of(arena, point, live, apart)
        at, fault = linearise(self.problem, arena, point, box, cost, cue.costless)
        if self.reacts and self.problem.weights is not None:
            is_faint = (cost < _FAINT) & ~cue.costless & ~arena.variables.y.slope
            is_faint = arena.tiles.join(0 * x, is_faint.astype(x.dtype), 0 * multipliers)
            at = at._replace(leeway=is_faint * _mean_terms(at))

        def evaluate(decisions: Array, _: Array) -> Vector:
            moved = at.point.at[: self.variables].set(decisions)
            return values_at(self.problem, arena, moved, cost)

        at = at._replace(
            evaluate=evaluate,
            is_held=cue.held,
            is_affine=self.affine,
            has_affine_rows=self.problem.model.affine_rows,
            is_price=leading(self.variables, self.prices) if self.prices else False,
        )
        return Look(at=at, memory=memory, fault=fault, owner=self.problem.model.frame.owner)

    def review(self, look: Look, cue: Cue, units: Units, errors: Errors) -> tuple[Memory, Array]:
        own = (a[: self.prices] for a in (jnp.abs(look.at.values), errors.scale))
        return look.memory, relative(*own).max(initial=0)

    def blamed(
        self,
        memory: Memory,
        at: Linearisation,
        units: Units,
        errors: Errors,
        proof: Array,
        cue: Cue,
    ) -> tuple[Memory, Array]:
        """They are those that are violated at the point of least violation.

        A row that is the same in all of them, such as a budget, blames none while others do.
        """
        arena, tiles = self.arena, self.arena.tiles
        rows, violated = arena.split(at.values)[2], arena.split(errors.broken)[2] > cue.tol
        unit = arena.split(units.values)[2]
        size = jnp.where(violated, jnp.abs(rows) / unit, 0)
        broken = size > _MINOR * tiles.largest(size)
        own = (broken & (tiles.highest(rows) != -tiles.highest(-rows))).any(1, keepdims=True)
        own |= ((tiles.largest(own) == 0) | cue.held) & broken.any(1, keepdims=True)
        conflict = memory.conflict | (proof & own)
        return memory._replace(conflict=conflict), proof & (tiles.largest(own) > 0)

    def has_conflicts(self, memory: Memory) -> Array:
        return self.arena.tiles.largest(memory.conflict) > 0

    def faint(self, point: Vector, memory: Memory) -> Bool[Array, "T 1 c"]:
        """A lone risk-averse player may also care little for a scenario outside its tail."""
        arena, care = self.arena, self.arena.cost
        if self.lone:
            ((tail, weight),) = self.problem.model.numbers[1]
            in_tail = (arena.hinge * arena.split(point)[1]).sum(1, keepdims=True)
            care = care * (1 - weight + weight / tail * in_tail)
        return (care < _FAINT) & arena.real & ~memory.conflict

    def with_even_care(self, point: Vector) -> Vector:
        """By itself, a scenario counts for a lone player whether or not it is in the tail."""
        x, y, multipliers = self.arena.split(point)
        return self.arena.tiles.join(
            x, jnp.where(self.arena.hinge & self.lone, 0.5, y), multipliers
        )

    def apart(self, point: Vector, price: Array) -> Vector:
        """A start for the second stages by themselves. Multipliers that hold x back are none."""
        x, y, multipliers = self.arena.split(self.with_even_care(point))
        own = multipliers / self.arena.cost
        price = self.arena.split(price)[2]
        return self.arena.tiles.join(x, y, own * (jnp.abs(own) < price).all(1, keepdims=True))

    def merged(self, best: Vector, point: Vector, faint: Array, units: Array, tol: Array) -> Vector:
        """The game's multipliers stay wherever x would notice the difference."""
        arena, (n, k, _) = self.arena, self.arena.sizes
        (x, y, multipliers), (_, own, alone) = map(arena.split, (best, point))
        alone, price, force = arena.cost * alone, units[0, n + k :, None][None], units[1, :n]
        change = arena.tiles.weight * jnp.abs(alone - multipliers) / price
        noticed = tol * (Precision.of(tol.dtype).scale(force) / force).min(initial=1)
        harmless = change.max(1, keepdims=True, initial=0) <= noticed / 30
        swap = faint & harmless & (not arena.hinge.any())
        y = jnp.where(faint & ~arena.hinge, own, y)
        return arena.tiles.join(x, y, jnp.where(swap, alone, multipliers))

    def kept(self, memory: Memory) -> None:
        return None

    def rows_of(self, flat: Vector) -> tuple[Array, Array, Array]:
        """x, and a row of y and of multipliers for each scenario."""
        x, *each = self.arena.split(flat)
        y, multipliers = (untiled(a, self.problem.scenarios.padded) for a in each)
        return x[0, :, 0], y, multipliers

    def flat(self, x: Array, *each: Array) -> Vector:
        """The reverse of `rows_of`."""
        tiles = self.arena.tiles
        return tiles.join(x[None, :, None], *(tiled(a, tiles.shape) for a in each))

    def answer(
        self, point: Vector, held: Vector, kept: None, memory: Memory, proved: Array
    ) -> Answer:
        problem, count = self.problem, self.problem.scenarios.padded
        (x, y, scaled), (held_x, held_y, _) = self.rows_of(point), self.rows_of(held)
        (x, held_x), weight = (
            agree((x, held_x), problem.axes),
            untiled(self.arena.share, count),
        )
        multipliers, own = weight * scaled, problem.lifted.base.outputs.size
        faint, alone_y, alone = None, None, None
        if memory.alone is not None and memory.faint is not None:
            faint, (_, alone_y, alone) = untiled(memory.faint, count), self.rows_of(memory.alone)

        def with_bounds(z: Array, held: Array) -> tuple[Array, ...]:
            return z, jnp.maximum(held, 0), jnp.maximum(-held, 0)

        given = (
            with_bounds(x, held_x),
            with_bounds(y, weight * held_y),
            (multipliers, scaled, alone),
        )
        binding = (multipliers[:, :own] != 0).any(1)
        binding, hidden = jnp.where(proved, untiled(memory.conflict, count)[:, 0], binding), None
        if not problem.lifted.roles.original.all():
            added = among(problem, original=False)
            hidden = pick(x, added.x), Each((pick(y, added.y), multipliers[:, own:]))
        values = values_of(problem, mean_costs(problem, x, y), *given)
        return Answer(values, Each(binding), (held_x, Each((held_y, alone_y, faint))), hidden)

    def first_stage(self, point: Vector) -> Float[Array, " n"]:
        (x, y, _), own = self.arena.split(point), among(self.problem, original=True)
        return pick(x[0, :, 0], own.x) if self.problem.links is None else pick(y[0, :, 0], own.y)

    def agreed(self, point: Vector, memory: Any) -> tuple[Vector, Any]:
        if not self.problem.axes:
            return point, memory
        n = self.arena.sizes[0]
        return point.at[:n].set(agree(point[:n], self.problem.axes)), memory


def _mean_terms(at: Linearisation) -> Vector:
    """The size of each equation's terms in a typical scenario."""
    terms = terms_of(at)
    return at.system.spread(at.system.pool(terms.present + terms.unit_response))
