"""IPOPT and nashopt, on a model from `reference`.

Each function here returns one with no arguments, which does the work to be timed. Both solvers get
the mean cost in closed form, and their set-up is not timed.
"""

import time

import numpy as np

from ..harness import SelfTimed
from ..reference import ELASTICITY, FIRMS, Rendezvous


def ipopt(model, tol):
    """IPOPT on the potential of the rendezvous game. Its answer is NaN unless it succeeds."""
    import casadi

    x = casadi.MX.sym("u", model.size)
    constraints = []
    for jacobian in model.gap_jacobian:  # One for each time step.
        moved = casadi.sparsify(casadi.DM(jacobian)) @ x
        gap = [casadi.DM(model.offset[:, k]) + moved[k] for k in range(2)]
        constraints += [gap[k] - model.limit[:, k] for k in range(2)]
        constraints.append(gap[0] ** 2 + gap[1] ** 2 - 1)
    cost = casadi.bilin(casadi.DM(model.hessian), x, x) / 2 + casadi.dot(casadi.DM(model.linear), x)
    options = {
        "print_level": 0,
        "sb": "yes",  # No banner.
        "tol": tol,
        "bound_relax_factor": 0,
        "mumps_mem_percent": 50,  # By default MUMPS reserves eleven times what it needs.
    }
    problem = {"x": x, "f": cost, "g": casadi.vertcat(*constraints)}
    solver = casadi.nlpsol("game", "ipopt", problem, {"print_time": False, "ipopt": options})

    def run():
        result = solver(x0=model.start, lbx=model.lower, ubx=model.upper, ubg=0)
        return np.where(solver.stats()["success"], result["x"].full().ravel(), np.nan)

    return run


def nashopt(model, tol):
    """nashopt's general solver, with default settings, for the variational equilibrium."""
    from nashopt import GNEP

    functions_of = _rendezvous_functions if isinstance(model, Rendezvous) else _market_functions
    costs, constraints = functions_of(model)
    sizes = [model.size // len(costs)] * len(costs)
    num_constraints = len(constraints(model.start))
    game = GNEP(
        sizes, costs, constraints, num_constraints, model.lower, model.upper, variational=True
    )

    def run():
        start = time.perf_counter()
        result = game.solve(model.start, tol=tol, verbose=0)
        x = np.asarray(result.x)
        # It compiles a Jacobian in every call, and reports how long that took.
        return SelfTimed(value=x, seconds=time.perf_counter() - start - result.stats.jax_jit_time)

    return run


def _rendezvous_functions(model):
    """The players' costs, both of which are the potential, and all constraints, for JAX."""
    import jax.numpy as jnp

    def potential(x):
        return x @ model.hessian @ x / 2 + model.linear @ x

    def constraints(x):
        gap = model.offset[:, None] + jnp.asarray(model.gap_jacobian) @ x
        return jnp.append(gap - model.limit[:, None], (gap**2).sum(2) - 1)

    return [potential] * 2, constraints


def _market_functions(model):
    """The firms' mean costs and all constraints, for JAX."""
    import jax.numpy as jnp

    def cost(x, i):
        sales = x.reshape(FIRMS, -1)
        price = model.level * sales.sum(0) ** (-1 / ELASTICITY)
        return sales[i] @ (model.unit_cost[i] + 0.1 * sales[i] - price)

    def constraints(x):
        return (jnp.asarray(model.load) @ x).ravel() - model.capacity

    return [lambda x, i=i: cost(x, i) for i in range(FIRMS)], constraints
