"""Random two-stage games with a planted equilibrium. All numbers are data, so they share a compile.

Two players have two variables now, and two and three later. The pseudogradient is affine with a
rotation, plus a cubic term, so there is no potential. The rows are convex, and one is an equality.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import sgadmm_jax as sg

FIRST, SIZE, ROWS = 4, 9, 5
PLAYER = np.array([0, 0, 1, 1, 0, 0, 1, 1, 1])


def _cost(player):
    own = np.flatnonzero(player == PLAYER)

    def cost(x, y, theta):
        z, matrix = jnp.concatenate([*x, *y]) / theta["unit"], theta["matrix"][own]
        linear = matrix @ z - matrix[:, own] @ z[own] / 2 + theta["offset"][own]
        return z[own] @ (linear + theta["cubic"] * z[own] ** 3 / 4)

    return cost


def _rows(x, y, theta):
    z = jnp.concatenate([*x, *y]) / theta["unit"]
    return theta["normal"] @ z + theta["bend"] * (z @ z) / 2 - theta["limit"]


GAME = sg.TwoStageGame(
    [_cost(0), _cost(1)],
    lambda *given: _rows(*given)[1:],
    lambda *given: _rows(*given)[0],
    lower=0.0,
    recourse_lower=0.0,
)
X0, Y0 = (np.zeros(2), np.zeros(2)), (np.zeros(2), np.zeros(3))


class Planted(NamedTuple):
    scenarios: dict
    weights: np.ndarray
    z: np.ndarray  # In each scenario, and in its natural units.
    unique: bool

    def solve(self, dtype=np.float64, **options):
        data = {name: a.astype(dtype) for name, a in self.scenarios.items()}
        x0, y0 = ([a.astype(dtype) for a in start] for start in (X0, Y0))
        return sg.solve(GAME, data, x0, y0=y0, weights=self.weights, **options)

    def point(self, solution):
        x = np.broadcast_to(np.concatenate(solution.x), (len(self.z), FIRST))
        return np.hstack([x, *solution.y]) / self.scenarios["unit"]

    def kkt_error(self, solution):
        """With the solution's own multipliers, in NumPy. Each scenario counts as if certain."""
        data, z, chance = self.scenarios, self.point(solution), self.weights[:, None]
        given = solution.multipliers
        prices = np.column_stack([given.equalities, given.constraints]) / chance
        rows = np.einsum("smn,sn->sm", data["normal"], z) - data["limit"]
        rows += data["bend"] * (z**2).sum(1)[:, None] / 2
        net = np.einsum("sij,sj->si", data["matrix"], z) + data["offset"]
        net += data["cubic"][:, None] * z**3 + np.einsum("sm,smn->sn", prices, data["normal"])
        net += (prices * data["bend"]).sum(1)[:, None] * z
        net[:, :FIRST] = (chance * net[:, :FIRST]).sum(0)
        errors = [np.minimum(net, z), rows[:, 0], np.minimum(prices, -rows)[:, 1:]]
        return max(np.abs(error).max() for error in errors)


def plant(seed, count):
    """The seed also picks the kind: linear or not, degenerate or not, and how badly scaled."""
    rng = np.random.default_rng(seed)
    linear, curved, degenerate, scaled, uneven = rng.random(5) < [0.3, 0.5, 0.3, 0.3, 0.5]
    weights = rng.uniform(0.5, 1, count) ** (1 + 20 * uneven)
    weights /= weights.sum()
    z = np.maximum(rng.normal(1, 1.5, (count, SIZE)), 0)
    z[:, :FIRST] = z[0, :FIRST]
    root, turn = rng.normal(size=(2, count, SIZE, SIZE))
    turn = (turn - turn.transpose(0, 2, 1)) * (PLAYER[:, None] != PLAYER) * rng.uniform(0, 2)
    matrix = (root @ root.transpose(0, 2, 1) / SIZE + 0.1 * np.eye(SIZE) + turn) * (not linear)
    cubic = np.full(count, 0.3 * (curved and not linear))
    normal = rng.normal(size=(count, ROWS, SIZE))
    bend = rng.uniform(size=(count, ROWS)) * (np.arange(ROWS) > 0) * (curved and not linear)
    active = (rng.random((count, ROWS)) < 0.5) | (np.arange(ROWS) == 0)
    active &= active.cumsum(1) <= (z[:, FIRST:] > 0).sum(1)[:, None] + 1
    prices = active * rng.uniform(0.1, 3, (count, ROWS))
    held = (z == 0) * rng.uniform(0.1, 3, (count, SIZE))
    prices[:, 0] -= 1.5
    if degenerate:
        prices, held = (a * (rng.random(a.shape) < 0.7) for a in (prices, held))
    limit = np.einsum("smn,sn->sm", normal, z) + bend * (z**2).sum(1)[:, None] / 2
    limit += ~active * rng.uniform(0.1, 2, (count, ROWS))
    offset = held - np.einsum("sij,sj->si", matrix, z) - cubic[:, None] * z**3
    offset -= np.einsum("sm,smn->sn", prices, normal) + (prices * bend).sum(1)[:, None] * z
    noise = rng.normal(size=(count, FIRST))
    offset[:, :FIRST] += noise - weights @ noise
    unit = np.tile(10 ** (rng.uniform(-4, 4, SIZE) * scaled), (count, 1))
    names = ("matrix", "offset", "cubic", "normal", "bend", "limit", "unit")
    data = dict(zip(names, (matrix, offset, cubic, normal, bend, limit, unit), strict=True))
    return Planted(data, weights, z, not linear)
