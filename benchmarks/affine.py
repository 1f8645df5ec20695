"""Affine games with no potential, in which many constraints bind, beside DAQP.

The suite `affine` runs `race`. Four players share the variables x. With a matrix that is strongly
monotone but not symmetric, the equilibrium solves

    matrix @ x - mean(pull) + use' multipliers = 0,    use @ x <= 1 in every scenario.

Each scenario has a random `pull`, and four random rows of `use`. The pull is strong, so about as
many constraints bind as there are variables. DAQP (Arnström, Bemporad and Axehill) is a dual
active-set method, which solves such a game as an affine variational inequality.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import sgadmm_jax as sg

from . import reference
from .harness import medians, timed

_PLAYERS = 4
_CONSTRAINTS_PER_SCENARIO = 4
_CURVATURE = 0.5  # Of each player's cost, in each of its own variables.
_MEAN_PULL = 3  # The standard deviation of the pull's mean. That of a scenario's own part is one.

_VIOLATION = 1e-8  # Constraint generation goes on while a constraint is violated by more.
# In multiples of the number of variables, the constraints that it may add in one round.
_BATCHES = (1, 2, 4, 8)
_NO_LIMIT = -1e30  # DAQP's lower limit for a constraint that has none.
_BINDING_SLACK = 1e-7


def example(count, variables, seed=1):
    """The game, its scenarios, x0, and the matrix of its pseudogradient."""
    rng = np.random.default_rng(seed)
    size = variables // _PLAYERS
    noise = rng.normal(size=(variables, variables)) / np.sqrt(variables)
    is_between_players = 1 - np.kron(np.eye(_PLAYERS), np.ones((size, size)))
    matrix = (noise - noise.T) * is_between_players + _CURVATURE * np.eye(variables)
    scenarios = {
        "pull": _MEAN_PULL * rng.normal(size=variables) + rng.normal(size=(count, variables)),
        "use": rng.normal(size=(count, _CONSTRAINTS_PER_SCENARIO, variables)),
    }

    def cost_of(i):
        mine = slice(i * size, (i + 1) * size)

        def cost(x, theta):
            price = matrix[mine] @ jnp.concatenate(x) - _CURVATURE / 2 * x[i]
            return x[i] @ (price - theta["pull"][mine])

        return cost

    def constraints(x, theta):
        return theta["use"] @ jnp.concatenate(x) - 1

    game = sg.Game([cost_of(i) for i in range(_PLAYERS)], constraints)
    return game, scenarios, [np.zeros(size)] * _PLAYERS, matrix


def by_daqp(matrix, scenarios, batch=None):
    """The equilibrium by DAQP. With a `batch`, it adds so many of the worst constraints at a time.

    Without one, it gets all constraints at once.
    """
    import daqp

    offset = -scenarios["pull"].mean(0)
    rows = scenarios["use"].reshape(-1, len(matrix))

    def solve(imposed):
        limits = np.ones(len(imposed))
        x, _, flag, _ = daqp.solve(
            matrix, offset, imposed, limits, _NO_LIMIT * limits, is_avi=True, primal_tol=1e-9
        )
        if flag <= 0:
            raise RuntimeError(f"DAQP ended with the flag {flag}.")
        return x

    if batch is None:
        return solve(rows)
    kept = np.arange(batch)
    while True:
        x = solve(rows[kept])
        violations = rows @ x - 1
        if violations.max() < _VIOLATION:
            return x
        kept = np.union1d(kept, np.argpartition(-violations, batch)[:batch])


def exact_answer(matrix, scenarios, x):
    """The equilibrium in NumPy, from the constraints that bind at an x that is near to it.

    It raises an error unless the result is feasible, and none of its multipliers is negative.
    """
    rows = scenarios["use"].reshape(-1, len(matrix))
    binding = rows[rows @ x - 1 > -_BINDING_SLACK]
    count = len(binding)
    kkt_matrix = np.block([[matrix, binding.T], [binding, np.zeros((count, count))]])
    point = np.linalg.solve(kkt_matrix, np.r_[scenarios["pull"].mean(0), np.ones(count)])
    answer, multipliers = np.split(point, [len(matrix)])
    if (rows @ answer - 1).max() > _VIOLATION or (multipliers < 0).any():
        raise RuntimeError("The constraints that bind at x are not those of the equilibrium.")
    return answer


def race(count, variables, samples):
    """Time our solver and DAQP in turns, on so many samples of one game. Times are their means.

    DAQP runs on all constraints, and with constraint generation at the best of several batches.
    """
    batches = [multiple * variables for multiple in _BATCHES]
    batches = [batch for batch in batches if batch < count * _CONSTRAINTS_PER_SCENARIO]
    game, scenarios, x0, matrix = example(count, variables)
    solve = jax.jit(functools.partial(sg.solve, game, x0=x0))
    _, first_call = timed(lambda: solve(jax.device_put(scenarios)))

    times, steps, passes, errors = [], [], [], []
    for seed in range(1, samples + 1):
        _, scenarios, _, _ = example(count, variables, seed)
        run = functools.partial(solve, jax.device_put(scenarios))
        peers = [functools.partial(by_daqp, matrix, scenarios, size) for size in (None, *batches)]
        times.append(medians(run, *peers, budget=0.5))

        solution = run()
        exact = exact_answer(matrix, scenarios, peers[0]())
        answers = [np.concatenate(solution.x), *(peer() for peer in peers)]
        errors += [reference.error(answer, exact) for answer in answers]
        steps.append(int(solution.work.newton_steps))
        passes.append(int(solution.work.passes))

    seconds, on_all, *with_generation = np.mean(times, 0)
    return {
        "outcome": "ok" if np.max(errors) <= reference.TARGET else "inaccurate",
        "seconds": seconds,
        "steps": np.mean(steps),
        "passes": np.mean(passes),
        "first_call": first_call,
        "daqp": on_all,
        "generation": min(with_generation),
    }
