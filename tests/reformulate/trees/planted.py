"""Random games on uneven trees with a planted equilibrium. All numbers are data.

Two players have two variables at each node. A node's pseudogradient, in its parent's variables and
its own, is affine with a rotation plus a cubic term, so there is no potential.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import sgadmm_jax as sg

SIZE, ROWS = 4, 3
PLAYER = np.array([0, 0, 1, 1] * 2)


def _cost(player):
    own = np.flatnonzero(player == PLAYER)

    def cost(previous, x, theta):
        z, matrix = jnp.concatenate([*previous, *x]) / theta["unit"], theta["matrix"][own]
        linear = matrix @ z - matrix[:, own] @ z[own] / 2 + theta["offset"][own]
        return z[own] @ (linear + theta["cubic"] * z[own] ** 3 / 4)

    return cost


def _rows(previous, x, theta):
    return theta["normal"] @ (jnp.concatenate([*previous, *x]) / theta["unit"]) - theta["limit"]


GAME = sg.MultistageGame(
    [_cost(0), _cost(1)], None, lambda *a: _rows(*a)[1:], lambda *a: _rows(*a)[0], lower=0.0
)


def uneven(nodes, seed=0):
    """Parents for a tree that is not numbered by stages, with leaves at many depths."""
    rng, reach = np.random.default_rng(seed), (3, 10, nodes)[seed % 3]
    return np.array([-1, *(rng.integers(max(0, k - reach), k) for k in range(1, nodes))])


def _pairs(parents, x):
    return np.hstack([np.where(parents[:, None] < 0, 0, x[parents]), x])


def _net(parents, chances, data, x, prices):
    """Each node's stationarity, given that it is reached."""
    z = _pairs(parents, x)
    terms = np.einsum("sij,sj->si", data["matrix"], z) + data["offset"]
    terms += data["cubic"][:, None] * z**3 + np.einsum("sm,smn->sn", prices, data["normal"])
    net = terms[:, SIZE:].copy()
    np.add.at(net, parents[1:], (chances[:, None] * terms[:, :SIZE])[1:])
    return net


class Planted(NamedTuple):
    parents: np.ndarray
    data: dict
    chances: np.ndarray
    x: np.ndarray  # In its natural units.
    unique: bool

    def tree(self, dtype=np.float64):
        data = {name: a.astype(dtype) for name, a in self.data.items()}
        return sg.ScenarioTree(self.parents, data, self.chances.astype(dtype))

    def solve(self, dtype=np.float64, **options):
        return sg.solve(GAME, self.tree(dtype), (np.zeros(2, dtype),) * 2, **options)

    def point(self, solution):
        return np.hstack(solution.x) / self.data["unit"][:, SIZE:]

    def kkt_error(self, solution):
        """With the solution's own multipliers, in NumPy. Each node counts as if certain.

        A multiplier is a price times its node's probability, which may underflow. Such nodes and
        their parents are held against the planted x instead, if that is the only answer.
        """
        x, given, weights = self.point(solution), solution.multipliers, self.tree().weights
        prices = np.column_stack([given.equalities, given.constraints]) / weights[:, None]
        rows = np.einsum("smn,sn->sm", self.data["normal"], _pairs(self.parents, x))
        rows -= self.data["limit"]
        net = _net(self.parents, self.chances, self.data, x, prices)
        lost = weights < 1e8 * np.finfo(solution.residual.dtype).tiny
        lost[self.parents[lost]] = True
        errors = [np.minimum(net, x)[~lost], rows[:, 0], np.minimum(prices, -rows)[:, 1:]]
        errors.append((x - self.x)[lost] * self.unique)
        return max(np.abs(error).max(initial=0) for error in errors)


def plant(seed, parents):
    """The seed also picks the kind: linear or not, degenerate or not, and how badly scaled."""
    rng, count = np.random.default_rng(seed), len(parents)
    linear, curved, degenerate, scaled, skewed = rng.random(5) < [0.3, 0.5, 0.3, 0.3, 0.5]
    chances = rng.uniform(0.5, 1, count) ** (1 + 10 * skewed)
    chances /= np.bincount(parents + 1, chances)[parents + 1]
    x = np.maximum(rng.normal(1, 1.5, (count, SIZE)), 0)
    root, turn = rng.normal(size=(2, count, 2 * SIZE, 2 * SIZE))
    turn = (turn - turn.transpose(0, 2, 1)) * (PLAYER[:, None] != PLAYER) * rng.uniform(0, 2)
    matrix = root @ root.transpose(0, 2, 1) / 8 + 0.1 * np.eye(2 * SIZE) + turn
    normal = rng.normal(size=(count, ROWS, 2 * SIZE)) * np.repeat([0.5, 1], SIZE)
    active = (rng.random((count, ROWS)) < 0.5) | (np.arange(ROWS) == 0)
    active &= active.cumsum(1) <= np.maximum((x > 0).sum(1), 1)[:, None]
    prices = active * rng.uniform(0.1, 3, (count, ROWS))
    held = (x == 0) * rng.uniform(0.1, 3, (count, SIZE))
    prices[:, 0] -= 1.5
    if degenerate:
        prices, held = (a * (rng.random(a.shape) < 0.7) for a in (prices, held))
    limit = np.einsum("smn,sn->sm", normal, _pairs(parents, x))
    data = {
        "matrix": matrix * (not linear),
        "offset": rng.normal(size=(count, 2 * SIZE)),
        "cubic": np.full(count, 0.3 * (curved and not linear)),
        "normal": normal,
        "limit": limit + ~active * rng.uniform(0.1, 2, (count, ROWS)),
        "unit": np.tile(10 ** (rng.uniform(-4, 4, SIZE) * scaled), (count, 2)),
    }
    data["offset"][:, SIZE:] += held - _net(parents, chances, data, x, prices)
    return Planted(parents, data, chances, x, not linear)
