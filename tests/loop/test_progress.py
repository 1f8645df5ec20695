"""The counters of idle rounds, failures and growth."""

import jax.numpy as jnp
import pytest

from sgadmm_jax._loop.phases import Phase
from sgadmm_jax._loop.progress import Growth, count_round, track_growth
from sgadmm_jax._newton.search import Outcome

from .scalars import NOT_FINITE, findings, progress

BEFORE = {"idle_rounds": 2, "failures": 1, "nonfinite_points": 1}


@pytest.mark.parametrize(
    ("phase", "found", "idle_rounds", "failures", "nonfinite_points"),
    [
        (Phase.SOLVE, {"residual": 0.2}, 0, 0, 0),
        (Phase.SOLVE, {"residual": 0.3}, 3, 1, 1),
        (Phase.SOLVE, {"residual": 0.2, "is_sound": False}, 3, 1, 1),
        (Phase.SOLVE, {"residual": 0.2, "opens_round": False}, 2, 1, 1),
        (Phase.SOLVE, {"outcome": Outcome.FAILED}, 3, 2, 1),
        (Phase.SOLVE, NOT_FINITE, 3, 1, 2),
        (Phase.RESTORE, {"residual": 0.2}, 2, 1, 1),
        (Phase.RESTORE, {"outcome": Outcome.FAILED}, 2, 2, 1),
    ],
)
def test_count_round(phase, found, idle_rounds, failures, nonfinite_points):
    stall = count_round(progress(phase=phase, stall=BEFORE), findings(**found)).stall
    assert stall.idle_rounds == idle_rounds
    assert stall.failures == failures
    assert stall.nonfinite_points == nonfinite_points


def test_progress_sets_the_next_target():
    stall = count_round(progress(iterations=9), findings(residual=0.2)).stall
    assert (stall.reference, stall.since) == (0.2, 9)


@pytest.mark.parametrize(
    ("size", "is_on_ray", "steps"),
    [(20.0, True, 3), (20.0, False, 0), (11.0, True, 0), (10.0, True, 2)],
)
def test_track_growth(size, is_on_ray, steps):
    before = Growth(size=jnp.array(10.0), steps_along_ray=jnp.int32(2))
    after = track_growth(before, size=jnp.array(size), is_on_ray=jnp.array(is_on_ray))
    assert after.steps_along_ray == steps
