"""What ADMM says when a subgame fails or is infeasible, and when the whole game is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg
from sgadmm_jax import Status

from ..quadratic import binding, hidden_abs, quietly

ADAPTIVE = sg.ScenarioADMM()
GAME, DATA, X0 = binding()


def with_first_rows(rows):
    """The data, where some scenarios have a first or second row of the form sign * x_0 <= -1."""
    data = jax.tree.map(np.copy, DATA)
    for (scenario, row), sign in rows.items():
        data["normal"][scenario, row], data["limit"][scenario, row] = [sign, 0, 0, 0], -1
    return data


@pytest.mark.parametrize(
    "method", [sg.ScenarioADMM.paper(0.05), pytest.param(ADAPTIVE, marks=pytest.mark.slow)]
)
def test_an_infeasible_subgame_ends_the_solve_and_is_named(method):
    data = with_first_rows({(5, 0): 1, (5, 1): -1})
    with pytest.warns(sg.SolveWarning, match="INFEASIBLE: .* by itself in scenario 5\\."):
        solution = sg.solve(GAME, data, X0, method=method)
    assert solution.binding_scenarios.tolist() == [5]
    assert solution.iterations == 1


@pytest.mark.slow
def test_scenarios_in_conflict_are_found_in_a_plain_call():
    solution = quietly(
        sg.solve, GAME, with_first_rows({(5, 0): 1, (9, 0): -1}), X0, method=ADAPTIVE
    )
    assert solution.status == Status.INFEASIBLE
    assert {5, 9} <= set(solution.binding_scenarios.tolist())
    assert solution.admm.iteration > 0


@pytest.mark.slow
def test_an_infeasible_member_is_named_under_jit():
    def solve(caps):
        game = sg.AggregativeGame(
            lambda own, total, cap, _: (own - 3) ** 2 + own * total / 10,
            caps,
            lambda total, cap: total - cap,
            lambda own, cap: own - cap,
            lower=0.0,
        )
        return sg.solve(game, np.array([8.0, 9.0, 50.0]), 0.0, method=ADAPTIVE)

    solution = jax.jit(solve)(np.array([1.0, 2.0, -1.0, 4.0]))
    assert not solution.binding.any()
    assert solution.message.startswith(
        "INFEASIBLE: The subgame is infeasible by itself in member 2."
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [sg.ScenarioADMM.paper(1.0), ADAPTIVE], ids=["paper", "adaptive"]
)
def test_respond_sets_infeasible_scenarios_aside_and_solves_the_others(method):
    game = sg.TwoStageGame(
        [lambda x, y, d: (y[0] - 2 * d) ** 2], lambda x, y, d: jnp.stack([d - y[0], y[0] - x[0]])
    )
    solution = quietly(sg.respond, game, np.array([1.0, 9.0, 4.0]), (5.0,), (0.0,), method=method)
    assert solution.status == Status.INFEASIBLE
    assert solution.binding_scenarios.tolist() == [1]
    assert solution.iterations < 20
    np.testing.assert_allclose(solution.y[0][::2], [2, 5], atol=1e-7)


@pytest.mark.slow
def test_an_infeasible_node_is_named():
    game = sg.MultistageGame(
        [lambda _, x, cap: (x[0] - 1) ** 2], (0.0,), lambda _, x, cap: x[0] - cap, lower=0.0
    )
    tree = sg.ScenarioTree([-1, 0, 0, 1], np.array([2.0, 2.0, -1.0, 2.0]))
    solution = quietly(sg.solve, game, tree, (0.0,), method=ADAPTIVE)
    assert solution.status == Status.INFEASIBLE
    assert solution.binding_scenarios.tolist() == [2]


@pytest.mark.slow
def test_a_subgame_that_fails_is_named():
    """The second scenario's minimum is at a kink that the solver cannot see."""
    game = sg.Game([lambda x, weight: (x[0] - 1) ** 2 + weight * hidden_abs(x[0])])
    options = {"method": sg.ScenarioADMM.paper(0.1), "max_iterations": 2}
    with pytest.warns(sg.SolveWarning, match="subgame solver failed in scenario 1\\."):
        solution = sg.solve(game, np.array([0.0, 100.0, 0.0]), (2.0,), **options)
    assert solution.admm.success.tolist() == [True, False, True]


@pytest.mark.slow
def test_an_unbounded_game_diverges():
    game = sg.Game([lambda x, price: -price * x[0] + jnp.square(x[1]), lambda x, _: x[1] ** 2])
    solve = jax.jit(lambda prices: sg.solve(game, prices, (0.0, 1.0), method=ADAPTIVE))
    assert solve(np.array([1.0, 2.0, 3.0])).status == Status.DIVERGED
