"""Input as people bring it, and errors that name the argument."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sgadmm_jax as sg

PRICES = np.array([0.0, 10.0, 20.0])


def pull(x, theta):
    target = jnp.where(theta["on"], theta["level"] + jnp.asarray(PRICES)[theta["kind"]], 0)
    return (x[0] - target) ** 2


COLUMNS = {"level": [1.0, 2.0, 3.0, 4.0], "kind": [0, 1, 2, 1], "on": [True, True, False, True]}
ARRAYS = {name: np.array(column) for name, column in COLUMNS.items()}


@pytest.mark.parametrize(
    ("scenarios", "x0"),
    [
        (COLUMNS, (0,)),
        (ARRAYS, (np.int32(3),)),
        (jax.tree.map(jnp.asarray, ARRAYS), (jnp.float32(1),)),
        (pd.DataFrame(COLUMNS, index=[9, 3, 5, 1]), np.zeros(1)),
        (ARRAYS | {"level": np.float16(COLUMNS["level"])}, (np.float64(0),)),
        (ARRAYS | {"level": pd.Series(COLUMNS["level"])}, (0.0,)),
    ],
    ids=["lists", "numpy", "jax", "dataframe", "mixed", "series"],
)
def test_kinds_of_scenarios(scenarios, x0):
    solution = sg.solve(sg.Game([pull]), scenarios, x0)
    assert solution.x[0].dtype == np.float64
    assert solution.x[0] == pytest.approx((1 + 12 + 0 + 14) / 4)


def test_pytrees_weights_and_own_constraints():
    def first(x, theta):
        return ((x[0]["a"] - theta) ** 2).sum() + (x[0]["b"][0] - 5) ** 2

    game = sg.Game(
        (first, lambda x, theta: ((x[1] - theta) ** 2).sum()),
        player_constraints=(None, lambda x, theta: {"cap": x[1][0] - x[0]["b"][0] + theta}),
        lower=({"a": None, "b": 0}, [-np.inf, 7, -np.inf]),
        upper=({"a": [[1, 9], [9, 9]], "b": 4}, np.inf),
    )
    x0 = ({"a": [[0, 0], [0, 0]], "b": (0.0,)}, [0, 0, 0])
    solution = sg.solve(game, [1, 2, 3], x0, weights=[1, 3, 0])
    np.testing.assert_allclose(solution.x[0]["a"], [[1, 1.75], [1.75, 1.75]], atol=1e-8)
    np.testing.assert_allclose(solution.x[0]["b"], (4,), atol=1e-8)
    # The third scenario has no weight in the costs, but its constraint holds.
    np.testing.assert_allclose(solution.x[1], [1, 7, 1.75], atol=1e-8)
    multipliers = solution.multipliers
    np.testing.assert_allclose(multipliers.player_constraints[1]["cap"], [0, 0, 1.5], atol=1e-7)
    np.testing.assert_allclose(multipliers.upper[0]["b"], (2,), atol=1e-7)
    np.testing.assert_allclose(multipliers.lower[1], [0, 10.5, 0], atol=1e-7)
    assert "1 of 3 scenarios: 2" in repr(solution)


def square(x, theta):
    return (x[0] ** 2).sum()


TWO = (square, square)
GOOD = {"game": sg.Game(TWO), "scenarios": np.ones(3), "x0": (np.ones(2), np.ones(2))}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"game": TWO}, "game: expected a Game, got tuple"),
        ({"scenarios": {"a": np.ones(3), "b": np.ones(4)}}, r"scenarios\['b'\].* of 3.*\(4,\)"),
        ({"scenarios": np.ones((0, 2))}, "scenarios: expected at least one"),
        ({"scenarios": []}, "scenarios: expected at least one"),
        ({"scenarios": {}}, "scenarios: expected arrays"),
        ({"scenarios": {"a": 1.0}}, r"scenarios\['a'\]: expected a leading axis"),
        ({"scenarios": [[1, 2], [3]]}, "scenarios: expected rows of equal length"),
        ({"scenarios": pd.DataFrame({"who": ["a"]})}, r"scenarios\['who'\]: expected real"),
        ({"x0": (np.ones(2),)}, "x0: expected 2 entries, one per player, got 1"),
        ({"x0": 1.0}, "x0: expected a tuple"),
        ({"x0": (np.ones(2), np.nan)}, r"x0\[1\]: expected finite"),
        ({"x0": (np.ones(2), np.ones(0))}, r"x0\[1\]: expected at least one variable"),
        ({"game": sg.Game((square, lambda x, t: x[1]))}, r"costs\[1\].*scalar, got shape \(2,\)"),
        ({"game": sg.Game((square, lambda x, t: None))}, r"costs\[1\].*got None"),
        ({"game": sg.Game(TWO, lambda x, t: x[0] <= 1)}, "constraints.*real numbers.*bool"),
        ({"game": sg.Game(TWO, lower=(0, 2), upper=1)}, "lower 2.0 and upper 1.0 for player 1"),
        ({"game": sg.Game(TWO, lower=np.nan)}, "lower and upper: expected"),
        ({"game": sg.Game(TWO, lower=(0, 0, 0))}, "lower: expected 2 entries"),
        ({"game": sg.Game(TWO, upper=(0, np.ones(3)))}, r"upper\[1\]: expected .* broadcasts"),
        ({"weights": [1, -1, 1]}, "weights: .*got -1 for scenario 1"),
        ({"weights": [0, 0, 0]}, "weights: expected a positive sum"),
        ({"weights": [1, 1]}, r"weights: expected shape \(3,\)"),
        ({"tol": 0}, "tol: expected a finite positive number, got 0"),
        ({"tol": np.nan}, "tol: expected"),
        ({"tol": "small"}, "tol: expected"),
        ({"max_iterations": 2.5}, "max_iterations: expected a whole number"),
        ({"method": sg.InteriorPoint()}, "method: expected an instance of ADMM"),
        ({"warm_start": (0, 0)}, "warm_start: expected an instance of Solution"),
        ({"mesh": 4}, "mesh: expected"),
        ({"smoothing": -1}, "smoothing: expected"),
        ({"failed_derivative": "0"}, "failed_derivative: expected"),
        ({"x0": (np.ones(10**5), np.ones(1))}, "size_limit: .*100,001 variables"),
        ({"game": sg.Game(TWO, lambda x, t: jnp.zeros(10**10))}, "size_limit: expected"),
        ({"size_limit": 10}, "size_limit: expected dense matrices of at most 10 entries"),
    ],
)
def test_malformed_call(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sg.solve(**GOOD | change)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sg.Game(square), "costs: expected a tuple"),
        (lambda: sg.Game(()), "costs: expected at least one"),
        (lambda: sg.Game((square, 3)), r"costs\[1\]: expected a function"),
        (lambda: sg.Game(TWO, [square]), "constraints: expected a function"),
        (lambda: sg.Game(TWO, player_constraints=(None,)), "player_constraints: expected 2"),
        (lambda: sg.ADMM(subgame="newton"), "subgame: expected"),
        (lambda: sg.ADMM(polish=1), "polish: expected True or False"),
        (lambda: sg.ADMM.paper(rho=-1), "rho: expected a finite positive"),
    ],
)
def test_malformed_object(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_an_error_in_a_function_names_it():
    with pytest.raises(KeyError, match=r"tracing costs\[0\]"):
        sg.solve(sg.Game([pull]), {"level": [1.0]}, (0.0,))
