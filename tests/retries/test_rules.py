"""The retry rules, shown made-up results. No solver is compiled."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg
from sgadmm_jax import Status
from sgadmm_jax._loop.inputs import SolverKind
from sgadmm_jax._retries.constraint_generation import exchange
from sgadmm_jax._retries.loop import begin, review
from sgadmm_jax._retries.rules import rules_for, solvers_for
from sgadmm_jax._solve.dispatch import reformulate
from sgadmm_jax._solve.jobs import job_for, unsolved
from sgadmm_jax._solve.options import Options

NEWTON, ADMM = SolverKind.NEWTON, SolverKind.ADMM_ON_ALL
DATA = np.arange(3.0)
SMOOTH = sg.Game([lambda x, t: (x[0] - t) ** 2], lambda x, t: x[0] - 5)
CURVED = sg.Game([lambda x, t: (x[0] - t) ** 2], lambda x, t: x[0] ** 2 - 5)
AVERSE = sg.Game([lambda x, t: (x[0] - t) ** 4], risk=[sg.CVaR(0.5, 0.5)])
TWO_STAGES = sg.TwoStageGame([lambda x, y, t: x[0] ** 2 + (y[0] - x[0] - t) ** 2])

_begin, _review = jax.jit(begin), jax.jit(review)


class Solve:
    """Plays the loop of attempts, with results that the test makes up."""

    def __init__(self, game, *, warm=False, **options):
        y0 = (0.0,) if game is TWO_STAGES else None
        if warm:
            options["warm_start"] = sg.Solution.initial(game, DATA, (7.0,))
        self.job = job_for(*reformulate(game, DATA, (1.0,), y0, None, Options(**options)))
        self.agenda, self.total = _begin(self.job), None

    @property
    def attempt(self):
        return self.agenda.attempt

    def ends(self, status, *, iterations=10, residual=0.5, x=3.0):
        """Let the attempt that is due end in this way, and say whether another is due."""
        assert self.agenda.is_due
        job = dataclasses.replace(self.job, first=self.job.first._replace(start=None))
        settings = dataclasses.replace(job.settings, x0=np.full_like(job.settings.x0, x))
        result = unsolved(dataclasses.replace(job, settings=settings))
        merit = 0.0 if status == Status.SOLVED else residual
        result = result._replace(
            status=jnp.int32(status),
            best=result.best._replace(residual=np.float64(residual), merit=np.float64(merit)),
            counts=result.counts._replace(iterations=jnp.int32(iterations)),
        )
        self.agenda, self.total = _review(self.job, self.agenda, self.total or result, result)
        return bool(self.agenda.is_due)


def test_a_smooth_game_from_x0_has_no_rule():
    assert rules_for(job_for(*reformulate(SMOOTH, DATA, (1.0,), None, None, Options()))) == []


def test_the_fallback_alternates_with_runs_of_doubling_length():
    solve = Solve(SMOOTH, method=sg.ADMM(fallback=True))
    seen = []
    for status in [Status.STALLED, Status.MAX_ITERATIONS] * 2:
        assert solve.ends(status)
        seen.append((int(solve.attempt.solver), int(solve.attempt.max_iterations)))
    assert seen == [(ADMM, 20), (NEWTON, 1980), (ADMM, 40), (NEWTON, 1960)]
    assert not solve.ends(Status.SOLVED)
    assert solve.total.status == Status.SOLVED
    assert solve.total.counts.iterations == 50


def test_the_fallback_ends_once_long_runs_gain_nothing():
    solve, runs = Solve(SMOOTH, method=sg.ADMM(fallback=True)), []
    while solve.ends(Status.STALLED):
        if solve.attempt.solver == ADMM:
            runs.append(int(solve.attempt.max_iterations))
    assert runs == [20, 40, 80, 160, 320]
    assert solve.total.status == Status.STALLED


@pytest.mark.parametrize(
    ("status", "residual"),
    [
        (Status.SOLVED, 0.0),
        (Status.INFEASIBLE, 0.5),
        (Status.DIVERGED, 0.5),
        (Status.TIME_LIMIT, 0.5),
        (Status.STALLED, 1e-12),
        (Status.NONFINITE, np.inf),
    ],
)
def test_the_fallback_leaves_other_ends_alone(status, residual):
    solve = Solve(SMOOTH, method=sg.ADMM(fallback=True))
    assert not solve.ends(status, residual=residual)
    assert solve.total.status == status


def test_no_attempt_gets_more_than_is_left():
    solve = Solve(SMOOTH, method=sg.ADMM(fallback=True), max_iterations=15)
    assert solve.ends(Status.STALLED, iterations=10)
    assert solve.attempt.max_iterations == 5
    assert not solve.ends(Status.MAX_ITERATIONS, iterations=5)
    assert solve.total.status == Status.MAX_ITERATIONS


def test_only_the_clock_can_prevent_an_attempt_that_is_due():
    solve = Solve(SMOOTH, method=sg.ADMM(fallback=True))
    assert solve.ends(Status.STALLED)
    assert solve.total.status == Status.TIME_LIMIT


def test_a_stuck_warm_start_is_dropped_once_and_the_better_point_is_kept():
    solve = Solve(SMOOTH, warm=True)
    assert solve.attempt.start.x == 7
    assert solve.ends(Status.STALLED, residual=0.1, x=3.0)
    assert solve.attempt.start.x == 1
    assert not solve.ends(Status.STALLED, residual=0.2, x=4.0)
    assert solve.total.best.answer.values.x == (3.0,)


def test_the_fallback_after_a_cold_start_does_not_return_to_the_warm_point():
    solve = Solve(CURVED, warm=True, method=sg.ADMM(fallback=True))
    assert solve.ends(Status.INFEASIBLE, residual=0.1, x=3.0)
    assert solve.ends(Status.STALLED, residual=0.2, x=4.0)
    assert solve.attempt.solver == ADMM
    assert solve.attempt.start.x == 4


@pytest.mark.parametrize(("game", "is_dropped"), [(SMOOTH, False), (CURVED, True)])
def test_a_warm_proof_of_infeasibility_is_doubted_only_if_it_may_be_local(game, is_dropped):
    assert Solve(game, warm=True).ends(Status.INFEASIBLE) == is_dropped


def test_risk_is_raised_by_strides_that_grow_and_halve():
    solve, parts = Solve(AVERSE), []
    assert solve.attempt.max_iterations == 120
    for status in (Status.MAX_ITERATIONS, Status.SOLVED, Status.SOLVED, Status.STALLED):
        assert solve.ends(status)
        parts.append(float(solve.attempt.risk.part))
    assert parts == [0, 0.25, 0.625, 0.4375]


def test_a_game_with_less_risk_is_never_the_answer():
    solve = Solve(AVERSE, max_iterations=300)
    assert solve.ends(Status.MAX_ITERATIONS, iterations=120, residual=0.3, x=3.0)
    assert not solve.ends(Status.SOLVED, iterations=180, residual=0.0, x=4.0)
    assert solve.total.status == Status.MAX_ITERATIONS
    assert solve.total.best.residual == 0.3
    assert solve.total.best.answer.values.x == (3.0,)


@pytest.mark.parametrize(("budget", "first"), [(100, 100), (121, 121), (180, 180), (181, 120)])
def test_a_budget_too_small_for_a_continuation_goes_to_the_first_attempt(budget, first):
    assert Solve(AVERSE, max_iterations=budget).attempt.max_iterations == first


def test_the_last_attempt_resumes_the_first_if_the_neutral_game_fails():
    solve = Solve(AVERSE)
    assert solve.ends(Status.MAX_ITERATIONS, x=3.0)
    assert solve.ends(Status.STALLED, x=4.0)
    assert solve.attempt.risk.part == 1
    assert solve.attempt.start.x[0] == 3
    assert solve.attempt.max_iterations == 1980


@pytest.mark.parametrize(
    ("end", "status", "x"),
    [(Status.INFEASIBLE, Status.INFEASIBLE, 4.0), (Status.SOLVED, Status.STALLED, 3.0)],
)
def test_after_hedging_only_a_proof_of_infeasibility_counts(end, status, x):
    solve = Solve(TWO_STAGES, method=sg.ADMM(polish=False))
    assert solve.ends(Status.STALLED, x=3.0)
    assert solve.attempt.solver == NEWTON
    assert not solve.ends(end, x=4.0)
    assert solve.total.status == status
    assert solve.total.best.answer.values.x == (x,)


def test_the_papers_method_is_never_helped():
    options = Options(method=sg.ADMM.paper())
    job = job_for(*reformulate(TWO_STAGES, DATA, (1.0,), (0.0,), None, options))
    assert solvers_for(job) == [ADMM]


def test_scenarios_that_stay_in_a_crowds_working_set_keep_their_places():
    violation = jnp.array([0.0, -1.0, -2.0, 0.0, 5.0, -9.0, 3.0])
    loads = jnp.array([0.0, 0.0, 0.0, 2.0])
    np.testing.assert_array_equal(exchange(jnp.array([2, 1, 0, 3]), loads, violation), [6, 4, 0, 3])
