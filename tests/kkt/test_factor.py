"""Every back end's `factor(...).solve`, against the inverse of the whole matrix in NumPy.

A test solves for every unit vector, and so sees the whole inverse. Inverting that again shows what
the inertia correction added to the matrix.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sgadmm_jax._kkt.dense import Dense

from .systems import CASES, random_blocks, unknown_weights, whole_matrix

BY_NAME = {case.name: case for case in CASES}
BEND = 20.0  # Taken off the curvature's diagonal, it is more than the constraints make up for.


@pytest.fixture(params=CASES, ids=lambda case: case.name)
def case(request):
    return request.param


def inverse_of(factorisation, size):
    return jax.lax.map(factorisation.solve, jnp.eye(size)).T


@functools.cache
def scaled_inverse_program(name):
    """One program for each case, which all tests of its scaled matrices share."""
    case = BY_NAME[name]

    @jax.jit
    def program(blocks, columns, rows, diagonal, convexify):
        factorisation = case.store(case, blocks).scaled(columns, rows).factor(diagonal, convexify)
        return inverse_of(factorisation, case.unknowns), factorisation.shift

    return program


def random_diagonal(case):
    """It is positive, and it holds the unknowns that have no equation."""
    diagonal = np.random.default_rng(1).uniform(0.5, 2, case.unknowns)
    return np.where(case.has_equation, diagonal, np.inf)


def inverse_among_free(matrix, diagonal):
    """The inverse of the matrix plus the diagonal, with zeros where that is infinite."""
    free = np.ix_(diagonal < np.inf, diagonal < np.inf)
    inverse = np.zeros_like(matrix)
    inverse[free] = np.linalg.inv((matrix + np.diag(diagonal))[free])
    return inverse


class Factored:
    """A back end's inverse of a randomly scaled matrix plus a diagonal, and NumPy's.

    Attributes:
        inverse: The back end's inverse.
        shift: The shift that it reports.
        exact_inverse: NumPy's inverse, with no correction.
    """

    def __init__(self, case, blocks, *, diagonal=None, convexify=False):
        self.case = case
        self.diagonal = random_diagonal(case) if diagonal is None else diagonal
        self.columns, self.rows = np.random.default_rng(2).uniform(0.5, 2, (2, case.unknowns))
        program = scaled_inverse_program(case.name)
        found = program(blocks, self.columns, self.rows, self.diagonal, convexify)
        self.inverse, self.shift = map(np.asarray, found)
        scaled = whole_matrix(case, blocks) * self.columns / self.rows[:, None]
        self.exact_inverse = inverse_among_free(scaled, self.diagonal)
        self.is_free = self.diagonal < np.inf
        self.is_variable = (np.arange(case.unknowns) < case.variables)[self.is_free]

    def matrix_of(self, inverse):
        """The scaled matrix of the free unknowns that has this inverse."""
        return np.linalg.inv(inverse[np.ix_(self.is_free, self.is_free)])

    def correction(self):
        """What the back end added to the scaled matrix of the free unknowns."""
        return self.matrix_of(self.inverse) - self.matrix_of(self.exact_inverse)

    def least_curvature(self):
        """The least eigenvalue of what the back end inverted, with the multipliers eliminated.

        Undoing the scaling and weighting the blocks makes that matrix symmetric.
        """
        rows = (unknown_weights(self.case) * self.rows)[self.is_free]
        matrix = rows[:, None] * self.matrix_of(self.inverse) / self.columns[self.is_free]
        variables = np.ix_(self.is_variable, self.is_variable)
        schur_complement = np.linalg.inv(np.linalg.inv(matrix)[variables])
        return np.linalg.eigvalsh(schur_complement).min()


def nonconvex(case, *, convexify):
    return Factored(case, random_blocks(case, is_symmetric=True, bend=BEND), convexify=convexify)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


def test_solve_inverts_the_matrix_plus_the_diagonal(case):
    blocks, diagonal = random_blocks(case), random_diagonal(case)

    @jax.jit
    def inverse(blocks, diagonal):
        return inverse_of(case.store(case, blocks).factor(diagonal, None), case.unknowns)

    expected = inverse_among_free(whole_matrix(case, blocks), diagonal)
    assert_close(inverse(blocks, diagonal), expected)


def test_solve_inverts_a_scaled_matrix(case):
    factored = Factored(case, random_blocks(case))
    assert_close(factored.inverse, factored.exact_inverse)


def holding(case, unknown):
    """The case factored with an infinite diagonal entry for one unknown, and that one's place."""
    place = {"first": 0, "last_variable": case.variables - 1, "multiplier": -2}[unknown]
    diagonal = random_diagonal(case)
    diagonal[place] = np.inf
    return Factored(case, random_blocks(case), diagonal=diagonal), place


@pytest.mark.parametrize("unknown", ["first", "last_variable", "multiplier"])
def test_an_unknown_with_an_infinite_diagonal_is_exactly_zero(case, unknown):
    factored, place = holding(case, unknown)
    np.testing.assert_array_equal(factored.inverse[place], 0)


@pytest.mark.parametrize("unknown", ["first", "last_variable", "multiplier"])
def test_an_infinite_diagonal_takes_its_equation_out_of_the_system(case, unknown):
    factored, _ = holding(case, unknown)
    assert_close(factored.inverse, factored.exact_inverse)


def test_a_tight_constraint_is_solved_accurately(case):
    """Near the answer of an interior-point method, a binding constraint has a tiny diagonal."""
    diagonal = random_diagonal(case)
    diagonal[-1] = 1e-5
    factored = Factored(case, random_blocks(case), diagonal=diagonal)
    assert_close(factored.inverse, factored.exact_inverse)


def test_a_convex_matrix_is_not_corrected(case):
    factored = Factored(case, random_blocks(case, is_symmetric=True), convexify=True)
    assert_close(factored.inverse, factored.exact_inverse)


def test_a_nonconvex_matrix_is_not_corrected_unless_that_is_asked_for(case):
    factored = nonconvex(case, convexify=False)
    assert_close(factored.inverse, factored.exact_inverse)


def test_without_the_correction_the_curvature_is_negative(case):
    assert nonconvex(case, convexify=False).least_curvature() < 0


def test_the_correction_makes_the_curvature_positive(case):
    assert nonconvex(case, convexify=True).least_curvature() > 0


def test_the_correction_only_adds_to_the_variables_diagonal(case):
    factored = nonconvex(case, convexify=True)
    correction = factored.correction()
    added = np.where(factored.is_variable, np.diag(correction).clip(0), 0)
    np.testing.assert_allclose(correction, np.diag(added), atol=1e-7)


@pytest.mark.parametrize("name", ["dense", "dense_with_many_constraints"])
def test_a_dense_matrix_reports_the_shift_that_it_added(name):
    factored = nonconvex(BY_NAME[name], convexify=True)
    assert_close(np.diag(factored.correction())[factored.is_variable], factored.shift)


@pytest.mark.parametrize(("owner", "is_shifted"), [([0, 1], False), ([0, 0], True)])
def test_a_dense_matrix_corrects_only_each_player_s_own_problem(owner, is_shifted):
    """This curvature is indefinite, but it is convex in each variable by itself."""
    curvature, no_constraints = np.array([[1.0, 3.0], [3.0, 1.0]]), np.zeros((0, 2))

    @jax.jit
    def shift(diagonal):
        system = Dense.of(curvature, no_constraints, no_constraints, np.array(owner))
        return system.factor(diagonal, jnp.array(True)).shift

    assert (shift(np.full(2, 0.1)) > 0) == is_shifted


@pytest.mark.parametrize("num_tight", [0, 6, 7, 48])
def test_a_large_dense_matrix_is_solved_accurately_however_many_constraints_are_tight(num_tight):
    """Six tight constraints fit in the smaller matrix. Eliminating one would lose 12 digits."""
    n, m, rng = 48, 100, np.random.default_rng(0)
    curvature, jacobian = np.eye(n) + rng.normal(size=(n, n)) / n, rng.normal(size=(m, n))
    is_tight = rng.permutation(m) < num_tight
    diagonal, rhs = np.r_[np.ones(n), np.where(is_tight, 1e-12, 1)], rng.normal(size=n + m)
    matrix = np.block([[curvature, jacobian.T], [-jacobian, np.zeros((m, m))]]) + np.diag(diagonal)
    found = solve_with_tight(curvature, jacobian, is_tight, diagonal, rhs)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, rhs), rtol=1e-7, atol=1e-9)


@jax.jit
def solve_with_tight(curvature, jacobian, is_tight, diagonal, rhs):
    system = Dense.of(curvature, jacobian, jacobian, np.zeros(len(curvature), int))
    return system.with_tight_constraints(is_tight, lambda it: it.factor(diagonal, None).solve(rhs))
