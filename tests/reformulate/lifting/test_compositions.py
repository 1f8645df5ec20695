"""Random functions of the steps that people use, beside JAX's own values and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg
from sgadmm_jax._problem.prepare import prepare
from sgadmm_jax._reformulate.lifted import lift
from sgadmm_jax._tracing.dependence import jacobian_pattern

from ...quadratic import quietly

# Each maps two vectors of four entries and a constant one to another vector.
LINEAR = [
    lambda a, b, c: a + b * c,
    lambda a, b, c: a - c,
    lambda a, b, c: a[::-1],
    lambda a, b, c: a.reshape(2, 2).T.ravel(),
    lambda a, b, c: a.reshape(2, 2).ravel("F"),
    lambda a, b, c: jnp.roll(a, 1),
    lambda a, b, c: jnp.cumsum(a) / 2,
    lambda a, b, c: a[np.argsort(c)],
    lambda a, b, c: a.at[1].add(b[3]),
    lambda a, b, c: jnp.concatenate([a[::2], b[1:3]]),
    lambda a, b, c: jnp.pad(a[1:], (0, 1)),
    lambda a, b, c: jnp.tile(a[:2], 2),
    lambda a, b, c: (c.reshape(2, 2) @ a.reshape(2, 2)).ravel(),
    lambda a, b, c: jnp.where(c > 0, a, b),
    lambda a, b, c: jax.lax.scan(lambda s, v: (s / 2 + v, s), b[0], a)[1],
]
CURVED = [
    lambda a, b, c: a * b / 2,
    lambda a, b, c: a**2 / 2,
    lambda a, b, c: jnp.tanh(a),
    lambda a, b, c: jnp.sin(a + c),
    lambda a, b, c: jax.nn.softplus(a),
    lambda a, b, c: jax.nn.logsumexp(jnp.stack([a, b]), 0),
    lambda a, b, c: a / (1 + b**2),
]
KINKED = [
    lambda a, b, c: jnp.abs(a),
    lambda a, b, c: jnp.maximum(a, b),
    lambda a, b, c: jnp.minimum(a, c),
    lambda a, b, c: jax.nn.relu(a),
    lambda a, b, c: jnp.clip(a, -0.3, 0.5),
    lambda a, b, c: jnp.hypot(a, b - c),
    lambda a, b, c: jnp.repeat(jnp.linalg.norm((a - c).reshape(2, 2), axis=0), 2),
    lambda a, b, c: jnp.tile(((a - c) ** 2).reshape(2, 2).T.sum(0) ** 0.5, 2),
    lambda a, b, c: jnp.stack([a, b, c]).max(0),
    lambda a, b, c: jax.checkpoint(jnp.abs)(a - c),
    lambda a, b, c: jax.lax.scan(lambda s, v: (jnp.maximum(s, v), s), b[0], a)[1],
]
SWITCHED = [
    lambda a, b, c: jnp.where(a > 0, a, 0),
    lambda a, b, c: jnp.where(a < 0, c * a, b),
    lambda a, b, c: jnp.sign(a) * a,
    lambda a, b, c: jnp.sort(a),
    lambda a, b, c: a[jnp.argmax(b)] * c,
    lambda a, b, c: jax.lax.cond(a[0] > 0, lambda: a * c, lambda: b),
]
STEPS = LINEAR + CURVED + KINKED + SWITCHED


def composed(rng, *kinds):
    """One step of each kind, in random order. Each reads the last value, and any earlier one."""
    kinds = [kinds[k] for k in rng.permutation(len(kinds))]
    plan = [
        (kind[rng.integers(len(kind))], rng.integers(k + 1), rng.normal(size=4))
        for k, kind in enumerate(kinds)
    ]

    def function(x):
        values = [x]
        for step, other, constant in plan:
            values.append(step(values[-1], values[other], constant))
        return values[-1]

    return function


@pytest.mark.parametrize("seed", range(24))
def test_the_lifted_value_the_pattern_and_the_degree(seed):
    rng = np.random.default_rng(seed)
    function = composed(rng, LINEAR, LINEAR, *[[LINEAR + CURVED[:2], STEPS, KINKED][seed % 3]] * 2)
    game = sg.Game([lambda x, _: x[0].sum()], lambda x, _: function(x[0]))
    problem, _ = prepare(game, None, (np.zeros(4),))
    lifted, points = lift(problem).model, rng.normal(size=(12, 4))
    slopes = rng.uniform(size=(12, lifted.decisions.size - 4))

    @jax.jit
    @jax.vmap
    def evaluate(x, slopes):
        rows = lifted.constraints(jnp.concatenate([x, slopes]), None)[:4]
        line = jax.vmap(function)(x[None] + np.arange(4.0)[:, None] * points[:1])
        return rows, line, jax.jacfwd(function)(x)

    rows, lines, jacobians = map(np.asarray, evaluate(points, slopes))
    np.testing.assert_allclose(rows, lines[:, 0], atol=1e-12)
    pattern = jacobian_pattern(function, jax.ShapeDtypeStruct((4,), float), indexed=True).toarray()
    assert not jacobians[:, ~pattern].any()
    (degree,) = problem.model.structure.functions.degrees[1]
    if degree <= 2:  # Along any line, a difference of higher order vanishes.
        np.testing.assert_allclose(np.diff(lines, int(degree) + 1, 1), 0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_no_small_move_gains_where_a_game_is_solved(seed):
    rng = np.random.default_rng(seed)
    function = composed(rng, LINEAR, KINKED if seed % 2 else LINEAR + CURVED, SWITCHED + KINKED)
    moves = rng.normal(size=(200, 2)) * rng.integers(2, size=(200, 2))

    def cost(x, theta, i):
        return ((x[i] - theta[2, i]) ** 2).sum() + theta[i].ravel() @ function(jnp.concatenate(x))

    @jax.jit
    def gains(x, theta):
        def gain(i, move):
            moved = (x[0] + 1e-5 * move * (i == 0), x[1] + 1e-5 * move * (i == 1))
            return cost(x, theta, i) - cost(moved, theta, i)

        return jnp.stack([jax.vmap(gain, (None, 0))(i, moves) for i in range(2)])

    game, solved = sg.Game([lambda x, t, i=i: cost(x, t, i) for i in range(2)]), 0
    for trial in range(8):
        theta = rng.normal(size=(3, 2, 2)) * np.array([1, 1, trial % 2])[:, None, None]
        theta[1] = theta[0] if trial < 4 else theta[1]  # With a potential, an equilibrium exists.
        start = tuple(rng.normal(size=(2, 2)) * (trial % 4 > 1))  # Zero lies on many switches.
        solution = quietly(sg.solve, game, theta[None], start, max_iterations=200)
        solved += bool(solution.success)
        assert not solution.success or gains(solution.x, theta).max() < 1e-7, trial
    assert solved
