"""Every back end's products with a vector, against those of the whole matrix in NumPy."""

import jax
import numpy as np
import pytest

from .systems import CASES, random_blocks, unknown_weights, whole_matrix

pytestmark = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)


def evaluate(case, function):
    """The function of the case's `System`. One small program is quicker than many eager ones."""
    return jax.jit(lambda blocks: function(case.store(case, blocks)))(random_blocks(case))


def matrix_of(case):
    return whole_matrix(case, random_blocks(case))


def random_vector(size):
    return np.random.default_rng(1).normal(size=size)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12)


def test_num_variables_counts_those_of_all_blocks(case):
    assert evaluate(case, lambda system: system.num_variables) == case.variables


def test_times_is_the_product_with_the_whole_matrix(case):
    vector = random_vector(case.unknowns)
    assert_close(evaluate(case, lambda system: system.times(vector)), matrix_of(case) @ vector)


def test_times_variables_is_the_product_with_the_variables_columns(case):
    step = random_vector(case.variables)
    expected = matrix_of(case)[:, : case.variables] @ step
    assert_close(evaluate(case, lambda system: system.times_variables(step)), expected)


def test_times_multipliers_is_the_product_with_the_multipliers_columns(case):
    n = case.variables
    multipliers = random_vector(case.unknowns - n)
    expected = matrix_of(case)[:n, n:] @ multipliers
    assert_close(evaluate(case, lambda system: system.times_multipliers(multipliers)), expected)


def test_weighted_sum_weights_each_block(case):
    vector = random_vector(case.unknowns)
    expected = unknown_weights(case) @ vector
    assert_close(evaluate(case, lambda system: system.weighted_sum(vector)), expected)


def test_the_transpose_for_variables_is_that_in_the_weighted_inner_product(case):
    n, weights = case.variables, unknown_weights(case)
    values = random_vector(case.unknowns) * case.has_equation
    expected = (weights * values) @ matrix_of(case)[:, :n] / weights[:n] * case.has_equation[:n]
    assert_close(evaluate(case, lambda system: system.transpose_for_variables(values)), expected)


def test_the_transpose_for_multipliers_is_that_of_their_product(case):
    """A tree differs: it keeps the weights of its links, so its transpose is the plain one."""
    n = case.variables
    weights = np.ones(case.unknowns) if case.is_tree else unknown_weights(case)
    values = random_vector(n) * case.has_equation[:n]
    expected = (weights[:n] * values) @ matrix_of(case)[:n, n:] / weights[n:]
    assert_close(evaluate(case, lambda system: system.transpose_for_multipliers(values)), expected)


def test_absolute_bounds_every_entry(case):
    """Blocks may add terms to one entry. They need not cancel, so the result may be larger."""
    vector = np.abs(random_vector(case.unknowns))
    found = evaluate(case, lambda system: system.absolute().times(vector))
    least = np.abs(matrix_of(case)) @ vector
    most = whole_matrix(case, np.abs(random_blocks(case))) @ vector
    assert_close(found, np.clip(found, least, most))


@pytest.mark.parametrize("product", ["times", "times_variables", "times_multipliers"])
def test_scaled_multiplies_the_columns_and_divides_the_rows(case, product):
    n = case.variables
    columns, rows = np.random.default_rng(2).lognormal(size=(2, case.unknowns))
    scaled = matrix_of(case) * columns / rows[:, None]
    part = {"times": scaled, "times_variables": scaled[:, :n], "times_multipliers": scaled[:n, n:]}[
        product
    ]
    vector = random_vector(part.shape[1])
    found = evaluate(case, lambda system: getattr(system.scaled(columns, rows), product)(vector))
    assert_close(found, part @ vector)
