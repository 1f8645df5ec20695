"""A plain solve can be stopped by the clock or by Ctrl-C, and says when it is compiling."""

import itertools
import signal
import types

import jax
import numpy as np
import pytest

import sgadmm_jax as sg
from sgadmm_jax._runtime import plain

from ..quadratic import binding, flat

pytestmark = pytest.mark.slow

# It would take millions of iterations.
ENDLESS = {"method": sg.ScenarioADMM.paper(rho=1e4), "max_iterations": 10**9}


@pytest.fixture
def ticking_clock(monkeypatch):
    """A millisecond passes whenever the solver looks at the clock, however busy the machine is."""
    ticks = itertools.count()
    monkeypatch.setattr(plain, "time", types.SimpleNamespace(monotonic=lambda: next(ticks) / 1000))


def test_time_limit_keeps_the_best_iterate(ticking_clock):
    with pytest.warns(sg.SolveWarning, match="time_limit"):
        solution = sg.solve(*binding(), time_limit=0.02, **ENDLESS)
    assert solution.status == sg.Status.TIME_LIMIT and solution.iterations > 0
    assert np.isfinite(solution.residual) and flat(solution.x).any()
    with pytest.warns(sg.SolveWarning, match="TIME_LIMIT"):
        start = sg.solve(*binding(x0=0.1), time_limit=1e-9)
    np.testing.assert_array_equal(flat(start.x), 0.1)
    assert sg.solve(*binding(), warm_start=start, time_limit=600).success


def test_time_limit_needs_a_plain_call():
    game, data, x0 = binding()
    for transform in (jax.jit, jax.grad):
        with pytest.raises(ValueError, match=r"time_limit.*max_iterations"):
            transform(lambda data: sg.solve(game, data, x0, time_limit=1).x[0][0])(data)
    with pytest.raises(ValueError, match="time_limit: expected a finite positive number"):
        sg.solve(game, data, x0, time_limit=0)


def test_ctrl_c_leaves_jax_usable(monkeypatch):
    turns, pace = itertools.count(), plain.PlainRunner.pace

    def interrupted_on_the_third_turn(runner):
        if next(turns) == 2:
            signal.raise_signal(signal.SIGINT)
        return pace(runner)

    monkeypatch.setattr(plain.PlainRunner, "pace", interrupted_on_the_third_turn)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            sg.solve(*binding(), **ENDLESS)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert sg.solve(*binding()).success


def test_progress_says_when_it_is_compiling(capfd):
    game = sg.Game([lambda x, theta: ((x[0] - theta) ** 6).sum() + x[0] @ x[0]])
    for compiling in (True, False):
        assert sg.solve(game, np.arange(7.0), (np.zeros(3),), progress=True).success
        assert ("compiling" in capfd.readouterr().err) == compiling
