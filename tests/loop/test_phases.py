"""The move of a turn and the phase that follows it, from tables of cases."""

import jax.numpy as jnp
import pytest

from sgadmm_jax._loop.phases import (
    Move,
    Phase,
    RoundEnd,
    choose_move,
    next_phase,
    resets_multipliers,
)

from .scalars import NOT_FINITE, PASSES, findings

GOES_ON = RoundEnd()
FINISHED = RoundEnd(has_finished=True)
FAILED = RoundEnd(has_failed=True)
PASSES_WITH_NEGLIGIBLE = PASSES | {"has_negligible": True}


@pytest.mark.parametrize(
    ("phase", "found", "end", "following", "resets"),
    [
        (Phase.SOLVE, {}, GOES_ON, Phase.SOLVE, False),
        (Phase.SOLVE, {}, FINISHED, Phase.SOLVE, False),
        (Phase.SOLVE, {"is_feasible": True}, FAILED, Phase.SOLVE, False),
        (Phase.SOLVE, {}, FAILED, Phase.RESTORE, True),
        (Phase.SOLVE, {"has_negligible": True}, FINISHED, Phase.SOLVE, False),
        (Phase.SOLVE, PASSES_WITH_NEGLIGIBLE, GOES_ON, Phase.RECOURSE, False),
        (Phase.RESTORE, {}, GOES_ON, Phase.RESTORE, False),
        (Phase.RESTORE, {}, FINISHED, Phase.CERTIFY, False),
        (Phase.RESTORE, {}, FAILED, Phase.SOLVE, True),
        (Phase.RESTORE, PASSES_WITH_NEGLIGIBLE, GOES_ON, Phase.RESTORE, False),
        (Phase.CERTIFY, {}, GOES_ON, Phase.SOLVE, True),
        (Phase.RECOURSE, {}, FINISHED, Phase.RECOURSE, False),
        (Phase.RECOURSE, {}, FAILED, Phase.RECOURSE, False),
        (Phase.RECOURSE, PASSES_WITH_NEGLIGIBLE, GOES_ON, Phase.CONFIRM, False),
        (Phase.CONFIRM, {}, FINISHED, Phase.SOLVE, False),
        (Phase.CONFIRM, {}, FAILED, Phase.RESTORE, True),
    ],
)
def test_next_phase(phase, found, end, following, resets):
    phase = jnp.int32(phase)
    assert next_phase(phase, findings(**found), end) == following
    assert resets_multipliers(phase, jnp.int32(following)) == resets


@pytest.mark.parametrize(
    ("phase", "found", "is_running", "move"),
    [
        (Phase.SOLVE, {}, True, Move.STEP),
        (Phase.SOLVE, {}, False, Move.STOP),
        (Phase.SOLVE, NOT_FINITE, False, Move.STOP),
        (Phase.SOLVE, NOT_FINITE, True, Move.BACKTRACK),
        (Phase.SOLVE, {"is_sound": False}, True, Move.BACKTRACK),
        (Phase.SOLVE, NOT_FINITE | {"opens_round": False}, True, Move.STEP),
        (Phase.SOLVE, PASSES, True, Move.STEP),
        (Phase.SOLVE, PASSES_WITH_NEGLIGIBLE, True, Move.SWITCH),
        (Phase.RESTORE, PASSES_WITH_NEGLIGIBLE, True, Move.STEP),
        (Phase.CERTIFY, {}, True, Move.SWITCH),
        (Phase.CERTIFY, NOT_FINITE, True, Move.BACKTRACK),
        (Phase.RECOURSE, {}, True, Move.STEP),
        (Phase.RECOURSE, PASSES, True, Move.SWITCH),
        (Phase.CONFIRM, {}, True, Move.STEP),
    ],
)
def test_choose_move(phase, found, is_running, move):
    chosen = choose_move(jnp.int32(phase), findings(**found), is_running=jnp.array(is_running))
    assert chosen == move
