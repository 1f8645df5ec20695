"""Find a best response to prices, which may be unbounded or only seem so.

At equilibrium prices, a firm with linear costs breaks even at any size. The prices are right only
to the solver's tolerance, so its exact best response would be to grow without limit, for a profit
that is all rounding. Such a gain must not count, and a real one must be found however far it lies.

So the player also pays a proximal term, as in Rockafellar's proximal point method:

    sum_i  (stiffness_i / 2) (z_i - z0_i)^2,        stiffness_i = tol * gradient_size_i / span_i.

Here z0 is the point that is judged, and the *stiffness* is the term's curvature. The *gradient
size* is the magnitude of the cost's gradient plus that of the payment's, before they cancel. The
*span* is how far the variable is expected to move. Within two spans, the term resists only a gain
of about `tol` times the money that changes hands, so the response is then exact to that tolerance.
If a variable moves further, the spans are raised and the problem is solved again. If it never
stops, the response is unbounded.

The first spans are `tol` times each variable's primal scale. That makes the problem well
conditioned, and at an equilibrium it is the only solve. `deviation` calls this module, and `rules`
has the term itself. The response is valued without it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._problem.problem import Problem
from .._results.status import Status
from .._runtime.arrays import positive_or
from .._runtime.compile import is_eager
from .._runtime.control import while_loop
from .._runtime.scalars import Code, Count, Flag, Scalar
from .point import Point, primal_scales, variables_per_scenario

_SETTLED = 2  # In spans. Up to here, the term's gradient is at most 2 tol times the gradient size.
_GROWTH = 10  # A span that proved too short becomes this many times the distance moved.
_UNBOUNDED = 1e10  # In primal scales. A variable that moves further is taken to have no limit.
_MOST_SOLVES = 12  # From the second on, a span grows twentyfold, so ten reach `_UNBOUNDED`.

Stiffness = Float[Array, "S n+k"]


class Proximal(NamedTuple):
    """What sets the stiffness of the proximal term, and when the solves end.

    Attributes:
        problem: The game that is judged, whose bounds enter the primal scales.
        gradient_sizes: For each variable, the size of the cost's gradient plus the payment's.
        tol: The gain that counts as none, relative to the money that changes hands.
        is_one_player: Whether all scenarios belong to one player, so that the first unbounded
            one settles the matter. Otherwise each is a member of an aggregative game.
    """

    problem: Problem
    gradient_sizes: Float[Array, "S n+k"]
    tol: Scalar
    is_one_player: bool


class ProximalState(NamedTuple):
    """The state between two solves, and the result after the last.

    Attributes:
        point: The last response.
        status: That of its solve.
        is_unbounded: For each scenario, whether one of its variables has no limit.
        spans: Those for the next solve.
        is_unsettled: For each scenario, whether it needs another solve.
        num_solves: How many solves there have been.
    """

    point: Point
    status: Code
    is_unbounded: Bool[Array, " S"]
    spans: Float[Array, "S n+k"]
    is_unsettled: Bool[Array, " S"]
    num_solves: Count


def response_tol(tol: Scalar) -> Scalar:
    """The tolerance for a solve with this term. A nearly flat problem may not reach a finer one."""
    return tol / 10


def solve_until_settled(
    solve: Callable[[Point, Stiffness], tuple[Point, Code]], point: Point, proximal: Proximal
) -> ProximalState:
    """Solve with ever weaker proximal terms, until they no longer hold the response back.

    Args:
        solve: Finds the best response from a start and for a stiffness, and gives its status.
        point: The point that is judged, which is the centre of the proximal term.
        proximal: What sets the stiffness.
    """
    problem, tol = proximal.problem, proximal.tol
    origin = variables_per_scenario(problem, point)
    width = problem.model.upper - problem.model.lower
    scales = positive_or(primal_scales(origin, width[None, :]), 1)

    def needs_solve(last: ProximalState) -> Flag:
        is_decided = last.is_unbounded.any() & proximal.is_one_player
        is_open = last.is_unsettled.any() & ~is_decided
        return is_open & (last.num_solves < _MOST_SOLVES)

    def solve_again(last: ProximalState) -> ProximalState:
        response, status = solve(last.point, tol * proximal.gradient_sizes / last.spans)
        distance = jnp.abs(variables_per_scenario(problem, response) - origin)
        is_unbounded = last.is_unbounded | (distance > _UNBOUNDED * scales).any(1)
        is_held_back = (distance > _SETTLED * last.spans) & ~is_unbounded[:, None]
        is_unsettled = is_held_back.any(1)
        spans = jnp.where(is_held_back, _GROWTH * distance, last.spans)
        # Once a player is held back in any variable, all its spans become at least their scales.
        is_moving = is_unsettled.any() if proximal.is_one_player else is_unsettled[:, None]
        return ProximalState(
            point=response,
            status=jnp.asarray(status, jnp.int32),
            is_unbounded=is_unbounded,
            spans=jnp.where(is_moving, jnp.maximum(spans, scales), spans),
            is_unsettled=is_unsettled,
            num_solves=last.num_solves + 1,
        )

    state = ProximalState(
        point=point,
        status=jnp.int32(Status.MAX_ITERATIONS),
        is_unbounded=jnp.zeros(problem.num_scenarios, bool),
        spans=tol * scales,
        is_unsettled=jnp.ones(problem.num_scenarios, bool),
        num_solves=jnp.int32(0),
    )
    if not is_eager((problem, point, proximal.gradient_sizes, tol)):
        return while_loop(needs_solve, solve_again, state)
    while needs_solve(state):  # A plain call keeps its fallback, and reuses its programs.
        state = solve_again(state)
    return state
