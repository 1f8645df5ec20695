"""A smooth game of one stage, seen through a working set of rows and a sample of the costs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._kkt.dense import Dense
from .._kkt.system import Vector
from .._newton.linearisation import Linearisation, box_of
from .._newton.scaling import Units
from .._newton.stopping import Errors, relative
from .._problem.problem import Problem
from .._problem.survey import NOWHERE, Survey, first_fault, load, survey
from .._problem.view import Aim, Answer, Cue, Look, Start, Values, View
from .._runtime.arrays import finite_part, take_rows
from .._runtime.control import branch, choose
from .._runtime.mesh import Each, agree
from .._runtime.precision import Precision
from .._runtime.reductions import reduced
from .outside import own_violations
from .sample import Costs, look_back, sample_step, sampled
from .screening import Held, WorkingSet, screen, working_rows
from .working_rows import WorkingRows, merge_duplicates


class Round(NamedTuple):
    """What is settled when a round opens.

    Attributes:
        parts: The size of the cost sample.
        screened: Whether the working set was chosen anew.
        astray: See `Look`.
        overlooked: The rows that some scenario violates, but only by its own small scale.
    """

    working: WorkingSet
    seen: Survey
    parts: Int[Array, ""]
    screened: Bool[Array, ""]
    astray: Bool[Array, ""]
    overlooked: Bool[Array, " m"]


class Memory(NamedTuple):
    """What is carried from one point to the next.

    Attributes:
        costs: The sample's at `x`, with a gradient that is shifted to be exact where the round
            opened. If they are quadratic, their curvature is kept while `parts` stays.
        anchor: The last opening at which all was well, its pseudogradient, and that's unit.
        rows: For each of a scenario's rows, its largest unit and scale.
        gradients: Those of the selected rows, if they are worth keeping.
        multipliers: Those of all scenarios, if ADMM has them.
    """

    round: Round
    costs: Costs
    x: Float[Array, " n"]
    shift: Float[Array, " n"]
    parts: Int[Array, ""]
    anchor: Float[Array, "3 n"]
    rows: Float[Array, "3 m"]
    gradients: Float[Array, "r n"] | None
    multipliers: Float[Array, "S m"] | None


class Screened(View):
    """`dense` says that the multipliers are ADMM's, and so not confined to the working set."""

    def __init__(self, problem: Problem, centres: PyTree, dense: bool, by_newton: bool) -> None:
        model, n, r = problem.model, problem.variables, working_rows(problem)
        self.problem, self.model, self.centres, self.dense = problem, model, centres, dense
        self.variables, self.pooled, self.yields = n, n + r, np.arange(n + r) >= n
        self.affine = model.quadratic_costs and model.affine_rows
        self.convex, self.step = model.linear_costs and model.affine_rows, sample_step(problem)
        self.partial = r < problem.count * problem.rows
        self.screens = self.partial or self.step > 1
        # Whether a round opens at every point, or might as well.
        self.always = self.affine or not by_newton or not self.screens

    def begin(self, start: Start) -> tuple[Vector, Memory]:
        problem, n, dtype = self.problem, self.variables, self.problem.dtype
        working, given = WorkingSet.first(problem), start.each.rows[1]
        multipliers = jnp.zeros(self.pooled - n, dtype)
        if given is not None:
            working, multipliers = working.holding(Held.heaviest(problem, given))
        elif self.dense:
            given = jnp.zeros((problem.scenarios.padded, problem.rows), dtype)
        x = jnp.clip(start.x, self.model.lower, self.model.upper)
        no, one, rows = jnp.array(False), jnp.ones(n, dtype), jnp.ones((3, problem.rows), dtype)
        costs = jnp.full(self.model.players, jnp.nan, dtype)
        seen = Survey(costs, one, one, rows[0], jnp.full(2, NOWHERE))
        keeps = self.model.affine_rows and WorkingRows.goes_by_row(problem)
        return jnp.concatenate([x, multipliers]), Memory(
            round=Round(
                working=working,
                seen=seen,
                parts=jnp.int32(1),
                screened=no,
                astray=no,
                overlooked=jnp.zeros(problem.rows, bool),
            ),
            costs=Costs(one, jnp.zeros((n, n), dtype), one, no),
            x=one,
            shift=one,
            parts=jnp.int32(0),
            anchor=jnp.ones((3, n), dtype),
            rows=rows * np.array([[1], [1e-11], [1]], dtype),
            gradients=jnp.zeros((len(multipliers), n), dtype) if keeps else None,
            multipliers=given if self.dense else None,
        )

    def _open(self, point: Vector, memory: Memory, cue: Cue) -> tuple[Vector, Round]:
        """One pass over the data, and the next working set."""
        problem, (x, multipliers) = self.problem, jnp.split(point, [self.variables])
        working, _, parts, screened, astray, overlooked = memory.round
        _, scale, weight = memory.rows
        seen, ranking = survey(problem, x, weight)
        if self.step > 1:
            given = (memory.anchor, x, seen.gradient, self._expected(memory, x), cue.failed)
            astray, wanted = look_back(problem, parts, *given)
            astray, parts = cue.stepped & astray, jnp.where(cue.stepped, wanted, parts)
        tolerated = Precision.of(x.dtype).sharpness * cue.tol / 2 * scale
        violated = ~(seen.worst <= tolerated) | overlooked
        # A working set that has kept all scenarios feasible stays, and so does a proof's.
        screened = ~cue.stepped | (self.partial & (cue.failed | violated.any()))
        screened = agree(screened & (cue.aim != Aim.PROOF), problem.axes)

        def anew(_: Any) -> tuple[WorkingSet, Array]:
            held = Held(working.index, working.selection.spread(multipliers))
            return screen(problem, x, working, held, seen, ranking, weight, violated)

        if self.partial:
            working, multipliers = branch(screened, anew, (working, multipliers))
        new = Round(
            working=working,
            seen=seen,
            parts=parts,
            screened=screened,
            astray=astray,
            overlooked=jnp.zeros_like(overlooked),
        )
        return agree((jnp.concatenate([x, multipliers]), new), problem.axes)

    def _expected(self, memory: Memory, x: Array) -> Float[Array, " n"]:
        return memory.costs.gradient + memory.costs.curvature @ (x - memory.x)

    def _costs(self, memory: Memory, x: Array, opening: Any) -> Memory:
        """With the sample's costs at x."""
        _, seen, parts, *_ = memory.round

        def anew(old: Costs) -> Costs:
            return sampled(self.problem, self.centres, parts, x, opening, old)

        if self.model.quadratic_costs:
            costs, shift = branch(parts != memory.parts, anew, memory.costs), memory.shift
            gradient = self._expected(memory, x)
            # What is not finite here may be so elsewhere, and is then not worth keeping.
            parts = jnp.where(seen.fault[0] == NOWHERE, parts, 0)
        else:
            costs = anew(memory.costs)
            shift = jnp.where(opening, seen.gradient - costs.gradient, memory.shift)
            gradient, shift = costs.gradient + shift, memory.shift if self.always else shift
        # A cost's gradient may be finite outside its domain, which the line search must not leave.
        true = jnp.where(seen.fault[0] == NOWHERE, seen.gradient, jnp.nan)
        gradient = true if self.always else jnp.where(opening, true, gradient)
        return memory._replace(
            costs=costs._replace(gradient=gradient), x=x, shift=shift, parts=parts
        )

    def look(self, point: Vector, memory: Memory, cue: Cue) -> Look:
        problem, model, opening = self.problem, self.model, self.always or cue.opening
        if self.always:
            point, now = self._open(point, memory, cue)
        else:
            point, now = branch(
                cue.opening, lambda _: self._open(point, memory, cue), (point, memory.round)
            )
        x, multipliers = jnp.split(point, [self.variables])
        memory = self._costs(memory._replace(round=now), x, opening)
        multipliers, (working, seen, *_) = jnp.where(cue.forget, 0, multipliers), now
        selection, costs = working.selection, memory.costs
        found = WorkingRows(
            problem, working, x, multipliers, memory.gradients, opening & now.screened
        )
        rows, jacobian, bending = found.linearised(x, cue.costless)
        frame = model.frame.with_rows(selection.row)
        # A slack row needs no derivative: a norm at zero has none.
        broken = ((multipliers != 0) | (frame.violations(rows) > 0)) & ~jnp.isfinite(
            jacobian.sum(1)
        )
        scenario = take_rows(working.index, jnp.asarray(selection.scenario))
        source = len(model.structure.names) + model.players + model.outputs.part_of_entry
        source = selection.by_row(jnp.asarray(source.astype(np.int32)))
        fault = first_fault(jnp.where(broken, scenario, NOWHERE), source)
        rows, jacobian = jnp.where(broken, jnp.nan, rows), finite_part(jacobian)
        enabled, multipliers = merge_duplicates(selection, rows, jacobian, multipliers)

        normals = jnp.where(cue.costless, jacobian, frame.normals(jacobian))
        spread = jnp.maximum(seen.gradient_size - jnp.abs(seen.gradient), 0)
        gradient, size, curvature = (
            jnp.where(cue.costless, 0, a)
            for a in (costs.gradient, jnp.abs(costs.gradient) + spread, costs.curvature)
        )
        system = Dense.of(curvature + bending, jacobian, normals, frame.player)
        box = box_of(model.lower, model.upper, frame.is_equality, enabled)
        at = Linearisation.of(jnp.concatenate([x, multipliers]), box, gradient, size, rows, system)
        if self.step > 1:
            sure = Dense.of(
                costs.sure[:, None] * curvature + bending, jacobian, normals, frame.player
            )
            at = at._replace(sizes=sure.absolute())
        if memory.multipliers is not None:
            at, memory = self._loaded(at, memory)
        if memory.gradients is not None:
            memory = memory._replace(gradients=jacobian)
        fault = jnp.where(seen.fault[0] < NOWHERE, seen.fault, fault)
        partly = self.step > 1 and now.parts < self.problem.scenarios.within(self.step)
        anchor = memory.anchor[0] if self.screens else None
        return Look(
            at=at._replace(
                evaluate=self._evaluator(at, found, curvature),
                is_held=cue.held,
                is_affine=self.affine,
                has_affine_rows=model.affine_rows,
            ),
            memory=memory,
            fault=fault,
            complete=opening,
            astray=now.astray,
            anchor=anchor,
            sampled=partly,
            has_new_rows=self.partial and now.screened,
            owner=frame.owner,
        )

    def _evaluator(
        self, at: Linearisation, working: WorkingRows, curvature: Float[Array, "n n"]
    ) -> Callable[[Array, Array], Vector]:
        """`Linearisation.evaluate`, from all scenarios' costs and the working constraints."""
        problem, model, selection = self.problem, self.model, working.selection
        here, multipliers = jnp.split(at.point, [self.variables])

        def evaluate(x: Float[Array, " n"], needs_costs: Bool[Array, ""]) -> Vector:
            gradient = branch(
                agree(needs_costs, problem.axes),
                lambda _: problem.scenarios.mean(
                    lambda theta: model.gradient(x, theta), problem.width
                ),
                at.gradient + curvature @ (x - here),
            )
            table = selection.spread(multipliers)
            rows, force = model.rows_and_force(x, working.scenarios.data, table)
            if self.dense:  # Under ADMM, scenarios outside the working set have multipliers too.
                force += at.values[: len(x)] - at.gradient - at.system.force(multipliers)
            return jnp.append(gradient + force, -selection.take(rows))

        return evaluate

    def _loaded(self, at: Linearisation, memory: Memory) -> tuple[Linearisation, Memory]:
        """With the forces of all scenarios' multipliers, and the errors of their rows."""
        n, (working, seen, *rest) = self.variables, memory.round
        force, size, gap = load(self.problem, at.point[:n], memory.multipliers)
        more = jnp.maximum(size - at.sizes.force(jnp.abs(at.point[n:])), 0)
        at = at._replace(
            values=at.values.at[:n].set(at.gradient + force), size=at.size.at[:n].add(more)
        )
        seen = seen._replace(worst=jnp.maximum(seen.worst, jnp.where(gap > 0, gap, -jnp.inf)))
        return at, memory._replace(round=Round(working, seen, *rest))

    def review(self, look: Look, cue: Cue, units: Units, errors: Errors) -> tuple[Memory, Array]:
        memory, n = look.memory, self.variables
        working, seen, *_ = memory.round
        well = look.complete & ~look.astray & ~cue.costless & (look.fault[0] == NOWHERE)
        if look.anchor is not None:
            anchor = jnp.stack([look.at.point[:n], seen.gradient, units.values[:n]])
            memory = memory._replace(anchor=choose(well, anchor, memory.anchor))
        sizes = (units.values, errors.scale, errors.rounding)
        unit, scale, rounding = reduced([working.selection.spread(a[n:]) for a in sizes], axis=0)
        rows = jnp.stack([unit, scale, working.row_weight(units.values[n:])])
        if not (self.partial or self.dense):
            return memory._replace(rows=rows), jnp.zeros((), rows.dtype)
        scale = jnp.maximum(scale, Precision.of(rows.dtype).scale(jnp.abs(seen.worst)))
        outside = jnp.where(look.complete, relative(seen.worst, scale), 0)

        # The working set's scale is no measure for a scenario whose constraints are far smaller.
        may_stop = well & (jnp.maximum(errors.residual, outside.max(initial=0)) <= cue.tol)
        outside = branch(
            agree(may_stop & (seen.worst > 0).any(), self.problem.axes),
            lambda pooled: jnp.maximum(pooled, own_violations(self.problem, look.at, rounding)),
            outside,
        )
        latest = memory.round._replace(
            overlooked=memory.round.overlooked | (may_stop & (outside > cue.tol))
        )
        return memory._replace(rows=rows, round=latest), outside.max(initial=0)

    def kept(self, memory: Memory) -> Any:
        working = memory.round.working
        return working.index, working.selection, memory.round.seen.costs, memory.multipliers

    def answer(
        self, point: Vector, held: Vector, kept: Any, memory: Memory, proved: Array
    ) -> Answer:
        (index, selection, costs, multipliers), n = kept, self.variables
        if multipliers is None:
            table, scatter = selection.spread(point[n:]), self.problem.scenarios.scatter
            multipliers, binding = (
                scatter(index, table),
                scatter(index, table.any(1, keepdims=True)),
            )
        else:
            binding = multipliers != 0
        bounds = jnp.maximum(held[:n], 0), jnp.maximum(-held[:n], 0)
        values = values_of(self.problem, point[:n], costs, *bounds, multipliers)
        return Answer(values, Each(binding.any(1)), (index, selection))

    def first_stage(self, point: Vector) -> Float[Array, " n"]:
        return point[: self.variables]

    def agreed(self, point: Vector, memory: Memory) -> tuple[Vector, Memory]:
        point, shared = agree((point, memory._replace(multipliers=None)), self.problem.axes)
        return point, shared._replace(multipliers=memory.multipliers)


def values_of(
    problem: Problem, x: Array, costs: Array, lower: Array, upper: Array, multipliers: Array
) -> Values:
    """From flat vectors, and a row of multipliers for each scenario."""
    decisions, outputs = problem.model.decisions, problem.model.outputs
    rows = outputs.unflatten(multipliers[0] if problem.data is None else multipliers)
    own, below, above = map(decisions.unflatten, (x, lower, upper))
    return Values(own, costs, below, above, rows if problem.data is None else Each(rows))
