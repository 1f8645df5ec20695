"""The small game that stands in for the whole one during a round, linearised at a point."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._problem.linearisation import Linearisation
from .._problem.problem import Problem
from .._problem.survey import NOWHERE, Fault, Survey, first_fault
from .._runtime.arrays import finite_part, take_rows
from .._runtime.control import choose, depends
from .sample import CostModel, Sample, sample_step
from .screening import WorkingSet, working_rows
from .working_rows import WorkingRows


class Local(NamedTuple):
    """The working set's rows, and the costs of a sample, near one point.

    Attributes:
        sure_curvature: The curvature of real scenarios alone, for scales.
        bending: The constraints' part of the curvature.
        fault: A row that matters here, and whose derivative is not finite.
        sampled: Whether the sample leaves any scenario out.
        affine: Whether the game is known to equal its linearisation. Only a large one is examined.
        spread: By how much the mean absolute pseudogradient exceeded the mean, at the last survey.
    """

    at: Linearisation
    sure_curvature: Float[Array, "n n"]
    bending: Float[Array, "n n"]
    fault: Fault
    costs: CostModel
    sampled: Bool[Array, ""]
    affine: Bool[Array, ""]
    spread: Float[Array, " n"]
    point: Float[Array, " n+r"]

    @property
    def sure(self) -> Linearisation:
        return self.at._replace(curvature=self.sure_curvature)

    def after(self, seen: Survey) -> "Local":
        """With what a survey at the same point found."""
        shift = self.costs.shift + (seen.gradient - self.at.gradient)
        return self._replace(
            at=self.at._replace(gradient=seen.gradient),
            costs=self.costs._replace(shift=shift),
            spread=_spread(seen),
        )


def _spread(seen: Survey) -> Float[Array, " n"]:
    return jnp.maximum(seen.gradient_size - jnp.abs(seen.gradient), 0)


def is_whole(problem: Problem) -> bool:
    """Whether the working game always has every row and every cost."""
    return working_rows(problem) == problem.count * problem.rows and sample_step(problem) == 1


def linearise(
    problem: Problem,
    centres: PyTree,
    working: WorkingSet,
    point: Float[Array, " n+r"],
    parts: Int[Array, ""],
    costs: CostModel,
    seen: Survey,
    opening: Bool[Array, ""],
    joint: Bool[Array, ""],
) -> Local:
    """At the `opening` of a round, the cost model is first fitted to what was `seen`.

    `joint` shares every multiplier among all players.
    """
    model, (x, multipliers) = problem.model, jnp.split(point, [problem.variables])
    rows, sample = WorkingRows(problem, working, x, multipliers), Sample(problem, centres, parts)

    def terms(z: Array) -> tuple[Any, Any]:
        sums, weights = sample.sums(z)
        values, force = rows.terms(z, joint)
        return (values, force, sums), (values, sums, weights)

    (jacobian, *others), (values, sums, weights) = jax.jacfwd(terms, has_aux=True)(x)
    values, jacobian = rows.completed(values, jacobian)
    bending, slopes = jax.tree.map(finite_part, others)
    costs = choose(opening, sample.fitted(sums, slopes, weights, seen), costs)
    costs = costs._replace(controlled=costs.controlled & jnp.isfinite(sums.control).all())
    gradient = jnp.where(opening, seen.gradient, costs.mean(sums) + costs.shift)

    # A slack row needs no derivative: a norm at zero has none.
    selection, functions = working.selection, len(model.structure.names)
    frame = model.frame.with_rows(selection.row)
    broken = ((multipliers != 0) | (frame.violations(values) > 0)) & ~jnp.isfinite(jacobian.sum(1))
    scenario = jnp.where(broken, take_rows(working.index, jnp.asarray(selection.scenario)), NOWHERE)
    source = (functions + model.players + model.outputs.part_of_entry).astype(np.int32)
    fault = first_fault(scenario, selection.by_row(jnp.asarray(source)))
    curvature = bending + costs.mean(slopes)
    at = Linearisation(
        gradient, jnp.where(broken, jnp.nan, values), curvature, finite_part(jacobian)
    )
    sure = bending + sample.sure_curvature(slopes, weights) if sample.step > 1 else curvature
    sampled, affine = parts < sample.step, jnp.array(rows.affine and _is_affine(problem, x))
    return Local(at, sure, bending, fault, costs, sampled, affine, _spread(seen), point)


def _is_affine(problem: Problem, x: Array) -> bool:
    """Whether the traced pseudogradient is."""
    gradient = partial(problem.model.gradient, theta=take_rows(problem.scenarios.data, np.array(0)))
    return not depends(lambda z: jax.jvp(gradient, (z,), (x,))[1], x)
