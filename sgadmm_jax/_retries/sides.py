"""Look on all sides of an answer for a jump, in a function or its slope, at which a player gains.

The residual sees the derivative of one branch of a `where`. Here each player's Lagrangian is
evaluated a tiny step away. A few steps of all players at once show whether anything jumps. Only
then does each player search by itself for a direction of descent.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._kkt.tiles import ByStage, map_stages
from .._problem.problem import Problem
from .._problem.scenarios import Scenarios
from .._reformulate.lifted import TwoStageProblem
from .._reformulate.stages import take_entries
from .._runtime.arrays import finite_part, generic_direction
from .._runtime.control import select, while_loop
from .._runtime.mesh import from_first_device
from .._runtime.precision import Precision

# A step of ten default tolerances, in lengths, passes any switch that the answer is as good as on.
# A jump is ten times what a smooth force changes by over that step.
_STEP = _JUMP = 10
# A search tries a direction, then its gainful entries alone, then the direction again and turns it.
_MASKED, _TURNED, _TRIALS = 1, 3, 10
_OVERSHOOT = 1.5  # Of a turn, past the direction along which the Lagrangian would be level.


class Answer(NamedTuple):
    """A point, with a row of y for each scenario, and each variable's units."""

    z: ByStage[Array]
    multipliers: Float[Array, "S m"]
    length: ByStage[Array]
    force: ByStage[Array]


class Finding(NamedTuple):
    """What lies beside an answer.

    Attributes:
        kinked: Whether any force jumps.
        gains: Whether a player's Lagrangian falls along `direction`, which is in lengths.
        proven: Whether its cost falls too, and no row is violated more than before.
    """

    kinked: Bool[Array, ""]
    gains: Bool[Array, ""]
    proven: Bool[Array, ""]
    direction: ByStage[Array]


class _Side(NamedTuple):
    """What a step changes. Forces are times lengths, and the others are for each player."""

    force: ByStage[Array]
    cost: Float[Array, " players"]
    lagrangian: Float[Array, "2 players"]  # Over half of the step, and over all of it.
    size: Float[Array, " players"]  # That of its terms, which sets its rounding.
    violates: Bool[Array, " players"]


class _Search(NamedTuple):
    steps: Array
    direction: ByStage[Array]
    force: ByStage[Array]  # Along the last direction.
    own_force: ByStage[Array]  # At the answer.
    jumps: Bool[Array, ""]
    finding: Finding


class Sides:
    """The sides of one answer. In a lifted game, slopes and thresholds stay as they are."""

    def __init__(self, problem: Problem, answer: Answer) -> None:
        self.problem, self.scenarios, model = problem, problem.scenarios, problem.model
        later, original = (
            np.zeros(problem.num_variables, bool),
            np.ones(problem.num_variables, bool),
        )
        self.players = model.num_players
        if isinstance(problem, TwoStageProblem):
            (later, original, *_), self.players = (
                problem.lifted.roles,
                len(problem.lifted.is_risk_averse),
            )
        self.places = ByStage(np.flatnonzero(~later), np.flatnonzero(later))
        self.owner = self.by_stage(np.where(original, model.player_of_variable, -1))
        self.lower, self.upper = (self.by_stage(jnp.asarray(a)) for a in (model.lower, model.upper))
        self.z, self.multipliers = answer.z, answer.multipliers
        self.step = _STEP * Precision.of(problem.dtype).tol
        self.length = map_stages(
            lambda z, length: jnp.clip(length, jnp.abs(z), jnp.maximum(jnp.abs(z), 1)),
            self.z, answer.length,
        )  # fmt: skip
        worth = (
            jnp.maximum(self.scenarios.weights, 1 / problem.num_scenarios) * self.scenarios.is_real
        )
        self.links = problem.links if isinstance(problem, TwoStageProblem) else None
        if self.links is not None:  # Its multipliers are conditional.
            worth = self.scenarios.weights
            self.multipliers = worth[:, None] * answer.multipliers
        force = ByStage(answer.force.x, worth[:, None] * answer.force.y)
        # The least change of a force, times its variable's length, that counts as a jump.
        self.least = map_stages(lambda a, b: _JUMP * self.step * a * b, self.length, force)
        self.patterns = _patterns(original, problem.dtype)

    def by_stage(self, values: Any) -> ByStage[Any]:
        return ByStage(values[self.places.x], values[self.places.y][None])

    def moved(self, direction: ByStage[Array], size: Any) -> ByStage[Array]:
        """The point so many lengths along a direction, within the bounds."""
        return map_stages(
            lambda z, d, length, lower, upper: jnp.clip(z + size * length * d, lower, upper),
            self.z, direction, self.length, self.lower, self.upper,
        )  # fmt: skip

    def total(self, values: ByStage[Array]) -> Float[Array, ""]:
        return values.x.sum() + self.scenarios.sum(values.y.sum(1))

    def probe(self, wanted: Bool[Array, ""]) -> Finding:
        """Nothing is found unless it is `wanted`."""
        glances, no, zeros = (
            len(self.patterns) + 1,
            jnp.array(False),
            map_stages(jnp.zeros_like, self.z),
        )
        last = glances + self.players * len(self.patterns) * _TRIALS

        def going(search: _Search) -> Array:
            more = (search.steps < glances) | (search.jumps & (search.steps < last))
            return wanted & more & ~search.finding.proven

        first = _Search(jnp.int32(0), zeros, zeros, zeros, no, Finding(no, no, no, zeros))
        return while_loop(going, self._try, first, self.problem.model.lower).finding

    def _try(self, search: _Search) -> _Search:
        """The first step is of length zero. Then all players step along each pattern, then each."""
        count, patterns, finding = search.steps, len(self.patterns), search.finding
        alone, task = count > patterns, jnp.maximum(count - patterns - 1, 0)
        player = task // (_TRIALS * patterns)
        pattern = jnp.where(alone, task // _TRIALS, count - 1) % patterns
        fresh = self.by_stage(jnp.asarray(self.patterns)[pattern] * (count > 0))
        direction = self._next(search, fresh, jnp.where(alone, task % _TRIALS, 0))
        direction = map_stages(
            lambda d, owner: jnp.where((owner == player) | ~alone, d, 0), direction, self.owner
        )
        direction = self._inward(direction)
        side = self._evaluate(direction)
        own_force = select(count == 0, side.force, search.own_force)
        change = map_stages(lambda a, b: finite_part(a - b), side.force, own_force)
        broken = map_stages(
            lambda change, least, owner: (owner >= 0) & (jnp.abs(change) > least),
            change, self.least, self.owner,
        )  # fmt: skip
        kinked = broken.x.any() | self.scenarios.max(broken.y.any(1))

        least = self.total(map_stages(lambda d, least: jnp.abs(d) * least, direction, self.least))
        slopes = [self.total(map_stages(jnp.multiply, direction, f)) for f in (side.force, change)]
        half, whole = side.lagrangian
        rounding = 100 * Precision.of(half.dtype).eps * side.size
        leaps = jnp.abs(2 * half - whole) > least + rounding
        drops = leaps & (jnp.maximum(half, 2 * half - whole) < -least - rounding)
        gains = alone & ((jnp.maximum(*slopes) < -least) | drops[player])
        proven = gains & (side.cost[player] < 0) & ~side.violates[player]
        kinked, gains, proven, leaps = from_first_device(
            (kinked, gains, proven, leaps.any()), self.problem.axes
        )
        kept = select(proven | (gains & ~finding.gains), direction, finding.direction)
        finding = Finding(finding.kinked | kinked, finding.gains | gains, proven, kept)
        jumps = search.jumps | kinked | leaps
        return _Search(count + 1, direction, side.force, own_force, jumps, finding)

    def _next(self, search: _Search, fresh: ByStage[Array], trial: Array) -> ByStage[Array]:
        """A convex kink in some variables may hide a gain in others, or in a narrow valley."""
        last = search.direction
        force = map_stages(lambda f, d: jnp.where(d != 0, finite_part(f), 0), search.force, last)
        gainful = map_stages(
            lambda d, f, least: jnp.where(d * f < -least * jnp.abs(d), d, 0),
            last, force, self.least,
        )  # fmt: skip
        slope, steepness = (self.total(map_stages(jnp.multiply, force, a)) for a in (last, force))
        turn = finite_part(_OVERSHOOT * slope / steepness)
        turned = map_stages(lambda d, f: d - turn * f, last, force)
        return map_stages(
            lambda a, b, c: jnp.where(trial == _MASKED, a, jnp.where(trial >= _TURNED, b, c)),
            gainful, turned, fresh,
        )  # fmt: skip

    def _inward(self, direction: ByStage[Array]) -> ByStage[Array]:
        """With a largest entry of one, and no entry that a bound would stop."""
        there = self.moved(direction, self.step)
        free = map_stages(
            lambda d, z, lower, upper: jnp.where(jnp.where(d > 0, z < upper, z > lower), d, 0),
            direction, there, self.lower, self.upper,
        )  # fmt: skip
        most = self.scenarios.max(jnp.abs(free.y).max(1, initial=0))
        most = jnp.maximum(most, jnp.abs(free.x).max(initial=0))
        return map_stages(lambda d: finite_part(d / most), free)

    def _evaluate(self, direction: ByStage[Array]) -> _Side:
        model, players = self.problem.model, self.players
        owner, order = model.owner_of_constraint[None, :], np.argsort(np.concatenate(self.places))
        faces = (owner < 0) | (owner == np.arange(players)[:, None])
        points = [self.moved(direction, self.step * part) for part in (0, 0.5, 1)]
        x, y = jnp.stack([z.x for z in points]), jnp.stack([z.y for z in points], 1)
        links = self.links
        above = links and jnp.stack([links.parent_decisions(*z) for z in points], 1)
        shares = 1 if model.shares is None else model.shares[:players]

        def one(theta: Any, above: Any, y: Array, multipliers: Array, weight: Array) -> Any:
            z = take_entries(jnp.concatenate([x if above is None else above, y], 1), order)
            costs, rows = jax.vmap(lambda z: (model.costs(z, theta), model.constraints(z, theta)))(
                z
            )
            costs = weight * costs[:, :players] / jnp.broadcast_to(shares, (players,))[None]
            force = weight * model.costs_and_gradient(z[2], theta)[1]
            force += model.constraints_and_multiplier_term(z[2], theta, multipliers)[1]
            paid = (multipliers[None] * (rows[1:] - rows[:1])) @ faces.T.astype(x.dtype)
            wrong = jnp.where(model.is_equality[None], jnp.abs(rows), jnp.maximum(rows, 0))
            violates = (faces & (wrong[2] > wrong[0])[None]).any(1)
            changes = costs[1:] - costs[:1]
            sums = (
                take_entries(force, self.places.x),
                changes[1],
                changes + paid,
                jnp.abs(costs[0]),
            )
            return (*sums, violates.astype(x.dtype)), (
                links and sums[0],
                take_entries(force, self.places.y),
            )

        def visit(chunk: Scenarios, above: Any, y: Array, multipliers: Array) -> Any:
            real = jnp.where(chunk.is_real[:, None], multipliers, 0)
            sums, forces = chunk.map(one, above, y, real, chunk.weights)
            return jax.tree.map(lambda a: a.sum(0), sums), forces

        given = (above, y, self.multipliers)
        sums, (pulls, in_y) = self.scenarios.sweep(
            visit, *given, width=4 * self.problem.outputs_per_scenario
        )
        in_x, cost, lagrangian, size, violates = map(self.scenarios.sum, sums)
        if links is not None:
            weights = self.scenarios.weights[:, None]
            in_x, in_y = (
                0 * in_x,
                in_y
                + weights * links.sum_from_children(finite_part(pulls / weights), in_y.shape[1]),
            )
        force = map_stages(jnp.multiply, ByStage(in_x, in_y), self.length)
        return _Side(force, cost, lagrangian, size, violates > 0)


def _patterns(original: np.ndarray, dtype: Any) -> np.ndarray:
    """Directions among which every two of these variables have every pair of signs."""
    number = np.cumsum(original) - 1
    signs = [np.ones(len(number))]
    signs += [1 - 2 * (number >> bit & 1) for bit in range(int(number[-1]).bit_length())]
    if len(signs) > 2:
        signs.append(np.prod(signs, 0))
    own = [sign * np.abs(generic_direction(signs[0], k)) * original for k, sign in enumerate(signs)]
    return np.array([side * direction for direction in own for side in (1, -1)], dtype)
