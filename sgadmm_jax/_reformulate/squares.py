"""Follow sums of squares through a graph, so that the root of one is recognised as a norm.

JAX has no primitive for a norm. `jnp.linalg.norm(v)` is traced as squares, a sum and a `sqrt`, and
users write the same in many ways. To lift the kink at zero, we need the vector v itself.

So the search in `sites` calls `squares_of` for each step. For a value s that is a sum of squares,
it gets a recipe for vectors v with s = |v|^2 in each entry. These are the rules:

    a^2                 (a)
    |u|^2 + |v|^2       u and v, joined end to end. A sum along axes joins many in the same way
    c |v|^2             sqrt(c) v, if the *weight* c does not depend on the decisions
    a copy of |v|^2     the same copy of v, for a step such as a slice or a transpose

The search sees no numbers, so a recipe is a function. `subgradients` calls it once it has evaluated
the graph up to the root.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._tracing.evaluation import bind
from .._tracing.graph import Operand, Step
from .._tracing.primitives import COPYING

Shape = tuple[int, ...]
# Gives the value of an operand, while the graph is being evaluated.
Fetch = Callable[[Operand], Array]

# All operands of these steps must be sums of squares. Of other steps, only the first must be.
_COMBINING = ("add", "concatenate", "stack")


class Squares(NamedTuple):
    """An array, each of whose entries is the squared length of a vector.

    Attributes:
        width: The number of components in each of those vectors.
        vectors: The recipe. It returns an array of the same shape, with the vectors along one more
            axis at the end. A component is NaN if its square has a negative weight.
        is_weighted: Whether any square has a weight.
    """

    width: int
    vectors: Callable[[Fetch], Float[Array, "*shape width"]]
    is_weighted: bool = False


class OperandFacts(NamedTuple):
    """What the rules need to know about one operand of a step.

    Attributes:
        shape: Its shape.
        squares: The operand as a sum of squares, if it is known to be one.
        is_fixed: Whether it is independent of the decisions, so that it can be a weight.
    """

    shape: Shape
    squares: Squares | None
    is_fixed: bool


def squares_of(step: Step, operands: Sequence[OperandFacts]) -> Squares | None:
    """The step's result as a sum of squares, or `None` if it is not known to be one."""
    kind, parameters = step.kind, step.parameters.value
    if len(step.results) != 1 or not jnp.issubdtype(step.results[0].dtype, jnp.floating):
        return None
    if _is_square(step):
        return _square(step.operands[0])
    if kind == "dot_general":
        return _squares_of_dot(step, operands)
    if kind in ("mul", "div"):
        return _squares_of_scaling(step, operands)

    sources = operands if kind in _COMBINING else operands[:1]
    terms = [source.squares for source in sources if source.squares is not None]
    if not terms or len(terms) < len(sources):
        return None
    if kind == "add":
        return _add([_broadcast(term, step.results[0].shape) for term in terms])
    if kind == "reduce_sum":
        return _sum_along(terms[0], operands[0].shape, parameters["axes"])
    if kind == "convert_element_type":
        return terms[0]
    fills_in_values = kind == "pad" or parameters.get("fill_value") is not None
    if kind in COPYING and not fills_in_values:
        return _copy_like(step, terms)
    return None


def squared_modulus(operand: Operand) -> Squares:
    """|z|^2 for complex numbers z, whose vectors are the real and the imaginary part."""

    def vectors(fetch: Fetch) -> Array:
        return jnp.stack([fetch(operand).real, fetch(operand).imag], -1)

    return Squares(width=2, vectors=vectors)


# Recognising steps.


def _is_square(step: Step) -> bool:
    """Whether the step is `square(a)`, `a**2` or `a * a`."""
    if step.kind == "integer_pow":
        return step.parameters.value["y"] == 2
    if step.kind == "mul":
        return step.operands[0] == step.operands[1]
    return step.kind == "square"


def _squares_of_scaling(step: Step, operands: Sequence[OperandFacts]) -> Squares | None:
    """The squares of s * c, c * s or s / c, if s is a sum of squares and c is fixed."""
    is_division = step.kind == "div"
    for position in (0,) if is_division else (0, 1):
        other = 1 - position
        squares = operands[position].squares
        if squares is not None and operands[other].is_fixed:
            squares = _broadcast(squares, step.results[0].shape)
            return _apply_weight(squares, step.operands[other], power=-1 if is_division else 1)
    return None


def _squares_of_dot(step: Step, operands: Sequence[OperandFacts]) -> Squares | None:
    """The squares of a `dot_general`, if it is v @ v, or squares @ a fixed vector of weights."""
    # Each of these is a pair, with the axes of the left operand and those of the right.
    contracted, batch = step.parameters.value["dimension_numbers"]

    has_equal_operands = step.operands[0] == step.operands[1]
    has_equal_axes = contracted[0] == contracted[1] and batch[0] == batch[1]
    order = (*batch[0], *contracted[0])
    has_no_other_axes = len(order) == len(operands[0].shape)
    if has_equal_operands and has_equal_axes and has_no_other_axes:
        squares = _transpose(_square(step.operands[0]), order)
        shape = tuple(operands[0].shape[axis] for axis in order)
        return _sum_along(squares, shape, axes=range(len(batch[0]), len(order)))

    for position, operand in enumerate(operands):
        other = 1 - position
        is_weight_vector = operands[other].is_fixed and len(operands[other].shape) == 1
        contracts_one_axis = len(contracted[position]) == 1
        if operand.squares is not None and is_weight_vector and contracts_one_axis:
            # With the contracted axis last, the weights broadcast along it.
            (summed,) = contracted[position]
            order = (*(axis for axis in range(len(operand.shape)) if axis != summed), summed)
            squares = _transpose(operand.squares, order)
            squares = _apply_weight(squares, step.operands[other], power=1)
            shape = tuple(operand.shape[axis] for axis in order)
            return _sum_along(squares, shape, axes=[len(order) - 1])
    return None


# Building recipes.


def _square(operand: Operand) -> Squares:
    """The square of each entry of an operand, whose vector has that entry as its one component."""
    return Squares(width=1, vectors=lambda fetch: jnp.asarray(fetch(operand))[..., None])


def _broadcast(squares: Squares, shape: Shape) -> Squares:
    def vectors(fetch: Fetch) -> Array:
        return jnp.broadcast_to(squares.vectors(fetch), (*shape, squares.width))

    return squares._replace(vectors=vectors)


def _transpose(squares: Squares, order: tuple[int, ...]) -> Squares:
    def vectors(fetch: Fetch) -> Array:
        return squares.vectors(fetch).transpose(*order, len(order))

    return squares._replace(vectors=vectors)


def _add(terms: list[Squares]) -> Squares:
    """The sum of several arrays of one shape. Their vectors are joined end to end."""
    return Squares(
        width=sum(term.width for term in terms),
        vectors=lambda fetch: jnp.concatenate([term.vectors(fetch) for term in terms], -1),
        is_weighted=any(term.is_weighted for term in terms),
    )


def _sum_along(squares: Squares, shape: Shape, axes: Sequence[int]) -> Squares:
    """The sum of an array of this shape along some axes. The vectors along them become one."""
    result_shape = [size for axis, size in enumerate(shape) if axis not in axes]
    width = squares.width * math.prod(shape[axis] for axis in axes)
    last_axes = range(-len(axes), 0)

    def vectors(fetch: Fetch) -> Array:
        return jnp.moveaxis(squares.vectors(fetch), axes, last_axes).reshape(*result_shape, width)

    return Squares(width=width, vectors=vectors, is_weighted=squares.is_weighted)


def _apply_weight(squares: Squares, weight: Operand, *, power: int) -> Squares:
    """The squares times c^power for a weight c, which multiplies each vector by sqrt(c)^power."""

    def vectors(fetch: Fetch) -> Array:
        unweighted = squares.vectors(fetch)
        c = jnp.broadcast_to(fetch(weight), unweighted.shape[:-1])[..., None]
        c = c.astype(unweighted.dtype)
        # The NaN that marks a negative weight is added, so that it reaches no derivative.
        return unweighted * jnp.sqrt(jnp.abs(c)) ** power + jnp.where(c < 0, jnp.nan, 0)

    return Squares(width=squares.width, vectors=vectors, is_weighted=True)


def _copy_like(step: Step, sources: list[Squares]) -> Squares:
    """The result of a step that only copies entries of its first operands, which are `sources`.

    The step itself is applied to each component of the vectors. Narrow ones get extra zeros.
    """
    width = max(source.width for source in sources)

    def vectors(fetch: Fetch) -> Array:
        def padded_vectors(source: Squares) -> Array:
            narrow = source.vectors(fetch).astype(step.results[0].dtype)
            return jnp.pad(narrow, [(0, 0)] * (narrow.ndim - 1) + [(0, width - source.width)])

        indices = [fetch(operand) for operand in step.operands[len(sources) :]]

        def copy_component(components: list[Array]) -> Array:
            return bind(step, components + indices)[0]

        copy_vectors = jax.vmap(copy_component, in_axes=-1, out_axes=-1)
        return copy_vectors([padded_vectors(source) for source in sources])

    is_weighted = any(source.is_weighted for source in sources)
    return Squares(width=width, vectors=vectors, is_weighted=is_weighted)
