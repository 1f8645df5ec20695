"""Small random KKT matrices, each as one of the back ends stores it and as a NumPy array.

Every matrix is made of blocks. A block has the unknowns x, y and its multipliers, in that order:

    [  hessian    multiplier_jacobian' ]
    [ -jacobian            0           ]

The blocks of an arrow share x, whose equations add their terms with a weight for each block. On a
tree, a block's x is part of its parent's y. A dense matrix is a single block with no y.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from sgadmm_jax._kkt.arrow import Arrow
from sgadmm_jax._kkt.coupling import Coupling
from sgadmm_jax._kkt.dense import Dense
from sgadmm_jax._kkt.links import BlockTable, Links
from sgadmm_jax._kkt.parts import IndexGroups, Parts
from sgadmm_jax._kkt.pattern import Pattern
from sgadmm_jax._kkt.sparse import Sparse
from sgadmm_jax._kkt.system import System
from sgadmm_jax._kkt.tiles import ByStage, Tiles
from sgadmm_jax._kkt.tree import Tree
from sgadmm_jax._runtime.mesh import PerScenario

# A tree of three levels. A child sees two of its parent's three variables.
PARENTS = np.array([-1, 0, 0, 1, 1, 1, 2])
CHANCES = np.array([1, 0.25, 0.75, 0.2, 0.3, 0.5, 1])  # Of each node, given its parent.
PROBABILITIES = np.array([1, 0.25, 0.75, 0.05, 0.075, 0.125, 0.75])
LINKED = (0, 2)


class Case(NamedTuple):
    """One back end, and the shape of the matrices that it is given.

    Attributes:
        name: The name of the case in a test's identifier.
        store: Makes the back end's `System` from the case and its blocks. It can be traced.
        sizes: Those of x, and of a block's y and multipliers.
        tiles: How many tiles of blocks there are, and how many blocks are in each.
        entries: Where a block may have entries. It is symmetric, and `None` means everywhere.
        are_blocks_alike: Whether all blocks have one matrix, which is then stored only once.
    """

    name: str
    store: Callable[["Case", np.ndarray], System]
    sizes: tuple[int, int, int]
    tiles: tuple[int, int] = (1, 1)
    entries: np.ndarray | None = None
    are_blocks_alike: bool = False

    @property
    def is_tree(self) -> bool:
        return self.store is _tree

    @property
    def blocks(self) -> int:
        return self.tiles[0] * self.tiles[1]

    @property
    def variables(self) -> int:
        return self.sizes[0] + self.blocks * self.sizes[1]

    @property
    def unknowns(self) -> int:
        return self.variables + self.blocks * self.sizes[2]

    @property
    def block_weights(self) -> np.ndarray:
        """Each block's probability. They are unequal, so that a missing weight shows."""
        if self.is_tree:
            return PROBABILITIES
        ranks = np.arange(1.0, self.blocks + 1)
        return ranks / ranks.sum()

    @property
    def has_equation(self) -> np.ndarray:
        """For each unknown, whether it has an equation. Only the root's x on a tree has none."""
        return np.arange(self.unknowns) >= (self.sizes[0] if self.is_tree else 0)


def random_blocks(case: Case, *, is_symmetric: bool = False, bend: float = 0.0) -> np.ndarray:
    """A matrix for each block, whose Hessian is positive definite until it loses `bend` times I.

    Unless it `is_symmetric`, the Hessian has a skew part and the multiplier Jacobian lacks some
    entries of the Jacobian, as in a game where a multiplier acts on one player only.
    """
    rng = np.random.default_rng(0)
    count = 1 if case.are_blocks_alike else case.blocks
    variables, constraints = case.sizes[0] + case.sizes[1], case.sizes[2]
    noise = rng.uniform(-1, 1, (count, variables, variables))
    hessian = (noise + noise.mT) / 2 if is_symmetric else noise
    hessian = hessian + (variables - bend) * np.eye(variables)
    jacobian = rng.uniform(-1, 1, (count, constraints, variables))
    acts_on_variable = True if is_symmetric else rng.random(jacobian.shape) < 0.8
    multiplier_jacobian = jacobian * acts_on_variable
    zeros = np.zeros((count, constraints, constraints))
    blocks = np.block([[hessian, multiplier_jacobian.mT], [-jacobian, zeros]])
    if case.entries is not None:
        blocks = blocks * case.entries
    return np.broadcast_to(blocks, (case.blocks, *blocks.shape[1:]))


def whole_matrix(case: Case, blocks: np.ndarray) -> np.ndarray:
    """The matrix of all blocks, with the unknowns in the order of the back end's flat vectors."""
    y, multipliers = _places(case)
    matrix = np.zeros((case.unknowns, case.unknowns))
    for j, block in enumerate(blocks):
        x, weight = np.arange(case.sizes[0]), case.block_weights[j]
        if case.is_tree and j > 0:
            x, weight = y[PARENTS[j], list(LINKED)], CHANCES[j]
        places = np.concatenate([x, y[j], multipliers[j]])
        equation_weights = np.where(np.arange(len(places)) < len(x), weight, 1)
        matrix[np.ix_(places, places)] += equation_weights[:, None] * block
    return matrix * case.has_equation[:, None]


def unknown_weights(case: Case) -> np.ndarray:
    """Each unknown's weight in `System.weighted_sum`: one for x, and otherwise its block's."""
    weights = np.ones(case.unknowns)
    for places in _places(case):
        weights[places] = case.block_weights[:, None]
    return weights


def _places(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Where each block's y and multipliers are in a flat vector, with a row for each block."""
    (n, k, m), (tiles, width) = case.sizes, case.tiles

    def by_block(first: int, size: int) -> np.ndarray:
        in_tiles = first + np.arange(case.blocks * size).reshape(tiles, size, width)
        return in_tiles.mT.reshape(case.blocks, size)

    return by_block(n, k), by_block(case.variables, m)


def _in_tiles(case: Case, per_block):
    """Replace a leading axis of blocks by a first axis of tiles and a last axis within a tile."""
    if case.are_blocks_alike:
        return per_block[:1, ..., None]
    return jnp.moveaxis(per_block.reshape(*case.tiles, *per_block.shape[1:]), 1, -1)


def _common_fields(case: Case) -> dict:
    """The fields that all back ends with blocks have. One player owns every variable."""
    weight = case.block_weights.reshape(case.tiles[0], 1, case.tiles[1])
    return {
        "tiles": Tiles(weight=jnp.asarray(weight), axes=()),
        "player_of_variable": np.zeros(case.sizes[0] + case.sizes[1], int),
        "y_has_upper_bounds": False,
    }


def _arrow_fields(case: Case, blocks) -> dict:
    """The fields that an `Arrow` and a `Tree` share, which are all of an arrow's but `xx`."""
    n, k, m = case.sizes
    x, y, multipliers = slice(n), slice(n, n + k), slice(n + k, None)
    parts = Parts.whole(k, m)
    if case.entries is not None:
        parts = Parts.of(case.entries[n:, n:], case.entries[multipliers, x])

    def by_stage(matrix) -> ByStage:
        in_x, in_y = (_in_tiles(case, matrix[:, multipliers, stage]) for stage in (x, y))
        return ByStage(x=Coupling.of(in_x, parts.x_of_constraint), y=in_y)

    return _common_fields(case) | {
        "xy": _in_tiles(case, blocks[:, x, y]),
        "yx": _in_tiles(case, blocks[:, y, x]),
        "yy": _in_tiles(case, blocks[:, y, y]),
        "minus_jacobian": by_stage(blocks),
        "multiplier_jacobian": by_stage(blocks.mT),
        "parts": parts,
        "elimination_order": IndexGroups((tuple(reversed(range(n))),)),
    }


def _dense(case: Case, blocks) -> Dense:
    n, matrix = case.variables, blocks[0]
    return Dense.of(
        hessian=matrix[:n, :n],
        jacobian=-matrix[n:, :n],
        multiplier_jacobian=matrix[:n, n:].T,
        player_of_variable=np.zeros(n, int),
    )


def _arrow(case: Case, blocks) -> Arrow:
    n = case.sizes[0]
    xx = jnp.tensordot(case.block_weights, blocks[:, :n, :n], 1)
    return Arrow(xx=xx[None, :, :, None], **_arrow_fields(case, blocks))


def _tree(case: Case, blocks) -> Tree:
    """Windows of two nodes: the root's, one for the second level, and two for the third."""
    n, nodes = case.sizes[0], len(PARENTS)
    slots = BlockTable(
        parent=np.where(PARENTS < 0, nodes, PARENTS).astype(np.int32),
        weight=CHANCES,
        window_starts=np.array([0, 1, 3, 5, nodes, nodes, nodes], np.int32),
        is_real=np.ones(nodes, bool),
    )
    links = Links(
        per_block=PerScenario(slots), paths=None, linked=LINKED, width=2, windows=(0, 4), top=0
    )
    xx = _in_tiles(case, blocks[:, :n, :n])
    return Tree(xx=xx, links=links, states=tuple(range(n)), **_arrow_fields(case, blocks))


def _sparse(case: Case, blocks) -> Sparse:
    variables = case.sizes[0] + case.sizes[1]
    pattern = Pattern(sparse.csr_array(case.entries[:, :variables]), case.sizes)
    return Sparse(
        pattern=pattern,
        variable_entries=_in_tiles(
            case, blocks[:, pattern.entry_equations, pattern.entry_variables]
        ),
        multiplier_entries=_in_tiles(case, blocks[:, *pattern.multiplier_entries]),
        **_common_fields(case),
    )


# Two entries of x, four of y and three multipliers. The second stage falls into two parts that meet
# only in x. One has two constraints and the other has one, and each constraint has one entry of x.
TWO_PARTS = np.array(
    [
        [1, 1, 1, 1, 1, 0, 1, 0, 1],
        [1, 1, 1, 0, 1, 1, 0, 1, 0],
        [1, 1, 1, 0, 1, 0, 1, 0, 1],
        [1, 0, 0, 1, 0, 1, 0, 1, 0],
        [1, 1, 1, 0, 1, 0, 1, 0, 0],
        [0, 1, 0, 1, 0, 1, 0, 1, 0],
        [1, 0, 1, 0, 1, 0, 0, 0, 0],
        [0, 1, 0, 1, 0, 1, 0, 0, 0],
        [1, 0, 1, 0, 0, 0, 0, 0, 0],
    ],
    bool,
)

CASES = [
    Case(name="dense", store=_dense, sizes=(5, 0, 3)),
    # With so many constraints, `factor` eliminates all but the tightest.
    Case(name="dense_with_many_constraints", store=_dense, sizes=(3, 0, 32)),
    Case(name="arrow_in_two_tiles", store=_arrow, sizes=(2, 3, 2), tiles=(2, 3)),
    Case(
        name="arrow_of_one_matrix",
        store=_arrow,
        sizes=(2, 3, 2),
        tiles=(1, 4),
        are_blocks_alike=True,
    ),
    Case(name="arrow_in_parts", store=_arrow, sizes=(2, 4, 3), tiles=(1, 4), entries=TWO_PARTS),
    Case(name="tree", store=_tree, sizes=(2, 3, 2), tiles=(1, len(PARENTS))),
    Case(name="sparse", store=_sparse, sizes=(2, 4, 3), tiles=(2, 2), entries=TWO_PARTS),
]
