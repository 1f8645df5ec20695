"""A solve by ADMM in slices, and the state that `solution.admm` carries between them."""

import functools
import pickle

import chex
import jax
import numpy as np
import pytest

import sgadmm_jax as sg

from ..quadratic import binding, flat, kkt_error, quietly
from ..storage import examples
from . import reference

GAME, DATA, X0 = binding(x0=[1, -1, 0.5, 2])
PAPER, ADAPTIVE = sg.ScenarioADMM.paper(0.05), sg.ScenarioADMM()
SOLVE = functools.partial(sg.solve, GAME, DATA, X0)


def in_slices(solve, length, most=500):
    """The solution once a slice succeeds, or once there have been so many."""
    solution = None
    for _ in range(most):
        solution = quietly(solve, warm_start=solution, max_iterations=length)
        if solution.success:
            break
    return solution


@pytest.mark.parametrize("length", [1, 10])
def test_slices_of_the_papers_method_give_the_iterates_of_one_call(length):
    solution = in_slices(functools.partial(SOLVE, method=PAPER), length, most=30 // length)
    x, copies, duals, multipliers = reference.after(DATA, flat(X0), 0.05, 30)
    assert solution.admm.iteration == 30
    np.testing.assert_allclose(flat(solution.x), x, atol=1e-9)
    np.testing.assert_allclose(np.hstack(solution.admm.copies), copies, atol=1e-9)
    np.testing.assert_allclose(np.hstack(solution.admm.duals), duals, atol=1e-9)
    np.testing.assert_allclose(solution.admm.multipliers.constraints, multipliers, atol=1e-9)


def test_a_pickle_keeps_the_state_whole():
    solution = quietly(SOLVE, method=PAPER, max_iterations=5)
    loaded = pickle.loads(pickle.dumps(solution))
    chex.assert_trees_all_equal(loaded, solution, strict=True)
    assert b"_results" not in pickle.dumps(solution)
    resumed = quietly(SOLVE, method=PAPER, max_iterations=5, warm_start=loaded)
    np.testing.assert_allclose(flat(resumed.x), reference.after(DATA, flat(X0), 0.05, 10)[0])


def test_the_default_method_has_no_state():
    assert SOLVE().admm is None


@pytest.mark.slow
@pytest.mark.parametrize("length", [1, 3, 10])
def test_slices_of_the_adaptive_method_take_about_as_many_iterations(length):
    whole = SOLVE(method=ADAPTIVE)
    sliced = in_slices(functools.partial(SOLVE, method=ADAPTIVE), length)
    assert kkt_error(GAME, DATA, sliced) < 1e-7
    assert sliced.admm.iteration <= 1.25 * whole.iterations + length


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "answer"),
    [(examples.two_stages, [6]), (examples.tree, [[4, 6, 11]]), (examples.crowd, [1, 3])],
)
def test_every_kind_of_game_resumes(example, answer):
    whole = example(method=ADAPTIVE)
    sliced = in_slices(functools.partial(example, method=ADAPTIVE), 3)
    np.testing.assert_allclose(sliced.x, answer, atol=1e-6)
    assert sliced.admm.iteration <= 1.5 * whole.iterations + 3


@pytest.mark.slow
def test_a_scan_resumes_from_an_initial_solution():
    def take_slice(last, _):
        return SOLVE(method=PAPER, max_iterations=4, warm_start=last), None

    first = sg.Solution.initial(GAME, DATA, X0, method=PAPER)
    last, _ = jax.lax.scan(take_slice, first, length=3)
    np.testing.assert_allclose(flat(last.x), reference.after(DATA, flat(X0), 0.05, 12)[0])


@pytest.mark.slow
def test_a_released_program_can_still_carry_a_solution_with_no_state():
    def solve_again(last, _):
        return SOLVE(method=sg.ADMM(screening=False, polish=False), warm_start=last), None

    last, _ = jax.lax.scan(solve_again, sg.Solution.initial(GAME, DATA, X0), length=2)
    assert kkt_error(GAME, DATA, last) < 1e-7


@pytest.mark.slow
def test_slices_on_a_mesh_that_the_scenarios_do_not_fill():
    data = jax.tree.map(lambda values: values[:37], DATA)
    mesh = jax.make_mesh((4,), ("scenarios",), (jax.sharding.AxisType.Auto,))
    solve = functools.partial(sg.solve, GAME, data, X0, mesh=mesh)
    paper = in_slices(functools.partial(solve, method=PAPER), 5, most=2)
    np.testing.assert_allclose(
        np.hstack(paper.admm.duals), reference.after(data, flat(X0), 0.05, 10)[2]
    )
    assert kkt_error(GAME, data, in_slices(functools.partial(solve, method=ADAPTIVE), 5)) < 1e-7


@pytest.mark.slow
def test_a_state_for_other_scenarios_gives_only_a_start():
    earlier = quietly(SOLVE, method=ADAPTIVE, max_iterations=3)
    data = jax.tree.map(lambda values: values[:30], DATA)
    solution = sg.solve(GAME, data, X0, method=ADAPTIVE, warm_start=earlier)
    assert kkt_error(GAME, data, solution) < 1e-7
    assert solution.admm.iteration == solution.iterations
