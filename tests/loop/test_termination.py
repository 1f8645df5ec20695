"""The status at a point, from a table of cases."""

import pytest

from sgadmm_jax import Status
from sgadmm_jax._loop.phases import Phase
from sgadmm_jax._loop.termination import StoppingRules, status_at
from sgadmm_jax._results.status import RUNNING

from .scalars import NOT_FINITE, PASSES, TOL, findings, progress

NEWTON = StoppingRules(patience=20)
BLOCKS = StoppingRules(patience=20, can_cut_round=True)
ADMM = StoppingRules(patience=None)
PAPER = StoppingRules(patience=None, is_as_printed=True)

INF = float("inf")
HAS_PASSED = {"best_residual": TOL / 2, "best_merit": 0.0}
NEVER_FINITE = {"best_residual": INF, "best_merit": INF}
BLUNT = PASSES | {"is_sharp": False}
MID_ROUND = {"opens_round": False}


def stall(**counters):
    return {"stall": counters}


# The rules, what is found at the point, the progress so far, and the status.
CASES = {
    "an ordinary point": (NEWTON, {}, {}, RUNNING),
    "a point that passes": (NEWTON, PASSES, HAS_PASSED, Status.SOLVED),
    "it passes in the last iteration": (NEWTON, PASSES, {"iterations": 100}, Status.SOLVED),
    "it passes with no costs": (NEWTON, PASSES, {"phase": Phase.RESTORE}, RUNNING),
    "second stages pass by themselves": (NEWTON, PASSES, {"phase": Phase.RECOURSE}, RUNNING),
    "they pass once merged": (NEWTON, PASSES, {"phase": Phase.CONFIRM}, Status.SOLVED),
    "negligible scenarios remain": (NEWTON, PASSES | {"has_negligible": True}, {}, RUNNING),
    "it only just passes": (NEWTON, BLUNT, HAS_PASSED, RUNNING),
    "it still only just passes": (
        NEWTON,
        BLUNT | {"follows_pass": True},
        HAS_PASSED | stall(idle_rounds=1),
        Status.SOLVED,
    ),
    "sharpening has lost the answer for a while": (
        NEWTON,
        {"follows_pass": True},
        HAS_PASSED | stall(idle_rounds=2),
        RUNNING,
    ),
    "sharpening has lost it for good": (
        NEWTON,
        {"follows_pass": True},
        HAS_PASSED | stall(idle_rounds=3),
        Status.SOLVED,
    ),
    "the limit ends sharpening": (NEWTON, {}, HAS_PASSED | {"iterations": 100}, Status.SOLVED),
    "a proof": (NEWTON, {"is_infeasible": True}, {"iterations": 100}, Status.INFEASIBLE),
    "the limit": (NEWTON, {}, {"iterations": 100}, Status.MAX_ITERATIONS),
    "the limit within a round": (NEWTON, MID_ROUND, {"iterations": 100}, RUNNING),
    "the limit cuts a round": (BLOCKS, MID_ROUND, {"iterations": 100}, Status.MAX_ITERATIONS),
    "patience remains": (NEWTON, {}, stall(idle_rounds=19, failures=5), RUNNING),
    "too many idle rounds": (NEWTON, {}, stall(idle_rounds=20), Status.STALLED),
    "too many failures": (NEWTON, {}, stall(failures=6), Status.STALLED),
    "restoration is finished first": (
        NEWTON,
        {},
        stall(failures=6) | {"phase": Phase.RESTORE},
        RUNNING,
    ),
    "too many merges": (NEWTON, {}, {"merges": 3}, Status.STALLED),
    "ADMM is given time": (ADMM, {}, {"iterations": 604, "limit": 9999}, RUNNING),
    "ADMM stalls": (ADMM, {}, {"iterations": 605, "limit": 9999}, Status.STALLED),
    "slow ADMM is given more": (
        ADMM,
        {},
        {"iterations": 4999, "limit": 9999} | stall(since=1000),
        RUNNING,
    ),
    "the paper's method never stalls": (PAPER, {}, {"iterations": 9000, "limit": 9999}, RUNNING),
    "the paper's rule": (PAPER, {"meets_stop_rule": True}, {}, Status.STOPPED_EARLY),
    "the paper's rule at an answer": (PAPER, PASSES | {"meets_stop_rule": True}, {}, Status.SOLVED),
    "the paper's method never backtracks": (PAPER, NOT_FINITE, {}, Status.NONFINITE),
    "one bad point": (NEWTON, NOT_FINITE, stall(nonfinite_points=1), RUNNING),
    "a bad start": (NEWTON, NOT_FINITE, NEVER_FINITE | stall(nonfinite_points=1), RUNNING),
    "two bad starts": (
        NEWTON,
        NOT_FINITE,
        NEVER_FINITE | stall(nonfinite_points=2),
        Status.NONFINITE,
    ),
    "bad points cause a stall": (
        NEWTON,
        {},
        stall(idle_rounds=20, nonfinite_points=3),
        Status.NONFINITE,
    ),
    "a vast point": (NEWTON, {"has_diverged": True}, {}, Status.DIVERGED),
    "a vast start": (NEWTON, {"has_diverged": True}, NEVER_FINITE, RUNNING),
    "two steps along a ray": (NEWTON, {}, {"steps_along_ray": 2}, RUNNING),
    "three steps along a ray": (NEWTON, {}, {"steps_along_ray": 3}, Status.DIVERGED),
    "invalid input stays so": (
        NEWTON,
        PASSES,
        {"status": Status.INVALID_INPUT},
        Status.INVALID_INPUT,
    ),
}


@pytest.mark.parametrize(("rules", "found", "so_far", "status"), CASES.values(), ids=CASES)
def test_status(rules, found, so_far, status):
    assert status_at(progress(**so_far), findings(**found), rules, TOL) == status


def test_a_tolerance_below_rounding_is_not_waited_for():
    so_far = progress(best_residual=1e-15, stall={"idle_rounds": 4})
    assert status_at(so_far, findings(residual=1e-15), NEWTON, 1e-20) == Status.STALLED
