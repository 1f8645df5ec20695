"""Evaluate the KKT function of a two-stage game in all its blocks, and form its matrix.

A *block* has the unknowns of one scenario, one node of a scenario tree, or one member of an
aggregative game. There are n first-stage variables x, and each block has k variables y and m
constraints. The game has been *lifted* to make it smooth, so the subgradients at its kinks and the
thresholds of its CVaRs are among the variables.

`ExtensiveGame` calls `linearise` and `kkt_values`. Both map `evaluate_block` over the blocks, one
*tile* of c blocks at a time, so that the memory stays bounded. There are T tiles, so an array with
d entries for each block has the shape "T d c". `assembly` puts the blocks' derivatives together as
one matrix.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._kkt.arrow import Arrow
from .._kkt.coupling import Coupling
from .._kkt.system import Vector
from .._kkt.tiles import ByStage, map_tiles, split_into_tiles
from .._newton.linearisation import Linearisation
from .._problem.full_pass import NO_FAULT, Fault, first_fault, first_nonfinite_scenario
from .._reformulate.lifted import TwoStageProblem
from .._runtime.arrays import finite_part
from .._runtime.control import vmap_keeping_constants
from .._runtime.scalars import AnyFlag, Scalar
from .assembly import DenseDerivatives, Derivatives, kkt_matrix
from .block_functions import BlockValues, evaluate_block, model_decisions
from .block_layout import BlockLayout
from .colouring import colouring_of
from .concave import concave_kink_changes
from .copies import with_even_copies


class _Evaluated(NamedTuple):
    """All blocks' functions and derivatives, in tiles.

    Attributes:
        first_nonfinite: For each cost, each constraint and each entry of the pseudogradient, the
            first scenario of each tile in which it is not finite.
        exact_constraints: The constraints' true values, or `None` if none has a kink.
        constraints: Their values as Newton's method takes them, which come from the subgradients.
        gradient: Each block's weighted pseudogradient.
        derivatives: The Jacobian of each block's equations.
    """

    first_nonfinite: Int[Array, "T outputs"]
    exact_constraints: Float[Array, "T m c"] | None
    constraints: Float[Array, "T m c"]
    gradient: ByStage[Array]
    derivatives: Derivatives


def linearise(
    problem: TwoStageProblem,
    layout: BlockLayout,
    point: Vector,
    *,
    bounds: tuple[Vector, Vector],
    cost_weights: Float[Array, "T 1 c"],
    shares_multipliers: AnyFlag,
) -> tuple[Linearisation, Fault]:
    """The game at a point, and the first scenario in which a function is not finite.

    `cost_weights` multiply the costs' part of each block's stationarity. If the game
    `shares_multipliers`, every multiplier acts on all players, whoever owns its constraint. The
    linearisation's point may differ from the given one, since the multipliers of an equality that
    all scenarios repeat are evened out.
    """
    blocks = _evaluate_all(problem, layout, point, cost_weights, shares_multipliers)
    system = kkt_matrix(problem, layout, blocks.derivatives, shares_multipliers)
    first_nonfinite = layout.tiles.reduce_over_tiles(blocks.first_nonfinite, jnp.min)[0]
    fault = first_fault(first_nonfinite, _fault_sources(problem, layout))

    # A cost's gradient may be finite outside its domain, which the line search must not leave.
    in_x, in_y = blocks.gradient.x, blocks.gradient.y
    gradient = layout.assemble(in_x, in_y) + jnp.where(fault[0] < NO_FAULT, jnp.nan, 0)
    gradient_size = layout.assemble(jnp.abs(in_x), jnp.abs(in_y))
    # The nodes of a tree have different x, so they cannot repeat each other's equalities.
    may_repeat_equalities = layout.links is None and layout.is_equality.any()
    if may_repeat_equalities and isinstance(system, Arrow):
        _, _, largest_multipliers = layout.split(bounds[1])
        point = with_even_copies(layout, system, point, blocks.constraints, largest_multipliers > 0)
    linearisation = Linearisation.of(
        point, bounds, gradient, gradient_size, blocks.constraints.ravel(), system
    )
    return _with_lifted_variables(problem, layout, linearisation, blocks.exact_constraints), fault


def _with_lifted_variables(
    problem: TwoStageProblem,
    layout: BlockLayout,
    linearisation: Linearisation,
    exact_constraints: Float[Array, "T m c"] | None,
) -> Linearisation:
    """Add what the scaling and the stopping test must know of the game's kinks and risks."""
    if layout.is_weight.any():
        is_weight = layout.for_all_variables(layout.is_weight)
        linearisation = linearisation._replace(is_weight=is_weight)
    if layout.is_nested_risk.any():
        is_linear = layout.for_all_variables(layout.is_nested_risk)
        linearisation = linearisation._replace(is_nested_risk=is_linear)
    if exact_constraints is not None:
        stationarity = linearisation.kkt_values[: len(linearisation.gradient)]
        exact_values = jnp.concatenate([stationarity, -exact_constraints.ravel()])
        linearisation = linearisation._replace(exact_values=exact_values)
    # A sparse game has no kinks but those of CVaR, which are convex.
    if problem.lifted.num_subgradients and problem.pattern is None:
        changes = functools.partial(concave_kink_changes, layout, linearisation)
        linearisation = linearisation._replace(concave_kink_changes=changes)
    return linearisation


def _fault_sources(problem: TwoStageProblem, layout: BlockLayout) -> Int[np.ndarray, " outputs"]:
    """The function to blame for each cost, each constraint and each entry of the pseudogradient.

    A `Fault` numbers the user's functions, and then their derivatives. Lifting may add a player,
    who has no cost of the user's. Its entries are put down to the user's last player.
    """
    num_players = len(problem.lifted.is_risk_averse)
    of_constraints = num_players + problem.model.constraint_layout.part_of_entry
    of_gradient = len(problem.lifted.base.names) + np.minimum(
        layout.player_of_variable, num_players - 1
    )
    return np.concatenate([np.arange(num_players), of_constraints, of_gradient]).astype(np.int32)


def _evaluate_all(
    problem: TwoStageProblem,
    layout: BlockLayout,
    point: Vector,
    cost_weights: Float[Array, "T 1 c"],
    shares_multipliers: AnyFlag,
) -> _Evaluated:
    """Evaluate and differentiate every block. A derivative that all share is stored only once."""
    x, y, multipliers = layout.split(point)
    shared_x = x[0, :, 0]
    # If all cost weights are equal, the blocks get one scalar. A Hessian that does not depend on
    # the scenario is then still seen to be the same in all of them.
    has_even_weights = problem.weights is None or layout.links is not None

    def in_block(
        parent: Array | None, y: Array, multipliers: Array, cost_weight: Scalar, theta: PyTree
    ) -> tuple[BlockValues, Derivatives]:
        def evaluate(x: Array, y: Array) -> BlockValues:
            return evaluate_block(
                problem,
                ByStage(x=x, y=y),
                multipliers,
                theta,
                cost_weight=cost_weights[0, 0, 0] if has_even_weights else cost_weight,
                shares_multipliers=shares_multipliers,
            )

        return _differentiate(problem, evaluate, shared_x if parent is None else parent, y)

    def exact_constraints(parent: Array | None, y: Array, theta: PyTree) -> Array:
        decisions = model_decisions(problem, shared_x if parent is None else parent, y)
        return problem.model.constraints_from_pytrees(decisions, theta)

    def in_tile(
        parents: Array | None,
        y: Array,
        multipliers: Array,
        cost_weights: Array,
        block_weights: Array,
        data: PyTree,
    ) -> _Evaluated:
        theta, scenario_indices = jax.tree.map(lambda tile: tile[0], data)
        parents, y = _blocks_first((parents, y))
        values, derivatives = vmap_keeping_constants(
            in_block, parents, y, _blocks_first(multipliers), cost_weights[0, 0], theta
        )
        derivatives = jax.tree.map(finite_part, derivatives)
        if isinstance(derivatives, DenseDerivatives) and layout.links is None:
            # All blocks share x, so only the weighted sum of these is needed and stored.
            xx = derivatives.xx
            weights = block_weights[0, 0] if len(xx) > 1 else block_weights.sum()[None]
            derivatives = derivatives._replace(xx=jnp.tensordot(weights, xx, 1)[None])

        costs = values.costs[:, : len(problem.lifted.is_risk_averse)]
        is_finite = jnp.isfinite(jnp.hstack([costs, values.constraints, *values.gradient]))
        exact = None
        if problem.lifted.constraint_subgradients:
            exact = jax.vmap(exact_constraints, axis_size=len(y))(parents, y, theta)

        derivatives = _as_tile(derivatives)
        if isinstance(derivatives, DenseDerivatives):
            columns = None if layout.parts is None else layout.parts.x_of_constraint
            derivatives = derivatives._replace(in_x=Coupling.of(derivatives.in_x, columns))
        return _Evaluated(
            first_nonfinite=first_nonfinite_scenario(is_finite, scenario_indices)[None],
            exact_constraints=_as_tile(exact),
            constraints=_as_tile(values.constraints),
            gradient=_as_tile(values.gradient),
            derivatives=derivatives,
        )

    tiles, parents = layout.tiles, layout.parent_decisions(x, y)
    data = split_into_tiles((problem.data, problem.scenarios.original_index), tiles.shape)
    return map_tiles(in_tile, parents, y, multipliers, cost_weights, tiles.weight, data)


def _differentiate(
    problem: TwoStageProblem,
    evaluate: Callable[[Array, Array], BlockValues],
    x: Float[Array, " n"],
    y: Float[Array, " k"],
) -> tuple[BlockValues, Derivatives]:
    """One block's values `evaluate(x, y)`, and the Jacobian of its equations in x and y."""
    if problem.pattern is not None:

        def of_one_vector(z: Array) -> tuple[Array, BlockValues]:
            values = evaluate(z[: len(x)], z[len(x) :])
            return values.equations(), values

        colouring = colouring_of(problem.pattern)
        entries, values = colouring.jacobian(of_one_vector, jnp.concatenate([x, y]))
        return values, entries

    def equations(x: Array, y: Array) -> tuple[tuple[Array, ...], BlockValues]:
        values = evaluate(x, y)
        return (*values.stationarity, values.constraints), values

    def jacobian_in(stage: int, size: int) -> tuple[Sequence[Array], BlockValues | None]:
        if size == 0:
            heights = (len(x), len(y), problem.num_constraints)
            return [jnp.zeros((height, 0), x.dtype) for height in heights], None
        return jax.jacfwd(equations, stage, has_aux=True)(x, y)

    (xx, yx, in_x), values_by_x = jacobian_in(0, len(x))
    (xy, yy, in_y), values_by_y = jacobian_in(1, len(y))
    either = values_by_x or values_by_y
    assert either is not None  # A game has at least one variable.
    return either, DenseDerivatives(xx=xx, xy=xy, yx=yx, yy=yy, in_x=in_x, in_y=in_y)


def kkt_values(
    problem: TwoStageProblem,
    layout: BlockLayout,
    point: Vector,
    cost_weights: Float[Array, "T 1 c"],
) -> Vector:
    """The KKT function alone, which is stationarity and then minus the constraints."""
    x, y, multipliers = layout.split(point)

    def in_block(
        parent: Array | None, y: Array, multipliers: Array, cost_weight: Scalar, theta: PyTree
    ) -> tuple[Array, ...]:
        z = ByStage(x=x[0, :, 0] if parent is None else parent, y=y)
        values = evaluate_block(
            problem, z, multipliers, theta, cost_weight=cost_weight, shares_multipliers=False
        )
        return *values.stationarity, values.constraints

    def in_tile(
        parents: Array | None, y: Array, multipliers: Array, cost_weights: Array, data: PyTree
    ) -> tuple[Array, ...]:
        theta = jax.tree.map(lambda tile: tile[0], data)
        parents, y, multipliers = _blocks_first((parents, y, multipliers))
        return _as_tile(jax.vmap(in_block)(parents, y, multipliers, cost_weights[0, 0], theta))

    data = split_into_tiles(problem.data, layout.tiles.shape)
    in_x, in_y, constraints = map_tiles(
        jax.checkpoint(in_tile), layout.parent_decisions(x, y), y, multipliers, cost_weights, data
    )
    return layout.assemble(in_x, in_y, -constraints)


def _blocks_first(tiles: PyTree) -> PyTree:
    """Arrays of one tile, with the shape "1 d c", as "c d" for `vmap`."""
    return jax.tree.map(lambda tile: tile[0].T, tiles)


def _as_tile(by_block: PyTree) -> PyTree:
    """The results of `vmap`, with the shape "c ...", as one tile "1 ... c"."""
    return jax.tree.map(lambda values: jnp.moveaxis(values, 0, -1)[None], by_block)
