"""The limits on work hold for a whole solve, however many attempts it makes."""

import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg
from sgadmm_jax._admm import driver
from sgadmm_jax._runtime import plain

from ..quadratic import binding

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::sgadmm_jax.SolveWarning")]


def screened_crowd():
    """Ten members want more than a disc allows. The tangents that bind are slack at x0."""
    rng = np.random.default_rng(0)
    angle = rng.uniform(0, 2 * np.pi, 20_000)
    normal = np.c_[np.cos(angle), np.sin(angle)]
    wanted = rng.uniform(1, 2, (10, 2))
    game = sg.AggregativeGame(
        lambda own, total, wanted, normal: ((own - wanted) ** 2).sum(),
        wanted,
        lambda total, normal: normal @ total - 1,
    )
    return game, normal, -np.ones(2)


def kinked():
    """The answer lies on a kink of a constraint, so the lifted game is needed as well."""
    game = sg.Game([lambda x, t: ((x[0] - t) ** 2).sum()], lambda x, _: jnp.abs(x[0]).sum() - 1)
    return game, np.array([[3.0, 0.5], [3.0, 0.7]]), (np.full(2, 0.1),)


@pytest.fixture
def clock(monkeypatch):
    """A clock on which each compiled step of a plain call takes one second."""
    steps, call = itertools.count(1), plain.PlainRunner.__call__
    clock = types.SimpleNamespace(now=0)

    def timed(runner, step, *arguments):
        result = call(runner, step, *arguments)
        clock.now = next(steps)
        return result

    monkeypatch.setattr(plain, "time", types.SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(plain.PlainRunner, "__call__", timed)
    return clock


@pytest.mark.parametrize("example", [screened_crowd, kinked])
def test_iterations_and_history_cover_all_attempts(example):
    whole = sg.solve(*example(), history=True, max_iterations=200)
    assert whole.success
    is_recorded = np.isfinite(whole.history.residual)
    np.testing.assert_array_equal(is_recorded, np.arange(201) <= whole.iterations)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_screened_crowd_keeps_to_max_iterations(transform):
    game, scenarios, x0 = screened_crowd()
    needed = int(sg.solve(game, scenarios, x0).work.newton_steps)
    cut = transform(lambda data: sg.solve(game, data, x0, max_iterations=needed - 3))(scenarios)
    assert cut.status == sg.Status.MAX_ITERATIONS
    assert cut.work.newton_steps <= cut.iterations == needed - 3


@pytest.mark.parametrize("example", [screened_crowd, kinked])
def test_the_time_limit_holds_for_all_attempts(example, clock):
    assert sg.solve(*example(), time_limit=1e6).success
    needed, began = clock.now, clock.now
    limit = needed // 2
    solution = sg.solve(*example(), time_limit=limit)
    assert solution.status == sg.Status.TIME_LIMIT
    # The attempt in hand may still begin, take one turn, and be reported.
    assert clock.now - began <= limit + 7


def test_a_crowd_that_runs_out_of_time_counts_the_scenarios_that_it_left_out(clock):
    game, normals, x0 = screened_crowd()
    for seconds in range(1, 16):
        solution = sg.solve(game, normals, x0, time_limit=seconds)
        violation = (normals @ solution.x.sum(0) - 1).max()
        assert violation < 1e-6 or solution.residual > 1e-8


@pytest.mark.parametrize(("fallback", "copies"), [(None, 1), (True, 2)])
def test_admm_on_the_working_set_traces_a_fallback_only_if_asked(monkeypatch, fallback, copies):
    traced, run = [], driver.take_iterations

    def watched(blocks, *arguments, **options):
        traced.append(blocks.scenarios.count)
        return run(blocks, *arguments, **options)

    monkeypatch.setattr(driver, "take_iterations", watched)
    game, data, x0 = binding()
    data = {name: values[:37] for name, values in data.items()}  # No other test has traced it.
    method = sg.ADMM(polish=False, fallback=fallback)
    jax.eval_shape(lambda data: sg.solve(game, data, x0, method=method), data)
    assert len(set(traced)) == copies


@pytest.mark.parametrize("example", [binding, kinked, screened_crowd])
def test_a_scan_can_carry_a_history_from_an_initial_solution(example):
    game, scenarios, x0 = example()
    options = {"history": True, "max_iterations": 100}

    def step(last, _):
        return sg.solve(game, scenarios, x0, warm_start=last, **options), None

    first = sg.Solution.initial(game, scenarios, x0, **options)
    last, _ = jax.lax.scan(step, first, length=2)
    assert last.success
    assert last.history.residual[last.iterations] <= 1e-8
