"""The phases of a solve, and the rules that lead from one to the next.

A phase says which problem the solver is working on. It is data, such as the weight of the costs
and which variables are fixed, so all phases share one compiled linearisation and one Newton step.
The rules here are pure functions of a few scalars. `loop.take_turn` applies them in every turn.

A *turn* is one cycle of the solver's loop, which evaluates a point, checks it and moves. A *round*
is one Newton search to its end, or one run of ADMM's iterations. A scenario is *negligible* if its
costs count for so little that the residual cannot vouch for its second stage.
"""

import enum
from typing import NamedTuple

import numpy as np

from .._runtime.scalars import AnyFlag, Code, Flag, first_that_applies, is_among
from .findings import Findings


class Phase(enum.IntEnum):
    """Which problem is being solved.

    Attributes:
        SOLVE: The game itself.
        RESTORE: Minimise the squared violation of the constraints, with no costs.
        CERTIFY: Apply Farkas's test of infeasibility at that minimiser. It takes one turn.
        RECOURSE: Solve the second stages of negligible scenarios by themselves, with x fixed.
        CONFIRM: Check the game once more, with those second stages merged in. It takes one turn.
    """

    SOLVE = 0
    RESTORE = 1
    CERTIFY = 2
    RECOURSE = 3
    CONFIRM = 4


class Move(enum.IntEnum):
    """What a turn does once it has checked its point.

    Attributes:
        STEP: The solver takes a step.
        BACKTRACK: The point is of no use, so the next one lies nearer to the last good point.
        SWITCH: The phase is over, and the next one sets out from this point.
        STOP: The run has ended.
    """

    STEP = 0
    BACKTRACK = 1
    SWITCH = 2
    STOP = 3


def is_on_game(phase: Code) -> Flag:
    """Whether the phase works on the game itself, so that its points are candidate answers."""
    return is_among(phase, Phase.SOLVE, Phase.CONFIRM)


def is_costless(phase: Code) -> Flag:
    """Whether the phase leaves out the costs, and looks at the constraints alone."""
    return is_among(phase, Phase.RESTORE, Phase.CERTIFY)


def starts_recourse(phase: Code, findings: Findings) -> Flag:
    """Whether the game is solved, but for second stages that its residual cannot vouch for."""
    return (phase == int(Phase.SOLVE)) & findings.is_solved & findings.has_negligible


def ends_recourse(phase: Code, findings: Findings) -> Flag:
    """Whether the second stages of the negligible scenarios have now been solved by themselves."""
    return (phase == int(Phase.RECOURSE)) & findings.is_solved


def choose_move(phase: Code, findings: Findings, *, is_running: Flag) -> Code:
    """The `Move` of this turn.

    A point is *sound* if it is finite and otherwise fit to go on from. In the midst of a round, one
    that is not is left to the solver's own line search.
    """
    is_phase_over = (
        (phase == int(Phase.CERTIFY))
        | starts_recourse(phase, findings)
        | ends_recourse(phase, findings)
    )
    cases = [
        (~is_running, Move.STOP),
        (findings.opens_round & ~findings.is_sound, Move.BACKTRACK),
        (is_phase_over, Move.SWITCH),
    ]
    return first_that_applies(cases, otherwise=int(Move.STEP))


class RoundEnd(NamedTuple):
    """How this turn's step has ended its round. All flags are false if the round goes on.

    Attributes:
        has_finished: Whether the round reached its goal.
        has_failed: Whether it gave up.
    """

    has_finished: AnyFlag = np.False_
    has_failed: AnyFlag = np.False_


def next_phase(phase: Code, findings: Findings, end: RoundEnd) -> Code:
    """The `Phase` of the next turn."""
    suspects_infeasibility = end.has_failed & ~findings.is_feasible
    transitions = [  # From, when, to. The first that applies is taken; otherwise the phase stays.
        (Phase.SOLVE, starts_recourse(phase, findings), Phase.RECOURSE),
        (Phase.SOLVE, suspects_infeasibility, Phase.RESTORE),
        (Phase.RESTORE, end.has_finished, Phase.CERTIFY),
        (Phase.RESTORE, end.has_failed, Phase.SOLVE),
        (Phase.CERTIFY, True, Phase.SOLVE),
        (Phase.RECOURSE, ends_recourse(phase, findings), Phase.CONFIRM),
        (Phase.CONFIRM, suspects_infeasibility, Phase.RESTORE),
        (Phase.CONFIRM, True, Phase.SOLVE),
    ]
    cases = [((phase == int(source)) & when, target) for source, when, target in transitions]
    return first_that_applies(cases, otherwise=phase)


def resets_multipliers(phase: Code, following: Code) -> Flag:
    """Whether the `following` phase must begin with zero multipliers.

    Multipliers with costs and multipliers without them belong to different problems. CERTIFY keeps
    those of RESTORE, since they are the proof.
    """
    return is_costless(phase) != is_costless(following)
