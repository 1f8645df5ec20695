"""Find a best response to prices, which may be unbounded or only seem so.

At equilibrium prices, a firm with linear costs breaks even at any size. The prices are right only
to the solver's tolerance, so its exact best response would be to grow without limit, for a profit
that is all rounding. Such a gain must not count, and a real one must be found however far it lies.

So the player also pays a proximal term, as in Rockafellar's proximal point method:

    sum_i  (stiffness_i / 2) (z_i - z0_i)^2,        stiffness_i = tol * slope_i / length_i.

Here slope_i is the size of the cost's gradient plus that of the payment's, before they cancel.
Within two lengths, this resists only a gain of about `tol` times the money that changes hands, so
the response is then exact to that tolerance. If a variable moves further, the lengths are raised
and the problem is solved again. If it never stops, the response is unbounded.

The first lengths are `tol` times the size of each variable. That makes the problem well
conditioned, and at an equilibrium it is the only round. `deviation` runs these rounds, and `rules`
has the term itself. The response is valued without it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._problem.problem import Problem
from .._results.status import Status
from .._runtime.arrays import positive_or
from .._runtime.compile import is_eager
from .._runtime.control import while_loop
from .point import Point, variables_in_each
from .verification import length_of

_SETTLED = 2  # In lengths. Up to here, the proximal force is at most 2 tol times the slope.
_GROWTH = 10  # A length that proved too short becomes this many times the distance moved.
_UNBOUNDED = 1e10  # Times its size. A variable that moves further is taken to have no limit.
_MOST_ROUNDS = 12  # From the second on, a length grows twentyfold, so ten reach `_UNBOUNDED`.

Stiffness = Float[Array, "S n+k"]


class Proximal(NamedTuple):
    """What sets the stiffness of the proximal term, and when the rounds end.

    Attributes:
        problem: The game that is judged, whose bounds give each variable its size.
        slopes: For each variable, the size of the cost's gradient plus that of the payment's.
        tol: The gain that counts as none, relative to the money that changes hands.
        is_one_player: Whether all scenarios belong to one player, so that the first unbounded
            one settles the matter. Otherwise each is a member of an aggregative game.
    """

    problem: Problem
    slopes: Float[Array, "S n+k"]
    tol: Float[Array, ""]
    is_one_player: bool


class Rounds(NamedTuple):
    """The state of the rounds, and their result.

    Attributes:
        point: The last response.
        status: That of its solve.
        is_unbounded: For each scenario, whether one of its variables has no limit.
        lengths: Those for the next round.
        is_unsettled: For each scenario, whether it needs another round.
        completed: How many rounds there have been.
    """

    point: Point
    status: Int[Array, ""]
    is_unbounded: Bool[Array, " S"]
    lengths: Float[Array, "S n+k"]
    is_unsettled: Bool[Array, " S"]
    completed: Int[Array, ""]


def response_tol(tol: Array) -> Array:
    """The tolerance for the solve of a round. A nearly flat problem may not reach a finer one."""
    return tol / 10


def proximal_rounds(
    solve: Callable[[Point, Stiffness], tuple[Point, Array]], point: Point, proximal: Proximal
) -> Rounds:
    """Solve with ever weaker proximal terms, until they no longer hold the response back.

    Args:
        solve: Finds the best response from a start and for a stiffness, and gives its status.
        point: The point that is judged, which is the centre of the proximal term.
        proximal: What sets the stiffness.
    """
    problem, slopes, tol, is_one_player = proximal
    origin = variables_in_each(problem, point)
    width = problem.model.upper - problem.model.lower
    sizes = positive_or(length_of(origin, width[None, :]), 1)

    def needs_round(last: Rounds) -> Bool[Array, ""]:
        is_decided = last.is_unbounded.any() & is_one_player
        return last.is_unsettled.any() & ~is_decided & (last.completed < _MOST_ROUNDS)

    def next_round(last: Rounds) -> Rounds:
        moved, status = solve(last.point, tol * slopes / last.lengths)
        distance = jnp.abs(variables_in_each(problem, moved) - origin)
        is_unbounded = last.is_unbounded | (distance > _UNBOUNDED * sizes).any(1)
        is_held_back = (distance > _SETTLED * last.lengths) & ~is_unbounded[:, None]
        is_unsettled = is_held_back.any(1)
        is_moving = is_unsettled.any() if is_one_player else is_unsettled[:, None]
        lengths = jnp.where(is_held_back, _GROWTH * distance, last.lengths)
        return Rounds(
            point=moved,
            status=jnp.asarray(status, jnp.int32),
            is_unbounded=is_unbounded,
            lengths=jnp.where(is_moving, jnp.maximum(lengths, sizes), lengths),
            is_unsettled=is_unsettled,
            completed=last.completed + 1,
        )

    rounds = Rounds(
        point=point,
        status=jnp.int32(Status.MAX_ITERATIONS),
        is_unbounded=jnp.zeros(problem.num_scenarios, bool),
        lengths=tol * sizes,
        is_unsettled=jnp.ones(problem.num_scenarios, bool),
        completed=jnp.int32(0),
    )
    if not is_eager((problem, point, slopes, tol)):
        return while_loop(needs_round, next_round, rounds)
    while needs_round(rounds):  # A plain call keeps its fallback, and reuses its programs.
        rounds = next_round(rounds)
    return rounds
