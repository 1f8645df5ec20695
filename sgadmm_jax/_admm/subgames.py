"""The subgames of one iteration, solved side by side with a `vmap` of the subgame solver.

There is a subgame for each of S *blocks*, which are usually the scenarios. Block j has n variables,
among them its own *copy* w_j of the decisions x. A dual lambda_j and a penalty rho_j draw that copy
to x. `driver` calls `solve_subgames` for all blocks, or `chord` for those that it could not solve.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._newton.solver import SubgameSolver
from .._runtime.arrays import pytree, take_rows
from .batches import batch_size, in_batches, put_rows
from .blocks import Blocks, Copies
from .consensus import PerBlock, Shared
from .penalty import Penalty
from .subgame import Subgame
from .subgame_solver import Accuracy, solve_subgame

# A batch takes as long as its slowest subgame, and as if it were full. So the few that the chord
# method leaves are taken in batches of this part of all blocks, and of at least so many.
_PART_FOR_LEFTOVERS = 128
_LEAST_BATCH = 4


@pytree
class Subgames:
    """All blocks, with the x, the duals and the penalty of one iteration."""

    blocks: Blocks
    x: Shared
    duals: PerBlock
    rho: Penalty

    def of_block(self, block: Int[Array, ""]) -> Subgame:
        return Subgame(self.blocks, self.x, self.duals, self.rho, block)

    def admm_terms(self, copies: Copies) -> PerBlock:
        """lambda_j + rho_j (w_j - x). At a solution it balances all the block's own terms."""
        w = self.blocks.shared_part(copies.decisions)
        return self.duals + self.rho.times(w - self.blocks.consensus.broadcast(self.x))

    def stationarity(self, copies: Copies) -> Float[Array, "S n"]:
        """The subgames' stationarity conditions, without the duals of the bounds."""
        return copies.stationarity + self.blocks.embed(self.admm_terms(copies))


def solve_subgames(
    subgames: Subgames,
    start: Copies,
    solver: SubgameSolver,
    accuracy: Accuracy,
    only: Bool[Array, " S"] | None = None,
) -> Copies:
    """Solve all subgames from `start`, or `only` a few, while the others keep their start.

    The `vmap` takes as many at once as fit in a CPU's cache, or in an accelerator's lanes.
    """
    blocks = subgames.blocks
    count = blocks.scenarios.padded_count

    def solve_one(block: Int[Array, ""]) -> Copies:
        subgame, own_start = subgames.of_block(block), take_rows(start, block)
        return solve_subgame(subgame, own_start, solver, accuracy, is_wanted=block < count)

    def solve_batch(copies: Copies, batch: Int[Array, " lanes"]) -> Copies:
        return put_rows(copies, batch, jax.vmap(solve_one)(batch))

    part = 1 if only is None else _PART_FOR_LEFTOVERS
    lanes = batch_size(blocks, part=part, least=_LEAST_BATCH)
    wanted = blocks.scenarios.is_real if only is None else only
    return in_batches(jnp.asarray(wanted), lanes, solve_batch, start)
