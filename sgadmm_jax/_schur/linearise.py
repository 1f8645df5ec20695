"""Every scenario's functions and their derivatives at a point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._lifting.lifted import Staged
from .._problem.survey import NOWHERE, Fault, first_fault
from .._runtime.arrays import finite_part
from .._runtime.control import vmap_sparingly
from .arena import Arena
from .coupling import Coupling
from .terms import Terms, decisions_of, places, terms_at
from .tiles import Both, across, cut, each_tile, times


class Arrow(NamedTuple):
    """The game near a point. Its Newton matrix is an arrow: scenarios meet only in x.

    Attributes:
        gradient: The pseudogradient, which for x is the mean.
        size: The mean absolute pseudogradient in x.
        rows: As Newton's method sees them, with their kinks relaxed.
        exact: The true rows, if they are others.
        xx: The Jacobian of x's stationarity in x, summed over the scenarios.
        xy: Each scenario's part of that in its y; and so on.
        jacobian: That of the rows. For x it is a `Coupling`.
    """

    gradient: Both[Array]
    size: Float[Array, "1 n 1"]
    rows: Float[Array, "T m c"]
    exact: Float[Array, "T m c"] | None
    xx: Float[Array, "1 n n 1"]
    xy: Float[Array, "#T n k #c"]
    yx: Float[Array, "#T k n #c"]
    yy: Float[Array, "#T k k #c"]
    jacobian: Both[Any]
    fault: Fault

    def normals(self, arena: Arena) -> Both[Any]:
        """Each row's gradient, kept to the variables that its multiplier acts on."""
        (x, y), (first, second) = self.jacobian, arena.variables
        return Both(
            x if first.faces is None else x.where(first.faces),
            y if second.faces is None else jnp.where(second.faces, y, 0),
        )

    def force(self, arena: Arena, multipliers: Float[Array, "T m c"]) -> Both[Array]:
        x, y = self.normals(arena)
        return Both(x.total_across(arena.tiles, multipliers), across(multipliers, y))

    def bend(self, arena: Arena, step: Both[Array]) -> Both[Array]:
        """The curvature times a step."""
        x = times(self.xx, step.x) + arena.tiles.total_times(self.xy, step.y)
        return Both(x, times(self.yx, step.x) + times(self.yy, step.y))

    def row_change(self, step: Both[Array]) -> Float[Array, "T m c"]:
        return self.jacobian.x.times(step.x) + times(self.jacobian.y, step.y)


def linearise(
    problem: Staged, arena: Arena, z: Both[Array], multipliers: Float[Array, "T m c"]
) -> Arrow:
    """The curvature includes that of the rows with these multipliers."""
    tiles, x, model = arena.tiles, z.x[0, :, 0], problem.model
    players, functions = len(problem.lifted.averse), len(problem.lifted.base.names)
    owners = np.minimum(model.player_of_variable[np.concatenate(places(problem))], players - 1)
    sources = [np.arange(players), players + model.outputs.part_of_entry, functions + owners]

    def scenario(y: Array, multipliers: Array, weight: Array, theta: PyTree) -> tuple[Any, Any]:
        def at(x: Array, y: Array) -> tuple[Any, Terms]:
            even = arena.cost[0, 0, 0] if problem.weights is None else weight
            terms = terms_at(problem, Both(x, y), multipliers, even, theta, arena.restoring)
            return (*terms.stationarity, terms.rows), terms

        def derivatives(stage: int, size: int) -> tuple[Any, Terms | None]:
            if size:
                return jax.jacfwd(at, stage, has_aux=True)(x, y)
            return [jnp.zeros((len(part), 0), x.dtype) for part in (x, y, multipliers)], None

        (xx, yx, in_x), terms = derivatives(0, len(x))
        (xy, yy, in_y), again = derivatives(1, len(y))
        return terms or again, (xx, xy, yx, yy, in_x, in_y)

    def exact_rows(y: Array, theta: PyTree) -> Array:
        return model.rows_at(decisions_of(problem, x, y), theta)

    def tile(y: Array, multipliers: Array, cost: Array, weight: Array, data: PyTree) -> Any:
        theta, index = jax.tree.map(lambda a: a[0], data)
        terms, matrices = vmap_sparingly(scenario, y[0].T, multipliers[0].T, cost[0, 0], theta)
        xx, *others = map(finite_part, matrices)
        xx = jnp.tensordot(weight[0, 0] if len(xx) > 1 else weight.sum()[None], xx, 1)[:, :, None]
        values = (terms.costs[:, :players], terms.rows, *terms.gradient)
        where = jnp.concatenate(
            [jnp.where(jnp.isfinite(a), NOWHERE, index[:, None]).min(0) for a in values]
        )
        exact = None
        if problem.lifted.in_rows:
            exact = jax.vmap(exact_rows, axis_size=y.shape[2])(y[0].T, theta)
        *each, in_x, in_y = jax.tree.map(
            lambda a: jnp.moveaxis(a, 0, -1)[None], (exact, *values[1:], *others)
        )
        return where[None], xx[None], *each, Coupling.of(in_x, arena.parts.columns), in_y

    data = cut((problem.data, problem.scenarios.original), tiles.shape)
    given = (z.y, multipliers, arena.cost, tiles.weight, data)
    where, xx, exact, rows, in_x, in_y, *matrices = each_tile(tile, *given)
    xy, yx, yy, *jacobian = jax.tree.map(
        lambda a: a[:1] if a.shape[3] < tiles.shape[1] else a, matrices
    )
    where, source = tiles.combined(where, jnp.min)[0], np.concatenate(sources).astype(np.int32)
    return Arrow(
        Both(tiles.total(in_x), in_y), tiles.total(jnp.abs(in_x)), rows, exact, tiles.combined(xx),
        xy, yx, yy, Both(*jacobian), first_fault(where, source),
    )  # fmt: skip
