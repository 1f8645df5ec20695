"""Pick the working set: the scenarios, and the rows among theirs, that Newton's method sees."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._problem.full_pass import FullPass, Ranking
from .._problem.problem import Problem
from .._runtime.arrays import positive_or, take_rows
from .._runtime.reductions import maxima_and_sums
from .selection import Selection

_ROOM_FOR_ROWS = 2  # Choosing among rows pays only if it leaves out at least half.
_DRAWN = 0.4  # Of the places that n binding scenarios leave.
_AT_LIMIT = 1e5  # How much nearer its limit than its worst a row must be, for the same claim.
_BUSY = 3  # Scenarios, among them usually the two extremes of what matters most.


def working_size(problem: Problem) -> int:
    """Room for as many binding scenarios as variables, and for newcomers beside them.

    Scenarios with few rows are cheap, and each says little, so more of them come in.
    """
    n, m = problem.num_variables, problem.num_constraints
    if not m:
        return 1
    whole = _ROOM_FOR_ROWS * _rows_wanted(problem) // max(m, _ROOM_FOR_ROWS)
    return min(problem.num_scenarios, max(n + max(8, n // 2), whole))


def num_working_constraints(problem: Problem) -> int:
    """How many of the working set's rows enter the Newton system."""
    wanted, present = _rows_wanted(problem), working_size(problem) * problem.num_constraints
    return wanted if present > _ROOM_FOR_ROWS * wanted else present


def _rows_wanted(problem: Problem) -> int:
    return problem.num_constraints + 3 * problem.num_variables + 16


class WorkingSet(NamedTuple):
    """Distinct scenarios, and some of their rows.

    Attributes:
        memory: 1 for those that had a multiplier when the set was chosen. It halves with each
            round without one.
        varies: The rows known to differ between these scenarios, if not all are selected.
    """

    index: Int[Array, " k"]  # type: ignore[assignment]
    selection: Selection
    memory: Float[Array, " k"]
    varies: Bool[Array, " m"] | None

    @classmethod
    def first(cls, problem: Problem) -> "WorkingSet":
        k, r, m = working_size(problem), num_working_constraints(problem), problem.num_constraints
        selection, varies = Selection(None, None, (k, m)), None
        if r < k * m:
            place = np.minimum(np.arange(k * m, dtype=np.int32), r)
            selection = Selection(jnp.asarray(place[:r]), jnp.asarray(place), (k, m))
            varies = jnp.ones(m, bool)
        return cls(jnp.arange(k, dtype=jnp.int32), selection, jnp.zeros(k, jnp.float32), varies)

    def holding(self, held: "Held") -> tuple["WorkingSet", Float[Array, " r"]]:
        """These scenarios instead, with as many of their multipliers as there is room for."""
        selection = self.selection
        if selection.chosen is not None:
            mass = _squeezed(jnp.abs(held.multipliers)).ravel()
            selection = Selection.of(jax.lax.top_k(mass, len(selection.chosen))[1], selection.shape)
        memory = jnp.zeros_like(self.memory)
        return WorkingSet(held.index, selection, memory, self.varies), selection.take(
            held.multipliers
        )

    def row_weight(self, unit: Float[Array, " r"]) -> Float[Array, " m"]:
        """One over each row's unit.

        A row that is the same in every scenario gets zero: it cannot tell scenarios apart, and
        when it binds it would hide the rows that can.
        """
        units = self.selection.spread(unit, -1)
        known = [units, jnp.where(units >= 0, -units, -jnp.inf)]
        most, fewest = maxima_and_sums(known, axis=0, least=-np.inf)
        varies = (most > -fewest) | (most == 0)
        varies = varies if self.varies is None else varies | self.varies
        return jnp.where(varies, 1 / positive_or(most, 1), 0)


class Held(NamedTuple):
    """Distinct scenarios with the multipliers of all their rows."""

    index: Int[Array, " k"]  # type: ignore[assignment]
    multipliers: Float[Array, "k m"]

    @classmethod
    def heaviest(cls, problem: Problem, multipliers: Float[Array, "S m"]) -> "Held":
        """The scenarios with the greatest shares of the rows' multipliers."""
        scenarios, size = problem.scenarios, jnp.abs(multipliers)
        mass = _mass(multipliers, scenarios.max(size))
        index = scenarios.top(mass, working_size(problem))[1]
        return cls(index, scenarios.take(index, multipliers)[1])


def screen(
    problem: Problem,
    x: Float[Array, " n"],
    old: WorkingSet,
    held: Held,
    seen: FullPass,
    ranking: Ranking,
    row_weight: Float[Array, " m"],
    violated: Bool[Array, " m"],
) -> tuple[WorkingSet, Float[Array, " r"]]:
    """The next working set, and the multipliers that it keeps.

    While no row is `violated` by more than the tolerance, nothing displaces a multiplier.
    """
    k, m = shape = old.selection.shape
    memory, selection, varies = old.memory, old.selection, old.varies
    if k < problem.num_scenarios and m:
        held, memory = _scenarios(problem, held, memory, seen, ranking, row_weight, violated)
    if selection.chosen is not None:
        (scenarios,) = problem.scenarios.take(held.index)
        table = scenarios.map(lambda theta: problem.model.constraints(x, theta))
        priority = _row_priority(problem, table, held.multipliers, row_weight, violated)
        selection = Selection.of(jax.lax.top_k(priority.ravel(), len(selection.chosen))[1], shape)
        varies = (table != table[:1]).any(0)
    return WorkingSet(held.index, selection, memory, varies), selection.take(held.multipliers)


def _scenarios(
    problem: Problem,
    old: Held,
    memory: Array,
    seen: FullPass,
    ranking: Ranking,
    row_weight: Array,
    violated: Array,
) -> tuple[Held, Array]:
    """The places go, in this order, to:

    1. each violated row's worst scenario, up to the places that n binding scenarios leave;
    2. scenarios with a multiplier;
    3. other violated ones, up to half as many as in 1;
    4. those that had a multiplier lately, without which a rotational game can cycle;
    5. the rest, by their scores.
    """
    size = len(old.index)
    spare, rank = size - problem.num_variables, np.arange(size, dtype=np.float32)
    score, ranked = problem.scenarios.top(
        _scores(problem, seen, ranking, row_weight, violated), size
    )
    mass = _mass(old.multipliers, row_weight)
    memory = jnp.where(mass > 0, 1, memory / 2)
    urgent = ((score > 2) | ((score > 0) & (score < 1))) & (rank < spare / 2)
    tier = jnp.where((score > 3) & (rank < spare), 6, jnp.where(urgent, 3, 0))
    kept = jnp.where(mass > 0, 4 + mass, jnp.where(memory > 0, 1 + memory, -1))
    priority = jnp.concatenate([kept, tier + 1 / (2 + rank)])
    index = jnp.concatenate([old.index, ranked])
    order = np.arange(len(index))
    better = (priority[None, :] > priority[:, None]) | (
        (priority[None, :] == priority[:, None]) & (order[None, :] < order[:, None])
    )
    (repeated,) = maxima_and_sums([(index[:, None] == index[None, :]) & better], axis=1)
    index = take_rows(index, jax.lax.top_k(jnp.where(repeated, -jnp.inf, priority), size)[1])
    stays = index[:, None] == old.index[None, :]
    given = (np.arange(size, dtype=np.int32)[None, :], memory[None, :])
    was, memory = maxima_and_sums([jnp.where(stays, own, -1) for own in given], axis=1, least=-1)
    multipliers = jnp.where(was[:, None] >= 0, take_rows(old.multipliers, was), 0)
    return Held(index, multipliers), jnp.maximum(memory, 0)


def _scores(
    problem: Problem, seen: FullPass, ranking: Ranking, row_weight: Array, violated: Array
) -> Float[Array, " S"]:
    """Each scenario's claim to a place.

    Over 3, it is a violated row's worst. Over 1, it is the worst of its chunk in a row, and near
    enough to bind next; over 2, that row is violated there. The rest go by their violation, after
    those that are `_drawn`.
    """
    peaks, worst = ranking.peaks, seen.worst[None, :]
    near = _nearness(peaks, seen.worst, ranking.mean)
    scores = jnp.where(near > -1, jnp.where(peaks > 0, 2.95, 1.95) + _squeezed(near), -1)
    first = 3.05 + _squeezed(worst * positive_or(row_weight, 1)[None, :])
    scores = jnp.where((peaks == worst) & violated[None, :], first, scores).astype(jnp.float32)
    places = problem.scenarios.local_index(ranking.leaders)
    own = _squeezed(ranking.violation)
    own = jnp.where(_drawn(problem, own > 0), 0.9 + own / 10, own)
    return own.at[places].max(scores, mode="drop")


def _drawn(problem: Problem, violated: Bool[Array, " S"]) -> Bool[Array, " S"]:
    """Clarkson's sample of the violated scenarios, since the worst are often nearly alike.

    The lots are multiples of the golden ratio, which spread evenly even over sorted data.
    """
    scenarios, wanted = problem.scenarios, _DRAWN * (working_size(problem) - problem.num_variables)
    lots = (scenarios.index.astype(jnp.uint32) * np.uint32(0x9E3779B9)).astype(jnp.float32)
    count = scenarios.sum((violated & scenarios.is_real).astype(jnp.float32))
    return violated & (lots * count < wanted * 2.0**32)


def _nearness(values: Float[Array, "k m"], worst: Array, mean: Array) -> Float[Array, "k m"]:
    """How far below the row's worst value, or its limit if that is more, in units of its spread."""
    spread = positive_or(worst - mean, 0)
    near = (values - jnp.maximum(worst, 0)[None, :]) / spread[None, :]
    return jnp.where(spread[None, :] > 0, near, -jnp.inf)


def _row_priority(
    problem: Problem,
    rows: Float[Array, "k m"],
    multipliers: Float[Array, "k m"],
    row_weight: Array,
    violated: Array,
) -> Float[Array, "k m"]:
    """The places go, in this order, to:

    1. each row's worst scenario, or any if it has a multiplier and is not violated, so that no
       row is ever left out altogether;
    2. inequalities with a multiplier, then equalities with one;
    3. in the busiest scenarios, each row that has a multiplier and ties in all;
    4. the rest, by nearness to their row's worst, or for lying at its limit. Rounds can cycle
       if those that bind with no multiplier are dropped.
    """
    violation, weight = problem.model.frame.violations(rows), positive_or(row_weight, 1)[None, :]
    line, held = np.arange(len(rows), dtype=np.int32)[:, None], multipliers != 0
    claim = jnp.where(held & ~violated[None, :], jnp.inf, violation)
    first = jnp.where(claim < claim.max(0)[None, :], len(rows), line).min(0)
    # A row that ties in all scenarios may cease to at the next point. It is then likely to bind
    # where other rows do.
    ties = (rows == rows[:1]).all(0)[None, :]
    load = (held & ~ties).sum(1).astype(jnp.float32) - line[:, 0] / np.float32(len(rows))
    busy = load >= jax.lax.top_k(load, _BUSY)[0][-1]
    worst, mean = violation.max(0), violation.mean(0)
    margin = _AT_LIMIT * jnp.abs(violation) / positive_or(worst - mean, 1e-30)[None, :]
    score = _squeezed(jnp.maximum(_nearness(violation, worst, mean), -margin))
    tier = np.where(problem.model.is_equality, 3, 4).astype(np.float32)[None, :]
    mass = _squeezed(jnp.abs(multipliers) / weight)
    priority = jnp.where(held, tier + mass, jnp.where(ties, -1, score))
    priority = jnp.where(ties & held.any(0)[None, :] & busy[:, None] & ~held, 1, priority)
    return jnp.where(line == first[None, :], 6, priority)


def _mass(multipliers: Float[Array, "k m"], row_weight: Float[Array, " m"]) -> Float[Array, " k"]:
    """Zero without multipliers, else within (0, 1): a logarithm, to fit in single precision."""
    mass = jnp.abs(multipliers) @ jnp.where(row_weight > 0, 1 / row_weight, 1e-9)
    squeezed = jnp.clip(0.5 + jnp.log(mass) / 200, 0.1, 0.9)
    return jnp.where(mass > 0, squeezed, 0).astype(jnp.float32)


def _squeezed(values: Array) -> Array:
    """In the same order, but within (-1, 1) and in single precision, for its fast sort."""
    values = jnp.clip(values, -1e30, 1e30).astype(jnp.float32)
    return jnp.where(jnp.isnan(values), 0.9, 0.9 * values / (1 + jnp.abs(values)))
