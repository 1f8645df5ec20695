"""Evaluate the KKT function G beside a point, to learn what its linearisation cannot tell.

The stopping test calls `probe`, and only when its verdict depends on the result. A *probe* is one
evaluation of G at nearby variables, with the same multipliers. There are two kinds:

- One probe, a short step downhill, checks that the curvature is real.
- A *series* of evenly spaced probes measures the function's rounding from a table of differences,
  as in Moré and Wild's "Estimating computational noise" (2011).

A point has N variables x, and M multipliers. Here `tol` is always the default tolerance of the
floating-point type, whatever the user has asked for.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._kkt.system import PerVariable, Vector
from .._runtime.arrays import positive_or
from .._runtime.control import while_loop
from .._runtime.precision import Precision
from .._runtime.scalars import Count, Flag
from .linearisation import Linearisation, Mask

# A probe lies so many default tolerances away. That is far beyond the rounding of x, and yet so
# near that a function with no pole is still linear.
_DISTANCE = 100
# At a smoothed kink, a value counts as zero if it is within so many times sqrt(tol) of its change.
_SMALL_BESIDE_CHANGE = 10
# The series gives four differences of the fourth order, so noise is very likely to show both signs.
_SERIES_LENGTH = 8
_DIFFERENCE_ORDER = 4
# An error may be so many times the smaller of the extreme differences, which can be small by luck.
_NOISE_MARGIN = 4
# A fourth difference adds 16 values, each of which has been rounded once.
_VALUES_IN_DIFFERENCE = 16


class Probes(NamedTuple):
    """The KKT function beside a point. Values that were not asked for are zero.

    Attributes:
        step: A short step of the variables, which leads away from any pole.
        downhill: G after that step.
        series: G at evenly spaced points along another direction.
    """

    step: PerVariable
    downhill: Vector
    series: Float[Array, "probes N+M"]


def probe(
    linearisation: Linearisation, *, wants_downhill: Flag, wants_series: Flag, needs_costs: Flag
) -> Probes:
    """Evaluate the probes that are wanted, in one loop, so that G is compiled only once.

    Unless it `needs_costs`, only the constraints' values need be true, and stationarity may be a
    prediction.
    """
    evaluate = linearisation.evaluate
    assert evaluate is not None
    x = linearisation.point[: linearisation.system.num_variables]
    downhill_step = _downhill_step(linearisation)
    spacing = _series_spacing(linearisation)

    # Probe zero is the one downhill, and the series follows it.
    def evaluate_next(carry: tuple[Count, Array]) -> tuple[Count, Array]:
        number, table = carry
        step = jnp.where(number == 0, downhill_step, number * spacing)
        return number + 1, table.at[number].set(evaluate(x + step, needs_costs))

    first = jnp.where(wants_downhill, 0, 1).astype(jnp.int32)
    last = jnp.where(wants_series, _SERIES_LENGTH, 0)
    zeros = jnp.zeros((1 + _SERIES_LENGTH, len(linearisation.point)), x.dtype)
    _, table = while_loop(
        lambda carry: carry[0] <= last, evaluate_next, (first, zeros), (linearisation.point, last)
    )
    return Probes(step=downhill_step, downhill=table[0], series=table[1:])


def curvature_holds(linearisation: Linearisation, probes: Probes) -> Mask:
    """For each equation, whether the step downhill confirms its linearisation.

    The value must change by about half of what was predicted or more, or else by far more than its
    own size. A step away from a pole does neither: the value only falls towards zero, while the
    linearisation predicts that it goes far beyond. A value that explodes is no confirmation either.
    """
    precision = Precision.of(linearisation.point.dtype)
    tol, values = precision.tol, linearisation.kkt_values
    predicted = linearisation.system.times_variables(probes.step)
    change = probes.downhill - values
    # Bounds may hold all of an equation's variables. Its value then changes by rounding alone.
    last_digits = _VALUES_IN_DIFFERENCE * precision.eps * linearisation.magnitude
    predicted_size = linearisation.absolute_system.times_variables(
        jnp.abs(probes.step) + last_digits
    )
    is_as_predicted = (predicted - change) * jnp.sign(predicted) <= predicted_size / 2
    dwarfs_value = jnp.abs(values) <= _SMALL_BESIDE_CHANGE * tol**0.5 * jnp.abs(change)
    is_moderate = jnp.abs(change) <= predicted_size / tol
    return (is_as_predicted | dwarfs_value) & is_moderate


def noise(series: Float[Array, "probes ..."]) -> Array:
    """A bound on the noise in a function's values at evenly spaced points.

    Differences of a high order remove a smooth function, or leave a remainder of one sign. Noise
    leaves both signs. So the bound is a multiple of the smaller of the two extreme differences.
    """
    differences = jnp.diff(series, _DIFFERENCE_ORDER, axis=0)
    smaller_extreme = jnp.minimum(differences.max(0), -differences.min(0))
    return _NOISE_MARGIN * positive_or(smaller_extreme, 0)


def rounding(probes: Probes) -> Vector:
    """Each equation's rounding at the point itself.

    It is the noise in the series, less what comes from rounding the probes' larger values.
    """
    eps = jnp.finfo(probes.series.dtype).eps
    from_larger_values = _VALUES_IN_DIFFERENCE * eps * jnp.abs(probes.series).max(0)
    return positive_or(noise(probes.series) - _NOISE_MARGIN * from_larger_values, 0)


def _downhill_step(linearisation: Linearisation) -> PerVariable:
    """A step against the sign of G, which leads away from any pole, in proportion to each variable.

    The proportions differ. With equal ones, the changes on the two sides of a kink such as
    x_1 - |x_0| would cancel exactly, and that would be mistaken for a curvature that has vanished.
    """
    n, tol = linearisation.system.num_variables, Precision.of(linearisation.point.dtype).tol
    x = linearisation.point[:n]
    signs = jnp.where(linearisation.kkt_values[:n] > 0, -1, 1)
    proportions = jnp.abs(linearisation.generic_direction[:n])
    distances = _DISTANCE * tol * linearisation.magnitude * proportions
    return jnp.clip(x + signs * distances, linearisation.lower[:n], linearisation.upper[:n]) - x


def _series_spacing(linearisation: Linearisation) -> PerVariable:
    """The step between the probes of the series, which all stay within the bounds.

    Each variable moves towards its further bound. The step does not shrink with x, since a function
    may add a small x to a large constant.
    """
    n, tol = linearisation.system.num_variables, Precision.of(linearisation.point.dtype).tol
    x, direction = linearisation.point[:n], linearisation.generic_direction[:n]
    most_up = (linearisation.upper[:n] - x) / _SERIES_LENGTH
    most_down = (x - linearisation.lower[:n]) / _SERIES_LENGTH
    wanted = _DISTANCE * tol * linearisation.size_or_one * jnp.abs(direction)
    goes_up = jnp.where(most_up == most_down, direction > 0, most_up > most_down)
    spacing = jnp.where(goes_up, jnp.minimum(wanted, most_up), -jnp.minimum(wanted, most_down))
    # Whole multiples of the last digit of x keep the rounding of x itself out of the differences.
    last_digit = jnp.spacing(jnp.abs(x) + _SERIES_LENGTH * jnp.abs(spacing))
    return jnp.where(last_digit > 0, jnp.trunc(spacing / last_digit) * last_digit, 0)
