"""Problems of many stages with published values, and nested CVaR beside its linear programme."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import sgadmm_jax as sg

pytestmark = pytest.mark.slow


def test_the_hydro_thermal_schedule_of_mpi_sppy():
    def cost(previous, x, theta):
        thermal, _, unserved, volume = x[0]
        running = 1.1 ** (-theta["hours"] / 8760) * (thermal + 10 * unserved)
        return running + theta["last"] * 4166.67 * jnp.maximum(0, 60.48 - volume)

    def water(previous, x, theta):
        kept = previous[0][3] + 0.0036 * theta["hours"] * (theta["inflow"] - x[0][1])
        return x[0][3] - kept

    def stage(inflow, demand, hours):
        given = {"inflow": inflow, "demand": demand, "hours": hours, "last": hours > 168}
        return {name: np.broadcast_to(a, len(inflow)) for name, a in given.items()}

    game = sg.MultistageGame(
        [cost], (np.array([0, 0, 0, 60.48]),), water, lambda _, x, t: x[0][:3].sum() - t["demand"],
        lower=0.0, upper=(np.array([100, 100, np.inf, 100]),),
    )  # fmt: skip
    stages = [stage([50], 90, 168), stage([10, 50, 90], 160, 168), stage([40, 50, 60], 110, 336)]
    solution = sg.solve(game, sg.ScenarioTree.from_stages(stages), (np.zeros(4),))
    assert solution.costs[0] == pytest.approx(186.173871411, rel=1e-8)
    np.testing.assert_allclose(solution.x[0][0], [30, 60, 0, 54.432], atol=1e-5)


def _wealth(previous, theta):
    return previous[0] @ theta["growth"]


def planning(risk=None):
    """Birge and Louveaux's. A leaf's decision does not count."""

    def cost(previous, x, theta):
        short = 80 - _wealth(previous, theta)
        return theta["last"] * jnp.maximum(4 * short, short)

    def invested(previous, x, theta):
        return x[0].sum() - _wealth(previous, theta)

    growth = np.array([[1.25, 1.14], [1.06, 1.12]])
    stages = [{"growth": np.ones((1, 2)), "last": [0.0]}]
    stages += [{"growth": growth, "last": [last] * 2} for last in (0.0, 0.0, 1.0)]
    game = sg.MultistageGame([cost], (np.array([55, 0]),), None, invested, lower=0.0, risk=[risk])
    return game, sg.ScenarioTree.from_stages(stages), (np.zeros(2),)


def test_financial_planning():
    solution = sg.solve(*planning())
    assert solution.costs[0] == pytest.approx(1.514084643, rel=1e-7)
    np.testing.assert_allclose(solution.x[0][0], [41.479272, 13.520728], atol=1e-5)


def _nested_programme(tree, tail, weight):
    """Each node has two holdings, its value, its children's threshold, and its own excess."""
    count, growth, chance = len(tree.parents), tree.data["growth"], tree.probabilities
    stocks, bonds, value, threshold, excess = np.eye(5 * count).reshape(5, count, -1)
    wealth = (growth[:, :1] * stocks[tree.parents] + growth[:, 1:] * bonds[tree.parents])[1:]
    rows, limits = [(value - excess - threshold[tree.parents])[1:]], [np.zeros(count - 1)]
    leaves = tree.stage == 3
    for slope in (1, 4):
        rows.append(-slope * wealth[leaves[1:]] - value[leaves])
        limits.append(np.full(8, -80 * slope))
    children = (tree.parents == np.arange(count)[:, None]) * chance
    risk = (1 - weight) * children @ value + weight * (threshold + children @ excess / tail)
    rows.append((risk - value)[~leaves])
    limits.append(np.zeros(7))
    held = stocks + bonds - np.vstack([0 * wealth[:1], wealth])
    bounds = [(low, None) for low in np.repeat([0, 0, -np.inf, -np.inf, 0], count)]
    given = (np.vstack(rows), np.concatenate(limits), held, 55 * (tree.parents < 0), bounds)
    return optimize.linprog(value[0], *given).x[[0, count]]


@pytest.mark.parametrize(("tail", "weight"), [(0.5, 0.1), (0.7, 0.5), (0.3, 0.9)])
def test_nested_cvar_is_that_of_the_linear_programme(tail, weight):
    game, tree, x0 = planning(sg.CVaR(tail, weight))
    expected = _nested_programme(tree, tail, weight)
    np.testing.assert_allclose(sg.solve(game, tree, x0).x[0][0], expected, atol=1e-5)
