"""Every scenario's functions and their derivatives at a point."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._kkt.arrow import Arrow
from .._kkt.coupling import Coupling
from .._kkt.sparse import Sparse
from .._kkt.system import System, Vector
from .._kkt.tiles import ByStage, map_tiles, split_into_tiles
from .._kkt.tree import Tree
from .._newton.linearisation import Linearisation
from .._problem.full_pass import NO_FAULT, Fault, first_fault, first_faulty
from .._reformulate.lifted import TwoStageProblem
from .._runtime.arrays import finite_part
from .._runtime.control import vmap_keeping_constants
from .block_layout import BlockLayout
from .colours import colours_of
from .concave import force_ranges
from .copies import with_even_copies
from .terms import Terms, decisions_of, states_of, terms_at


def linearise(
    problem: TwoStageProblem,
    arena: BlockLayout,
    point: Vector,
    box: Any,
    cost: Float[Array, "T 1 c"],
    joint: Any,
) -> tuple[Linearisation, Fault]:
    """With these weights of the costs. `joint` shares every multiplier among all players."""
    tiles, model, (first, y, multipliers) = arena.tiles, problem.model, arena.split(point)
    players, functions = len(problem.lifted.is_risk_averse), len(problem.lifted.base.names)
    shared, links, pattern = first[0, :, 0], arena.links, problem.pattern
    owners = functions + np.minimum(arena.player, players - 1)
    source = np.concatenate([np.arange(players), players + model.outputs.part_of_entry, owners])

    def scenario(x: Any, y: Array, multipliers: Array, weight: Array, theta: PyTree) -> Any:
        x = shared if x is None else x

        def at(x: Array, y: Array) -> tuple[Any, Terms]:
            even = cost[0, 0, 0] if problem.weights is None or links else weight
            terms = terms_at(problem, ByStage(x, y), multipliers, even, theta, joint)
            return (*terms.stationarity, terms.rows), terms

        def flat(z: Array) -> tuple[Array, Terms]:
            values, terms = at(z[: len(x)], z[len(x) :])
            return jnp.concatenate(values), terms

        if pattern is not None:
            entries, found = colours_of(pattern).jacobian(flat, jnp.concatenate([x, y]))
            return found, (entries,)

        def derivatives(stage: int, size: int) -> tuple[Any, Terms | None]:
            if size:
                return jax.jacfwd(at, stage, has_aux=True)(x, y)
            return [jnp.zeros((len(part), 0), x.dtype) for part in (x, y, multipliers)], None

        (xx, yx, in_x), terms = derivatives(0, len(x))
        (xy, yy, in_y), again = derivatives(1, len(y))
        return terms or again, (xx, xy, yx, yy, in_x, in_y)

    def exact_rows(x: Any, y: Array, theta: PyTree) -> Array:
        return model.constraints_at(decisions_of(problem, shared if x is None else x, y), theta)

    def tile(x: Any, y: Array, multipliers: Array, cost: Array, weight: Array, data: PyTree) -> Any:
        theta, index = jax.tree.map(lambda a: a[0], data)
        x = None if x is None else x[0].T
        terms, matrices = vmap_keeping_constants(
            scenario, x, y[0].T, multipliers[0].T, cost[0, 0], theta
        )
        xx, *others = map(finite_part, matrices)
        if links is None and pattern is None:
            xx = jnp.tensordot(weight[0, 0] if len(xx) > 1 else weight.sum()[None], xx, 1)[None]
        values = (terms.costs[:, :players], terms.rows, *terms.gradient)
        where = first_faulty(jnp.isfinite(jnp.hstack(values)), index)
        exact = None
        if problem.lifted.constraint_subgradients:
            exact = jax.vmap(exact_rows, axis_size=y.shape[2])(x, y[0].T, theta)
        each = jax.tree.map(
            lambda a: jnp.moveaxis(a, 0, -1)[None], [exact, *values[1:], xx, *others]
        )
        if pattern is None:
            each[-2] = Coupling.of(each[-2], arena.parts and arena.parts.columns)
        return where[None], *each

    data = split_into_tiles((problem.data, problem.scenarios.original_index), tiles.shape)
    where, exact, rows, in_x, in_y, *matrices = map_tiles(
        tile, arena.above(first, y), y, multipliers, cost, tiles.weight, data
    )
    system = _system(problem, arena, matrices, joint)
    fault = first_fault(tiles.reduce_over_tiles(where, jnp.min)[0], source.astype(np.int32))
    # A cost's gradient may be finite outside its domain.
    gradient = arena.equations(in_x, in_y) + jnp.where(fault[0] < NO_FAULT, jnp.nan, 0)
    size = arena.equations(jnp.abs(in_x), jnp.abs(in_y))
    if links is None and isinstance(system, Arrow) and arena.is_equality.any():
        is_live = arena.split(box[1])[2] > 0
        point = with_even_copies(arena, system, point, rows, is_live)
    at = Linearisation.of(point, box, gradient, size, rows.ravel(), system)
    if arena.is_weight.any():
        at = at._replace(is_weight=arena.for_variables(arena.is_weight))
    if arena.is_nested_risk.any():
        at = at._replace(is_linear=arena.for_variables(arena.is_nested_risk))
    if exact is not None:
        at = at._replace(
            exact_values=jnp.concatenate([at.kkt_values[: len(gradient)], -exact.ravel()])
        )
    if (
        problem.lifted.num_subgradients and pattern is None
    ):  # A sparse game has no kinks but those of CVaR.
        at = at._replace(concave_kink_changes=functools.partial(force_ranges, arena, at))
    return at, fault


def values_at(
    problem: TwoStageProblem, arena: BlockLayout, point: Vector, cost: Float[Array, "T 1 c"]
) -> Vector:
    """The KKT function alone, with these weights of the costs."""
    x, y, multipliers = arena.split(point)

    def scenario(above: Any, y: Array, multipliers: Array, cost: Array, theta: PyTree) -> Any:
        decisions = ByStage(x[0, :, 0] if above is None else above, y)
        terms = terms_at(problem, decisions, multipliers, cost, theta, False)
        return *terms.stationarity, terms.rows

    def tile(above: Any, y: Array, multipliers: Array, cost: Array, data: PyTree) -> list[Array]:
        given = (y[0].T, multipliers[0].T, cost[0, 0], jax.tree.map(lambda a: a[0], data))
        found = jax.vmap(scenario)(None if above is None else above[0].T, *given)
        return [part.T[None] for part in found]

    data = split_into_tiles(problem.data, arena.tiles.shape)
    in_x, in_y, rows = map_tiles(
        jax.checkpoint(tile), arena.above(x, y), y, multipliers, cost, data
    )
    return arena.equations(in_x, in_y, -rows)


def _system(
    problem: TwoStageProblem, arena: BlockLayout, matrices: list[Any], joint: Any
) -> System:
    tiles, pattern, links = arena.tiles, problem.pattern, arena.links
    first, *others = jax.tree.map(lambda a: a[:1] if a.shape[-1] < tiles.shape[1] else a, matrices)
    if pattern is not None:
        (variables, rows), (curvature, slopes) = (
            pattern.multiplier_entries,
            jnp.split(first, [pattern.num_hessian_entries], 1),
        )
        faces = arena.faces(rows - pattern.num_variables, variables, joint)
        pushes = slopes if faces is None else jnp.where(faces[None, :, None], slopes, 0)
        columns = jnp.hstack([curvature, -slopes])
        return Sparse(tiles, pattern, columns, pushes, arena.player, problem.y_has_upper_bounds)
    xy, yx, yy, *jacobian = others
    normals, slopes = (
        _normals(arena, ByStage(*jacobian), joint),
        jax.tree.map(jnp.negative, jacobian),
    )
    shared: dict[str, Any] = {
        "tiles": tiles,
        "xy": xy,
        "yx": yx,
        "yy": yy,
        "minus_jacobian": ByStage(*slopes),
        "multiplier_jacobian": normals,
        "parts": arena.parts,
        "elimination_order": arena.elimination_order,
        "player_of_variable": arena.player,
        "y_has_upper_bounds": problem.y_has_upper_bounds,
    }
    if links is not None:
        return Tree(xx=first, links=links, states=states_of(problem), **shared)
    return Arrow(xx=tiles.reduce_over_tiles(matrices[0]), **shared)


def _normals(arena: BlockLayout, jacobian: ByStage[Any], joint: Any) -> ByStage[Any]:
    """Each row's gradient, kept to the variables that its multiplier acts on."""

    n, k, m = arena.sizes
    rows, variables = np.arange(m)[None, :, None, None], np.arange(n + k)[None, None, :, None]
    first, second = (arena.faces(rows, own, joint) for own in np.split(variables, [n], 2))
    return ByStage(
        jacobian.x if first is None else jacobian.x.where(first),
        jacobian.y if second is None else jnp.where(second, jacobian.y, 0),
    )
