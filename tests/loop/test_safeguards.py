"""For each heuristic of Newton's method, games that are not solved without it.

These have their tests elsewhere:

    damping of wandering rounds    screening/test_minimax: several outputs do not cycle
    step_radius                    screening/test_minimax: unbounded working games
    restoration's damping and      verdicts/test_relations: other units in one block
        its tight scales
    emphasis                       newton/test_published: the game with own constraints
    may_overshoot and              reformulate/lifting/test_kinks: a concave kink in a constraint
        drops_multipliers
    convexifies, a start far       reformulate/lifting/test_kinks: a concave kink is left
        inside, a push off a kink
    holds_ancestors                verdicts/test_statuses: a rare drought
    errors in constant constraints verdicts/test_statuses: a constant constraint
    trust_limits_all               problem/test_scale: a failure prefers a feasible point
    growth of a stuck sample       screening/test_screening: least squares, rare and costly
    following a CVaR               reformulate/lifting/test_markets: strong risk aversion
"""

import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg

from ..campaign import trials

pytestmark = pytest.mark.slow

ALONE = sg.Newton(fallback=False)
FIRST_SEED = 2 * 10**9

# A family of the campaign, a precision, and seeds that stall without the heuristic.
CASES = {
    "refining": ("curved dense game", "float32", [33, 36, 43, 62]),
    "damping after a failure": ("curved dense game", "float32", [139, 339, 344, 444]),
    "tight scales": ("affine two stages", "float32", [135, 152, 241]),
    "clearing noise in multipliers": ("affine two stages", "float32", [161, 199, 331, 348]),
    "keeping an iterate that a step spoils": ("affine two stages", "float32", [420]),
    "errors beside fixed variables": ("affine tree", "float64", [85]),
    "long scales": ("affine crowd", "float64", [260, 379, 416, 624]),
    "a price that runs away between rounds": ("affine crowd", "float64", [1, 100, 133, 202]),
    "a price that runs away within a round": ("curved crowd", "float64", [1, 47, 56, 100]),
}


@pytest.mark.parametrize(("family", "precision", "seeds"), CASES.values(), ids=CASES)
def test_campaign_problems_that_need(family, precision, seeds):
    results = trials.run(family, precision, False, [FIRST_SEED + seed for seed in seeds])
    assert [trial.outcome for trial in results] == [trials.RIGHT] * len(seeds)


def test_restoration_is_pushed_off_the_middle_of_an_obstacle():
    """The constraint has no gradient at x0, which is the point of greatest violation."""
    aim = np.array([0.3, 0.1])
    game = sg.Game([lambda x, _: ((x[0] - aim) ** 2).sum()], lambda x, _: 1 - (x[0] ** 2).sum())
    solution = sg.solve(game, None, (np.zeros(2),), method=ALONE)
    np.testing.assert_allclose(solution.x[0], aim / np.linalg.norm(aim), atol=1e-6)


@pytest.mark.parametrize("seed", [0, 3, 6])
def test_a_round_is_undone_if_its_sample_has_missed_a_variable(seed):
    """Each feature is in one scenario of a hundred, so the sampled cost is linear in some."""
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(5000, 8)) * (rng.random((5000, 8)) < 0.01)
    targets = rng.normal(size=5000)

    def cost(x, theta):
        error = jnp.dot(theta[0], x[0]) - theta[1]
        return error**2 + error**4 / 10

    solution = sg.solve(sg.Game([cost]), (features, targets), (np.zeros(8),), method=ALONE)
    assert solution.success
    errors = features @ solution.x[0] - targets
    np.testing.assert_allclose(features.T @ (2 * errors + 0.4 * errors**3) / 5000, 0, atol=1e-7)
