"""Every scenario's functions and their derivatives at a point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._lifting.lifted import Staged
from .._problem.survey import NOWHERE, Fault
from .._runtime.arrays import finite_part
from .arena import Arena, decisions_of, joined, pick, places
from .tiles import Both, across, both, cut, each_tile, times


class Arrow(NamedTuple):
    """The game near a point. Its Newton matrix is an arrow: scenarios meet only in x.

    Attributes:
        gradient: The pseudogradient, which for x is the mean.
        size: The mean absolute pseudogradient in x.
        xx: The Jacobian of x's stationarity in x, summed over the scenarios.
        xy: Each scenario's part of that in its y; and so on.
    """

    gradient: Both[Array]
    size: Float[Array, "1 n 1"]
    rows: Float[Array, "T m c"]
    xx: Float[Array, "1 n n 1"]
    xy: Float[Array, "#T n k #c"]
    yx: Float[Array, "#T k n #c"]
    yy: Float[Array, "#T k k #c"]
    jacobian: Both[Array]
    fault: Fault

    def normals(self, arena: Arena) -> Both[Array]:
        """Each row's gradient, kept to the variables that its multiplier acts on."""
        return both(
            lambda a, own: a if own.faces is None else jnp.where(own.faces, a, 0),
            self.jacobian,
            arena.variables,
        )

    def force(self, arena: Arena, multipliers: Float[Array, "T m c"]) -> Both[Array]:
        x, y = (across(multipliers, normals) for normals in self.normals(arena))
        return Both(arena.tiles.total(x), y)

    def bend(self, arena: Arena, step: Both[Array]) -> Both[Array]:
        """The curvature times a step."""
        x = times(self.xx, step.x) + arena.tiles.total(times(self.xy, step.y))
        return Both(x, times(self.yx, step.x) + times(self.yy, step.y))

    def row_change(self, step: Both[Array]) -> Float[Array, "T m c"]:
        return times(self.jacobian.x, step.x) + times(self.jacobian.y, step.y)


def scenario_terms(problem: Staged, arena: Arena) -> Callable[..., Any]:
    """For one scenario: stationarity, the rows, the weighted pseudogradient, and the costs."""
    model, is_slope = problem.model, problem.lifted.roles.slope

    def terms(z: Array, multipliers: Array, weight: Array, theta: PyTree) -> tuple[Array, ...]:
        costs, gradient = model.costs_and_gradient(z, theta)
        rows, force = model.rows_and_force(z, theta, multipliers, arena.restoring)
        # A slope is a subgradient, however little the scenario's costs count.
        gradient *= jnp.where(is_slope, 1, weight) if is_slope.any() else weight
        return gradient + force, rows, gradient, costs

    return terms


def linearise(
    problem: Staged, arena: Arena, z: Both[Array], multipliers: Float[Array, "T m c"]
) -> Arrow:
    """The curvature includes that of the rows with these multipliers."""
    tiles, (first, later) = arena.tiles, places(problem)
    terms, x = scenario_terms(problem, arena), z.x[0, :, 0]
    # The weights vary, and would hide that the matrices do not.
    even = problem.weights is None
    model, players = problem.model, len(problem.lifted.averse)
    functions = len(problem.lifted.base.names)
    sources = [np.arange(players), players + model.outputs.part_of_entry]
    sources.append(functions + np.minimum(model.player_of_variable, players - 1))
    source = np.concatenate(sources).astype(np.int32)

    def scenario(y: Array, multipliers: Array, weight: Array, theta: PyTree) -> tuple[Any, Any]:
        def stationarity(z: Array) -> tuple[Array, Any]:
            weighted = arena.cost[0, 0, 0] if even else weight
            force, *values = terms(z, multipliers, weighted, theta)
            return force, values

        def rows(x: Array, y: Array) -> Array:
            return model.rows_at(decisions_of(problem, x, y), theta)

        curvature, values = jax.jacfwd(stationarity, has_aux=True)(joined(problem, x, y))
        stages = (first, later)
        blocks = [pick(pick(curvature.T, down).T, along) for down in stages for along in stages]
        # Apart, the Jacobian in y can be seen to be the same in all scenarios, as it often is.
        jacobians = [
            jax.jacfwd(rows, k)(x, y) if len(at) else jnp.zeros((problem.rows, 0), x.dtype)
            for k, at in enumerate(stages)
        ]
        return values, (*blocks, *jacobians)

    def tile(y: Array, multipliers: Array, cost: Array, weight: Array, data: PyTree) -> Any:
        theta, index = jax.tree.map(lambda a: a[0], data)
        given = (y[0].T, multipliers[0].T, cost[0, 0], theta)
        (rows, gradient, costs), matrices = _over_scenarios(scenario, *given)
        xx, *others = map(finite_part, matrices)
        others = [jnp.moveaxis(a, 0, -1) for a in others]
        bad = ~jnp.isfinite(jnp.hstack([costs[:, :players], rows, gradient]))
        where = jnp.where(bad, index[:, None], NOWHERE).min(0)
        xx = jnp.tensordot(weight[0, 0] if len(xx) > 1 else weight.sum()[None], xx, 1)[:, :, None]
        results = (pick(gradient, first).T, pick(gradient, later).T, rows.T, where, xx, *others)
        return tuple(a[None] for a in results)

    data = cut((problem.data, problem.scenarios.original), tiles.shape)
    given = (z.y, multipliers, arena.cost, tiles.weight, data)
    in_x, in_y, rows, where, xx, *matrices = each_tile(tile, *given)
    same = tiles.shape[1] > 1
    xy, yx, yy, *jacobian = (a[:1] if same and a.shape[3] == 1 else a for a in matrices)
    where = tiles.combined(where, jnp.min)[0]
    fault = jnp.stack([where.min(), jnp.asarray(source)[where.argmin()]])
    return Arrow(
        Both(tiles.total(in_x), in_y), tiles.total(jnp.abs(in_x)), rows, tiles.combined(xx), xy, yx,
        yy, Both(*jacobian), fault,
    )  # fmt: skip


def _over_scenarios(function: Callable[..., Any], *arguments: Any) -> tuple[Any, list[Array]]:
    """`vmap`, but of its second results it keeps one copy if no scenario can change them."""
    varying: set[int] = set()

    def watched(*own: Any) -> Any:
        values, matrices = function(*own)
        for k, matrix in enumerate(matrices):
            probe = jax.custom_batching.custom_vmap(lambda a: a)
            probe.def_vmap(lambda _, batched, a, k=k: (varying.add(k) or a, batched[0]))  # type: ignore[func-returns-value]
            probe(jax.lax.stop_gradient(matrix))
        return values, matrices

    values, matrices = jax.vmap(watched)(*arguments)
    return values, [a if k in varying else a[:1] for k, a in enumerate(matrices)]
