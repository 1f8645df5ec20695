"""The primal-dual interior-point solver, with Mehrotra's predictor and corrector.

Each bound has a slack s and a dual v, which are kept positive. The *gap* is the mean of s v. The
solver follows the central path, on which all products s v are equal, while it drives the gap to
zero. Linearising s v = product gives

    dv = (product / s - v) - (v / s) ds,

which is the form dv = offset - ratio * ds that `step_equations` solves. One step goes as follows.

1. Factorise, with the ratio v / s.
2. Predictor: solve for product = 0, and find the length alpha that the pairs allow.
3. Centring: aim at the target sigma * gap, with sigma = (the predicted gap / gap)^3.
4. Corrector: solve for product = target - c alpha^2 ds dv, with the predictor's ds and dv.
5. Move along it as far as the pairs allow, and recentre those whose product is too small.

Two things are not in the textbook method:

- Among many pairs, one would cut nearly every step short. So a step may *overshoot*: it may carry
  pairs a little past zero, and recentring then puts them back near the central path. Overshooting
  also lets a block that is held up take a shorter step than the others.
- The barrier would drive the variables far along a ray that is nearly free. A primal regularisation
  in proportion to the gap draws them back to the point of the linearisation.

A game may have many *blocks* of unknowns, such as one for each scenario, and some variables that
all blocks share.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._runtime.scalars import AnyFlag, Scalar
from .pairs import Bounds, Pairs, PerPair, StepLengths
from .solver import SolverStep, SubgameSolver
from .step_equations import Direction, StepEquations

# The values in this first group took the fewest steps over the games of the benchmarks and the
# tests. The solver's *level* is its estimate of the distance to the solution (see `solver`).

# How far past zero a step may overshoot, in multiples of the root of the gap.
_OVERSHOOT = 2
# c, the weight of Mehrotra's second-order term.
_CORRECTOR_WEIGHT = 1.3
# Sigma is at least the root of the gap, but that limit is itself kept between these two.
_LEAST_CENTRING_NEAR = 1e-6
_LEAST_CENTRING_FAR = 0.1
# The largest sigma. With a sigma of one, the regularisation could hold the iterate still for ever.
_MOST_CENTRING = 0.5
# The primal regularisation, as a multiple of the gap or of the target.
_REGULARISATION = 1e-2
# Each block allows some step length. The shared variables take one over a power mean of the inverse
# lengths, of these orders. The higher the order, the nearer that is to the shortest length.
_PREDICTOR_ORDER = 2
_CORRECTOR_ORDER = 30
# A first predictor has *jammed* if less of it can be taken than the first number. The level then
# rises, by at most the second number as a factor.
_JAMMED_LENGTH = 0.3
_MOST_LEVEL_RISE = 1e3

# Without overshooting the order is so high that the mean is nearly the maximum. All blocks then
# take nearly the same step.
_CAUTIOUS_ORDER = 1e4
# Without overshooting, a product is recentred only if it is this far below what the step aimed at.
_CAUTIOUS_RECENTRING = 0.01
# In the fraction-to-the-boundary rule, the fraction that is left is the root of the gap. It is at
# least epsilon to this power, and at most the second number.
_LEAST_MARGIN_POWER = 0.4
_MOST_MARGIN = 0.01
# Epsilon to this power is added to a divisor that could be zero.
_TINY_POWER = 5


class InteriorPoint(SubgameSolver):
    """Solve subgames by a primal-dual interior-point method with Mehrotra's corrector.

    It keeps the slack and the multiplier of every bound and inequality positive, and drives their
    products to zero together. This is the default.
    """

    def _start(self, guess: Pairs, level: Scalar) -> Pairs:
        """The point with s v = level^2 that keeps the guess's difference s - max(v, 0).

        So a good guess, in which one of the two is zero and the level is small, is barely moved.
        """
        difference = guess.slack - jnp.maximum(guess.dual, 0)
        larger = (jnp.abs(difference) + jnp.hypot(difference, 2 * level)) / 2
        smaller = level * (level / larger)
        return _arrange(larger, smaller, is_slack_larger=difference > 0)

    def _step(
        self, equations: StepEquations, pairs: Pairs, level: Scalar, *, may_overshoot: AnyFlag
    ) -> SolverStep:
        slack, dual = pairs
        tiny = float(jnp.finfo(level.dtype).eps) ** _TINY_POWER
        gap = equations.system.sum(slack * dual) / equations.bounds.num_present + tiny
        rule = _StepRule.of(equations.bounds, pairs, gap, may_overshoot)
        factored = equations.factor(dual / slack, regularisation=_regularisation(gap))

        predictor = factored.solve(-dual, regularisation=0)
        predictor_lengths = rule.step_lengths(predictor, _PREDICTOR_ORDER)
        prediction = _predict(equations, pairs, predictor, predictor_lengths)
        target = gap * _centring_parameter(gap, prediction.gap)

        d_slack, d_dual = predictor.pairs
        product = target - _CORRECTOR_WEIGHT * predictor_lengths.pairs**2 * d_slack * d_dual
        offset = jnp.where(equations.bounds.is_present, product / slack - dual, 0)
        corrector = factored.solve(offset, regularisation=_regularisation(target))
        lengths = rule.step_lengths(corrector, _CORRECTOR_ORDER)
        moved = _move(pairs, corrector, lengths)

        # A product should end no lower than the target, nor than 1 - length times its old value.
        intended = _maximum(target, (1 - lengths.pairs) * slack * dual)
        least_product = jnp.where(may_overshoot, 1, _CAUTIOUS_RECENTRING) * intended
        raised_level = _level_after_jam(level, predictor_lengths, prediction)
        least_product = _maximum(least_product, raised_level**2)
        return SolverStep(
            change=lengths.unknowns * corrector.unknowns,
            pairs=_recentre(moved, jnp.where(equations.bounds.is_present, least_product, 0)),
            level=0 * level,  # Only the first step may raise the level.
            shift=factored.factors.shift,
        )


class _StepRule(NamedTuple):
    """The fraction-to-the-boundary rule at one iterate, extended by overshooting.

    Each slack or dual may fall by tau times itself, plus the overshoot. Tau is just below one, and
    the overshoot is either zero or a few times the root of the gap.

    Attributes:
        bounds: The layout of the pairs.
        inverse_room: One over the most by which each slack and each dual may fall.
        may_overshoot: Whether overshooting is allowed.
    """

    bounds: Bounds
    inverse_room: Pairs
    may_overshoot: AnyFlag

    @classmethod
    def of(cls, bounds: Bounds, pairs: Pairs, gap: Scalar, may_overshoot: AnyFlag) -> "_StepRule":
        eps = float(jnp.finfo(gap.dtype).eps)
        tau = 1 - jnp.clip(jnp.sqrt(gap), eps**_LEAST_MARGIN_POWER, _MOST_MARGIN)
        overshoot = jnp.where(may_overshoot, _OVERSHOOT * jnp.sqrt(gap), 0)
        inverse_room = Pairs(
            slack=1 / (tau * pairs.slack + overshoot + eps**_TINY_POWER),
            dual=1 / (tau * pairs.dual + overshoot + eps**_TINY_POWER),
        )
        return cls(bounds=bounds, inverse_room=inverse_room, may_overshoot=may_overshoot)

    def step_lengths(self, direction: Direction, order: int) -> StepLengths:
        """How much of a direction can be taken. A lower `order` lets blocks differ more in that."""
        inverse_lengths = _maximum(
            -direction.pairs.slack * self.inverse_room.slack,
            -direction.pairs.dual * self.inverse_room.dual,
        )
        mean_order = jnp.where(self.may_overshoot, order, _CAUTIOUS_ORDER)
        return self.bounds.step_lengths(inverse_lengths, mean_order)


class _Prediction(NamedTuple):
    """What the predictor would do to the pairs.

    Attributes:
        gap: The mean of |s v| after as much of it as can be taken.
        infeasibility: How far below zero the whole of it would take any slack or dual.
    """

    gap: Scalar
    infeasibility: Scalar


def _predict(
    equations: StepEquations, pairs: Pairs, predictor: Direction, lengths: StepLengths
) -> _Prediction:
    below_zero = -jnp.minimum(
        pairs.slack + predictor.pairs.slack, pairs.dual + predictor.pairs.dual
    )
    moved = _move(pairs, predictor, lengths)
    infeasibility, total = equations.system.maxima_and_sums(
        largest=[below_zero], sums=[jnp.abs(moved.slack * moved.dual)]
    )
    return _Prediction(gap=total / equations.bounds.num_present, infeasibility=infeasibility)


def _centring_parameter(gap: Scalar, predicted_gap: Scalar) -> Scalar:
    """Mehrotra's sigma = (predicted_gap / gap)^3, kept within limits."""
    least = jnp.clip(jnp.sqrt(gap), _LEAST_CENTRING_NEAR, _LEAST_CENTRING_FAR)
    return jnp.clip((predicted_gap / gap) ** 3, least, _MOST_CENTRING)


def _regularisation(gap: Scalar) -> Scalar:
    """The weight of the term that draws the variables back. It vanishes with the gap."""
    return _REGULARISATION * jnp.minimum(gap, 1)


def _level_after_jam(level: Scalar, lengths: StepLengths, prediction: _Prediction) -> Scalar:
    """A higher level if the predictor has been cut short, and otherwise zero.

    As in Mehrotra's choice of a starting point, how far the whole predictor would pass zero shows
    how far away the solution is. After the first step the `level` is zero, and so is the result.
    """
    shared_length = lengths.unknowns.ravel()[0]
    raised = jnp.minimum(prediction.infeasibility / 2, _MOST_LEVEL_RISE * level)
    return jnp.where(shared_length < _JAMMED_LENGTH, raised, 0)


def _move(pairs: Pairs, direction: Direction, lengths: StepLengths) -> Pairs:
    return Pairs(
        slack=pairs.slack + lengths.pairs * direction.pairs.slack,
        dual=pairs.dual + lengths.pairs * direction.pairs.dual,
    )


def _recentre(pairs: Pairs, least_product: PerPair) -> Pairs:
    """Make both members of each pair positive, with a product of at least `least_product`.

    The larger member stays the larger. If the smaller has gone far past zero, that distance counts
    for the larger: a slack of -3 and a dual of 1 become a small slack and a dual of 3. The smaller
    member is then raised as far as the product needs.
    """
    slack, dual = pairs
    is_slack_larger = slack > dual
    larger = _maximum(_maximum(jnp.abs(slack), jnp.abs(dual)), jnp.sqrt(least_product))
    smaller = _maximum(jnp.where(is_slack_larger, dual, slack), least_product / larger)
    return _arrange(larger, smaller, is_slack_larger=is_slack_larger)


def _arrange(larger: PerPair, smaller: PerPair, *, is_slack_larger: Array) -> Pairs:
    """The pairs that have these larger and smaller members."""
    return Pairs(
        slack=jnp.where(is_slack_larger, larger, smaller),
        dual=jnp.where(is_slack_larger, smaller, larger),
    )


def _maximum(a: Array, b: Array) -> Array:
    """A maximum in one instruction, where `jnp.maximum` takes several in order to pass on a NaN.

    That is not needed here, since any NaN shows in the change of the unknowns too.
    """
    return jnp.where(a > b, a, b)
