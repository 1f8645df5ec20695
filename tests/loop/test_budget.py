"""The budget of Newton steps between two passes over the scenarios."""

import jax.numpy as jnp
import pytest

from sgadmm_jax._loop.budget import UNLIMITED, Budget


def after_passes(violations):
    """The budget after passes that find these violations. At `None` the working set stays."""
    budget = Budget.first(3, is_affine=True, dtype=float)
    for violation in violations:
        budget = budget.renew(jnp.array(violation or 0.0), is_moving=jnp.array(bool(violation)))
    return budget


@pytest.mark.parametrize(
    ("violations", "left"),
    [
        ([], 3),
        ([5, 2, 1], 3),
        ([5, 4.9], 6),
        ([1, 5, 2], 12),
        ([1, 5, 0.5], 6),
        ([5, None], UNLIMITED),
        ([5, None, 1], 3),
        ([1] * 40, UNLIMITED),
    ],
)
def test_the_budget_doubles_unless_the_violation_is_clearly_the_least(violations, left):
    assert after_passes(violations).left == left


def test_steps_are_spent_until_the_next_pass():
    spent = after_passes([5]).spend(jnp.int32(2))
    assert spent.left == 1
    assert spent.renew(jnp.array(1.0), is_moving=jnp.array(True)).left == 3
