"""A derivative is right, or it is reported as failed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg

from .models import ALONE, both_precisions, computing_in, solve_savings, spending

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("differentiate", [jax.grad, lambda f: jax.jit(jax.jacfwd(f))])
def test_the_first_spending_of_sixty_periods_in_float32(differentiate):
    with computing_in("float32"):
        slope = differentiate(lambda wealth: solve_savings(wealth, 0.99, 1.05, 60)[1][0])(1.0)
    np.testing.assert_allclose(slope, spending(1, 0.99, 1.05, 60)[0], rtol=1e-3)


def test_every_spending_of_three_hundred_periods():
    slopes = jax.jacfwd(lambda wealth: solve_savings(wealth, 0.99, 1.05, 300)[1])(100.0)
    np.testing.assert_allclose(slopes, spending(1, 0.99, 1.05, 300), rtol=1e-5)


@pytest.mark.parametrize(("precision", "stiffest"), [("float32", 1e6), ("float64", 1e12)])
def test_a_stiff_node_does_not_spoil_its_sibling(precision, stiffest):
    def cost(previous, x, node):
        return node["stiffness"] / 2 * (x[0] - node["wish"]) ** 2 + (x[0] - previous[0]) ** 2 / 2

    def first_child(wish):
        data = {"stiffness": np.array([1, 1, 1, stiffest]), "wish": jnp.array([1, wish, 2, 3])}
        tree = sg.ScenarioTree([-1, 0, 0, 0], data)
        return sg.solve(sg.MultistageGame([cost], (0.0,)), tree, (0.0,), method=ALONE).x[0][1]

    with computing_in(precision):
        np.testing.assert_allclose(jax.grad(first_child)(2.0), 0.53125, rtol=1e-4)


@both_precisions
def test_a_small_members_bound_stays_active_beside_a_vast_member(precision):
    """The first member is held at zero by a multiplier of 8e-5, so only the second one moves."""

    def decisions(push):
        members = {
            "stiffness": np.array([1, 1, 1e6]),
            "wish": jnp.array([-8e-5, 1, 1e3]) + push * np.array([1, 1, 0]),
        }
        game = sg.AggregativeGame(
            lambda own, total, member, _: member["stiffness"] * (own - member["wish"]) ** 2 / 2,
            members,
            lower=0.0,
        )
        return sg.solve(game, None, 1.0, method=ALONE).x

    with computing_in(precision):
        np.testing.assert_allclose(jax.jacfwd(decisions)(0.0), [0, 1, 0], atol=1e-4)


@pytest.mark.parametrize("barrier", ["relaxation", "smoothing"])
def test_a_barrier_acts_on_a_crowd_as_on_the_same_game(barrier):
    """Five members hold copies of three scenarios' constraints, so the copies are uneven."""
    wishes, caps = np.array([-0.2, 0.3, 1, 2, 3]), np.array([5.0, 5.5, 7])

    def cost(own, total, wish, cap):
        return (own - wish) ** 2 + 0.1 * own * total

    def rows(total, cap):
        return jnp.stack([total - cap, cap / 2 - total])

    def as_crowd(push):
        game = sg.AggregativeGame(cost, wishes + push, rows, lambda own, wish: own - 2.6, lower=0.0)
        return sg.solve(game, caps + push, 1.0, method=ALONE, **{barrier: 0.05}).x

    def as_game(push):
        costs = [lambda x, cap, i=i: cost(x[i], sum(x), wishes[i] + push, cap) for i in range(5)]
        # A member's own constraint holds once, and not once in each scenario.
        game = sg.Game(costs, lambda x, cap: rows(sum(x), cap), lower=0.0, upper=2.6)
        solution = sg.solve(game, caps + push, (1.0,) * 5, method=ALONE, **{barrier: 0.05})
        return jnp.stack(solution.x)

    np.testing.assert_allclose(jax.jacfwd(as_crowd)(0.0), jax.jacfwd(as_game)(0.0), atol=1e-5)


@pytest.mark.parametrize(("failed_derivative", "reported"), [("nan", np.nan), ("zero", 0)])
def test_a_derivative_that_float32_cannot_find_is_reported(failed_derivative, reported):
    """The curvature along x - y is too weak beside the other for refinement to converge."""

    def difference(push):
        def cost(x, _):
            total, gap = x[0][0] + x[0][1] - 2, x[0][0] - x[0][1] - push
            return total**2 + 1e-5 * gap**2

        options = {"method": ALONE, "failed_derivative": failed_derivative}
        x = sg.solve(sg.Game([cost]), None, (jnp.ones(2),), **options).x[0]
        return x[0] - x[1]

    with computing_in("float32"):
        np.testing.assert_equal(np.asarray(jax.grad(difference)(0.0)), reported)


def hold_in_one_stage(cost, held):
    game = sg.Game(
        [lambda x, _: cost(x[0])], equalities=lambda x, _: (x[0] - held).sum(), lower=0.0
    )
    return sg.solve(game, None, (held,), method=ALONE).x[0]


def hold_in_the_second_stage(cost, held):
    game = sg.TwoStageGame(
        [lambda x, y, weight: x[0] ** 2 + weight * cost(y[0])],
        equalities=lambda x, y, _: (y[0] - held).sum(),
        recourse_lower=0.0,
    )
    return sg.solve(game, jnp.array([1.0, 1.2, 0.7]), (1.0,), y0=(held,), method=ALONE).y[0]


def hold_on_a_tree(cost, held):
    game = sg.MultistageGame(
        [lambda _, x, weight: weight * cost(x[0])],
        (held,),
        equalities=lambda previous, x, _: (x[0] - previous[0]).sum(),
        lower=0.0,
    )
    tree = sg.ScenarioTree.from_stages([jnp.ones(1), jnp.array([1.2, 0.7])])
    return sg.solve(game, tree, (held,), method=ALONE).x[0]


@pytest.mark.parametrize("hold", [hold_in_one_stage, hold_in_the_second_stage, hold_on_a_tree])
def test_a_portfolio_that_does_not_trade_has_a_derivative_of_zero_in_float32(hold):
    """Every holding is on its kink, so the budget repeats what the kinks already say."""

    @jax.jit
    @jax.jacfwd
    def slope(push, returns, covariance, held):
        def cost(holdings):
            gain = (1 + push) * returns @ holdings - holdings @ covariance @ holdings / 2
            return 0.2 * jnp.abs(holdings - held).sum() - gain

        return hold(cost, held)

    with computing_in("float32"):
        for rng in map(np.random.default_rng, range(20)):
            factors, held = rng.normal(0.15, 0.05, (12, 2)), rng.dirichlet(np.ones(12))
            covariance = factors @ factors.T + 1e-3 * np.eye(12)
            found = slope(0.0, rng.normal(0.06, 0.03, 12), covariance, held)
            np.testing.assert_allclose(found, 0, atol=1e-3)
