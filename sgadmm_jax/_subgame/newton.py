"""The globalised Newton loop that drives either subgame solver.

Each step is the first Newton step of a proximal subgame centred on the iterate, so it exists
even for linear programmes and duplicate rows, and a short enough one reduces that subgame's
merit. Derivatives are kept for as long as they predict well.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._control import choose, when
from .scaled import Scaled
from .solver import Point, SubgameSolver
from .subgame import Linearisation, Subgame
from .system import Matrices, NewtonSystem

_MAX_STEPS = 150
_PATIENCE = 25


class Outcome(NamedTuple):
    """The last iterate, with exact zeros for the multipliers of slack rows.

    `blocked` is a nearby point at which the functions are not finite, if such points ended the
    solve, and otherwise `decisions`.
    """

    decisions: Float[Array, " n"]
    multipliers: Float[Array, " r"]
    stationarity: Float[Array, " n"]
    rows: Float[Array, " r"]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    blocked: Float[Array, " n"]


class _State(NamedTuple):
    z: Float[Array, " n"]
    point: Point
    matrices: Matrices
    stale: Bool[Array, ""]  # The derivatives must be refreshed before the next step.
    fresh: Bool[Array, ""]  # They were taken at this very point.
    limit: Float[Array, ""]  # On the next step's length.
    regularisation: Float[Array, ""]
    allowance: Float[Array, ""]  # The merit that a trial must beat: a fading maximum.
    error: Float[Array, ""]
    best: Float[Array, ""]
    idle: Int[Array, ""]
    steps: Int[Array, ""]
    blocked: Float[Array, " n"]
    done: Bool[Array, ""]


def solve_subgame(
    solver: SubgameSolver,
    subgame: Subgame,
    start: Float[Array, " n"],
    multipliers: Float[Array, " r"],
    at: Linearisation,
    reduction: Float[Array, ""] | float,
    cold: Bool[Array, ""] | bool = False,
    active: Bool[Array, ""] | bool = True,
) -> Outcome:
    """Reduce the KKT residual by the factor `reduction`, or until rounding or a stall ends it.

    `at` is the linearisation at the start. `cold` distrusts the start however small its
    residual. A lane of a `vmap` that is not `active` takes no step.
    """
    scaled = Scaled(subgame, start, at, multipliers)
    state = _begin(solver, scaled, start, multipliers, at, cold)
    goal = jnp.maximum(reduction * state.error, 4 * scaled.eps)
    enough = jnp.maximum(jnp.maximum(goal, 1e-2 * state.error), scaled.eps**0.7)
    state = jax.lax.while_loop(
        lambda state: ~state.done,
        lambda state: _advance(solver, scaled, _refresh(scaled, state), goal),
        state._replace(done=~jnp.asarray(active) | ~jnp.isfinite(state.error)),
    )
    point, units = state.point, scaled.units
    dropped = scaled.slack_part(point)
    decisions, multipliers = scaled.arguments(state.z, point.multipliers - dropped)
    without_bounds = jnp.where(scaled.is_general, dropped, point.multipliers)
    converged = state.error <= enough
    return Outcome(
        decisions,
        multipliers,
        (point.stationarity - state.matrices.force(without_bounds)) * units.force,
        (point.rows + scaled.elasticity * point.multipliers)[: scaled.r] * units.row,
        converged,
        state.steps,
        jnp.where(converged | jnp.isnan(state.blocked), decisions, state.blocked),
    )


def _begin(
    solver: SubgameSolver,
    scaled: Scaled,
    start: Array,
    general: Array,
    at: Linearisation,
    cold: Array | bool,
) -> _State:
    units, kinds, matrices = scaled.units, scaled.kinds, scaled.matrices(at)
    raw = (at.stationarity, at.rows)
    push = jnp.where(scaled.free, at.stationarity / units.force, 0)
    below, above = (start - scaled.lower) / units.length, (scaled.upper - start) / units.length
    lower = jnp.where(push > below, push, 0)
    upper = jnp.where(-push > above, -push, 0)
    given = jnp.concatenate([general / units.multiplier, lower, upper])
    error = scaled.error(
        Point(*scaled.values(start, given, raw, start, matrices), given, given), matrices
    )
    level = 0.1 * jnp.where(cold, 1, jnp.clip(error, scaled.eps, 1))

    # Step off the bounds, so that barrier terms and logarithms stay finite from here on.
    def margin(multiplier: Array) -> Array:
        return jnp.minimum(level * level / (level + multiplier), (below + above) / 4) * units.length

    z = jnp.clip(start, scaled.lower + margin(jnp.abs(lower)), scaled.upper - margin(upper))
    stationarity, rows = scaled.values(z, given, raw, start, matrices)
    multipliers, auxiliary = solver._init(rows, given, kinds, level)
    change = multipliers - given
    point = Point(
        stationarity + matrices.force(change),
        rows - scaled.elasticity * change,
        multipliers,
        auxiliary,
    )
    no, zero, one = jnp.array(False), jnp.int32(0), jnp.ones_like(error)
    return _State(
        z, point, matrices, no, no, one, 0 * one, 2 * solver._merit(point, kinds),
        error, jnp.inf * one, zero, zero, jnp.full_like(z, jnp.nan), no,
    )  # fmt: skip


def _refresh(scaled: Scaled, state: _State) -> _State:
    def update(carry: tuple[Point, Matrices]) -> tuple[Point, Matrices]:
        point = carry[0]
        known, multipliers = scaled.arguments(state.z, point.multipliers)
        at = scaled.subgame.linearise(known, multipliers)
        matrices = scaled.matrices(at)
        values = scaled.values(state.z, point.multipliers, at[:2], known, matrices)
        return Point(*values, point.multipliers, point.auxiliary), matrices

    point, matrices = when(state.stale & ~state.done, update, (state.point, state.matrices))
    return state._replace(point=point, matrices=matrices, fresh=state.fresh | state.stale)


def _hidden_bend(
    point: Point, trial: Point, dz: Array, row_error: Array, merit: Array
) -> Float[Array, ""]:
    """The mean curvature of a step that starts downhill and ends about as steeply up, or zero.

    On both sides of a smoothed kink the forces are constant, so the merit cannot see a step
    across it. With twice this curvature as its regularisation, the next is a quarter as long.
    """
    down, up = -point.stationarity @ dz, trial.stationarity @ dz
    reverses = (down > 0) & (up > down / 2 + 0.1 * merit * jnp.linalg.norm(dz))
    change = jnp.minimum(up + down, 4 * down)
    # A bend in a row is not hidden: it shows in the row's value.
    in_rows = (jnp.abs(point.multipliers) + jnp.abs(trial.multipliers)) @ jnp.abs(row_error)
    return jnp.where(reverses & (in_rows < 0.01 * change), change / (dz @ dz), 0)


def _advance(solver: SubgameSolver, scaled: Scaled, state: _State, goal: Array) -> _State:
    """Try one step, and adapt the length limit and the regularisation to how it went."""
    point, matrices, kinds, units = state.point, state.matrices, scaled.kinds, scaled.units
    regularisation = state.regularisation + scaled.eps**0.8
    systems = []

    def factorise(loose: Array, tight: Array) -> NewtonSystem:
        systems.append(
            NewtonSystem(
                matrices,
                jnp.where(kinds.inequality, loose, ~kinds.equality),
                jnp.where(kinds.inequality, tight, kinds.equality),
                regularisation,
                scaled.elasticity + jnp.where(scaled.is_general, regularisation, scaled.eps**2),
                scaled.subgame.player,
                jnp.sqrt(units.force) * jnp.sqrt(units.length),
            )
        )
        return systems[0]

    direction, d_auxiliary, longest = solver._step(point, kinds, factorise)
    length = longest * state.limit
    dz, d_multipliers = length * direction.decisions, length * direction.multipliers
    z, multipliers = state.z + dz * units.length, point.multipliers + d_multipliers
    known, unscaled = scaled.arguments(z, multipliers)
    raw = scaled.subgame.evaluate(known, unscaled)
    values = scaled.values(z, multipliers, raw, known, matrices)
    trial = Point(*values, multipliers, point.auxiliary + length * d_auxiliary)
    proximal = trial._replace(
        stationarity=trial.stationarity + systems[0].shift * dz,
        rows=trial.rows - (systems[0].softness - scaled.elasticity) * d_multipliers,
    )
    proximal = solver._settle(proximal)
    trial = trial._replace(auxiliary=proximal.auxiliary)
    merit, before = solver._merit(proximal, kinds), solver._merit(point, kinds)
    noise = 10 * scaled.eps
    finite = jnp.isfinite(merit + trial.rows.sum())
    accept = finite & (merit <= (1 - 1e-4 * length) * jnp.maximum(state.allowance, before) + noise)

    predicted = proximal._replace(
        stationarity=(1 - length) * point.stationarity, rows=point.rows + length * direction.rows
    )
    bend = _hidden_bend(point, trial, dz, proximal.rows - predicted.rows, before + 1e3 * noise)
    crossed = finite & (bend > 0) & (solver._merit(trial, kinds) > before / 2)
    accept &= ~crossed
    expected = solver._merit(solver._settle(predicted), kinds)
    mispredicted = ~(merit <= 1.2 * expected + 0.003 * before + noise)
    blame_derivatives = ~accept & ~state.fresh
    limit = jnp.where(accept, jnp.minimum(4 * state.limit, 1), 0.25 * state.limit)
    limit = jnp.where(blame_derivatives | crossed, state.limit, limit)
    raised = jnp.clip(10 * regularisation, 1e-6, 1e2)
    regularisation = jnp.where(limit < 0.05, raised, state.regularisation)
    regularisation = jnp.where(accept & (state.limit == 1), regularisation / 10, regularisation)
    regularisation = jnp.where(crossed, jnp.maximum(regularisation, 2 * bend), regularisation)

    error = jnp.where(accept, scaled.error(trial, matrices), state.error)
    progress = jnp.minimum(error, merit)
    improved = accept & (progress < 0.7 * state.best)
    at_noise = state.error < 30 * noise
    idle = jnp.where(improved, 0, state.idle + jnp.where(at_noise, _PATIENCE // 2, 1))
    idle = jnp.where(crossed, state.idle // 2, idle)
    z, point = choose(accept, (z, trial), (state.z, point))
    return _State(
        z,
        point,
        matrices,
        stale=blame_derivatives | (accept & mispredicted),
        fresh=state.fresh & ~accept,
        limit=limit,
        regularisation=regularisation,
        allowance=jnp.where(accept, jnp.maximum(merit, 0.5 * state.allowance), state.allowance),
        error=error,
        best=jnp.where(improved, progress, state.best),
        idle=idle.astype(jnp.int32),
        steps=state.steps + 1,
        blocked=jnp.where(finite, jnp.where(limit == 1, jnp.nan, state.blocked), known),
        done=(accept & (error <= goal)) | (idle >= _PATIENCE - 1) | (state.steps + 1 >= _MAX_STEPS),
    )
