"""IPOPT and nashopt. Both get the mean cost in closed form, and their set-up is not timed."""

import time

import numpy as np

from ..harness import SelfTimed
from ..reference import Rendezvous


def ipopt(model, tol):
    """For the rendezvous game, which is also one optimisation problem."""
    import casadi

    u, rows = casadi.MX.sym("u", model.size), []
    for reach in model.reach:
        moved = casadi.sparsify(casadi.DM(reach)) @ u
        gap = [casadi.DM(model.offset[:, k]) + moved[k] for k in range(2)]
        rows += [gap[k] - model.limit[:, k] for k in range(2)] + [gap[0] ** 2 + gap[1] ** 2 - 1]
    cost = casadi.bilin(casadi.DM(model.hessian), u, u) / 2 + casadi.dot(casadi.DM(model.linear), u)
    quiet = {"print_level": 0, "sb": "yes", "tol": tol, "bound_relax_factor": 0}
    quiet["mumps_mem_percent"] = 50  # By default MUMPS reserves eleven times what it needs.
    problem = {"x": u, "f": cost, "g": casadi.vertcat(*rows)}
    solver = casadi.nlpsol("game", "ipopt", problem, {"print_time": False, "ipopt": quiet})

    def run():
        x = solver(x0=model.start, lbx=model.lower, ubx=model.upper, ubg=0)["x"].full().ravel()
        return np.where(solver.stats()["success"], x, np.nan)

    return run


def nashopt(model, tol):
    """Its general solver, with default settings, for the variational equilibrium."""
    import jax.numpy as jnp
    from nashopt import GNEP

    if isinstance(model, Rendezvous):
        costs = [lambda x: x @ model.hessian @ x / 2 + model.linear @ x] * 2

        def rows(x):
            gap = model.offset[:, None] + jnp.asarray(model.reach) @ x
            return jnp.append(gap - model.limit[:, None], (gap**2).sum(2) - 1)

    else:

        def cost(x, i):
            sales = x.reshape(5, -1)
            price = model.level * sales.sum(0) ** (-1 / 1.1)
            return sales[i] @ (model.unit_cost[i] + 0.1 * sales[i] - price)

        costs = [lambda x, i=i: cost(x, i) for i in range(5)]

        def rows(x):
            return (jnp.asarray(model.load) @ x).ravel() - model.capacity

    sizes, count = [model.size // len(costs)] * len(costs), len(rows(model.start))
    game = GNEP(sizes, costs, rows, count, model.lower, model.upper, variational=True)

    def run():  # It compiles a Jacobian in every call, and reports how long that took.
        start = time.perf_counter()
        result = game.solve(model.start, tol=tol, verbose=0)
        return SelfTimed(
            np.asarray(result.x), time.perf_counter() - start - result.stats.jax_jit_time
        )

    return run
