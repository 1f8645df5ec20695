"""A solve gives one answer whether NumPy, its stages, or one optimised program carry it out."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg
from benchmarks import reference
from sgadmm_jax._runtime import plain, stages
from sgadmm_jax._runtime.compile import uncollected
from sgadmm_jax._runtime.host import translate
from sgadmm_jax._runtime.host_rules import Unsupported
from sgadmm_jax._runtime.lifting import Lifter

from ..quadratic import SOLVER_NAMES, SOLVERS, binding, flat, kkt_error
from ..watch import compiles

STEADY_USE = True


def on_host(function, *arguments):
    graph = Lifter().read(jax.make_jaxpr(function)(*arguments), lift=False)
    return translate(graph, arguments)(*arguments)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_numpy_computes_what_xla_does(dtype):
    def mixture(a, k):
        index = jnp.arange(6, dtype=jnp.int32) - 3
        state = jax.lax.while_loop(
            lambda s: s[0] < k, lambda s: (s[0] + 1, s[1] @ a), (0 * k, a[0])
        )
        chosen = jax.lax.cond(k > 2, lambda: jnp.zeros_like(a), lambda: a.T)
        return [
            state[1],
            chosen,
            index // k,
            index % k,
            jnp.pad(a[1], (1, 2)),
            a[:, :0].max(1, initial=-1),
            jnp.where(k > 0, 1, a),
            jnp.take(a, index, 0, mode="clip"),
            *jax.lax.top_k(a[2] ** 2, 2),
            jnp.maximum(jnp.log(a), 0),
            jnp.linalg.cholesky(a @ a.T - k),
            jnp.stack([a[0], a[1]], 1),
        ]

    a = np.random.default_rng(0).normal(size=(4, 4)).astype(dtype)
    for k in map(np.int32, (-2, 3)):
        with np.errstate(all="ignore"):
            results = on_host(mixture, a, k)
        for ours, theirs in zip(results, jax.jit(mixture)(a, k), strict=True):
            assert ours.dtype == theirs.dtype and ours.shape == theirs.shape
            np.testing.assert_allclose(np.nan_to_num(ours), np.nan_to_num(theirs), atol=1e-5)
    with pytest.raises(Unsupported, match="fft"):
        on_host(jnp.fft.fft, a)


@pytest.mark.parametrize("solver", SOLVERS, ids=SOLVER_NAMES)
def test_the_matrix_stage_needs_no_compiler(solver, monkeypatch):
    monkeypatch.setattr(stages, "Unsupported", ())
    game, data, x0 = sg.games.rendezvous(123, horizon=6)
    assert sg.solve(game, data, x0, method=sg.ADMM(subgame=solver)).success


def test_a_game_in_steady_use_gets_one_program(monkeypatch):
    monkeypatch.setattr(plain, "_QUICK", np.inf)
    monkeypatch.setattr(plain._Usage, "is_in_tight_loop", lambda usage: True)
    calls, call = [], plain.Plain.__call__
    monkeypatch.setattr(plain.Plain, "__call__", lambda *a: calls.append(1) or call(*a))
    game, data, x0 = binding()
    data = {name: a[:33] for name, a in data.items()}
    first, second = sg.solve(game, data, x0), sg.solve(game, data, x0)
    np.testing.assert_array_equal(flat(first.x), flat(second.x))
    calls.clear()
    hot = sg.solve(game, data, x0)
    assert not calls and kkt_error(game, data, hot) < 1e-7 and hot.iterations == first.iterations


def test_a_long_sweep_over_games_gets_one_program_too(monkeypatch):
    def solve(aim):
        return sg.solve(sg.Game([lambda x, _: jnp.cosh(x[0] - aim)]), None, (0.0,))

    assert solve(0.5).success
    monkeypatch.setattr(plain, "_QUICK", np.inf)
    monkeypatch.setattr(plain, "_SECONDS", -np.inf)
    assert solve(0.25).success
    calls, call = [], plain.Plain.__call__
    monkeypatch.setattr(plain.Plain, "__call__", lambda *a: calls.append(1) or call(*a))
    with compiles() as events:
        assert solve(0.75).x[0] == pytest.approx(0.75, abs=1e-7)
    assert not events and not calls


@pytest.mark.parametrize("time_limit", [None, 1e3])
def test_hasty_stages_are_optimised_for_heavy_use_or_a_time_limit(monkeypatch, time_limit):
    levels, build = [], stages.build
    monkeypatch.setattr(stages, "may_hurry", lambda *_: True)
    monkeypatch.setattr(stages, "build", lambda *given: levels.append(given[2]) or build(*given))
    monkeypatch.setattr(plain, "_QUICK", 0.0)
    monkeypatch.setattr(plain._Usage, "is_in_tight_loop", lambda usage: True)
    game = sg.Game([lambda x, cap: (x[0] - 3) ** 2], lambda x, cap: x[0] - cap)
    caps = np.linspace(1, 2, 1201 if time_limit else 1202)

    def optimised():
        levels.clear()
        solution = sg.solve(game, caps, (0.0,), time_limit=time_limit)
        assert solution.x[0] == pytest.approx(1, abs=1e-7)
        return sum(level > 0 for level in levels)

    assert [optimised() for _ in range(4)] == ([2, 0, 0, 0] if time_limit else [0, 0, 2, 0])


@pytest.mark.parametrize("enabled", [True, False])
def test_tracing_leaves_the_garbage_collector_as_it_was(enabled):
    (gc.enable if enabled else gc.disable)()
    try:
        with pytest.raises(KeyboardInterrupt), uncollected():
            raise KeyboardInterrupt
        assert gc.isenabled() == enabled
    finally:
        gc.enable()


def test_rounds_beyond_the_one_program(monkeypatch):
    monkeypatch.setattr(plain._Usage, "is_steady", lambda usage: True)
    monkeypatch.setattr(plain._Usage, "is_in_tight_loop", lambda usage: True)
    monkeypatch.setattr("sgadmm_jax._solve.loop._ROUNDS_AT_ONCE", 1)
    example = sg.games.market(151)
    solution, answer = sg.solve(*example), reference.answer(reference.Market(example.scenarios))
    assert solution.iterations > 1 and reference.error(flat(solution.x), answer) < 1e-7
