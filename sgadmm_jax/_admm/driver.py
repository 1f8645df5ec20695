"""The loop that runs ADMM, and the layers that speed it up.

A *block* is the part of the game that one subgame solves, which is usually one scenario. Each has
its own *copy* w of the decisions x, and a dual lambda and a penalty rho that draw that copy to x. M
repeats x once for each block. `iterate_once` calls `algorithm.step`, which is Algorithm 1 of the
paper, Li et al., "Scenario-Game ADMM". It has three optional *layers* around it:

    before the step    adaptive penalties, from `binding_penalty` or `response_penalty`
    within it          the chord method goes before the subgame solver, in `chord`
    after it           Anderson acceleration chooses where the next step starts, in `anderson`

The paper's method, which is the one *as printed*, has only the second, which changes the work and
not the iterates. `_loop.admm` calls `take_iterations` between its checks of the KKT residual, and
has the run `start` again when `restarts` asks for that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._results.status import Status
from .._runtime.control import select, update_small_if, while_loop
from .._runtime.mesh import from_first_device
from .._runtime.scalars import AnyFlag, Count, Flag, Scalar
from . import algorithm
from .algorithm import Iterate
from .anderson import Anderson, Outcome
from .blocks import Blocks, Copies
from .chord import Factors, solve_with_factors
from .consensus import PerBlock, Shared
from .method import Method
from .penalty import AdaptivePenalty, Penalty, ScalarPenalty, Scales, may_penalties_change
from .restarts import Restarts
from .subgame_solver import EXACT, Accuracy
from .subgames import Subgames, solve_subgames

# In the adaptive method only the limit of the iterates counts, so each iteration need only reduce
# the subgames' errors a hundredfold.
_INEXACT = Accuracy(reduction=1e-2)


class Residuals(NamedTuple):
    """The norms of the last iteration's residuals.

    Attributes:
        primal: That of w(k+1) - M x(k+1).
        dual: That of rho M (x(k+1) - x(k)).
        consensus: That of w(k+1) - M x(k), which is the residual of the fixed-point map.
        weighted: The same in the norm of the penalties, in which no step without acceleration
            raises it.
    """

    primal: Scalar
    dual: Scalar
    consensus: Scalar
    weighted: Scalar


class Acceleration(NamedTuple):
    """What the next iteration starts from, in place of the last one's result.

    Attributes:
        x: The consensus, and `duals` the duals.
        admm_terms: lambda_j + rho_j (w_j - x) in the last subgames. That is minus the block's own
            pseudogradient and multiplier term at w_j, so it does not depend on the penalty.
        anderson: The results from which x and the duals were mixed.
    """

    x: Shared
    duals: PerBlock
    admm_terms: PerBlock
    anderson: Anderson


class Run(NamedTuple):
    """The state of the loop.

    Attributes:
        iterate: The result of the last step of Algorithm 1.
        rho: The penalty.
        acceleration: Where the next iteration starts. It is `None` for the paper's method.
        restarts: When the run last began anew. It is `None` for the paper's method.
        factors: What the chord method keeps, if that is in use.
        primal_scales: A typical size for each of the n variables of each of the S blocks.
        residuals: Those of the last iteration.
        newton_steps: The sum over the iterations of the steps of their slowest subgames.
    """

    iterate: Iterate
    rho: Penalty
    acceleration: Acceleration | None
    restarts: Restarts | None
    factors: Factors | None
    primal_scales: Float[Array, "S n"]
    residuals: Residuals
    newton_steps: Count

    @property
    def age(self) -> Count:
        """The iterations since the last restart."""
        return self.iterate.iteration - (0 if self.restarts is None else self.restarts.latest)


def blank_run(blocks: Blocks, method: Method, adaptive: AdaptivePenalty | None) -> Run:
    """A state of zeros, which has yet to go through `start` and `rescale`.

    It has the `adaptive` penalty unless the method has a fixed one, or the blocks share nothing.
    """
    count, consensus = blocks.scenarios.padded_count, blocks.consensus
    dtype = blocks.model.lower.dtype
    entries_per_node = len(blocks.shared) // consensus.depth
    x = jnp.zeros(consensus.num_nodes * entries_per_node, dtype)
    duals = jnp.zeros((count, len(blocks.shared)), dtype)
    like_variables = jnp.zeros((count, blocks.num_variables), dtype)
    like_constraints = jnp.zeros((count, blocks.num_constraints), dtype)
    copies = Copies(
        decisions=like_variables,
        multipliers=like_constraints,
        stationarity=like_variables,
        constraints=like_constraints,
        status=jnp.zeros(count, jnp.int32),
        newton_steps=jnp.zeros(count, jnp.int32),
    )

    rho: Penalty = ScalarPenalty(jnp.full(1, 1 if method.rho is None else method.rho, dtype))
    if method.rho is None and adaptive is not None:
        rho = adaptive
    acceleration = Acceleration(
        x=x, duals=duals, admm_terms=duals, anderson=Anderson.blank(x, duals)
    )
    zero = jnp.zeros((), dtype)
    return Run(
        iterate=Iterate(x=x, copies=copies, duals=duals, iteration=jnp.int32(0)),
        rho=rho,
        acceleration=None if method.is_as_printed else acceleration,
        restarts=None if method.is_as_printed else Restarts.none(dtype),
        factors=Factors.blank(blocks) if method.reuse_factors else None,
        primal_scales=jnp.ones_like(like_variables),
        residuals=Residuals(primal=zero, dual=zero, consensus=zero, weighted=zero),
        newton_steps=jnp.int32(0),
    )


def place_copies(blocks: Blocks, run: Run, decisions: Array, multipliers: Array) -> Run:
    """The run at these copies, which agree wherever they must, and with zero duals."""
    w = blocks.shared_part(decisions)
    iterate = run.iterate._replace(
        x=w[0] if blocks.consensus.nodes is None else blocks.consensus.mean(w),
        copies=run.iterate.copies._replace(decisions=decisions, multipliers=multipliers),
        duals=jnp.zeros_like(w),
    )
    return run._replace(iterate=iterate)


def start(blocks: Blocks, run: Run, *, balances_duals: AnyFlag, keeps_layers: AnyFlag) -> Run:
    """The run, ready for an iteration from its x and its copies.

    Its duals stay unless they are to balance the blocks' stationarity at the copies. Its penalties
    and its acceleration begin anew, unless it `keeps_layers` that it has resumed.
    """
    iterate, begins_anew = run.iterate, jnp.logical_not(keeps_layers)
    copies = blocks.evaluate(iterate.copies.decisions, iterate.copies.multipliers)
    is_finite = jnp.isfinite(jnp.hstack([copies.stationarity, copies.constraints])).all(1)
    copies = copies._replace(status=jnp.where(is_finite, copies.status, int(Status.NONFINITE)))
    duals = jnp.where(balances_duals, blocks.balancing_duals(copies), iterate.duals)
    run = run._replace(iterate=iterate._replace(copies=copies, duals=duals))
    if isinstance(run.rho, AdaptivePenalty):
        blank = jax.tree.map(jnp.zeros_like, run.rho)
        run = run._replace(rho=select(begins_anew, blank, run.rho))
    if (old := run.acceleration) is None:
        return run
    acceleration = old._replace(
        x=jnp.where(begins_anew, iterate.x, old.x),
        duals=jnp.where(begins_anew, duals, old.duals),
        admm_terms=jnp.where(begins_anew, duals, old.admm_terms),
        anderson=old.anderson.restarted(begins_anew),
    )
    return run._replace(acceleration=acceleration)


def rescale(blocks: Blocks, run: Run, scales: Scales, *, if_so: Flag) -> Run:
    """The run with the scales of the whole game at its latest point, if a condition holds."""
    run = run._replace(primal_scales=jnp.where(if_so, scales.primal_scales, run.primal_scales))
    if not isinstance(run.rho, AdaptivePenalty):
        return run
    rho = run.rho.rescaled(blocks, scales, run.age)
    return run._replace(rho=select(if_so, rho, run.rho))


def iterate_once(blocks: Blocks, method: Method, run: Run) -> Run:
    """One step of Algorithm 1, with its layers."""
    run = _with_adapted_penalty(blocks, run)
    before, rho, accuracy = run.iterate, run.rho, EXACT if method.is_as_printed else _INEXACT
    if run.acceleration is not None:
        before = before._replace(x=run.acceleration.x, duals=run.acceleration.duals)

    def solve(subgames: Subgames, copies: Copies) -> tuple[Copies, Factors | None]:
        if run.factors is None:
            return solve_subgames(subgames, copies, method.subgame, accuracy), None
        return solve_with_factors(
            subgames, copies, method.subgame, accuracy, run.factors, run.primal_scales
        )

    result, factors = algorithm.step(blocks, before, rho, solve)

    consensus = blocks.consensus
    residual = blocks.shared_part(result.copies.decisions) - consensus.broadcast(before.x)
    change = jnp.broadcast_to(consensus.broadcast(result.x - before.x), residual.shape)
    rho_residual = rho.times(residual)
    # By the update of the duals, this is rho times the change.
    rho_change = rho_residual - (result.duals - before.duals)
    residuals = Residuals(
        primal=jnp.sqrt(consensus.total((residual - change) ** 2)),
        dual=jnp.sqrt(consensus.total(rho_change**2)),
        consensus=jnp.sqrt(consensus.total(residual**2)),
        weighted=jnp.sqrt(consensus.total(residual * rho_residual)),
    )

    acceleration = run.acceleration
    if acceleration is not None:
        outcome = Outcome(
            x=result.x, x_step=result.x - before.x, duals=result.duals, residual=residual
        )
        anderson, x, duals = acceleration.anderson.mix(consensus, rho, outcome, rho_residual)
        acceleration = Acceleration(
            x=x, duals=duals, admm_terms=before.duals + rho_residual, anderson=anderson
        )
    return run._replace(
        iterate=result,
        acceleration=acceleration,
        factors=factors,
        residuals=residuals,
        newton_steps=run.newton_steps + blocks.scenarios.max(result.copies.newton_steps),
    )


def _with_adapted_penalty(blocks: Blocks, run: Run) -> Run:
    """Let the penalties adapt to the last copies.

    Duals that suit one penalty can fling a copy far under another. So if any has changed, the last
    iteration is finished again with the new penalties. In Spingarn's form, it projects the copies
    to a consensus, and their `admm_terms` to duals that sum to zero.
    """
    iterate, old = run.iterate, run.acceleration
    if not isinstance(run.rho, AdaptivePenalty) or old is None:
        return run
    assert run.restarts is not None
    may_change = may_penalties_change(run.age, run.restarts.number)
    rho, has_changed = run.rho.adapted(
        blocks, iterate.copies, run.primal_scales, run.age, may_change
    )
    has_any_changed = blocks.scenarios.max(has_changed)

    def project(_: tuple[Shared, PerBlock]) -> tuple[Shared, PerBlock]:
        w, consensus = blocks.shared_part(iterate.copies.decisions), blocks.consensus
        x = algorithm.update_consensus(consensus, w, jnp.zeros_like(w), rho, near=iterate.x)
        excess = consensus.broadcast(rho.solve_sum(consensus, consensus.sum(old.admm_terms)))
        return x, old.admm_terms - rho.times(jnp.broadcast_to(excess, w.shape))

    x, duals = update_small_if(has_any_changed, project, (old.x, old.duals))
    return run._replace(
        rho=rho,
        acceleration=old._replace(
            x=x, duals=duals, anderson=old.anderson.restarted(has_any_changed)
        ),
        factors=None if run.factors is None else run.factors.without(has_changed),
    )


class _Carry(NamedTuple):
    """The run, the largest residual that it has had in this loop, and whether it goes on."""

    run: Run
    peak: Scalar
    goes_on: Flag


def take_iterations(
    blocks: Blocks, method: Method, first: Run, most: Count, reduction: float | None = None
) -> Run:
    """Take at `most` so many iterations, in a `lax.while_loop`.

    It ends early at a residual that is not finite, at a subgame that is infeasible, or once the
    squared consensus residual is at most `stop_below`. With a `reduction`, it also ends once its
    residual is that part of the largest that it has been.
    """

    def body(carry: _Carry) -> _Carry:
        run = iterate_once(blocks, method, carry.run)
        residuals, peak = run.residuals, jnp.maximum(carry.peak, run.residuals.weighted)
        goes_on = run.iterate.iteration - first.iterate.iteration < most
        goes_on &= jnp.isfinite(residuals.consensus) & ~has_infeasible_subgame(blocks, run)
        if method.stop_below is not None:
            goes_on &= residuals.consensus**2 > method.stop_below
        if reduction is not None:
            goes_on &= residuals.weighted >= reduction * peak
        x, goes_on = from_first_device((run.iterate.x, goes_on), blocks.scenarios.axes)
        run = run._replace(iterate=run.iterate._replace(x=x))
        return _Carry(run=run, peak=peak, goes_on=goes_on)

    carry = _Carry(run=first, peak=jnp.zeros_like(first.residuals.weighted), goes_on=most > 0)
    return while_loop(lambda carry: carry.goes_on, body, carry).run


def has_infeasible_subgame(blocks: Blocks, run: Run) -> Flag:
    """Whether the constraints of some block have been proved to conflict among themselves."""
    is_infeasible = run.iterate.copies.status == int(Status.INFEASIBLE)
    return blocks.scenarios.max(is_infeasible & blocks.scenarios.is_real)
