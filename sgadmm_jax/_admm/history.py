"""The entries that an iteration of ADMM adds to a `History`.

`_loop.admm` asks for them in each turn of the solver's loop. The Lyapunov function of Li et al.,
"Scenario-Game ADMM", measures how far the consensus x and the duals lambda are from those of a
*reference* equilibrium. There are S subgames, or *blocks*, with m constraints each.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._runtime.scalars import Flag
from .algorithm import lyapunov
from .blocks import Blocks
from .consensus import PerBlock, Shared
from .driver import Run


class Reference(NamedTuple):
    """An equilibrium and its duals: the paper's x* and lambda*."""

    x: Shared
    duals: PerBlock

    @classmethod
    def at(cls, blocks: Blocks, x: Shared, multipliers: Float[Array, "S m"]) -> "Reference":
        """From an equilibrium of a game of one stage, and the multipliers of its constraints."""
        copies = jnp.broadcast_to(x[None, :], (len(multipliers), len(x)))
        return cls(x=x, duals=blocks.balancing_duals(blocks.evaluate(copies, multipliers)))


def history_entries(
    blocks: Blocks, run: Run, reference: Reference | None, *, has_residuals: Flag
) -> Float[Array, "5"]:
    """The primal, dual and consensus residuals, and the two terms of the Lyapunov function.

    An entry that is not known is NaN.
    """
    iterate, residuals = run.iterate, run.residuals
    norms = jnp.stack([residuals.primal, residuals.dual, residuals.consensus])
    norms = jnp.where(has_residuals, norms, jnp.nan)
    if reference is None:
        return jnp.pad(norms, (0, 2), constant_values=jnp.nan)
    x_error, dual_error = iterate.x - reference.x, iterate.duals - reference.duals
    return jnp.append(norms, jnp.stack(lyapunov(blocks.consensus, x_error, dual_error, run.rho)))
