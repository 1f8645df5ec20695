"""Batches with a bad game in them, closed loops, and solves in unusual places."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg
from benchmarks import batches, reference
from sgadmm_jax._runtime.platform import tracing_for

from ..quadratic import flat, quietly

pytestmark = pytest.mark.slow


def kinked(row):
    cost = [lambda x, theta: (x[0] - 3) ** 2 + (0 if row else jnp.abs(x[0] - theta))]
    return sg.Game(cost, lambda x, theta: jnp.abs(x[0]) - theta), np.array([1.0, 2.0]), (0.5,)


@pytest.mark.parametrize(
    "example",
    [sg.games.market(10), sg.games.farmer(risk=sg.CVaR(0.5)), kinked(False), kinked(True)],
    ids=["smooth", "two stages", "kinked cost", "kinked row"],
)
def test_an_initial_solution_is_shaped_like_a_solved_one(example):
    game, scenarios, x0, y0 = (*example, None)[:4]
    first = sg.Solution.initial(game, scenarios, x0, y0)
    later = jax.eval_shape(lambda old: sg.solve(game, scenarios, x0, y0=y0, warm_start=old), first)
    assert jax.tree.structure(first) == jax.tree.structure(later)
    forms = [[(a.shape, a.dtype) for a in jax.tree.leaves(own)] for own in (first, later)]
    assert forms[0] == forms[1] and not first.success and np.isfinite(first.costs).all()
    np.testing.assert_array_equal(flat(first.x), flat(x0))


def test_an_initial_solution_traces_no_solver():
    game, scenarios, x0 = sg.games.market(10)
    assert " lu[" not in str(jax.make_jaxpr(lambda s: sg.Solution.initial(game, s, x0))(scenarios))


def test_replanning_in_float32():
    model = batches.crossing(horizon=6)
    with jax.enable_x64(False):
        run = jax.jit(lambda seed: batches.closed_loop(model, seed, 30)[0])
        assert not np.any([run(seed) for seed in range(5)])


@pytest.mark.parametrize("traced", [False, True])
def test_a_warm_start_from_a_failed_solve_recovers(traced):
    """The first solve fails, and leaves x where the next one's cost has no value."""
    game = sg.Game([lambda x, floor: x[0] - jnp.log(x[0] - floor)])
    failed = quietly(sg.solve, game, np.array([np.nan]), (-5.0,))
    assert failed.status == sg.Status.NONFINITE and failed.x[0] < 0

    def again(old):
        return sg.solve(game, np.array([2.0]), (9.0,), warm_start=old)

    solution = (jax.jit(again) if traced else again)(failed)
    assert solution.success and solution.x[0] == pytest.approx(3)


def test_bad_games_get_their_own_statuses_in_a_float32_batch():
    with jax.enable_x64(False):
        layer = batches.Layer(4)
        normal, limit = layer.batch["normal"], layer.batch["limit"]
        limit = limit.at[0, 0, 0].set(np.nan).at[1, 1, 0].set(-limit[1, 0, 0] - 1e-3)
        batch = layer.batch | {"normal": normal.at[1, 1].set(-normal[1, 0]), "limit": limit}
        found = jax.vmap(lambda own: layer.solution(layer.weights, own))(batch)
    names = [sg.Status(int(status)).name for status in found.status]
    assert names == ["NONFINITE", "INFEASIBLE", "SOLVED", "SOLVED"]


def test_the_code_for_accelerators_gives_the_same_answers():
    with tracing_for(accelerator=True):
        layer = batches.Layer(3)
        gradient = jax.jit(layer.step(layer.ours))(layer.weights, layer.batch)[1]
        example, (game, scenarios, x0, y0) = sg.games.market(20_000), sg.games.capacity()
        market, capacity = sg.solve(*example), sg.solve(game, scenarios, x0, y0=y0)
    x = jax.vmap(lambda own: layer.ours(layer.weights, own))(layer.batch)
    np.testing.assert_allclose(gradient, layer.exact_gradient(np.asarray(x)), atol=1e-9)
    exact = reference.answer(reference.Market(example.scenarios))
    assert reference.error(flat(market.x), exact) < 1e-7
    expected = [25.98768, 2.94441, 23.88773, 5.38748, 25.52690, 2.98000]
    np.testing.assert_allclose(flat(capacity.x), expected, atol=6e-6)


def test_a_batch_for_cuda_has_square_factorisations_and_no_spectral_ones():
    layer = batches.Layer(3)
    traced = jax.jit(layer.step(layer.ours)).trace(layer.weights, layer.batch)
    text = traced.lower(lowering_platforms=("cuda",)).as_text("hlo")
    _, _, factorisations, oblong, spectral = batches.census(text)
    assert factorisations and not oblong and not spectral


def test_solves_in_a_thread_and_at_exit():
    script = """
import atexit, threading
import sgadmm_jax as sg

def solve(aim):
    print(round(float(sg.solve(sg.Game([lambda x, _: (x[0] - aim) ** 2]), None, (0.0,)).x[0])))

atexit.register(solve, 2.0)
threading.Thread(target=solve, args=(1.0,)).start()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == ["1", "2"], done.stderr
