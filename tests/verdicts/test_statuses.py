"""`SOLVED` means the right answer, `INFEASIBLE` that there is none, and `DIVERGED` a ray."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg
from tests.campaign.textbook import reservoir_sales

from .models import (
    ALONE,
    both_precisions,
    computing_in,
    solve_reservoir,
    solve_savings,
    solve_sized_crowd,
    solve_wishes,
    spending,
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("precision", "drought"),
    [("float64", 0.01), ("float64", 1e-6), ("float64", 0.0), ("float32", 0.05), ("float32", 0.01)],
)
def test_a_rare_drought_holds_a_reservoir_back(precision, drought):
    with computing_in(precision):
        solution, sold = solve_reservoir(8, drought)
    np.testing.assert_allclose(solution.x[0]["level"][0], 40, rtol=1e-4)
    np.testing.assert_allclose(sold, reservoir_sales(30, drought, 8), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sgadmm_jax.SolveWarning")
@pytest.mark.parametrize("drought", [0.5, 0.01, 0.0])
def test_a_reservoir_is_infeasible_however_rare_the_drought(drought):
    assert solve_reservoir(10, drought)[0].status == sg.Status.INFEASIBLE


@pytest.mark.slow
@both_precisions
def test_a_tiny_member_does_not_loosen_the_test_of_a_large_one(precision):
    wish = np.array([1, 100, 1e-6])
    with computing_in(precision):
        np.testing.assert_allclose(solve_wishes(wish).x, wish, rtol=1e-4)


@pytest.mark.slow
def test_heavily_discounted_periods_are_solved_too():
    spent = solve_savings(1.0, 0.8, 1.25, 120)[1]
    np.testing.assert_allclose(spent, spending(1, 0.8, 1.25, 120), rtol=1e-6)


@pytest.mark.parametrize(
    ("cost", "bounds", "answer"),
    [
        (lambda x, _: x[0] - 5 * jnp.log(x[0]), {"lower": 1e-12}, 5),
        pytest.param(
            lambda x, _: -jnp.log(10 - x[0]) - x[0], {"upper": 9.9999}, 9, marks=pytest.mark.slow
        ),
    ],
)
def test_a_start_beside_a_pole_is_not_the_answer(cost, bounds, answer):
    with computing_in("float32"):
        solution = sg.solve(sg.Game([cost], **bounds), None, tuple(bounds.values()), method=ALONE)
    np.testing.assert_allclose(solution.x[0], answer, rtol=1e-4)


@pytest.mark.slow
def test_players_of_very_different_sizes_do_not_diverge():
    wish = (1e4, 1e-4)
    costs = [lambda x, _, i=i: x[i] - wish[i] * jnp.log(x[i]) for i in range(2)]
    solution = sg.solve(sg.Game(costs, lower=1e-9), None, (1.0, 1.0), method=ALONE)
    np.testing.assert_allclose(solution.x, wish, rtol=1e-7)


@pytest.mark.filterwarnings("ignore::sgadmm_jax.SolveWarning")
@pytest.mark.parametrize(
    ("limit", "status"), [(-1e-16, sg.Status.SOLVED), (-1e-6, sg.Status.INFEASIBLE)]
)
def test_a_constant_constraint_is_held_to_the_tolerance(limit, status):
    game = sg.Game([lambda x, _: (x[0] - 2) ** 2], lambda x, row: row[0] * x[0] - row[1])
    rows = np.array([[1, 1], [0, limit], [1, 3]])
    assert sg.solve(game, rows, (0.0,), method=ALONE).status == status


@pytest.mark.slow
@both_precisions
def test_a_tiny_constraint_outside_the_working_set_is_not_overlooked(precision):
    """The start is the answer of all scenarios but the last, whose constraint is far smaller."""
    size = np.append(np.full(499, 1e3), 1e-9)
    limit = np.append(np.linspace(1, 2, 499), 0.9)
    game = sg.Game([lambda x, _: (x[0] - 3) ** 2], lambda x, row: row[0] * (x[0] - row[1]))
    with computing_in(precision):
        earlier = sg.solve(game, np.c_[size, np.append(limit[:-1], 9)], (0.0,), method=ALONE)
        solution = sg.solve(game, np.c_[size, limit], (0.0,), warm_start=earlier, method=ALONE)
    np.testing.assert_allclose(solution.x[0], 0.9, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sgadmm_jax.SolveWarning")
@both_precisions
def test_a_small_slope_does_not_prove_infeasibility(precision):
    """The second variable is in tiny units, so it must go very far to meet the constraint."""

    def rows(x, _):
        return 1 + x[0] ** 2 - 1e-7 * x[1]

    game = sg.Game([lambda x, _: x[0] ** 2, lambda x, _: (1e-7 * x[1]) ** 2], rows)
    with computing_in(precision):
        solution = sg.solve(game, None, (0.0, 0.0), method=ALONE)
    assert solution.success
    np.testing.assert_allclose(solution.x[1], 1e7, rtol=1e-4)


@pytest.mark.slow
def test_a_crowd_that_is_one_percent_short_is_infeasible_in_float32():
    def solve(need):
        game = sg.AggregativeGame(
            lambda own, total, need, _: (own - 2 * need) ** 2 + 0.01 * own * total,
            need,
            lambda total, _: total - 0.99 * need.sum(),
            lambda own, need: need - own,
        )
        return sg.solve(game, None, 0.0, method=ALONE).status

    needs = np.random.default_rng(0).lognormal(size=(20, 50)).astype(np.float32)
    with computing_in("float32"):
        statuses = jax.lax.map(solve, needs)
    assert statuses.tolist() == [sg.Status.INFEASIBLE] * 20


@pytest.mark.slow
@pytest.mark.parametrize(("offset", "accuracy"), [(1e2, 1e-4), (1e3, 2e-3), (1e4, 2e-2)])
def test_a_small_disc_far_from_the_origin_is_respected_in_float32(offset, accuracy):
    """The answer is good to some roundings of x, although the tolerance would allow a hundred."""

    @jax.jit
    def nearest(centre, target):
        game = sg.Game(
            [lambda x, _: ((x[0] - target) ** 2).sum()],
            lambda x, _: ((x[0] - centre) ** 2).sum() - 1,
        )
        return sg.solve(game, None, (centre,), method=ALONE)

    centre, direction = np.full(2, offset), np.array([0.6, 0.8])
    with computing_in("float32"):
        for distance in np.geomspace(1.2, 20, 20):
            solution = nearest(centre, centre + distance * direction)
            assert solution.success
            np.testing.assert_allclose(solution.x[0], centre + direction, rtol=0, atol=accuracy)


@pytest.mark.slow
def test_a_cap_below_zero_is_infeasible_for_members_of_any_sizes():
    @jax.jit
    def status(sizes, start):
        return solve_sized_crowd(sizes, -1e-3 * sizes.sum(), start).status

    with computing_in("float32"):
        for spread in (10, 1e3, 1e5):
            for start in (0.0, 1.0, 100.0):
                assert status(np.geomspace(1, spread, 10), start) == sg.Status.INFEASIBLE
