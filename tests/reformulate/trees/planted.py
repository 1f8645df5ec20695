"""Random games on uneven trees with a planted equilibrium. All numbers are data.

The equilibrium and its multipliers are drawn first, and the offsets and limits are then set so that
it meets the KKT conditions. Two players have two variables each at every node. A node's *natural*
variables z are its parent's decisions and then its own, divided by their units. In those, it adds

    pseudogradient:  matrix z + offset + cubic z^3
    constraints:     normal z - limit <= 0,   and z >= 0

The first constraint is an equality. The matrix has a skew part, so there is no potential. A node's
*chance* is its probability given its parent, and the root's parent is -1.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import sgadmm_jax as sg

SIZE = 4  # The decisions at one node.
CONSTRAINTS = 3
PLAYER = np.array([0, 0, 1, 1] * 2)  # Who decides each entry of z.


def _cost(player):
    mine = np.flatnonzero(player == PLAYER)

    def cost(previous, x, theta):
        z = jnp.concatenate([*previous, *x]) / theta["unit"]
        matrix = theta["matrix"][mine]
        linear = matrix @ z - matrix[:, mine] @ z[mine] / 2 + theta["offset"][mine]
        return z[mine] @ (linear + theta["cubic"] * z[mine] ** 3 / 4)

    return cost


def _constraints(previous, x, theta):
    return theta["normal"] @ (jnp.concatenate([*previous, *x]) / theta["unit"]) - theta["limit"]


GAME = sg.MultistageGame(
    [_cost(0), _cost(1)],
    initial=None,
    constraints=lambda previous, x, theta: _constraints(previous, x, theta)[1:],
    equalities=lambda previous, x, theta: _constraints(previous, x, theta)[0],
    lower=0.0,
)


def uneven(nodes, seed=0):
    """Parents for a tree that is not numbered by stages, with leaves at many depths.

    A node's parent is one of the 3 nodes before it, of the 10, or of all, as the seed picks. The
    fewer those are, the deeper is the tree.
    """
    rng = np.random.default_rng(seed)
    window = (3, 10, nodes)[seed % 3]
    return np.array([-1, *(rng.integers(max(0, k - window), k) for k in range(1, nodes))])


def _with_parent(parents, x):
    """Each node's z, from the decisions x of all nodes. The root's parent has zeros."""
    return np.hstack([np.where(parents[:, None] < 0, 0, x[parents]), x])


def _stationarity(parents, chances, data, x, multipliers):
    """Each node's stationarity without its bound duals, given that the node is reached."""
    z = _with_parent(parents, x)
    terms = np.einsum("sij,sj->si", data["matrix"], z) + data["offset"]
    terms += data["cubic"][:, None] * z**3 + np.einsum("sm,smn->sn", multipliers, data["normal"])
    stationarity = terms[:, SIZE:].copy()
    np.add.at(stationarity, parents[1:], (chances[:, None] * terms[:, :SIZE])[1:])
    return stationarity


class Planted(NamedTuple):
    """The tree of one game, with its equilibrium.

    Attributes:
        parents: Each node's parent.
        data: Each node's numbers.
        chances: Each node's probability, given its parent.
        x: The planted decisions at each node, in natural variables.
        unique: Whether that is sure to be the only equilibrium, as it is unless costs are linear.
    """

    parents: np.ndarray
    data: dict
    chances: np.ndarray
    x: np.ndarray
    unique: bool

    def tree(self, dtype=np.float64):
        data = {name: a.astype(dtype) for name, a in self.data.items()}
        return sg.ScenarioTree(self.parents, data, self.chances.astype(dtype))

    def solve(self, dtype=np.float64, **options):
        return sg.solve(GAME, self.tree(dtype), (np.zeros(2, dtype),) * 2, **options)

    def point(self, solution):
        """The solution's decisions at each node, in natural variables."""
        return np.hstack(solution.x) / self.data["unit"][:, SIZE:]

    def kkt_error(self, solution):
        """The KKT residual in NumPy, with the solution's own multipliers.

        Those are divided by the probability of reaching their node, so each node counts as if
        certain. But where that probability is tiny, they may have underflowed. Such nodes and their
        parents are compared with the planted x instead, if that is the only answer.
        """
        x = self.point(solution)
        weights = self.tree().weights
        multipliers = [solution.multipliers.equalities, solution.multipliers.constraints]
        multipliers = np.column_stack(multipliers) / weights[:, None]
        values = np.einsum("smn,sn->sm", self.data["normal"], _with_parent(self.parents, x))
        values -= self.data["limit"]
        stationarity = _stationarity(self.parents, self.chances, self.data, x, multipliers)
        may_underflow = weights < 1e8 * np.finfo(solution.residual.dtype).tiny
        may_underflow[self.parents[may_underflow]] = True
        errors = [
            np.minimum(stationarity, x)[~may_underflow],
            values[:, 0],
            np.minimum(multipliers, -values)[:, 1:],
            (x - self.x)[may_underflow] * self.unique,
        ]
        return max(np.abs(error).max(initial=0) for error in errors)


def plant(seed, parents):
    """A `Planted` game on this tree.

    The seed also picks its kind: linear, quadratic or curved, degenerate or not, badly scaled or
    not, and with chances that are alike or far apart.
    """
    rng = np.random.default_rng(seed)
    count = len(parents)
    is_linear = rng.random() < 0.3
    is_curved = rng.random() < 0.5 and not is_linear
    is_degenerate = rng.random() < 0.3
    is_badly_scaled = rng.random() < 0.3
    has_rare_nodes = rng.random() < 0.5

    chances = rng.uniform(0.5, 1, count) ** (11 if has_rare_nodes else 1)
    chances /= np.bincount(parents + 1, chances)[parents + 1]  # Siblings add up to one.
    x = np.maximum(rng.normal(1, 1.5, (count, SIZE)), 0)

    root, skew = rng.normal(size=(2, count, 2 * SIZE, 2 * SIZE))
    skew = (skew - skew.mT) * (PLAYER[:, None] != PLAYER) * rng.uniform(0, 2)
    matrix = root @ root.mT / (2 * SIZE) + 0.1 * np.eye(2 * SIZE) + skew
    normal = rng.normal(size=(count, CONSTRAINTS, 2 * SIZE)) * np.repeat([0.5, 1], SIZE)

    # No more constraints bind than decisions are off their bounds, except that the equality does.
    binds = (rng.random((count, CONSTRAINTS)) < 0.5) | (np.arange(CONSTRAINTS) == 0)
    binds &= binds.cumsum(1) <= np.maximum((x > 0).sum(1), 1)[:, None]
    multipliers = binds * rng.uniform(0.1, 3, (count, CONSTRAINTS))
    multipliers[:, 0] -= 1.5  # That of the equality has either sign.
    bound_duals = (x == 0) * rng.uniform(0.1, 3, (count, SIZE))
    if is_degenerate:
        multipliers *= rng.random(multipliers.shape) < 0.7
        bound_duals *= rng.random(bound_duals.shape) < 0.7

    limit_if_binding = np.einsum("smn,sn->sm", normal, _with_parent(parents, x))
    data = {
        "matrix": matrix * (not is_linear),
        "offset": rng.normal(size=(count, 2 * SIZE)),
        "cubic": np.full(count, 0.3 * is_curved),
        "normal": normal,
        "limit": limit_if_binding + ~binds * rng.uniform(0.1, 2, (count, CONSTRAINTS)),
        "unit": np.tile(10 ** (rng.uniform(-4, 4, SIZE) * is_badly_scaled), (count, 2)),
    }
    data["offset"][:, SIZE:] += bound_duals - _stationarity(parents, chances, data, x, multipliers)
    return Planted(parents=parents, data=data, chances=chances, x=x, unique=not is_linear)
