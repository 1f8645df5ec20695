"""The trajectory builder, against a rollout and a least-squares solve in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg
from benchmarks import lanes

pytestmark = pytest.mark.slow

A, B, HORIZON = np.array([[1, 0.5], [0, 0.9]]), np.array([[0.1], [0.5]]), 4
RNG = np.random.default_rng(0)
DATA = {"start": RNG.normal(size=(9, 2)) + 1, "wind": RNG.normal(size=(9, HORIZON, 2)) / 10}
STEPWISE = lambda state, u, t, theta: A @ state + B @ u + theta["wind"][t]  # noqa: E731


def model(dynamics, start=lambda theta: theta["start"], stage=None):
    player = sg.Player(
        start,
        dynamics,
        stage or (lambda states, u, t, theta: (t + 1) * u[0] @ u[0] + states[0] @ states[0]),
        lambda states, theta: 3 * states[0] @ states[0],
    )
    return sg.TrajectoryGame([player], HORIZON, lambda states, u, t, theta: states[0][0] - 50)


def states_of(controls):
    states = [DATA["start"]]
    for t, control in enumerate(controls):
        states.append(states[-1] @ A.T + B[:, 0] * control + DATA["wind"][:, t])
    return np.stack(states, 1)


@pytest.mark.parametrize(
    "dynamics",
    [STEPWISE, sg.LinearDynamics(A, B, lambda theta: theta["wind"])],
    ids=["any", "linear"],
)
def test_optimal_control(dynamics):
    def errors(u):
        weighted = states_of(u) * np.sqrt([1, 1, 1, 1, 3])[:, None] / 3
        return np.concatenate([np.sqrt(np.arange(1, 5)) * u, weighted.ravel()])

    free = errors(np.zeros(HORIZON))
    expected = np.linalg.lstsq(np.stack([errors(e) - free for e in np.eye(HORIZON)], 1), -free)[0]
    built = model(dynamics)
    solution = sg.solve(built.game, DATA, (np.zeros((HORIZON, 1)),))
    np.testing.assert_allclose(solution.x[0][:, 0], expected, atol=1e-8)
    np.testing.assert_allclose(solution.costs[0], errors(expected) @ errors(expected))
    np.testing.assert_allclose(built.rollout(solution.x, DATA)[0], states_of(expected), atol=1e-7)
    theta = {name: a[0] for name, a in DATA.items()}
    rows = built.game.constraints(solution.x, {k: jnp.asarray(a) for k, a in theta.items()})
    np.testing.assert_allclose(rows, states_of(expected)[0, 1:, 0] - 50, atol=1e-7)


@pytest.mark.parametrize(
    ("built", "shape", "message"),
    [
        (model(STEPWISE), (3, 1), r"x0\[0\]: expected controls with a leading axis of 4"),
        (model(lambda state, *_: state[:1]), (4, 1), r"players\[0\].dynamics: expected"),
        (model(sg.LinearDynamics(A, B), [0, 0, 0]), (4, 1), "initial_state to be an array of 2"),
        (model(sg.LinearDynamics(A, B)), (4, 2), "controls to be an array of 4"),
        (model(STEPWISE, stage=lambda states, *_: states[0]), (4, 1), "stage_cost: .* scalar"),
    ],
)
def test_malformed_model(built, shape, message):
    with pytest.raises(ValueError, match=message):
        sg.solve(built.game, DATA, (np.zeros(shape),))


@pytest.mark.parametrize(
    "dynamics",
    [lambda a: lambda state, u, t, theta: a @ state + u, lambda a: sg.LinearDynamics(a, B)],
    ids=["any", "linear"],
)
def test_a_rollout_lowers_for_cuda_at_full_precision(dynamics):
    def rollout(a, controls):
        return model(dynamics(a)).rollout((controls,), DATA)

    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(rollout), platforms=["cuda"])(A, np.ones((HORIZON, 1)))
    products = [line for line in exported.mlir_module().splitlines() if "stablehlo.dot" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_replanning_from_controls_that_are_rounding_noise():
    road, now = lanes.model(6), lanes.situation(0)
    first = sg.solve(road.game, now, (np.zeros((6, 2)),) * 2)
    # The last control moves no state that a cost sees, so it is zero.
    noisy = tuple(np.vstack([plan[1:], [1e-15, -1e-16]]) for plan in first.x)
    again = sg.solve(road.game, now, noisy, max_iterations=5)
    np.testing.assert_allclose(again.x, first.x, atol=1e-7)


def test_a_shifted_solution_knows_when_the_cars_will_meet():
    road, x0 = lanes.model(6), (np.zeros((6, 2)),) * 2
    start = np.array([[[0.9, 1, 0.3, 2], [3.1, 1.3, -0.3, 2]]])
    now = {"start": start, "lane": np.array([[3.0, 1.0]])}
    first = sg.solve(road.game, now, x0)
    shifted, later = road.shift(first), [1, 2, 3, 4, 5, 5]
    np.testing.assert_array_equal(shifted.x, np.array(first.x)[:, later])
    prices = np.array(first.multipliers.constraints[0])
    assert prices.any()
    np.testing.assert_array_equal(shifted.multipliers.constraints[0], prices[:, later])
    np.testing.assert_array_equal(jax.jit(lambda own: road.shift(own))(first).x, shifted.x)

    now["start"] = np.stack([path[:, 1] for path in road.rollout(first.x, now)], 1)
    cold, warm = (sg.solve(road.game, now, x0, warm_start=own) for own in (None, shifted))
    np.testing.assert_allclose(warm.x, cold.x, atol=1e-6)
    assert warm.work.newton_steps < cold.work.newton_steps
    with pytest.raises(ValueError, match="solution: expected controls for 5 steps"):
        lanes.model(5).shift(first)
    with pytest.raises(TypeError, match="solution: expected a Solution, got tuple"):
        road.shift(first.x)


def test_a_trunk_and_its_branches():
    def stage_cost(states, controls, t, goal):
        return controls[0] @ controls[0]

    def terminal_cost(states, goal):
        return (states[0][0] - goal) ** 2

    step, goals = sg.LinearDynamics([[1.0]], [[1.0]]), np.array([0.0, 10.0])
    model = sg.TrajectoryGame([sg.Player([0.0], step, stage_cost, terminal_cost, branch_time=2)], 4)
    x0, y0 = model.split([np.zeros((4, 1))])
    solution = sg.solve(model.game, goals, x0, y0=y0)
    # The trunk heads for the mean goal; a branch covers two thirds of what is left.
    np.testing.assert_allclose(solution.x[0], [[1], [1]], atol=1e-8)
    (states,) = model.rollout(solution.x, goals, solution.y)
    np.testing.assert_allclose(states[:, -1, 0], 2 + 2 / 3 * (goals - 2), atol=1e-8)
    solution = sg.solve(model.game, goals, x0, y0=y0, weights=[3, 1])
    shifted = model.shift(solution)
    np.testing.assert_allclose(shifted.x[0], [[0.5], [4 / 3]], atol=1e-8)
    np.testing.assert_allclose(shifted.y[0][..., 0], [[-1 / 3] * 2, [3, 3]], atol=1e-8)
    with pytest.raises(ValueError, match=r"players\[0\].branch_time: expected at most"):
        sg.TrajectoryGame([sg.Player([0.0], step, stage_cost, branch_time=5)], 4)
