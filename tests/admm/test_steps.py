"""The public module `sg.admm`, against Algorithm 1 in NumPy."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg
from sgadmm_jax import Status, admm

from ..quadratic import COUNT, SOLVER_NAMES, SOLVERS, binding, flat, kkt_error, quietly
from . import reference

GAME, DATA, X0 = binding(x0=[1, -1, 0.5, 2])
PROBLEM, RHO = admm.split(GAME, DATA, X0), 0.05
DEMAND = np.array([4.0, 6.0, 11.0])


def run(problem, rho, steps, subgame=None):
    """The last state, and all states behind a leading axis."""

    def step(state, _):
        state = admm.step(problem, state, rho, subgame)
        return state, state

    return jax.lax.scan(step, admm.init(problem), length=steps)


def by_hand(problem, rho, steps, subgame=None):
    state = admm.init(problem)
    for _ in range(steps):
        state = admm.step(problem, state, rho, subgame)
    return state


def test_the_first_state_has_copies_of_x0_and_zero_duals():
    state = admm.init(PROBLEM)
    np.testing.assert_array_equal(flat(state.x), flat(X0))
    np.testing.assert_array_equal(np.hstack(state.copies), np.tile(flat(X0), (COUNT, 1)))
    np.testing.assert_array_equal(np.hstack(state.duals), np.zeros((COUNT, 4)))
    assert state.iteration == 0


@pytest.mark.parametrize("solver", SOLVERS, ids=SOLVER_NAMES)
@pytest.mark.parametrize("rho", [RHO, np.linspace(0.02, 0.3, COUNT)], ids=["one-rho", "own-rho"])
def test_steps_are_algorithm_1(solver, rho):
    state = by_hand(PROBLEM, np.broadcast_to(rho, COUNT), 6, solver)
    x, copies, duals, multipliers = reference.after(DATA, flat(X0), rho, 6)
    np.testing.assert_allclose(flat(state.x), x, atol=1e-9)
    np.testing.assert_allclose(np.hstack(state.copies), copies, atol=1e-9)
    np.testing.assert_allclose(np.hstack(state.duals), duals, atol=1e-9)
    np.testing.assert_allclose(state.multipliers.constraints, multipliers, atol=1e-9)
    assert state.success.all()
    assert repr(state) == "State after 6 iterations. Subgames: 40 SOLVED"


def test_a_step_is_exactly_the_three_updates():
    rho = np.full(COUNT, RHO)
    before = by_hand(PROBLEM, rho, 2)
    result = admm.solve_subgames(PROBLEM, before.x, before.duals, rho, start=before)
    x = admm.update_consensus(result.copies, before.duals, rho)
    duals = admm.update_duals(before.duals, result.copies, x, rho)
    after = admm.step(PROBLEM, before, rho)
    chex.assert_trees_all_equal((after.x, after.copies, after.duals), (x, result.copies, duals))


def test_the_two_subgame_solvers_do_their_own_work():
    state, rho = admm.init(PROBLEM), np.full(COUNT, RHO)
    first, second = (
        admm.solve_subgames(PROBLEM, state.x, state.duals, rho, subgame=solver)
        for solver in SOLVERS
    )
    chex.assert_trees_all_close(first.copies, second.copies, atol=1e-9)
    assert (first.newton_steps != second.newton_steps).any()


def test_each_subgame_has_its_own_status():
    data = jax.tree.map(np.copy, DATA)
    data["normal"][3], data["limit"][3] = [[1, 0, 0, 0], [-1, 0, 0, 0]], -1
    data["offset"][7] = np.nan
    problem = eqx.tree_at(lambda problem: problem._game.per_scenario.arrays[0], PROBLEM, data)
    state = admm.init(problem)
    result = admm.solve_subgames(problem, state.x, state.duals, np.full(COUNT, RHO))
    assert result.status[3] == Status.INFEASIBLE
    assert result.status[7] == Status.NONFINITE
    assert np.flatnonzero(~result.success).tolist() == [3, 7]


@pytest.mark.slow
def test_a_scan_converges_and_never_raises_the_lyapunov_function():
    last, states = jax.jit(run, static_argnums=2)(PROBLEM, 1.0, 2000)
    value = jax.vmap(lambda state: admm.lyapunov(state, last, 1.0))(states)[:100]
    x, _, duals, _ = reference.after(DATA, flat(X0), 1.0, 1)
    expected = COUNT * ((x - flat(last.x)) ** 2).sum()
    expected += ((duals - np.hstack(last.duals)) ** 2).sum()
    np.testing.assert_allclose(value[0], expected)
    assert (np.diff(value) < 0).all()

    solution = admm.solution(PROBLEM, last)
    assert solution.success
    assert solution.iterations == 2000
    assert kkt_error(GAME, DATA, solution) < 1e-7
    assert admm.solution(PROBLEM, admm.init(PROBLEM)).status == Status.MAX_ITERATIONS


@pytest.mark.slow
def test_unrolled_steps_have_derivatives_in_rho_and_in_the_data():
    def total(rho, scale):
        problem = admm.split(GAME, DATA | {"limit": scale * DATA["limit"]}, X0)
        return jnp.concatenate(run(problem, rho, 4)[0].x).sum()

    def in_numpy(rho, scale):
        return reference.after(DATA | {"limit": scale * DATA["limit"]}, flat(X0), rho, 4)[0].sum()

    h = 1e-6
    in_rho = (in_numpy(RHO + h, 1) - in_numpy(RHO - h, 1)) / (2 * h)
    in_data = (in_numpy(RHO, 1 + h) - in_numpy(RHO, 1 - h)) / (2 * h)
    found = jax.jit(jax.grad(total, (0, 1)))(RHO, 1.0)
    np.testing.assert_allclose(found, [in_rho, in_data], rtol=1e-5)


@pytest.mark.slow
def test_steps_in_a_scan_have_second_derivatives():
    """With the cost x^2/2 - x, each step leaves rho S / (1 + rho S) of the distance to one."""
    problem = admm.split(sg.Game([lambda x, d: x[0] ** 2 / 2 - x[0]]), DEMAND, (0.0,))
    found = jax.hessian(lambda rho: run(problem, rho, 3)[0].x[0])(0.4)
    np.testing.assert_allclose(
        found, jax.hessian(lambda rho: -((3 * rho / (1 + 3 * rho)) ** 3))(0.4)
    )


@pytest.mark.slow
def test_steps_leave_a_start_on_the_edge_of_a_domain():
    problem = admm.split(
        sg.Game([lambda x, d: x[0] - d * jnp.log(x[0])], lower=0.0), DEMAND, (0.0,)
    )
    np.testing.assert_allclose(run(problem, 0.05, 100)[0].x, [DEMAND.mean()])


@pytest.mark.slow
def test_a_batch_of_penalties_in_float32():
    rhos = np.array([0.02, 0.2], np.float32)
    with jax.enable_x64(False):
        problem = admm.split(GAME, DATA, X0)
        states = jax.vmap(lambda rho: run(problem, rho, 5)[0])(rhos)
    expected = [reference.after(DATA, flat(X0), rho, 5)[0] for rho in rhos]
    assert states.x[0].dtype == np.float32
    assert states.success.all()
    np.testing.assert_allclose(np.hstack(states.x), expected, atol=1e-4)


@pytest.mark.slow
def test_a_solve_goes_on_from_steps_by_hand_and_the_reverse():
    state = by_hand(PROBLEM, np.full(COUNT, RHO), 3)
    options = {"method": sg.ScenarioADMM.paper(RHO), "max_iterations": 4}
    solution = quietly(
        sg.solve, GAME, DATA, X0, warm_start=admm.solution(PROBLEM, state), **options
    )
    state = admm.step(PROBLEM, solution.admm, np.full(COUNT, RHO))
    assert state.iteration == 8
    np.testing.assert_allclose(flat(state.x), reference.after(DATA, flat(X0), RHO, 8)[0], atol=1e-9)


@pytest.mark.slow
def test_two_stages_with_weights_and_lists():
    """Capacity x costs 2, and a shortfall costs its square. So the mean shortfall is 1."""
    game = sg.TwoStageGame(
        [lambda x, y, d: 2 * x[0]["size"] + (d - y[0]) ** 2], lambda x, y, d: y[0] - x[0]["size"]
    )
    problem = admm.split(game, DEMAND, [{"size": 0.0}], y0=[0.0], weights=[0.5, 0.25, 0.25])
    state, _ = run(problem, 0.3, 300)
    solution = admm.solution(problem, state)
    assert solution.success
    assert isinstance(state.x, list)
    np.testing.assert_allclose(state.x[0]["size"], 7, atol=1e-7)
    np.testing.assert_allclose(state.y[0], [4, 6, 7], atol=1e-7)


@pytest.mark.slow
def test_a_kink_in_a_cost():
    problem = admm.split(sg.Game([lambda x, d: jnp.abs(x[0] - d)]), DEMAND, (0.0,))
    solution = admm.solution(problem, run(problem, 0.2, 300)[0])
    assert solution.success
    np.testing.assert_allclose(solution.x, [np.median(DEMAND)], atol=1e-7)


STATE = admm.init(PROBLEM)
CROWD = sg.AggregativeGame(lambda own, total, wish, d: (own - wish) ** 2, np.ones(2))
AVERSE = sg.Game([lambda x, d: (x[0] - d) ** 2], risk=[sg.CVaR(0.5, 0.5)])
MISTAKES = [
    (lambda: admm.split(CROWD, DEMAND, 0.0), "game: expected a Game or .*ScenarioADMM"),
    (lambda: admm.split(AVERSE, DEMAND, (0.0,)), "game: expected one without risk"),
    (lambda: admm.init(GAME), "problem: expected what admm.split returns"),
    (lambda: admm.init(PROBLEM, duals=STATE.x), "duals: expected shapes"),
    (lambda: admm.step(PROBLEM, STATE, -1.0), "rho: expected a finite positive"),
    (lambda: admm.step(PROBLEM, STATE, np.ones(3)), "rho: .* one for each of 40 scenarios"),
    (lambda: admm.step(PROBLEM, STATE, 1.0, "newton"), "subgame: expected"),
    (lambda: admm.step(PROBLEM, X0, 1.0), "state: expected an admm.State"),
    (lambda: admm.update_consensus((0.0, 0.0), (0.0, 0.0), 1.0), "copies: expected arrays with"),
    (lambda: admm.update_duals(STATE.duals, STATE.copies, STATE.copies, 1.0), "x: expected shapes"),
]


@pytest.mark.parametrize(("call", "message"), MISTAKES)
def test_a_mistake_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
