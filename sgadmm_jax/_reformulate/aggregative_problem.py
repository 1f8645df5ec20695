"""An `AggregativeGame` with its arguments checked, and its functions over all scenarios."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._model.aggregative import AggregativeGame
from .._model.arguments import check_arguments, count_scenarios
from .._model.data import Reader
from .._model.fields import Field, fields_of, is_float
from .._model.game import Game
from .._model.labels import Dimension, Labels, check_same_order
from .._model.unreadable import as_seen, refuse_unreadable
from .._runtime.arrays import cast, concrete_or_none, take_rows

_AT_ONCE = 256  # Scenarios of one member's cost.


def _nothing(x: Any, theta: Any) -> Array:
    return jnp.zeros(())


def _is_none(value: Any) -> bool:
    return value is None


@dataclasses.dataclass(frozen=True)
class AggregativeProblem:
    """All arrays have one precision.

    Attributes:
        start: One member's decision.
        common_bounds: The lower and the upper bounds that all members share.
        per_member: The members' data, and the lower and the upper bounds that differ among them.
    """

    game: AggregativeGame
    scenarios: PyTree
    weights: Any
    start: PyTree
    common_bounds: tuple[PyTree, PyTree]
    per_member: tuple[PyTree, PyTree, PyTree]

    @classmethod
    def of(
        cls, game: AggregativeGame, scenarios: Any, x0: Any, weights: Any, name: str = "scenarios"
    ) -> "AggregativeProblem":
        given = check_arguments(
            _lone_member(game),
            scenarios,
            (x0,),
            weights,
            scenarios_name=name,
            other_dimensions=game._labels.dimensions,
        )
        (start,), dtype = given.x, given.lower.dtype
        members = jax.tree.map(lambda a: cast(a, dtype) if is_float(a) else a, game.members)
        lower = _bound(game, "lower", -np.inf, start, given.dimensions)
        upper = _bound(game, "upper", np.inf, start, given.dimensions)
        jax.tree.map(_check_order, lower, upper, start)

        def common(free: float, bound: PyTree) -> PyTree:
            return jax.tree.map(lambda a, like: free if a.ndim > like.ndim else a, bound, start)

        def own(bound: PyTree) -> PyTree:
            return jax.tree.map(lambda a, like: a if a.ndim > like.ndim else None, bound, start)

        shared = (common(-np.inf, lower), common(np.inf, upper))
        return cls(
            game, given.scenarios, given.weights, start, shared, (members, own(lower), own(upper))
        )

    @property
    def num_members(self) -> int:
        return count_scenarios(self.game.members)

    @property
    def num_scenarios(self) -> int:
        return count_scenarios(self.scenarios)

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

        return self._in_each(one, self.scenarios)

    def payment(self, total: PyTree, multipliers: PyTree) -> Float[Array, ""]:
        """The shared constraints at this total, times their multipliers, over all scenarios."""
        if (constraints := self.game.constraints) is None:
            return jnp.zeros((), self.dtype)

        def priced(row: Array, price: Array) -> Array:
            return (price * jnp.where(price == 0, 0, row)).sum()  # A slack row may be infinite.

        def one(scenario: tuple[PyTree, PyTree]) -> Array:
            theta, prices = scenario
            terms = jax.tree.map(priced, constraints(total, as_seen(theta)), prices)
            return sum(jax.tree.leaves(terms), jnp.zeros((), self.dtype))

        return self._in_each(one, (self.scenarios, multipliers)).sum()

    def _in_each(self, function: Callable[[PyTree], Array], rows: PyTree) -> Float[Array, " S"]:
        """The function of each scenario's slice of these arrays."""
        if self.num_scenarios <= _AT_ONCE:
            return jax.vmap(function, axis_size=self.num_scenarios)(rows)
        return jax.lax.map(function, rows, batch_size=_AT_ONCE)

    def mean_cost(self, own: PyTree, total: PyTree, member: PyTree) -> Float[Array, ""]:
        costs = self.costs(own, total, member)
        return costs.mean() if self.weights is None else self.weights @ costs / self.weights.sum()

    def shared_constraints(self, total: PyTree, index: Any) -> PyTree:
        """Those of the scenarios at this `index`, which is their leading axis."""
        if (rows := self.game.constraints) is None:
            return None
        chosen = take_rows(self.scenarios, index)
        return jax.vmap(lambda theta: rows(total, as_seen(theta)), axis_size=len(index))(chosen)

    def member_constraints(self, own: PyTree, each: Any) -> tuple[PyTree, PyTree, PyTree]:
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


def _lone_member(game: AggregativeGame) -> Game:
    """The first member by itself, as a game that reads the same fields of the scenarios."""

    def cost(x: Any, theta: PyTree) -> Array:
        member = jax.tree.map(lambda a: jnp.asarray(a[0]), game.members)
        return game.cost(x[0], x[0], as_seen(member), theta)

    rows = game.constraints
    return Game([cost], None if rows is None else lambda x, theta: rows(x[0], theta))


def total_of(x: PyTree) -> PyTree:
    return jax.tree.map(lambda a: a.sum(0), x)


def one_of(game: AggregativeGame, x: Any) -> tuple[PyTree, PyTree]:
    """All members' decisions as arrays, and the first member's."""
    x, size = Reader(Labels(rows=game._labels.rows)).read(x, "x"), count_scenarios(game.members)
    refuse_unreadable(x)
    if any(leaf.shape[:1] != (size,) for leaf in jax.tree.leaves(x)):
        raise ValueError(
            f"x: expected a leading axis of {size} members, got {jax.tree.map(np.shape, x)}"
        )
    return x, jax.tree.map(lambda a: a[0], x)


def _bound(
    game: AggregativeGame, name: str, free: float, start: PyTree, dimensions: list[Dimension]
) -> PyTree:
    """The game's bound of this name, shaped like one member's decision or like all members'.

    Labelled rows are put in the members' order, and the labelled `dimensions` must keep theirs.
    """
    given, size = getattr(game, name), count_scenarios(game.members)
    if isinstance(start, np.ndarray | jax.Array) and isinstance(given, tuple):
        given = list(given)
    fields = fields_of(given, name)
    refuse_unreadable(jax.tree.map(lambda field: field.values, fields))

    def aligned(field: Field | None, like: Any) -> Any:
        if field is None:
            return free
        is_by_member = field.values.ndim > like.ndim
        labels = Labels(rows=game._labels.rows if is_by_member else None)
        values = labels.align(field, has_rows=is_by_member)
        check_same_order(dimensions, labels.dimensions)
        return values

    def spread(field: Field | None, like: Any) -> Any:
        limit = cast(aligned(field, like), like.dtype)
        known = concrete_or_none(limit)
        xp, limit = (jnp, limit) if known is None else (np, known)
        try:
            return xp.broadcast_to(limit, (size,) * (limit.ndim > like.ndim) + like.shape)
        except ValueError as error:
            raise wrong_shape() from error

    def wrong_shape() -> ValueError:
        shapes = jax.tree.map(lambda a: (size, *a.shape), start)
        return ValueError(
            f"{name}: expected something that broadcasts to the members' decisions, {shapes}, "
            f"got {jax.tree.map(lambda field: field.values.shape, fields)}"
        )

    structure: Any
    limits, structure = jax.tree.flatten(fields, is_leaf=_is_none)
    try:
        parts = structure.flatten_up_to(start)
    except (ValueError, TypeError) as error:
        raise wrong_shape() from error
    pairs = zip(limits, parts, strict=True)
    return structure.unflatten(
        [jax.tree.map(functools.partial(spread, field), part) for field, part in pairs]
    )


def _check_order(lower: Any, upper: Any, like: Any) -> None:
    if not isinstance(lower, np.ndarray) or not isinstance(upper, np.ndarray):
        return
    # Comparing the broadcast bounds would take a flag for every variable of every member.
    lower, upper = _without_repeats(lower), _without_repeats(upper)
    is_ordered = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    if not is_ordered.all():
        member = np.argwhere(~is_ordered)[0, 0] if is_ordered.ndim > like.ndim else 0
        raise ValueError(
            "lower and upper: expected lower <= upper with a finite point between them, got none "
            f"for member {member}"
        )


def _without_repeats(array: np.ndarray) -> np.ndarray:
    """A view of the array in which each axis that was made by broadcasting has length one."""
    return array[*(slice(None) if stride else slice(1) for stride in array.strides), ...]
