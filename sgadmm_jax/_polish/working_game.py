"""The small game that stands in for the whole one during a round, linearised at a point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._problem.linearisation import Linearisation
from .._problem.problem import Problem
from .._problem.survey import NOWHERE, Fault, Survey, first_fault
from .._runtime.arrays import finite_part, take_rows
from .._runtime.control import choose, either
from .sample import CostModel, Sample, sample_step
from .screening import WorkingSet, working_rows
from .working_rows import WorkingRows


class Costs(NamedTuple):
    """The Jacobian of the sample's pseudogradient. If the costs are quadratic, it is kept.

    Attributes:
        sure_curvature: That of real scenarios alone, for scales.
        parts: The size of the sample, or zero if it must be taken again.
    """

    curvature: Float[Array, "n n"]
    sure_curvature: Float[Array, "n n"]
    model: CostModel
    parts: Int[Array, ""]


class Local(NamedTuple):
    """The working set's rows, and the costs of a sample, near one point.

    Attributes:
        bending: The constraints' part of the curvature.
        fault: A row that matters here, and whose derivative is not finite.
        sampled: Whether the sample leaves any scenario out.
        affine: Whether the game is known to equal its linearisation.
        spread: By how much the mean absolute pseudogradient exceeded the mean, at the last survey.
        repeated: Whether its matrices are those of the one before, if that can ever be.
    """

    at: Linearisation
    bending: Float[Array, "n n"]
    fault: Fault
    costs: Costs
    sampled: Bool[Array, ""]
    affine: Bool[Array, ""]
    spread: Float[Array, " n"]
    point: Float[Array, " n+r"]
    repeated: Bool[Array, ""] | None

    @property
    def sure(self) -> Linearisation:
        return self.at._replace(curvature=self.bending + self.costs.sure_curvature)

    def after(self, seen: Survey) -> "Local":
        """With what a survey at the same point found."""
        model = self.costs.model
        model = model._replace(shift=model.shift + (seen.gradient - self.at.gradient))
        return self._replace(
            at=self.at._replace(gradient=seen.gradient),
            costs=self.costs._replace(model=model),
            spread=_spread(seen),
            repeated=jnp.array(True),
        )


class News(NamedTuple):
    """What has happened since the last linearisation.

    Attributes:
        surveyed: A round opens here, so the cost model is first fitted to the survey.
        screened: The working set may be another.
        missed: The sample mispredicted the survey.
    """

    surveyed: Bool[Array, ""]
    screened: Bool[Array, ""]
    missed: Bool[Array, ""]


def _spread(seen: Survey) -> Float[Array, " n"]:
    return jnp.maximum(seen.gradient_size - jnp.abs(seen.gradient), 0)


def is_whole(problem: Problem) -> bool:
    """Whether the working game always has every row and every cost."""
    return working_rows(problem) == problem.count * problem.rows and sample_step(problem) == 1


def linearise(
    problem: Problem,
    sample: Sample,
    working: WorkingSet,
    point: Float[Array, " n+r"],
    old: Local,
    seen: Survey,
    news: News,
    joint: Bool[Array, ""],
) -> Local:
    """It keeps the `old` derivatives that cannot have changed. `joint` shares every multiplier."""
    model, (x, multipliers) = problem.model, jnp.split(point, [problem.variables])

    def sampled() -> tuple[Array, Costs]:
        return _sampled_costs(sample, x, old.costs.model, seen, news)

    def kept() -> tuple[Array, Costs]:
        return old.at.gradient + old.costs.curvature @ (x - old.point[: len(x)]), old.costs

    if model.quadratic_costs:
        stale = news.missed | (sample.parts != old.costs.parts)
        gradient, costs = choose(stale, either(stale, sampled, kept), kept())
    else:
        gradient, costs = sampled()

    rows = WorkingRows(problem, working, x, multipliers, old.at.jacobian, news.screened)
    values, jacobian, bending = rows.linearised(x, joint)
    # A slack row needs no derivative: a norm at zero has none.
    selection, functions = working.selection, len(model.structure.names)
    frame = model.frame.with_rows(selection.row)
    broken = ((multipliers != 0) | (frame.violations(values) > 0)) & ~jnp.isfinite(jacobian.sum(1))
    scenario = jnp.where(broken, take_rows(working.index, jnp.asarray(selection.scenario)), NOWHERE)
    source = (functions + model.players + model.outputs.part_of_entry).astype(np.int32)
    fault = first_fault(scenario, selection.by_row(jnp.asarray(source)))
    at = Linearisation(
        jnp.where(news.surveyed, seen.gradient, gradient),
        jnp.where(broken, jnp.nan, values),
        bending + costs.curvature,
        finite_part(jacobian),
    )
    affine = jnp.array(model.quadratic_costs and model.affine_rows)
    partial, repeated = sample.parts < sample.step, jnp.array(False) if is_whole(problem) else None
    return Local(at, bending, fault, costs, partial, affine, _spread(seen), point, repeated)


def _sampled_costs(
    sample: Sample, x: Array, model: CostModel, seen: Survey, news: News
) -> tuple[Float[Array, " n"], Costs]:
    def terms(z: Array) -> tuple[Any, Any]:
        sums, weights = sample.sums(z)
        return sums, (sums, weights)

    slopes, (sums, weights) = jax.jacfwd(terms, has_aux=True)(x)
    # What is not finite here may be so elsewhere, and is then not worth keeping.
    finite = jnp.isfinite(slopes.groups.sum() + sums.groups.sum())
    slopes = jax.tree.map(finite_part, slopes)
    model = choose(news.surveyed, sample.fitted(sums, slopes, weights, seen, news.missed), model)
    model = model._replace(controlled=model.controlled & jnp.isfinite(sums.control).all())
    curvature = model.mean(slopes)
    sure = sample.sure_curvature(slopes, weights) if sample.step > 1 else curvature
    return model.mean(sums) + model.shift, Costs(curvature, sure, model, finite * sample.parts)
