"""What a function computes, apart from its numbers: a graph that can be compared and run."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import rules, waves


class Numbers(NamedTuple):
    """All that was lifted out of some graphs. Plain numbers share one array."""

    scalars: Float[Array, " k"] | np.ndarray
    arrays: tuple[Any, ...]


class Scalar(NamedTuple):
    """A place in `Numbers.scalars`."""

    slot: int
    dtype: np.dtype


class Held(NamedTuple):
    """A place in `Numbers.arrays`."""

    slot: int
    shape: tuple[int, ...]
    dtype: Any


class Opaque:
    """A value that is part of a graph, and is compared by a `key` that describes it."""

    def __init__(self, value: Any, key: Any) -> None:
        self.value, self.key = value, key

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Opaque) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


# An integer counts a graph's inputs, and then the results of its steps.
Operand = int | Scalar | Held | Opaque


class Step(NamedTuple):
    """One primitive. Loops and branches have their `bodies` as graphs too.

    So has a function with a custom derivative: itself and its rule, with no numbers lifted out.

    Attributes:
        kind: The name that analyses know it by: see `kind_of`.
    """

    primitive: Any
    kind: str
    operands: tuple[Operand, ...]
    parameters: Opaque
    results: tuple[Any, ...]  # Their abstract values.
    bodies: tuple["Graph", ...]


class Graph(NamedTuple):
    """Steps in order, with jitted functions inlined and unused work left out."""

    steps: tuple[Step, ...]
    outputs: tuple[Operand, ...]

    def __call__(self, numbers: Numbers, inputs: Sequence[Any]) -> list[Any]:
        values = list(inputs)
        for step in self.steps:
            values += apply(step, numbers, [fetch(o, numbers, values) for o in step.operands])
        return [fetch(output, numbers, values) for output in self.outputs]


def fetch(operand: Operand, numbers: Numbers, values: Sequence[Any]) -> Any:
    """An operand's value, given those of the graph so far."""
    if isinstance(operand, int):
        return values[operand]
    if isinstance(operand, Scalar):
        number = jax.lax.index_in_dim(numbers.scalars, operand.slot, keepdims=False)
        return jax.lax.convert_element_type(number, operand.dtype)
    return numbers.arrays[operand.slot] if isinstance(operand, Held) else operand.value


def scan_parts(step: Step, operands: Sequence[Any]) -> tuple[list[Any], ...]:
    """A scan's operands as its constants, its first carry and the arrays that it runs over."""
    fixed, carried = step.parameters.value["counts"]
    ends = (0, fixed, fixed + carried, len(operands))
    return tuple(list(operands[ends[k] : ends[k + 1]]) for k in range(3))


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
