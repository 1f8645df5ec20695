"""Every way of calling, on a game whose equilibrium is the solution of one linear system.

Two firms sell at the price `demand - total`, and pay half the square of each change in output.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg

from ...quadratic import quietly

pytestmark = pytest.mark.slow

PARENTS = np.array([-1, 0, 1, 0, 1, 3, 2, 0, 3, 3, 6])
CHANCES = np.array([1, 0.5, 0.3, 0.4, 0.7, 0.2, 1, 0.1, 0.3, 0.5, 1])
DEMAND, INITIAL, X0 = np.random.default_rng(0).uniform(5, 9, 11), np.array([1.0, 3.0]), (0.0, 0.0)


def _cost(i):
    return lambda old, x, t: (x[i] - old[i]) ** 2 / 2 - x[i] * (t["demand"] - x[0] - x[1])


def game_of(initial=INITIAL, **options):
    def limit(old, x, t):
        return x[0] + x[1] - t["limit"]

    return sg.MultistageGame([_cost(0), _cost(1)], tuple(initial), limit, lower=0.0, **options)


def tree_of(demand=DEMAND, chances=CHANCES, limit=100.0):
    data = {"demand": demand, "limit": np.broadcast_to(limit, 11)}
    return sg.ScenarioTree(PARENTS, data, chances)


def exact(demand=DEMAND, chances=CHANCES, initial=INITIAL):
    """While no limit binds."""
    chances = chances / np.bincount(PARENTS + 1, chances)[PARENTS + 1]
    above = (PARENTS[:, None] == np.arange(11)) * 1.0
    change = (np.eye(11) - above.T * chances) @ (np.eye(11) - above)
    matrix = np.kron(change, np.eye(2)) + np.kron(np.eye(11), np.eye(2) + 1)
    return np.linalg.solve(matrix, np.repeat(demand, 2) + np.pad(initial, (0, 20))).reshape(11, 2)


def table(solution):
    return jnp.stack(solution.x, -1)


@pytest.mark.parametrize("faint", [0.4, 1e-7, 1e-30, 0])
def test_a_node_gets_its_equilibrium_however_unlikely(faint):
    chances = CHANCES.copy()
    chances[[1, 3]] = 0.9 - faint, faint
    tree = tree_of(chances=chances)
    solution, x = sg.solve(game_of(), tree, X0), exact(chances=chances)
    np.testing.assert_allclose(table(solution), x, atol=1e-7)
    costs = (x - np.vstack([INITIAL, x[PARENTS[1:]]])) ** 2 / 2 - x * (DEMAND - x.sum(1))[:, None]
    np.testing.assert_allclose(solution.costs, tree.weights @ costs, rtol=1e-7)


def test_shares_and_multipliers_by_node():
    tree, shares = tree_of(limit=np.where(np.arange(11) == 9, 3.5, 100)), np.array([1.0, 2.0])
    solution = sg.solve(game_of(shares=shares), tree, X0)
    x, price = np.asarray(table(solution)), solution.multipliers.constraints
    assert solution.binding_scenarios.tolist() == [9] and x[9].sum() == pytest.approx(3.5)
    gain = DEMAND[9] - x[9].sum() - x[9] - (x[9] - x[3])
    np.testing.assert_allclose(shares * price[9] / tree.weights[9], gain, rtol=1e-7)


def test_infeasibility_and_a_nan_name_their_nodes():
    solution = quietly(sg.solve, game_of(), tree_of(limit=np.where(PARENTS == 1, -1.0, 100)), X0)
    assert (
        solution.status == sg.Status.INFEASIBLE and "Nodes in conflict: 2, 4." in solution.message
    )
    tree = jax.tree.map(lambda a: np.where(np.arange(11) == 7, np.nan, a), tree_of(chances=None))
    assert "node 7" in quietly(sg.solve, game_of(), tree, X0).message


def test_derivatives_in_the_data_the_probabilities_and_initial_under_jit_and_vmap():
    weight = np.random.default_rng(1).normal(size=(11, 2))

    def loss(demand, chances, initial):
        return (weight * table(sg.solve(game_of(initial), tree_of(demand, chances), X0))).sum()

    demands = np.stack([DEMAND, DEMAND[::-1]])
    found = jax.jit(jax.vmap(jax.grad(loss, (0, 1, 2)), (0, None, None)))(demands, CHANCES, INITIAL)
    for lane, demand in enumerate(demands):
        given = (demand, CHANCES, INITIAL)
        for k, own in enumerate(given):
            for step, slope in zip(1e-5 * np.eye(len(own)), found[k][lane], strict=True):
                up, down = (exact(*given[:k], own + s, *given[k + 1 :]) for s in (step, -step))
                assert slope == pytest.approx((weight * (up - down)).sum() / 2e-5, abs=1e-6)


def test_a_mesh_shares_out_the_subtrees():
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:2]), ("nodes",))

    def loss(demand):
        x = table(sg.solve(game_of(), tree_of(demand), X0, mesh=mesh))
        return x[5, 0], x

    slopes, x = jax.jit(jax.grad(loss, has_aux=True))(DEMAND)
    np.testing.assert_allclose(x, exact(), atol=1e-7)
    expected = [(exact(DEMAND + step) - exact())[5, 0] for step in np.eye(11)]
    np.testing.assert_allclose(slopes, expected, atol=1e-7)


@pytest.mark.parametrize("method", [sg.ADMM(polish=False), sg.ScenarioADMM.paper(rho=0.5)])
def test_progressive_hedging(method):
    solution = sg.solve(game_of(), tree_of(), X0, method=method, history=True)
    assert solution.work.full_iterations == solution.iterations > 0
    np.testing.assert_allclose(table(solution), exact(), atol=1e-6)


def test_progressive_hedging_solves_a_subtree_of_probability_zero():
    chances = CHANCES.copy()
    chances[[1, 3]] = 0.9, 0
    method = sg.ADMM(polish=False)
    solution = sg.solve(game_of(), tree_of(chances=chances), X0, method=method, history=True)
    np.testing.assert_allclose(table(solution), exact(chances=chances), atol=1e-6)


def test_a_root_alone():
    game = sg.MultistageGame([lambda old, x, aim: (x[0] - aim - old[0]) ** 2], (1.0,))
    assert sg.solve(game, sg.ScenarioTree([-1], np.array([3.0])), (0.0,)).x[0] == pytest.approx(4)


def test_verify_finds_what_a_player_gains():
    x, tree = exact(), tree_of()
    assert sg.verify(game_of(), tree, tuple(x.T)).success
    x[9, 0] += 0.5  # At a leaf the cost has a curvature of 3, and nothing else moves.
    found = sg.verify(game_of(), tree, tuple(x.T))
    assert not found.success and found.regret[0] == pytest.approx(tree.weights[9] * 0.375)
    np.testing.assert_allclose(found.best_responses[0], exact()[:, 0], atol=1e-6)


def test_under_nested_risk_no_small_move_gains():
    risks = [(0.3, 0.6), (0.5, 0.9)]
    game, tree = game_of(risk=[sg.CVaR(*own) for own in risks]), tree_of()
    solution = sg.solve(game, tree, X0)
    x = np.asarray(table(solution))

    def value(x, i, node=0):
        own = _cost(i)(x[PARENTS[node]] if node else INITIAL, x[node], {"demand": DEMAND[node]})
        if not (children := np.flatnonzero(node == PARENTS)).size:
            return own
        (tail, weight), chance = risks[i], CHANCES[children]
        later = np.array([value(x, i, child) for child in children])
        feared = min(t + chance @ np.maximum(later - t, 0) / tail for t in later)
        return own + (1 - weight) * chance @ later + weight * feared

    moves = 1e-3 * np.vstack([np.eye(11), np.random.default_rng(0).normal(size=(30, 11))])
    for i in range(2):
        others = [value(x + np.outer(move, np.eye(2)[i]), i) for move in [*moves, *-moves]]
        assert min(others) >= value(x, i) - 1e-9
    assert np.abs(x - exact()).max() > 0.01 and sg.verify(game, tree, solution).success


def test_an_initial_solution_fits_a_scan():
    game, tree = game_of(), tree_of()
    shapes = jax.eval_shape(lambda: sg.solve(game, tree, X0))
    assert eqx.tree_equal(jax.eval_shape(lambda: sg.Solution.initial(game, tree, X0)), shapes)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda g, t: sg.solve(g, t.data, X0), "expected a ScenarioTree"),
        (lambda g, t: sg.solve(sg.Game([lambda x, _: x[0] ** 2]), t, (0.0,)), "MultistageGame"),
        (lambda g, t: sg.solve(g, t, X0, weights=CHANCES), "own probabilities"),
        (lambda g, t: sg.solve(g, t, X0, y0=X0), "y0"),
        (lambda g, t: sg.solve(g, t, X0, size_limit=50), "size_limit"),
        (lambda g, t: sg.respond(g, t, X0), "TwoStageGame"),
        (lambda g, t: sg.validate(g, t, X0), "MultistageGame"),
        (lambda g, t: sg.diagnose(g, t, X0), "MultistageGame"),
        (lambda g, t: sg.assess_risk(g, t, None), "MultistageGame"),
        (lambda g, t: sg.certify(g, None, X0, key=None, epsilon=0.1, beta=0.1), "MultistageGame"),
    ],
)
def test_a_call_that_does_not_apply_says_why(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call(game_of(), tree_of())
