"""Evaluate the KKT function beside a point, to learn what its linearisation cannot tell.

The stopping test calls `probe`, and only when its verdict depends on the result. One probe checks
that the curvature is real. A row of others measures the function's rounding from a table of
differences, as in Moré and Wild's "Estimating computational noise" (2011).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._kkt.system import Vector
from .._runtime.arrays import positive_or
from .._runtime.control import while_loop
from .._runtime.precision import Precision
from .linearisation import Linearisation

# A probe lies so many default tolerances away. That is far beyond the rounding of x, and yet so
# near that a function with no pole is still linear.
_DISTANCE = 100
# At a smoothed kink, a value counts as zero within so many times sqrt(tol) of its change.
_DWARFED = 10
# The row has four differences of the fourth order, so that it is very likely to show both signs.
_ROW, _ORDER = 8, 4
# An error may be so many times the smaller of the extreme differences, which can be small by luck.
_NOISE_MARGIN = 4
# A fourth difference adds 16 values, each of which has a rounding of its own.
_OWN_ROUNDING = 16


class Probes(NamedTuple):
    """The KKT function beside a point. What was not asked for is zero.

    Attributes:
        step: A short one that leads away from any pole, and `downhill` the values after it.
        row: The values at evenly spaced points.
    """

    step: Float[Array, " N"]
    downhill: Vector
    row: Float[Array, "probes N+M"]


def probe(at: Linearisation, *, downhill: Any, row: Any, forces: Any) -> Probes:
    """Evaluate the probes that are asked for, in one loop, so that they are compiled only once.

    Unless the `forces` are asked for, only the constraints' values need be true.
    """
    evaluate, x = at.evaluate, at.point[: at.system.num_variables]
    assert evaluate is not None
    downhill_step, spacing = _downhill_step(at), _spacing(at)

    def fill_in(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        number, table = carry
        step = jnp.where(number == 0, downhill_step, number * spacing)
        return number + 1, table.at[number].set(evaluate(x + step, forces))

    first, last = jnp.where(downhill, 0, 1).astype(jnp.int32), jnp.where(row, _ROW, 0)
    blank = jnp.zeros((1 + _ROW, len(at.point)), x.dtype)
    _, table = while_loop(lambda carry: carry[0] <= last, fill_in, (first, blank), (at.point, last))
    return Probes(step=downhill_step, downhill=table[0], row=table[1:])


def curvature_holds(at: Linearisation, probes: Probes) -> Bool[Array, " N+M"]:
    """Whether each value changed by half of what was predicted, or by far more than its own size.

    A step away from a pole does neither: the value only falls towards zero, while the linearisation
    predicts that it goes far beyond. A value that explodes is no confirmation either.
    """
    precision = Precision.of(at.point.dtype)
    tol = precision.tol
    predicted, change = at.system.times_variables(probes.step), probes.downhill - at.kkt_values
    # Bounds may hold all of an equation's variables. Its value then changes by rounding alone.
    last_digits = _OWN_ROUNDING * precision.eps * at.magnitude
    predicted_size = at.absolute_system.times_variables(jnp.abs(probes.step) + last_digits)
    is_as_predicted = (predicted - change) * jnp.sign(predicted) <= predicted_size / 2
    dwarfs_value = jnp.abs(at.kkt_values) <= _DWARFED * tol**0.5 * jnp.abs(change)
    is_moderate = jnp.abs(change) <= predicted_size / tol
    return (is_as_predicted | dwarfs_value) & is_moderate


def noise(row: Float[Array, "probes ..."]) -> Array:
    """A bound on the noise in values at evenly spaced points.

    Differences of a high order remove a smooth function, or leave a remainder of one sign. Noise
    leaves both signs.
    """
    differences = jnp.diff(row, _ORDER, axis=0)
    smaller_extreme = jnp.minimum(differences.max(0), -differences.min(0))
    return _NOISE_MARGIN * positive_or(smaller_extreme, 0)


def rounding(probes: Probes) -> Vector:
    """Each equation's rounding at the point, without that of the probes' own larger values."""
    own = _OWN_ROUNDING * jnp.finfo(probes.row.dtype).eps * jnp.abs(probes.row).max(0)
    return positive_or(noise(probes.row) - _NOISE_MARGIN * own, 0)


def _downhill_step(at: Linearisation) -> Float[Array, " N"]:
    """A step against each force, which leads away from any pole, in proportion to each decision.

    The proportions differ. With equal ones, the changes on the two sides of a kink such as
    x_1 - |x_0| would cancel exactly, and that would be mistaken for a curvature that has vanished.
    """
    n, precision = at.system.num_variables, Precision.of(at.point.dtype)
    x, direction = at.point[:n], jnp.where(at.kkt_values[:n] > 0, -1, 1)
    length = _DISTANCE * precision.tol * at.magnitude * jnp.abs(at.generic_direction[:n])
    return jnp.clip(x + direction * length, at.lower[:n], at.upper[:n]) - x


def _spacing(at: Linearisation) -> Float[Array, " N"]:
    """The step between the probes of the row, which all stay within the bounds.

    It does not shrink with x, since a function may add a small x to a large constant.
    """
    n, tol = at.system.num_variables, Precision.of(at.point.dtype).tol
    x = at.point[:n]
    above, below = (at.upper[:n] - x) / _ROW, (x - at.lower[:n]) / _ROW
    wanted = _DISTANCE * tol * jnp.maximum(jnp.abs(x), 1) * jnp.abs(at.generic_direction[:n])
    goes_up = jnp.where(above == below, at.generic_direction[:n] > 0, above > below)
    spacing = jnp.where(goes_up, jnp.minimum(wanted, above), -jnp.minimum(wanted, below))
    # Whole multiples of the last digit of x keep the probes' own rounding out of the differences.
    last_digit = jnp.spacing(jnp.abs(x) + _ROW * jnp.abs(spacing))
    return jnp.where(last_digit > 0, jnp.trunc(spacing / last_digit) * last_digit, 0)
