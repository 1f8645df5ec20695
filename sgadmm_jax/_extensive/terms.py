"""One scenario's functions, with the variables of the two stages kept apart."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._kkt.parts import Parts
from .._kkt.tiles import ByStage, map_stages
from .._problem.layout import flatten
from .._reformulate.lifted import TwoStageProblem
from .._reformulate.stages import join_stages, stage_indices, take_entries
from .._runtime.cache import LruCache
from .._runtime.control import mark_varying, varying_axes
from .._tracing.dependence import jacobian_pattern

_PATTERNS: LruCache[np.ndarray] = LruCache(64)


class Terms(NamedTuple):
    """One scenario's functions. Its `gradient` is weighted."""

    stationarity: ByStage[Array]
    rows: Float[Array, " m"]
    gradient: ByStage[Array]
    costs: Float[Array, " players"]


def terms_at(
    problem: TwoStageProblem,
    z: ByStage[Array],
    multipliers: Array,
    weight: Any,
    theta: PyTree,
    joint: Any,
) -> Terms:
    """The stages are kept apart, so that derivatives are seen to be constant where they are.

    `joint` shares every multiplier among all players.
    """
    model, decisions, stages = problem.model, decisions_of(problem, *z), stage_indices(problem)
    costs, gradients = model.costs_and_gradients_at(decisions, theta)
    _, force = model.constraints_and_multiplier_term(
        join_stages(problem, *z), theta, multipliers, joint
    )

    def weighted(gradient: Array, at: np.ndarray) -> Array:
        """A slope is a subgradient, however little the scenario's costs count."""
        return gradient * jnp.where(problem.lifted.roles.is_subgradient[at], 1, weight)

    gradient = map_stages(weighted, _by_stage(problem, gradients), stages)
    if (
        crowd := model.structure.members
    ):  # Its price is a multiplier, and acts without the costs too.
        (price, mean), own = (
            z.x[: 2 * crowd.decision_size].reshape(2, -1),
            z.y[: crowd.decision_size],
        )
        link = ByStage(jnp.append(mean - own, -price), price)
        gradient = map_stages(
            lambda a, b: a + (1 - weight) * jnp.pad(b, (0, len(a) - len(b))), gradient, link
        )
    stationarity = map_stages(lambda own, at: own + take_entries(force, at), gradient, stages)
    return Terms(stationarity, problem.relaxed_constraints(decisions, theta), gradient, costs)


def parts_of(problem: TwoStageProblem) -> Parts:
    (n, k), pattern = map(len, stage_indices(problem)), _pattern(problem)
    return Parts.of(pattern[n:, n:], pattern[n + k :, :n])


def states_of(problem: TwoStageProblem) -> tuple[int, ...]:
    """The entries of x that the Jacobian has a row or a column for, and at least one."""
    n, pattern = len(stage_indices(problem).x), _pattern(problem)
    return tuple(np.flatnonzero((pattern | pattern.T)[:n].any(1)).tolist()) or (0,)


def _pattern(problem: TwoStageProblem) -> np.ndarray:
    """That of the terms' Jacobian, in x, y and the multipliers."""
    n, k = map(len, stage_indices(problem))

    def conditions(unknowns: Array) -> Array:
        x, y, multipliers = jnp.split(mark_varying(unknowns, varying_axes(problem)), [n, n + k])
        theta = jax.tree.map(lambda a: a[0], problem.data)
        terms = terms_at(problem, ByStage(x, y), multipliers, jnp.ones((), x.dtype), theta, True)
        return jnp.concatenate([*terms.stationarity, terms.rows])

    like = jax.ShapeDtypeStruct((problem.outputs_per_scenario,), problem.dtype)
    return _PATTERNS.get_or_make(
        problem.lifted, lambda: jacobian_pattern(conditions, like).toarray()
    )


def decisions_of(problem: TwoStageProblem, x: Float[Array, " n"], y: Float[Array, " k"]) -> PyTree:
    """The model's decisions, with each leaf drawn from only the stages that it has a part in."""
    layout, later = problem.model.decisions, problem.lifted.roles.is_recourse
    within = np.where(later, np.cumsum(later), np.cumsum(~later)) - 1

    def leaf(at: np.ndarray, shape: tuple[int, ...]) -> Array:
        if later[at].any() and not later[at].all():
            return take_entries(join_stages(problem, x, y), at)
        return take_entries(y if later[at].any() else x, within[at]).reshape(shape)

    return layout.structure.unflatten(list(map(leaf, layout.leaf_indices, layout.shapes)))


def _by_stage(problem: TwoStageProblem, tree: PyTree) -> ByStage[Array]:
    """The reverse of `decisions_of`."""
    later = problem.lifted.roles.is_recourse
    pairs = list(zip(jax.tree.leaves(tree), problem.model.decisions.leaf_indices, strict=True))

    def stage(own: np.ndarray) -> Array:
        pieces = [
            take_entries(a.ravel(), np.flatnonzero(own[at])) for a, at in pairs if own[at].any()
        ]
        return flatten(pieces, problem.dtype)

    return ByStage(stage(~later), stage(later))
