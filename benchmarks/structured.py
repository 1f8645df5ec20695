"""Large games and their equivalent programmes, in SciPy's sparse matrices.

The cases of `large` give the programmes to the peers, and tests check our answers against their KKT
conditions. If a game has no potential, the `curvature` of its programme is the pseudogradient's
Jacobian, which is not symmetric. Such a programme serves only for that check.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import sparse

import sgadmm_jax as sg

from .recourse import Programme


def roads(side=18, fleets=4, seed=0, bias=0.0):
    """Fleets route their flow over a square grid of roads: the game, x0 and the programme.

    A road's cost for each unit rises with the total flow on it, which has a cap. Each fleet has its
    own supply or demand at every node. With a `bias`, each fleet minds the next one's flow more
    than that minds its own, so there is no potential.
    """
    rng = np.random.default_rng(seed)
    nodes = side**2
    grid = np.arange(nodes).reshape(side, side)
    # Neighbours are joined by a road in each direction.
    one_end = np.r_[grid[1:].ravel(), grid[:, 1:].ravel()]
    other_end = np.r_[grid[:-1].ravel(), grid[:, :-1].ravel()]
    tail = np.r_[one_end, other_end]
    head = np.r_[other_end, one_end]
    num_roads = len(tail)
    base_cost = rng.uniform(1, 2, num_roads)
    congestion = rng.uniform(0.05, 0.2, num_roads)
    capacity = rng.uniform(6, 12, num_roads)
    supply = rng.normal(0, 1, (fleets, nodes))
    supply -= supply.mean(1, keepdims=True)

    def cost_of(i):
        return lambda x, _: x[i] @ (base_cost + congestion * (sum(x) + bias * x[(i + 1) % fleets]))

    def conservation(x, _):
        zeros = jnp.zeros(nodes, x[0].dtype)
        return jnp.stack([zeros.at[tail].add(flow).at[head].add(-flow) for flow in x]) - supply

    game = sg.Game(
        [cost_of(i) for i in range(fleets)],
        constraints=lambda x, _: sum(x) - capacity,
        equalities=conservation,
        lower=0.0,
    )

    incidence = sparse.csr_array(np.eye(nodes)[tail].T - np.eye(nodes)[head].T)
    net_outflow = sparse.kron(sparse.eye(fleets), incidence)
    total_flow = sparse.kron(np.ones((1, fleets)), sparse.eye(num_roads))
    between_fleets = np.eye(fleets) + 1 + bias * np.roll(np.eye(fleets), 1, 1)
    programme = Programme(
        curvature=sparse.kron(between_fleets, sparse.diags(congestion), "csc"),
        cost=np.tile(base_cost, fleets),
        matrix=sparse.vstack([net_outflow, total_flow], "csc"),
        limit=np.r_[supply.ravel(), capacity],
        lower=np.zeros(fleets * num_roads),
        equal=supply.size,
    )
    return game, (np.zeros(num_roads),) * fleets, programme


def programme_of(game, scenarios, x0, y0):
    """The programme of an affine two-stage game whose matrices are the same in all scenarios.

    The matrices are dense Jacobians in the first scenario. The cost is the sum over the scenarios,
    and not their mean. The game may have shared inequalities and bounds, and nothing else.
    """
    z0, unravel = ravel_pytree((x0, y0))
    n = sum(map(np.size, jax.tree.leaves(x0)))
    count = len(jax.tree.leaves(scenarios)[0])
    first_scenario = jax.tree.map(lambda a: a[0], scenarios)

    def pseudogradient(z, theta):
        gradients = [jax.grad(cost, (0, 1))(*unravel(z), theta) for cost in game.costs]
        in_x = [gradient[0][i] for i, gradient in enumerate(gradients)]
        in_y = [gradient[1][i] for i, gradient in enumerate(gradients)]
        return _flat([in_x, in_y])

    def constraints(z, theta):
        return _flat(game.constraints(*unravel(z), theta))

    def jacobian_of(function):
        return sparse.csr_array(np.asarray(jax.jit(jax.jacfwd(function))(z0, first_scenario)))

    def at_zero_in_each_scenario(function):
        return np.asarray(jax.jit(jax.vmap(function, (None, 0)))(0 * z0, scenarios))

    def bounds(on_x, on_y, default):
        x_bounds = _flat_bounds(on_x, like=x0, default=default)
        y_bounds = _flat_bounds(on_y, like=y0, default=default)
        return np.r_[x_bounds, np.tile(y_bounds, count)]

    hessian = jacobian_of(pseudogradient)
    jacobian = jacobian_of(constraints)
    cost = at_zero_in_each_scenario(pseudogradient)
    ones = np.ones((count, 1))
    identity = sparse.eye(count)
    hessian_blocks = [
        [count * hessian[:n, :n], sparse.kron(ones.T, hessian[:n, n:])],
        [sparse.kron(ones, hessian[n:, :n]), sparse.kron(identity, hessian[n:, n:])],
    ]
    jacobian_blocks = [sparse.kron(ones, jacobian[:, :n]), sparse.kron(identity, jacobian[:, n:])]
    return Programme(
        curvature=sparse.block_array(hessian_blocks, format="csc"),
        cost=np.r_[cost[:, :n].sum(0), cost[:, n:].ravel()],
        matrix=sparse.hstack(jacobian_blocks, "csc"),
        limit=-at_zero_in_each_scenario(constraints).ravel(),
        lower=bounds(game.lower, game.recourse_lower, default=-np.inf),
        upper=bounds(game.upper, game.recourse_upper, default=np.inf),
    )


def _flat(tree):
    return ravel_pytree(tree)[0]


def _flat_bounds(bounds, *, like, default):
    """A game's bounds, with one number for each variable of `like`, and `default` for `None`."""

    def broadcast(bound, decisions):
        value = default if bound is None else bound
        return jax.tree.map(lambda a: np.full(a.shape, value), decisions)

    return _flat(jax.tree.map(broadcast, bounds, like, is_leaf=lambda bound: bound is None))


def storage_programme(example):
    """The programme of `sg.games.storage`, in the form that suits a peer.

    The game limits each store's level as a cumulative sum, which is dense. Here each level is a
    variable with bounds, and an equality gives its change from one hour to the next.
    """
    game, scenarios, x0, y0 = example
    as_written = programme_of(*example)
    num_constraints = len(as_written.limit)

    # Find the constraints that keep the levels from going below empty and above full.
    values = game.constraints(x0, y0, jax.tree.map(lambda a: a[0], scenarios))
    flat_values, unravel = ravel_pytree(values)
    positions = unravel(np.arange(len(flat_values), dtype=flat_values.dtype))
    scenario_starts = np.arange(0, num_constraints, len(flat_values))
    empty, full = (
        np.add.outer(scenario_starts, np.int_(within_scenario).ravel()).ravel()
        for within_scenario in np.stack([firm["store"] for firm in positions["firms"]], 1)
    )
    others = np.setdiff1d(np.arange(num_constraints), np.r_[empty, full])

    # The levels are `old[full] @ z`. Taking hourly differences of both sides makes that sparse.
    old = sparse.csr_array(as_written.matrix)
    hours = len(x0[0])
    num_levels = len(full)
    difference = np.eye(hours) - np.eye(hours, k=-1)
    change = sparse.kron(sparse.eye(num_levels // hours), difference, "csr")
    blocks = [[change @ old[full], -change], [old[others], None]]
    matrix = sparse.csc_array(sparse.block_array(blocks))
    matrix.eliminate_zeros()

    zeros = np.zeros(num_levels)
    return Programme(
        curvature=sparse.block_diag([as_written.curvature, sparse.csc_array(change.shape)], "csc"),
        cost=np.r_[as_written.cost, zeros],
        matrix=matrix,
        limit=np.r_[zeros, as_written.limit[others]],
        lower=np.r_[as_written.lower, zeros],
        upper=np.r_[as_written.upper, as_written.limit[full]],
        equal=num_levels,
    )


def charging_programme(game, scenarios):
    """The programme that minimises the potential of `sg.games.charging`.

    Its variables are the cars' mean charge in each hour, and then each car's. Of the feeder's
    limits only each hour's least is kept, as a bound on the mean, which suits a peer.
    """
    cars, hours = game.upper.shape
    identity = sparse.eye(hours)
    mean_curvature = np.full(hours, 4.0 * cars)
    car_curvature = np.repeat(2 * game.members["wear"] + 4 / cars, hours)
    definition_of_mean = [-cars * identity, sparse.kron(np.ones((1, cars)), identity)]
    needs = [None, -sparse.kron(sparse.eye(cars), np.ones((1, hours)))]
    return Programme(
        curvature=sparse.diags(np.r_[mean_curvature, car_curvature], format="csc"),
        cost=np.r_[np.zeros(hours), np.tile(scenarios["price"].mean(0), cars)],
        matrix=sparse.block_array([definition_of_mean, needs], format="csc"),
        limit=np.r_[np.zeros(hours), -game.members["need"]],
        lower=np.zeros((cars + 1) * hours),
        upper=np.r_[scenarios["limit"].min(0) / cars, game.upper.ravel()],
        equal=hours,
    )
