"""The KKT residual of the whole game, which alone decides `success`.

Every equation is measured against the size of its own terms, so that rescaling a cost, a row or
a variable does not make a wrong point pass. docs/algorithm.md gives the definition.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ._control import largest, positive_or
from ._model import Model
from ._selection import Selection
from ._subgame.subgame import Linearisation
from ._survey import Load, Survey


class Precision(NamedTuple):
    """What a floating-point type can deliver.

    Attributes:
        tol: The default tolerance.
        headroom: How much stricter than `tol`, relative to its terms, an equation may be held.
    """

    tol: float
    headroom: float
    eps: float

    @classmethod
    def of(cls, dtype: Any) -> "Precision":
        eps = float(jnp.finfo(dtype).eps)
        return cls(1e-8, 1e-3, eps) if eps < 1e-10 else cls(1e-5, 1.0, eps)

    def scale(self, terms: Array) -> Array:
        """What an error is divided by: small terms, one for moderate ones, a part of large ones."""
        return jnp.minimum(terms, jnp.maximum(1, self.headroom * terms))


class Sizes(NamedTuple):
    """Typical sizes at a point. Those at the start serve where the terms later vanish or swell."""

    length: Float[Array, " n"]
    reach: Float[Array, " n"]  # The length if derivatives were trusted at any distance.
    force: Float[Array, " n"]
    stiffness: Float[Array, " n"]  # The change of force over one length.
    row: Float[Array, " m"]


class Residual(NamedTuple):
    """The parts of the residual, and the net multiplier of the bounds, positive at a lower one."""

    stationarity: Float[Array, ""]
    rows: Float[Array, ""]
    bound_force: Float[Array, " n"]

    @property
    def total(self) -> Float[Array, ""]:
        return jnp.maximum(self.stationarity, self.rows)


def measure_sizes(
    model: Model,
    x: Array,
    seen: Survey,
    at: Linearisation,
    selection: Selection,
    previous: Float[Array, " n"],
    trust: Float[Array, ""],
) -> Sizes:
    """Estimate each variable's length as how far it must move to matter.

    `at` linearises the selected rows, and `previous` is the last estimate, or zero. Where a
    cost is nearly flat its derivatives suggest a vast length, so `trust` caps what they may add.
    """
    curvature, jacobian, size = jnp.abs(at.curvature), jnp.abs(at.jacobian), jnp.abs(x)
    force = seen.gradient_size + curvature @ size
    row = jnp.abs(at.rows) + jacobian @ size
    guess = positive_or(previous, 1)

    def distance(matrix: Array, terms: Array) -> Array:
        """The mean of terms / entry down each column, weighted towards entries that count."""
        scale = positive_or((matrix * guess[None, :]).max(1), 1)
        shares = matrix / scale[:, None]
        column = positive_or(shares.max(0, initial=0), 1)
        shares = shares / column[None, :]
        return ((terms / scale) @ shares) / positive_or((shares**2).sum(0), 1) / column

    is_equality = selection.by_row(model.is_equality)
    violation = jnp.where(is_equality, jnp.abs(at.rows), jnp.maximum(at.rows, 0))
    needed = distance(jnp.where(violation[:, None] > 0, jacobian, 0), violation)
    width = model.upper - model.lower
    limits = jnp.stack([distance(curvature, force), distance(jacobian, row), width])
    room = jnp.where(limits > 0, limits, jnp.inf).min(0)
    room = jnp.where(jnp.isfinite(room), room, guess)
    needed = jnp.minimum(needed, jnp.minimum(width, 100 * room))
    least, room = jnp.maximum(size, needed), jnp.maximum(room, 0.01 * previous)
    length = jnp.maximum(least, jnp.minimum(room, trust * jnp.maximum(size, 1)))
    stiffness = curvature @ jnp.where(width > 0, length, size)
    return Sizes(length, jnp.maximum(least, room), force, stiffness, selection.spread(row).max(0))


def local_scales(model: Model, x: Array, at: Linearisation, sizes: Sizes) -> tuple[Array, Array]:
    """Each variable's length and force, for derivatives.

    A length may be vast because a cost is flat here, or was on the way. It would then drown the
    other terms of every equation that the variable enters, so those terms cap it.
    """
    curvature, jacobian, size = jnp.abs(at.curvature), jnp.abs(at.jacobian), jnp.abs(x)
    slopes = jnp.vstack([curvature, jacobian])
    terms = jnp.concatenate([sizes.force, jnp.abs(at.rows) + jacobian @ size])
    room = jnp.where(slopes > 0, terms[:, None] / slopes, jnp.inf).min(0)
    length = jnp.minimum(sizes.length, jnp.maximum(jnp.maximum(size, 1), room))
    return length, sizes.force + curvature @ jnp.where(model.lower < model.upper, length, size)


def kkt_residual(
    model: Model,
    x: Float[Array, " n"],
    seen: Survey,
    loaded: Load,
    at: Linearisation,
    selection: Selection,
    multipliers: Float[Array, " r"],
    start: Sizes,
) -> Residual:
    """The residual over all scenarios. `at` and `multipliers` are those of the selected rows."""
    tol, headroom, eps = precision = Precision.of(x.dtype)
    size, unit = jnp.abs(x), jnp.minimum(start.length, 1)
    curvature, jacobian = jnp.abs(at.curvature), jnp.abs(at.jacobian)

    def floor(at_start: Array, over_a_unit: Array) -> Array:
        """Terms that all vanish at the solution need an absolute scale."""
        return headroom * jnp.minimum(positive_or(at_start, jnp.inf), over_a_unit)

    def relative(error: Array, terms: Array) -> Array:
        """NaN, and never zero, if the error is NaN or the terms have overflowed."""
        return jnp.where(error <= 0, 0, error / precision.scale(terms)) + 0 * terms

    # Far along an unbounded ray any force looks small beside curvature times distance, and
    # rounding may even erase it. So that term is capped, and its rounding counts as error.
    spring = curvature @ size
    cap = (0.03 / tol) * positive_or(start.force + start.stiffness, jnp.inf)
    pushes = jnp.abs(multipliers) @ jnp.where(selection.by_row(model.acts_on), jacobian, 0)
    terms = seen.gradient_size + jnp.maximum(loaded.force_size, pushes) + jnp.minimum(spring, cap)
    net = seen.gradient + loaded.force
    unbalanced = relative(
        jnp.abs(net) + eps * jnp.maximum(spring - cap, 0),
        terms + floor(start.force, curvature @ unit),
    )
    gap = jnp.where(net > 0, x - model.lower, model.upper - x)
    from_bound = relative(gap, size + headroom * unit)

    reach = jacobian @ size + floor(start.row[selection.row], jacobian @ unit)
    errors = jnp.where(
        (multipliers != 0) | selection.by_row(model.is_equality), jnp.abs(at.rows), at.rows
    )
    own = relative(errors, reach + jnp.abs(at.rows))
    worst = jnp.maximum(seen.worst, loaded.gap)
    everywhere = relative(worst, selection.spread(reach).max(0) + worst)
    return Residual(
        largest(jnp.minimum(unbalanced, from_bound)),
        largest(own, everywhere),
        jnp.where(from_bound <= jnp.minimum(unbalanced, 1e3 * tol), net, 0),
    )
