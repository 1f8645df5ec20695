"""The sizes, bounds and weights of a two-stage game, which stay fixed while it is solved.

A *block* has the unknowns of one scenario, one node of a scenario tree, or one member of an
aggregative game. A point has the n first-stage variables x, then each block's k variables y, and
then each block's m multipliers. The blocks lie in T *tiles* of c, so an array with d entries for
each block has the shape "T d c", and one for x has "1 n 1". Places in the tiles that no real block
fills are *padding*.

With S scenarios of probabilities p_j, the equations of scenario j would be of size p_j. So they are
divided by a *block weight* w_j = max(p_j, 1 / S), and enter the equations of x times w_j. A block's
multipliers are then those of the whole game over w_j, and its costs have the *cost weight*
p_j / w_j. The floor of 1 / S is there because an unlikely scenario may still limit x, with
multipliers as large as those of any other. On a tree both weights are one, since the links between
the nodes carry the conditional probabilities.

The game has been *lifted* to make it smooth, so the subgradients at its kinks and the thresholds of
its CVaRs are among the variables. One added player chooses the subgradients.
"""

import copy
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._kkt.parts import IndexGroups, Parts
from .._kkt.system import Vector
from .._kkt.tiles import ByStage, Tiles, map_stages, tile_shape, to_tiles
from .._problem.scenarios import LEAST_PROBABILITY
from .._reformulate.lifted import TwoStageProblem
from .._reformulate.stages import stage_indices
from .._runtime.scalars import AnyFlag, Flag
from .block_pattern import independent_parts
from .colouring import colouring_of

# In sums and means over a tree, this over the number of nodes is added to each node's weight.
_LEAST_NODE_WEIGHT = 1e-3
# If all blocks' matrices together have fewer entries, their independent parts are not sought.
_FEW_ENTRIES = 2**16


class StageVariables(NamedTuple):
    """What is known of the d variables of one stage.

    Attributes:
        lower: Their lower bounds.
        upper: Their upper bounds.
        is_subgradient: Whether each stands for a subgradient at a kink.
    """

    lower: Float[Array, "1 d 1"]
    upper: Float[Array, "1 d 1"]
    is_subgradient: Bool[np.ndarray, "1 d 1"]


class _Weights(NamedTuple):
    """The weights of the blocks.

    Attributes:
        is_real: Whether a block is a real one, and not padding.
        of_blocks: The block weights w, for padding too.
        of_costs: The cost weights p / w.
        in_means: On a tree, each node's weight in sums and means. Otherwise it is `None`.
    """

    is_real: Bool[Array, "T 1 c"]
    of_blocks: Float[Array, "T 1 c"]
    of_costs: Float[Array, "T 1 c"]
    in_means: Float[Array, "T 1 c"] | None = None


class BlockLayout:
    """Where each unknown of a two-stage game lies, what it is, and how its block is weighted.

    A mask of n + k entries covers x and then the y of one block.

    Attributes:
        sizes: n, k and m.
        indices: Where each stage's variables lie among those of the model.
        stages: The bounds of each stage's variables, and which of them are subgradients.
        links: On a tree, each block's parent. Otherwise it is `None`.
        is_real: Whether a block is a real one, and not padding.
        padded_weights: The block weights, which are positive for padding too.
        block_weights: The same, but zero for padding.
        cost_weights: The weight of each block's costs in its own equations.
        tiles: The layout of the blocks, with their weights in sums and means.
        player_of_variable: For x and one y, the player who decides each variable.
        is_subgradient: For x and one y, the subgradients at kinks.
        is_weight: For x and one y, the variables of the player that lifting added.
        is_nested_risk: For x and one y, the variables that a tree's CVaRs add: their thresholds,
            and the factors by which risk multiplies each node's probability.
        is_tail_weight: For y, the subgradients that say whether a scenario is in a CVaR's tail.
        owner_of_constraint: The player who owns each constraint, or a negative number if all do.
        is_user_constraint: Whether the user wrote each constraint, or lifting added it.
        is_equality: Whether each constraint is an equality.
        has_kinked_constraints: Whether any constraint has a kink.
        has_recourse: Whether any entry of y is a decision of the user's.
        parts: The groups of a block's unknowns that meet each other only through x. It is `None`
            for a sparse game, and if a block's matrix is diagonal.
        elimination_order: The entries of x, in the order in which they become pivots.
    """

    def __init__(self, problem: TwoStageProblem) -> None:
        model, lifted, roles = problem.model, problem.lifted, problem.lifted.roles
        self.num_scenarios = problem.num_scenarios
        self.links = problem.links
        self.indices = stage_indices(problem)
        self.sizes = (len(self.indices.x), len(self.indices.y), problem.num_constraints)

        shape = _tile_shape_for(problem)
        weights = _weights(problem, shape)
        self.is_real = weights.is_real
        self.padded_weights = weights.of_blocks
        self.block_weights = jnp.where(weights.is_real, weights.of_blocks, 0)
        self.cost_weights = weights.of_costs
        in_means = self.block_weights if weights.in_means is None else weights.in_means
        self.tiles = Tiles(weight=in_means, axes=problem.axes)

        def stage_variables(indices: np.ndarray) -> StageVariables:
            return StageVariables(
                lower=jnp.asarray(model.lower)[indices][None, :, None],
                upper=jnp.asarray(model.upper)[indices][None, :, None],
                is_subgradient=roles.is_subgradient[indices][None, :, None],
            )

        self.stages: ByStage[StageVariables] = map_stages(stage_variables, self.indices)
        x_then_y = np.concatenate(self.indices)
        is_added = ~roles.is_original[x_then_y]
        self.player_of_variable = model.player_of_variable[x_then_y]
        self.is_subgradient = roles.is_subgradient[x_then_y]
        self.is_weight = is_added & (self.player_of_variable == len(lifted.is_risk_averse))
        self.is_nested_risk = is_added & ~self.is_subgradient & (self.links is not None)
        self.is_tail_weight = roles.is_tail_weight[roles.is_recourse][None, :, None]
        self.has_recourse = bool((roles.is_recourse & roles.is_original).any())

        self.owner_of_constraint = model.owner_of_constraint
        self.is_user_constraint = (
            np.arange(problem.num_constraints) < lifted.base.constraint_layout.size
        )
        self.is_equality = model.is_equality[None, :, None]
        self.has_kinked_constraints = bool(lifted.constraint_subgradients)

        # The subgradients at kinks act as multipliers, and like those are eliminated first. There
        # is no pivoting, so a decision with little curvature would otherwise be a tiny pivot.
        goes_first = roles.is_subgradient & ~roles.is_tail_weight
        all_of_x = IndexGroups.whole(self.sizes[0])
        self.elimination_order = all_of_x.starting_with(goes_first[self.indices.x])
        self.parts = self._find_parts(problem, num_blocks=shape[0] * shape[1])
        if self.parts is not None:
            ordered = self.parts.variables.starting_with(goes_first[self.indices.y])
            self.parts = self.parts._replace(variables=ordered)

    def _find_parts(self, problem: TwoStageProblem, *, num_blocks: int) -> Parts | None:
        """The parts of a block that can be factorised by themselves, if it needs factorising.

        A block needs no factorising if y holds nothing but the subgradients of scalar kinks in the
        costs, since those meet neither each other nor any constraint. A small game and a tree keep
        each block whole.
        """
        lifted, roles = problem.lifted, problem.lifted.roles
        has_norm_in_y = lifted.balls[:, roles.is_recourse[roles.is_subgradient]].any()
        has_constraint_on_y = any(run.varies for run in lifted.constraint_subgradients)
        is_diagonal = not (self.has_recourse or has_norm_in_y or has_constraint_on_y)
        if is_diagonal or problem.pattern is not None:
            return None
        is_small = num_blocks * problem.num_variables**2 < _FEW_ENTRIES
        if is_small or self.links is not None:
            return Parts.whole(*self.sizes[1:])
        return independent_parts(problem)

    def with_even_weights(self, if_so: Flag) -> "BlockLayout":
        """The layout in which all blocks count alike, if a condition holds.

        Whether a game is feasible does not depend on the probabilities. So the solver leaves them
        out while it is only minimising the violation.
        """
        even = copy.copy(self)
        counts = self.is_real.astype(self.tiles.weight.dtype)
        if self.links is not None:
            even.links = self.links.with_even_weights(if_so)
            counts /= self.links.devices_per_block[None, None]
        weight = jnp.where(if_so, counts / self.num_scenarios, self.tiles.weight)
        even.tiles = Tiles(weight=weight, axes=self.tiles.axes)
        return even

    def acts_on(
        self, constraints: np.ndarray, variables: np.ndarray, shares_multipliers: AnyFlag
    ) -> Array | np.ndarray | None:
        """Whether these constraints' multipliers act on these variables, or `None` if all do.

        A multiplier acts on its owner's variables, or on all players' if it is shared. The indices
        broadcast against each other, and those of the variables count x and then one y.
        """
        owner = self.owner_of_constraint[constraints]
        is_subgradient = self.is_subgradient[variables]
        acts = (owner < 0) | (owner == self.player_of_variable[variables])
        if self.has_kinked_constraints:
            # A constraint moves with the subgradients of its kinks, but has no say in them.
            acts &= ~(self.is_user_constraint[constraints] & is_subgradient)
        return None if acts.all() else acts | (shares_multipliers & ~is_subgradient)

    def for_all_variables(self, one_block: np.ndarray) -> Array:
        """A flat vector over x and every block's y, from its entries for x and for one y."""
        in_x, in_y = np.split(one_block, self.sizes[:1])
        return self.tiles.join(in_x[None, :, None], in_y[None, :, None])

    def split(self, vector: Vector) -> list[Array]:
        """The entries of a flat vector that belong to x, to y and to the constraints."""
        return self.tiles.split(vector, self.sizes)

    def parent_decisions(
        self, x: Float[Array, "1 n 1"], y: Float[Array, "1 k c"]
    ) -> Float[Array, "1 n c"] | None:
        """On a tree, what each block has for its x. It is `None` if all blocks have x itself."""
        if self.links is None:
            return None
        return self.links.parent_decisions(x[0, :, 0], y[0].T).T[None]

    def assemble(
        self, in_x: Float[Array, "T n c"], in_y: Float[Array, "T k c"], *constraints: Array
    ) -> Array:
        """A flat vector of equations, from each block's terms in those of its x and of its y.

        The terms in x are added up with the block weights. On a tree they go to the equations of
        the parent's y instead.
        """
        if self.links is None:
            return self.tiles.join(self.tiles.weighted_sum(in_x), in_y, *constraints)
        in_y += self.links.sum_from_children(in_x[0].T, self.sizes[1]).T[None]
        return self.tiles.join(jnp.zeros_like(in_x[:, :, :1]), in_y, *constraints)


def _tile_shape_for(problem: TwoStageProblem) -> tuple[int, int]:
    """T and c, from the size of a block's Jacobian. The nodes of a tree all lie in one tile."""
    count = problem.scenarios.padded_count
    if problem.links is not None:
        return 1, count
    is_dense = problem.pattern is None
    columns = problem.num_variables if is_dense else colouring_of(problem.pattern).num_products
    return tile_shape(count, columns * problem.outputs_per_scenario)


def _weights(problem: TwoStageProblem, shape: tuple[int, int]) -> _Weights:
    """The weights of the blocks, in tiles of this shape. The module's docstring has the formulas.

    Each probability is raised by a tiny amount, since a second stage whose costs counted for
    nothing at all would be undecided.
    """
    scenarios, count = problem.scenarios, problem.num_scenarios
    ones = jnp.ones((shape[0], 1, shape[1]), problem.dtype)
    if problem.links is not None:
        is_real = problem.links.table.is_real
        in_means = jax.lax.stop_gradient(scenarios.weights) + is_real * _LEAST_NODE_WEIGHT / count
        return _Weights(
            is_real=is_real[None, None],
            of_blocks=ones,
            of_costs=ones,
            in_means=in_means[None, None],
        )

    is_real = jnp.arange(ones.size, dtype=jnp.int32).reshape(ones.shape) < scenarios.padded_count
    if problem.axes:
        is_real &= to_tiles(scenarios.is_real[:, None], shape)
    if problem.weights is None:
        return _Weights(is_real=is_real, of_blocks=ones / count, of_costs=ones)
    probabilities = to_tiles(scenarios.weights[:, None] + LEAST_PROBABILITY / count, shape)
    of_blocks = jax.lax.stop_gradient(jnp.maximum(probabilities, 1 / count))
    return _Weights(is_real=is_real, of_blocks=of_blocks, of_costs=probabilities / of_blocks)
