"""What a function computes, apart from its numbers, as a graph that can be compared and hashed.

A jaxpr has the user's numbers baked in, so every edit of a number would need a new compile. A
`Graph` refers to them by their place in a separate record, `Numbers`. Two functions that differ
only in their numbers then have equal graphs, and share one compiled program.

This module holds only the records. `reader` makes them from jaxprs, `interpreter` walks over them,
and `evaluation` runs them on arrays.
"""

from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jax.extend.core import Primitive
from jaxtyping import Array, Float

Value = TypeVar("Value")


class Numbers(NamedTuple):
    """The numbers that were taken out of some graphs.

    Attributes:
        scalars: The plain floating-point numbers, which share one array.
        arrays: Every other constant that was taken out, each as a JAX or a NumPy array.
    """

    scalars: Float[Array, " k"] | np.ndarray
    arrays: tuple[Any, ...]


class Scalar(NamedTuple):
    """A constant that is found at `Numbers.scalars[slot]`, and is converted to `dtype`."""

    slot: int
    dtype: np.dtype


class Held(NamedTuple):
    """A constant that is found at `Numbers.arrays[slot]`."""

    slot: int
    shape: tuple[int, ...]
    dtype: np.dtype


class Opaque:
    """A value that is part of a graph, and is compared by a `key` that describes it."""

    def __init__(self, value: Any, key: Any) -> None:
        self.value = value
        self.key = key

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Opaque) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


Constant = Scalar | Held | Opaque
# An integer is a *slot*. The slots number a graph's inputs, and then the results of its steps.
Operand = int | Constant


class Step(NamedTuple):
    """One application of a primitive.

    Attributes:
        primitive: JAX's primitive.
        kind: The name that analyses know the step by: see `primitives.kind_of`.
        operands: What the primitive is applied to.
        parameters: The primitive's parameters, as a dictionary in `parameters.value`.
        results: The abstract value of each result.
        bodies: The graphs inside the step. A `scan` has its body, a `while` its test and its body,
            and a `cond` its branches. A function with a custom derivative has itself and its rule,
            with no numbers taken out, or nothing if the rule was not traced.
    """

    primitive: Primitive
    kind: str
    operands: tuple[Operand, ...]
    parameters: Opaque
    results: tuple[Any, ...]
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
    num_constants, num_carried = step.parameters.value["counts"]
    carry_end = num_constants + num_carried
    return ScanParts(
        constants=list(operands[:num_constants]),
        carry=list(operands[num_constants:carry_end]),
        sequences=list(operands[carry_end:]),
    )


def while_parts(step: Step, operands: Sequence[Value]) -> WhileParts[Value]:
    """Split the operands of a `while` by their role."""
    test_end = step.parameters.value["cond_nconsts"]
    body_end = test_end + step.parameters.value["body_nconsts"]
    return WhileParts(
        test_constants=list(operands[:test_end]),
        body_constants=list(operands[test_end:body_end]),
        carry=list(operands[body_end:]),
    )
