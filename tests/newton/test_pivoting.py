"""The active-set method by itself, with no subgame solver to fall back on."""

import jax
import numpy as np
import pytest
from scipy import optimize

from sgadmm_jax._newton.affine import AffineGame
from sgadmm_jax._newton.pivoting import solve_by_pivoting
from sgadmm_jax._newton.system import Matrices
from sgadmm_jax._runtime.compile import build

SIZE, ROWS, GOAL = 12, 40, np.float64(1e-13)
IS_EQUALITY = np.arange(ROWS) < 3
solve = jax.jit(solve_by_pivoting)


def planted(seed, bent):
    """A game, its step and its multipliers. Two equalities are alike, and a variable is fixed."""
    rng = np.random.default_rng(seed)
    root, turn = rng.normal(size=(2, SIZE, SIZE))
    curvature = bent * (root @ root.T / SIZE + 0.1 * np.eye(SIZE) + 0.2 * (turn - turn.T))
    jacobian, step = rng.normal(size=(ROWS, SIZE)), rng.uniform(-1, 1, SIZE)
    jacobian[1], step[0] = jacobian[0], 0
    jacobian[:, 0] = curvature[0] = curvature[:, 0] = 0
    curvature[0, 0] = 1
    multipliers = np.where(np.arange(ROWS) < 8, rng.uniform(0.1, 1, ROWS), 0) - IS_EQUALITY
    tight = np.arange(ROWS) < 8 + 10 * (seed % 2)  # More than there are variables.
    rows = -jacobian @ step - ~tight * rng.uniform(0.1, 1, ROWS)
    below, above, push = step - 1, step + 1e4, np.zeros(SIZE)
    below[0] = above[0] = 0
    below[1], above[2], push[1:3] = step[1], step[2], (1, -1)
    gradient = push - curvature @ step - multipliers @ jacobian
    given = (gradient, rows, below, above, IS_EQUALITY, np.ones(ROWS, bool), 0.0)
    return AffineGame(Matrices(curvature, jacobian, jacobian), *given), step, multipliers


@pytest.mark.parametrize("start", ["cold", "warm", "wrong"])
def test_rotational_games(start):
    for seed in range(30):
        game, step, multipliers = planted(seed, bent=True)
        given = {"cold": 0 * multipliers, "warm": multipliers, "wrong": multipliers[::-1]}[start]
        answer = solve(game, given, GOAL)
        assert answer.error <= GOAL
        np.testing.assert_allclose(answer.step, step, atol=1e-10)


@pytest.mark.parametrize("angle", [1e-2, 1e-3, 1e-4])
def test_nearly_parallel_rows_beside_variables_with_linear_costs(angle):
    """Their pivots are tiny beside the inverse's largest entries, and yet no rounding."""
    for seed in range(20):
        rng, bent = np.random.default_rng(seed), np.arange(SIZE) >= 3
        jacobian, step = rng.normal(size=(ROWS, SIZE)), rng.uniform(-1, 1, SIZE)
        jacobian[4:] = jacobian[3] + angle * jacobian[4:]
        multipliers = (np.arange(ROWS) < 7) * rng.uniform(0.1, 1, ROWS)
        rows = -jacobian @ step - (multipliers == 0) * angle * rng.uniform(0, 0.01, ROWS)
        given = (-(bent * step) - multipliers @ jacobian, rows, step - 1e4, step + 1e4)
        matrices = Matrices(np.diag(1.0 * bent), jacobian, jacobian)
        game = AffineGame(matrices, *given, IS_EQUALITY, np.ones(ROWS, bool), 0.0)
        answer = solve(game, 0 * multipliers, GOAL)
        assert answer.error <= GOAL
        np.testing.assert_allclose(answer.step, step, atol=1e-8)


def test_linear_programmes_agree_with_highs():
    for seed in range(30):
        game, _, multipliers = planted(seed, bent=False)
        answer, (_, jacobian, _) = solve(game, 0 * multipliers, GOAL), game.matrices
        theirs = optimize.linprog(
            game.gradient, jacobian[3:], -game.rows[3:], jacobian[:3], -game.rows[:3],
            np.column_stack([game.below, game.above]),
        )  # fmt: skip
        assert answer.error <= 1e-12
        assert game.gradient @ answer.step == pytest.approx(theirs.fun, abs=1e-8)


def test_a_game_with_no_solution_keeps_its_error():
    game, _, multipliers = planted(0, bent=True)
    game.matrices.jacobian[-1], game.rows[-1] = -game.matrices.jacobian[-2], 1 - game.rows[-2]
    assert solve(game, 0 * multipliers, GOAL).error >= 0.5


@pytest.mark.parametrize("count", [0, 90])
def test_pivots_find_the_projection_onto_a_polytope(count):
    rng, size = np.random.default_rng(count), 60
    jacobian, aim = rng.normal(size=(count, size)), 3 * rng.normal(size=size)

    def project(jacobian, aim):
        matrices, ones = Matrices(np.eye(size), jacobian, jacobian), np.ones(count)
        box = np.ones(size) + 0 * aim
        game = AffineGame(matrices, -aim, -ones, -box, box, ones < 0, ones > 0, 0.0)
        return solve_by_pivoting(game, 0 * ones, jax.numpy.asarray(GOAL))

    program = build(jax.jit(project).lower(jacobian, aim), "cpu", 2)
    normals = np.vstack([jacobian, np.eye(size), -np.eye(size)])
    # Lawson and Hanson's reduction of a least-distance problem to non-negative least squares.
    matrix, unit = np.vstack([-normals.T, normals @ aim - 1]), np.eye(size + 1)[-1]
    left = matrix @ optimize.nnls(matrix, unit)[0] - unit
    np.testing.assert_allclose(program(jacobian, aim).step, aim - left[:-1] / left[-1], atol=1e-9)
