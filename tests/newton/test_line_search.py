"""The line search's rules, on problems with one variable and at most one constraint.

Every scale is one, so each expected number can be worked out by hand from the test's docstring.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sgadmm_jax._kkt.dense import Dense
from sgadmm_jax._newton.line_search import Line, judge_trial, natural_residual, next_damping
from sgadmm_jax._newton.linearisation import Linearisation
from sgadmm_jax._newton.scaling import Scaling

# The least and the greatest multiplier of each kind of constraint.
INEQUALITY, EQUALITY, SWITCHED_OFF = (0.0, np.inf), (-np.inf, np.inf), (0.0, 0.0)


def linearisation(*, point, values, gradient, low, high):
    """The line search reads only the layout of the matrix, so its entries are zero."""
    jacobian = jnp.zeros((len(point) - 1, 1))
    system = Dense.of(jnp.zeros((1, 1)), jacobian, jacobian, player_of_variable=np.zeros(1, int))
    return Linearisation(
        point=jnp.array(point, float),
        kkt_values=jnp.array(values, float),
        lower=jnp.array(low, float),
        upper=jnp.array(high, float),
        gradient=jnp.array([gradient], float),
        term_sizes=jnp.ones(len(point)),
        system=system,
        absolute_system=system,
    )


def line_to_a_root(*, base, target, values, gradient, error):
    """A Newton step, at whose target all values are predicted to be zero."""
    base, target, values = (jnp.array(a, float) for a in (base, target, values))
    return Line(
        base=base,
        target=target,
        kkt_values=values,
        predicted_change=-values,
        gradient=jnp.array([gradient], float),
        scaling=Scaling(unknowns=jnp.ones_like(base), equations=jnp.ones_like(base)),
        error=jnp.array(error, float),
        longest_move=jnp.abs(target - base)[0],
    )


def judge_step(gradient, *, base, target, fraction=1.0):
    """The verdict on a part of a step, for a cost with this gradient and no constraint."""
    trial, at_base = base + fraction * (target - base), gradient(base)
    line = line_to_a_root(
        base=[base], target=[target], values=[at_base], gradient=at_base, error=abs(at_base)
    )
    at_trial = linearisation(
        point=[trial],
        values=[gradient(trial)],
        gradient=gradient(trial),
        low=[-np.inf],
        high=[np.inf],
    )
    return judge_trial(at_trial, line, jnp.array(fraction), softness=jnp.zeros(1))


def judge_arctan(base, fraction=1.0):
    """Newton's method on arctan x = 0, which overshoots by more the further out it starts."""
    target = base - np.arctan(base) * (1 + base**2)
    return judge_step(np.arctan, base=base, target=target, fraction=fraction)


@pytest.mark.parametrize(
    ("x", "value", "expected"),
    [
        pytest.param(0.5, 0.25, 0.25, id="the value, far from a bound"),
        pytest.param(0.5, 3.0, 0.5, id="the distance to the lower bound"),
        pytest.param(0.5, -3.0, -1.5, id="the distance to the upper bound"),
        pytest.param(0.0, 3.0, 0.0, id="zero, when pushed against a bound"),
        pytest.param(0.0, -1.0, -1.0, id="the value, when pushed off a bound"),
    ],
)
def test_the_natural_residual_between_zero_and_two_is(x, value, expected):
    at = linearisation(point=[x], values=[value], gradient=value, low=[0], high=[2])
    assert natural_residual(at, at.kkt_values, Scaling(jnp.ones(1), jnp.ones(1)))[0] == expected


@pytest.mark.parametrize(("value", "expected"), [(1.0, 1 / 8), (80.0, 1 / 4)])
def test_the_natural_residual_divides_a_value_by_its_size_and_a_distance_by_its_unit(
    value, expected
):
    at = linearisation(point=[1], values=[value], gradient=value, low=[0], high=[2])
    scaling = Scaling(unknowns=jnp.full(1, 4.0), equations=jnp.full(1, 8.0))
    found = natural_residual(at, at.kkt_values, scaling)
    assert found[0] == expected


@pytest.mark.parametrize("fraction", [1.0, 0.25])
def test_an_affine_problem_has_no_misfit(fraction):
    assert judge_step(lambda x: x - 2, base=0.0, target=2.0, fraction=fraction).misfit == 0


@pytest.mark.parametrize("fraction", [1.0, 0.5])
def test_the_misfit_is_the_error_of_the_prediction_over_the_predicted_fall(fraction):
    """For x^2 - 4 from x = 1, a step d = 1.5 t has an error of d^2, and should fall by 3 t."""
    verdict = judge_step(lambda x: x**2 - 4, base=1.0, target=2.5, fraction=fraction)
    assert verdict.misfit == pytest.approx(0.75 * fraction)


@pytest.mark.parametrize(
    ("base", "step", "is_long"),
    [(0.0, 2.9, False), (0.0, 3.1, True), (10.0, 29.0, False), (10.0, -31.0, True)],
)
def test_a_step_is_long_beyond_three_times_the_variable_or_three(base, step, is_long):
    target = base + step
    assert judge_step(lambda x: x - target, base=base, target=target).is_long == is_long


def test_a_step_that_was_predicted_stands_however_long():
    assert judge_step(lambda x: x - 1e6, base=0.0, target=1e6).is_good


@pytest.mark.parametrize(
    ("base", "is_good"),
    [
        pytest.param(0.5, True, id="a misfit of 0.17 is small"),
        pytest.param(1.1, True, id="a misfit of 0.77, but the cost falls by 0.12 of its slope"),
        pytest.param(1.2, False, id="the cost falls by only 0.07 of its slope"),
        pytest.param(2.0, False, id="the cost rises"),
    ],
)
def test_a_full_step_must_be_predicted_or_meet_armijo_s_condition(base, is_good):
    assert judge_arctan(base).is_good == is_good


def test_a_part_of_a_step_that_overshoots_stands():
    assert judge_arctan(2.0, fraction=0.25).is_good


@pytest.mark.parametrize(("target", "is_good"), [(2.0, True), (4.0, False)])
def test_a_fall_in_the_cost_does_not_count_after_a_long_step(target, is_good):
    """The gradient goes from -1 to -0.9, where zero was predicted."""
    assert judge_step(lambda x: 0.1 * x / target - 1, base=0.0, target=target).is_good == is_good


def test_a_step_uphill_that_was_not_predicted_is_rejected():
    """The gradient goes from 1 to -2, so the mean of the two suggests a fall all the same."""
    assert not judge_step(lambda x: 1 - 3 * x, base=0.0, target=1.0).is_good


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_trial_that_is_not_finite_is_rejected(value):
    assert not judge_step(lambda x: value if x else -1.0, base=0.0, target=1.0).is_good


def judge_constrained(*, gradient, before, after, kind=INEQUALITY, softness=0.0):
    """The verdict on a step of x and of a multiplier, both from zero to one.

    The cost has a constant `gradient`, and the constraint's value goes from `before` to `after`.
    Stationarity is off by one at the trial, so the misfit is too large and the merit decides.
    """
    line = line_to_a_root(
        base=[0, 0], target=[1, 1], values=[gradient, -before], gradient=gradient, error=1
    )
    at_trial = linearisation(
        point=[1, 1],
        values=[1, softness - after],
        gradient=gradient,
        low=[-np.inf, kind[0]],
        high=[np.inf, kind[1]],
    )
    return judge_trial(at_trial, line, jnp.array(1.0), softness=jnp.array([0, softness]))


@pytest.mark.parametrize(
    ("kind", "after", "is_good"),
    [
        pytest.param(INEQUALITY, 0.4, True, id="a small violation"),
        pytest.param(INEQUALITY, 0.5, False, id="a large violation"),
        pytest.param(INEQUALITY, -0.5, True, id="a slack inequality"),
        pytest.param(EQUALITY, -0.5, False, id="an equality that is too low"),
        pytest.param(SWITCHED_OFF, 0.5, True, id="a constraint that is switched off"),
    ],
)
def test_a_violation_costs_twice_its_multiplier(kind, after, is_good):
    """The cost falls by 1 and the merit must fall by 0.1, so a violation of 0.9 / 2.01 may stay."""
    assert judge_constrained(gradient=-1, before=0, after=after, kind=kind).is_good == is_good


@pytest.mark.parametrize(("after", "is_good"), [(0.85, True), (0.95, False)])
def test_with_no_cost_a_step_must_mend_a_tenth_of_the_violation(after, is_good):
    assert judge_constrained(gradient=0, before=1, after=after).is_good == is_good


@pytest.mark.parametrize(("after", "is_good"), [(0.99, True), (1.01, False)])
def test_a_soft_constraint_needs_only_a_slight_fall_in_its_violation(after, is_good):
    assert judge_constrained(gradient=0, before=1, after=after, softness=1.0).is_good == is_good


def damping_after(*, fraction, damping=1.0, misfit=0.1, restoring=False, stride=4.0):
    """The next damping, after a part of a step from a point whose error is 2."""
    line = line_to_a_root(base=[0], target=[stride], values=[-2], gradient=-2, error=2)
    return next_damping(line, *jax.tree.map(jnp.array, (fraction, damping, misfit, restoring)))


@pytest.mark.parametrize(("misfit", "expected"), [(0.0, 0.01), (0.05, 0.05), (0.6, 0.2)])
def test_a_full_step_multiplies_the_damping_by_the_misfit_within_limits(misfit, expected):
    assert damping_after(fraction=1.0, misfit=misfit) == pytest.approx(expected)


def test_a_shortened_step_adds_the_damping_that_would_have_shortened_it_so():
    """An error of 2 and a step of 4 mean a curvature of 0.5. A step of 1 needs 1.5 more."""
    assert damping_after(fraction=0.25) == pytest.approx(1 + 1.5)


def test_a_tiny_step_counts_as_having_a_curvature_of_one():
    assert damping_after(fraction=0.25, stride=1e-9) == pytest.approx(1 + 3)


def test_the_damping_stays_before_the_first_step():
    assert damping_after(fraction=0.0, damping=0.3) == 0.3


def test_in_restoration_a_full_step_divides_the_damping_by_a_hundred():
    assert damping_after(fraction=1.0, misfit=0.6, restoring=True) == pytest.approx(0.01)


def test_in_restoration_the_damping_never_vanishes():
    assert damping_after(fraction=1.0, damping=0.0, restoring=True) > 0
