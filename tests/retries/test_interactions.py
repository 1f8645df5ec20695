"""Games that need two retry rules at once, or a derivative through the second pass."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("place", [0, -1])
def test_a_screened_crowd_is_probed_in_the_scenarios_that_it_imposed(place):
    """All scenarios but one are slack, and have a switch at the answer. That one binds."""

    def limit(total, theta):
        return total - theta[0] - jnp.where(total > theta[1], 1.0, 0.0)

    game = sg.AggregativeGame(lambda own, _, aim, __: (own - aim) ** 2, np.ones(64), limit)
    scenarios = np.tile([100.0, 32.0], (4200, 1))
    scenarios[place] = [32.0, 1000.0]
    solution = sg.solve(game, scenarios, 0.0)
    assert solution.success
    np.testing.assert_allclose(solution.x, 0.5)


def test_second_derivatives_in_lanes_of_which_only_one_needs_lifting():
    """The answer is min(a^2, 2), and the constraint has a kink at 2."""

    def answer(a):
        game = sg.Game(
            [lambda x, _: x[0] - a * a * jnp.log(x[0])],
            lambda x, _: jnp.maximum(x[0] - 2, 3 * (x[0] - 2)),
        )
        return sg.solve(game, None, (1.0,)).x[0]

    first, second = jax.vmap(jax.value_and_grad(jax.grad(answer)))(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(first, [2, 0], atol=1e-6)
    np.testing.assert_allclose(second, [2, 0], atol=1e-6)
