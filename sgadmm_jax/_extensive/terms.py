"""One scenario's functions, with the variables of the two stages kept apart."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._kkt.parts import Parts
from .._kkt.tiles import Both, both
from .._problem.layout import flatten
from .._reformulate.lifted import Staged
from .._reformulate.stages import joined, pick, places
from .._runtime.cache import Recent
from .._runtime.control import vary, varying_axes
from .._tracing.dependence import dependence

_PATTERNS: Recent[np.ndarray] = Recent(64)


class Terms(NamedTuple):
    """One scenario's functions. Its `gradient` is weighted."""

    stationarity: Both[Array]
    rows: Float[Array, " m"]
    gradient: Both[Array]
    costs: Float[Array, " players"]


def terms_at(
    problem: Staged, z: Both[Array], multipliers: Array, weight: Any, theta: PyTree, joint: Any
) -> Terms:
    """The stages are kept apart, so that derivatives are seen to be constant where they are.

    `joint` shares every multiplier among all players.
    """
    model, decisions, stages = problem.model, decisions_of(problem, *z), places(problem)
    costs, gradients = model.costs_and_gradients_at(decisions, theta)
    _, force = model.rows_and_force(joined(problem, *z), theta, multipliers, joint)

    def weighted(gradient: Array, at: np.ndarray) -> Array:
        """A slope is a subgradient, however little the scenario's costs count."""
        return gradient * jnp.where(problem.lifted.roles.slope[at], 1, weight)

    gradient = both(weighted, _by_stage(problem, gradients), stages)
    if crowd := model.structure.crowd:  # Its price is a multiplier, and acts without the costs too.
        (price, mean), own = z.x[: 2 * crowd.size].reshape(2, -1), z.y[: crowd.size]
        link = Both(jnp.append(mean - own, -price), price)
        gradient = both(
            lambda a, b: a + (1 - weight) * jnp.pad(b, (0, len(a) - len(b))), gradient, link
        )
    stationarity = both(lambda own, at: own + pick(force, at), gradient, stages)
    return Terms(stationarity, problem.relaxed_rows(decisions, theta), gradient, costs)


def parts_of(problem: Staged) -> Parts:
    (n, k), pattern = map(len, places(problem)), _pattern(problem)
    return Parts.of(pattern[n:, n:], pattern[n + k :, :n])


def states_of(problem: Staged) -> tuple[int, ...]:
    """The entries of x that the Jacobian has a row or a column for, and at least one."""
    n, pattern = len(places(problem).x), _pattern(problem)
    return tuple(np.flatnonzero((pattern | pattern.T)[:n].any(1)).tolist()) or (0,)


def _pattern(problem: Staged) -> np.ndarray:
    """That of the terms' Jacobian, in x, y and the multipliers."""
    n, k = map(len, places(problem))

    def conditions(unknowns: Array) -> Array:
        x, y, multipliers = jnp.split(vary(unknowns, varying_axes(problem)), [n, n + k])
        theta = jax.tree.map(lambda a: a[0], problem.data)
        terms = terms_at(problem, Both(x, y), multipliers, jnp.ones((), x.dtype), theta, True)
        return jnp.concatenate([*terms.stationarity, terms.rows])

    like = jax.ShapeDtypeStruct((problem.width,), problem.dtype)
    return _PATTERNS.get_or_make(problem.lifted, lambda: dependence(conditions, like).toarray())


def decisions_of(problem: Staged, x: Float[Array, " n"], y: Float[Array, " k"]) -> PyTree:
    """The model's decisions, with each leaf drawn from only the stages that it has a part in."""
    layout, later = problem.model.decisions, problem.lifted.roles.later
    within = np.where(later, np.cumsum(later), np.cumsum(~later)) - 1

    def leaf(at: np.ndarray, shape: tuple[int, ...]) -> Array:
        if later[at].any() and not later[at].all():
            return pick(joined(problem, x, y), at)
        return pick(y if later[at].any() else x, within[at]).reshape(shape)

    return layout.structure.unflatten(list(map(leaf, layout.leaf_places, layout.shapes)))


def _by_stage(problem: Staged, tree: PyTree) -> Both[Array]:
    """The reverse of `decisions_of`."""
    later = problem.lifted.roles.later
    pairs = list(zip(jax.tree.leaves(tree), problem.model.decisions.leaf_places, strict=True))

    def stage(own: np.ndarray) -> Array:
        pieces = [pick(a.ravel(), np.flatnonzero(own[at])) for a, at in pairs if own[at].any()]
        return flatten(pieces, problem.dtype)

    return Both(stage(~later), stage(later))
