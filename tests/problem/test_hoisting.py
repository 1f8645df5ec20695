"""Work that depends on the scenario alone is done once, and changes no answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg
from sgadmm_jax._problem import hoisting
from sgadmm_jax._problem.prepare import prepare
from sgadmm_jax._runtime.arrays import max_along_axis

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
ERRORS, FACTORS, PULL = RNG.normal(size=(203, 30)), RNG.normal(size=(2, 30)), RNG.normal(size=30)


def lines(factors=FACTORS):
    """The first player stops at a limit, and the second follows the mean of a filtered error."""

    def aim(error):
        return jax.lax.scan(lambda state, now: (state / 2 + now, None), 0 * error[0], error)[0]

    return sg.Game(
        [lambda x, e: (x[0] - 50 - PULL @ e) ** 2, lambda x, e: (x[1] - x[0] - aim(e)) ** 2],
        lambda x, error: x[0] + factors @ error - 30,
    )


def answer(errors):
    first = 30 - (errors @ FACTORS.T).max()
    return first, first + errors.mean(0) @ 0.5 ** np.arange(30)[::-1]


def test_products_and_loops_on_the_data_are_kept():
    problem, x = prepare(lines(), ERRORS, (0.0, 0.0))
    assert hoisting.gains_by_hoisting(problem)
    pull, _, flows = jax.tree.leaves(results := hoisting.hoist(problem))
    np.testing.assert_allclose(np.c_[pull, flows], ERRORS @ np.c_[PULL, FACTORS.T], atol=1e-12)
    reading = hoisting.with_hoisted(problem, results)
    assert reading.model.has_quadratic_costs and reading.model.has_affine_constraints
    rows = reading.model.constraints(x, jax.tree.map(lambda a: a[0], (np.nan * ERRORS, results)))
    np.testing.assert_allclose(rows, FACTORS @ ERRORS[0] - 30)


@pytest.mark.parametrize(
    "rows",
    [
        lambda x, error: FACTORS @ (error + x[0]),
        lambda x, error: x[0] + FACTORS[:, :5] @ error[:5],
        lambda x, error: x[0] + np.ones((121, 30)) @ error,
    ],
    ids=["moves", "short", "vast"],
)
def test_other_products_are_not(rows):
    problem, _ = prepare(sg.Game([lambda x, _: x[0] ** 2], rows), ERRORS, (0.0,))
    assert not hoisting.gains_by_hoisting(problem)


@pytest.mark.parametrize("devices", [1, 4])
def test_the_answer_follows_the_data(devices):
    mesh = None if devices == 1 else jax.make_mesh((devices,), ("s",))
    for errors in (ERRORS, -ERRORS):
        solution = sg.solve(lines(), errors, (0.0, 0.0), mesh=mesh)
        np.testing.assert_allclose(solution.x, answer(errors), atol=1e-7)


def test_so_does_its_derivative():
    slope = jax.grad(lambda factors: sg.solve(lines(factors), ERRORS, (0.0, 0.0)).x[0])(FACTORS)
    worst, line = np.unravel_index((ERRORS @ FACTORS.T).argmax(), (len(ERRORS), 2))
    np.testing.assert_allclose(slope, -np.outer(np.eye(2)[line], ERRORS[worst]), atol=1e-7)


@pytest.mark.parametrize("shape", [(33, 500), (501, 39)])
def test_a_folded_maximum_misses_no_entry(shape):
    values = np.eye(*shape) + np.eye(*shape)[::-1, ::-1]
    values[5, 7] = np.nan
    for axis in (0, 1):
        folded = jax.jit(max_along_axis, static_argnums=1)(jnp.asarray(values), axis)
        np.testing.assert_array_equal(folded, values.max(axis))
