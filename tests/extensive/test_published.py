"""Two-stage problems with published answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import sgadmm_jax as sg
from benchmarks.recourse import BUILD, OUTPUT, lands, lands_programme, pgp2_demand

from ..quadratic import SOLVER_NAMES, SOLVERS, flat, quietly

pytestmark = pytest.mark.slow

DEMAND, CHANCES = np.array([[3.0, 3, 2], [5, 3, 2], [7, 3, 2]]), np.array([0.3, 0.4, 0.3])
LANDS, X0, Y0 = lands()


def solve(example, **options):
    game, scenarios, x0, y0 = example
    return sg.solve(game, scenarios, x0, y0=y0, **options)


def highs(programme):
    return optimize.linprog(programme.cost, programme.matrix, programme.limit)


def best_reaction(x, demand):
    """The least running cost of one scenario."""
    programme = lands_programme(demand[None], least=0.0, budget=1e9)
    bounds = [(a, a + 1e-9) for a in np.asarray(x)] + [(0, None)] * 12
    result = optimize.linprog(programme.cost, programme.matrix, programme.limit, bounds=bounds)
    return result.x[4:] @ OUTPUT.ravel()


def test_farmer():
    game, scenarios, x0, y0 = example = sg.games.farmer()
    solution = solve(example)
    np.testing.assert_allclose(solution.x[0], [170, 80, 250], atol=1e-6)
    assert solution.costs[0] == pytest.approx(-108390, abs=1e-4)
    np.testing.assert_allclose(solution.y[0]["buy"], [[0, 48], [0, 0], [0, 0]], atol=1e-6)

    def sure_of(k):
        return sg.solve(game, {"yield": scenarios["yield"][[k] * 3]}, x0, y0=y0)

    informed = np.mean([sure_of(k).costs[0] for k in range(3)])
    assert solution.costs[0] - informed == pytest.approx(7015.56, abs=0.005)
    naive = sg.respond(game, scenarios, sure_of(1).x, y0)
    assert naive.costs[0] - solution.costs[0] == pytest.approx(1150, abs=1e-3)


def test_cautious_farmer():
    game, scenarios, _, _ = example = sg.games.farmer(risk=sg.CVaR(tail=0.2, weight=5 / 6))
    solution = solve(example)
    np.testing.assert_allclose(solution.x[0], [100, 80, 320], atol=1e-6)
    assert solution.costs[0] == pytest.approx(-103313.33, abs=0.005)
    objective = sg.validate(game, scenarios, solution).objectives[0]
    assert objective == pytest.approx(-103313.333 / 6 - 57640 * 5 / 6, abs=0.005)


def test_a_farmer_who_minds_only_the_worst_still_trades_well_in_good_years():
    solution = solve(sg.games.farmer(risk=sg.CVaR(tail=0.2)))
    # The book's answer for low yields alone, and its profits in each year.
    np.testing.assert_allclose(solution.x[0], [100, 25, 375], atol=1e-6)
    assert solution.costs[0] == pytest.approx(-(59950 + 86600 + 113250) / 3, abs=1e-3)


def test_lands():
    solution = sg.solve(LANDS, DEMAND, X0, y0=Y0, weights=CHANCES)
    assert solution.costs[0] == pytest.approx(381.853333, abs=1e-6)
    assert sg.verify(LANDS, DEMAND, solution, weights=CHANCES).success
    again = sg.solve(LANDS, DEMAND, X0, y0=Y0, weights=CHANCES, warm_start=solution)
    near = sg.solve(LANDS, 1.01 * DEMAND, X0, y0=Y0, weights=CHANCES, warm_start=solution)
    assert again.iterations == 0 and near.success
    assert near.costs[0] == pytest.approx(highs(lands_programme(1.01 * DEMAND, CHANCES)).fun)


@pytest.mark.parametrize("chance", [0, 1e-13, 1e-6])
@pytest.mark.parametrize("least", [0.0, 15.0], ids=["holds x back", "has room"])
def test_an_unlikely_scenario_has_its_own_best_reaction(least, chance):
    weights = np.array([0.5, 0.5 - chance, chance])
    solution = sg.solve(lands(least)[0], DEMAND, X0, y0=Y0, weights=weights)
    expected = highs(lands_programme(DEMAND, weights, least)).fun
    assert solution.costs[0] == pytest.approx(expected, abs=1e-6)
    for output, demand in zip(solution.y[0]["output"], DEMAND, strict=True):
        assert (output * OUTPUT).sum() == pytest.approx(
            best_reaction(solution.x[0], demand), abs=1e-5
        )


def test_infeasible_names_the_scenario_and_not_the_budget_that_all_have():
    demand = DEMAND * [[1], [4], [1]]
    solution = quietly(sg.solve, LANDS, demand, X0, y0=Y0, weights=CHANCES)
    assert solution.status == sg.Status.INFEASIBLE
    assert "Scenarios in conflict: 1." in solution.message


def test_scenarios_with_no_reaction_are_marked_and_the_others_solved():
    x, fresh = (np.array([3.0, 4, 3, 2]),), DEMAND + np.array([[0], [1], [-0.5]])
    reaction = quietly(sg.respond, LANDS, fresh, x, Y0, weights=CHANCES)
    assert reaction.status == sg.Status.INFEASIBLE and reaction.binding.tolist() == [0, 1, 0]
    np.testing.assert_array_equal(reaction.x[0], x[0])
    costs = [best_reaction(x[0], fresh[k]) for k in (0, 2)]
    np.testing.assert_allclose((reaction.y[0]["output"][::2] * OUTPUT[None]).sum((1, 2)), costs)
    report = sg.validate(LANDS, fresh, x, y0=Y0)
    assert report.violations == 1 and report.costs[0] == pytest.approx(118 + np.mean(costs))


@pytest.mark.parametrize("noise", [0, 1e-18, 1e-13, 1e-7])
def test_a_plant_whose_size_is_rounding_noise(noise):
    x = np.array([noise, 10.5, 2.5, noise])
    reaction = sg.respond(LANDS, DEMAND, (x,), Y0, weights=CHANCES)
    running = CHANCES @ [best_reaction(x, demand) for demand in DEMAND]
    assert reaction.costs[0] == pytest.approx(BUILD @ x + running)


def test_verify_sees_a_poor_choice_in_either_stage():
    best = sg.solve(LANDS, DEMAND, X0, y0=Y0, weights=CHANCES)
    poor = sg.respond(LANDS, DEMAND, (np.array([3.0, 4, 3, 2]),), Y0, weights=CHANCES)
    report = sg.verify(LANDS, DEMAND, poor, weights=CHANCES)
    assert not report.success and report.regret[0] == pytest.approx(poor.costs[0] - best.costs[0])
    np.testing.assert_allclose(report.best_responses[0][0], best.x[0], atol=1e-6)
    wasteful = np.array(best.y[0]["output"])
    wasteful[0, 3, 2] += 1
    report = sg.verify(LANDS, DEMAND, best.x, y=({"output": wasteful},), weights=CHANCES)
    assert not report.success and report.regret[0] == pytest.approx(0.3 * 5.5)


def test_pgp2():
    (game, x0, y0), (demand, chances) = lands(15.0, 220.0, extra=1000.0), pgp2_demand()
    solution = sg.solve(game, demand, x0, y0=y0, weights=chances)
    assert solution.costs[0] == pytest.approx(447.3243, abs=5e-5)
    np.testing.assert_allclose(solution.x[0], [1.5, 5.5, 5, 5.5], atol=1e-6)
    needed = np.maximum(demand.sum(1) - 17.5, 0)
    np.testing.assert_allclose(solution.y[0]["extra"].sum(1), needed, atol=1e-6)


@pytest.mark.parametrize("copies", [1, 17])
def test_capacity_game(copies):
    """Copies of the scenarios leave the equilibrium as it is.

    Seventeen fill several tiles, on which jaxlib 0.10.1 crashes if `Tiles.join` concatenates.
    """
    example = sg.games.capacity()
    scenarios = jax.tree.map(lambda field: np.repeat(field, copies, axis=0), example.scenarios)
    solution = solve(example._replace(scenarios=scenarios))
    expected = [25.98768, 2.94441, 23.88773, 5.38748, 25.52690, 2.98000]
    np.testing.assert_allclose(flat(solution.x), expected, atol=6e-6)


def test_verify_is_not_upset_by_rivals_rows_that_a_player_cannot_move():
    costs = [lambda x, y, demand, i=i: x[i] + y[i] * (sum(y) - demand) for i in range(2)]
    game = sg.TwoStageGame(costs, lambda x, y, _: jnp.stack(y) - 0.7 * jnp.stack(x))
    demand = np.array([3.0, 9, 11])
    assert sg.verify(game, demand, sg.solve(game, demand, (0.0, 0.0), y0=(0.0, 0.0))).success


@pytest.mark.parametrize("subgame", SOLVERS, ids=SOLVER_NAMES)
def test_progressive_hedging_alone(subgame):
    method = sg.ADMM(subgame=subgame, screening=False, polish=False)
    solution = solve(sg.games.farmer(), method=method)
    assert solution.work.full_iterations == solution.iterations > 0
    np.testing.assert_allclose(solution.x[0], [170, 80, 250], atol=1e-5)


def test_hydro_thermal_market():
    def sold(release):
        return 1.5 * release - 0.015 * release**2

    def hydro(x, y, inflow):
        left = 19 + inflow - x[0] - y[0]
        return -x[3] * sold(x[0]) - y[3] * sold(y[0]) - 10 * jnp.log((left + 0.1) / 10)

    def in_each_period(cost):
        return lambda x, y, _: cost(*x) + cost(*y)

    others = [
        lambda u, t, d, p: t**2 - p * t,
        lambda u, t, d, p: p * d - 40 * d + 2 * d**2,
        lambda u, t, d, p: p * (sold(u) + t - d),
    ]
    upper, risk = (10, 12, None, None), (sg.CVaR(tail=0.1, weight=0.2),) * 3 + (None,)
    game = sg.TwoStageGame(
        [hydro, *map(in_each_period, others)],
        lower=0.0,
        upper=upper,
        recourse_lower=0.0,
        recourse_upper=upper,
        risk=risk,
    )
    solution = sg.solve(game, np.arange(1.0, 11), (0.0,) * 4, y0=(0.0,) * 4)
    np.testing.assert_allclose(solution.x, [6.70892, 0.40784, 9.79608, 0.81568], atol=5e-6)
    prices = np.asarray(solution.y[3])[[0, 1, 9]]
    np.testing.assert_allclose(prices, [1.11846, 0.98729, 0.49891], atol=5e-6)
