"""Algorithm 1: solve the subgames, take their consensus, and update the duals."""

import os
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._newton.solver import SubgameSolver
from .._runtime.arrays import pytree, static
from .._runtime.control import choose
from .anderson import Anderson
from .blocks import Blocks, Copies
from .penalty import Penalty, Scales, is_due, metric
from .subgames import Kept, Subgames, slot_count

_MOST_KEPT = 2**27  # Entries of all blocks' inverses on one device: a GiB in float64.
# How far each iteration reduces the subgames' errors: as printed, and when only the limit counts.
_EXACT, _INEXACT = 1e-11, float(os.environ.get("INEX", 1e-4))


@pytree
class Rules:
    """How ADMM is run.

    Attributes:
        rho: A fixed penalty, or `None` for ones that adapt.
        as_printed: Start the duals from zero, and do not accelerate.
        lean: Keep no inverses, which compiles faster and runs slower.
    """

    solver: SubgameSolver
    rho: Float[Array, ""] | None
    as_printed: bool = static()
    lean: bool = static(default=False)


class Report(NamedTuple):
    """Norms of an iteration's residuals. All but `metric`, which is the penalties', are Euclidean."""

    primal: Float[Array, ""]
    dual: Float[Array, ""]
    consensus: Float[Array, ""]
    metric: Float[Array, ""]


class Admm(NamedTuple):
    """The state of ADMM.

    Attributes:
        x: The consensus that the next iteration starts from.
        duals: The paper's lambda.
        answer: The consensus of `copies`. Without acceleration it is `x`.
        settled: The iteration at which the penalties' base last changed.
    """

    x: Float[Array, " n"]
    duals: Float[Array, "S n"]
    copies: Copies
    answer: Float[Array, " n"]
    penalty: Penalty
    scales: Scales
    kept: Kept | None
    anderson: Anderson | None
    report: Report
    iterations: Int[Array, ""]
    newton_steps: Int[Array, ""]
    settled: Int[Array, ""]

    @classmethod
    def start(
        cls,
        blocks: Blocks,
        rules: Rules,
        x: Float[Array, " n"],
        multipliers: Float[Array, "S m"] | None,
        scales: Scales,
    ) -> "Admm":
        """Without `multipliers` the duals are zero. With them, they balance each block."""
        model, scenarios, n, k = blocks.model, blocks.scenarios, len(x), slot_count(blocks)
        count, zero, none = scenarios.padded, jnp.zeros((), x.dtype), jnp.int32(0)
        given = jnp.zeros((count, len(scales.row)), x.dtype) if multipliers is None else multipliers
        inside = jnp.clip(x, model.lower, model.upper)
        copies = blocks.evaluate(jnp.broadcast_to(inside[None, :], (count, n)), given)
        duals = jnp.zeros((count, n), x.dtype) if multipliers is None else blocks.balancing_duals(copies)
        if rules.rho is None:
            penalty = Penalty.adaptive(scenarios, scales, k)
        else:
            penalty = Penalty.fixed(scenarios, rules.rho, n)
        kept = None if rules.lean or count * (n + k) ** 2 > _MOST_KEPT else Kept.none(copies, k)
        anderson = None if rules.as_printed else Anderson.empty(duals)
        report = Report(zero, zero, zero, zero)
        return cls(x, duals, copies, x, penalty, scales, kept, anderson, report, none, none, none)

    def rescaled(self, scales: Scales) -> "Admm":
        """With the scales at a later point, and penalties to suit if those are far off."""
        if self.penalty.stiff is None or self.anderson is None:
            return self._replace(scales=scales)
        penalty, (base, inverse) = self.penalty, metric(scales)
        ratios = jnp.stack([base * penalty.inverse, inverse * penalty.base]).sum((1, 2)) / len(base)
        due = (ratios.max() > 2) & (self.iterations >= 1.25 * self.settled)
        base, inverse = choose(due, (base, inverse), penalty[:2])
        stiff = jnp.where(due, self.copies.multipliers == 0, penalty.stiff)  # So all adapt.
        return self._replace(
            penalty=penalty._replace(base=base, inverse=inverse, stiff=stiff),
            scales=scales,
            kept=self.kept and self.kept._replace(stale=self.kept.stale | due),
            anderson=self.anderson._replace(count=jnp.where(due, 0, self.anderson.count)),
            settled=jnp.where(due, self.iterations, self.settled),
        )


def algorithm_1(
    blocks: Blocks, rules: Rules, state: Admm, adapting: Array | None
) -> tuple[Admm, Float[Array, "S n"]]:
    """Lines 3 to 6, with each mean weighted by the penalties. It also returns w - x."""
    scenarios, x, duals = blocks.scenarios, state.x, state.duals
    reduction = _EXACT if rules.as_printed else _INEXACT
    penalty, copies, kept, steps = Subgames(blocks, x, duals, state.scales).solve(
        rules.solver, state.penalty, state.copies, state.kept, adapting, reduction
    )
    moved = jnp.where(scenarios.real[:, None], copies.decisions - x[None, :], 0)
    change = penalty.over_total(scenarios, scenarios.sum(duals + penalty.times(moved)))
    duals += penalty.times(moved - change[None, :])
    return state._replace(
        x=x + change, duals=duals, copies=copies, answer=x + change, penalty=penalty, kept=kept,
        iterations=state.iterations + 1, newton_steps=state.newton_steps + scenarios.max(steps[None]),
    ), moved  # fmt: skip


def iterate(blocks: Blocks, rules: Rules, state: Admm) -> Admm:
    """One iteration: adapt the penalties, run Algorithm 1, and accelerate."""
    scenarios, adapting, restart = blocks.scenarios, None, jnp.array(False)
    if state.penalty.stiff is not None:
        changed = ((state.copies.multipliers != 0) != state.penalty.stiff).any(1)
        adapting = changed & scenarios.real & is_due(state.iterations)
        restart = scenarios.max(adapting)
    new, moved = algorithm_1(blocks, rules, state, adapting)
    change = jnp.where(scenarios.real[:, None], (new.x - state.x)[None, :], 0)
    weighted = new.penalty.times(moved)
    squares = [(moved - change) ** 2, new.penalty.times(change) ** 2, moved**2, moved * weighted]
    norms = jnp.sqrt(scenarios.sum(jnp.stack([part.sum() for part in squares])[None]))
    new = new._replace(report=Report(*norms))
    if new.anderson is None:
        return new
    anderson, x, duals = new.anderson.mix(scenarios, new.x, new.duals, moved, weighted, restart)
    return new._replace(x=x, duals=duals, anderson=anderson)
