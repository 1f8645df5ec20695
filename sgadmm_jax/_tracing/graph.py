"""What a function computes, apart from its numbers, as a graph that can be compared and hashed.

A jaxpr has the user's numbers baked in, so every edit of a number would need a new compile. A
`Graph` refers to them by their position in a separate record, `Numbers`. Two functions that differ
only in their numbers then have equal graphs, and share one compiled program.

This module holds only the records. `reader` makes them from jaxprs, `interpreter` walks over them,
and `evaluation` runs them on arrays.
"""

from collections.abc import Hashable, Sequence
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from jax.extend.core import Primitive
from jaxtyping import Array, Float

Value = TypeVar("Value")
# JAX's description of a value. Nearly always it is a `ShapedArray`, with a shape and a type, but a
# token or a mutable array has another class.
AbstractValue: TypeAlias = Any


class Numbers(NamedTuple):
    """The numbers that were taken out of some graphs.

    Attributes:
        scalars: The floating-point scalars from Python or NumPy, which share one array.
        arrays: Every other constant that was taken out, each as a JAX or a NumPy array.
    """

    scalars: Float[Array, " k"] | np.ndarray
    arrays: tuple[Any, ...]


class ScalarRef(NamedTuple):
    """A constant that has been taken out of a graph, and is now an entry of `Numbers.scalars`.

    Attributes:
        position: Which entry it is.
        dtype: The type that it has in the graph, to which that entry is converted.
    """

    position: int
    dtype: np.dtype


class ArrayRef(NamedTuple):
    """A constant that has been taken out of a graph, and is now one of `Numbers.arrays`.

    Attributes:
        position: Which of them it is.
        shape: Its shape.
        dtype: Its type.
    """

    position: int
    shape: tuple[int, ...]
    dtype: np.dtype


class Opaque:
    """A value that stays inside a graph, although it cannot be hashed or compared as it is.

    It holds either a constant that was not taken out, or the parameters of a step.

    Attributes:
        value: The constant or the parameters.
        key: A description of the value, by which it is hashed and compared.
    """

    def __init__(self, value: Any, key: Hashable) -> None:
        self.value = value
        self.key = key

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Opaque) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


Constant = ScalarRef | ArrayRef | Opaque
# An integer is a *slot*. The slots number a graph's inputs, and then the results of its steps.
Operand = int | Constant


class Step(NamedTuple):
    """One application of a primitive.

    Attributes:
        primitive: JAX's primitive.
        kind: The name that analyses know the step by: see `primitives.kind_of`.
        operands: What the primitive is applied to.
        parameters: The primitive's parameters, as a dictionary in `parameters.value`. Steps that
            can have bodies keep only what `equations.split_equation` lists.
        results: The abstract value of each result.
        bodies: The graphs inside the step. A `scan` has its body, a `while` its test and its body,
            and a `cond` its branches. A function with a custom derivative has itself and its rule,
            with no numbers taken out, or nothing if the rule was not traced.
    """

    primitive: Primitive
    kind: str
    operands: tuple[Operand, ...]
    parameters: Opaque
    results: tuple[AbstractValue, ...]
    bodies: tuple["Graph", ...]


class Graph(NamedTuple):
    """A function as a list of steps, with jitted functions inlined and unused work left out.

    Attributes:
        steps: The steps, in an order in which each reads only earlier slots.
        outputs: What the function returns.
    """

    steps: tuple[Step, ...]
    outputs: tuple[Operand, ...]


class ScanParts(NamedTuple, Generic[Value]):
    """The operands of a `scan`. Its body takes them in this order, with each sequence sliced.

    Attributes:
        constants: The operands that are the same in every iteration.
        carry: The carry before the first iteration.
        sequences: The arrays along whose first axis the loop runs.
    """

    constants: list[Value]
    carry: list[Value]
    sequences: list[Value]


class WhileParts(NamedTuple, Generic[Value]):
    """The operands of a `while`. Its test and its body each take their constants, then the carry.

    Attributes:
        test_constants: The operands that only the test reads.
        body_constants: The operands that only the body reads.
        carry: The carry before the first iteration.
    """

    test_constants: list[Value]
    body_constants: list[Value]
    carry: list[Value]


def scan_parts(step: Step, operands: Sequence[Value]) -> ScanParts[Value]:
    """Split the operands of a `scan` by their role."""
    num_constants = step.parameters.value["num_constants"]
    carry_end = num_constants + step.parameters.value["num_carried"]
    return ScanParts(
        constants=list(operands[:num_constants]),
        carry=list(operands[num_constants:carry_end]),
        sequences=list(operands[carry_end:]),
    )


def while_parts(step: Step, operands: Sequence[Value]) -> WhileParts[Value]:
    """Split the operands of a `while` by their role."""
    test_end = step.parameters.value["num_test_constants"]
    body_end = test_end + step.parameters.value["num_body_constants"]
    return WhileParts(
        test_constants=list(operands[:test_end]),
        body_constants=list(operands[test_end:body_end]),
        carry=list(operands[body_end:]),
    )
