"""Large games and their equivalent programmes, in SciPy's sparse matrices."""

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import sgadmm_jax as sg

from .recourse import Programme


def roads(side=18, fleets=4, seed=0, bias=0.0):
    """Fleets route flow over a grid: the game, its roads' ends, and its numbers.

    With a `bias`, each fleet minds the next one's flow more than that minds its own, so there is no
    potential.
    """
    rng, node = np.random.default_rng(seed), np.arange(side**2).reshape(side, side)
    one, other = (
        np.r_[a.ravel(), b.ravel()] for a, b in ((node[1:], node[:, 1:]), (node[:-1], node[:, :-1]))
    )
    tail, head = np.r_[one, other], np.r_[other, one]
    base, slope, capacity = rng.uniform([[1], [0.05], [6]], [[2], [0.2], [12]], (3, len(tail)))
    supply = rng.normal(0, 1, (fleets, side**2))
    supply -= supply.mean(1, keepdims=True)

    def cost(i):
        return lambda x, _: x[i] @ (base + slope * (sum(x) + bias * x[(i + 1) % fleets]))

    def conserved(x, _):
        blank = jnp.zeros(side**2, x[0].dtype)
        return jnp.stack([blank.at[tail].add(own).at[head].add(-own) for own in x]) - supply

    game = sg.Game(
        list(map(cost, range(fleets))), lambda x, _: sum(x) - capacity, conserved, lower=0.0
    )
    each, total = sparse.eye(len(tail)), np.ones((1, fleets))
    incidence = sparse.csr_array(np.eye(side**2)[tail].T - np.eye(side**2)[head].T)
    meeting = np.eye(fleets) + 1 + bias * np.roll(np.eye(fleets), 1, 1)
    programme = Programme(
        sparse.kron(meeting, sparse.diags(slope), "csc"),
        np.tile(base, fleets),
        sparse.vstack(
            [sparse.kron(sparse.eye(fleets), incidence), sparse.kron(total, each)], "csc"
        ),
        np.r_[supply.ravel(), capacity],
        np.zeros(fleets * len(tail)),
        fleets * len(tail),
        equal=supply.size,
    )
    return game, (np.zeros(len(tail)),) * fleets, programme


def programme_of(game, scenarios, x0, y0):
    """That of a two-stage game whose matrices are the same in all scenarios, from dense Jacobians.

    Without a potential, its `curvature` is the pseudogradient's Jacobian.
    """
    (z, unravel), n = (
        jax.flatten_util.ravel_pytree((x0, y0)),
        sum(map(np.size, jax.tree.leaves(x0))),
    )

    def flat(tree):
        return jax.flatten_util.ravel_pytree(tree)[0]

    def gradient(z, theta):
        each = [jax.grad(cost, (0, 1))(*unravel(z), theta) for cost in game.costs]
        return flat([[own[stage][i] for i, own in enumerate(each)] for stage in range(2)])

    def rows(z, theta):
        return flat(game.constraints(*unravel(z), theta))

    def bound(first, second, free):
        def fill(limit, part):
            return jax.tree.map(lambda a: np.full(a.shape, free if limit is None else limit), part)

        def spread(limits, like):
            return jax.tree.map(fill, limits, like, is_leaf=lambda a: a is None)

        return np.r_[flat(spread(first, x0)), np.tile(flat(spread(second, y0)), count)]

    first, count = jax.tree.map(lambda a: a[0], scenarios), len(jax.tree.leaves(scenarios)[0])
    bend, slope = (
        sparse.csr_array(np.asarray(jax.jit(jax.jacfwd(f))(z, first))) for f in (gradient, rows)
    )
    cost, limit = (
        np.asarray(jax.jit(jax.vmap(f, (None, 0)))(0 * z, scenarios)) for f in (gradient, rows)
    )
    down, each = np.ones((count, 1)), sparse.eye(count)
    curvature = [
        [count * bend[:n, :n], sparse.kron(down.T, bend[:n, n:])],
        [sparse.kron(down, bend[n:, :n]), sparse.kron(each, bend[n:, n:])],
    ]
    return Programme(
        sparse.block_array(curvature, format="csc"),
        np.r_[cost[:, :n].sum(0), cost[:, n:].ravel()],
        sparse.hstack([sparse.kron(down, slope[:, :n]), sparse.kron(each, slope[:, n:])], "csc"),
        -limit.ravel(),
        bound(game.lower, game.recourse_lower, -np.inf),
        n,
        bound(game.upper, game.recourse_upper, np.inf),
    )


def storage_programme(example):
    """With a variable for each store's level in place of its cumulative sum, which suits a peer."""
    (game, scenarios, x0, y0), whole = example, programme_of(*example)
    rows = game.constraints(x0, y0, jax.tree.map(lambda a: a[0], scenarios))
    flat, unravel = jax.flatten_util.ravel_pytree(rows)
    places = unravel(np.arange(len(flat), dtype=flat.dtype))["firms"]
    empty, full = (
        np.add.outer(np.arange(0, len(whole.limit), len(flat)), np.int_(own).ravel()).ravel()
        for own in np.stack([firm["store"] for firm in places], 1)
    )
    matrix, hours = sparse.csr_array(whole.matrix), len(x0[0])
    change = sparse.kron(sparse.eye(len(full) // hours), np.eye(hours) - np.eye(hours, k=-1), "csr")
    others, zeros = np.setdiff1d(np.arange(len(whole.limit)), np.r_[empty, full]), 0.0 * full
    matrix = sparse.block_array([[change @ matrix[full], -change], [matrix[others], None]])
    matrix = sparse.csc_array(matrix)
    matrix.eliminate_zeros()
    return whole._replace(
        curvature=sparse.block_diag([whole.curvature, sparse.csc_array(change.shape)], "csc"),
        cost=np.r_[whole.cost, zeros],
        matrix=matrix,
        limit=np.r_[zeros, whole.limit[others]],
        lower=np.r_[whole.lower, zeros],
        upper=np.r_[whole.upper, whole.limit[full]],
        equal=len(full),
    )


def charging_programme(game, scenarios):
    """The cars' mean comes first. Only each hour's least limit is kept, which suits a peer."""
    (cars, hours), members = game.upper.shape, game.members
    each, bend = sparse.eye(hours), np.repeat(2 * members["wear"] + 4 / cars, hours)
    rows = [
        [-cars * each, sparse.kron(np.ones((1, cars)), each)],
        [None, -sparse.kron(sparse.eye(cars), np.ones((1, hours)))],
    ]
    return Programme(
        sparse.diags(np.r_[np.full(hours, 4.0 * cars), bend], format="csc"),
        np.r_[np.zeros(hours), np.tile(scenarios["price"].mean(0), cars)],
        sparse.block_array(rows, format="csc"),
        np.r_[np.zeros(hours), -members["need"]],
        np.zeros((cars + 1) * hours),
        hours,
        np.r_[scenarios["limit"].min(0) / cars, game.upper.ravel()],
        hours,
    )
