"""A deterministic game as the Newton solvers see it, and the units they work in."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._control import largest, positive_or


class Linearisation(NamedTuple):
    """The KKT functions at a point, and their derivatives in the decisions."""

    stationarity: Float[Array, " n"]
    rows: Float[Array, " r"]
    curvature: Float[Array, "n n"]
    jacobian: Float[Array, "r n"]


class Subgame(NamedTuple):
    """Find decisions within the bounds, and multipliers, that meet the KKT conditions.

    Attributes:
        evaluate: Stationarity without the bounds' part, and the rows. NaN outside the domain.
        is_equality: Which rows are equalities. The others are `row <= 0`.
        enabled: Which rows take part.
        acts_on: Whether each row's multiplier enters each variable's stationarity.
        player: The owner of each variable.
        length: A typical size for each variable.
        elastic: Let each row be violated in proportion to its multiplier. With no costs, the
            solution then minimises the squared violation.
        emphasis: A factor on each multiplier's unit. Where multipliers are not unique, the
            solvers head for ones in these proportions.
        trust: Finite where the derivatives at the start may hide a bend in the costs. The
            smaller it is, the tighter the box around the start, and the more even the units.
    """

    evaluate: Callable[[Array, Array], tuple[Array, Array]]
    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    is_equality: Bool[Array, " r"] | np.ndarray
    enabled: Bool[Array, " r"] | np.ndarray
    acts_on: Bool[Array, "r n"] | np.ndarray
    player: Array | np.ndarray
    length: Float[Array, " n"]
    elastic: Bool[Array, ""] | bool = False
    emphasis: Float[Array, " r"] | float = 1.0
    trust: Float[Array, ""] | None = None

    def linearise(self, z: Float[Array, " n"], multipliers: Float[Array, " r"]) -> Linearisation:
        """The result of `evaluate`, with its derivatives."""
        both = jax.jacfwd(lambda z: (self.evaluate(z, multipliers),) * 2, has_aux=True)
        derivatives, values = both(z)
        return Linearisation(*values, *map(finite_part, derivatives))


class Units(NamedTuple):
    """Typical sizes, which make every quantity of a subgame about one."""

    length: Float[Array, " n"]
    force: Float[Array, " n"]
    row: Float[Array, " r"]
    multiplier: Float[Array, " r"]


def finite_part(matrix: Array) -> Array:
    """Zero for entries such as the curvature of x^1.5 at zero; the line search covers them."""
    return jnp.where(jnp.isfinite(matrix), matrix, 0)


def find_units(
    subgame: Subgame, start: Array, at: Linearisation, multipliers: Float[Array, " r"]
) -> Units:
    """Units that follow any rescaling of a cost, a row or a variable.

    Each equation is scaled alone. That leaves the solution as it is, whereas scaling one
    player's cost would change how the players share a multiplier.
    """
    length, free = subgame.length, subgame.lower < subgame.upper
    span = jnp.where(free, length, jnp.abs(start))
    row = positive_or(jnp.abs(at.jacobian) @ span + jnp.abs(at.rows), 1)
    acts = subgame.acts_on & subgame.enabled[:, None] & free[None, :]
    reach = jnp.where(acts, jnp.abs(at.jacobian), 0)
    force = jnp.abs(at.stationarity) + jnp.abs(at.curvature) @ span + jnp.abs(multipliers) @ reach
    force = jnp.where(free, force, 0)
    if subgame.trust is not None:
        # A cost that is flat in one variable here may soon be as steep as in its other ones.
        same = (subgame.player[:, None] == subgame.player[None, :]) & free[:, None]
        own = jnp.where(same, (force * length)[None, :], 0).max(1)
        force = jnp.maximum(force, own / length / jnp.maximum(subgame.trust, 1))
    # A variable that no cost depends on borrows the scale of those that one does.
    energy = positive_or(largest(force * length), 1)
    force = jnp.where(subgame.elastic, 1 / length, positive_or(force, energy / length))
    leverage = jnp.max(reach / force[None, :], axis=1)
    multiplier = subgame.emphasis / positive_or(leverage, row / energy)
    multiplier = jnp.where(subgame.elastic, 1 / row, multiplier)
    return Units(length, force, row, multiplier)
