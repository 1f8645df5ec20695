"""What a function computes, apart from its numbers, as a graph that can be compared and hashed.

A jaxpr has the user's numbers baked in, so every edit of a number would need a new compile. A
`Graph` refers to them by their place in a separate record, `Numbers`. Two functions that differ
only in their numbers then have equal graphs, and share one compiled program.

This module holds only the records. `reader` makes them from jaxprs, `interpreter` walks over them,
and `evaluation` runs them on arrays.
"""

import functools
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jaxtyping import Array, Float

from . import rules, waves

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

    def __call__(self, numbers: Numbers, inputs: Sequence[Any]) -> list[Any]:
        values = list(inputs)
        for step in self.steps:
            values += apply(step, numbers, [fetch(o, numbers, values) for o in step.operands])
        return [fetch(output, numbers, values) for output in self.outputs]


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


def fetch(operand: Operand, numbers: Numbers, values: Sequence[Any]) -> Any:
    """An operand's value, given those of the graph so far."""
    if isinstance(operand, int):
        return values[operand]
    if isinstance(operand, Scalar):
        number = jax.lax.index_in_dim(numbers.scalars, operand.slot, keepdims=False)
        return jax.lax.convert_element_type(number, operand.dtype)
    return numbers.arrays[operand.slot] if isinstance(operand, Held) else operand.value


def apply(step: Step, numbers: Numbers, operands: list[Any]) -> list[Any]:
    """The results of one step."""
    primitive, parameters = step.primitive, step.parameters.value
    if primitive.name in waves.NAMES:
        return [waves.wave(primitive.name, *operands)]
    to_vector = primitive.name == "dot_general" and step.results[0].ndim == 1
    if to_vector and [np.ndim(operand) for operand in operands] == [2, 1]:
        # With the vector first, a `vmap` gives the product with its lanes first, untransposed.
        numbered = tuple(pair[::-1] for pair in parameters["dimension_numbers"])
        return bind(step, operands[::-1], parameters | {"dimension_numbers": numbered})
    if not step.bodies:
        return bind(step, operands, parameters["given"] if step.kind in rules.CUSTOM else None)
    operands = [jnp.asarray(operand) for operand in operands]
    if primitive.name == "cond":
        branches = [lambda body=body: body(numbers, operands[1:]) for body in step.bodies]
        return jax.lax.switch(operands[0], branches)
    if primitive.name == "while":
        return rules.reversible(functools.partial(_while, step))(numbers, *operands)
    if primitive.name in rules.CUSTOM:
        function, rule = (lambda *a, body=body: _closed(body, a) for body in step.bodies)
        return rules.with_rule(function, rule, len(step.results))(*operands)
    fixed, first, along = scan_parts(step, operands)

    def advance(carry: list[Any], now: list[Any]) -> tuple[list[Any], list[Any]]:
        results = step.bodies[0](numbers, fixed + carry + now)
        return results[: len(carry)], results[len(carry) :]

    options = {name: parameters[name] for name in ("length", "reverse", "unroll")}
    last, stacked = jax.lax.scan(advance, first, along, **options)
    return last + stacked


def bind(step: Step, operands: Sequence[Any], parameters: Any = None) -> list[Any]:
    """The results of the step's primitive, with its own parameters or with these."""
    primitive, parameters = step.primitive, parameters or step.parameters.value
    results = primitive.bind(*operands, **primitive.get_bind_params(parameters))
    return list(results) if primitive.multiple_results else [results]


def _closed(graph: Graph, inputs: Sequence[Any]) -> list[Any]:
    """The results of a graph that has no numbers lifted out."""
    with jax.disable_jit(False):  # JAX calls a rule at any time, and its loops must stay loops.
        return list(map(jnp.asarray, graph(Numbers(np.zeros(0), ()), inputs)))


@jax.disable_jit(False)
def _while(step: Step, numbers: Numbers, *given: Any) -> list[Any]:
    """After a `vmap` the test has a flag for each lane, and a lane that is done keeps its state."""
    (test, body), a = step.bodies, step.parameters.value["cond_nconsts"]
    operands, b = list(given), a + step.parameters.value["body_nconsts"]

    def going(carry: list[Any]) -> Any:
        return test(numbers, operands[:a] + carry)[0]

    def advance(carry: list[Any]) -> list[Any]:
        new = body(numbers, operands[a:b] + carry)
        if not step.parameters.value["lanes"]:
            return new
        flags = going(carry)
        masks = (jax.lax.broadcast_in_dim(flags, a.shape, range(flags.ndim)) for a in carry)
        return list(map(jax.lax.select, masks, new, carry))

    return jax.lax.while_loop(lambda carry: jnp.any(going(carry)), advance, operands[b:])
