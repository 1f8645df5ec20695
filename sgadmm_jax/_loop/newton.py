"""Newton's method as the loop's solver.

The method is Josephy's, and is in `_newton.search`. Its work nests like this:

    a round       is one search, which goes on until it converges or gives up
      a turn      evaluates the game at one trial point. If the line search accepts that point,
                  the turn solves the game linearised there, which gives the next trial
        a step    is one factorisation, by the interior-point method that solves the linearised game

An affine game equals its linearisation, so each of its rounds is a single turn, unless it pauses or
is interrupted. This module decides what to ask of each search, from the phase and from how the
rounds before it went. *Restoration* is the phase that leaves out the costs and minimises the
violation of the constraints, so its problem is *costless*. A *screened* game imposes the
constraints of only a few scenarios in each round, and may take its costs from a *sample* of the
scenarios. While those constraints keep changing, `budget` *interrupts* the round every few steps,
so that a pass over all scenarios can exchange them. The round then opens again, with a new search
from the same point.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._kkt.system import Vector
from .._newton import affine
from .._newton.scaling import ScalingScheme
from .._newton.search import Outcome, Search, Task, advance, placeholder_iterate
from .._newton.stopping import Errors
from .._newton.terms import LARGEST_SCALE
from .._problem.formulation import Evaluation, Formulation, Memory, Query
from .._problem.start import Start
from .._results.result import Counts
from .._runtime.arrays import zeros_like_result
from .._runtime.control import select
from .._runtime.scalars import Code, Count, Flag, Scalar
from . import safeguards
from .budget import Budget
from .findings import Findings
from .inputs import Inputs
from .phases import Move, RoundEnd, is_on_game
from .schedule import Tactics, tactics_after
from .solver import Solver, Step, patience_in_rounds
from .state import Iterate, SolverState, State
from .termination import StoppingRules

# The factors by which a round aims to reduce its error.
_SAMPLED_REDUCTION = 1e-3  # There is no use in following sampled costs more closely.
_RESTORATION_REDUCTION = 1e-12  # Farkas's test needs multipliers that are nearly exact.
_FINEST_REDUCTION = 1e-14
_COARSEST_REDUCTION = {np.dtype(np.float64): 1e-4, np.dtype(np.float32): 1e-2}
_MARGIN = 0.03  # A round that may be the last aims at this part of the tolerance.
# New constraints can move the answer much further than they are violated. From a start that is only
# as deep inside the bounds as that violation, the interior-point method jams against them.
_DEPTH_FOR_NEW_CONSTRAINTS = 3.0


class NewtonState(NamedTuple):
    """What Newton's method carries.

    Attributes:
        search: The present search. The loop's own state has its trial point and its outcome.
        softness: How far restoration may violate each constraint for a unit of its multiplier.
            It is kept for a whole round, or is `None` if the game is affine.
        is_refining: Whether the present round measures each equation by its own terms.
        budget: The steps that rounds may take, or `None` if no constraints are left out.
    """

    search: Search
    softness: Vector | None
    is_refining: Flag
    budget: Budget | None

    @property
    def can_pause(self) -> bool:
        return self.search.paused is not None


class Newton(Solver):
    """Newton's method on the formulation, one trial point in each turn.

    In a plain call on a large game, the solve of one linearised game can take long. It then
    *pauses* after some steps, so that the loop can look at the clock, and goes on in the next turn.
    """

    can_sharpen = True

    def __init__(self, formulation: Formulation, inputs: Inputs) -> None:
        super().__init__(formulation, inputs)
        # A game with no constraints is never infeasible, so it does not compile restoration.
        self.can_restore = formulation.has_blocks or formulation.problem.num_constraints > 0
        can_pause = formulation.steps_between_pauses is not None
        self.has_long_rounds = can_pause or not formulation.is_affine
        self.stopping_rules = StoppingRules(
            patience=patience_in_rounds(formulation), can_cut_round=formulation.has_blocks
        )

    def init(
        self,
        start: Start,
        point: Vector,
        memory: Memory,
        evaluate: Callable[[SolverState], Iterate],
    ) -> NewtonState:
        """A search at the first point, with room for a paused solve if this game may need it."""
        formulation = self.formulation
        search = Search.starting_at(point, formulation.num_variables, formulation.is_affine)
        budget = None
        if (steps := formulation.steps_between_passes) is not None:
            budget = Budget.first(steps, is_affine=formulation.is_affine, dtype=point.dtype)
        state = NewtonState(
            search=_without_trial(search),
            softness=None if formulation.is_affine else jnp.ones_like(point),
            is_refining=jnp.array(False),
            budget=budget,
        )
        if formulation.steps_between_pauses is None:
            return state

        def paused() -> affine.AffineIterate:
            iterate = evaluate(state)
            return placeholder_iterate(self.method.subgame, iterate.linearisation, iterate.scaling)

        return state._replace(search=state.search._replace(paused=zeros_like_result(paused)))

    def scaling_scheme(
        self, state: State, query: Query, evaluation: Evaluation, errors: Errors
    ) -> ScalingScheme:
        """How to scale the game for the search. `ScalingScheme` explains each choice.

        Scales are generous at first, tight after a round that left small terms inexact, and after a
        failure follow the `Tactics` that the table in `schedule` gives.
        """
        formulation, newton = self.formulation, _newton_state(state)
        # The round that has just ended is counted only after this point has been checked.
        failures = state.progress.stall.failures + (query.opens_round & query.follows_failure)
        tactics, has_costs = self._tactics_after(failures), ~query.is_costless
        needs_refining = safeguards.needs_refining(state.progress, query, evaluation)
        is_refining = jnp.where(query.opens_round, needs_refining, newton.is_refining)
        is_tight = jnp.where(has_costs, tactics.has_tight_scales, tactics.restores_tightly)

        unmet = None
        if formulation.has_blocks:
            unmet = errors.scaled[: formulation.num_variables] > query.tol
            unmet &= tactics.holds_ancestors & has_costs
        trust = None
        if not formulation.is_affine:  # The more a search is damped, the less a scale may grow.
            trust = jnp.where(has_costs, jnp.clip(1 / newton.search.damping, 1, LARGEST_SCALE), 1)
        return ScalingScheme(
            has_tight_scales=is_refining | is_tight,
            has_long_scales=tactics.has_long_scales & has_costs,
            scales_by_own_terms=is_refining,
            unmet=unmet,
            trust=trust,
            trust_limits_all=failures > 0,
            is_costless=query.is_costless,
        )

    def step(self, iterate: Iterate, findings: Findings, state: State, move: Code) -> Step:
        """Open a round if the last has ended, and advance its search by one trial.

        For any move but `STEP` the search is allowed no steps, and its round is over.
        """
        formulation, progress, query = self.formulation, state.progress, iterate.query
        newton, takes_step = _newton_state(state), move == int(Move.STEP)
        tactics = self._tactics_after(progress.stall.failures)

        damping = safeguards.opening_damping(formulation, query, findings, progress)
        damping = jnp.where(query.follows_interruption, newton.search.damping, damping)
        search = newton.search._replace(trial=iterate.linearisation.point, outcome=progress.outcome)
        search = search.reopen_if(query.opens_round, damping)
        is_first_trial = search.trials == 0
        softness = self._softness(iterate, newton, is_first_trial)
        budget = _budget_for_turn(newton.budget, iterate, findings, state)
        task = self._task(iterate, findings, state, tactics, is_first_trial)._replace(
            softness=jnp.where(query.is_costless, softness, 0),
            max_steps=jnp.where(takes_step, self._most_steps(state), 0),
            budget=None if budget is None else budget.left,
        )
        search = self._advance(search, task, iterate, state, tactics)

        gives_up = safeguards.is_price_running_away(formulation, iterate, findings, state, search)
        outcome = jnp.where(gives_up, Outcome.FAILED, search.outcome)
        outcome = jnp.where(takes_step, outcome, Outcome.CONVERGED)
        has_failed = outcome == Outcome.FAILED
        has_finished = takes_step & (outcome != Outcome.RUNNING) & ~has_failed
        is_newton_on_game = takes_step & is_on_game(progress.phase)
        drops_multipliers = safeguards.drops_multipliers(formulation, findings, progress)
        drops_multipliers &= outcome != Outcome.INTERRUPTED
        return Step(
            has_moved=takes_step,
            point=search.trial,
            state=NewtonState(
                search=_without_trial(search),
                softness=None if newton.softness is None else softness,
                is_refining=iterate.scheme.scales_by_own_terms,
                budget=None if budget is None else budget.spend(search.steps),
            ),
            memory=state.memory,
            counts=self._counts(search.steps, begins_round=takes_step & findings.ends_round),
            outcome=outcome,
            end=RoundEnd(has_finished=has_finished, has_failed=has_failed),
            is_newton_on_game=is_newton_on_game,
            resets_multipliers=is_newton_on_game & drops_multipliers,
        )

    def _advance(
        self, search: Search, task: Task, iterate: Iterate, state: State, tactics: Tactics
    ) -> Search:
        """Advance the search, on the linearisation and the scaling as the safeguards amend them."""
        formulation, scaling, terms = self.formulation, iterate.scaling, iterate.terms
        values = safeguards.with_push(formulation, iterate, state.progress, search.trials == 0)
        values = safeguards.without_tolerated_errors(formulation, iterate, values)
        emphasis = safeguards.emphasis(formulation, iterate, tactics)
        return advance(
            self.method.subgame,
            search,
            iterate.linearisation._replace(kkt_values=values),
            scaling._replace(unknowns=scaling.unknowns * emphasis),
            terms.present + terms.linear,  # The size of each equation's terms sets its rounding.
            task,
        )

    def _task(
        self,
        iterate: Iterate,
        findings: Findings,
        state: State,
        tactics: Tactics,
        is_first_trial: Flag,
    ) -> Task:
        """What is wanted of the search. `Task` explains each field."""
        formulation, query, stall = self.formulation, iterate.query, state.progress.stall
        is_restoring, is_screened = query.is_costless, formulation.is_screened
        is_sampled = jnp.asarray(iterate.evaluation.has_sampled_costs)
        finest = jnp.where(is_restoring, _RESTORATION_REDUCTION, _reduction_to(query.tol, findings))

        # Where the start is the equilibrium of a game with a little less risk, making each
        # player's problem convex would only push the steps away from the new one.
        convexifies = tactics.convexifies
        if self.attempt.risk is not None:
            convexifies &= ~self.attempt.risk.is_following
        # A point at which a round has failed may be jammed against bounds that should be slack.
        starts_far_inside = is_first_trial & (is_restoring | (stall.failures > 0))
        # A deep start drifts to the middle of a face of equilibria, from which the next exchange
        # can lead away again. So it is given up while whole rounds gain nothing.
        has_exchanged = iterate.evaluation.has_new_constraints & query.follows_step & is_first_trial
        starts_deep = has_exchanged & (query.follows_interruption | (stall.idle_rounds == 0))
        return Task(
            reduction=jnp.where(is_sampled & ~is_restoring, _SAMPLED_REDUCTION, finest),
            finest_reduction=finest,
            is_restoring=is_restoring,
            starts_far_inside=starts_far_inside,
            start_depth=jnp.where(starts_deep, _DEPTH_FOR_NEW_CONSTRAINTS, 1),
            radius=safeguards.step_radius(formulation, iterate, findings),
            convexify=None if formulation.is_convex else convexifies,
            may_overshoot=safeguards.may_overshoot(formulation, iterate, findings, state.progress),
            # A screened game is evaluated again where its round ends, with a pass. After a round
            # that has gained nothing, every trial is judged.
            may_skip_last_trial=is_screened and ~is_restoring & (stall.idle_rounds == 0),
            steps_between_pauses=formulation.steps_between_pauses,
        )

    def _tactics_after(self, failures: Count) -> Tactics:
        formulation = self.formulation
        dtype = formulation.problem.dtype
        return tactics_after(failures, has_blocks=formulation.has_blocks, dtype=dtype)

    def _softness(self, iterate: Iterate, newton: NewtonState, is_first_trial: Flag) -> Vector:
        """How far restoration may violate each constraint for a unit of its multiplier.

        It is the square of the constraint's scale, so that restoration minimises scaled violations.
        The scales are those of the round's first point, or its objective would change as it went.
        """
        is_elastic = iterate.linearisation.system.broadcast(
            jnp.asarray(self.formulation.is_elastic)
        )
        softness = jnp.where(is_elastic, iterate.scaling.equations**2, 0)
        if newton.softness is None:
            return softness
        return jnp.where(is_first_trial, softness, newton.softness)

    def _most_steps(self, state: State) -> Count | int:
        """The most steps for the present linearised game, counting those before any pause.

        With a block for each scenario every step is an iteration, so the limit on those applies
        too.
        """
        if not self.formulation.has_blocks:
            return affine.MOST_STEPS
        paused, progress = _newton_state(state).search.paused, state.progress
        before_pause = 0 if paused is None else paused.steps
        left = progress.limit - progress.counts.iterations
        return jnp.minimum(affine.MOST_STEPS, before_pause + left)

    def _counts(self, steps: Count, *, begins_round: Flag) -> Counts:
        """The work of one turn. An iteration is an update that visits every scenario.

        With a block for each scenario, every step is one. Otherwise every round is, however often
        it is interrupted.
        """
        if self.formulation.has_blocks:
            return Counts(iterations=steps, newton_steps=steps)
        return Counts(iterations=begins_round, rounds=begins_round, newton_steps=steps)


def _reduction_to(tol: Scalar, findings: Findings) -> Scalar:
    """The factor by which a round must reduce the residual, if it is to be the last.

    A Newton step costs far less than a pass over the scenarios, so a round aims to reduce it by at
    least `_COARSEST_REDUCTION`, even if less would do.
    """
    wanted = _MARGIN * tol / findings.residual
    return jnp.clip(wanted, _FINEST_REDUCTION, _COARSEST_REDUCTION[tol.dtype])


def _budget_for_turn(
    budget: Budget | None, iterate: Iterate, findings: Findings, state: State
) -> Budget | None:
    """The budget of steps, renewed wherever a round opens, except at the start.

    The working set is *moving* if the pass has brought in a constraint that is violated. But a
    round that follows a failure, or that restores, must go to its end so that it can be judged.
    """
    if budget is None:
        return None
    query, progress = iterate.query, state.progress
    evaluation = iterate.evaluation
    assert evaluation.is_newcomer is not None
    violations = iterate.errors.scaled_violations[-len(evaluation.is_newcomer) :]
    has_violated_newcomer = (evaluation.is_newcomer & (violations > query.tol)).any()
    is_moving = evaluation.has_new_constraints & has_violated_newcomer
    must_finish = query.is_costless | (progress.stall.failures > 0)
    renewed = budget.renew(findings.violation, is_moving=is_moving & ~must_finish)
    return select(query.opens_round & (progress.counts.iterations > 0), renewed, budget)


def _newton_state(state: State) -> NewtonState:
    assert isinstance(state.solver, NewtonState)
    return state.solver


def _without_trial(search: Search) -> Search:
    """A search without its trial point and its outcome, which the loop carries for it."""
    return search._replace(trial=None, outcome=None)  # type: ignore[arg-type]
