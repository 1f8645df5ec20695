"""Choose how each round of Newton's method is scaled, from how the rounds before it went.

No one scaling suits every game. So the first round is generous, and later ones react:

    after                                  the next round has
    a round that converged, in its units   tight lengths, and each equation's own forces
    an odd number of failures              tight lengths, for variables that are far below one
    two failures                           long lengths, for variables that are far above one
    two failures, in a game with blocks    long lengths that each follow their own curvature
    four failures, in a game with blocks   long lengths that all stretch together
    two, three or five failures            energy in unlikely blocks, to hold back those above

Restoration has generous lengths too, except after three or four failures. It then has tight ones,
since the barrier may have pushed small variables far away.

Only the steps depend on this. The stopping test does not.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._newton.scaling import Scheme
from .._newton.search import Ending, Search
from .._newton.terms import LONGEST
from .._problem.view import Cue, Look
from .plan import Plan

# Tight units can jam a round that is still far off, so one in so many idle rounds is generous.
_GENEROUS_EVERY = 3
FAILURES_BEFORE_HOLDING = 2  # After so many, unlikely blocks get the energy to hold back others.


def scheme_for(
    plan: Plan, search: Search, cue: Cue, look: Look, is_unmet: Bool[Array, " N"] | None
) -> Scheme:
    """The scheme at this point.

    In a game with blocks, `is_unmet` marks the variables that fail the stopping test.
    """
    has_blocks = is_unmet is not None
    failures = plan.failures + (cue.failed & cue.opening)
    refines = jnp.where(cue.opening, _should_refine(plan, search, cue, look), plan.refines)
    # In a deep tree that energy is vast and drowns the costs, so some attempts go without it.
    may_need_holding = (failures >= FAILURES_BEFORE_HOLDING) & (failures != 4) & ~cue.costless
    restores_tightly = (failures == 3) | (failures == 4)
    trust = None
    if search.line is not None:
        trust = jnp.where(cue.costless, 1, jnp.clip(1 / search.damping, 1, LONGEST))
    return Scheme(
        has_tight_lengths=refines | jnp.where(cue.costless, restores_tightly, failures % 2 == 1),
        has_long_lengths=((failures == 2) | ((failures == 4) & has_blocks)) & ~cue.costless,
        follows_curvature=(failures == 2) & has_blocks,
        has_own_forces=refines,
        unmet=None if is_unmet is None else is_unmet & may_need_holding,
        trust=trust,
        is_wary=failures > 0,
        is_idle=plan.idle >= 2,
        is_costless=cue.costless,
    )


def _should_refine(plan: Plan, search: Search, cue: Cue, look: Look) -> Bool[Array, ""]:
    """Whether the last round solved this same game in its units, and yet the loop goes on.

    Then those units must have hidden some small terms.
    """
    has_converged = cue.stepped & (search.ending == Ending.CONVERGED)
    has_same_costs = ~jnp.asarray(look.sampled) | (plan.idle >= 1)
    has_same_rows = ~jnp.asarray(look.has_new_rows)
    is_generous_turn = jnp.floor(plan.idle) % _GENEROUS_EVERY == _GENEROUS_EVERY - 1
    return has_converged & has_same_costs & has_same_rows & ~is_generous_turn
