"""Sampling and discarding: give up a few scenarios for a lower cost."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, Bool, Int

from .._model.arguments import check_arguments, count_scenarios
from .._model.game import Game
from .._model.scalars import whole_number
from .._problem.margins import all_constraint_margins
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._results.status import SolveWarning
from .._runtime.arrays import concrete_or_none
from .._runtime.compile import compiled, is_eager
from .._runtime.control import while_loop
from .._runtime.summary import Summary
from .._solve.solution import Solution, constraint_multipliers, warn_on_failure
from .._solve.solve import solve
from ..guarantees import risk_bound
from .scope import require_one_stage_and_mean_costs
from .split import Split, split_game


class Discarded(Summary):
    """The result of `discard`.

    Attributes:
        solution: The equilibrium without the constraints of the discarded scenarios.
        discarded: Which scenarios were given up. The solution violates each of them.
        valid: Whether it succeeded with as many discarded as asked, so that the bound applies.
    """

    solution: Solution
    discarded: Bool[Array, " S"]
    valid: Bool[Array, ""]
    _count: int = eqx.field(static=True)

    def risk_bound(self, beta: float = 1e-6) -> float:
        """Campi and Garatti's bound on the risk, with confidence `1 - beta`."""
        if not self.valid:
            raise ValueError(f"The bound does not apply. {self._shortfall()}")
        variables = sum(leaf.size for leaf in jax.tree.leaves(self.solution.x))
        return risk_bound(
            len(self.discarded), variables=variables, beta=beta, discarded=self._count
        )

    def _shortfall(self) -> str:
        if not self.solution.success:
            return self.solution.message
        return (
            f"Only {self.discarded.sum()} of the {self._count} discarded scenarios could be "
            "violated: too few bind, or they have duplicates. Discard fewer."
        )

    def _key(self) -> Array:
        return self.valid

    def _lines(self) -> list[str]:
        done = f"{self._count} of {len(self.discarded)} scenarios, each of them violated"
        return [f"Discarded: {done if self.valid else self._shortfall()}", repr(self.solution)]


def discard(game: Game, scenarios: Any, x0: Any, *, count: int, **options: Any) -> Discarded:
    """Solve without the constraints of `count` scenarios, greedily chosen by their multipliers.

    The costs still average over all scenarios. `options` go to `solve`.
    """
    require_one_stage_and_mean_costs(game, "discard")
    given = check_arguments(game, scenarios, x0, options.get("weights"))
    count, total = whole_number(count, "count", least=0), count_scenarios(given.scenarios)
    if count >= total:
        raise ValueError(f"count: expected fewer than the {total} scenarios, got {count}")
    options["weights"] = given.weights
    return discard_split(game, given.scenarios, given.scenarios, given.x, count, options)


def discard_split(
    game: Game, for_costs: Any, for_constraints: Any, x0: Any, count: int, options: dict[str, Any]
) -> Discarded:
    """`discard`, where costs and constraints each have their own sample."""
    keep = jnp.ones(count_scenarios(for_constraints), bool)
    data = Split(for_costs, for_constraints, keep)
    if not count:
        solution = solve(split_game(game), data, x0, **options)
        return Discarded(solution, ~keep, solution.success, 0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SolveWarning)
        result = _search(game, data, x0, count, options)
    warn_on_failure(result.solution)
    return result


class _Search(NamedTuple):
    solution: Any
    dropped: Bool[Array, " S"]  # For the next solve.
    violated: Bool[Array, " S"]
    solves: Int[Array, ""]
    done: Bool[Array, ""]


def _search(game: Game, data: Split, x0: Any, count: int, options: dict[str, Any]) -> Discarded:
    split = split_game(game)

    def solve_without(dropped: Array, warm_start: Solution | None) -> Solution:
        given: Any = options | {"warm_start": warm_start}
        return solve(split, data._replace(keep=~dropped), x0, **given)

    def step(search: _Search) -> _Search:
        solution = solve_without(search.dropped, search.solution)
        problem, x = prepare(game, data.constraints, solution.x)
        return _Search(
            solution, *_next_to_drop(problem, x, solution, search.dropped, search.solves, count)
        )

    none, start = ~data.keep, options.get("warm_start")
    search = _Search(start, none, none, jnp.int32(0), jnp.array(False))
    if is_eager():  # Plain solves compile faster, and reverse mode can follow them.
        search = step(search)
        while (done := concrete_or_none(search.done)) is not None and not done:
            search = step(search)
    if isinstance(search.done, Tracer) or search.solution is start:
        shapes = jax.eval_shape(lambda: solve_without(none, None))
        blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
        x = check_arguments(game, data.constraints, x0 if start is None else start.x).x
        first = dataclasses.replace(blank, x=type(blank.x)(jax.tree.map(jnp.asarray, x)))
        search = _Search(first, none, none, jnp.int32(0), jnp.array(False))
        search = while_loop(
            lambda search: ~search.done, step, search, like=prepare(split, data, x0)
        )
    valid = search.solution.success & (search.violated.sum() == count)
    return Discarded(search.solution, search.violated, valid, count)


@compiled
def _next_to_drop(
    problem: Problem, x: Array, solution: Solution, tried: Array, solves: Array, count: int
) -> tuple[Array, ...]:
    """The fields of `_Search` after its solution."""
    rows = all_constraint_margins(problem, x)
    # A dropped scenario that the solution has since moved away from was dropped in vain.
    dropped = tried & (rows.violation >= -rows.margin).any(1)
    # Dropping a scenario does not remove a row that all the others have too.
    varies = ((rows.violation != rows.violation[:1]) | (rows.slope != rows.slope[:1])).any(0)
    worth = jnp.abs(constraint_multipliers(solution)) @ jnp.where(
        varies, _spread(rows.violation), 0
    )
    missing = count - dropped.sum()
    worth, index = jax.lax.top_k(jnp.where(dropped, 0, worth), count // 8 + 1)
    chosen = (worth > 0) & (jnp.arange(len(index)) < jnp.minimum(missing, missing // 8 + 1))
    done = ~solution.success | ~chosen.any() | (solves >= 4 * count + 10)
    return dropped.at[index].max(chosen), tried & rows.is_violated.any(1), solves + 1, done


def _spread(rows: Array) -> Array:
    """How much each row varies across scenarios, which is about what dropping one can gain."""
    return (
        rows.std(0)
        + jnp.finfo(rows.dtype).eps * jnp.abs(rows).max(0)
        + jnp.finfo(rows.dtype).tiny ** 0.5
    )
