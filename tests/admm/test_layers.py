"""The layers around Algorithm 1, each by itself on a few numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg
from sgadmm_jax._admm.anderson import Anderson, Outcome
from sgadmm_jax._admm.consensus import Consensus
from sgadmm_jax._admm.coupling import without_lopsided_coupling
from sgadmm_jax._admm.penalty import ScalarPenalty, may_penalties_change
from sgadmm_jax._admm.restarts import Restarts
from sgadmm_jax._problem.prepare import prepare
from sgadmm_jax._problem.scenarios import Scenarios
from sgadmm_jax._screening.repeats import with_even_repeats
from sgadmm_jax._solve.options import method_of

ONE_BLOCK = Consensus(Scenarios.build(None, None, 1, (), np.float64))


@jax.jit
def mix(anderson, x, step):
    """With one block, the residual of an iteration is the step of x."""
    outcome = Outcome(x=x + step, x_step=step, duals=0 * step[None], residual=step[None])
    return anderson.mix(ONE_BLOCK, ScalarPenalty(jnp.ones(1)), outcome, step[None])


def accelerated(step_at, iterations):
    x = jnp.zeros(2)
    anderson = Anderson.blank(x, x[None])
    for _ in range(iterations):
        anderson, x, _ = mix(anderson, x, step_at(x))
    return x


def test_mixing_finds_the_fixed_point_of_a_slow_linear_map():
    x = accelerated(lambda x: np.array([0.3, 0.02]) * (np.array([1.0, 2.0]) - x), 8)
    np.testing.assert_allclose(x, [1, 2], atol=1e-6)


def test_strides_cross_a_long_drift_in_few_iterations():
    assert accelerated(lambda x: jnp.array([1.0, 0.0]), 12)[0] > 1000


def test_players_of_one_scale_stay_coupled_and_others_do_not():
    player, monotone = np.array([0, 1]), jnp.array([[1.0, 30.0], [-29.0, 1.0]])
    np.testing.assert_array_equal(without_lopsided_coupling(monotone, player), monotone)
    lopsided = jnp.array([[1.0, 500.0], [5e-4, 1.0]])
    np.testing.assert_array_equal(without_lopsided_coupling(lopsided, player), np.eye(2))


def test_penalties_change_ever_more_rarely():
    allowed = np.asarray(may_penalties_change(jnp.arange(1024), restarts=0))
    assert allowed[:63].all()
    assert [allowed[start : 2 * start].sum() for start in (64, 128, 256, 512)] == [32] * 4
    after_two_restarts = np.asarray(may_penalties_change(jnp.arange(1024), restarts=2))
    assert after_two_restarts[512:].sum() == 8


def test_each_restart_waits_twice_as_long_as_the_last():
    restarts, times = Restarts.none(float), []
    for iteration in range(0, 400, 8):
        restarts = restarts.after_check(jnp.array(1.0), iteration)
        if restarts.is_due(iteration):
            restarts = restarts.one_more(iteration)
            times.append(iteration)
    assert times == [48, 56 + 96, 160 + 192]


def test_only_scenarios_that_repeat_an_equality_share_its_multiplier():
    game = sg.Game([lambda x, a: x[0] @ x[0]], equalities=lambda x, a: a @ x[0])
    problem, x = prepare(game, np.array([[1.0, 2], [3, 1], [1, 2]]), (np.ones(2),))
    even = with_even_repeats(problem, jnp.asarray(x), jnp.array([[1e9 + 4], [7], [-1e9]]))
    np.testing.assert_array_equal(even, [[2], [7], [2]])


@pytest.mark.parametrize(
    ("older", "newer"),
    [
        (sg.ADMM(), sg.Newton()),
        (
            sg.ADMM(subgame=sg.FischerBurmeister(), fallback=True),
            sg.Newton(sg.FischerBurmeister(), True),
        ),
        (sg.ADMM(screening=False, polish=False), sg.ScenarioADMM()),
        (sg.ADMM.paper(2.0, stop_below=0.1), sg.ScenarioADMM.paper(2.0, stop_below=0.1)),
        (sg.ADMM.paper(2.0), sg.ScenarioADMM(rho=2.0)),
    ],
)
def test_the_older_spelling_means_the_same(older, newer):
    assert vars(method_of(older)) | {"is_older_spelling": False} == vars(method_of(newer))
