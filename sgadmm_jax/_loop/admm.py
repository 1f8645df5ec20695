"""ADMM over all scenarios, as the loop's solver.

The iterations are in `_admm.driver`, and a `Splitting` says what their blocks are. This module
starts or resumes a run of them, and decides how many to take before the loop checks the point.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._admm import driver
from .._admm.driver import Run
from .._admm.history import Reference, history_entries
from .._admm.penalty import AdaptivePenalty
from .._admm.saved import restore, save
from .._kkt.system import Vector
from .._problem.formulation import Answer, Formulation, Memory
from .._problem.start import Start, WarmStart, multipliers_of
from .._results.admm_state import AdmmResult
from .._results.result import Counts
from .._runtime.control import choose, when
from .._runtime.mesh import Each, agree
from .._runtime.scalars import AnyFlag, Code, Count, Flag
from .findings import Findings
from .formulations import splitting_for
from .inputs import Inputs
from .phases import Move
from .solver import Solver, Step
from .state import Iterate, SolverState, State
from .termination import StoppingRules

# Between two checks, ADMM takes an iteration for each digit that is missing. As printed it gains
# digits more slowly, and takes so many.
_ITERATIONS_PER_DIGIT_AS_PRINTED = 5
_MOST_BETWEEN_CHECKS = 100
_MOST_WORK_BETWEEN_CHECKS = 2**24  # Entries of all copies, times iterations. The clock waits too.
_AGREEMENT = 1e-3  # Along a ray, the copies differ by at most this part of their step.


class AdmmState(NamedTuple):
    """What ADMM over all scenarios carries from one turn to the next.

    Attributes:
        run: The state of the iterations.
        has_started: Whether the blocks have been evaluated at its copies. The first turn does that.
        is_warm: Whether the start has the multipliers of an earlier solve.
        is_resumed: Whether the run itself comes from an earlier solve.
        has_layers: Whether its penalties and its acceleration do too.
        was_feasible: Whether any point that the loop has checked was feasible.
    """

    run: Run
    has_started: Flag
    is_warm: Flag
    is_resumed: Flag
    has_layers: Flag
    was_feasible: Flag

    @property
    def can_pause(self) -> bool:
        return False


class AdmmOnAll(Solver):
    """Each turn continues one long run of ADMM, with a block for every scenario."""

    def __init__(self, formulation: Formulation, inputs: Inputs) -> None:
        super().__init__(formulation, inputs)
        self.stopping_rules = StoppingRules(patience=None, is_as_printed=self.method.is_as_printed)
        self.splitting = splitting_for(formulation)
        self.blocks = self.splitting.blocks

    def init(
        self,
        start: Start,
        point: Vector,
        memory: Memory,
        evaluate: Callable[[SolverState], Iterate],
    ) -> AdmmState:
        """The loop's point lies within the bounds, but the paper's x(0) is the user's own."""
        blank = driver.blank_run(self.blocks, self.method, self.splitting.blank_penalty())
        run = driver.begun_at(self.blocks, blank, *self.splitting.copies_at(point, memory))
        if self.method.is_as_printed and not self.formulation.has_blocks:
            run = run._replace(iterate=run.iterate._replace(x=start.x))

        is_resumed, layers_fit = jnp.array(False), False
        if (resumption := self.attempt.resumption) is not None:
            resumed, layers_fit = restore(blank, resumption.saved)
            if resumed is not None:
                is_resumed = resumption.is_wanted & resumption.saved.has_started
                is_resumed &= jnp.isfinite(resumed.iterate.x).all()
                run = choose(is_resumed, resumed, run)
        return AdmmState(
            run=run,
            has_started=jnp.array(False),
            is_warm=jnp.asarray(start.multipliers is not None and self._starts_from_solution()),
            is_resumed=is_resumed,
            has_layers=is_resumed & layers_fit,
            was_feasible=jnp.array(False),
        )

    def _starts_from_solution(self) -> AnyFlag:
        given = self.attempt.start
        if isinstance(given, WarmStart):
            return given.is_solved
        return False if self.attempt.is_warm is None else self.attempt.is_warm

    def meets_stop_rule(self, state: State) -> AnyFlag:
        """The paper stops once the squared norm of w(k+1) - M x(k) is small."""
        if self.method.stop_below is None:
            return np.False_
        has_begun = state.progress.counts.full_iterations > 0
        residual = _admm_state(state).run.residuals.consensus
        return has_begun & (residual**2 <= self.method.stop_below)

    def has_proved_infeasible(self, state: State) -> AnyFlag:
        """A block that is infeasible makes the game so.

        For constraints that are not convex the proof is local, and a feasible point refutes it.
        """
        admm = _admm_state(state)
        return driver.has_infeasible_subgame(self.blocks, admm.run) & ~admm.was_feasible

    def confirms_divergence(self, state: State) -> AnyFlag:
        """The adaptive method can itself fling x far away, and then restarts.

        So the game is to blame only if that happens again, and the copies agree on their way.
        """
        run = _admm_state(state).run
        if run.restarts is None:
            return np.True_
        copies_agree = run.residuals.primal <= _AGREEMENT * run.residuals.consensus
        return copies_agree & (run.restarts.number > 0)

    def step(self, iterate: Iterate, findings: Findings, state: State, move: Code) -> Step:
        """Once under way, ADMM goes on from its own iterates even if the last was not sound."""
        progress, admm, axes = state.progress, _admm_state(state), self.formulation.problem.axes
        is_sound = move == int(Move.STEP)
        is_under_way = admm.is_resumed | (progress.counts.full_iterations > 0)
        takes_step = is_sound | ((move == int(Move.BACKTRACK)) & is_under_way)

        if self.method.is_as_printed:
            before, is_elsewhere = self._ready_as_printed(admm), admm.is_resumed & ~admm.has_started
        else:
            before, is_elsewhere = self._ready(iterate, findings, state, is_under_way, takes_step)
        scales = agree(self.splitting.scales(iterate.evaluation, iterate.units), axes)
        has_scales = is_sound & ~is_elsewhere & jnp.isfinite(scales.force).all()
        before = driver.rescaled(self.blocks, before, scales, if_so=has_scales)

        # A run that is elsewhere takes no iteration, so that the loop first checks where it stands.
        wanted = jnp.where(is_sound, self._iterations_before_check(before, findings), 1)
        allowed = jnp.minimum(wanted, progress.limit - progress.counts.iterations)
        allowed = jnp.where(takes_step & ~is_elsewhere, allowed, 0)
        after = driver.run(self.blocks, self.method, before, agree(allowed, axes))

        point, memory = self.splitting.point_at(after.iterate, state.memory)
        iterations = after.iterate.iteration - before.iterate.iteration
        return Step(
            has_moved=takes_step,
            point=self._for_phase(point, iterate),
            state=admm._replace(
                run=after,
                has_started=jnp.array(True),
                was_feasible=admm.was_feasible | (findings.is_sound & findings.is_feasible),
            ),
            memory=choose(takes_step, memory, state.memory),
            counts=Counts(
                iterations=iterations,
                full_iterations=iterations,
                newton_steps=after.newton_steps - before.newton_steps,
            ),
            admm_entries=None if state.history is None else self._history_entries(before, state),
        )

    def amend_answer(self, answer: Answer, state: State) -> Answer:
        """After a proof of infeasibility, `binding` marks the scenarios that it blames."""
        in_conflict = self.splitting.scenarios_in_conflict(_admm_state(state).run.iterate.copies)
        is_proved = self.has_proved_infeasible(state) & ~self.settings.is_held
        return answer._replace(binding=Each(jnp.where(is_proved, in_conflict, answer.binding.rows)))

    def admm_result(self, state: State) -> AdmmResult | None:
        if not self.settings.returns_admm_state:
            return None
        admm = _admm_state(state)
        x, per_block = self.splitting.show(admm.run.iterate)
        saved = save(admm.run, has_started=admm.has_started | admm.is_resumed)
        return AdmmResult(x=x, per_block=Each(per_block), saved=saved)

    def _ready_as_printed(self, admm: AdmmState) -> Run:
        """The run, which the first turn starts. The paper's duals are zero, unless it is warm."""

        def start(run: Run) -> Run:
            balances = admm.is_warm & ~admm.is_resumed
            return driver.started(self.blocks, run, balances_duals=balances, keeps_layers=False)

        return when(~admm.has_started, start, admm.run)

    def _ready(
        self, iterate: Iterate, findings: Findings, state: State, is_under_way: Flag, goes_on: Flag
    ) -> tuple[Run, Flag]:
        """The adaptive run, started or restarted if need be, and whether it is now elsewhere.

        It is elsewhere if it does not stand at the point that the loop has just checked. Until its
        first iteration it follows the loop, which moves off an x0 that is not finite.
        """
        admm, run = _admm_state(state), _admm_state(state).run
        assert run.restarts is not None
        iteration = run.iterate.iteration
        residual = jnp.where(run.age > 0, run.residuals.weighted, jnp.inf)
        restarts = run.restarts.after_check(residual, iteration)
        is_lost = findings.is_far | ~jnp.isfinite(run.residuals.consensus)
        is_due = (restarts.is_due(iteration) | is_lost) & goes_on & admm.has_started & (run.age > 0)
        run = run._replace(restarts=choose(is_due, restarts.one_more(iteration), restarts))

        point = jnp.where(is_due & is_lost, state.best.point, iterate.linearisation.point)
        decisions, multipliers = self.splitting.copies_at(point, state.memory)
        is_cold = is_due | ~(admm.has_started | admm.is_warm | admm.is_resumed)
        inside = self.blocks.off_bounds(decisions)
        is_nudged = is_cold & self.blocks.scenarios.max((inside != decisions).any(1))
        begins = is_due | ~is_under_way

        def start(run: Run) -> Run:
            copies = jnp.where(is_cold, inside, decisions), jnp.where(is_due, 0, multipliers)
            fresh = driver.begun_at(self.blocks, run, *copies).iterate
            run = run._replace(iterate=choose(begins, fresh, run.iterate))
            keeps_layers = admm.has_layers & ~begins
            return driver.started(
                self.blocks, run, balances_duals=begins, keeps_layers=keeps_layers
            )

        is_elsewhere = is_due | is_nudged | (admm.is_resumed & ~admm.has_started)
        return when(begins | ~admm.has_started, start, run), is_elsewhere

    def _for_phase(self, point: Vector, iterate: Iterate) -> Vector:
        """ADMM always solves the whole game. This is its point as the present phase needs it."""
        if (recourse := self.formulation.recourse) is not None:
            point = jnp.where(iterate.query.is_recourse_only, recourse.at_full_weight(point), point)
        if not self.formulation.has_blocks:
            return point
        return jnp.clip(point, iterate.linearisation.low, iterate.linearisation.high)

    def _iterations_before_check(self, run: Run, findings: Findings) -> Count:
        """A check costs about as much as an iteration, so it waits for as long as is safe."""
        missing_digits = jnp.log10(findings.residual / self.attempt.tol)
        per_digit = _ITERATIONS_PER_DIGIT_AS_PRINTED if self.method.is_as_printed else 1
        work = self.blocks.scenarios.padded * self.formulation.problem.width
        most = min(max(_MOST_WORK_BETWEEN_CHECKS // work, 1), _MOST_BETWEEN_CHECKS)
        if self.settings.history_length:
            most = 1
        wanted = jnp.clip(per_digit * missing_digits, 1, most).astype(jnp.int32)
        if not isinstance(run.rho, AdaptivePenalty):
            return wanted
        return jnp.where(run.rho.awaits_scales() & (run.age > 0), 1, wanted)

    def _history_entries(self, run: Run, state: State) -> Vector:
        """The Lyapunov function needs a reference, and the residuals need an iteration."""
        given, problem, reference = self.settings.reference, self.formulation.problem, None
        if given is not None:
            multipliers = multipliers_of(problem, given._replace(is_solved=True))
            assert multipliers is not None
            reference = Reference.at(self.blocks, problem.model.flatten(given.x), multipliers)
        has_residuals = state.progress.counts.full_iterations > 0
        return history_entries(self.blocks, run, reference, has_residuals=has_residuals)


def _admm_state(state: State) -> AdmmState:
    assert isinstance(state.solver, AdmmState)
    return state.solver
