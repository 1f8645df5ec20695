"""Put the derivatives of all blocks together as one KKT matrix.

A *block* has the unknowns of one scenario, one node of a scenario tree, or one member of an
aggregative game. `linearise` computes the blocks' derivatives, and calls `kkt_matrix`. That picks
the *back end*, which is the class that stores and factorises the matrix:

    a game with a sparsity pattern     Sparse
    a game on a tree                   Tree
    any other                          Arrow, in which the blocks meet only through x

There are n first-stage variables x, and each block has k variables y and m constraints. The
derivatives lie in T tiles of c blocks, or have T = c = 1 if they are the same in all blocks. The
*multiplier Jacobian* is the constraints' Jacobian, with zeros for the variables on which a
multiplier does not act.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._kkt.arrow import Arrow
from .._kkt.pattern import Pattern
from .._kkt.sparse import Sparse
from .._kkt.system import System
from .._kkt.tiles import ByStage
from .._kkt.tree import Tree
from .._reformulate.lifted import TwoStageProblem
from .._runtime.scalars import AnyFlag
from .block_layout import BlockLayout
from .block_pattern import state_entries


class DenseDerivatives(NamedTuple):
    """The Jacobian of a block's equations.

    Attributes:
        xx: That of stationarity in x, with respect to x. Except on a tree, it is already a weighted
            sum over the blocks of each tile.
        xy: That of stationarity in x, with respect to y.
        yx: That of stationarity in y, with respect to x.
        yy: That of stationarity in y, with respect to y.
        in_x: That of the constraints, with respect to x. Once it is in tiles it is a `Coupling`,
            which may store only the entries of x that each constraint depends on.
        in_y: That of the constraints, with respect to y.
    """

    xx: Array
    xy: Array
    yx: Array
    yy: Array
    in_x: PyTree
    in_y: Array


# A sparse game has just the entries of its pattern.
Derivatives: TypeAlias = DenseDerivatives | Float[Array, "T entries c"]


def kkt_matrix(
    problem: TwoStageProblem,
    layout: BlockLayout,
    derivatives: Derivatives,
    shares_multipliers: AnyFlag,
) -> System:
    """The matrix. If it `shares_multipliers`, every multiplier acts on all players."""

    def only_once_if_shared(tiles: Array) -> Array:
        """A derivative that is the same in all blocks has come back once from each tile."""
        return tiles[:1] if tiles.shape[-1] < layout.tiles.shape[1] else tiles

    stored = jax.tree.map(only_once_if_shared, derivatives)
    if not isinstance(derivatives, DenseDerivatives):
        assert problem.pattern is not None
        return _sparse_matrix(problem, layout, problem.pattern, stored, shares_multipliers)

    jacobian = ByStage(x=stored.in_x, y=stored.in_y)
    common: dict[str, PyTree] = {
        "tiles": layout.tiles,
        "xy": stored.xy,
        "yx": stored.yx,
        "yy": stored.yy,
        "minus_jacobian": jax.tree.map(jnp.negative, jacobian),
        "multiplier_jacobian": _multiplier_jacobian(layout, jacobian, shares_multipliers),
        "parts": layout.parts,
        "elimination_order": layout.elimination_order,
        "player_of_variable": layout.player_of_variable,
        "y_has_upper_bounds": problem.y_has_upper_bounds,
    }
    if layout.links is not None:
        return Tree(xx=stored.xx, links=layout.links, states=state_entries(problem), **common)
    return Arrow(xx=layout.tiles.reduce_over_tiles(derivatives.xx), **common)


def _sparse_matrix(
    problem: TwoStageProblem,
    layout: BlockLayout,
    pattern: Pattern,
    entries: Float[Array, "#T entries #c"],
    shares_multipliers: AnyFlag,
) -> Sparse:
    hessian, jacobian = jnp.split(entries, [pattern.num_hessian_entries], 1)
    variables, multipliers = pattern.multiplier_entries
    acts = layout.acts_on(multipliers - pattern.num_variables, variables, shares_multipliers)
    return Sparse(
        tiles=layout.tiles,
        pattern=pattern,
        variable_entries=jnp.hstack([hessian, -jacobian]),
        multiplier_entries=jacobian
        if acts is None
        else jnp.where(acts[None, :, None], jacobian, 0),
        player_of_variable=layout.player_of_variable,
        y_has_upper_bounds=problem.y_has_upper_bounds,
    )


def _multiplier_jacobian(
    layout: BlockLayout, jacobian: ByStage[PyTree], shares_multipliers: AnyFlag
) -> ByStage[PyTree]:
    n, k, m = layout.sizes
    constraints = np.arange(m)[None, :, None, None]
    variables = np.arange(n + k)[None, None, :, None]
    acts_on_x = layout.acts_on(constraints, variables[:, :, :n], shares_multipliers)
    acts_on_y = layout.acts_on(constraints, variables[:, :, n:], shares_multipliers)
    return ByStage(
        x=jacobian.x if acts_on_x is None else jacobian.x.where(acts_on_x),
        y=jacobian.y if acts_on_y is None else jnp.where(acts_on_y, jacobian.y, 0),
    )
