"""Follow sums of squares through a graph, so that a root of one is known for a norm."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._tracing.evaluation import bind
from .._tracing.graph import Operand, Step
from .._tracing.primitives import COPYING

Fetch = Callable[[Operand], Any]


class Squares(NamedTuple):
    """A value whose entries are each the squared length of a vector.

    Attributes:
        width: The size of those vectors.
        vectors: Given a way to fetch operands, the vectors, in a last axis. They are NaN where a
            square has a negative weight.
        weighted: Whether any square has a weight.
    """

    width: int
    vectors: Callable[[Fetch], Array]
    weighted: bool = False


def squares_of(
    step: Step, shapes: Sequence[Any], parts: list[Squares | None], still: Sequence[bool]
) -> Squares | None:
    """The step's result as a sum of squares, or `None` if it is not known to be one.

    For each operand, `shapes` has its shape, `parts` has its own squares if it has any, and `still`
    says whether it is independent of the decisions.
    """
    kind, operands, given = step.kind, step.operands, step.parameters.value
    if len(step.results) != 1 or not jnp.issubdtype(step.results[0].dtype, jnp.floating):
        return None
    shape, twice = step.results[0].shape, len(operands) == 2 and operands[0] == operands[1]
    if kind == "square" or (kind == "integer_pow" and given["y"] == 2) or (kind == "mul" and twice):
        return _square(operands[0])
    if kind == "dot_general":
        return _product(step, shapes, parts, still)
    if kind in ("mul", "div"):
        for k in range(2 if kind == "mul" else 1):
            if (own := parts[k]) is not None and still[1 - k]:
                return _weighted(_spread(own, shape), operands[1 - k], -1 if kind == "div" else 1)
        return None
    data: Any = parts if kind in ("add", "concatenate", "stack") else parts[:1]
    if not data or None in data:
        return None
    if kind == "add":
        return _joined([_spread(own, shape) for own in data])
    if kind == "reduce_sum":
        return _summed(data[0], shapes[0], given["axes"])
    if kind == "convert_element_type":
        return data[0]
    fills = kind == "pad" or given.get("fill_value") is not None
    return _copied(step, data) if kind in COPYING and not fills else None


def modulus(operand: Operand) -> Squares:
    """That of complex numbers, squared."""
    return Squares(2, lambda fetch: jnp.stack([fetch(operand).real, fetch(operand).imag], -1))


def _square(operand: Operand) -> Squares:
    return Squares(1, lambda fetch: jnp.asarray(fetch(operand))[..., None])


def _spread(own: Squares, shape: tuple[int, ...]) -> Squares:
    return own._replace(vectors=lambda f: jnp.broadcast_to(own.vectors(f), (*shape, own.width)))


def _joined(parts: list[Squares]) -> Squares:
    return Squares(
        sum(own.width for own in parts),
        lambda fetch: jnp.concatenate([own.vectors(fetch) for own in parts], -1),
        any(own.weighted for own in parts),
    )


def _summed(own: Squares, shape: tuple[int, ...], axes: Sequence[int]) -> Squares:
    rest = [size for axis, size in enumerate(shape) if axis not in axes]
    width, last = own.width * math.prod(shape[axis] for axis in axes), range(-len(axes), 0)

    def vectors(fetch: Fetch) -> Array:
        return jnp.moveaxis(own.vectors(fetch), axes, last).reshape(*rest, width)

    return Squares(width, vectors, own.weighted)


def _weighted(own: Squares, operand: Operand, power: int) -> Squares:
    def vectors(fetch: Fetch) -> Array:
        given = own.vectors(fetch)
        weight = jnp.broadcast_to(fetch(operand), given.shape[:-1])[..., None].astype(given.dtype)
        # The NaN is added, so that it reaches no derivative.
        return given * jnp.sqrt(jnp.abs(weight)) ** power + jnp.where(weight < 0, jnp.nan, 0)

    return Squares(own.width, vectors, True)


def _product(
    step: Step, shapes: Sequence[Any], parts: list[Squares | None], still: Sequence[bool]
) -> Squares | None:
    """For vectors that each meet themselves, or for squares that meet a vector of weights."""
    (summed, lanes), operands = step.parameters.value["dimension_numbers"], step.operands
    if operands[0] == operands[1] and summed[0] == summed[1] and lanes[0] == lanes[1]:
        order = (*lanes[0], *summed[0])
        if len(order) == len(shapes[0]):
            own = _last(_square(operands[0]), order)
            return _summed(
                own, tuple(shapes[0][a] for a in order), range(len(lanes[0]), len(order))
            )
    for k, squares in enumerate(parts):
        if squares is not None and still[1 - k] and len(shapes[1 - k]) == len(summed[k]) == 1:
            order = (*(a for a in range(len(shapes[k])) if a not in summed[k]), *summed[k])
            own = _weighted(_last(squares, order), operands[1 - k], 1)
            return _summed(own, tuple(shapes[k][a] for a in order), [len(order) - 1])
    return None


def _last(own: Squares, order: tuple[int, ...]) -> Squares:
    """With its axes in this order."""
    return own._replace(vectors=lambda fetch: own.vectors(fetch).transpose(*order, len(order)))


def _copied(step: Step, parts: list[Squares]) -> Squares:
    """The step itself moves the vectors about, one component at a time."""
    width = max(own.width for own in parts)

    def vectors(fetch: Fetch) -> Array:
        def widened(own: Squares) -> Array:
            given = own.vectors(fetch).astype(step.results[0].dtype)
            return jnp.pad(given, [(0, 0)] * (given.ndim - 1) + [(0, width - own.width)])

        indices = list(map(fetch, step.operands[len(parts) :]))
        move = jax.vmap(lambda data: bind(step, data + indices)[0], -1, -1)
        return move(list(map(widened, parts)))

    return Squares(width, vectors, any(own.weighted for own in parts))
