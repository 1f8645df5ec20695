"""One linear-quadratic game whose every number is data, so that many tests share one compile.

Two players have two variables each. The pseudogradient is `matrix @ x + offset`, and each
scenario has two constraints `normal @ x <= limit`. The module also has a few helpers that tests of
other games use: `flat`, `hidden_abs` and `quietly`.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import sgadmm_jax as sg

COUNT = 40  # The scenarios.
SOLVERS = [sg.InteriorPoint(), sg.FischerBurmeister()]
SOLVER_NAMES = ["interior-point", "fischer-burmeister"]


def _cost(mine):
    """The cost of the player who decides this slice of the flat x."""

    def cost(x, theta):
        z = jnp.concatenate(x)
        matrix = theta["matrix"][mine]
        return z[mine] @ (matrix @ z - matrix[:, mine] @ z[mine] / 2 + theta["offset"][mine])

    return cost


COSTS = (_cost(slice(0, 2)), _cost(slice(2, 4)))


def rows(x, theta):
    """The constraints of one scenario."""
    return theta["normal"] @ jnp.concatenate(x) - theta["limit"]


def pair(vector):
    """The two players' decisions, from a number or from a flat vector."""
    return tuple(np.split(np.broadcast_to(vector, 4).astype(float), 2))


def arguments(matrix=None, offset=0.0, normal=0.0, limit=1.0, lower=-np.inf, upper=np.inf, x0=0.0):
    """The game, its scenarios and x0. Each argument is broadcast, and the matrix defaults to I."""

    def in_every_scenario(value, shape):
        return np.broadcast_to(value, (COUNT, *shape)).astype(float)

    data = {
        "matrix": in_every_scenario(np.eye(4) if matrix is None else matrix, (4, 4)),
        "offset": in_every_scenario(offset, (4,)),
        "normal": in_every_scenario(normal, (2, 4)),
        "limit": in_every_scenario(limit, (2,)),
    }
    return sg.Game(COSTS, rows, lower=pair(lower), upper=pair(upper)), data, pair(x0)


def binding(seed=0, rotation=1.0, **changes):
    """The `arguments` of a strongly monotone game in which a few scenarios bind."""
    rng = np.random.default_rng(seed)
    skew = rotation * np.kron([[0, 1], [-1, 0]], np.eye(2))
    data = {
        "matrix": rng.uniform(0.5, 1.5, (COUNT, 1, 1)) * np.eye(4) + skew,
        "offset": rng.normal(size=(COUNT, 4)) - 2,
        "normal": rng.uniform(0.2, 1, (COUNT, 2, 4)),
        "limit": rng.uniform(0.8, 1.2, (COUNT, 2)),
    }
    return arguments(**(data | changes))


def kkt_error(game, data, solution):
    """The KKT residual with the solution's own multipliers, in NumPy."""
    x = flat(solution.x)
    multipliers = np.asarray(solution.multipliers.constraints)
    lower_duals = flat(solution.multipliers.lower)
    upper_duals = flat(solution.multipliers.upper)
    pseudogradient = data["matrix"].mean(0) @ x + data["offset"].mean(0)
    multiplier_term = np.einsum("sm,smn->n", multipliers, data["normal"])
    errors = [
        pseudogradient + (multiplier_term - lower_duals + upper_duals),
        np.minimum(multipliers, data["limit"] - data["normal"] @ x),
        np.minimum(lower_duals, x - flat(game.lower)),
        np.minimum(upper_duals, flat(game.upper) - x),
    ]
    return max(np.abs(error).max() for error in errors)


def flat(x):
    """All players' decisions as one NumPy vector."""
    return np.concatenate([np.ravel(part) for part in x])


@jax.custom_jvp
def hidden_abs(x):
    """A kink that the solver cannot see, since it has a derivative of its own."""
    return jnp.abs(x)


hidden_abs.defjvp(lambda x, dx: (hidden_abs(*x), jnp.where(x[0] >= 0, dx[0], -dx[0])))


def quietly(function, *args, **options):
    """Call the function and ignore any `SolveWarning`, which the tests otherwise make an error."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sg.SolveWarning)
        return function(*args, **options)
