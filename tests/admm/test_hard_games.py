"""The adaptive method on games that are nearly linear, badly scaled or not quadratic.

The answers are checked by their KKT conditions in NumPy, or come from the campaign.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg

from ..campaign import trials
from ..quadratic import COUNT, arguments, kkt_error

pytestmark = pytest.mark.slow

ADAPTIVE = sg.ScenarioADMM()


def affine_game(seed):
    """By turns it is strongly monotone, linear, skew or nearly linear. Some rows are parallel."""
    rng, kind = np.random.default_rng(seed), seed % 4
    root = rng.normal(size=(COUNT, 4, 4))
    symmetric = root @ root.transpose(0, 2, 1) / 4 * [1, 0, 0, 1e-3][kind]
    turn = rng.normal(size=(4, 4)) * np.kron([[0, 1], [0, 0]], np.ones((2, 2)))
    normal = rng.normal(size=(COUNT, 2, 4))
    if seed % 3 == 0:
        normal = normal[:1] * rng.uniform(0.5, 2, (COUNT, 2, 1))
    return arguments(
        matrix=symmetric + (turn - turn.T) * [1, 0, 3, 0][kind],
        offset=3 * rng.normal(size=4) + rng.normal(size=(COUNT, 4)),
        normal=normal,
        limit=rng.uniform(0.1, 1, (COUNT, 2)),
        lower=-5.0,
        upper=5.0,
    )


def test_affine_games_with_little_or_no_curvature():
    errors = []
    for seed in range(60):
        game, data, x0 = affine_game(seed)
        errors.append(kkt_error(game, data, sg.solve(game, data, x0, method=ADAPTIVE)))
    np.testing.assert_array_less(errors, 1e-6)


def test_a_linear_programme_whose_answer_is_far_from_the_start():
    """Strides overshoot it, and the subgames must then still be solved to their own scale."""
    game = sg.Game([lambda x, cap: -x[0]], lambda x, cap: x[0] - cap)
    caps = np.geomspace(1, 1e6, 25)
    found = [sg.solve(game, cap * np.arange(1, 4), (0.0,), method=ADAPTIVE).x[0] for cap in caps]
    np.testing.assert_allclose(found, caps, rtol=1e-7)


@jax.jit
def solve_crowd(members, congestion, caps):
    def cost(own, total, member, _):
        return own @ (member["curvature"] * own / 2 - member["value"] + congestion * total)

    game = sg.AggregativeGame(cost, members, lambda total, cap: total - cap, lower=0.0)
    return sg.solve(game, caps, jnp.zeros(2), method=ADAPTIVE)


@pytest.mark.parametrize("spread", [0, 2], ids=["alike", "of-all-sizes"])
def test_crowds_with_weak_and_strong_congestion(spread):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        size = 10 ** rng.uniform(-spread, spread, (12, 1))
        curvature, value = rng.uniform(0.5, 2, (12, 2)) / size, rng.uniform(1, 10, (12, 2))
        congestion = rng.choice([0.01, 0.1, 1, 3]) * 12 / size.sum()
        caps = size.sum() * rng.uniform(0.3, 3, (10, 2))
        solution = solve_crowd({"curvature": curvature, "value": value}, congestion, caps)

        x, prices = np.asarray(solution.x), np.asarray(solution.multipliers.constraints)
        slope = (curvature + congestion) * x - value + (congestion * x.sum(0) + prices.sum(0))
        assert solution.success, seed
        assert np.abs(np.minimum(x / size, slope)).max() < 1e-6, seed
        assert np.abs(np.minimum(prices, (caps - x.sum(0)) / size.sum())).max() < 1e-6, seed


@pytest.mark.parametrize(
    "name", ["curved game", "curved dense game", "curved two stages", "curved crowd", "wishes"]
)
def test_a_slice_of_the_campaign(name):
    """Among these are starts on a pole, and an equality whose repeats once hid a wrong answer."""
    solve = trials.solver(name, ADAPTIVE)
    cases = [trials.FAMILIES[name].draw(np.random.default_rng(seed)) for seed in range(15, 30)]
    outcomes = [solve(case)[0] for case in cases]
    assert not set(outcomes) & set(trials.FALSE_VERDICTS)
    feasible = [one for one, case in zip(outcomes, cases, strict=True) if case.answer is not None]
    assert feasible == [trials.RIGHT] * len(feasible)
