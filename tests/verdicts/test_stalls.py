"""Ordinary models are solved, even where rounding or wide scales make the last digits hard."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import sgadmm_jax as sg

from .models import (
    ALONE,
    both_precisions,
    computing_in,
    solve_savings,
    solve_sized_crowd,
    solve_wishes,
    spending,
)

pytestmark = pytest.mark.slow

STEP = 0.25


def drive(state, control, gust):
    """A unicycle's next (px, py, speed, heading), for an acceleration and a rate of turn."""
    velocity = state[2] * jnp.stack([jnp.cos(state[3]), jnp.sin(state[3])]) + gust
    return state + STEP * jnp.concatenate([velocity, control])


def tracking(cars, horizon):
    """Each car follows a straight line at unit speed, and keeps clear of the others."""

    def player(car):
        def stage_cost(states, controls, t, theta):
            place = theta["place"][car] + STEP * t * theta["direction"][car]
            return ((states[car][:2] - place) ** 2).sum() + (controls[car] ** 2).sum()

        return sg.Player(
            lambda theta: theta["state"][car],
            lambda state, control, t, theta: drive(state, control, theta["gust"][car, t]),
            stage_cost,
        )

    def apart(states, controls, t, theta):
        places = jnp.stack([state[:2] for state in states])
        return 0.8**2 - ((places - jnp.roll(places, 1, axis=0)) ** 2).sum(1)

    return sg.TrajectoryGame(
        [player(car) for car in range(cars)], horizon, apart if cars > 1 else None
    )


def on_course(bearings, distances):
    """The states and directions of cars that head for the origin, passing a little to its right."""
    heading = bearings + np.pi - 0.05
    places = distances[:, None] * np.c_[np.cos(bearings), np.sin(bearings)]
    return np.c_[places, np.ones_like(heading), heading], np.c_[np.cos(heading), np.sin(heading)]


def scenarios_of(gusts, **shared):
    repeated = {name: jnp.broadcast_to(a, (len(gusts), *a.shape)) for name, a in shared.items()}
    return repeated | {"gust": gusts}


def test_a_unicycle_that_is_on_its_line_is_solved_in_float32():
    gusts = np.random.default_rng(0).uniform(-0.01, 0.01, (20, 1, 10, 2))

    def controls(bearing):
        state, direction = on_course(np.array([bearing]), np.array([6.0]))
        data = scenarios_of(gusts, state=state, place=state[:, :2], direction=direction)
        return sg.solve(game, data, (np.zeros((10, 2)),), method=ALONE).x[0]

    game, bearings = tracking(1, 10).game, np.linspace(0, 6, 10)
    exact = [controls(bearing) for bearing in bearings]
    with computing_in("float32"):
        np.testing.assert_allclose([controls(bearing) for bearing in bearings], exact, atol=1e-4)


def test_three_cars_cross_in_closed_loop_in_float32():
    rng, model = np.random.default_rng(0), tracking(3, 10)
    gusts, x0 = rng.uniform(-0.01, 0.01, (20, 3, 1, 2)).repeat(10, 2), (np.zeros((10, 2)),) * 3

    def closed_loop(start, direction, real_gusts):
        def scenarios(state, time):
            place = start[:, :2] + STEP * time * direction
            return scenarios_of(gusts, state=state, place=place, direction=direction)

        def replan(carry, gust):
            state, time, previous = carry
            options = {"warm_start": model.shift(previous), "method": ALONE}
            solution = sg.solve(model.game, scenarios(state, time), x0, **options)
            state = jax.vmap(drive)(state, jnp.stack(solution.x)[:, 0], gust)
            return (state, time + 1, solution), (state, solution.status)

        first = sg.Solution.initial(model.game, scenarios(start, 0), x0)
        return jax.lax.scan(replan, (start, 0, first), real_gusts)[1]

    with computing_in("float32"):
        run = jax.jit(closed_loop)
        for turn in range(5):
            course = on_course(np.radians([90, 210, 330]) + turn, np.array([5.7, 6, 6.3]))
            states, statuses = run(*course, gusts[turn, :, :1].repeat(40, 1).swapaxes(0, 1))
            assert statuses.tolist() == [sg.Status.SOLVED] * 40
            gaps = np.linalg.norm(states[..., :2] - np.roll(states[..., :2], 1, 1), axis=-1)
            assert gaps.min() > 0.79


def markov_tree(stages):
    """Each node's parent, state and conditional probability, with impossible branches left in."""
    transition = np.array([[0.7, 0.3, 0], [0.1, 0.2, 0.7], [0, 0, 1]])
    node = np.arange((3**stages - 1) // 2)
    parent, state = (node - 1) // 3, np.where(node > 0, (node - 1) % 3, 1)
    return parent, state, np.where(node > 0, transition[state[parent], state], 1)


def solve_hydro(parent, state, chance, risk=None):
    """Water or fuel meets a demand of 50. Fuel is dearer when it is dry."""
    game = sg.MultistageGame(
        [lambda _, x, node: node["price"] * (50 - x[0]["used"])],
        ({"level": 40.0, "used": 0.0},),
        lambda previous, x, node: (
            x[0]["level"] + x[0]["used"] - previous[0]["level"] - node["rain"]
        ),
        lower=0.0,
        upper=({"level": 100.0, "used": 50.0},),
        risk=risk,
    )
    data = {"rain": np.array([5.0, 25, 60])[state], "price": np.array([90.0, 50, 30])[state]}
    tree = sg.ScenarioTree(parent, data, chance)
    return sg.solve(game, tree, ({"level": 0.0, "used": 0.0},), method=ALONE), data


@both_precisions
def test_a_linear_tree_with_impossible_branches_has_the_value_of_highs(precision):
    parent, state, chance = markov_tree(4)
    with computing_in(precision):
        solution, data = solve_hydro(parent, state, chance)
    reach, nodes = chance.copy(), np.eye(len(parent))
    for node in range(1, len(parent)):
        reach[node] *= reach[parent[node]]
    balance = np.hstack([nodes - (parent >= 0)[:, None] * nodes[parent], nodes])
    worth, bounds = reach * data["price"], [(0, 100)] * len(parent) + [(0, 50)] * len(parent)
    highs = scipy.optimize.linprog(
        np.append(0 * worth, -worth), balance, data["rain"] + 40 * (parent < 0), bounds=bounds
    )
    np.testing.assert_allclose(solution.costs[0], 50 * worth.sum() + highs.fun, rtol=1e-4)


@pytest.mark.parametrize(("tail", "weight"), [(0.3, 0.5), (0.1, 0.8), (0.25, 0.3), (0.55, 0.6)])
@pytest.mark.parametrize("stages", [3, 4])
def test_impossible_branches_do_not_change_a_nested_cvar(stages, tail, weight):
    parent, state, chance = markov_tree(stages)
    can_happen = chance > 0
    for node in range(1, len(parent)):
        can_happen[node] &= can_happen[parent[node]]
    renumbered = np.append(np.cumsum(can_happen) - 1, -1)[parent]
    risk = (sg.CVaR(tail, weight),)
    whole = solve_hydro(parent, state, chance, risk)[0]
    pruned = solve_hydro(renumbered[can_happen], state[can_happen], chance[can_happen], risk)[0]
    np.testing.assert_allclose(whole.costs, pruned.costs, rtol=1e-6)


def test_growth_over_two_hundred_discounted_periods():
    """Brock and Mirman's model saves a share of its output that has a closed form."""
    periods, discount, power = 200, 0.9, 0.3
    game = sg.MultistageGame(
        [lambda _, x, weight: -weight * jnp.log(x[0]["spent"])],
        ({"spent": 1.0, "capital": 1.0},),
        lambda previous, x, _: x[0]["spent"] + x[0]["capital"] - previous[0]["capital"] ** power,
        lower=1e-9,
    )
    tree = sg.ScenarioTree(np.arange(periods) - 1, discount ** np.arange(periods))
    x = sg.solve(game, tree, ({"spent": 0.5, "capital": 0.5},), method=ALONE).x[0]
    rate, left = discount * power, np.arange(periods)[::-1]
    saved = rate * (1 - rate**left) / (1 - rate ** (left + 1))
    np.testing.assert_allclose(x["capital"] / (x["capital"] + x["spent"]), saved, atol=1e-6)


@pytest.mark.parametrize("periods", [30, 60])
def test_a_large_wealth_is_spent_in_float32(periods):
    with computing_in("float32"):
        for discount, growth in [(0.99, 1.05), (0.95, 1.02), (0.9, 1.1), (0.97, 1.0)]:
            spent = solve_savings(1e6, discount, growth, periods)[1]
            np.testing.assert_allclose(spent, spending(1e6, discount, growth, periods), rtol=2e-3)


@both_precisions
def test_members_of_lognormal_sizes_share_a_cap(precision):
    for wish in np.random.default_rng(0).lognormal(sigma=4, size=(16, 200)):
        with computing_in(precision):
            solution = solve_wishes(wish, np.asarray(wish.sum() / 2))
        np.testing.assert_allclose(solution.x, wish / 2, rtol=1e-3)


def test_members_of_very_different_sizes_leave_a_start_at_zero():
    @jax.jit
    def solve(sizes, part):
        return solve_sized_crowd(sizes, part * sizes.sum(), 0.0)

    with computing_in("float32"):
        for spread in (1e3, 1e4, 1e6):
            for part in (0.1, 0.5):
                sizes = np.geomspace(1, spread, 10)
                solution = solve(sizes, part)
                assert solution.success
                np.testing.assert_allclose(solution.x, part * sizes, rtol=1e-3)


def test_a_flat_valley_on_which_all_forces_vanish():
    """Maros and Meszaros's TAME. Only noise in the multiplier is left of its duality gap."""
    game = sg.Game(
        [lambda x, _: (x[0][0] - x[0][1]) ** 2], equalities=lambda x, _: x[0].sum() - 1, lower=0.0
    )
    solution = sg.solve(game, None, (np.zeros(2),), method=ALONE)
    assert solution.success
    np.testing.assert_allclose(solution.x[0], 0.5)
