"""`solve` inside `jit`, `vmap` and `scan`, and what its compiled program contains."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg
from benchmarks import reference

from ..quadratic import COSTS, binding, flat, hidden_abs, kkt_error, quietly, rows
from ..watch import compiles

pytestmark = pytest.mark.slow


def test_a_batch_of_256_games():
    game, scenarios, x0 = sg.games.rendezvous(256 * 100)
    batch = jax.tree.map(lambda a: a.reshape(256, 100, *a.shape[1:]), scenarios)
    solutions = jax.vmap(lambda scenarios: sg.solve(game, scenarios, x0))(batch)
    assert repr(solutions) == "Solution batch of shape (256,): 256 SOLVED"
    assert repr(solutions.work) == "Work batch of shape (256,)"
    work = jax.tree.map(lambda a: a[0], solutions.work)
    assert f"rounds={int(work.rounds)}, working_iterations=0, full_iterations=0" in repr(work)
    for lane in (0, int(solutions.binding.sum(1).argmax()), 255):
        answer = reference.answer(reference.Rendezvous({k: a[lane] for k, a in batch.items()}))
        np.testing.assert_allclose(flat([x[lane] for x in solutions.x]), answer, atol=1e-8)


def test_the_fallback_runs_only_if_a_lane_needs_it(monkeypatch, capfd):
    from sgadmm_jax._admm import driver

    calls, step = [], driver.iterate_once

    def counted(*args):
        jax.debug.callback(calls.append, args[-1].iterate.iteration)
        return step(*args)

    monkeypatch.setattr(driver, "iterate_once", counted)
    game = sg.Game([lambda x, theta: (x[0] - 1) ** 2 + theta * hidden_abs(x[0])])
    options = {"max_iterations": 60, "progress": True, "method": sg.Newton(fallback=True)}
    solve = jax.jit(jax.vmap(lambda data: sg.solve(game, data, (2.0,), **options)))

    def beside(other):
        solutions = solve(np.array([[1.0, 1.0], [other, other]]))
        jax.effects_barrier()
        return solutions

    assert beside(0.5).success.all() and not calls
    assert "2/2 done" in capfd.readouterr().err
    mixed = beside(10.0)  # Its minimum is at the kink, where no gradient vanishes.
    assert mixed.success.tolist() == [True, False] and calls
    np.testing.assert_allclose(mixed.x[0][0], 0.5, atol=1e-8)


def test_a_traced_program_holds_no_fallback_by_default(monkeypatch):
    from sgadmm_jax._admm import driver

    monkeypatch.delattr(driver, "iterate_once")
    game = sg.Game([lambda x, theta: (x[0] - theta) ** 4 + x[0] ** 2])
    assert jax.eval_shape(lambda data: sg.solve(game, data, (2.0,)).x, np.ones(3))[0].shape == ()


def test_warm_starts_in_a_scan():
    game, data, x0 = binding()
    first = sg.solve(game, data, x0)

    def step(previous, scale):
        changed = data | {"limit": scale * data["limit"]}
        solution = sg.solve(game, changed, x0, warm_start=previous)
        return solution, solution

    scales = np.array([1.0, 1.01, 0.5])
    _, solutions = jax.lax.scan(step, first, scales)
    for k, scale in enumerate(scales):
        solution = jax.tree.map(lambda a, k=k: a[k], solutions)
        assert kkt_error(game, data | {"limit": scale * data["limit"]}, solution) < 1e-7
    assert solutions.iterations[0] == 0
    assert solutions.work.newton_steps[1] < first.work.newton_steps


def test_warm_start_with_another_number_of_scenarios():
    game, data, x0 = binding()
    fewer = {name: a[:7] for name, a in data.items()}
    solution = sg.solve(game, fewer, x0, warm_start=sg.solve(game, data, x0))
    assert kkt_error(game, fewer, solution) < 1e-7
    with pytest.raises(ValueError, match="warm_start: expected decisions shaped like x0"):
        sg.solve(sg.Game(COSTS), data, (np.zeros(3), np.zeros(1)), warm_start=solution)


def test_new_data_does_not_recompile():
    def solve(seed):
        _, data, x0 = binding(seed, x0=seed)
        game = sg.Game(COSTS, lambda x, theta: rows(x, theta), lower=-5.0 - seed)
        return sg.solve(game, data, x0, tol=10.0 ** -(6 + seed))

    first = solve(0)
    with compiles() as events:
        later = [solve(1), solve(2)]
    assert not events and all(solution.success for solution in (first, *later))


def test_program_lowers_for_cuda_with_no_callbacks_and_no_baked_data():
    game, scenarios, x0 = sg.games.market(20_000)

    def value(scenarios):
        return sg.solve(game, scenarios, x0).x[0].sum()

    exported = jax.export.export(jax.jit(jax.value_and_grad(value)), platforms=["cuda"])(scenarios)
    text = exported.mlir_module()
    assert "cusolver" in text and not re.search(r"custom_call @\w*callback", text)
    assert len(text) < scenarios["load"].nbytes / 2
    products = [line for line in text.splitlines() if "dot_general" in line and "stablehlo" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_progress_bar_shows_the_residual(capfd):
    solution = quietly(sg.solve, *binding(), progress=True)
    jax.effects_barrier()
    assert f"residual {solution.residual:.1e}" in capfd.readouterr().err


def test_float32_input_stays_float32():
    game, data, x0 = binding()
    single = jax.tree.map(jnp.float32, (data, x0))
    solution = sg.solve(game, *single)
    assert {leaf.dtype for leaf in jax.tree.leaves(solution) if leaf.dtype.kind == "f"} == {
        np.dtype("f4")
    }
    assert solution.success and kkt_error(game, data, solution) < 1e-4
