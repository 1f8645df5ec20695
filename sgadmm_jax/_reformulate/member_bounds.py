"""Read and check the bounds of an `AggregativeGame`.

`AggregativeProblem.of` calls `read_bounds`. A bound may be anything that broadcasts to the members'
decisions. If it has more axes than the leaf of one member's decision that it limits, its first axis
is the members, and we say that it is *by member*. Otherwise it is *common* to all members.

The two kinds are kept apart. All blocks of a game of two stages have the same bounds, so a bound
that is by member has to become a constraint.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._model.aggregative import AggregativeGame
from .._model.arguments import count_scenarios
from .._model.arrays import AnyArray, UserData
from .._model.fields import Field, fields_of
from .._model.labels import Dimension, Labels, check_same_order
from .._model.unreadable import refuse_unreadable
from .._runtime.arrays import cast, concrete_or_none


class Bound(NamedTuple):
    """The lower or the upper bound. Both fields have the structure of one member's decision.

    Attributes:
        common: The leaves that are common to all members, and an infinity in place of any other.
        by_member: The leaves that are by member, and `None` in place of any other.
    """

    common: PyTree
    by_member: PyTree


def read_bounds(
    game: AggregativeGame, start: PyTree, dimensions: list[Dimension]
) -> tuple[Bound, Bound]:
    """The game's lower and upper bound, with the shapes and the precision of `start`.

    Args:
        game: The user's game.
        start: One member's decision.
        dimensions: The labelled dimensions of the other arguments, whose order a bound must keep.
    """
    reader = _BoundReader(game, start, dimensions)
    lower = reader.read(game.lower, name="lower", unbounded=-np.inf)
    upper = reader.read(game.upper, name="upper", unbounded=np.inf)
    jax.tree.map(_check_order, lower, upper, start)
    return _separate(lower, start, unbounded=-np.inf), _separate(upper, start, unbounded=np.inf)


def _is_by_member(limit: AnyArray, decision: AnyArray) -> bool:
    return limit.ndim > decision.ndim


def _separate(bound: PyTree, start: PyTree, *, unbounded: float) -> Bound:
    """Sort the leaves of a bound into those that are common and those that are by member."""

    def if_common(limit: AnyArray, decision: AnyArray) -> AnyArray | float:
        return unbounded if _is_by_member(limit, decision) else limit

    def if_by_member(limit: AnyArray, decision: AnyArray) -> AnyArray | None:
        return limit if _is_by_member(limit, decision) else None

    return Bound(
        common=jax.tree.map(if_common, bound, start),
        by_member=jax.tree.map(if_by_member, bound, start),
    )


class _BoundReader:
    """Turns a bound as the user wrote it into arrays. It takes the arguments of `read_bounds`."""

    def __init__(self, game: AggregativeGame, start: PyTree, dimensions: list[Dimension]) -> None:
        self._member_labels = game._labels.rows
        self._num_members = count_scenarios(game.members)
        self._start = start
        self._dimensions = dimensions

    def read(self, bound: UserData, *, name: str, unbounded: float) -> PyTree:
        """A pytree like the start, each leaf shaped like one member's or like all members'.

        The bound may be a prefix of that pytree, so that one number limits many leaves. Where it is
        `None`, the result is the infinity `unbounded`. Error messages call it `name`.
        """
        if isinstance(self._start, np.ndarray | jax.Array) and isinstance(bound, tuple):
            bound = list(bound)  # For a decision that is one array, a tuple lists its entries.
        fields = fields_of(bound, name)
        refuse_unreadable(jax.tree.map(lambda field: field.values, fields))

        def read_leaf(field: Field | None, decision: AnyArray) -> AnyArray:
            values = unbounded if field is None else self._align_labels(field, decision)
            limit = cast(values, decision.dtype)
            try:
                return self._broadcast(limit, decision)
            except ValueError as error:
                raise self._shape_error(fields, name) from error

        structure: PyTree
        leaves, structure = jax.tree.flatten(fields, is_leaf=lambda node: node is None)
        try:
            subtrees = structure.flatten_up_to(self._start)
        except (ValueError, TypeError) as error:
            raise self._shape_error(fields, name) from error
        limits = [
            jax.tree.map(functools.partial(read_leaf, field), subtree)
            for field, subtree in zip(leaves, subtrees, strict=True)
        ]
        return structure.unflatten(limits)

    def _align_labels(self, field: Field, decision: AnyArray) -> AnyArray:
        """The field's values, in the members' order if it labels them.

        Any other labelled axis must already have the order that it has in the other arguments.
        """
        is_by_member = _is_by_member(field.values, decision)
        labels = Labels(rows=self._member_labels if is_by_member else None)
        values = labels.align(field, has_rows=is_by_member)
        check_same_order(self._dimensions, labels.dimensions)
        return values

    def _broadcast(self, limit: AnyArray, decision: AnyArray) -> AnyArray:
        """Broadcast a limit to its full shape. Unless it is traced, the result is a NumPy view."""
        member_axis = (self._num_members,) if _is_by_member(limit, decision) else ()
        concrete = concrete_or_none(limit)
        if concrete is None:
            return jnp.broadcast_to(limit, member_axis + decision.shape)
        return np.broadcast_to(concrete, member_axis + decision.shape)

    def _shape_error(self, fields: PyTree, name: str) -> ValueError:
        expected = jax.tree.map(lambda leaf: (self._num_members, *leaf.shape), self._start)
        return ValueError(
            f"{name}: expected something that broadcasts to the members' decisions, {expected}, "
            f"got {jax.tree.map(lambda field: field.values.shape, fields)}"
        )


def _check_order(lower: AnyArray, upper: AnyArray, decision: AnyArray) -> None:
    """Refuse limits that leave some member no finite value. Traced ones cannot be checked."""
    if not isinstance(lower, np.ndarray) or not isinstance(upper, np.ndarray):
        return
    # Comparing the broadcast bounds would take a flag for every variable of every member.
    lower = _without_repeats(lower)
    upper = _without_repeats(upper)
    is_ordered = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    if not is_ordered.all():
        member = np.argwhere(~is_ordered)[0, 0] if _is_by_member(is_ordered, decision) else 0
        raise ValueError(
            "lower and upper: expected lower <= upper with a finite point between them, got none "
            f"for member {member}"
        )


def _without_repeats(array: np.ndarray) -> np.ndarray:
    """A view of the array in which each axis that was made by broadcasting has length one."""
    slices = [slice(None) if stride else slice(1) for stride in array.strides]
    return array[*slices, ...]
