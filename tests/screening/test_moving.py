"""Games in which many scenarios bind, so that the working set moves between Newton steps.

The answers are checked by the KKT conditions in NumPy, or by SciPy.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import sgadmm_jax as sg
from benchmarks import affine

from .. import quadratic
from ..quadratic import flat, quietly

ALONE = sg.Newton(fallback=False)
COUNT, VARIABLES = 1000, 20
GAME, _, X0, MATRIX = affine.example(COUNT, VARIABLES)


def scenarios_of(seed):
    return affine.example(COUNT, VARIABLES, seed)[1]


@functools.cache
def solved(seed):
    return sg.solve(GAME, scenarios_of(seed), X0, method=ALONE)


def exact(seed):
    return affine.exact_answer(MATRIX, scenarios_of(seed), flat(solved(seed).x))


@pytest.mark.parametrize("seed", range(10))
def test_the_answer_is_the_equilibrium(seed):
    assert solved(seed).success
    np.testing.assert_allclose(flat(solved(seed).x), exact(seed), atol=1e-8)


def test_it_takes_few_steps():
    """Solving each working game to its end takes over 100 on average."""
    assert np.mean([solved(seed).work.newton_steps for seed in range(10)]) < 50


def test_an_interruption_is_not_an_iteration():
    work = solved(1).work
    assert work.passes > 2 * work.rounds
    limited = sg.solve(GAME, scenarios_of(1), X0, method=ALONE, max_iterations=int(work.rounds))
    assert limited.success
    assert limited.iterations == work.rounds


def test_a_warm_start_from_the_answer_takes_no_step():
    again = sg.solve(GAME, scenarios_of(1), X0, method=ALONE, warm_start=solved(1))
    assert again.success
    assert again.work.newton_steps == 0


def test_constraints_that_nothing_can_meet_are_proved_infeasible():
    """Scenario 700 asks for a . x <= -1 and scenario 800 for a . x >= 1."""
    scenarios = scenarios_of(1) | {"limit": np.ones((COUNT, 4))}
    scenarios["use"][800, 0] = -scenarios["use"][700, 0]
    scenarios["limit"][[700, 800], 0] = -1
    game = sg.Game(GAME.costs, lambda x, theta: theta["use"] @ jnp.concatenate(x) - theta["limit"])
    assert quietly(sg.solve, game, scenarios, X0, method=ALONE).status == sg.Status.INFEASIBLE


@pytest.mark.slow
@pytest.mark.parametrize("solver", [sg.InteriorPoint(), sg.FischerBurmeister()], ids=["IP", "FB"])
def test_a_batch_in_float32_under_jit(solver):
    seeds = range(6)
    batch = jax.tree.map(lambda *leaves: np.float32(leaves), *map(scenarios_of, seeds))
    expected = [exact(seed) for seed in seeds]
    with jax.enable_x64(False):
        solve = functools.partial(sg.solve, GAME, x0=X0, method=sg.Newton(solver))
        solutions = jax.jit(jax.vmap(solve))(batch)
    assert solutions.success.all()
    np.testing.assert_allclose(np.hstack(solutions.x), expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "variables"), [(20_000, 20), (600, 100)])
@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-8), (np.float32, 1e-3)])
def test_larger_games(count, variables, dtype, atol):
    """The first gets a larger working set. The second retains few constraints in most steps."""
    game, scenarios, x0, matrix = affine.example(count, variables)
    x = flat(sg.solve(game, scenarios, x0, method=ALONE).x)
    with jax.enable_x64(dtype == np.float64):
        solution = sg.solve(game, jax.tree.map(dtype, scenarios), x0, method=ALONE)
    assert solution.success
    assert solution.work.newton_steps < 70
    np.testing.assert_allclose(
        flat(solution.x), affine.exact_answer(matrix, scenarios, x), atol=atol
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_curved_costs_and_constraints_agree_with_slsqp(seed):
    rng = np.random.default_rng(seed)
    aim, normals = 3 * rng.normal(size=12), rng.normal(size=(600, 12))

    def cost(x):
        return ((x - aim) ** 2 + 0.1 * x**4).sum()

    def excess(x, normal):
        return normal @ x + 0.05 * (normal @ x) ** 2 - 1

    game = sg.Game([lambda x, _: cost(x[0])], lambda x, normal: excess(x[0], normal))
    solution = sg.solve(game, normals, (np.zeros(12),), method=ALONE)
    expected = optimize.minimize(
        cost,
        np.zeros(12),
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda x: -excess(x, normals)},
        options={"ftol": 1e-12},
    )
    assert solution.success
    np.testing.assert_allclose(solution.x[0], expected.x, atol=1e-5)


def test_a_conflict_within_the_working_set_does_not_keep_interrupting():
    """Two scenarios ask for sum(x) <= 1 and sum(x) >= 1.1, and the rest never bind."""
    normal, limit = np.zeros((quadratic.COUNT, 2, 4)), np.full((quadratic.COUNT, 2), 5.0)
    normal[:, 0], normal[:, 1] = 1, -1
    limit[7, 0], limit[31, 1] = 1, -1.1
    solution = quietly(sg.solve, *quadratic.arguments(None, 1.0, normal, limit), method=ALONE)
    assert solution.status == sg.Status.INFEASIBLE
    assert solution.work.passes <= 5
