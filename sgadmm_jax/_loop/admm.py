"""ADMM over all scenarios, as the loop's solver.

In each *turn* the loop checks the KKT residual at one point. This solver then takes some iterations
with `_admm.driver`, and hands back their point. A `Splitting` translates between the loop's points
and ADMM's blocks, and `admm_start` says where each turn's iterations set out from.

A *block* is the part of the game that one subgame solves, which is usually one scenario. Each has
its own *copy* w of the decisions x, and M x repeats x once for each block. The method *as printed*
is Algorithm 1 of the paper, Li et al., "Scenario-Game ADMM", with one fixed penalty. The *adaptive*
method adds penalties that follow the game, acceleration and restarts.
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
from .._runtime.control import select
from .._runtime.mesh import PerScenario, from_first_device
from .._runtime.scalars import AnyFlag, Code, Count, Flag
from .admm_start import Origin, choose_case, start_adaptive, start_as_printed
from .findings import Findings
from .formulations import splitting_for
from .inputs import Inputs
from .phases import Move
from .solver import Solver, Step
from .state import Iterate as CheckedPoint
from .state import SolverState, State
from .termination import StoppingRules

# Between two checks, the adaptive method takes one iteration for each digit by which the residual
# misses the tolerance. The method as printed gains digits more slowly, and takes so many for each.
_ITERATIONS_PER_DIGIT_AS_PRINTED = 5
_MOST_BETWEEN_CHECKS = 100
# Users compare the paper's iterations between games, so that count must not run far past the
# answer. After k iterations, the next check comes within _FIRST_WAIT + k / _WAIT_DIVISOR more.
_FIRST_WAIT = 10
_WAIT_DIVISOR = 4
# The work is the entries of all copies, times the iterations. It is limited because a time limit
# and Ctrl-C are noticed only at a check.
_MOST_WORK_BETWEEN_CHECKS = 2**24
# The copies agree if their distance from x is at most this part of their last step.
_AGREEMENT = 0.1


class Carry(NamedTuple):
    """What this solver carries from one turn to the next.

    Attributes:
        run: The state of the iterations.
        origin: What the solve began with.
        is_first_turn: Whether no turn has been taken.
        was_feasible: Whether any point that the loop has checked was feasible.
    """

    run: Run
    origin: Origin
    is_first_turn: Flag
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
        evaluate: Callable[[SolverState], CheckedPoint],
    ) -> Carry:
        """A run at the loop's first point, or else the run that the attempt wants to resume."""
        blank = driver.blank_run(self.blocks, self.method, self.splitting.blank_penalty())
        run = driver.place_copies(self.blocks, blank, *self.splitting.copies_at(point, memory))
        is_one_stage = not self.formulation.has_blocks
        if self.method.is_as_printed and is_one_stage:
            # The loop's point lies within the bounds, but the paper's x(0) is the user's own.
            run = run._replace(iterate=run.iterate._replace(x=start.x))

        is_resumed, layers_fit = jnp.array(False), False
        if (resumption := self.attempt.resumption) is not None:
            resumed, layers_fit = restore(blank, resumption.saved)
            if resumed is not None:
                is_resumed = resumption.is_wanted & resumption.saved.has_started
                is_resumed &= jnp.isfinite(resumed.iterate.x).all()
                run = select(is_resumed, resumed, run)
        origin = Origin(
            is_warm=jnp.asarray(start.multipliers is not None and self._starts_from_solution()),
            is_resumed=is_resumed,
            has_layers=is_resumed & layers_fit,
        )
        return Carry(
            run=run, origin=origin, is_first_turn=jnp.array(True), was_feasible=jnp.array(False)
        )

    def _starts_from_solution(self) -> AnyFlag:
        """Whether the attempt starts from an earlier solution, and not merely from a guess."""
        given = self.attempt.start
        if isinstance(given, WarmStart):
            return given.is_solved
        return False if self.attempt.is_warm is None else self.attempt.is_warm

    def meets_stop_rule(self, state: State) -> AnyFlag:
        """The paper stops once the squared norm of w(k+1) - M x(k) is small."""
        if self.method.stop_below is None:
            return np.False_
        has_begun = state.progress.counts.full_iterations > 0
        residual = _carry_of(state).run.residuals.consensus
        return has_begun & (residual**2 <= self.method.stop_below)

    def has_proved_infeasible(self, state: State) -> AnyFlag:
        """Whether a block is infeasible by itself, which makes the game so.

        For constraints that are not convex the proof is local, and a feasible point refutes it.
        """
        carry = _carry_of(state)
        return driver.has_infeasible_subgame(self.blocks, carry.run) & ~carry.was_feasible

    def confirms_divergence(self, state: State) -> AnyFlag:
        """Whether a point that is far away shows that the game is unbounded.

        The adaptive method can itself fling x far away, and then restarts. So the game is to blame
        only if that happens after a restart, and the copies agree on their way.
        """
        run = _carry_of(state).run
        if run.restarts is None:
            return np.True_
        copies_agree = run.residuals.primal <= _AGREEMENT * run.residuals.consensus
        return copies_agree & (run.restarts.number > 0)

    def step(self, iterate: CheckedPoint, findings: Findings, state: State, move: Code) -> Step:
        """Take as many iterations as are worth taking before the next check.

        The loop would backtrack from a point at which a function is not finite. But the copies may
        well be finite, so once ADMM has begun, it goes on from its own iterates instead.
        """
        progress, carry, axes = state.progress, _carry_of(state), self.formulation.problem.axes
        is_point_usable = move == int(Move.STEP)
        has_begun = carry.origin.is_resumed | (progress.counts.full_iterations > 0)
        takes_step = is_point_usable | ((move == int(Move.BACKTRACK)) & has_begun)

        before, needs_check = self._start(iterate, findings, state, may_iterate=takes_step)
        scales = from_first_device(self.splitting.scales(iterate.evaluation, iterate.scaling), axes)
        has_scales = is_point_usable & ~needs_check & jnp.isfinite(scales.equation_scales).all()
        before = driver.rescale(self.blocks, before, scales, if_so=has_scales)

        wanted = jnp.where(is_point_usable, self._iterations_before_check(before, findings), 1)
        allowed = jnp.minimum(wanted, progress.limit - progress.counts.iterations)
        allowed = jnp.where(takes_step & ~needs_check, allowed, 0)
        after = driver.take_iterations(
            self.blocks, self.method, before, from_first_device(allowed, axes)
        )

        point, memory = self.splitting.point_at(after.iterate, state.memory)
        # If the user holds x, as `respond` does, the other scenarios are still to be solved.
        memory = self.splitting.set_aside(memory, after.iterate.copies, if_so=self.settings.is_held)
        iterations = after.iterate.iteration - before.iterate.iteration
        return Step(
            has_moved=takes_step,
            point=self._for_phase(point, iterate),
            state=carry._replace(
                run=after,
                is_first_turn=jnp.array(False),
                was_feasible=carry.was_feasible | (findings.is_sound & findings.is_feasible),
            ),
            memory=select(takes_step, memory, state.memory),
            counts=Counts(
                iterations=iterations,
                full_iterations=iterations,
                newton_steps=after.newton_steps - before.newton_steps,
            ),
            admm_entries=None if state.history is None else self._history_entries(before, state),
        )

    def amend_answer(self, answer: Answer, state: State) -> Answer:
        """After a proof of infeasibility, `binding` marks the scenarios that it blames."""
        in_conflict = self.splitting.scenarios_in_conflict(_carry_of(state).run.iterate.copies)
        is_proved = self.has_proved_infeasible(state) & ~self.settings.is_held
        return answer._replace(
            binding=PerScenario(jnp.where(is_proved, in_conflict, answer.binding.arrays))
        )

    def admm_result(self, state: State) -> AdmmResult | None:
        """The last state of ADMM, as users see it and as a later solve resumes from it."""
        if not self.settings.returns_admm_state:
            return None
        carry = _carry_of(state)
        x, per_block = self.splitting.show(carry.run.iterate)
        saved = save(carry.run, has_started=~carry.is_first_turn | carry.origin.is_resumed)
        return AdmmResult(x=x, per_block=PerScenario(per_block), saved=saved)

    def _start(
        self, iterate: CheckedPoint, findings: Findings, state: State, *, may_iterate: Flag
    ) -> tuple[Run, Flag]:
        """The run, ready to iterate, and whether the loop must check its point before it does."""
        carry = _carry_of(state)
        run, origin, is_first_turn = carry.run, carry.origin, carry.is_first_turn
        if self.method.is_as_printed:
            return start_as_printed(self.splitting, run, origin, is_first_turn=is_first_turn)
        case, run = choose_case(
            run, origin, findings, is_first_turn=is_first_turn, may_iterate=may_iterate
        )
        return start_adaptive(
            self.splitting,
            run,
            origin,
            from_first_device(case, self.formulation.problem.axes),
            latest=iterate.linearisation.point,
            best=state.best.point,
            memory=state.memory,
        )

    def _for_phase(self, point: Vector, iterate: CheckedPoint) -> Vector:
        """ADMM's point, as the loop wants to check it.

        The loop may be checking the second stages of negligible scenarios by themselves, with x
        fixed and their costs at full weight. ADMM goes on with the whole game all the same.
        """
        if (negligible := self.formulation.negligible) is not None:
            point = jnp.where(
                iterate.query.is_recourse_only, negligible.at_full_weight(point), point
            )
        if not self.formulation.has_blocks:
            return point
        return jnp.clip(point, iterate.linearisation.lower, iterate.linearisation.upper)

    def _iterations_before_check(self, run: Run, findings: Findings) -> Count:
        """How many iterations to take before the loop next checks the residual.

        A check costs about as much as an iteration, so it waits for as long as is safe. It comes
        after one iteration if a history is recorded, or if the penalty is waiting for new scales.
        """
        missing_digits = jnp.log10(findings.residual / self.attempt.tol)
        per_digit = _ITERATIONS_PER_DIGIT_AS_PRINTED if self.method.is_as_printed else 1
        work = self.blocks.scenarios.padded_count * self.formulation.problem.outputs_per_scenario
        most = min(max(_MOST_WORK_BETWEEN_CHECKS // work, 1), _MOST_BETWEEN_CHECKS)
        if self.settings.history_length:
            most = 1
        wanted = jnp.clip(per_digit * missing_digits, 1, most).astype(jnp.int32)
        if self.method.is_as_printed:
            return jnp.minimum(wanted, _FIRST_WAIT + run.age // _WAIT_DIVISOR)
        if not isinstance(run.rho, AdaptivePenalty):
            return wanted
        return jnp.where(run.rho.awaits_scales() & (run.age > 0), 1, wanted)

    def _history_entries(self, run: Run, state: State) -> Vector:
        """ADMM's columns of the history. The Lyapunov function is NaN without a reference."""
        given, problem, reference = self.settings.reference, self.formulation.problem, None
        if given is not None:
            multipliers = multipliers_of(problem, given._replace(is_solved=True))
            assert multipliers is not None
            reference = Reference.at(self.blocks, problem.model.flatten(given.x), multipliers)
        has_residuals = state.progress.counts.full_iterations > 0
        return history_entries(self.blocks, run, reference, has_residuals=has_residuals)


def _carry_of(state: State) -> Carry:
    assert isinstance(state.solver, Carry)
    return state.solver
