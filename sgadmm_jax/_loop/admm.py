"""ADMM as the loop's solver: over all scenarios, or over the working set.

The iteration itself is in `_admm.algorithm`, and a `Splitting` says what its blocks are. This
module decides how many iterations to take before the loop checks the point again.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._admm import algorithm
from .._admm.algorithm import Admm
from .._admm.blocks import Blocks
from .._admm.history import Reference, admm_entries
from .._admm.penalty import Scales
from .._admm.splitting import Splitting
from .._kkt.system import Vector
from .._newton.stopping import Errors
from .._problem.formulation import Formulation
from .._problem.start import Start, multipliers_of
from .._results.result import Counts
from .._runtime.arrays import zeros_like_result
from .._runtime.control import choose, when
from .._runtime.mesh import agree
from .._runtime.scalars import AnyFlag, Code, Count, Flag, Scalar
from .findings import Findings
from .formulations import splitting_for
from .inputs import Inputs
from .phases import Move, starts_recourse
from .solver import Solver, Step, patience_in_rounds
from .state import Iterate, SolverState, State
from .termination import StoppingRules

# Between two checks, ADMM takes an iteration for each digit that is missing. As printed it gains
# digits more slowly, and takes so many.
_ITERATIONS_PER_DIGIT_AS_PRINTED = 5
_MOST_BETWEEN_CHECKS = 100
_MOST_WORK_BETWEEN_CHECKS = 2**24  # Entries of all copies, times iterations. The clock waits too.

_MOST_ON_WORKING_SET = 200  # Iterations in one round.
_REDUCTION_ON_WORKING_SET = 1e-3  # Of ADMM's own residual, in one round.

# After so many idle rounds, each further one softens the penalties by a factor, down to a limit.
_IDLE_BEFORE_SOFTENING, _SOFTENING, _SOFTEST = 5, 0.8, 1e-4
_UNBALANCED = 100  # The residual is so many times the violation, if the penalties are too stiff.


class AdmmState(NamedTuple):
    """What ADMM carries from one turn to the next.

    Attributes:
        admm: The state of the iteration. It is `None` if every round starts afresh.
        printed_start: The user's own start, for the paper's algorithm. The loop's first point may
            differ from it, since that lies within the bounds.
    """

    admm: Admm | None = None
    printed_start: Start | None = None

    @property
    def can_pause(self) -> bool:
        return False


class AdmmOnAll(Solver):
    """Each turn continues one long run of ADMM, with a block for every scenario."""

    def __init__(self, formulation: Formulation, inputs: Inputs) -> None:
        super().__init__(formulation, inputs)
        self.stopping_rules = StoppingRules(patience=None, is_as_printed=self.method._as_printed)

    def init(
        self, start: Start, point: Vector, evaluate: Callable[[SolverState], Iterate]
    ) -> AdmmState:
        keeps_start = self.method._as_printed and not self.formulation.has_blocks
        state = AdmmState(printed_start=start if keeps_start else None)

        def first() -> Admm:
            iterate = evaluate(state)
            splitting = splitting_for(self.formulation, iterate.evaluation, iterate.units)
            return self._start(splitting, splitting.scales(iterate.evaluation.memory), state)

        return state._replace(admm=zeros_like_result(first))

    def meets_stop_rule(self, state: State) -> AnyFlag:
        """The paper stops once the squared norm of w(k+1) - M x(k) is small."""
        admm = _admm_state(state).admm
        if self.method.stop_below is None or admm is None:
            return np.False_
        has_begun = state.progress.counts.full_iterations > 0
        return has_begun & (admm.report.consensus**2 <= self.method.stop_below)

    def step(self, iterate: Iterate, findings: Findings, state: State, move: Code) -> Step:
        """Once under way, ADMM goes on from its own iterates even if the last was not sound."""
        progress, carried, axes = state.progress, _admm_state(state), self.formulation.problem.axes
        splitting = splitting_for(self.formulation, iterate.evaluation, iterate.units)
        blocks, is_sound = splitting.blocks(), move == int(Move.STEP)
        is_fresh = progress.counts.full_iterations == 0
        takes_step = is_sound | ((move == int(Move.BACKTRACK)) & ~is_fresh)
        assert carried.admm is not None

        scales = splitting.scales(state.memory)
        if carried.admm.penalty.stiffness is not None:
            softening = _softening(iterate.errors, progress.stall.idle_rounds)
            scales = scales._replace(force=scales.force * softening)
        scales = agree(scales, axes)
        starts_afresh = is_fresh | progress.resets_multipliers
        before = when(
            starts_afresh, lambda _: self._start(splitting, scales, carried), carried.admm
        )
        are_scales_finite = is_sound & jnp.isfinite(sum(part.sum() for part in scales))
        before = before.rescaled(choose(are_scales_finite, scales, before.scales))

        wanted = jnp.where(is_sound, self._iterations_before_check(blocks, findings), 1)
        allowed = jnp.minimum(wanted, progress.limit - progress.counts.iterations) * takes_step
        stop_below = self.method.stop_below
        after = algorithm.run(blocks, self.method, before, agree(allowed, axes), stop_below)

        point, memory = splitting.adopt(state.memory, after)
        iterations = after.iterations - before.iterations
        entries = None
        if state.history is not None:
            entries = admm_entries(blocks, before, self._reference(blocks))
        return Step(
            has_moved=takes_step,
            point=point,
            state=carried._replace(admm=after),
            memory=choose(takes_step, memory, state.memory),
            counts=Counts(
                iterations=iterations,
                full_iterations=iterations,
                newton_steps=after.newton_steps - before.newton_steps,
            ),
            # The duals of the whole game do not suit the second stages by themselves.
            resets_multipliers=starts_recourse(progress.phase, findings),
            admm_entries=entries,
        )

    def _start(self, splitting: Splitting, scales: Scales, state: AdmmState) -> Admm:
        """ADMM's first state. The paper's duals are zero, unless it has a warm start."""
        start = state.printed_start
        if start is None:
            return splitting.start(self.method, scales)
        return Admm.start(splitting.blocks(), self.method, start.x, start.multipliers, scales)

    def _iterations_before_check(self, blocks: Blocks, findings: Findings) -> Count:
        """A check costs about as much as an iteration, so it waits for as long as is safe."""
        missing_digits = jnp.log10(findings.residual / self.attempt.tol)
        per_digit = _ITERATIONS_PER_DIGIT_AS_PRINTED if self.method._as_printed else 1
        work = blocks.scenarios.padded * self.formulation.problem.width
        most = min(max(_MOST_WORK_BETWEEN_CHECKS // work, 1), _MOST_BETWEEN_CHECKS)
        if self.settings.history_length:
            most = 1
        return jnp.clip(per_digit * missing_digits, 1, most).astype(jnp.int32)

    def _reference(self, blocks: Blocks) -> Reference | None:
        """The equilibrium to which the Lyapunov function measures the distance, if there is one."""
        given, problem = self.settings.reference, self.formulation.problem
        if given is None:
            return None
        multipliers = multipliers_of(problem, given._replace(is_solved=True))
        assert multipliers is not None
        return Reference.at(blocks, problem.model.flatten(given.x), multipliers)


class AdmmOnWorkingSet(Solver):
    """Each turn is a round: a fresh run of ADMM on the scenarios of the working set."""

    def __init__(self, formulation: Formulation, inputs: Inputs) -> None:
        super().__init__(formulation, inputs)
        self.stopping_rules = StoppingRules(patience=patience_in_rounds(formulation))

    def init(
        self, start: Start, point: Vector, evaluate: Callable[[SolverState], Iterate]
    ) -> AdmmState:
        return AdmmState()

    def step(self, iterate: Iterate, findings: Findings, state: State, move: Code) -> Step:
        splitting = splitting_for(self.formulation, iterate.evaluation, iterate.units)
        takes_step: Flag = move == int(Move.STEP)
        scales = agree(splitting.scales(state.memory), self.formulation.problem.axes)
        admm = algorithm.run(
            splitting.blocks(),
            self.method,
            splitting.start(self.method, scales),
            steps=_MOST_ON_WORKING_SET * takes_step,
            stop_below=None,
            reduction=_REDUCTION_ON_WORKING_SET,
        )
        point, memory = splitting.adopt(state.memory, admm)
        return Step(
            has_moved=takes_step,
            point=point,
            state=state.solver,
            memory=choose(takes_step, memory, state.memory),
            counts=Counts(
                iterations=takes_step,
                rounds=takes_step,
                working_iterations=admm.iterations,
                newton_steps=admm.newton_steps,
            ),
        )


def _softening(errors: Errors, idle_rounds: Count) -> Scalar:
    """The factor on the forces from which adaptive penalties take their least value.

    Those forces include the multipliers, which stiff penalties inflate in turn. ADMM then crawls,
    with the constraints met and the costs far from stationary. This balances the two residuals.
    """
    rounds = jnp.maximum(idle_rounds - _IDLE_BEFORE_SOFTENING, 0)
    factor = _SOFTENING ** rounds.astype(errors.residual.dtype)
    is_too_stiff = errors.residual > _UNBALANCED * errors.violation
    return jnp.where(is_too_stiff, jnp.maximum(factor, _SOFTEST), 1)


def _admm_state(state: State) -> AdmmState:
    assert isinstance(state.solver, AdmmState)
    return state.solver
