"""One linear-quadratic game whose every number is data, so that many tests share one compile.

Two players have two variables each. The pseudogradient is `matrix @ x + offset`, and each
scenario has two rows `normal @ x <= limit`.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import sgadmm_jax as sg

COUNT = 40
SOLVERS = [sg.InteriorPoint(), sg.FischerBurmeister()]
SOLVER_NAMES = ["interior-point", "fischer-burmeister"]


def _cost(own):
    def cost(x, theta):
        y, matrix = jnp.concatenate(x), theta["matrix"][own]
        return y[own] @ (matrix @ y - matrix[:, own] @ y[own] / 2 + theta["offset"][own])

    return cost


COSTS = (_cost(slice(0, 2)), _cost(slice(2, 4)))


def rows(x, theta):
    return theta["normal"] @ jnp.concatenate(x) - theta["limit"]


def pair(vector):
    return tuple(np.split(np.broadcast_to(vector, 4).astype(float), 2))


def arguments(matrix=None, offset=0.0, normal=0.0, limit=1.0, lower=-np.inf, upper=np.inf, x0=0.0):
    given = {
        "matrix": (np.eye(4) if matrix is None else matrix, (4, 4)),
        "offset": (offset, (4,)),
        "normal": (normal, (2, 4)),
        "limit": (limit, (2,)),
    }
    data = {k: np.broadcast_to(v, (COUNT, *shape)).astype(float) for k, (v, shape) in given.items()}
    return sg.Game(COSTS, rows, lower=pair(lower), upper=pair(upper)), data, pair(x0)


def binding(seed=0, rotation=1.0, **changes):
    """A strongly monotone game in which a few scenarios bind."""
    rng = np.random.default_rng(seed)
    turn = rotation * np.kron([[0, 1], [-1, 0]], np.eye(2))
    given = {
        "matrix": rng.uniform(0.5, 1.5, (COUNT, 1, 1)) * np.eye(4) + turn,
        "offset": rng.normal(size=(COUNT, 4)) - 2,
        "normal": rng.uniform(0.2, 1, (COUNT, 2, 4)),
        "limit": rng.uniform(0.8, 1.2, (COUNT, 2)),
    }
    return arguments(**given | changes)


def kkt_error(game, data, solution):
    """The KKT residual with the solution's own multipliers, in NumPy."""
    x, multipliers = flat(solution.x), np.asarray(solution.multipliers.constraints)
    lower, upper = flat(solution.multipliers.lower), flat(solution.multipliers.upper)
    force = np.einsum("sm,smn->n", multipliers, data["normal"]) - lower + upper
    stationarity = data["matrix"].mean(0) @ x + data["offset"].mean(0) + force
    pairs = [
        (multipliers, data["limit"] - data["normal"] @ x),
        (lower, x - flat(game.lower)),
        (upper, flat(game.upper) - x),
    ]
    return max(np.abs(part).max() for part in [stationarity, *(np.minimum(*p) for p in pairs)])


def flat(x):
    return np.concatenate([np.ravel(part) for part in x])


@jax.custom_jvp
def hidden_abs(x):
    """A kink that the solver cannot see, since it has a derivative of its own."""
    return jnp.abs(x)


hidden_abs.defjvp(lambda x, dx: (hidden_abs(*x), jnp.where(x[0] >= 0, dx[0], -dx[0])))


def quietly(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sg.SolveWarning)
        return function(*args, **options)
