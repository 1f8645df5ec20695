"""`diagnose`: test at random points whether a game is monotone and its constraints are convex.

That is Assumption 1 of Li et al., "Scenario-Game ADMM", under which the solver is sure to converge.
A game is monotone if the Jacobian H of its pseudogradient has a positive semidefinite symmetric
part everywhere. A function is convex if its Hessian has. So every test here asks for the least
eigenvalue of a matrix, at a *sample*, which is a pair of a random point and a random scenario.
"""

import functools
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from .._model.game import Game, TwoStageGame
from .._model.scalars import positive_scalar, whole_number
from .._problem.model import Model
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._runtime.arrays import positive_or
from .._runtime.compile import cached_jit
from .._runtime.precision import Precision
from .._runtime.scalars import Flag, Scalar
from .._runtime.summary import Summary

# An entry of a derivative may be off by this many machine epsilons, relative to its scale.
_ROUNDINGS = 100


class Diagnosis(Summary):
    """The result of `diagnose`. A `False` is proved by a sample; a `True` is only not refuted.

    Below, H is the Jacobian of one scenario's pseudogradient at a sampled point.

    Attributes:
        monotone: Whether each scenario's pseudogradient is monotone, so that H + H' is positive
            semidefinite.
        potential: Whether H is symmetric, as it is in a game with a potential.
        convex_costs: Whether each player's cost is convex in its own decision.
        convex_constraints: Whether all inequalities are convex in x, and all equalities affine.
        monotonicity: The least eigenvalue of (H + H') / 2 in any sample. It estimates the constant
            m of strong monotonicity from above.
        lipschitz: The largest singular value of H in any sample. It estimates the Lipschitz
            constant L from below.
        samples: The number of samples at which H and the costs were finite. Only those count, and
            with none, every verdict is `False`.
    """

    monotone: Bool[Array, ""]
    potential: Bool[Array, ""]
    convex_costs: Bool[Array, " players"]
    convex_constraints: Bool[Array, ""]
    monotonicity: Float[Array, ""]
    lipschitz: Float[Array, ""]
    samples: Int[Array, ""]

    def _representative_leaf(self) -> Array:
        return self.samples

    def _lines(self) -> list[str]:
        def yes_or_no(flags: Bool[Array, "*players"]) -> str:
            return "  ".join("yes" if flag else "no" for flag in np.atleast_1d(flags))

        return [
            f"Diagnosis from {self.samples} samples",
            f"  monotone            {yes_or_no(self.monotone)} "
            f"(m = {float(self.monotonicity):.3g}, L = {float(self.lipschitz):.3g})",
            f"  potential game      {yes_or_no(self.potential)}",
            f"  convex own costs    {yes_or_no(self.convex_costs)}",
            f"  convex constraints  {yes_or_no(self.convex_constraints)}",
        ]


def diagnose(
    game: Game | TwoStageGame,
    scenarios: PyTree,
    x: PyTree,
    *,
    y0: PyTree = None,
    samples: int = 100,
    radius: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
) -> Diagnosis:
    """Test whether a game is monotone and its constraints are convex, at random points near `x`.

    Under those assumptions the solver is sure to converge. Each sample is a pair of a point and a
    scenario, at which the eigenvalues of the second derivatives are examined. So the test can prove
    that an assumption fails, but not that it holds.

    Args:
        game: The game.
        scenarios: The scenarios, as for `solve`.
        x: The centre of the points, which stay within the bounds.
        y0: For a `TwoStageGame`, the centre of the second stage. Both stages are tested together.
        samples: How many pairs to try.
        radius: How far each variable may move. By default it is its size in `x`, and at least 1.
        key: A JAX PRNG key. The default is a fixed one.

    Returns:
        The verdicts, and estimates of the game's monotonicity and its Lipschitz constant.
    """
    problem, centre = prepare(game, scenarios, x, name="x", y=y0)
    radius = None if radius is None else positive_scalar(radius, "radius", problem.dtype)
    key = jax.random.key(0) if key is None else key
    return _diagnose(problem, centre, whole_number(samples, "samples"), radius, key)


class _Findings(NamedTuple):
    """The results of the tests at one sample, or stacked for all. H is as in `Diagnosis`.

    Attributes:
        is_finite: Whether H and the costs are finite. Otherwise the other fields mean nothing.
        is_monotone: Whether H + H' is positive semidefinite.
        is_symmetric: Whether H equals H'.
        has_convex_costs: For each player, whether its diagonal block of H is positive semidefinite.
        has_convex_constraints: Whether the inequalities are convex, and the equalities affine.
        least_eigenvalue: That of (H + H') / 2.
        largest_singular_value: That of H.
    """

    is_finite: Bool[Array, "*samples"]
    is_monotone: Bool[Array, "*samples"]
    is_symmetric: Bool[Array, "*samples"]
    has_convex_costs: Bool[Array, "*samples players"]
    has_convex_constraints: Bool[Array, "*samples"]
    least_eigenvalue: Float[Array, "*samples"]
    largest_singular_value: Float[Array, "*samples"]


@cached_jit
def _diagnose(
    problem: Problem,
    centre: Float[Array, " n"],
    num_samples: int,
    radius: Scalar | None,
    key: PRNGKeyArray,
) -> Diagnosis:
    """Draw the samples, test each of them, and combine the findings of the finite ones."""
    point_key, scenario_key = jax.random.split(key)
    points = _random_points(problem.model, centre, num_samples, radius, point_key)
    scenarios = _random_scenarios(problem, num_samples, scenario_key)
    findings: _Findings = jax.lax.map(
        lambda sample: _test_sample(problem.model, *sample), (points, scenarios)
    )
    is_finite = findings.is_finite

    def holds_in_all(passes: Bool[Array, "samples *players"]) -> Bool[Array, "*players"]:
        is_ignored = jnp.expand_dims(~is_finite, range(passes.ndim - 1))
        return (jnp.moveaxis(passes, 0, -1) | is_ignored).all(-1) & is_finite.any()

    return Diagnosis(
        monotone=holds_in_all(findings.is_monotone),
        potential=holds_in_all(findings.is_symmetric),
        convex_costs=holds_in_all(findings.has_convex_costs),
        convex_constraints=holds_in_all(findings.has_convex_constraints),
        monotonicity=jnp.nanmin(jnp.where(is_finite, findings.least_eigenvalue, jnp.nan)),
        lipschitz=jnp.nanmax(jnp.where(is_finite, findings.largest_singular_value, jnp.nan)),
        samples=is_finite.sum(),
    )


def _random_points(
    model: Model, centre: Float[Array, " n"], count: int, radius: Scalar | None, key: PRNGKeyArray
) -> Float[Array, "count n"]:
    """Points that are uniform in the part of a box around `centre` that lies within the bounds."""
    centre = jnp.clip(centre, model.lower, model.upper)
    half_width = jnp.maximum(jnp.abs(centre), 1) if radius is None else radius
    lower = jnp.maximum(model.lower, centre - half_width)
    upper = jnp.minimum(model.upper, centre + half_width)
    fractions = jax.random.uniform(key, (count, len(centre)), centre.dtype)
    return lower[None, :] + fractions * (upper - lower)[None, :]


def _random_scenarios(problem: Problem, count: int, key: PRNGKeyArray) -> PyTree:
    """The data of `count` random scenarios. They are distinct unless there are too few."""
    must_repeat = count > problem.num_scenarios
    indices = jax.random.choice(key, problem.num_scenarios, (count,), replace=must_repeat)
    return problem.scenarios.take(indices.astype(jnp.int32))[0].data


def _test_sample(model: Model, z: Float[Array, " n"], theta: PyTree) -> _Findings:
    """Make all the tests at the point `z`, in the scenario `theta`."""
    jacobian = jax.jacfwd(model.gradient)(z, theta)
    player_edges = np.cumsum([0, *model.decisions.part_sizes])
    player_blocks = [jacobian[start:end, start:end] for start, end in pairwise(player_edges)]

    has_convex_constraints = jnp.array(True)
    if model.constraint_layout.size:
        is_convex = functools.partial(_is_convex_constraint, model, z, theta)
        has_convex_constraints = jax.lax.map(
            is_convex, jnp.arange(model.constraint_layout.size)
        ).all()

    is_finite = jnp.isfinite(jacobian).all() & jnp.isfinite(model.costs(z, theta)).all()
    finite_jacobian = jnp.where(is_finite, jacobian, 0)
    return _Findings(
        is_finite=is_finite,
        is_monotone=_is_semidefinite(jacobian),
        is_symmetric=(jnp.abs(jacobian - jacobian.T) <= _rounding(jacobian)).all(),
        has_convex_costs=jnp.stack([_is_semidefinite(block) for block in player_blocks]),
        has_convex_constraints=has_convex_constraints,
        least_eigenvalue=jnp.linalg.eigvalsh(finite_jacobian)[0],  # `eigvalsh` symmetrises.
        largest_singular_value=jnp.linalg.norm(finite_jacobian, 2),
    )


def _is_convex_constraint(
    model: Model, z: Float[Array, " n"], theta: PyTree, index: Int[Array, ""]
) -> Flag:
    """Whether one constraint is convex at `z`, and also concave if it is an equality.

    A Hessian that is not finite refutes nothing, so it passes.
    """
    hessian = jax.hessian(lambda z: model.constraints(z, theta)[index])(z)
    is_inequality = ~jnp.asarray(model.is_equality)[index]
    has_right_curvature = _is_semidefinite(hessian) & (_is_semidefinite(-hessian) | is_inequality)
    return has_right_curvature | ~jnp.isfinite(hessian).all()


def _rounding(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """How much of each entry of a matrix A may be rounding error.

    It is R_ij = 100 eps sqrt(s_i s_j), where s_i = sum_j |A_ij| + |A_ji|, or 1 if that is zero. So
    each variable has its own scale, and a large one cannot hide the curvature of a small one.
    """
    root = jnp.sqrt(positive_or((jnp.abs(matrix) + jnp.abs(matrix.T)).sum(1), 1))
    return _ROUNDINGS * Precision.of(matrix.dtype).eps * root[:, None] * root[None, :]


def _is_semidefinite(matrix: Float[Array, "n n"]) -> Flag:
    """Whether the symmetric part of a matrix is positive semidefinite, up to rounding.

    Dividing each entry by its rounding scales rows and columns alike, which keeps the signs of the
    eigenvalues. The rounding is then 1 in every entry, so an eigenvalue down to -1 is excused.
    """
    return jnp.linalg.eigvalsh(matrix / _rounding(matrix))[0] >= -1
