"""Baselines in JAX on the same functions as our solver. Each yields one iterate at a time."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import sgadmm_jax as sg
from sgadmm_jax import _scenarios
from sgadmm_jax._admm.consensus import Blocks, Consensus, Penalty, consensus_step
from sgadmm_jax._compile import compiled
from sgadmm_jax._inputs import prepare
from sgadmm_jax._problem import Problem
from sgadmm_jax._subgame.newton import solve_subgame
from sgadmm_jax._subgame.subgame import Subgame


def flattened(example):
    inputs = prepare(*example)
    problem = Problem(inputs)
    return problem, problem.model.flatten(inputs.x)


def _length(model):
    return (model.upper - model.lower) / 10


@compiled
def _paper_step(problem, state):
    blocks, length = Blocks(problem.model, problem.scenarios), _length(problem.model)
    return consensus_step(blocks, sg.InteriorPoint(), state, length, jnp.array(True))[0]


def algorithm_1(problem, x, rho, batched=True):
    """The iterations of `ADMM.paper`, without the residual that `solve` adds to each."""
    if not batched:
        _scenarios._CPU_CHUNK = _scenarios._ACCELERATOR_CHUNK = 1
    count = problem.scenarios.padded
    penalty = Penalty(jnp.ones(count), jnp.full_like(x, rho))
    state = Consensus.at(x, jnp.zeros((count, problem.rows)), penalty)
    while True:
        state = _paper_step(problem, state)
        yield state.x


def _all_rows(problem, x):
    model = problem.model
    return problem.scenarios.map(lambda theta: model.rows(x, theta)).ravel()


def _mean_gradient(problem, x):
    return problem.scenarios.mean(lambda theta: problem.model.gradient(x, theta), problem.width)


@compiled
def _acvi_step(problem, x, y, dual, jacobian, beta, mu):
    def solve_x(carry):
        x, _, k = carry
        equation = x + (_mean_gradient(problem, x) + dual) / beta - y
        step = jnp.linalg.solve(jnp.eye(len(x)) + jacobian / beta, equation)
        return x - step, jnp.abs(step).max(), k + 1

    def barrier(z):
        model = problem.model
        slack = jnp.concatenate([-_all_rows(problem, z), z - model.lower, model.upper - z])
        return -jnp.log(slack).sum() + beta / (2 * mu) * ((z - x - dual / beta) ** 2).sum()

    def solve_y(carry):
        y, _, k = carry
        value, gradient = jax.value_and_grad(barrier)(y)
        step = jnp.linalg.solve(jax.hessian(barrier)(y), gradient)
        decrement = gradient @ step

        def too_long(t):
            enough = barrier(y - t * step) <= value - 0.1 * t * decrement + 1e-13 * jnp.abs(value)
            return ~enough & (t > 1e-12)

        t = jax.lax.while_loop(too_long, lambda t: t / 2, 1.0)
        return y - t * step, jnp.abs(step).max(), k + 1

    def until_small(body, start):
        unfinished = lambda c: (c[1] > 1e-9 * (1 + jnp.abs(c[0]).max())) & (c[2] < 50)  # noqa: E731
        return jax.lax.while_loop(unfinished, body, (start, jnp.inf, 0))[0]

    x = until_small(solve_x, x)
    y = until_small(solve_y, y)
    return x, y, dual + beta * (x - y)


_mean_jacobian = eqx.filter_jit(Problem.mean_jacobian)


def acvi(problem, x, beta, inner):
    """ACVI (Yang, Jordan and Chavdarova): mu starts at 1e-4, and halves every `inner` steps."""
    y, dual, mu = x, jnp.zeros_like(x), 1e-4
    while True:
        mu, jacobian = max(mu / 2, 1e-13), _mean_jacobian(problem, x)
        for _ in range(inner):
            x, y, dual = _acvi_step(problem, x, y, dual, jacobian, np.float64(beta), np.float64(mu))
            yield y


@compiled
def centralised(problem, x, reduction):
    """Our interior-point solver on the KKT system of all scenarios at once, in PATH's role."""
    model, count = problem.model, problem.scenarios.padded

    def evaluate(z, multipliers):
        rows, force = problem.scenarios.map(
            lambda theta, mu: model.rows_and_force(z, theta, mu), multipliers.reshape(count, -1)
        )
        return _mean_gradient(problem, z) + force.sum(0), rows.ravel()

    zeros = jnp.zeros(count * problem.rows)
    kinds = (np.zeros(len(zeros), bool), jnp.ones(len(zeros), bool), jnp.ones((1, len(x)), bool))
    bounds = (model.lower, model.upper)
    game = Subgame(evaluate, *bounds, *kinds, model.player_of_variable, _length(model))
    at = game.linearise(x, zeros)
    return solve_subgame(sg.InteriorPoint(), game, x, zeros, at, reduction, cold=True).decisions
