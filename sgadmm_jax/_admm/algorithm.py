"""Algorithm 1: solve the subgames, take their consensus, and update the duals."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._runtime.control import choose, loop
from .._runtime.mesh import agree
from .anderson import Anderson
from .blocks import Blocks, Copies
from .kept import Kept, by_kept_inverses
from .method import ADMM
from .penalty import Penalty, Scales, metric
from .subgames import Subgames

_MOST_KEPT = 2**27  # Entries of all blocks' inverses on one device: a GiB in float64.
# How far each iteration reduces the subgames' errors: as printed, and when only the limit counts.
_EXACT, _INEXACT = 1e-10, 1e-2


class Report(NamedTuple):
    """Euclidean norms of an iteration's residuals, and in `metric` the penalties' own norm."""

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
        method: ADMM,
        x: Float[Array, " n"],
        multipliers: Float[Array, "S m"] | None,
        scales: Scales,
    ) -> "Admm":
        """Without `multipliers` the duals are zero. With them, they balance each block."""
        model, scenarios, n = blocks.model, blocks.scenarios, len(x)
        inside = jnp.broadcast_to(jnp.clip(x, model.lower, model.upper), (scenarios.padded, n))
        if method.rho is not None:
            penalty = Penalty.fixed(scenarios, method.rho, n)
        else:
            penalty = Penalty.matrices(blocks, scales)
        first = cls.of_copies(blocks, method, inside, multipliers, penalty, scales)
        return first._replace(x=x, answer=x)

    @classmethod
    def of_copies(
        cls,
        blocks: Blocks,
        method: ADMM,
        decisions: Float[Array, "S n"],
        multipliers: Float[Array, "S m"] | None,
        penalty: Penalty,
        scales: Scales,
    ) -> "Admm":
        """From copies that agree wherever they must."""
        (count, n), k, x = decisions.shape, blocks.slots, decisions[0]
        x = x if blocks.places is None else blocks.mean(decisions)
        zero, none = jnp.zeros((), x.dtype), jnp.int32(0)
        given = jnp.zeros((count, len(scales.row)), x.dtype) if multipliers is None else multipliers
        copies = blocks.evaluate(decisions, given)
        duals = 0 * decisions if multipliers is None else blocks.balancing_duals(copies)
        kept = None if count * (n + k) ** 2 > _MOST_KEPT else Kept.none(copies, k)
        anderson = None if method._as_printed else Anderson.empty(x, duals)
        report = Report(zero, zero, zero, zero)
        return cls(x, duals, copies, x, penalty, scales, kept, anderson, report, none, none, none)

    def rescaled(self, scales: Scales) -> "Admm":
        """With the scales at a later point, and penalties to suit if those are far off."""
        penalty, old = self.penalty, self.penalty.stiffness
        if old is None or self.anderson is None:
            return self._replace(scales=scales)
        base, inverse = metric(scales)
        ratios = jnp.stack([base * old.inverse, inverse * penalty.base]).sum((1, 2)) / len(base)
        due = (ratios.max() > 2) & (self.iterations >= 1.25 * self.settled)
        base, inverse = choose(due, (base, inverse), (penalty.base, old.inverse))
        # Normals that were made for tiny multipliers are made anew.
        multipliers = jnp.where(due, 0.1, 1) * old.multipliers
        return self._replace(
            penalty=Penalty(
                base, penalty.share, old._replace(inverse=inverse, multipliers=multipliers)
            ),
            scales=scales,
            kept=self.kept and self.kept._replace(stale=self.kept.stale | due),
            anderson=self.anderson._replace(count=jnp.where(due, 0, self.anderson.count)),
            settled=jnp.where(due, self.iterations, self.settled),
        )


def algorithm_1(blocks: Blocks, method: ADMM, state: Admm) -> Admm:
    """Lines 3 to 6: solve each block's subgame, then update the consensus and the duals."""
    games = Subgames(blocks, blocks.seen(state.x), state.duals, state.penalty, state.scales)
    copies, kept, steps = _solve_subgames(games, method, state.copies, state.kept)
    x, duals = _consensus(blocks, state.penalty, state.x, copies.decisions, state.duals)
    return state._replace(
        x=x, duals=duals, copies=copies, answer=x, kept=kept,
        iterations=state.iterations + 1, newton_steps=state.newton_steps + steps,
    )  # fmt: skip


def _consensus(
    blocks: Blocks, penalty: Penalty, x: Array, copies: Array, duals: Array
) -> tuple[Array, Array]:
    """The mean of w + lambda / rho, weighted by the penalties, and the duals that go with it."""
    moved = copies - blocks.seen(x)
    change = penalty.over_total(blocks, blocks.summed(duals + penalty.times(moved)))
    return x + change, duals + penalty.times(moved - blocks.seen(change))


def _solve_subgames(
    games: Subgames, method: ADMM, start: Copies, kept: Kept | None
) -> tuple[Copies, Kept | None, Int[Array, ""]]:
    """By kept inverses where those work, and otherwise by the solver. It counts the steps too."""
    reduction, scenarios = _EXACT if method._as_printed else _INEXACT, games.blocks.scenarios
    copies, unsolved, passes, fraction = start, scenarios.real, jnp.int32(0), 1
    if kept is not None:
        copies, kept, unsolved, _, passes = by_kept_inverses(games, start, kept, reduction)
        kept, fraction = kept._replace(stale=kept.stale | unsolved), 128
    copies, steps = games.by_solver(method.subgame, start, copies, unsolved, reduction, fraction)
    return copies, kept, scenarios.max((passes + steps)[None])


def iterate(blocks: Blocks, method: ADMM, old: Admm) -> Admm:
    """One iteration: Algorithm 1, then acceleration, or new penalties if other rows now bind."""
    new, scenarios = algorithm_1(blocks, method, old), blocks.scenarios
    moved = blocks.restricted(new.copies.decisions - blocks.seen(old.x))
    change = blocks.restricted(blocks.seen(new.x - old.x))
    weighted = old.penalty.times(moved)
    squares = [(moved - change) ** 2, old.penalty.times(change) ** 2, moved**2, moved * weighted]
    norms = jnp.sqrt(scenarios.sum(jnp.stack([part.sum() for part in squares])[None]))
    new = new._replace(report=Report(*norms))
    if new.anderson is not None:
        anderson, x, duals = new.anderson.mix(scenarios, new.x, new.duals, moved, weighted)
        new = new._replace(x=x, duals=duals, anderson=anderson)
    if new.penalty.stiffness is None or new.anderson is None:
        return new
    penalty, changed = old.penalty.adapted(blocks, new.copies, old.scales, old.iterations)
    new = new._replace(penalty=penalty)
    # Duals that suit one penalty can fling a copy far under another. So ADMM starts afresh from
    # what the subgames found, their copies and the forces there, with a Peaceman-Rachford step.
    restart = scenarios.max(changed)
    afresh = _consensus(blocks, penalty, old.x, new.copies.decisions, old.duals + weighted)
    x, duals = choose(restart, afresh, (new.x, new.duals))
    return new._replace(
        x=x,
        duals=duals,
        kept=new.kept and new.kept._replace(stale=new.kept.stale | changed),
        anderson=new.anderson
        and new.anderson._replace(count=jnp.where(restart, 0, new.anderson.count)),
    )


def run(
    blocks: Blocks, method: ADMM, first: Admm, steps: Array, stop_below: Any, reduction: float = 0
) -> Admm:
    """The one driver of ADMM: so many iterations, on any blocks.

    It ends early at a breakdown, by the paper's rule, or once its residual is `reduction` times
    the largest that it has been.
    """

    def once(carry: tuple[Admm, Array, Array]) -> tuple[Admm, Array, Array]:
        new = iterate(blocks, method, carry[0])
        peak, report = jnp.maximum(carry[1], new.report.metric), new.report
        going = jnp.isfinite(report.consensus) & (report.metric >= reduction * peak)
        if stop_below is not None:
            going &= report.consensus**2 > stop_below
        going &= new.iterations - first.iterations < steps
        x, going = agree((new.x, going), blocks.scenarios.axes)
        return new._replace(x=x), peak, going

    return loop(lambda carry: carry[2], once, (first, jnp.zeros_like(first.x[0]), steps > 0))[0]
