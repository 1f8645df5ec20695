"""A sampled check of the paper's Assumption 1: a monotone game with convex constraints."""

from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._model.game import Game, TwoStageGame
from .._model.scalars import positive_scalar, whole_number
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._runtime.arrays import positive_or
from .._runtime.compile import compiled
from .._runtime.precision import Precision
from .._runtime.summary import Summary


class Diagnosis(Summary):
    """The result of `diagnose`. A `False` is proved by a sample; a `True` is only not refuted.

    Attributes:
        monotone: Whether each scenario's pseudogradient is monotone.
        potential: Whether its Jacobian is symmetric.
        convex_costs: Whether each player's cost is convex in its own decision.
        convex_constraints: Whether all inequalities are convex in x, and all equalities affine.
        monotonicity: An estimate of m from above: the least eigenvalue of the symmetrised Jacobian.
        lipschitz: An estimate of L from below: the Jacobian's largest singular value.
        samples: Those at which everything was finite. With none, every verdict is `False`.
    """

    monotone: Bool[Array, ""]
    potential: Bool[Array, ""]
    convex_costs: Bool[Array, " players"]
    convex_constraints: Bool[Array, ""]
    monotonicity: Float[Array, ""]
    lipschitz: Float[Array, ""]
    samples: Int[Array, ""]

    def _key(self) -> Array:
        return self.samples

    def _lines(self) -> list[str]:
        def verdict(holds: Any) -> str:
            return "  ".join("yes" if h else "no" for h in np.atleast_1d(holds))

        return [
            f"Diagnosis from {self.samples} samples",
            f"  monotone            {verdict(self.monotone)} "
            f"(m = {float(self.monotonicity):.3g}, L = {float(self.lipschitz):.3g})",
            f"  potential game      {verdict(self.potential)}",
            f"  convex own costs    {verdict(self.convex_costs)}",
            f"  convex constraints  {verdict(self.convex_constraints)}",
        ]


def diagnose(
    game: Game | TwoStageGame,
    scenarios: Any,
    x: Any,
    *,
    y0: Any = None,
    samples: int = 100,
    radius: Any = None,
    key: PRNGKeyArray | None = None,
) -> Diagnosis:
    """Test monotonicity and convexity at random pairs of a scenario and a point near `x`.

    Args:
        game: As for `solve`.
        scenarios: Likewise.
        x: The centre of the points, which stay within the bounds.
        y0: For a `TwoStageGame`, that of the second stage. Both stages are tested together.
        samples: How many pairs to try.
        radius: How far each variable may move. By default it is its size in `x`, and at least 1.
        key: A JAX PRNG key. The default is a fixed one.
    """
    problem, x = prepare(game, scenarios, x, name="x", y=y0)
    radius = None if radius is None else positive_scalar(radius, "radius", problem.dtype)
    key = jax.random.key(0) if key is None else key
    return _diagnose(problem, x, whole_number(samples, "samples"), radius, key)


@compiled
def _diagnose(
    problem: Problem, x: Array, samples: int, radius: Array | None, key: PRNGKeyArray
) -> Diagnosis:
    model = problem.model
    x = jnp.clip(x, model.lower, model.upper)
    reach = jnp.maximum(jnp.abs(x), 1) if radius is None else radius
    low, high = jnp.maximum(model.lower, x - reach), jnp.minimum(model.upper, x + reach)
    where_key, which_key = jax.random.split(key)
    shares = jax.random.uniform(where_key, (samples, len(x)), x.dtype)
    points = low[None, :] + shares * (high - low)[None, :]
    which = jax.random.choice(
        which_key, problem.num_scenarios, (samples,), replace=samples > problem.num_scenarios
    )
    ends = np.cumsum([0, *model.decisions.part_sizes])

    def inspect(pair: tuple[Array, Any]) -> tuple[Array, tuple[Array, ...], Array, Array]:
        z, theta = pair
        jacobian = jax.jacfwd(model.gradient)(z, theta)
        rounding = _rounding(jacobian)

        def convex_row(row: Array) -> Array:
            hessian = jax.hessian(lambda z: model.constraints(z, theta)[row])(z)
            affine = _is_monotone(-hessian) | ~jnp.asarray(model.is_equality)[row]
            return (_is_monotone(hessian) & affine) | ~jnp.isfinite(hessian).all()

        verdicts = (
            _is_monotone(jacobian),
            (jnp.abs(jacobian - jacobian.T) <= rounding).all(),
            jnp.stack([_is_monotone(jacobian[a:b, a:b]) for a, b in pairwise(ends)]),
            jax.lax.map(convex_row, jnp.arange(problem.num_constraints)).all()
            if problem.num_constraints
            else jnp.array(True),
        )
        finite = jnp.isfinite(jacobian).all() & jnp.isfinite(model.costs(z, theta)).all()
        safe = jnp.where(finite, jacobian, 0)
        return finite, verdicts, jnp.linalg.eigvalsh(safe)[0], jnp.linalg.norm(safe, 2)

    data = problem.scenarios.take(which.astype(jnp.int32))[0].data
    finite, verdicts, least, most = jax.lax.map(inspect, (points, data))
    monotone, potential, costs, constraints = (
        (jnp.moveaxis(v, 0, -1) | jnp.expand_dims(~finite, range(v.ndim - 1))).all(-1)
        & finite.any()
        for v in verdicts
    )
    least, most = (jnp.where(finite, value, jnp.nan) for value in (least, most))
    return Diagnosis(
        monotone, potential, costs, constraints, jnp.nanmin(least), jnp.nanmax(most), finite.sum()
    )


def _rounding(matrix: Array) -> Array:
    """How much of each entry may be rounding, in a way that follows the variables' units."""
    root = jnp.sqrt(positive_or((jnp.abs(matrix) + jnp.abs(matrix.T)).sum(1), 1))
    return 100 * Precision.of(matrix.dtype).eps * root[:, None] * root[None, :]


def _is_monotone(matrix: Array) -> Bool[Array, ""]:
    """Whether the symmetric part is positive semidefinite, up to rounding."""
    return jnp.linalg.eigvalsh(matrix / _rounding(matrix))[0] >= -1
