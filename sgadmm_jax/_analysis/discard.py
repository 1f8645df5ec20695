"""`discard`: give up the constraints of a few scenarios, for a lower cost.

This is Campi and Garatti's sampling-and-discarding approach. Their bound on the risk holds for any
rule that picks the scenarios, provided that the solution violates each one that was discarded.

The rule here is greedy. It solves the game, drops the scenarios whose multipliers promise the
largest saving, and solves again from that solution. A dropped scenario that has become slack is
taken back. `certify` uses the same search, with separate samples for costs and constraints.
"""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, Bool, Float, PyTree

from .._model.arguments import check_arguments, count_scenarios
from .._model.game import Game
from .._model.scalars import whole_number
from .._problem.margins import all_constraint_margins
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._results.status import SolveWarning
from .._runtime.arrays import concrete_or_none, zeros_like_result
from .._runtime.compile import cached_jit, is_eager
from .._runtime.control import while_loop
from .._runtime.scalars import Count, Flag
from .._runtime.summary import Summary
from .._solve.solution import Solution, constraint_multipliers, warn_on_failure
from .._solve.solve import solve
from ..guarantees import risk_bound
from .point import varies_by_scenario
from .scope import require_one_stage_and_mean_costs
from .split import SplitScenarios, split_game

# With r scenarios still to drop, a step drops up to r // 8 + 1. So a large count takes far fewer
# solves than scenarios, and the last few are still chosen one at a time.
_DROP_DIVISOR = 8

# Scenarios can be taken back and dropped again, so the search needs a limit. It gives up after
# this many further solves for each scenario to discard, plus the spare ones.
_SOLVES_PER_DISCARD = 4
_SPARE_SOLVES = 10


class Discarded(Summary):
    """The result of `discard`.

    Attributes:
        solution: The equilibrium without the constraints of the discarded scenarios.
        discarded: Which scenarios were given up. The solution violates each of them.
        valid: Whether the solve succeeded with as many discarded as were asked for. Only then
            does `risk_bound` apply.
    """

    solution: Solution
    discarded: Bool[Array, " S"]
    valid: Bool[Array, ""]
    _count: int = eqx.field(static=True)  # How many were asked for.

    def risk_bound(self, beta: float = 1e-6) -> float:
        """A bound on the probability that a new scenario is violated, with confidence `1 - beta`.

        It is Campi and Garatti's, as `guarantees.risk_bound` computes it. It is rigorous only if
        the costs do not depend on the scenarios. It raises a `ValueError` unless the result is
        `valid`. Not for use inside `jit`.
        """
        if not self.valid:
            raise ValueError(f"The bound does not apply. {self._why_invalid()}")
        variables = sum(leaf.size for leaf in jax.tree.leaves(self.solution.x))
        return risk_bound(
            len(self.discarded), variables=variables, beta=beta, discarded=self._count
        )

    def _why_invalid(self) -> str:
        """The reason to give the user, for a result that is not `valid`."""
        if not self.solution.success:
            return self.solution.message
        return (
            f"Only {self.discarded.sum()} of the {self._count} discarded scenarios could be "
            "violated: too few bind, or they have duplicates. Discard fewer."
        )

    def _representative_leaf(self) -> Array:
        return self.valid

    def _lines(self) -> list[str]:
        if self.valid:
            verdict = f"{self._count} of {len(self.discarded)} scenarios, each of them violated"
        else:
            verdict = self._why_invalid()
        return [f"Discarded: {verdict}", repr(self.solution)]


def discard(game: Game, scenarios: PyTree, x0: PyTree, *, count: int, **options: Any) -> Discarded:
    """Solve a game without the constraints of `count` of its scenarios, for a lower cost.

    The scenarios are chosen greedily by their multipliers, over several solves. The costs still
    average over all scenarios.

    Args:
        game: A `Game` without `risk`.
        scenarios: The scenarios, as for `solve`.
        x0: The start, as for `solve`.
        count: How many scenarios to give up. It must be less than their number.
        options: Keywords for `solve`.

    Returns:
        The `solution`, the mask of `discarded` scenarios, and a `risk_bound` if it is `valid`.
    """
    require_one_stage_and_mean_costs(game, "discard")
    arguments = check_arguments(game, scenarios, x0, options.get("weights"))
    count = whole_number(count, "count", least=0)
    num_scenarios = count_scenarios(arguments.scenarios)
    if count >= num_scenarios:
        raise ValueError(f"count: expected fewer than the {num_scenarios} scenarios, got {count}")
    return solve_and_discard(
        game,
        for_costs=arguments.scenarios,
        for_constraints=arguments.scenarios,
        x0=arguments.x,
        count=count,
        options=options | {"weights": arguments.weights},
    )


def solve_and_discard(
    game: Game,
    *,
    for_costs: PyTree,
    for_constraints: PyTree,
    x0: PyTree,
    count: int,
    options: dict[str, Any],
) -> Discarded:
    """`discard` for checked arguments, with separate samples for costs and constraints."""
    num_scenarios = count_scenarios(for_constraints)
    scenarios = SplitScenarios(
        costs=for_costs, constraints=for_constraints, is_imposed=jnp.ones(num_scenarios, bool)
    )
    if count == 0:
        solution = solve(split_game(game), scenarios, x0, **options)
        discarded = ~scenarios.is_imposed
        return Discarded(solution=solution, discarded=discarded, valid=solution.success, _count=0)

    with warnings.catch_warnings():  # The user is warned of the last solve alone, and just once.
        warnings.simplefilter("ignore", SolveWarning)
        search = _search(game, scenarios, x0, count, options)
    assert search.solution is not None
    warn_on_failure(search.solution)
    discarded = search.progress.is_violated
    is_valid = search.solution.success & (discarded.sum() == count)
    return Discarded(solution=search.solution, discarded=discarded, valid=is_valid, _count=count)


class _Progress(NamedTuple):
    """How far the search has come.

    Attributes:
        is_dropped: Which scenarios the next solve leaves out.
        is_violated: Which scenarios the last solve left out, and its solution violates.
        num_solves: How many solves there have been.
        is_done: Whether the search has ended, with success or not.
    """

    is_dropped: Bool[Array, " S"]
    is_violated: Bool[Array, " S"]
    num_solves: Count
    is_done: Flag


class _Search(NamedTuple):
    """The state of the search.

    Attributes:
        solution: The last solution, which is the next warm start. At first it is the user's.
        progress: What to do next.
    """

    solution: Solution | None
    progress: _Progress


def _search(
    game: Game, scenarios: SplitScenarios, x0: PyTree, count: int, options: dict[str, Any]
) -> _Search:
    """Solve and drop scenarios by turns, until `count` are dropped or no more can be."""
    split = split_game(game)
    warm_start = options.get("warm_start")
    none_dropped = ~scenarios.is_imposed
    at_start = _Progress(
        is_dropped=none_dropped,
        is_violated=none_dropped,
        num_solves=jnp.int32(0),
        is_done=jnp.array(False),
    )

    def solve_without(is_dropped: Bool[Array, " S"], start: Solution | None) -> Solution:
        keywords: dict[str, Any] = options | {"warm_start": start}
        return solve(split, scenarios._replace(is_imposed=~is_dropped), x0, **keywords)

    def step(search: _Search) -> _Search:
        solution = solve_without(search.progress.is_dropped, search.solution)
        problem, x = prepare(game, scenarios.constraints, solution.x)
        progress = _choose_next_drops(problem, x, solution, search.progress, count)
        return _Search(solution=solution, progress=progress)

    if is_eager():  # Plain solves compile faster, and reverse mode can follow them.
        search = _loop_in_python(step, _Search(solution=warm_start, progress=at_start))
        if not isinstance(search.progress.is_done, Tracer):
            return search

    # A traced loop must carry a `Solution` from the outset. So it begins with one that is all
    # zeros, except that it has the start as its x.
    blank = zeros_like_result(lambda: solve_without(none_dropped, None))
    start = check_arguments(game, scenarios.constraints, x0 if warm_start is None else warm_start.x)
    container = type(blank.x)
    placeholder = dataclasses.replace(blank, x=container(jax.tree.map(jnp.asarray, start.x)))
    return while_loop(
        lambda search: ~search.progress.is_done,
        step,
        _Search(solution=placeholder, progress=at_start),
        like=prepare(split, scenarios, x0),
    )


def _loop_in_python(step: Callable[[_Search], _Search], search: _Search) -> _Search:
    """Take steps until the search is done, or its flag cannot be read, as under `vmap`."""
    while True:
        search = step(search)
        is_done = concrete_or_none(search.progress.is_done)
        if is_done is None or is_done:
            return search


@cached_jit
def _choose_next_drops(
    problem: Problem, x: Float[Array, " n"], solution: Solution, last: _Progress, count: int
) -> _Progress:
    """Choose the scenarios that the next solve leaves out, given the last solution and its `x`.

    A multiplier is the saving from relaxing its constraint by one. Dropping a scenario relaxes a
    constraint by about its spread over the scenarios. So the saving from dropping scenario j is
    estimated as the sum over its constraints i of |mu_ji| spread_i, and the largest are dropped.
    """
    constraints = all_constraint_margins(problem, x)
    # A dropped scenario that the solution has since moved away from was dropped in vain.
    stays_dropped = last.is_dropped & (constraints.violation >= -constraints.margin).any(1)

    # Dropping a scenario does not remove a constraint that all the others have too.
    spread = jnp.where(varies_by_scenario(constraints), _spread(constraints.violation), 0)
    savings = jnp.abs(constraint_multipliers(solution)) @ spread
    savings = jnp.where(stays_dropped, 0, savings)
    best_savings, best_scenarios = jax.lax.top_k(savings, count // _DROP_DIVISOR + 1)

    num_missing = count - stays_dropped.sum()
    num_to_drop = jnp.minimum(num_missing, num_missing // _DROP_DIVISOR + 1)
    is_chosen = (best_savings > 0) & (jnp.arange(len(best_scenarios)) < num_to_drop)

    is_out_of_solves = last.num_solves >= _SOLVES_PER_DISCARD * count + _SPARE_SOLVES
    return _Progress(
        is_dropped=stays_dropped.at[best_scenarios].max(is_chosen),
        is_violated=last.is_dropped & constraints.is_violated.any(1),
        num_solves=last.num_solves + 1,
        is_done=~solution.success | ~is_chosen.any() | is_out_of_solves,
    )


def _spread(values: Float[Array, "S m"]) -> Float[Array, " m"]:
    """Each constraint's standard deviation over the scenarios, raised slightly to be positive."""
    limits = jnp.finfo(values.dtype)
    return values.std(0) + limits.eps * jnp.abs(values).max(0) + limits.tiny**0.5
