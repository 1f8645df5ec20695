"""Time large games beside solvers of their equivalent programmes."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
from scipy import sparse

import sgadmm_jax as sg

from .recourse import Programme
from .staged import beside_peers
from .structured import charging_programme, roads, storage_programme


def _leading(solution):
    return np.concatenate(solution.x, axis=None)


def race_roads(side, peers=()):
    game, x0, programme = roads(side)
    given = (lambda x0: sg.solve(game, None, x0), x0, _leading, lambda: programme, peers)
    return {"problem": f"roads, {len(programme.cost):,} variables", "count": 1} | beside_peers(
        *given
    )


def race_storage(count, firms, peers=()):
    game, scenarios, x0, y0 = example = sg.games.storage(count, firms=firms)
    given = (scenarios, _leading, lambda: storage_programme(example), peers)
    found = beside_peers(lambda data: sg.solve(game, data, x0, y0=y0), *given)
    return {"problem": f"storage, {firms} firms", "count": count} | found


def race_published(folder, name, peers=()):
    """A linear programme of two stages from a file. Its value is checked, as x is not unique."""
    data = dict(np.load(Path(folder) / f"{name}.npz"))
    n, matrix, cost, equal = int(data["first"]), data["A"], data["c"], data["kind"] == "E"
    count, lower, upper = len(data["b"]), data["lower"], data["upper"]

    def rows(kind):
        return lambda x, y, b: matrix[kind] @ jnp.append(x[0], y[0]) - b[kind]

    bounds = [(a[own],) for own in (slice(n), slice(n, None)) for a in (lower, upper)]
    game = sg.TwoStageGame(
        [lambda x, y, _: cost @ jnp.append(x[0], y[0])], rows(~equal), rows(equal), None, *bounds
    )
    x0, y0 = (np.zeros(n),), (np.zeros(len(cost) - n),)
    blocks = [
        sparse.kron(np.ones((count, 1)), sparse.csr_array(matrix[:, :n])),
        sparse.kron(sparse.eye(count), sparse.csr_array(matrix[:, n:])),
    ]
    order = np.argsort(np.tile(~equal, count), stable=True)

    def whole(a, weight=1):
        return np.r_[a[:n], np.tile(a[n:], count) * weight]

    given = (sparse.hstack(blocks, "csr")[order], data["b"].ravel()[order], whole(lower), 0)
    programme = Programme(None, whole(cost, 1 / count), *given, whole(upper), count * equal.sum())
    given = (data["b"], lambda _: np.zeros(0), lambda: programme, peers)
    found = beside_peers(lambda b: sg.solve(game, b, x0, y0=y0), *given)
    wrong = found["outcome"] == "ok" and abs(found["value"] / data["value"] - 1) > 1e-6
    return {"problem": name, "count": count} | found | {"false": bool(wrong)}


def race_charging(cars, peers=()):
    game, scenarios, x0 = sg.games.charging(cars=cars)
    given = (lambda s: np.asarray(s.x).mean(0), lambda: charging_programme(game, scenarios), peers)
    found = beside_peers(lambda data: sg.solve(game, data, x0), scenarios, *given)
    return {"problem": f"charging, {cars:,} cars", "count": 200} | found
