"""The cases that time large games, beside peers that solve their equivalent programmes.

The suite `large` runs them. Each gives the record of `staged.beside_peers`, with the problem's name
and its number of scenarios.
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
from scipy import sparse

import sgadmm_jax as sg

from .recourse import Programme
from .staged import beside_peers
from .structured import charging_programme, roads, storage_programme

_VALUE_ACCURACY = 1e-6


def _flat_x(solution):
    return np.concatenate(solution.x, axis=None)


def race_roads(side, peers=()):
    """Time the sparse game of `roads`, which has no scenarios, on a grid of this side."""
    game, x0, programme = roads(side)
    record = beside_peers(
        solve=lambda x0: sg.solve(game, None, x0),
        data=x0,
        leading_variables=_flat_x,
        make_programme=lambda: programme,
        peers=peers,
    )
    return {"problem": f"roads, {len(programme.cost):,} variables", "count": 1} | record


def race_storage(count, firms, peers=()):
    """Time the storage market, whose second stage is large and sparse."""
    example = sg.games.storage(count, firms=firms)
    game, scenarios, x0, y0 = example
    record = beside_peers(
        solve=lambda scenarios: sg.solve(game, scenarios, x0, y0=y0),
        data=scenarios,
        leading_variables=_flat_x,
        make_programme=lambda: storage_programme(example),
        peers=peers,
    )
    return {"problem": f"storage, {firms} firms", "count": count} | record


def race_charging(cars, peers=()):
    """Time the aggregative game of so many cars. The peers must agree on the cars' mean."""
    game, scenarios, x0 = sg.games.charging(cars=cars)
    record = beside_peers(
        solve=lambda scenarios: sg.solve(game, scenarios, x0),
        data=scenarios,
        leading_variables=lambda solution: np.asarray(solution.x).mean(0),
        make_programme=lambda: charging_programme(game, scenarios),
        peers=peers,
    )
    return {"problem": f"charging, {cars:,} cars", "count": 200} | record


def race_published(folder, name, peers=()):
    """Time a linear programme of two stages from a file. Its value is checked, as x is not unique.

    The file's arrays say: minimise the mean of c'z between `lower` and `upper`, with A z <= b[j] in
    each scenario j. Constraints whose `kind` is "E" are equalities. The `first` entries of z are
    the first stage, and `value` is the optimum.
    """
    data = dict(np.load(Path(folder) / f"{name}.npz"))
    game, x0, y0 = _published_game(data)
    programme = _published_programme(data)
    record = beside_peers(
        solve=lambda b: sg.solve(game, b, x0, y0=y0),
        data=data["b"],
        leading_variables=lambda _: np.zeros(0),
        make_programme=lambda: programme,
        peers=peers,
    )
    error = abs(record["value"] / data["value"] - 1)
    is_false = record["outcome"] == "ok" and error > _VALUE_ACCURACY
    return {"problem": name, "count": len(data["b"])} | record | {"false": bool(is_false)}


def _published_game(data):
    """The file's problem as a game of one player, with x0 and y0. A scenario is its vector b."""
    n = int(data["first"])
    is_equality = data["kind"] == "E"

    def constraints(is_included):
        return lambda x, y, b: data["A"][is_included] @ jnp.append(x[0], y[0]) - b[is_included]

    game = sg.TwoStageGame(
        [lambda x, y, _: data["c"] @ jnp.append(x[0], y[0])],
        constraints=constraints(~is_equality),
        equalities=constraints(is_equality),
        lower=(data["lower"][:n],),
        upper=(data["upper"][:n],),
        recourse_lower=(data["lower"][n:],),
        recourse_upper=(data["upper"][n:],),
    )
    return game, (np.zeros(n),), (np.zeros(len(data["c"]) - n),)


def _published_programme(data):
    """The file's problem in its extensive form."""
    n = int(data["first"])
    count = len(data["b"])
    is_equality = data["kind"] == "E"
    in_x = sparse.kron(np.ones((count, 1)), sparse.csr_array(data["A"][:, :n]))
    in_y = sparse.kron(sparse.eye(count), sparse.csr_array(data["A"][:, n:]))
    equalities_first = np.argsort(np.tile(~is_equality, count), stable=True)

    def for_all_variables(vector, scenario_weight=1):
        return np.r_[vector[:n], np.tile(vector[n:], count) * scenario_weight]

    return Programme(
        cost=for_all_variables(data["c"], scenario_weight=1 / count),
        matrix=sparse.hstack([in_x, in_y], "csr")[equalities_first],
        limit=data["b"].ravel()[equalities_first],
        lower=for_all_variables(data["lower"]),
        upper=for_all_variables(data["upper"]),
        equal=count * is_equality.sum(),
    )
