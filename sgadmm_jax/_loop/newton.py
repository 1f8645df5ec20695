"""Newton's method as the loop's solver.

The method itself is Josephy's, in `_newton.search`. One round is one search. This module decides
what to ask of each search, from the phase and from how the rounds before it went.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._kkt.system import Vector
from .._newton import affine
from .._newton.scaling import Scheme, Units
from .._newton.search import Outcome, Search, Task, advance, first_iterate
from .._newton.stopping import Errors
from .._newton.terms import LONGEST
from .._problem.formulation import Evaluation, Formulation, Query
from .._problem.start import Start
from .._results.result import Counts
from .._runtime.precision import Precision
from .._runtime.scalars import AnyFlag, Code, Count, Flag, Scalar
from . import safeguards
from .findings import Findings
from .inputs import Inputs
from .phases import Move, RoundEnd, is_on_game
from .schedule import FIRST_TO_HOLD, Try, try_after
from .solver import Solver, Step, patience_in_rounds, zeros_like_result
from .state import Iterate, SolverState, State
from .termination import StoppingRules

_SAMPLED_REDUCTION = 1e-3  # There is no use in following sampled costs more closely.
_RESTORATION_REDUCTION = 1e-12  # Farkas's test needs multipliers that are nearly exact.
_MARGIN = 0.03  # A round that may be the last aims at this part of the tolerance.


class NewtonState(NamedTuple):
    """What Newton's method carries.

    Attributes:
        search: The present search. The loop's own state has its point and its outcome.
        softness: How far restoration may violate each constraint for a unit of its multiplier.
            It is kept for a whole search, or `None` if a search is one step.
        is_refining: Whether the present round has tight units, for the sake of small terms.
        tolerates_errors: Whether constraints that are met within tolerance are taken as exact.
    """

    search: Search
    softness: Vector | None
    is_refining: Flag
    tolerates_errors: Flag

    @property
    def can_pause(self) -> bool:
        return self.search.paused is not None


class Newton(Solver):
    """Each turn takes one Newton step, or one trial of the line search that follows it."""

    can_restore = True
    can_sharpen = True

    def __init__(self, formulation: Formulation, inputs: Inputs) -> None:
        super().__init__(formulation, inputs)
        can_pause = formulation.steps_between_pauses is not None
        self.has_long_rounds = can_pause or not formulation.is_affine
        self.stopping_rules = StoppingRules(
            patience=patience_in_rounds(formulation), can_cut_round=formulation.has_blocks
        )

    def init(
        self, start: Start, point: Vector, evaluate: Callable[[SolverState], Iterate]
    ) -> NewtonState:
        formulation = self.formulation
        search = Search.at(point, formulation.num_variables, formulation.is_affine)
        state = NewtonState(
            search=_without_place(search),
            softness=None if formulation.is_affine else jnp.ones_like(point),
            is_refining=jnp.array(False),
            # With x held, no step can mend the error that an earlier solve has left.
            tolerates_errors=self.settings.is_held,
        )
        if formulation.steps_between_pauses is None:
            return state

        def paused() -> affine.Iterate:
            iterate = evaluate(state)
            return first_iterate(self.method.subgame, iterate.linearisation, iterate.units)

        return state._replace(search=state.search._replace(paused=zeros_like_result(paused)))

    def scaling(self, state: State, query: Query, evaluation: Evaluation, errors: Errors) -> Scheme:
        formulation, own, stall = self.formulation, _own(state), state.progress.stall
        # The round that has just ended is counted only after this point has been checked.
        failures = stall.failures + (query.opens_round & query.follows_failure)
        row, is_costless = self._try_after(failures), query.is_costless

        needs_refining = safeguards.needs_refining(state.progress, query, evaluation)
        is_refining = jnp.where(query.opens_round, needs_refining, own.is_refining)
        is_tight = jnp.where(is_costless, row.restores_tightly, row.has_tight_lengths)
        unmet = None
        if formulation.has_blocks:
            unmet = errors.scaled[: formulation.num_variables] > query.tol
            unmet &= row.holds_ancestors & ~is_costless
        trust = None
        if not formulation.is_affine:
            trust = jnp.where(is_costless, 1, jnp.clip(1 / own.search.damping, 1, LONGEST))
        return Scheme(
            has_tight_lengths=is_refining | is_tight,
            has_long_lengths=row.has_long_lengths & ~is_costless,
            follows_curvature=row.follows_curvature,
            has_own_forces=is_refining,
            unmet=unmet,
            trust=trust,
            is_wary=failures > 0,
            is_idle=stall.idle_rounds >= 2,
            is_costless=is_costless,
        )

    def may_have_drowned_costs(self, state: State) -> AnyFlag:
        return self.formulation.has_blocks & (state.progress.stall.failures >= FIRST_TO_HOLD)

    def step(self, iterate: Iterate, findings: Findings, state: State, move: Code) -> Step:
        formulation, progress, query = self.formulation, state.progress, iterate.query
        own, row = _own(state), self._try_after(progress.stall.failures)
        takes_step = move == int(Move.STEP)

        damping = safeguards.opening_damping(
            formulation, iterate, findings, progress, row, own.search
        )
        search = own.search._replace(trial=iterate.linearisation.point, outcome=progress.outcome)
        search = search.opened(query.opens_round, damping)
        is_first_trial = search.trials == 0

        is_elastic = iterate.linearisation.system.spread(jnp.asarray(formulation.is_elastic))
        softness = jnp.where(is_elastic, iterate.units.values**2, 0)
        if own.softness is not None:  # Constraints keep the units that weigh their violations.
            softness = jnp.where(is_first_trial, softness, own.softness)
        tolerates_errors = own.tolerates_errors | safeguards.is_stuck_near_tol(progress, query.tol)
        values = safeguards.with_push(formulation, iterate, progress, is_first_trial)
        values = safeguards.without_tolerated_errors(formulation, iterate, values, tolerates_errors)
        emphasis = safeguards.emphasis(formulation, iterate, row)

        task = self._task(iterate, findings, state, row, is_first_trial)
        task = task._replace(
            softness=jnp.where(query.is_costless, softness, 0),
            most=jnp.where(takes_step, self._most_steps(state), 0),
        )
        search = advance(
            self.method.subgame,
            search,
            iterate.linearisation._replace(values=values),
            Units(point=iterate.units.point * emphasis, values=iterate.units.values),
            iterate.terms.present + iterate.terms.linear,
            task,
        )

        gives_up = safeguards.is_price_running_away(formulation, iterate, findings, state, search)
        outcome = jnp.where(gives_up, Outcome.FAILED, search.outcome)
        outcome = jnp.where(takes_step, outcome, Outcome.CONVERGED)
        has_failed = outcome == Outcome.FAILED
        is_refining = iterate.scheme.has_own_forces
        is_on_the_game = takes_step & is_on_game(progress.phase)
        return Step(
            has_moved=takes_step,
            point=search.trial,
            state=NewtonState(
                search=_without_place(search),
                softness=None if own.softness is None else softness,
                is_refining=is_refining,
                tolerates_errors=tolerates_errors,
            ),
            memory=state.memory,
            counts=self._counts(search.steps, opens_round=takes_step & query.opens_round),
            outcome=outcome,
            end=RoundEnd(
                has_finished=takes_step & (outcome != Outcome.RUNNING) & ~has_failed,
                has_failed=has_failed,
                may_be_infeasible=safeguards.may_be_infeasible(findings, progress, is_refining),
            ),
            is_newton_on_game=is_on_the_game,
            resets_multipliers=is_on_the_game
            & safeguards.drops_multipliers(formulation, findings, progress),
        )

    def _try_after(self, failures: Count) -> Try:
        formulation = self.formulation
        dtype = formulation.problem.dtype
        return try_after(failures, has_blocks=formulation.has_blocks, dtype=dtype)

    def _counts(self, steps: Count, *, opens_round: Flag) -> Counts:
        """With a block for each scenario, every step visits all of them. Otherwise a round does."""
        if self.formulation.has_blocks:
            return Counts(iterations=steps, newton_steps=steps)
        return Counts(iterations=opens_round, rounds=opens_round, newton_steps=steps)

    def _most_steps(self, state: State) -> Count | int:
        """The most steps for the present linearised game, with those before any pause."""
        if not self.formulation.has_blocks:
            return affine.MOST_STEPS
        paused, progress = _own(state).search.paused, state.progress
        before_pause = 0 if paused is None else paused.steps
        left = progress.limit - progress.counts.iterations
        return jnp.minimum(affine.MOST_STEPS, before_pause + left)

    def _task(
        self, iterate: Iterate, findings: Findings, state: State, row: Try, is_first_trial: Flag
    ) -> Task:
        """What is wanted of the search."""
        formulation, query, stall = self.formulation, iterate.query, state.progress.stall
        is_restoring, is_screened = query.is_costless, formulation.is_screened
        is_sampled = jnp.asarray(iterate.evaluation.has_sampled_costs)
        finest = jnp.where(is_restoring, _RESTORATION_REDUCTION, _reduction_to(query.tol, findings))

        # With all costs, a later round means that an earlier one was wrong to trust its last step.
        is_first_round = state.progress.counts.rounds + query.opens_round == 1
        # Rounds that are still finding constraints or costs are not idle for want of a better step.
        is_still_screening = is_screened & (is_sampled | ~findings.is_feasible)
        idle_rounds = jnp.where(is_still_screening, 0, stall.idle_rounds).astype(jnp.int32)

        convexifies = row.convexifies
        if self.attempt.risk is not None:  # The last equilibrium is near, and must not repel.
            convexifies &= ~self.attempt.risk.is_following
        starts_cold = is_first_trial & (is_restoring | (stall.failures > 0))
        return Task(
            reduction=jnp.where(is_sampled & ~is_restoring, _SAMPLED_REDUCTION, finest),
            finest=finest,
            restoring=is_restoring,
            cold=jnp.where(starts_cold, row.least_distance, 0),
            trusting=is_screened & (is_sampled | is_first_round) & ~is_restoring,
            partial=is_screened and ~is_restoring,
            radius=safeguards.step_radius(formulation, iterate, findings),
            convexify=None if formulation.is_convex else convexifies,
            attempt=jnp.maximum(stall.failures, idle_rounds),
            pause=formulation.steps_between_pauses,
        )


def _reduction_to(tol: Scalar, findings: Findings) -> Scalar:
    """The factor by which a round must reduce the residual, if it is to be the last.

    A Newton step costs far less than a pass over the scenarios, so a round always aims high.
    """
    is_double = Precision.of(tol.dtype).eps < np.finfo(np.float32).eps
    return jnp.clip(_MARGIN * tol / findings.residual, 1e-14, 1e-4 if is_double else 1e-2)


def _own(state: State) -> NewtonState:
    assert isinstance(state.solver, NewtonState)
    return state.solver


def _without_place(search: Search) -> Search:
    """A search without the two fields that the loop carries for it."""
    return search._replace(trial=None, outcome=None)  # type: ignore[arg-type]
