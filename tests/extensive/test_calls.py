"""A game with a closed form, under every transformation; and calls that are malformed.

The first player builds x at a cost of x^2 / 2, and then sells at most that. The second only
reacts: it balances the market at a cost of z^2 / 2 and at most 100. The third only plans.
"""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg

from ..quadratic import quietly
from ..watch import compiles

pytestmark = pytest.mark.slow

X0, Y0 = (0.0, None, {"guess": 0.0}), (0.0, np.zeros(1), None)
DEMAND, WEIGHTS = np.array([1.0, 2.0, 6.0, 9.0, 12.0]), np.array([1.0, 2, 3, 2, 2])


def market(fee=0.0, most=100.0):
    return sg.TwoStageGame(
        costs=(
            lambda x, y, demand: x[0] ** 2 / 2 + fee * x[0] + y[0] ** 2 / 2,
            lambda x, y, demand: y[1][0] ** 2 / 2,
            lambda x, y, demand: (x[2]["guess"] - y[1][0]) ** 2,
        ),
        equalities=lambda x, y, demand: demand - y[0] - y[1][0],
        player_constraints=(lambda x, y, demand: y[0] - x[0], None, None),
        lower=(0.0, None, None),
        recourse_upper=(None, most, None),
    )


def exact(demand, weights=WEIGHTS, fee=0.0):
    """While the three highest demands take all that was built."""
    chance = weights / weights.sum()
    built = (chance[2:] @ demand[2:] - fee) / (1 + 2 * chance[2:].sum())
    sold = jnp.minimum(demand / 2, built)
    price = demand - sold
    cost = built**2 / 2 + fee * built + chance @ sold**2 / 2
    return built, chance @ price, sold, chance * price, cost


def found(demand, weights=WEIGHTS, fee=0.0, **options):
    solution = sg.solve(market(fee), demand, X0, y0=Y0, weights=weights, **options)
    x, prices = solution.x, solution.multipliers.equalities
    return x[0], x[2]["guess"], solution.y[0], prices, solution.costs[0]


def test_players_may_be_absent_from_either_stage(capfd):
    solution = sg.solve(market(), DEMAND, X0, y0=Y0, weights=WEIGHTS, history=True, progress=True)
    assert solution.x[1] is None and solution.y[2] is None and solution.y[1].shape == (5, 1)
    assert solution.history.x[0][solution.iterations] == solution.x[0]
    assert "residual" in capfd.readouterr().err
    chex.assert_trees_all_close(found(DEMAND), exact(DEMAND), atol=1e-8)


def test_plain_reverse_derivatives():
    weights = WEIGHTS * [0, 1, 1, 1, 1]  # The first scenario's reaction moves all the same.
    ours, theirs = (jax.jacrev(f, (0, 2))(DEMAND, weights, 0.5) for f in (found, exact))
    chex.assert_trees_all_close(ours, theirs, atol=1e-6)


def test_second_derivatives():
    ours, theirs = (
        jax.hessian(lambda fee, f=f: f(DEMAND, None if f is found else np.ones(5), fee)[4])(0.5)
        for f in (found, exact)
    )
    assert ours == pytest.approx(float(theirs), abs=1e-6)


def test_jit_of_vmap_of_forward_derivatives_lowers_for_cuda():
    def run(function):
        return jax.vmap(
            lambda scale: jax.jvp(function, (scale * DEMAND, WEIGHTS), (DEMAND, DEMAND))
        )

    scales, program = np.array([1.0, 1.3]), jax.jit(run(found))
    chex.assert_trees_all_close(program(scales), run(exact)(scales), atol=1e-7)
    text = jax.export.export(program, platforms=["cuda"])(scales).mlir_module()
    assert "stablehlo.while" in text and not re.search(r"custom_call @\w*callback", text)


def test_scenarios_on_a_mesh_that_does_not_divide_them():
    mesh = jax.make_mesh((2,), ("scenarios",), devices=jax.devices()[:2])
    chex.assert_trees_all_close(
        jax.device_get(found(DEMAND, mesh=mesh)), jax.device_get(exact(DEMAND)), atol=1e-8
    )


def test_hedging_then_a_polish():
    solution = sg.solve(market(), DEMAND, X0, y0=Y0, method=sg.ADMM(screening=False))
    assert 0 < solution.work.full_iterations <= solution.iterations
    assert solution.x[0] == pytest.approx(exact(DEMAND, np.ones(5))[0], abs=1e-8)


def test_a_solution_serves_as_the_first_stage():
    solution = sg.solve(market(), DEMAND, X0, y0=Y0, weights=WEIGHTS)
    with compiles() as events:
        reaction = sg.respond(market(), DEMAND[::-1], solution, weights=WEIGHTS)
    assert len(events) <= 4  # Small steps on the arguments. The solve's programs serve again.
    np.testing.assert_allclose(reaction.y[0], exact(DEMAND)[2][::-1], atol=1e-7)


def test_a_failure_has_no_gradient_even_where_a_bound_holds():
    def built(fee):
        return quietly(found, DEMAND, fee=fee, max_iterations=0)[0]

    value, slope = jax.value_and_grad(built)(50.0)
    assert value == pytest.approx(0, abs=1e-12) and np.isnan(slope)


def test_a_fault_names_its_function_and_scenario():
    demand = np.where(np.arange(5) == 3, np.nan, DEMAND)
    solution = quietly(sg.solve, market(), demand, X0, y0=Y0, weights=WEIGHTS)
    assert "equalities is NaN or infinite in scenario 3" in solution.message


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sg.solve(market(), DEMAND, X0), "y0: expected the second stage"),
        (lambda: sg.solve(market(), DEMAND, X0, y0=Y0[:2]), "y0: expected 3 entries"),
        (lambda: sg.solve(market(), DEMAND, X0, y0=(0.0, None, None)), r"x0\[1\] and y0\[1\]"),
        (
            lambda: sg.solve(market(), DEMAND, X0, y0=(np.nan, 0.0, None)),
            r"y0\[0\]: expected finite",
        ),
        (lambda: sg.solve(market(most=np.ones(2)), DEMAND, X0, y0=Y0), r"recourse_upper\[1\]"),
        (lambda: sg.solve(market(most=-np.inf), DEMAND, X0, y0=Y0), "recourse_lower and"),
        (lambda: sg.solve(sg.Game([abs]), None, (0.0,), y0=(0.0,)), "y0: expected None"),
        (lambda: sg.respond(sg.Game([abs]), None, (0.0,), (0.0,)), "expected a TwoStageGame"),
        (lambda: sg.respond(market(), DEMAND, X0, Y0, limit=1), "limit: expected a keyword"),
        (lambda: sg.verify(market(), DEMAND, X0), "y: expected the second stage"),
        (lambda: sg.verify(market(), DEMAND, X0, y=(np.ones(4), np.ones((4, 1)), None)), "y: .* 5"),
        (lambda: sg.validate(market(), DEMAND, X0), "y0: expected the second stage"),
        (lambda: sg.TwoStageGame([1.0]), r"costs\[0\]: expected a function of \(x, y, theta\)"),
        (lambda: sg.discard(market(), DEMAND, X0, count=1), "does not cover recourse"),
        (lambda: sg.assess_risk(market(), DEMAND, None), "does not cover recourse"),
        (lambda: sg.certify(market(), None, X0, key=0, epsilon=0.1, beta=0.1), "recourse"),
    ],
)
def test_malformed_calls_name_the_argument(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
