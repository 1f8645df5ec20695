"""The formulation of a smooth game of one stage: a working set, and a sample of the costs.

`Screened` presents such a game to the solver's loop, in `_loop`. Few scenarios bind at an
equilibrium, so the loop works in *rounds*. A round opens with a *full pass*, which evaluates the
game in every scenario. That gives the true residual, and picks the *working set*: a few scenarios,
and the constraints among theirs to impose. The round then solves the `WorkingGame` under those
constraints, with costs that a sample of the scenarios estimates. This is constraint generation.
While passes keep finding violations, the loop *interrupts* its round every few Newton steps and
opens it again, so that the working set moves with the iterates. Some violated scenarios come in by
lot, as in Clarkson's algorithm for linear programmes.

The loop's `Query` says which problem it wants. If it `is_costless`, the loop is only minimising the
violation, so the costs are left out and every multiplier acts on all players. If it `is_held`, the
user has fixed x.

The *KKT function* is stationarity, followed by minus the constraints. Stationarity is the mean
pseudogradient plus the *multiplier term*, which is the constraints' gradients times their
multipliers. The stopping test divides each equation's error by the size of its *terms*, which are
all that is added up in it. A *fault* is a pair: the first scenario in which a function was not
finite, and the number of that function.

In shapes, n counts the variables, m the constraints of one scenario, and S all scenarios. The
working set has k scenarios, and r of their constraints are *selected* to be imposed.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._kkt.system import Vector
from .._newton.linearisation import Linearisation
from .._newton.scaling import Scaling
from .._newton.stopping import Errors, relative_error
from .._problem.formulation import Answer, Evaluation, Formulation, Query, Values
from .._problem.full_pass import NO_FAULT, Fault, first_fault, multiplier_terms, run_full_pass
from .._problem.problem import Problem
from .._problem.start import Start
from .._runtime.arrays import finite_part, take_rows
from .._runtime.control import select, update_small_if
from .._runtime.mesh import PerScenario, from_first_device
from .._runtime.precision import Precision
from .._runtime.scalars import AnyFlag, Flag, Scalar
from .cost_sample import SampledCosts, sample_costs
from .duplicates import merge_duplicates
from .memory import ConstraintScales, CostModel, Memory, Round
from .outside import violations_by_own_terms
from .sample_size import LastGood, has_many_costs, review_sample, sample_step
from .screening import Evidence, screen
from .selection import Selection
from .working_constraints import WorkingConstraints
from .working_game import WorkingGame
from .working_set import (
    ScenarioMultipliers,
    WorkingSet,
    num_working_constraints,
    steps_between_passes,
)


class _Snapshot(NamedTuple):
    """What the loop saves with its best point, so that `answer` can report that point later.

    Attributes:
        indices: The working scenarios at that point.
        selection: The constraints to which its multipliers belong.
        costs: Each player's mean cost there.
        multipliers: The multipliers of all scenarios if `has_all_multipliers`, and otherwise
            `None`.
    """

    indices: Int[Array, " k"]
    selection: Selection
    costs: Float[Array, " players"]
    multipliers: Float[Array, "S m"] | None


class _Constraints(NamedTuple):
    """The selected constraints at a point.

    Attributes:
        values: Their values, which are NaN where a derivative that is needed is not finite.
        jacobian: Their gradients.
        hessian: The Jacobian of their multiplier term.
        is_enabled: Whether each counts. If several scenarios repeat one constraint, only the first
            copy does.
        multipliers: Their multipliers. The first copy has the sum of those of all its copies.
        fault: The first scenario in which a derivative that is needed is not finite.
    """

    values: Float[Array, " r"]
    jacobian: Float[Array, "r n"]
    hessian: Float[Array, "n n"]
    is_enabled: Bool[Array, " r"] | bool
    multipliers: Float[Array, " r"]
    fault: Fault


class Screened(Formulation):
    """A game of one stage as the loop sees it, through a working set and a sample.

    A point has x, and then the multipliers of the selected constraints.

    Args:
        problem: The game.
        means: Two made-up scenarios: the mean of all the data, and the mean of the first sample's.
            The difference of their gradients corrects the error of that sample.
        has_all_multipliers: Whether scenarios outside the working set may have multipliers too, as
            they do when the solver is ADMM with a subgame for every scenario.
        has_long_rounds: Whether the solver evaluates the game several times in one round.
    """

    def __init__(
        self, problem: Problem, means: PyTree, *, has_all_multipliers: bool, has_long_rounds: bool
    ) -> None:
        model, n = problem.model, problem.num_variables
        selected = num_working_constraints(problem)
        self.problem = problem
        self.means = means
        self.has_all_multipliers = has_all_multipliers
        self.samples_costs = sample_step(problem) > 1
        self.omits_constraints = selected < problem.num_scenarios * problem.num_constraints

        self.num_variables = n
        self.block_size = n + selected
        self.history_layout = model.decisions
        self.is_affine = model.has_quadratic_costs and model.has_affine_constraints
        self.is_convex = model.has_linear_costs and model.has_affine_constraints
        self.is_elastic = np.arange(n + selected) >= n
        takes_costs_from_one = model.has_same_cost_curvature and has_many_costs(problem)
        self.is_screened = self.omits_constraints or self.samples_costs or takes_costs_from_one
        if self.omits_constraints:
            self.steps_between_passes = steps_between_passes(problem)
        # Only a round of several evaluations has passes to skip, and an affine game takes just one.
        # If nothing is left out, a pass costs no more than any other evaluation.
        self.always_runs_full_pass = self.is_affine or not has_long_rounds or not self.is_screened

    def first_point(self, start: Start) -> tuple[Vector, Memory]:
        """The start within its bounds. Its scenarios with the largest multipliers come in first."""
        problem, model = self.problem, self.problem.model
        working = WorkingSet.first(problem)
        multipliers = jnp.zeros(self.block_size - self.num_variables, problem.dtype)
        if start.multipliers is not None:
            working, multipliers = working.with_scenarios(
                ScenarioMultipliers.largest(problem, start.multipliers)
            )

        all_multipliers = None
        if self.has_all_multipliers:
            all_multipliers = start.multipliers
            if all_multipliers is None:
                all_multipliers = jnp.zeros(
                    (problem.scenarios.padded_count, problem.num_constraints), problem.dtype
                )
        x = jnp.clip(start.x, model.lower, model.upper)
        return jnp.concatenate([x, multipliers]), Memory.first(problem, working, all_multipliers)

    def evaluate(self, point: Vector, memory: Memory, query: Query) -> Evaluation:
        """Linearise the working game, after a pass over all scenarios if a round opens here."""
        if self.always_runs_full_pass:
            is_complete: AnyFlag = True
            point, this_round = self._open_round(point, memory, query)
        else:
            is_complete = query.opens_round
            point, this_round = update_small_if(
                query.opens_round,
                lambda _: self._open_round(point, memory, query),
                (point, memory.round),
            )
        x, multipliers = jnp.split(point, [self.num_variables])
        multipliers = jnp.where(query.resets_multipliers, 0, multipliers)
        memory = memory._replace(round=this_round)
        memory = memory._replace(cost_model=self._model_costs(memory, x, is_complete))

        working = this_round.working
        game = WorkingGame(self.problem, working.indices, working.selection)
        is_new = is_complete & this_round.is_newly_screened
        constraints = self._linearise_constraints(game, memory, x, multipliers, query, is_new)
        if memory.jacobian is not None:
            memory = memory._replace(jacobian=constraints.jacobian)
        linearisation = self._assemble(game, memory, x, constraints, query)
        if self.has_all_multipliers:
            linearisation, memory = self._add_all_multipliers(linearisation, memory)

        cost_fault = this_round.full_pass.fault
        # The sample consists of strides, each of which takes evenly spaced scenarios from its own
        # offset. With this many strides it is all scenarios, and its costs are exact.
        all_strides = self.problem.scenarios.live_stride(sample_step(self.problem))
        return Evaluation(
            linearisation=self._with_evaluator(linearisation, game, memory, query),
            memory=memory,
            fault=jnp.where(cost_fault[0] < NO_FAULT, cost_fault, constraints.fault),
            is_complete=is_complete,
            is_rejected=this_round.is_rejected,
            last_good=memory.last_good.x if self.is_screened else None,
            has_sampled_costs=self.samples_costs and this_round.sample_size < all_strides,
            has_new_constraints=self.omits_constraints and this_round.is_newly_screened,
            is_newcomer=working.is_newcomer,
            owner=game.frame.owner,
        )

    def _open_round(self, point: Vector, memory: Memory, query: Query) -> tuple[Vector, Round]:
        """Pass over all scenarios, and choose the next working set and the next sample.

        The pass also shows how well the last sample predicted the pseudogradient. If it did badly,
        the sample grows, and the last round may be rejected. The point that is returned has the
        same x, with the multipliers of the new working set.
        """
        problem, last = self.problem, memory.round
        x, multipliers = jnp.split(point, [self.num_variables])
        working, sample_size, is_rejected = last.working, last.sample_size, last.is_rejected
        full_pass, ranking = run_full_pass(problem, x, memory.scales.weights)
        if self.samples_costs:
            should_undo, wanted_size = review_sample(
                problem,
                size=sample_size,
                last_good=memory.last_good,
                x=x,
                gradient=full_pass.gradient,
                expected=memory.cost_model.gradient_at(x),
            )
            is_rejected = query.follows_step & should_undo
            sample_size = jnp.where(query.follows_step, wanted_size, sample_size)

        # A violation counts from half of what the loop aims at. That aim is `sharpness` times
        # `tol`, where the sharpness is below one only in float32. A violation also counts if it was
        # *overlooked*: `check_omitted` found it only by its scenario's own small terms.
        tolerated = Precision.of(x.dtype).sharpness * query.tol / 2 * memory.scales.divisors
        is_violated = ~(full_pass.worst_violation <= tolerated) | last.is_overlooked
        # A working set stays if a round on it has not failed, and has kept all scenarios feasible.
        # It also stays while its multipliers are to be tested as a proof of infeasibility.
        has_fallen_short = self.omits_constraints & (query.follows_failure | is_violated.any())
        screens_anew = (~query.follows_step | has_fallen_short) & ~query.keeps_constraints
        screens_anew = from_first_device(screens_anew, problem.axes)

        def screen_anew(old: tuple[WorkingSet, Array]) -> tuple[WorkingSet, Array]:
            evidence = Evidence(
                worst=full_pass.worst_violation,
                is_violated=is_violated,
                weights=memory.scales.weights,
                ranking=ranking,
                is_interior=query.follows_interruption,
            )
            old_working, old_multipliers = old
            return screen(problem, x, old_working, old_multipliers, evidence)

        if self.omits_constraints:
            working, multipliers = update_small_if(
                screens_anew, screen_anew, (working, multipliers)
            )
        new_round = Round(
            working=working,
            full_pass=full_pass,
            sample_size=sample_size,
            is_newly_screened=screens_anew,
            is_rejected=is_rejected,
            is_overlooked=jnp.zeros_like(last.is_overlooked),
        )
        return from_first_device((jnp.concatenate([x, multipliers]), new_round), problem.axes)

    def _model_costs(self, memory: Memory, x: Array, is_complete: AnyFlag) -> CostModel:
        """Estimate the mean pseudogradient at x, and its Jacobian, from the sample.

        If a full pass has just been made at x, so that the evaluation `is_complete`, the gradient
        is the true one. Between two passes, it is the sample's gradient plus the shift that made it
        true at the last pass. Quadratic costs have a constant Jacobian, so their gradient is
        extrapolated instead, and they are sampled again only when the sample has grown.
        """
        old, full_pass = memory.cost_model, memory.round.full_pass
        size, shift = memory.round.sample_size, old.shift
        is_finite = full_pass.fault[0] == NO_FAULT

        def sample_anew(costs: SampledCosts) -> SampledCosts:
            return sample_costs(
                self.problem,
                x,
                means=self.means,
                num_strides=size,
                opens_round=is_complete,
                old=costs,
            )

        if self.problem.model.has_quadratic_costs:
            costs = update_small_if(size != old.sample_size, sample_anew, old.costs)
            gradient = old.gradient_at(x)
            # A size of zero forces a new sample, since this one may not have been finite.
            kept_size = jnp.where(is_finite, size, 0)
        else:
            costs = sample_anew(old.costs)
            if not self.always_runs_full_pass:
                shift = jnp.where(is_complete, full_pass.gradient - costs.gradient, shift)
            gradient = costs.gradient + shift
            kept_size = size
        # A cost's gradient may be finite outside its domain, which the line search must not leave.
        true_gradient = jnp.where(is_finite, full_pass.gradient, jnp.nan)
        if not self.always_runs_full_pass:
            true_gradient = jnp.where(is_complete, true_gradient, gradient)
        costs = costs._replace(gradient=true_gradient)
        return CostModel(costs=costs, x=x, shift=shift, sample_size=kept_size)

    def _linearise_constraints(
        self,
        game: WorkingGame,
        memory: Memory,
        x: Array,
        multipliers: Array,
        query: Query,
        is_new: Flag,
    ) -> _Constraints:
        """Differentiate the selected constraints, and merge those that repeat each other.

        For affine constraints, the memory may hold the last Jacobian. It is used again unless the
        selection `is_new`.
        """
        model, selection = self.problem.model, game.selection
        constraints = WorkingConstraints(self.problem, game.scenarios, selection, multipliers)
        linearised = constraints.linearise_for_solve(
            x, shares_multipliers=query.is_costless, old_jacobian=memory.jacobian, is_new=is_new
        )
        values, jacobian = linearised.values, linearised.jacobian

        # A slack constraint needs no derivative: a norm at zero has none.
        needs_derivative = (multipliers != 0) | (game.frame.violations(values) > 0)
        is_broken = needs_derivative & ~jnp.isfinite(jacobian.sum(1))
        scenario = take_rows(memory.round.working.indices, jnp.asarray(selection.scenario))
        # A fault numbers the costs, then the constraint functions, and then the derivatives of all
        # of those in the same order. Here it is a constraint's derivative that is to blame.
        derivative = (
            len(model.structure.names) + model.num_players + model.constraint_layout.part_of_entry
        )
        source = selection.by_constraint(jnp.asarray(derivative.astype(np.int32)))

        values, jacobian = jnp.where(is_broken, jnp.nan, values), finite_part(jacobian)
        is_enabled, multipliers = merge_duplicates(selection, values, jacobian, multipliers)
        return _Constraints(
            values=values,
            jacobian=jacobian,
            hessian=linearised.hessian,
            is_enabled=is_enabled,
            multipliers=multipliers,
            fault=first_fault(jnp.where(is_broken, scenario, NO_FAULT), source),
        )

    def _assemble(
        self, game: WorkingGame, memory: Memory, x: Array, constraints: _Constraints, query: Query
    ) -> Linearisation:
        """The working game's linearisation, with the sampled costs unless the query is costless."""
        costs, full_pass = memory.cost_model.costs, memory.round.full_pass
        # The part of the scenarios' gradients that cancels in their mean still counts as terms.
        cancelled = jnp.maximum(full_pass.gradient_size - jnp.abs(full_pass.gradient), 0)
        gradient = jnp.where(query.is_costless, 0, costs.gradient)
        gradient_size = jnp.where(query.is_costless, 0, jnp.abs(costs.gradient) + cancelled)
        hessian = jnp.where(query.is_costless, 0, costs.hessian)

        def with_hessian(cost_hessian: Float[Array, "n n"]) -> Linearisation:
            return game.frame.linearisation(
                jnp.concatenate([x, constraints.multipliers]),
                gradient=gradient,
                gradient_size=gradient_size,
                hessian=cost_hessian + constraints.hessian,
                constraints=constraints.values,
                jacobian=constraints.jacobian,
                is_enabled=constraints.is_enabled,
                shares_multipliers=query.is_costless,
            )

        linearisation = with_hessian(hessian)
        if not self.samples_costs:
            return linearisation
        # A larger Hessian lets the stopping test allow a larger error. So that test sees only the
        # part of each row that the whole game is likely to have, judging by the sample.
        return linearisation._replace(
            absolute_system=with_hessian(costs.supported[:, None] * hessian).absolute_system
        )

    def _add_all_multipliers(
        self, linearisation: Linearisation, memory: Memory
    ) -> tuple[Linearisation, Memory]:
        """Count the multipliers of all scenarios, and not only those of the working set.

        They add to stationarity and to the size of its terms. A constraint that has a multiplier
        must also bind, so its distance from its limit counts as a violation.
        """
        n, point, full_pass = self.num_variables, linearisation.point, memory.round.full_pass
        multiplier_term, term_sizes, gap = multiplier_terms(
            self.problem, point[:n], memory.multipliers
        )
        outside_size = jnp.maximum(
            term_sizes - linearisation.absolute_system.times_multipliers(jnp.abs(point[n:])), 0
        )
        linearisation = linearisation._replace(
            kkt_values=linearisation.kkt_values.at[:n].set(
                linearisation.gradient + multiplier_term
            ),
            term_sizes=linearisation.term_sizes.at[:n].add(outside_size),
        )
        full_pass = full_pass._replace(
            worst_violation=jnp.maximum(
                full_pass.worst_violation, jnp.where(gap > 0, gap, -jnp.inf)
            )
        )
        return linearisation, memory._replace(round=memory.round._replace(full_pass=full_pass))

    def _with_evaluator(
        self, linearisation: Linearisation, game: WorkingGame, memory: Memory, query: Query
    ) -> Linearisation:
        """Add what the stopping test needs in order to evaluate the KKT function nearby.

        The true pseudogradient takes a pass over all scenarios. So unless the test `needs_costs`,
        it is only predicted from the sample's Hessian.
        """
        here, multipliers = game.split(linearisation.point)
        hessian = jnp.where(query.is_costless, 0, memory.cost_model.costs.hessian)

        def evaluate(x: Float[Array, " n"], needs_costs: Flag) -> Vector:
            predicted = linearisation.gradient + hessian @ (x - here)
            needs_costs = from_first_device(needs_costs, self.problem.axes)
            gradient = update_small_if(needs_costs, lambda _: game.mean_gradient(x), predicted)
            if self.has_all_multipliers:  # Add the term of those outside the working set.
                multiplier_term = linearisation.system.times_multipliers(multipliers)
                inside = linearisation.gradient + multiplier_term
                gradient += linearisation.kkt_values[: len(x)] - inside
            return game.kkt_function(jnp.concatenate([x, multipliers]), gradient)

        return linearisation._replace(
            evaluate=evaluate,
            is_held=query.is_held,
            is_affine=self.is_affine,
            has_affine_constraints=self.problem.model.has_affine_constraints,
        )

    def check_omitted(
        self, evaluation: Evaluation, query: Query, scaling: Scaling, errors: Errors
    ) -> tuple[Memory, Scalar]:
        """Measure the violations in all scenarios, and note the scales of this point.

        Each constraint's worst violation is first divided by the largest divisor that the stopping
        test gave it in the working set, or by that of its own value if this is larger. If the point
        would then pass, each scenario is measured again by its own terms. The largest of these
        relative violations is returned, with the new memory.

        If all is well at this point, it also becomes the one to which a rejected round goes back.
        """
        memory, linearisation, n = evaluation.memory, evaluation.linearisation, self.num_variables
        working, full_pass = memory.round.working, memory.round.full_pass
        is_good = evaluation.is_complete & ~memory.round.is_rejected & ~query.is_costless
        is_good &= evaluation.fault[0] == NO_FAULT
        if self.is_screened:
            here = LastGood(
                x=linearisation.point[:n],
                gradient=full_pass.gradient,
                equation_scales=scaling.equations[:n],
            )
            memory = memory._replace(last_good=select(is_good, here, memory.last_good))

        divisors, rounding = working.selection.largest_by_constraint(
            [errors.divisor[n:], errors.rounding[n:]]
        )
        weights = working.constraint_weights(scaling.equations[n:])
        memory = memory._replace(scales=ConstraintScales(divisors=divisors, weights=weights))
        if not (self.omits_constraints or self.has_all_multipliers):
            return memory, jnp.zeros((), divisors.dtype)

        of_value = Precision.of(divisors.dtype).error_divisor(jnp.abs(full_pass.worst_violation))
        omitted = relative_error(full_pass.worst_violation, jnp.maximum(divisors, of_value))
        omitted = jnp.where(evaluation.is_complete, omitted, 0)
        # The working set's scale is no measure for a scenario whose constraints are far smaller.
        may_stop = is_good & (jnp.maximum(errors.residual, omitted.max(initial=0)) <= query.tol)
        omitted = update_small_if(
            from_first_device(may_stop & (full_pass.worst_violation > 0).any(), self.problem.axes),
            lambda old: jnp.maximum(
                old, violations_by_own_terms(self.problem, linearisation, rounding)
            ),
            omitted,
        )
        is_overlooked = memory.round.is_overlooked | (may_stop & (omitted > query.tol))
        memory = memory._replace(round=memory.round._replace(is_overlooked=is_overlooked))
        return memory, omitted.max(initial=0)

    def snapshot(self, memory: Memory) -> _Snapshot:
        return _Snapshot(
            indices=memory.round.working.indices,
            selection=memory.round.working.selection,
            costs=memory.round.full_pass.costs,
            multipliers=memory.multipliers,
        )

    def answer(
        self,
        point: Vector,
        bound_duals: Vector,
        snapshot: _Snapshot,
        memory: Memory,
        is_infeasible: Flag,
    ) -> Answer:
        """The point as users see it. A scenario is reported as binding if it has a multiplier."""
        n, scenarios = self.num_variables, self.problem.scenarios
        if snapshot.multipliers is None:
            table = snapshot.selection.to_table(point[n:])
            multipliers = scenarios.scatter(snapshot.indices, table)
            has_multiplier = scenarios.scatter(snapshot.indices, table.any(1, keepdims=True))
        else:
            multipliers = snapshot.multipliers
            has_multiplier = multipliers != 0
        values = values_of(
            self.problem,
            x=point[:n],
            costs=snapshot.costs,
            lower=jnp.maximum(bound_duals[:n], 0),
            upper=jnp.maximum(-bound_duals[:n], 0),
            multipliers=multipliers,
        )
        return Answer(
            values=values,
            binding=PerScenario(has_multiplier.any(1)),
            for_derivatives=(snapshot.indices, snapshot.selection),
        )

    def decisions_for_history(self, point: Vector) -> Float[Array, " n"]:
        return point[: self.num_variables]

    def synchronise(self, point: Vector, memory: Memory) -> tuple[Vector, Memory]:
        """Give all devices the first one's state, except for their own scenarios' multipliers."""
        point, shared = from_first_device(
            (point, memory._replace(multipliers=None)), self.problem.axes
        )
        return point, shared._replace(multipliers=memory.multipliers)


def values_of(
    problem: Problem, *, x: Array, costs: Array, lower: Array, upper: Array, multipliers: Array
) -> Values:
    """Values as the user wrote them, from flat vectors and each scenario's multipliers."""
    decisions, outputs = problem.model.decisions, problem.model.constraint_layout
    if problem.data is None:
        constraints = outputs.unflatten(multipliers[0])
    else:
        constraints = PerScenario(outputs.unflatten(multipliers))
    return Values(
        x=decisions.unflatten(x),
        costs=costs,
        lower=decisions.unflatten(lower),
        upper=decisions.unflatten(upper),
        constraints=constraints,
    )
