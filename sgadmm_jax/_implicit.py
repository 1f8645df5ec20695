"""Derivatives of an equilibrium, from the KKT conditions of the whole game alone.

Any number of rows may bind, and they may repeat one another. So the unknowns are `dx` and at
most n coordinates `dy`, in an orthonormal basis of the multipliers that exert any force; the
equations are stationarity and the binding rows in a like basis. Every term is then a sum over
scenarios, the system is 2n by 2n, and repeated rows share their tangents evenly.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from ._admm.loop import run
from ._admm.state import Iterate, Result, Settings
from ._control import in_any_lane, largest, positive_or
from ._lanes import in_groups
from ._model import Model
from ._problem import Problem
from ._residual import Precision
from ._scenarios import Scenarios
from ._status import Status
from ._subgame.subgame import finite_part


class Rule(NamedTuple):
    """How to differentiate: see `solve`."""

    smoothing: Float[Array, ""] | None
    zero_on_failure: bool


def differentiable_run(problem: Problem, settings: Settings, rule: Rule) -> Result:
    """`run`, with derivatives of the decisions, multipliers and costs in all of `problem`."""
    floats, rest = eqx.partition(problem, eqx.is_inexact_array)
    traced, static = eqx.partition((rest, settings, rule), eqx.is_array)

    def assemble(floats: Problem, traced: Any) -> tuple[Problem, Settings, Rule]:
        rest, settings, rule = eqx.combine(traced, static)
        return eqx.combine(floats, rest), settings, rule

    def plain(floats: Problem, traced: Any) -> Result:
        with jax.default_matmul_precision("highest"):
            return run(*assemble(floats, traced)[:2])

    # One progress bar follows all lanes, so they must then run together.
    solve = jax.custom_jvp(plain if settings.progress else in_groups(plain, problem.lanes))

    def solve_jvp(
        primals: tuple[Problem, Any], tangents: tuple[Problem, Any]
    ) -> tuple[Result, Result]:
        floats, traced = primals
        result = solve(floats, traced)
        problem, _, rule = assemble(floats, traced)
        assert result.multipliers is not None
        solved = result.status == Status.SOLVED
        # Masking the input, too, keeps a failed lane's NaNs out of reverse mode.
        moving = jax.tree.map(
            lambda t: (
                None if _is_zero(t) else jnp.where(solved, t, 0) if rule.zero_on_failure else t
            ),
            tangents[0],
        )
        with jax.default_matmul_precision("highest"):
            changes = _tangents(problem, moving, result.best, result.multipliers, rule.smoothing)
        if rule.zero_on_failure:
            changes = [jnp.where(solved, t, 0) for t in changes]
        else:
            changes = [t * jnp.where(solved, 1, jnp.nan).astype(t.dtype) for t in changes]
        still = jax.tree.map(
            lambda a: jax.custom_derivatives.SymbolicZero(jax.typeof(a).to_tangent_aval()), result
        )
        dx, d_bound_force, d_costs, d_multipliers = changes
        best = still.best._replace(x=dx, bound_force=d_bound_force, costs=d_costs)
        return result, still._replace(best=best, multipliers=d_multipliers)

    solve.defjvp(solve_jvp, symbolic_zeros=True)
    return solve(floats, traced)


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, jax.custom_derivatives.SymbolicZero)


def _along(function: Callable[[Problem], Any], problem: Problem, moving: Problem) -> Any:
    """The change of `function(problem)` when only the leaves present in `moving` move."""
    mask = jax.tree.map(lambda t: t is not None, moving, is_leaf=lambda t: t is None)
    is_none = lambda leaf: leaf is None  # noqa: E731
    varied = jax.tree.map(lambda m, p: p if m else None, mask, problem, is_leaf=is_none)
    return jax.jvp(lambda v: function(eqx.combine(v, problem)), (varied,), (moving,))[1]


class _Frame(NamedTuple):
    """Constants of the linearisation: scales, and which variables sit on a bound."""

    length: Float[Array, " n"]
    force: Float[Array, " n"]
    pinned: Bool[Array, " n"]
    smoothing: Float[Array, ""] | None


def _tangents(
    problem: Problem, moving: Problem, best: Iterate, multipliers: Array, smoothing: Array | None
) -> list[Array]:
    """The tangents of the decisions, the bound force, the costs and the multipliers."""
    model, scenarios, x, n = problem.model, problem.scenarios, best.x, problem.variables
    length = positive_or(best.sizes.length, 1)
    force = best.sizes.force + best.sizes.stiffness + jnp.abs(best.bound_force)
    force = stop_gradient(positive_or(force, positive_or(largest(force * length), 1) / length))
    firm = jnp.abs(best.bound_force) > 10 * Precision.of(x.dtype).tol * force
    frame = _Frame(length, force, firm | (model.lower == model.upper), smoothing)

    def costs_and_bounds(problem: Problem) -> tuple[Array, Array]:
        model = problem.model
        gradient = problem.scenarios.mean(lambda theta: model.gradient(x, theta), problem.width)
        return gradient, jnp.stack([model.lower, model.upper])

    d_gradient, (d_lower, d_upper) = _along(costs_and_bounds, problem, moving)
    curvature = finite_part(problem.mean_jacobian(x))
    for bound, d_bound in ((model.lower, d_lower), (model.upper, d_upper)):
        if smoothing is not None:
            spring = jnp.where(frame.pinned, 0, _spring(smoothing, x - bound, length))
            curvature, d_gradient = curvature + jnp.diag(spring), d_gradient - spring * d_bound
    d_pin = jnp.where(best.bound_force >= 0, d_lower, d_upper)

    def solve_on(subset: Callable[[Problem], Scenarios], multipliers: Array) -> tuple[Array, ...]:
        rows = _BindingRows(model, subset(problem), x, multipliers, frame)
        d_terms = _along(lambda p: rows.equations(p.model, subset(p), x, 0 * x), problem, moving)
        (by_x, by_y), rows_by_x = rows.derivatives()
        top = jnp.hstack([(curvature + by_x) * length[None, :], by_y]) / force[:, None]
        matrix = jnp.vstack(
            [
                jnp.where(frame.pinned[:, None], jnp.eye(n, 2 * n, dtype=x.dtype), top),
                jnp.hstack([rows_by_x * length[None, :], jnp.diag(rows.unused)]),
            ]
        )
        push = d_gradient + d_terms[0]
        known = jnp.concatenate(
            [jnp.where(frame.pinned, d_pin / length, -push / force), -d_terms[1]]
        )
        # The least-norm solution stays finite where the equilibrium is not isolated.
        inverse = jnp.linalg.pinv(finite_part(matrix), rtol=4 * n**0.5 * Precision.of(x.dtype).eps)
        unknown = inverse @ known
        dx, dy = unknown[:n] * length, unknown[n:]
        d_bound_force = jnp.where(frame.pinned, push + force * (top @ unknown), 0)
        d_multipliers = jax.jvp(
            lambda x, y: rows.multipliers(model, subset(problem), x, y), (x, 0 * x), (dx, dy)
        )[1]
        if smoothing is not None:
            d_multipliers += _along(
                lambda p: rows.multipliers(p.model, subset(p), x, 0 * x), problem, moving
            )
        return dx, d_multipliers, d_bound_force

    def on_all() -> tuple[Array, ...]:
        return solve_on(lambda p: p.scenarios, multipliers)

    def on_few() -> tuple[Array, ...]:
        index = scenarios.top(held.astype(x.dtype), problem.working_size)[1]
        dx, d_few, d_bound_force = solve_on(
            lambda p: p.scenarios.take(index)[0], scenarios.take(index, multipliers)[1]
        )
        return dx, scenarios.scatter(index, d_few), d_bound_force

    held = (multipliers != 0).any(1)
    if smoothing is not None or problem.working_size == scenarios.count:
        dx, d_multipliers, d_bound_force = on_all()
    else:
        dx, d_multipliers, d_bound_force = jax.lax.cond(
            in_any_lane(scenarios.sum(held) > problem.working_size), on_all, on_few
        )
    d_costs = (
        _along(lambda p: p.mean_costs(x), problem, moving)
        + jax.jvp(problem.mean_costs, (x,), (dx,))[1]
    )
    return [dx, d_bound_force, d_costs, d_multipliers]


def _spring(smoothing: Array, slack: Array, scale: Array) -> Array:
    """The curvature of a logarithmic barrier, kept from dividing by a slack of zero."""
    floor = Precision.of(slack.dtype).eps ** 0.25 * scale
    return stop_gradient(smoothing / positive_or(jnp.maximum(jnp.abs(slack), floor), 1) ** 2)


class _BindingRows:
    """The rows of some scenarios at an equilibrium, reduced to n equations and n unknowns."""

    def __init__(
        self, model: Model, scenarios: Scenarios, x: Array, multipliers: Array, frame: _Frame
    ) -> None:
        self.model, self.scenarios, self.x, self.given, self.frame = (
            model,
            scenarios,
            x,
            multipliers,
            frame,
        )
        self.width = len(x) * (model.outputs.size + len(x))
        self.frozen = stop_gradient((model, scenarios, x, multipliers))
        _, scenarios, _, multipliers = self.frozen

        def pressure(chunk: Scenarios, multipliers: Array) -> Array:
            return (jnp.abs(multipliers) * self._normals(chunk)[3]).sum(0)

        # A multiplier within the tolerance of zero is weakly active, and counts as inactive.
        total = scenarios.total(pressure, multipliers, width=self.width)
        firm = total > 10 * Precision.of(x.dtype).tol
        binds = ((multipliers != 0) & firm[None, :]) | model.is_equality[None, :]
        self.binds = binds & (scenarios.index >= 0)[:, None]

        def grams(chunk: Scenarios, binds: Array) -> Array:
            gradients, _, normals, _ = self._normals(chunk)
            both = jnp.where(binds[None, :, :, None], jnp.stack([gradients, normals]), 0)
            return jnp.einsum("bsmi,bsmj->bij", both, both)

        values, vectors = jnp.linalg.eigh(
            finite_part(scenarios.total(grams, self.binds, width=self.width))
        )
        used = values > 8 * Precision.of(x.dtype).eps * len(x) ** 0.5 * values[:, -1:]
        self.bases = vectors * jnp.where(used, jax.lax.rsqrt(jnp.abs(values)), 0)[:, None, :]
        self.unused = (~used.any(0)).astype(x.dtype)

    def _normals(self, chunk: Scenarios) -> tuple[Array, Array, Array, Array]:
        """Unit gradients and unit normals on the free variables, each followed by its norm."""
        model, _, x, _ = self.frozen
        jacobian = stop_gradient(chunk).map(lambda theta: model.row_jacobian(x, theta))
        jacobian = finite_part(jacobian)
        parts = []
        for scale in (self.frame.length[None, :], model.acts_on / self.frame.force[None, :]):
            scaled = jacobian * scale[None].astype(x.dtype)
            norm = positive_or(jnp.abs(scaled).max(2), 1)
            parts += [
                jnp.where(self.frame.pinned[None, None, :], 0, scaled / norm[:, :, None]),
                norm,
            ]
        return parts[0], parts[1], parts[2], parts[3]

    def _chunk(
        self, model: Model, x: Array, y: Array, chunk: Scenarios, given: Array, binds: Array
    ) -> tuple[tuple[Array, Array], Array]:
        gradients, row_norm, normals, normal_norm = self._normals(chunk)
        multipliers = given + jnp.where(binds, normals @ (self.bases[1] @ y) / normal_norm, 0)
        if self.frame.smoothing is not None:
            rows = chunk.map(lambda theta: model.rows(x, theta))
            spring = _spring(self.frame.smoothing, rows, row_norm)
            slack = ~binds & (chunk.index >= 0)[:, None]
            multipliers += jnp.where(slack, spring * (rows - stop_gradient(rows)), 0)
        rows, force = chunk.map(lambda theta, mu: model.rows_and_force(x, theta, mu), multipliers)
        basis = jnp.where(binds[:, :, None], gradients @ self.bases[0] / row_norm[:, :, None], 0)
        return (force.sum(0), jnp.einsum("sm,smi->i", rows, basis)), multipliers

    def _sweep(self, model: Model, scenarios: Scenarios, x: Array, y: Array) -> tuple[Any, Array]:
        return scenarios.sweep(
            lambda *args: self._chunk(model, x, y, *args), self.given, self.binds, width=self.width
        )

    def equations(
        self, model: Model, scenarios: Scenarios, x: Array, y: Array
    ) -> tuple[Array, Array]:
        """The rows' force with the multipliers moved by `y`, and the reduced rows."""
        force, rows = self._sweep(model, scenarios, x, y)[0]
        return scenarios.sum(force), scenarios.sum(rows)

    def multipliers(self, model: Model, scenarios: Scenarios, x: Array, y: Array) -> Array:
        return self._sweep(model, scenarios, x, y)[1]

    def derivatives(self) -> tuple[tuple[Array, Array], Array]:
        """Those of the force in `x` and `y`, and of the reduced rows in `x`."""
        force, rows = jax.jacfwd(
            lambda x, y: self.equations(self.model, self.scenarios, x, y), (0, 1)
        )(self.x, 0 * self.x)
        return (finite_part(force[0]), force[1]), rows[0]
