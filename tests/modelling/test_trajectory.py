"""The trajectory builder, against a rollout and a least-squares solve in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg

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
