"""The loop that runs Algorithm 1, and the layers that speed it up.

`iterate_once` calls `algorithm.step`, with three optional layers around it:

    before the step    adaptive penalties, from `binding_penalty` or `response_penalty`
    within it          the chord method goes before the subgame solver, in `chord`
    after it           Anderson acceleration chooses where the next step starts, in `anderson`

The paper's method has only the second, which changes the work and not the iterates. `_loop.admm`
calls `run` between its checks of the KKT residual.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._results.status import Status
from .._runtime.control import branch, choose, loop
from .._runtime.mesh import agree
from .._runtime.scalars import AnyFlag, Count, Flag, Scalar
from . import algorithm
from .algorithm import Iterate
from .anderson import Anderson, Outcome
from .blocks import Blocks, Copies
from .chord import Factors, solve_with_factors
from .consensus import PerBlock, Shared
from .method import Method
from .penalty import AdaptivePenalty, Penalty, ScalarPenalty, Scales
from .restarts import Restarts
from .subgame_solver import EXACT, Accuracy
from .subgames import Subgames, solve_subgames

# Where only the limit counts, each iteration need only reduce the subgames' errors a hundredfold.
_INEXACT = Accuracy(reduction=1e-2)


class Residuals(NamedTuple):
    """The norms of the last iteration's residuals.

    Attributes:
        primal: That of w(k+1) - M x(k+1).
        dual: That of rho M (x(k+1) - x(k)).
        consensus: That of w(k+1) - M x(k), which is the residual of the fixed-point map.
        weighted: The same in the norm of the penalties, in which no plain step raises it.
    """

    primal: Scalar
    dual: Scalar
    consensus: Scalar
    weighted: Scalar


class Acceleration(NamedTuple):
    """What the next iteration starts from, in place of the last one's result.

    Attributes:
        x: The consensus, and `duals` the duals.
        forces: Those that ADMM put on the last copies, and which the blocks' own forces balanced.
        anderson: The results from which x and the duals were mixed.
    """

    x: Shared
    duals: PerBlock
    forces: PerBlock
    anderson: Anderson


class Run(NamedTuple):
    """The state of the loop.

    Attributes:
        iterate: The result of the last step of Algorithm 1.
        rho: The penalty.
        acceleration: It is `None` for the paper's method.
        restarts: Likewise.
        factors: What the chord method keeps, if that is in use.
        length: The units of the blocks' variables.
        residuals: Those of the last iteration.
        newton_steps: The sum over the iterations of the steps of their slowest subgames.
    """

    iterate: Iterate
    rho: Penalty
    acceleration: Acceleration | None
    restarts: Restarts | None
    factors: Factors | None
    length: Float[Array, "S n"]
    residuals: Residuals
    newton_steps: Count

    @property
    def age(self) -> Count:
        """The iterations since the last restart."""
        return self.iterate.iteration - (0 if self.restarts is None else self.restarts.latest)


def blank_run(blocks: Blocks, method: Method, adaptive: AdaptivePenalty | None) -> Run:
    """A state of zeros, which has yet to be `started` and `rescaled`.

    It has the `adaptive` penalty unless the method has a fixed one, or the blocks share nothing.
    """
    count, consensus, dtype = blocks.scenarios.padded, blocks.consensus, blocks.model.lower.dtype
    x = jnp.zeros(len(blocks.shared) // consensus.depth * consensus.num_nodes, dtype)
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
    acceleration = Acceleration(x=x, duals=duals, forces=duals, anderson=Anderson.blank(x, duals))
    zero = jnp.zeros((), dtype)
    return Run(
        iterate=Iterate(x=x, copies=copies, duals=duals, iteration=jnp.int32(0)),
        rho=rho,
        acceleration=None if method.is_as_printed else acceleration,
        restarts=None if method.is_as_printed else Restarts.none(dtype),
        factors=Factors.blank(blocks) if method.reuse_factors else None,
        length=jnp.ones_like(like_variables),
        residuals=Residuals(primal=zero, dual=zero, consensus=zero, weighted=zero),
        newton_steps=jnp.int32(0),
    )


def begun_at(blocks: Blocks, run: Run, decisions: Array, multipliers: Array) -> Run:
    """The run at these copies, which agree wherever they must, and with zero duals."""
    w = blocks.shared_part(decisions)
    iterate = run.iterate._replace(
        x=w[0] if blocks.consensus.nodes is None else blocks.consensus.mean(w),
        copies=run.iterate.copies._replace(decisions=decisions, multipliers=multipliers),
        duals=jnp.zeros_like(w),
    )
    return run._replace(iterate=iterate)


def started(blocks: Blocks, run: Run, *, balances_duals: AnyFlag, keeps_layers: AnyFlag) -> Run:
    """The run, ready for an iteration from its x and its copies.

    Its duals stay unless they are to balance the blocks' forces at the copies. Its penalties and
    its acceleration begin anew, unless it `keeps_layers` that it has resumed.
    """
    iterate, begins_anew = run.iterate, jnp.logical_not(keeps_layers)
    copies = blocks.evaluate(iterate.copies.decisions, iterate.copies.multipliers)
    duals = jnp.where(balances_duals, blocks.balancing_duals(copies), iterate.duals)
    run = run._replace(iterate=iterate._replace(copies=copies, duals=duals))
    if isinstance(run.rho, AdaptivePenalty):
        blank = jax.tree.map(jnp.zeros_like, run.rho)
        run = run._replace(rho=choose(begins_anew, blank, run.rho))
    if (old := run.acceleration) is None:
        return run
    acceleration = old._replace(
        x=jnp.where(begins_anew, iterate.x, old.x),
        duals=jnp.where(begins_anew, duals, old.duals),
        forces=jnp.where(begins_anew, duals, old.forces),
        anderson=old.anderson.restarted(begins_anew),
    )
    return run._replace(acceleration=acceleration)


def rescaled(blocks: Blocks, run: Run, scales: Scales, *, if_so: Flag) -> Run:
    """The run with the scales of the whole game at its latest point, if a condition holds."""
    run = run._replace(length=jnp.where(if_so, scales.length, run.length))
    if not isinstance(run.rho, AdaptivePenalty):
        return run
    rho = run.rho.rescaled(blocks, scales, run.age)
    return run._replace(rho=choose(if_so, rho, run.rho))


def iterate_once(blocks: Blocks, method: Method, run: Run) -> Run:
    """One step of Algorithm 1, with its layers."""
    run = _with_adapted_penalty(blocks, run)
    start, rho, accuracy = run.iterate, run.rho, EXACT if method.is_as_printed else _INEXACT
    if run.acceleration is not None:
        start = start._replace(x=run.acceleration.x, duals=run.acceleration.duals)

    def solve(subgames: Subgames, copies: Copies) -> tuple[Copies, Factors | None]:
        if run.factors is None:
            return solve_subgames(subgames, copies, method.subgame, accuracy), None
        return solve_with_factors(
            subgames, copies, method.subgame, accuracy, run.factors, run.length
        )

    result, factors = algorithm.step(blocks, start, rho, solve)

    consensus = blocks.consensus
    residual = blocks.shared_part(result.copies.decisions) - consensus.broadcast(start.x)
    change = jnp.broadcast_to(consensus.broadcast(result.x - start.x), residual.shape)
    pull = rho.times(residual)
    residuals = Residuals(
        primal=jnp.sqrt(consensus.total((residual - change) ** 2)),
        dual=jnp.sqrt(consensus.total((pull - (result.duals - start.duals)) ** 2)),
        consensus=jnp.sqrt(consensus.total(residual**2)),
        weighted=jnp.sqrt(consensus.total(residual * pull)),
    )

    acceleration = run.acceleration
    if acceleration is not None:
        outcome = Outcome(
            x=result.x, x_step=result.x - start.x, duals=result.duals, residual=residual
        )
        anderson, x, duals = acceleration.anderson.mix(consensus, rho, outcome, pull)
        acceleration = Acceleration(x=x, duals=duals, forces=start.duals + pull, anderson=anderson)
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
    to a consensus, and the forces on them to duals that sum to zero.
    """
    iterate, old = run.iterate, run.acceleration
    if not isinstance(run.rho, AdaptivePenalty) or old is None:
        return run
    rho, has_changed = run.rho.adapted(blocks, iterate.copies, run.length, run.age)
    has_any_changed = blocks.scenarios.max(has_changed)

    def project(_: tuple[Shared, PerBlock]) -> tuple[Shared, PerBlock]:
        w, consensus = blocks.shared_part(iterate.copies.decisions), blocks.consensus
        x = algorithm.update_consensus(consensus, w, jnp.zeros_like(w), rho, near=iterate.x)
        excess = consensus.broadcast(rho.solve_sum(consensus, consensus.sum(old.forces)))
        return x, old.forces - rho.times(jnp.broadcast_to(excess, w.shape))

    x, duals = branch(has_any_changed, project, (old.x, old.duals))
    return run._replace(
        rho=rho,
        acceleration=old._replace(
            x=x, duals=duals, anderson=old.anderson.restarted(has_any_changed)
        ),
        factors=None if run.factors is None else run.factors.without(has_changed),
    )


def run(blocks: Blocks, method: Method, first: Run, most: Count, reduction: float = 0) -> Run:
    """Take at `most` so many iterations, in a `lax.while_loop`.

    It ends early at a breakdown, at a subgame that is infeasible, by the paper's stopping rule, or
    once its residual is `reduction` times the largest that it has been.
    """

    def body(carry: tuple[Run, Scalar, Flag]) -> tuple[Run, Scalar, Flag]:
        new = iterate_once(blocks, method, carry[0])
        peak, residuals = jnp.maximum(carry[1], new.residuals.weighted), new.residuals
        goes_on = new.iterate.iteration - first.iterate.iteration < most
        goes_on &= jnp.isfinite(residuals.consensus) & (residuals.weighted >= reduction * peak)
        goes_on &= ~has_infeasible_subgame(blocks, new)
        if method.stop_below is not None:
            goes_on &= residuals.consensus**2 > method.stop_below
        x, goes_on = agree((new.iterate.x, goes_on), blocks.scenarios.axes)
        return new._replace(iterate=new.iterate._replace(x=x)), peak, goes_on

    no_peak = jnp.zeros_like(first.residuals.weighted)
    return loop(lambda carry: carry[2], body, (first, no_peak, most > 0))[0]


def has_infeasible_subgame(blocks: Blocks, run: Run) -> Flag:
    """Whether the constraints of some block have been proved to conflict among themselves."""
    is_infeasible = run.iterate.copies.status == int(Status.INFEASIBLE)
    return blocks.scenarios.max(is_infeasible & blocks.scenarios.real)
