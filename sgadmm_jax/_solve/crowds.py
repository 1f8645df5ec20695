"""Solve a game of many similar players, and give the answer by member."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._problem.margins import examine_all
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._problem.scenarios import Scenarios
from .._reformulate.crowd import Crowd
from .._reformulate.member_blocks import MEAN, MEMBER, PRICE, as_two_stages, dealt, dot
from .._runtime.arrays import concrete
from .._runtime.compile import compiled, is_eager
from .._runtime.control import loop
from .._runtime.precision import Precision
from .options import Options
from .route import solve_problem
from .size import check_unknowns
from .solution import Multipliers, Solution, assembled
from .status import Status

_WORKING = 8  # Scenarios for each entry of the total, of which one can bind.
_FEW = 2**12  # Scenarios times entries of the total. With no more, all rows are kept.
_MOST_ROUNDS = 20


class _Round(NamedTuple):
    """A solution with the rows of the `working` scenarios, and the next ones if it is not done."""

    solution: Any
    working: Int[Array, " k"]
    rounds: Int[Array, ""]
    done: Any


def solve_crowd(crowd: Crowd, options: Options) -> Solution:
    """`solve`, with no warning."""
    options = options.checked(crowd.dtype)
    check_unknowns(crowd.size * crowd.dimension, options.size_limit)
    if (earlier := options.warm_start) is not None:
        options = options._replace(warm_start=_as_blocks(earlier, crowd))
    size = max(crowd.size, _WORKING * (crowd.dimension + 1), _FEW // crowd.dimension)
    # A barrier acts on slack constraints too, so none can be left out.
    has_barrier = options.smoothing is not None or options.relaxation is not None
    if crowd.game.constraints is None or crowd.count <= size or has_barrier:
        working = np.arange(crowd.count if crowd.game.constraints else 1, dtype=np.int32)
        problem, start = as_two_stages(crowd, working)
        return _by_member(solve_problem(problem, start, options), crowd, problem, working)
    return _screened(crowd, options, size)


def _screened(crowd: Crowd, options: Options, size: int) -> Solution:
    """Half of the working scenarios are those that held the most, and half the most violated."""
    slack = options.tol / Precision.of(crowd.dtype).tol

    def excess(mean: PyTree) -> Float[Array, " S"]:
        total = jax.lax.stop_gradient(jax.tree.map(lambda a: crowd.size * a, mean))
        return jax.lax.stop_gradient(tightness(crowd, total)) / slack

    def attempt(working: Array, earlier: Solution | None) -> Solution:
        return solve_problem(*as_two_stages(crowd, working), options._replace(warm_start=earlier))

    def turn(last: _Round) -> _Round:
        found = jax.lax.stop_gradient(attempt(last.working, last.solution))
        given = (found.multipliers.constraints[0], dealt(crowd, last.working))
        working, feasible = _next(excess(found.x[MEAN]), last.working, *given)
        over = feasible | ~(found.success | (found.status == Status.DIVERGED))
        done = over | (last.rounds >= _MOST_ROUNDS)
        return _Round(found, jnp.where(done, last.working, working), last.rounds + 1, done)

    earlier = options.warm_start
    first = jax.lax.top_k(excess(crowd.start if earlier is None else earlier.x[MEAN]), size)[1]
    state = _Round(earlier, first, jnp.int32(0), jnp.array(False))
    problem, start = as_two_stages(crowd, first)
    plain = is_eager((problem, start))
    if options.unsolved or not plain:
        blank = solve_problem(problem, start, options._replace(unsolved=True))
        state = state._replace(
            solution=jax.lax.stop_gradient(blank), done=jnp.array(options.unsolved)
        )
    if plain:
        while not concrete(state.done):
            state = turn(state)
    elif not options.unsolved:  # The last solve is repeated, since a loop has no derivative.
        state = loop(lambda state: ~state.done, turn, state)
        state = state._replace(solution=attempt(state.working, state.solution))
    found, outside = state.solution, excess(state.solution.x[MEAN]).at[state.working].set(0).max()
    missed = found.success & ~(outside <= 1)
    found = dataclasses.replace(
        found,
        status=jnp.where(missed, int(Status.MAX_ITERATIONS), found.status),
        residual=jnp.maximum(found.residual, outside * options.tol),
    )
    return _by_member(found, crowd, problem, state.working)


def tightness(crowd: Crowd, total: PyTree) -> Float[Array, " S"]:
    """Each scenario's largest violation, in default tolerances. A NaN counts as the worst."""
    rows = examine_all(*prepare(crowd.on_total(), crowd.scenarios, (total,), name="x"))
    ratios = rows.violation / jnp.maximum(rows.margin, jnp.finfo(crowd.dtype).tiny ** 0.5)
    return jnp.where(jnp.isnan(ratios), jnp.inf, ratios).max(1, initial=-jnp.inf)


@compiled
def _next(excess: Array, working: Array, multipliers: PyTree, index: Array) -> tuple[Array, Array]:
    """The next working scenarios, and whether all others are satisfied."""
    held = sum(a.reshape(*index.shape, -1).sum(2) for a in jax.tree.leaves(multipliers))
    weight = jnp.zeros_like(excess).at[index].add(held)[working]
    stay = working[jnp.lexsort((-excess[working], -weight))[: len(working) // 2]]
    new = jax.lax.top_k(excess.at[stay].set(-jnp.inf), len(working) - len(stay))[1]
    return jnp.append(stay, new), excess.at[working].set(0).max() <= 1


def _as_blocks(earlier: Solution, crowd: Crowd) -> Solution:
    if earlier._row != "member":
        raise ValueError("warm_start: expected the solution of an AggregativeGame, got another")
    forms = jax.tree.map(lambda a: a.shape[1:], earlier.x), jax.tree.map(np.shape, crowd.start)
    if forms[0] != forms[1]:
        raise ValueError(
            f"warm_start: expected decisions shaped like x0, {forms[1]}, got {forms[0]}"
        )
    return earlier._hidden


def _by_member(found: Solution, crowd: Crowd, problem: Problem, working: Any) -> Solution:
    given = (problem, found, crowd.each[1:], dealt(crowd, working), crowd.count)
    x, costs, (shared, *multipliers), binding = _gathered(*given)
    if crowd.scenarios is None:
        shared = jax.tree.map(lambda a: a[0], shared)
    history = found.history and dataclasses.replace(
        found.history, x=jax.tree.map(lambda a: crowd.size * a, found.history.x[MEAN])
    )
    return dataclasses.replace(
        found, x=x, y=None, costs=costs, binding=binding, history=history, _row="member",
        multipliers=assembled(Multipliers, shared, None, *multipliers, None, None),
        _hidden=dataclasses.replace(found, history=None),
    )  # fmt: skip


@compiled
def _gathered(problem: Problem, found: Solution, bounds: Any, index: Array, count: int) -> Any:
    """The blocks' costs are a mean, so each multiplier is the crowd's over its size."""
    x, own = found.y[MEMBER], jax.tree.map(lambda a: problem.count * a, found.multipliers)
    (shared, private, *as_rows), (price, mean) = own.constraints, found.x[:MEMBER]

    def cost(block: Any, own: PyTree) -> Array:
        decisions = ((price, None), (mean, None), (None, own))
        return problem.model.call(MEMBER, decisions, block) - dot(found.x[PRICE], own)

    def visit(chunk: Scenarios, own: PyTree) -> tuple[None, Array]:
        return None, chunk.map(cost, own)

    def either(function: Any, each: PyTree, common: PyTree) -> PyTree:
        def leaf(a: Any, b: Array) -> Array:
            return b if a is None else function(a, b)

        return jax.tree.map(leaf, each, common, is_leaf=lambda a: a is None)

    def within(limit: Array, a: Array, side: Any) -> Array:
        """A row holds only to the tolerance, and a bound exactly."""
        return a + jax.lax.stop_gradient(side(a, limit) - a)

    def by_scenario(a: Array) -> Array:
        return jnp.zeros((count, *a.shape[2:]), a.dtype).at[index].add(a)

    costs = problem.scenarios.sweep(visit, x, width=problem.width * min(count, 256))[1]
    for bound, side in zip(bounds, (jnp.maximum, jnp.minimum), strict=True):
        x = either(lambda limit, a, side=side: within(limit, a, side), bound, x)
    sides = zip(as_rows, (own.recourse_lower, own.recourse_upper), strict=True)
    lower, upper = (either(jnp.add, rows, common[MEMBER]) for rows, common in sides)
    shared, binding = jax.tree.map(by_scenario, shared), jnp.zeros(count, bool)
    for leaf in jax.tree.leaves(shared):
        binding |= (leaf != 0).reshape(count, -1).any(1)
    blamed = jnp.zeros(count, bool).at[index].max(found.binding[:, None])
    binding = jnp.where(found.status == Status.INFEASIBLE, blamed, binding)
    return x, costs, (shared, private, lower, upper), binding
