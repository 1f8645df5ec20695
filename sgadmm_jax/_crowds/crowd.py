"""An `AggregativeGame` with its arguments checked, and its functions over all scenarios."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._modelling.arguments import check, count_of
from .._modelling.crowd import AggregativeGame
from .._modelling.data import Reader, as_seen, is_float, refuse_unreadable
from .._modelling.game import Game
from .._runtime.arrays import cast, concrete, take_rows

_AT_ONCE = 256  # Scenarios of one member's cost.


def _nothing(x: Any, theta: Any) -> Array:
    return jnp.zeros(())


def _is_none(value: Any) -> bool:
    return value is None


@dataclasses.dataclass(frozen=True)
class Crowd:
    """All arrays have one precision.

    Attributes:
        start: One member's decision.
        common: The lower and the upper bounds that all members share.
        each: The members' data, and the lower and the upper bounds that differ among them.
    """

    game: AggregativeGame
    scenarios: PyTree
    weights: Any
    start: PyTree
    common: tuple[PyTree, PyTree]
    each: tuple[PyTree, PyTree, PyTree]

    @classmethod
    def of(
        cls, game: AggregativeGame, scenarios: Any, x0: Any, weights: Any, name: str = "scenarios"
    ) -> "Crowd":
        given = check(Game([_nothing]), scenarios, (x0,), weights, scenarios_name=name)
        (start,), dtype, size = given.x, given.lower.dtype, count_of(game.members)
        members = jax.tree.map(lambda a: cast(a, dtype) if is_float(a) else a, game.members)
        lower = _bound(game.lower, "lower", -np.inf, start, size)
        upper = _bound(game.upper, "upper", np.inf, start, size)
        jax.tree.map(functools.partial(_check_order, size=size), lower, upper, start)

        def common(free: float, bound: PyTree) -> PyTree:
            return jax.tree.map(lambda a, like: free if a.ndim > like.ndim else a, bound, start)

        def own(bound: PyTree) -> PyTree:
            return jax.tree.map(lambda a, like: a if a.ndim > like.ndim else None, bound, start)

        shared = (common(-np.inf, lower), common(np.inf, upper))
        return cls(
            game, given.scenarios, given.weights, start, shared, (members, own(lower), own(upper))
        )

    @property
    def size(self) -> int:
        return count_of(self.game.members)

    @property
    def count(self) -> int:
        return count_of(self.scenarios)

    @property
    def dimension(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.start))

    @property
    def dtype(self) -> Any:
        return jax.tree.leaves(self.start)[0].dtype

    def costs(self, own: PyTree, total: PyTree, member: PyTree) -> Float[Array, " S"]:
        """One member's, in each scenario."""

        def one(theta: PyTree) -> Array:
            cost = self.game.cost(own, total, as_seen(member), as_seen(theta))
            if cost is None or not jax.tree_util.all_leaves([cost]) or jnp.shape(cost):
                got = getattr(cost, "shape", type(cost).__name__)
                raise ValueError(f"cost: expected it to return a scalar, got {got}")
            return jnp.asarray(cost, self.dtype)

        if self.count <= _AT_ONCE:
            return jax.vmap(one, axis_size=self.count)(self.scenarios)
        return jax.lax.map(one, self.scenarios, batch_size=_AT_ONCE)

    def mean_cost(self, own: PyTree, total: PyTree, member: PyTree) -> Float[Array, ""]:
        costs = self.costs(own, total, member)
        return costs.mean() if self.weights is None else self.weights @ costs / self.weights.sum()

    def shared_rows(self, total: PyTree, index: Any) -> PyTree:
        """Those of the scenarios at this `index`, which is their leading axis."""
        if (rows := self.game.constraints) is None:
            return None
        chosen = take_rows(self.scenarios, index)
        return jax.vmap(lambda theta: rows(total, as_seen(theta)), axis_size=len(index))(chosen)

    def own_rows(self, own: PyTree, each: Any) -> tuple[PyTree, PyTree, PyTree]:
        """One member's constraints, and the bounds that are its own."""
        (member, *bounds), rows = each, self.game.member_constraints

        def beyond(sign: int, bound: PyTree) -> PyTree:
            def row(limit: Any, a: Array) -> Any:
                return None if limit is None else sign * (a - limit)

            return jax.tree.map(row, bound, own, is_leaf=_is_none)

        found = None if rows is None else rows(own, as_seen(member))
        return found, beyond(-1, bounds[0]), beyond(1, bounds[1])

    def on_total(self) -> Game:
        """The shared constraints, as a game of one player who picks the total and has no cost."""
        rows = self.game.constraints
        return Game([_nothing], None if rows is None else lambda x, theta: rows(x[0], theta))


def total_of(x: PyTree) -> PyTree:
    return jax.tree.map(lambda a: a.sum(0), x)


def one_of(game: AggregativeGame, x: Any) -> tuple[PyTree, PyTree]:
    """All members' decisions as arrays, and the first member's."""
    x, size = Reader().read(x, "x"), count_of(game.members)
    refuse_unreadable(x)
    if any(leaf.shape[:1] != (size,) for leaf in jax.tree.leaves(x)):
        raise ValueError(
            f"x: expected a leading axis of {size} members, got {jax.tree.map(np.shape, x)}"
        )
    return x, jax.tree.map(lambda a: a[0], x)


def _bound(given: Any, name: str, free: float, start: PyTree, size: int) -> PyTree:
    """Shaped like one member's decision, or like all members'."""
    if isinstance(start, np.ndarray | jax.Array) and isinstance(given, tuple):
        given = list(given)
    given = Reader().read(given, name)
    refuse_unreadable(given)

    def spread(limit: Any, like: Any) -> Any:
        limit = cast(free if limit is None else limit, like.dtype)
        known = concrete(limit)
        xp, limit = (jnp, limit) if known is None else (np, known)
        return xp.broadcast_to(limit, (size,) * (limit.ndim > like.ndim) + like.shape)

    def part(limit: Any, own: PyTree) -> PyTree:
        return jax.tree.map(lambda like: spread(limit, like), own)

    try:
        return jax.tree.map(part, given, start, is_leaf=_is_none)
    except (ValueError, TypeError) as error:
        shapes = jax.tree.map(lambda a: (size, *a.shape), start)
        raise ValueError(
            f"{name}: expected something that broadcasts to the members' decisions, {shapes}, "
            f"got {jax.tree.map(np.shape, given)}"
        ) from error


def _check_order(lower: Any, upper: Any, like: Any, size: int) -> None:
    if not isinstance(lower, np.ndarray) or not isinstance(upper, np.ndarray):
        return
    fine = np.broadcast_to(
        (lower <= upper) & (lower < np.inf) & (upper > -np.inf), (size, *like.shape)
    )
    if not fine.all():
        raise ValueError(
            "lower and upper: expected lower <= upper with a finite point between them, got none "
            f"for member {np.argwhere(~fine)[0, 0]}"
        )
