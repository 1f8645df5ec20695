"""Choose the next working set from a pass over all scenarios.

The *working set* is the few scenarios whose constraints the solver imposes. It has k places for
them. With n variables, at most n are needed by scenarios that bind, so k - n places are *spare*.
The places go, in this order, to:

1. the worst scenario of each violated constraint, in as many as the spare places;
2. the scenarios that have a multiplier, the largest first;
3. other violated scenarios, in up to half as many as the spare places;
4. those that had a multiplier lately, without which a game with no potential can cycle;
5. the rest, by how near they are to binding.

An interrupted round stops inside the bounds, where even slack constraints have small multipliers.
Those must not keep violated scenarios out, so all of the spare places are then open to these first.

The worst scenarios are often nearly alike. So some violated ones are drawn by lot instead, as in
Clarkson's algorithm for linear programmes. Each scenario has m constraints, and
`constraint_selection` then picks r among those of the chosen scenarios. `Screened` calls `screen`
after a pass, unless the old working set can stay.

The pass evaluates the S scenarios one *chunk* at a time, to bound its memory.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._problem.full_pass import Ranking
from .._problem.problem import Problem
from .._runtime.arrays import positive_or, take_rows
from .._runtime.reductions import maxima_and_sums
from .._runtime.scalars import Flag
from .constraint_selection import constraint_priorities
from .priorities import LARGEST_FRACTION, as_fraction, multiplier_size, nearness
from .selection import Selection
from .working_set import ScenarioMultipliers, WorkingSet, working_size

# The tiers of priority, in the order of the list above. The last has the tier zero.
_WORST_VIOLATED = 6
_HAS_MULTIPLIER = 4
_OTHER_VIOLATED = 3
_HAD_MULTIPLIER = 1
_NO_CLAIM = -1

# All S scenarios are first ranked by a score. The pass has noted, for each constraint, the worst
# scenario of each chunk. Only those *leaders* can score above 1.
#
#     above 3      the worst of all scenarios in a violated constraint
#     2 to 3       a leader that is violated, by more than that constraint's mean
#     1 to 2       a leader that is slack, but near to binding. Its value is above
#                  max(worst, 0) - (worst - mean), with that constraint's worst and mean values
#     0 to 1       any other violated scenario. Those that are drawn by lot score above 0.9
#     below 0      any other slack scenario
_SCORE_WORST = 3.05  # A fraction between 0 and 0.9 is added to it.
_SCORE_CHUNK_VIOLATED = 2.95  # To this and the next, a fraction between -0.9 and 0 is added.
_SCORE_CHUNK_NEAR = 1.95

_DRAWN = 0.4  # The part of the spare places that is drawn by lot.
_GOLDEN_HASH = np.uint32(0x9E3779B9)  # 2^32 over the golden ratio.


class Evidence(NamedTuple):
    """What the pass over all scenarios has shown about each of the m constraints.

    Attributes:
        worst: Its largest violation in any scenario, which is negative if it is slack in all.
        is_violated: Whether that is beyond the tolerance.
        weights: The factor that makes its violation comparable with those of the others.
        ranking: The scenarios in which it is worst, and each scenario's largest violation.
        is_interior: Whether the point is that of an interrupted round.
    """

    worst: Float[Array, " m"]
    is_violated: Bool[Array, " m"]
    weights: Float[Array, " m"]
    ranking: Ranking
    is_interior: Flag


def screen(
    problem: Problem,
    x: Float[Array, " n"],
    old: WorkingSet,
    multipliers: Float[Array, " r"],
    evidence: Evidence,
) -> tuple[WorkingSet, Float[Array, " r"]]:
    """The next working set, and those of the `old` one's multipliers that it keeps.

    The `multipliers` are those of the r constraints that the `old` set imposes. While no constraint
    is violated beyond the tolerance, no scenario that has a multiplier loses its place.
    """
    selection, recency, varies = old.selection, old.recency, old.varies
    k, m = selection.shape
    chosen = ScenarioMultipliers(indices=old.indices, multipliers=selection.to_table(multipliers))
    if k < problem.num_scenarios and m > 0:
        chosen, recency = _choose_scenarios(problem, chosen, recency, evidence)

    if selection.chosen is not None:  # Otherwise all k m constraints are imposed.
        (scenarios,) = problem.scenarios.take(chosen.indices)
        values = scenarios.map(lambda theta: problem.model.constraints(x, theta))
        priority = constraint_priorities(
            problem.model,
            values,
            chosen.multipliers,
            weights=evidence.weights,
            is_violated=evidence.is_violated,
        )
        _, entries = jax.lax.top_k(priority.ravel(), len(selection.chosen))
        selection = Selection.of(entries, (k, m))
        varies = (values != values[:1]).any(0)  # Whether a constraint differs between scenarios.

    working = WorkingSet(
        indices=chosen.indices,
        selection=selection,
        recency=recency,
        varies=varies,
        is_newcomer=_newcomers(old, chosen.indices, selection),
    )
    return working, selection.take(chosen.multipliers)


def _newcomers(
    old: WorkingSet, indices: Int[Array, " k"], selection: Selection
) -> Bool[Array, " r"]:
    """Which of the selected constraints of these scenarios the `old` set does not impose."""
    _, m = selection.shape
    old_place = _places_among(old.indices, indices)
    old_row = take_rows(old_place, selection.scenario)
    if old.selection.position is None:
        return old_row < 0
    old_position = take_rows(old.selection.position, old_row * m + selection.constraint)
    was_left_out = old_position == len(old_row)
    return (old_row < 0) | was_left_out


def _choose_scenarios(
    problem: Problem, old: ScenarioMultipliers, recency: Float[Array, " k"], evidence: Evidence
) -> tuple[ScenarioMultipliers, Float[Array, " k"]]:
    """The best k among the old scenarios and the k of highest score, with their recency.

    A scenario's *recency* is 1 while it has a multiplier, and halves at each choice without one.
    """
    k = len(old.indices)
    spare = k - problem.num_variables

    size = multiplier_size(old.multipliers, evidence.weights)
    recency = jnp.where(size > 0, 1, recency / 2)
    without_multiplier = jnp.where(recency > 0, _HAD_MULTIPLIER + recency, _NO_CLAIM)
    old_priority = jnp.where(size > 0, _HAS_MULTIPLIER + size, without_multiplier)

    score, candidates = problem.scenarios.top(_scores(problem, evidence), k)
    rank = np.arange(k, dtype=np.float32)
    is_worst_of_all, is_violated_leader = score > 3, score > 2
    is_violated = is_violated_leader | ((score > 0) & (score < 1))
    comes_first = jnp.where(evidence.is_interior, is_violated, is_worst_of_all)
    tier = jnp.where(is_violated & (rank < spare / 2), _OTHER_VIOLATED, 0)
    tier = jnp.where(comes_first & (rank < spare), _WORST_VIOLATED, tier)
    # Within a tier, the candidates keep the order of their scores.
    new_priority = tier + 1 / (2 + rank)

    indices = _best_distinct(
        jnp.concatenate([old.indices, candidates]), jnp.concatenate([old_priority, new_priority]), k
    )

    # A scenario that stays takes its multipliers and its recency along.
    old_place = _places_among(old.indices, indices)
    recency = jnp.where(old_place >= 0, take_rows(recency, old_place), 0)
    multipliers = jnp.where(old_place[:, None] >= 0, take_rows(old.multipliers, old_place), 0)
    return ScenarioMultipliers(indices=indices, multipliers=multipliers), recency


def _places_among(old: Int[Array, " k"], new: Int[Array, " k"]) -> Int[Array, " k"]:
    """Each of the `new` scenarios' place among the `old` ones, or -1 if it is not one of them."""
    is_same = new[:, None] == old[None, :]
    places = jnp.where(is_same, np.arange(len(old), dtype=np.int32)[None, :], -1)
    return maxima_and_sums([places], axis=1, least=-1)[0]


def _best_distinct(
    indices: Int[Array, " candidates"], priority: Float[Array, " candidates"], k: int
) -> Int[Array, " k"]:
    """The k scenarios of highest priority. One that is listed twice counts with its higher one."""
    order = np.arange(len(indices))
    wins_tie = (priority[None, :] == priority[:, None]) & (order[None, :] < order[:, None])
    is_beaten_by = (priority[None, :] > priority[:, None]) | wins_tie
    is_same = indices[:, None] == indices[None, :]
    (is_repeat,) = maxima_and_sums([is_same & is_beaten_by], axis=1)
    _, best = jax.lax.top_k(jnp.where(is_repeat, -jnp.inf, priority), k)
    return take_rows(indices, best)


def _scores(problem: Problem, evidence: Evidence) -> Float[Array, " S"]:
    """Each scenario's claim to a place.

    A scenario that is the worst of its chunk in some constraint may score above 1, by the table at
    the top of this module. Any other scores its largest weighted violation, as a fraction between
    -0.9 and 0.9. If it is violated and drawn by lot, it scores between 0.9 and 1 instead.
    """
    ranking, worst = evidence.ranking, evidence.worst[None, :]
    peaks = ranking.worst_violation_by_chunk
    near = nearness(peaks, worst=evidence.worst, mean=ranking.mean_violation)
    tier = jnp.where(peaks > 0, _SCORE_CHUNK_VIOLATED, _SCORE_CHUNK_NEAR)
    leader_scores = jnp.where(near > -1, tier + as_fraction(near), -1)
    if_worst = _SCORE_WORST + as_fraction(worst * positive_or(evidence.weights, 1)[None, :])
    is_worst = (peaks == worst) & evidence.is_violated[None, :]
    leader_scores = jnp.where(is_worst, if_worst, leader_scores).astype(jnp.float32)

    scores = as_fraction(ranking.scenario_score)
    scores = jnp.where(_draw_lots(problem, scores > 0), LARGEST_FRACTION + scores / 10, scores)
    leaders = problem.scenarios.local_index(ranking.worst_scenario_by_chunk)
    return scores.at[leaders].max(leader_scores, mode="drop")


def _draw_lots(problem: Problem, is_violated: Bool[Array, " S"]) -> Bool[Array, " S"]:
    """A sample of the violated scenarios, whose expected size is a part of the spare places.

    A scenario's lot is its index times the golden ratio, modulo one. That needs no random key, and
    spreads evenly even over sorted data.
    """
    scenarios = problem.scenarios
    wanted = _DRAWN * (working_size(problem) - problem.num_variables)
    lots = (scenarios.index.astype(jnp.uint32) * _GOLDEN_HASH).astype(jnp.float32)
    num_violated = scenarios.sum((is_violated & scenarios.is_real).astype(jnp.float32))
    return is_violated & (lots * num_violated < wanted * 2.0**32)
