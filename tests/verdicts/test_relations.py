"""Relations between solves, which must hold whatever the answer is."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg
from tests.campaign import blocks, forms

from .models import ALONE, both_precisions, computing_in, solve_wishes

pytestmark = pytest.mark.slow

PARENTS = forms.star(3)


def problems(count, *, feasible=True):
    """The data of some games with a root and three children, all in their natural units."""
    found, seed = [], 0
    while len(found) < count:
        rng, seed = np.random.default_rng(seed), seed + 1
        case = blocks.draw(rng, PARENTS, curved=True, may_be_impossible=False)
        if (case.answer is not None) == feasible and (case.unit == 1).all():
            found.append(case.data)
    return found


def solve(form, data, parameter=0.0, **options):
    return form(PARENTS, True, data, 1.0, parameter, method=ALONE, **options)


@functools.partial(jax.jit, static_argnums=0)
def answer_and_derivative(form, data):
    def at(parameter):
        solution, x = solve(form, data, parameter)
        return x, solution.status

    return jax.jvp(at, (0.0,), (1.0,), has_aux=True)


@pytest.mark.parametrize("form", [forms.written_out, forms.in_two_stages])
def test_a_model_has_one_answer_and_one_derivative_however_it_is_written(form):
    for data in problems(10):
        on_a_tree = answer_and_derivative(forms.on_a_tree, data)
        np.testing.assert_allclose(answer_and_derivative(form, data)[:2], on_a_tree[:2], atol=1e-5)


@pytest.mark.parametrize("form", [forms.written_out, forms.in_two_stages, forms.on_a_tree])
@pytest.mark.parametrize("factor", [1e-5, 1e5])
def test_other_units_in_one_block_change_only_its_numbers(form, factor):
    in_last_block = np.where(np.arange(4) == 3, factor, 1)[:, None]
    for data in problems(10):
        rescaled = data | {
            "unit": data["unit"] * np.where(np.arange(8) < 4, 1, in_last_block),
            "row unit": data["row unit"] / in_last_block,
        }
        found = np.array(answer_and_derivative(form, rescaled)[:2]) / np.repeat(in_last_block, 4)
        np.testing.assert_allclose(found, answer_and_derivative(form, data)[:2], atol=1e-5)


@pytest.mark.parametrize("form", [forms.in_two_stages, forms.on_a_tree])
@pytest.mark.parametrize("feasible", [True, False])
def test_probabilities_and_costs_do_not_decide_feasibility(form, feasible):
    chances = ([1, 1 / 3, 1 / 3, 1 / 3], [1, 1 - 2e-6, 1e-6, 1e-6], [1, 0, 0, 1])
    for data in problems(5, feasible=feasible):
        for chance, worth in zip(chances, (1e-6, 1, 1e6), strict=True):
            costs = {name: worth * data[name] for name in ("matrix", "offset", "log")}
            changed = data | costs | {"chance": np.array(chance, float)}
            status = answer_and_derivative(form, changed)[2]
            assert status == (sg.Status.SOLVED if feasible else sg.Status.INFEASIBLE)


def test_a_plain_call_a_warm_start_and_float32_agree_with_jit():
    form, earlier = forms.on_a_tree, None
    for data in problems(5):
        x = answer_and_derivative(form, data)[0]
        earlier, warm = solve(form, data, warm_start=earlier)
        np.testing.assert_allclose(warm, x, atol=1e-6)
        np.testing.assert_allclose(solve(form, data)[1], x, atol=1e-6)
        with computing_in("float32"):
            np.testing.assert_allclose(solve(form, data)[1], np.asarray(x), atol=3e-3)


@both_precisions
def test_independent_members_do_not_notice_a_newcomer_or_their_order(precision):
    wish = np.array([0.5, 3, 40])
    with computing_in(precision):
        for newcomer in (1e-6, 1, 1e6):
            for order in ([0, 1, 2, 3], [3, 1, 0, 2]):
                x = solve_wishes(np.append(wish, newcomer)[order]).x
                np.testing.assert_allclose(x[np.argsort(order)][:3], wish, rtol=1e-4)


@both_precisions
def test_the_scale_of_a_players_cost_changes_nothing(precision):
    """Each player has its own bound and no constraint is shared, so the weights cannot matter."""

    @jax.jit
    def decisions(worth):
        costs = [
            lambda x, _: worth * (jnp.exp(x[0]) - x[0] * (2 + x[1])),
            lambda x, _: (x[1] - 1) ** 2 + x[0] * x[1] / 2,
        ]
        return jnp.stack(sg.solve(sg.Game(costs, lower=0.0), None, (0.0, 0.0), method=ALONE).x)

    with computing_in(precision):
        for worth in (1e-6, 1e6):
            np.testing.assert_allclose(decisions(worth), decisions(1.0), rtol=1e-4)
