"""Recognise JAX's functions that hide a kink, so that they can be spelled plainly instead.

`jax.nn.relu` hides its kink behind a custom derivative, and `jnp.hypot` behind a `where`. The
search for kinks would see neither, so `reader` replaces such calls by `maximum`, `clip` or `sqrt`.

A function's name only says which of JAX's functions to compare it with, since a user's own function
may have the same name. It is replaced only if it has the same *formula*: the same operations, entry
by entry and in its derivative rules too, however `vmap` has laid out its operands.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jaxtyping import Array, ArrayLike

from .graph import Constant, Graph, Opaque, Step
from .interpreter import Interpreter
from .primitives import ENTRYWISE
from .rules import CUSTOM_DERIVATIVES


class Spelling(NamedTuple):
    """Two ways to write one function.

    Attributes:
        original: JAX's own function.
        plain: The same function, in operations that show its kink.
    """

    original: Callable[..., Array]
    plain: Callable[..., Array]


SPELLINGS = {
    "relu": Spelling(original=jax.nn.relu, plain=lambda x: jnp.maximum(x, 0)),
    "relu6": Spelling(original=jax.nn.relu6, plain=lambda x: jnp.clip(x, 0, 6)),
    "hard_tanh": Spelling(original=jax.nn.hard_tanh, plain=lambda x: jnp.clip(x, -1, 1)),
    "leaky_relu": Spelling(
        original=jax.nn.leaky_relu, plain=lambda x, a=0.01: a * x + (1 - a) * jnp.maximum(x, 0)
    ),
    "hypot": Spelling(
        original=jnp.hypot, plain=lambda a, b: jnp.sqrt(jnp.square(a) + jnp.square(b))
    ),
}

# An expression: an input's position, a constant as text, or an operation with its operands' trees.
Tree = int | str | tuple[Any, list["Tree"]]


class Formula(NamedTuple):
    """How each entry of a value follows from one entry of each input.

    Attributes:
        tree: The expression that is computed for each entry.
        axes: For each input that the tree reads, the axis of the value along which each of that
            input's axes lies.
    """

    tree: Tree
    axes: dict[int, tuple[int, ...]]


def formulas(graph: Graph, ranks: Sequence[int], dtype: np.dtype) -> list[Formula] | None:
    """The formula of each output, for inputs with these numbers of axes.

    It is `None` unless the whole graph works entry by entry, and converts to no type but `dtype`.
    """
    inputs = [Formula(tree=k, axes={k: tuple(range(rank))}) for k, rank in enumerate(ranks)]
    try:
        return _Formulas(dtype).run(graph, inputs)
    except _NoFormulaError:
        return None


class _NoFormulaError(Exception):
    """Ends the walk at the first step or constant that no formula describes."""


class _Formulas(Interpreter[Formula]):
    """The interpreter whose values are formulas."""

    def __init__(self, dtype: np.dtype) -> None:
        self._dtype = dtype

    def constant(self, operand: Constant) -> Formula:
        if not isinstance(operand, Opaque) or np.ndim(operand.value):
            raise _NoFormulaError
        return Formula(tree=repr(float(operand.value)), axes={})

    def apply(self, step: Step, operands: list[Formula]) -> list[Formula]:
        if len(step.results) != 1 or not operands:
            raise _NoFormulaError
        return super().apply(step, operands)

    def primitive(self, step: Step, operands: list[Formula]) -> list[Formula]:
        parameters = step.parameters.value
        match step.kind:
            case "pvary":
                return operands[:1]
            case "convert_element_type":
                if step.results[0].dtype != self._dtype:
                    raise _NoFormulaError
                return operands[:1]
            case "broadcast_in_dim":
                return [_move_axes(operands[0], parameters["broadcast_dimensions"])]
            case "transpose":
                return [_move_axes(operands[0], np.argsort(parameters["permutation"]).tolist())]
            case kind if kind in ENTRYWISE:
                return [_combine((kind, parameters.get("y")), operands)]  # y is a power's exponent.
            case kind if kind in CUSTOM_DERIVATIVES:
                # The innermost call of a rule that calls its own function. It has no bodies, since
                # `reader` follows such rules only to a fixed depth.
                return [_combine([], operands)]
            case _:
                raise _NoFormulaError

    def custom_derivative(self, step: Step, operands: list[Formula]) -> list[Formula]:
        """Treat the function as one operation, which is known by its own trees and its rule's."""
        function, rule = step.bodies
        rank = step.results[0].ndim
        operation = [
            self._trees_of_body(function, num_inputs=len(operands), rank=rank),
            self._trees_of_body(rule, num_inputs=2 * len(operands), rank=rank),  # With tangents.
        ]
        return [_combine(operation, operands)]

    def _trees_of_body(self, body: Graph, *, num_inputs: int, rank: int) -> list[Tree]:
        """The trees of a body's outputs. All its inputs must lie along the axes of its outputs."""
        all_axes = tuple(range(rank))
        inputs = [Formula(tree=k, axes={k: all_axes}) for k in range(num_inputs)]
        outputs = self.run_body(body, inputs)
        if any(axes != all_axes for output in outputs for axes in output.axes.values()):
            raise _NoFormulaError
        return [output.tree for output in outputs]


def _move_axes(formula: Formula, targets: Sequence[int]) -> Formula:
    """The formula of the same value after its axis k has become axis `targets[k]`."""
    moved = {k: tuple(targets[axis] for axis in axes) for k, axes in formula.axes.items()}
    return Formula(tree=formula.tree, axes=moved)


def _combine(operation: object, operands: Sequence[Formula]) -> Formula:
    """The formula of an entrywise operation. Its operands must agree on where each input lies."""
    merged: dict[int, tuple[int, ...]] = {}
    for operand in operands:
        for k, axes in operand.axes.items():
            if merged.setdefault(k, axes) != axes:
                raise _NoFormulaError
    return Formula(tree=(operation, [operand.tree for operand in operands]), axes=merged)


def plain_spelling_for(name: str, formula: Formula, result: ShapedArray) -> Callable[..., Array]:
    """The plain spelling of a function in `SPELLINGS`, to replace a call that has this formula.

    Under `vmap`, the call's operands may have their axes in another order than its `result`. So
    each is first transposed and broadcast to lie as the formula says.
    """
    plain_spelling = SPELLINGS[name].plain

    def broadcast_to_result(k: int, operand: ArrayLike) -> Array:
        array = jnp.asarray(operand, result.dtype)
        axes = formula.axes[k]
        if not axes:
            return array
        ordered = jax.lax.transpose(array, np.argsort(axes).tolist())
        return jax.lax.broadcast_in_dim(ordered, result.shape, sorted(map(int, axes)))

    def function(*operands: ArrayLike) -> Array:
        return plain_spelling(*(broadcast_to_result(k, a) for k, a in enumerate(operands)))

    return function
