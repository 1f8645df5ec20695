"""Implicit derivatives, against finite differences and closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg

from ..quadratic import COSTS, COUNT, arguments, binding, rows

RNG = np.random.default_rng(0)
TARGETS, TILT = RNG.normal(size=(30, 5)) / 3 + 1.5, RNG.uniform(-1, 1, 30)
POINT = np.array([1.0, 0.7, 1.3, 0.2, 0.25, 0.5, 0.1])


class Cost(eqx.Module):
    twist: jax.Array
    player: int = eqx.field(static=True)

    def __call__(self, x, theta):
        own, target = x[self.player], (theta[:3], theta[3:])[self.player]
        turn = (1 - 2 * self.player) * self.twist * x[0][:2] @ x[1]
        return jnp.cosh(own - target).sum() + turn


def equilibrium(p, **options):
    """No potential; a ball, an equality and two bounds bind; every kind of parameter moves."""
    scale, twist, radius, level, cap, tilt, floor = p
    game = sg.Game(
        [Cost(twist, i) for i in range(2)],
        constraints=lambda x, theta: ((x[0] - theta[:3] / 5) ** 2).sum() + x[1] @ x[1] - radius,
        equalities=lambda x, theta: x[0][0] - x[1][0] - level,
        lower=(None, jnp.stack([-jnp.inf, 10 * floor])),
        upper=(jnp.stack([jnp.inf, jnp.inf, cap]), None),
    )
    x0, weights = (np.zeros(3), np.zeros(2)), jnp.exp(tilt * TILT)
    return sg.solve(game, scale * TARGETS, x0, weights=weights, **{"tol": 1e-12} | options)


def outputs(p, **options):
    solution = equilibrium(p, **options)
    own = solution.multipliers
    multipliers = [own.equalities.sum()[None], own.constraints, own.upper[0], own.lower[1]]
    return jnp.concatenate([*solution.x, solution.costs, *multipliers])


def differences(function, point, step=1e-5):
    """Central differences of fourth order."""
    stencil = {-2: 1, -1: -8, 1: 8, 2: -1}
    moves = step * np.eye(len(point))
    columns = [sum(w * function(point + k * h) for k, w in stencil.items()) for h in moves]
    return np.stack(columns, -1) / (12 * step)


@pytest.fixture(scope="module")
def expected():
    """Central differences of the outputs, and of one output's central differences."""
    values = jax.jit(outputs)
    at = values(POINT)
    assert at[7] != 0 and at[8:38].any() and at[-3] > 0 and at[-1] > 0
    gradient = lambda p: differences(lambda q: values(q)[1] ** 2, p, 2e-4)  # noqa: E731
    return differences(values, POINT), differences(gradient, POINT, 2e-4)


def test_forward_mode(expected):
    np.testing.assert_allclose(jax.jit(jax.jacfwd(outputs))(POINT), expected[0], atol=2e-6)


def test_reverse_mode_around_jit_with_fischer_burmeister(expected):
    method = sg.Newton(sg.FischerBurmeister())
    jacobian = jax.jacrev(jax.jit(lambda p: outputs(p, method=method)))(POINT)
    np.testing.assert_allclose(jacobian, expected[0], atol=2e-6)


@pytest.mark.slow
def test_hessian(expected):
    hessian = jax.jit(jax.hessian(lambda p: outputs(p)[1] ** 2))(POINT)
    np.testing.assert_allclose(hessian, expected[1], atol=1e-3, rtol=1e-3)
    np.testing.assert_allclose(hessian, hessian.T, atol=1e-9)


@pytest.mark.slow
def test_papers_method_has_the_same_derivative(expected):
    options = {"method": sg.ScenarioADMM.paper(rho=0.3), "tol": 1e-9, "max_iterations": 20_000}
    direction = np.linspace(1, 2, len(POINT))
    _, change = jax.jvp(lambda p: outputs(p, **options), (POINT,), (direction,))
    np.testing.assert_allclose(change[:8], expected[0][:8] @ direction, atol=1e-5)


def first_entry(data, **options):
    return sg.solve(sg.Game(COSTS, rows), data, (np.zeros(2), np.zeros(2)), **options).x[0][0]


@pytest.fixture(scope="module")
def lanes():
    """A regular game, duplicates, a weakly active row, many active scenarios, two failures."""
    ones, normal = [[1, 1, 1, 1], [0, 0, 0, 0]], RNG.uniform(0, 1, (COUNT, 2, 4))
    games = [
        binding(),
        arguments(None, -1.0, ones),
        arguments(None, -0.25, ones),
        arguments(None, -1 - normal.mean((0, 1)), normal, normal.sum(2)),
        arguments(None, 0.0, [[1, 1, 1, 1], [-1, -1, -1, -1]], -1.0),
        arguments(None, np.nan),
    ]
    return jax.tree.map(lambda *a: np.stack(a), *(data for _, data, _ in games))


@pytest.mark.slow
def test_degenerate_and_failed_lanes(lanes):
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(first_entry)))(lanes)
    data = binding()[1]
    assert values[0] == pytest.approx(float(first_entry(data)), abs=1e-9)
    along = lambda h: first_entry(data | {"limit": data["limit"] * (1 + h)})  # noqa: E731
    slope = (gradients["limit"][0] * data["limit"]).sum()
    assert slope == pytest.approx(differences(along, np.zeros(1), 1e-3)[0], abs=1e-4)
    # Duplicates move together, and a weakly active row counts as inactive.
    np.testing.assert_allclose(gradients["limit"][1].sum(0), (0.25, 0), atol=1e-8)
    np.testing.assert_allclose(gradients["offset"][1].sum(0), (-0.75, 0.25, 0.25, 0.25), atol=1e-8)
    np.testing.assert_allclose(gradients["offset"][2].sum(0), (-1, 0, 0, 0), atol=1e-8)
    shift = np.einsum("sm,smn->n", gradients["limit"][3], lanes["normal"][3])
    np.testing.assert_allclose(shift, (1, 0, 0, 0), atol=1e-7)
    assert np.isnan(gradients["offset"][4:]).all()


@pytest.mark.slow
def test_failed_lanes_can_give_zeros(lanes):
    def total(shift):
        def lane(data):
            data = data | {"limit": data["limit"] + shift, "matrix": data["matrix"] * (1 + shift)}
            return first_entry(data, failed_derivative="zero")

        return jax.vmap(lane)(jax.tree.map(lambda a: a[np.array([1, 4, 5])], lanes)).sum()

    assert jax.jit(jax.grad(total))(0.0) == pytest.approx(0.25, abs=1e-8)


@pytest.mark.slow
def test_smoothing_feels_a_slack_constraint():
    @jax.jit
    @jax.grad
    def gradient(limits, smoothing):
        costs, row = [lambda x, _: (x[0] - 1) ** 2 / 2], lambda x, _: x[0] - limits[0]
        game = sg.Game(costs, row, upper=limits[1])
        return sg.solve(game, None, (0.0,), smoothing=smoothing).x[0]

    limits = np.array([1.5, 3.0])
    springs = 0.1 / (limits - 1) ** 2
    np.testing.assert_allclose(gradient(limits, 0.1), springs / (1 + springs.sum()), rtol=1e-8)
    np.testing.assert_array_equal(gradient(limits, 0.0), 0)
    np.testing.assert_allclose(gradient(np.array([0.5, 3.0]), 0.1), (1, 0), atol=1e-8)


@pytest.mark.slow
def test_a_bound_with_a_small_multiplier_holds_in_float32():
    """Stiff costs make the unit of force large beside that multiplier."""
    game = sg.Game([lambda x, aim: 10 * ((x[0] - aim) ** 2).sum()], upper=1.0)

    def total(aim):
        return sg.solve(game, aim[None], (np.zeros(2, np.float32),)).x[0].sum()

    with jax.enable_x64(False):
        slopes = jax.grad(total)(jnp.array([1.00005, 0.5]))
    np.testing.assert_allclose(slopes, [0, 1], atol=1e-5)
