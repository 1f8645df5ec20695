"""Where ADMM over all scenarios sets out from, in each turn of the loop.

A *turn* checks the KKT residual at one point, and then takes some iterations. In most turns the run
of iterations simply goes on. In the others it starts, resumes or restarts. The table `_STARTS` says
what each of those does, and `admm` calls this module before it iterates.

A *block* is the part of the game that one subgame solves, which is usually one scenario. Each has
its own *copy* of the decisions x. The method *as printed* is Algorithm 1 of Li et al.,
"Scenario-Game ADMM". The *adaptive* method adds restarts and two *layers* to it: penalties that
follow the game, and Anderson acceleration.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp

from .._admm import driver
from .._admm.driver import Run
from .._admm.splitting import Splitting
from .._kkt.system import Vector
from .._problem.formulation import Memory
from .._runtime.control import select, update_if
from .._runtime.scalars import AnyFlag, Code, Flag, first_that_applies, table_row
from .findings import Findings


class Origin(NamedTuple):
    """What a solve began with.

    Attributes:
        is_warm: Whether its start has the multipliers of an earlier solution.
        is_resumed: Whether it has the run of an earlier solve by ADMM.
        has_layers: Whether that came with penalties and acceleration of the right shapes.
    """

    is_warm: Flag
    is_resumed: Flag
    has_layers: Flag


class Case(enum.IntEnum):
    """A row of `_STARTS`.

    Attributes:
        GO_ON: The run goes on from its last iteration.
        COLD: It is the first turn, at x0.
        WARM: No iteration has been taken, and the loop's point is a better start than x0. It comes
            from an earlier solution, or the loop has moved off a bound or a NaN.
        RESUME: It is the first turn, and the run comes from an earlier solve.
        RESTART: The run has made no progress for long.
        RECOVER: The run has overflowed, or has flung x far away.
    """

    GO_ON = 0
    COLD = 1
    WARM = 2
    RESUME = 3
    RESTART = 4
    RECOVER = 5


class _Start(NamedTuple):
    """What is done to the run.

    Attributes:
        takes_point: Whether x and the copies move to the loop's point. The duals are then chosen to
            balance each block's stationarity there, and the layers begin anew.
        takes_best: Whether that is the loop's best point, and not its latest.
        leaves_bounds: Whether variables that lie on a bound move a little inside it.
        drops_multipliers: Whether the blocks' multipliers become zero.
        needs_check: Whether the loop must first check the run's point, to measure the game there.
    """

    takes_point: AnyFlag = False
    takes_best: AnyFlag = False
    leaves_bounds: AnyFlag = False
    drops_multipliers: AnyFlag = False
    needs_check: AnyFlag = False


_RESTART = _Start(takes_point=True, leaves_bounds=True, drops_multipliers=True, needs_check=True)
_STARTS = {
    Case.GO_ON: _Start(),
    Case.COLD: _Start(takes_point=True, leaves_bounds=True),
    Case.WARM: _Start(takes_point=True),
    Case.RESUME: _Start(needs_check=True),
    Case.RESTART: _RESTART,
    Case.RECOVER: _RESTART._replace(takes_best=True),
}


def choose_case(
    run: Run, origin: Origin, findings: Findings, *, is_first_turn: Flag, may_iterate: Flag
) -> tuple[Code, Run]:
    """The adaptive method's `Case` for this turn, and its run with any restart counted."""
    assert run.restarts is not None
    iteration, has_iterated = run.iterate.iteration, run.age > 0
    residual = jnp.where(has_iterated, run.residuals.weighted, jnp.inf)
    restarts = run.restarts.after_check(residual, iteration)
    is_lost = (findings.is_far & ~findings.is_solved) | ~jnp.isfinite(run.residuals.consensus)

    cases = [  # The first that applies is taken.
        (is_first_turn & origin.is_resumed, Case.RESUME),
        (is_first_turn & ~origin.is_warm, Case.COLD),
        ((iteration == 0) & ~origin.is_resumed, Case.WARM),
        (may_iterate & has_iterated & is_lost, Case.RECOVER),
        (may_iterate & has_iterated & restarts.is_due(iteration), Case.RESTART),
    ]
    case = first_that_applies(cases, otherwise=int(Case.GO_ON))
    restarts = select(case >= int(Case.RESTART), restarts.one_more(iteration), restarts)
    return case, run._replace(restarts=restarts)


def start_adaptive(
    splitting: Splitting,
    run: Run,
    origin: Origin,
    case: Code,
    *,
    latest: Vector,
    best: Vector,
    memory: Memory,
) -> tuple[Run, Flag]:
    """Do to the adaptive method's run what `_STARTS` lists for this `case`.

    It returns the run, ready to iterate, and whether the loop must first check the run's point.
    `latest` and `best` are the loop's two points from which the run may set out.
    """
    blocks, start = splitting.blocks, table_row([_STARTS[row] for row in Case], case, latest.dtype)
    at_point, multipliers = splitting.copies_at(jnp.where(start.takes_best, best, latest), memory)
    decisions = jnp.where(start.leaves_bounds, blocks.off_bounds(at_point), at_point)
    multipliers = jnp.where(start.drops_multipliers, 0, multipliers)

    def prepare(run: Run) -> Run:
        moved = driver.place_copies(blocks, run, decisions, multipliers).iterate
        run = run._replace(iterate=select(jnp.asarray(start.takes_point), moved, run.iterate))
        keeps_layers = (case == int(Case.RESUME)) & origin.has_layers
        return driver.start(
            blocks, run, balances_duals=start.takes_point, keeps_layers=keeps_layers
        )

    has_left_bounds = blocks.scenarios.max((decisions != at_point).any(1))
    return update_if(case != int(Case.GO_ON), prepare, run), has_left_bounds | start.needs_check


def start_as_printed(
    splitting: Splitting, run: Run, origin: Origin, *, is_first_turn: Flag
) -> tuple[Run, Flag]:
    """Start the method as printed, in the first turn. It never restarts.

    Its duals begin at zero, unless the start is warm or the run is resumed. It returns the run, and
    whether the loop must first check the run's point, as it must for one that is resumed.
    """

    def prepare(run: Run) -> Run:
        balances = origin.is_warm & ~origin.is_resumed
        return driver.start(splitting.blocks, run, balances_duals=balances, keeps_layers=False)

    return update_if(is_first_turn, prepare, run), is_first_turn & origin.is_resumed
