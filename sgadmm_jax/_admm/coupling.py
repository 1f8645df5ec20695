"""Keep a matrix penalty from coupling players whose costs are in very different units.

The adaptive penalties of ADMM are made from a measured matrix, which they first pass through this
module. Multiplying one player's cost by a million moves no equilibrium, but the game is then far
from monotone as written. A penalty that is separate for each player is immune to that, since it can
be scaled along with the cost. One that couples the players is quicker where the game is monotone.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int


def without_lopsided_coupling(
    matrix: Float[Array, "n n"], player: Int[np.ndarray, " n"]
) -> Float[Array, "n n"]:
    """The matrix, with zeros between any two players whose coupling no monotone game could have.

    `player` gives the owner of each of the n variables. Let A_pq be the part of a matrix A with the
    rows of player p and the columns of player q. If A is monotone, then

        |A_pq| <= |A_qp| + 2 sqrt(|A_pp| |A_qq|).
    """
    players = np.unique(player)
    if len(players) < 2:
        return matrix
    is_owner = (player[:, None] == players[None, :]).astype(matrix.dtype)
    norms = jnp.sqrt(is_owner.T @ matrix**2 @ is_owner)
    own = jnp.sqrt(jnp.diagonal(norms))
    is_lopsided = jnp.abs(norms - norms.T) > 2 * own[:, None] * own[None, :]
    return jnp.where(is_owner @ is_lopsided.astype(matrix.dtype) @ is_owner.T > 0, 0, matrix)
