"""When a round takes tight units, from a table of cases."""

import types

import jax.numpy as jnp
import pytest

from sgadmm_jax._loop.safeguards import needs_refining
from sgadmm_jax._newton.search import Outcome

from .scalars import progress


@pytest.mark.parametrize(
    ("outcome", "idle_rounds", "has_sampled_costs", "has_new_constraints", "refines"),
    [
        (Outcome.CONVERGED, 0, False, False, True),
        (Outcome.FAILED, 0, False, False, False),
        (Outcome.DAMPED, 0, False, False, False),
        (Outcome.CONVERGED, 0, False, True, False),
        (Outcome.CONVERGED, 0, True, False, False),
        (Outcome.CONVERGED, 1, True, False, True),
    ],
)
def test_only_a_round_that_solved_this_same_game_is_refined(
    outcome, idle_rounds, has_sampled_costs, has_new_constraints, refines
):
    so_far = progress(outcome=outcome, stall={"idle_rounds": idle_rounds})
    query = types.SimpleNamespace(follows_step=jnp.array(True))
    evaluation = types.SimpleNamespace(
        has_sampled_costs=has_sampled_costs, has_new_constraints=has_new_constraints
    )
    assert needs_refining(so_far, query, evaluation) == refines
