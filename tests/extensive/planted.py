"""Random two-stage games with a planted equilibrium. All numbers are data, so they share a compile.

The equilibrium and its multipliers are drawn first, and the offsets and limits are then set so that
it meets the KKT conditions. Two players have two variables each in the first stage, and two and
three in the second. In a scenario's *natural* variables z = (x, y) / unit, the game is

    pseudogradient:  matrix z + offset + cubic z^3
    constraints:     normal z + bend |z|^2 / 2 - limit <= 0,   and z >= 0

The first constraint is an affine equality. The matrix has a skew part, so there is no potential.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import sgadmm_jax as sg

FIRST = 4  # The entries of x, which come first in z.
SIZE = 9  # The entries of z.
CONSTRAINTS = 5
PLAYER = np.array([0, 0, 1, 1, 0, 0, 1, 1, 1])  # Who decides each entry of z.


def _cost(player):
    mine = np.flatnonzero(player == PLAYER)

    def cost(x, y, theta):
        z = jnp.concatenate([*x, *y]) / theta["unit"]
        matrix = theta["matrix"][mine]
        linear = matrix @ z - matrix[:, mine] @ z[mine] / 2 + theta["offset"][mine]
        return z[mine] @ (linear + theta["cubic"] * z[mine] ** 3 / 4)

    return cost


def _constraints(x, y, theta):
    z = jnp.concatenate([*x, *y]) / theta["unit"]
    return theta["normal"] @ z + theta["bend"] * (z @ z) / 2 - theta["limit"]


GAME = sg.TwoStageGame(
    [_cost(0), _cost(1)],
    constraints=lambda x, y, theta: _constraints(x, y, theta)[1:],
    equalities=lambda x, y, theta: _constraints(x, y, theta)[0],
    lower=0.0,
    recourse_lower=0.0,
)
X0 = (np.zeros(2), np.zeros(2))
Y0 = (np.zeros(2), np.zeros(3))


class Planted(NamedTuple):
    """The data of one game, with its equilibrium.

    Attributes:
        scenarios: The data.
        weights: The scenarios' probabilities.
        z: The planted equilibrium in each scenario, in natural variables.
        unique: Whether that is sure to be the only one, as it is unless the costs are linear.
    """

    scenarios: dict
    weights: np.ndarray
    z: np.ndarray
    unique: bool

    def solve(self, dtype=np.float64, **options):
        data = {name: a.astype(dtype) for name, a in self.scenarios.items()}
        x0 = [a.astype(dtype) for a in X0]
        y0 = [a.astype(dtype) for a in Y0]
        return sg.solve(GAME, data, x0, y0=y0, weights=self.weights, **options)

    def point(self, solution):
        """The solution's z in each scenario."""
        x = np.broadcast_to(np.concatenate(solution.x), (len(self.z), FIRST))
        return np.hstack([x, *solution.y]) / self.scenarios["unit"]

    def kkt_error(self, solution):
        """The KKT residual in NumPy, with the solution's own multipliers.

        Those are divided by their scenario's probability, so each scenario counts as if certain.
        """
        data = self.scenarios
        z = self.point(solution)
        chance = self.weights[:, None]
        multipliers = [solution.multipliers.equalities, solution.multipliers.constraints]
        multipliers = np.column_stack(multipliers) / chance

        values = np.einsum("smn,sn->sm", data["normal"], z) - data["limit"]
        values += data["bend"] * (z**2).sum(1)[:, None] / 2
        stationarity = np.einsum("sij,sj->si", data["matrix"], z) + data["offset"]
        stationarity += data["cubic"][:, None] * z**3
        stationarity += _multiplier_term(multipliers, data["normal"], data["bend"], z)
        stationarity[:, :FIRST] = (chance * stationarity[:, :FIRST]).sum(0)
        errors = [
            np.minimum(stationarity, z),
            values[:, 0],
            np.minimum(multipliers, -values)[:, 1:],
        ]
        return max(np.abs(error).max() for error in errors)


def _multiplier_term(multipliers, normal, bend, z):
    """The constraints' gradients times their multipliers, in each scenario."""
    return np.einsum("sm,smn->sn", multipliers, normal) + (multipliers * bend).sum(1)[:, None] * z


def plant(seed, count):
    """A `Planted` game with so many scenarios.

    The seed also picks its kind: linear, quadratic or curved, degenerate or not, badly scaled or
    not, and with probabilities that are alike or far apart.
    """
    rng = np.random.default_rng(seed)
    is_linear = rng.random() < 0.3
    is_curved = rng.random() < 0.5 and not is_linear
    is_degenerate = rng.random() < 0.3
    is_badly_scaled = rng.random() < 0.3
    has_rare_scenarios = rng.random() < 0.5

    weights = rng.uniform(0.5, 1, count) ** (21 if has_rare_scenarios else 1)
    weights /= weights.sum()
    z = np.maximum(rng.normal(1, 1.5, (count, SIZE)), 0)
    z[:, :FIRST] = z[0, :FIRST]

    root, skew = rng.normal(size=(2, count, SIZE, SIZE))
    skew = (skew - skew.mT) * (PLAYER[:, None] != PLAYER) * rng.uniform(0, 2)
    matrix = (root @ root.mT / SIZE + 0.1 * np.eye(SIZE) + skew) * (not is_linear)
    cubic = np.full(count, 0.3 * is_curved)
    is_equality = np.arange(CONSTRAINTS) == 0
    normal = rng.normal(size=(count, CONSTRAINTS, SIZE))
    bend = rng.uniform(size=(count, CONSTRAINTS)) * ~is_equality * is_curved

    # A scenario has at most one more binding constraint than it has entries of y off their bounds.
    binds = (rng.random((count, CONSTRAINTS)) < 0.5) | is_equality
    binds &= binds.cumsum(1) <= (z[:, FIRST:] > 0).sum(1)[:, None] + 1
    multipliers = binds * rng.uniform(0.1, 3, (count, CONSTRAINTS))
    multipliers[:, 0] -= 1.5  # That of the equality has either sign.
    bound_duals = (z == 0) * rng.uniform(0.1, 3, (count, SIZE))
    if is_degenerate:
        multipliers *= rng.random(multipliers.shape) < 0.7
        bound_duals *= rng.random(bound_duals.shape) < 0.7

    limit = np.einsum("smn,sn->sm", normal, z) + bend * (z**2).sum(1)[:, None] / 2
    limit += ~binds * rng.uniform(0.1, 2, (count, CONSTRAINTS))
    offset = bound_duals - np.einsum("sij,sj->si", matrix, z) - cubic[:, None] * z**3
    offset -= _multiplier_term(multipliers, normal, bend, z)
    # The first stage is stationary only on average.
    noise = rng.normal(size=(count, FIRST))
    offset[:, :FIRST] += noise - weights @ noise
    scenarios = {
        "matrix": matrix,
        "offset": offset,
        "cubic": cubic,
        "normal": normal,
        "bend": bend,
        "limit": limit,
        "unit": np.tile(10 ** (rng.uniform(-4, 4, SIZE) * is_badly_scaled), (count, 1)),
    }
    return Planted(scenarios=scenarios, weights=weights, z=z, unique=not is_linear)
